// A tile as a matrix: of ρ, then of slopes S, which two products turn into gradients.
//
// Euclidean kernels centre the tile's points and use ρ = |a|² + |b|² - 2 a·b and
// ∇_a = a Σ S - S b, which take half the work of differences. Both cancel where two points are
// much closer to each other than to the centre, so those pairs are redone by differences, and a
// tile with many of them is done by differences throughout.
#pragma once

#include <algorithm>

#include "cpu/tiles/blocks.h"
#include "cpu/tiles/tiles.h"

namespace kose {

constexpr TileShape kWideTiles{256, 128, 1 << 16, 3000};

template <class T>
class TileMatrix {
  using V = Vec<T>;
  using O = Ops<V>;
  static constexpr Index kWidth = kLanes<T>;

 public:
  // Rows of vectors are padded to odd lengths, so that a column does not crowd one cache set.
  static constexpr Index kPitch = kWideTiles.columns / kWidth + 1;

  explicit TileMatrix(const Entry<T>&);

  void measure(const Tile&);  // which fills it with ρ

  Index vectors() const { return ceil_div(columns_.span.size(), kWidth); }  // in a row
  V* row(Index i) const { return &matrix_[i * kPitch]; }
  T row_weight(Index i) const { return rows_.weights[i]; }
  T* column_weights() const { return columns_.weights.data(); }  // with zeros for the padding

  // Replaces each entry with change(i, v, entry), which must leave the slopes.
  template <class BeginRow, class Change, class EndRow>
  KOSE_INLINE void sweep(BeginRow begin_row, Change change, EndRow end_row) {
    V column_sums[kPitch];
    std::fill_n(column_sums, kPitch, V(0));
    const Index count = vectors();
    for (Index i = 0; i < rows_.span.size(); ++i) {
      V *const own = row(i), sum(0);
      begin_row(i);
      for (Index v = 0; v < count; ++v) {
        const V entry = change(i, v, own[v]);
        own[v] = entry;
        sum += entry;
        column_sums[v] += entry;
      }
      rows_.slope_sums[i] = xsimd::reduce_add(sum);
      end_row(i);
    }
    for (Index v = 0; v < count; ++v) store(&columns_.slope_sums[v * kWidth], column_sums[v]);
  }

  // After a sweep, adds factor · Σ_j slope_ij · e_ij to the gradients that `out` has. They go
  // straight there: a copy in double would cost more in memory traffic than the products do, and a
  // point receives only one addition for each tile.
  void pull(const Tile&, const Cloud<T>& out, T factor);

 private:
  struct Side {  // the rows or the columns of a tile; the padding has weight zero
    Span span{};
    Buffer<V> points;
    Buffer<T> weights, norms, slope_sums;
    Side(Index size, Index step)
        : points(size * step), weights(size), norms(size), slope_sums(size) {}
  };

  Index capacity(Index tile) const { return padded_rows(lesser(tile, greater(in_.n, in_.m))); }
  T* numbers(Index i) const { return reinterpret_cast<T*>(row(i)); }
  const T* packed(const Side& side, Index i) const {
    return reinterpret_cast<const T*>(&side.points[i * step_]);
  }

  void choose_centre(Span rows, bool centred);
  void pack(Side&, Span);
  template <class Metric, bool Products>
  bool distances(const Tile&);
  bool redo_close_pairs(const Tile&);
  void settle_close_pairs(const Tile&, const Cloud<T>& out, T factor);
  template <class Metric, bool Products>
  void pull_side(const Side& own, const Side& other, Strided<T> slopes, T* gradient, T factor);

  const Pairs& pairs_;
  const Cloud<const T> in_;
  const T scale_;
  const Index vectors_, step_;  // of a point
  Side rows_, columns_;
  bool products_ = false;  // whether the last tile was measured by those
  Buffer<V> centre_, panel_, matrix_;
  std::vector<std::pair<Index, Index>> close_;
};

}  // namespace kose
