// Large d: each tile is a matrix of distances, then a matrix of slopes S, then two products.
//
// Euclidean kernels centre the tile's points and use ρ = |a|² + |b|² - 2 a·b and
// ∇_a = a Σ S - S b, which take half the work of differences. Both cancel where two points are
// much closer to each other than to the centre, so those pairs are redone by differences, and a
// tile with many of them is done by differences throughout.
#include <algorithm>

#include "cpu/matrix_blocks.h"
#include "cpu/tiles.h"
#include "cpu/transpose.h"

namespace kose {
namespace {

constexpr Index kTileRows = 256, kTileColumns = 128;
constexpr Index kDepth = 128;    // coordinates per pass, so that a panel of columns stays in L1
constexpr double kClose = 0.25;  // a pair is close if ρ < kClose (|a|² + |b|²)

template <class T, class Kernel>
class WideWorker {
  using V = Vec<T>;
  using O = Ops<V>;
  static constexpr Index kWidth = kLanes<T>;
  // Rows of vectors are padded to odd lengths, so that a column does not crowd one cache set.
  static constexpr Index kMatrixStep = kTileColumns / kWidth + 1;

  struct Side {  // the rows or the columns of a tile; the padding has weight zero
    Span span{};
    Buffer<V> points;
    Buffer<T> weights, norms, slope_sums;
    Side(Index size, Index step)
        : points(size * step), weights(size), norms(size), slope_sums(size) {}
  };

 public:
  WideWorker(const Entry<T>& entry, Totals& totals)
      : in_(entry.in),
        scale_(T(entry.frame.scale)),
        rate_(T(entry.frame.rate)),
        totals_(totals),
        vectors_(ceil_div(in_.d, kWidth)),
        step_(vectors_ | 1),
        rows_(capacity(kTileRows), step_),
        columns_(capacity(kTileColumns), step_),
        centre_(vectors_),
        panels_(round_up(capacity(kTileColumns) / kWidth, kBlockVectors) * in_.d),
        matrix_(capacity(kTileRows) * kMatrixStep) {}

  void operator()(const Tile& tile) {
    if constexpr (Kernel::kEuclidean) {
      distances<true>(tile);
      if (redo_close_pairs(tile)) return finish<true>(tile);
    }
    distances<false>(tile);
    finish<false>(tile);
  }

 private:
  Index capacity(Index tile) const { return lesser(tile, round_up(greater(in_.n, in_.m), 16)); }
  Index column_vectors() const { return ceil_div(columns_.span.size(), kWidth); }
  T* row_of_matrix(Index i) const { return reinterpret_cast<T*>(&matrix_[i * kMatrixStep]); }

  // Vector v of point i, in the frame's units.
  V coordinates(const T* point, Index v) const {
    const Index first = v * kWidth;
    if (first + kWidth <= in_.d) return scale_ * load(point + first);
    return scale_ *
           from_lanes<T>([&](Index r) { return first + r < in_.d ? point[first + r] : T(0); });
  }

  // The mean of a few of the rows is near enough to the middle.
  void choose_centre(Span rows, bool centred) {
    std::fill_n(centre_.data(), vectors_, V(0));
    const Index count = centred ? lesser<Index>(16, rows.size()) : 0;
    for (Index k = 0; k < count; ++k) {
      const T* point = in_.point(rows.begin + k * rows.size() / count);
      for (Index v = 0; v < vectors_; ++v) centre_[v] += coordinates(point, v) * (T(1) / count);
    }
  }

  void pack(Side& side, Span span) {
    side.span = span;
    for (Index i = 0; i < round_up(span.size(), 16); ++i) {
      const Index source = lesser(span.begin + i, span.end - 1);
      const T* point = in_.point(source);
      V* packed = &side.points[i * step_];
      V norm(0);
      for (Index v = 0; v < vectors_; ++v) {
        packed[v] = coordinates(point, v) - centre_[v];
        norm = O::fma(packed[v], packed[v], norm);
      }
      side.norms[i] = xsimd::reduce_add(norm);
      side.weights[i] = i < span.size() ? in_.weight(source) : 0;
    }
  }

  // Fills the matrix with a·b if Products, and with ρ otherwise.
  template <bool Products>
  void distances(const Tile& tile) {
    if (rows_.span.begin != tile.rows.begin || rows_.span.end != tile.rows.end ||
        centred_ != Products) {
      centred_ = Products;
      choose_centre(tile.rows, Products);
      pack(rows_, tile.rows);
    }
    pack(columns_, tile.columns);
    for_vector_blocks(column_vectors(), [&](Index first, auto width) {
      V* panel = &panels_[first * in_.d];
      for (Index c = 0; c < width; ++c) {
        load_columns(reinterpret_cast<const T*>(&columns_.points[(first + c) * kWidth * step_]),
                     step_ * kWidth, kWidth, in_.d, panel + c, width);
      }
      for (Index k = 0; k < in_.d; k += kDepth) {
        for (Index i = 0; i < tile.rows.size(); i += kBlockRows) {
          V* out = &matrix_[i * kMatrixStep + first];
          multiply_block<width()>(
              Strided<T>{reinterpret_cast<const T*>(&rows_.points[i * step_]) + k, step_ * kWidth,
                         1},
              panel + k * width, width, lesser(kDepth, in_.d - k),
              [](V sum, V a, V b, int, int) {
                return Products ? O::fma(a, b, sum) : Kernel::add(sum, a - b);
              },
              [&](int r, int c, V sum) {
                V& entry = out[r * kMatrixStep + c];
                entry = k == 0 ? sum : entry + sum;
              });
        }
      }
    });
  }

  // Turns a·b into ρ. Returns false if too many pairs are close.
  bool redo_close_pairs(const Tile& tile) {
    close_.clear();
    const std::size_t limit = tile.rows.size() * (1 + tile.columns.size() / 16);
    for (Index i = 0; i < tile.rows.size(); ++i) {
      for (Index v = 0; v < column_vectors(); ++v) {
        V& entry = matrix_[i * kMatrixStep + v];
        const V norms = V(rows_.norms[i]) + load(&columns_.norms[v * kWidth]);
        entry = O::fma(entry, V(-2), norms);
        const auto apart = entry > norms * V(T(kClose));
        if (xsimd::all(apart)) continue;
        for (Index r = 0, j = v * kWidth; r < kWidth; ++r, ++j) {
          if (apart.mask() >> r & 1) continue;
          if (j < tile.columns.size()) {
            close_.push_back({i, j});
          } else {
            row_of_matrix(i)[j] = 0;
          }
        }
        if (close_.size() > limit) return false;
      }
    }
    for (const auto& [i, j] : close_) {
      const T *a = in_.point(tile.rows.begin + i), *b = in_.point(tile.columns.begin + j);
      V rho(0);
      for (Index v = 0; a != b && v < vectors_; ++v) {
        rho = Kernel::add(rho, coordinates(a, v) - coordinates(b, v));
      }
      row_of_matrix(i)[j] = xsimd::reduce_add(rho);
    }
    return true;
  }

  // Books the values, and leaves weight_i · weight_j · slope in the matrix.
  void evaluate(const Tile& tile) {
    const Kernel kernel{V(rate_)};
    const V lanes = from_lanes<T>([](Index r) { return r; });
    V column_potentials[kMatrixStep];
    std::fill_n(column_potentials, kMatrixStep, V(0));
    for (Index i = 0; i < tile.rows.size(); ++i) {
      const V weight(rows_.weights[i]);
      V potential(0);
      for (Index v = 0; v < column_vectors(); ++v) {
        V& entry = matrix_[i * kMatrixStep + v];
        Terms<V> terms = kernel(entry);
        if (tile.diagonal)
          terms.value = O::select(lanes == V(T(i - v * kWidth)), V(0), terms.value);
        const V weights = load(&columns_.weights[v * kWidth]);
        potential = O::fma(terms.value, weights, potential);
        column_potentials[v] = O::fma(terms.value, weight, column_potentials[v]);
        entry = terms.slope * weights * weight;
      }
      add_row_potential(totals_, tile, tile.rows.begin + i, rows_.weights[i],
                        xsimd::reduce_add(potential));
    }
    if (!tile.to_columns || totals_.potential.empty()) return;
    for (Index j = 0; j < tile.columns.size(); ++j) {
      totals_.potential[tile.columns.begin + j] +=
          tile.coefficient * reinterpret_cast<const T*>(column_potentials)[j];
    }
  }

  // Takes the close pairs out of the matrix, adding their gradients by differences.
  void settle_close_pairs(const Tile& tile) {
    for (const auto& [i, j] : close_) {
      const Index row = tile.rows.begin + i, column = tile.columns.begin + j;
      const double slope = tile.coefficient * std::exchange(row_of_matrix(i)[j], 0) * scale_;
      if (row == column) continue;
      const T *a = in_.point(row), *b = in_.point(column);
      double* to_row = &totals_.gradient[row * in_.d];
      for (Index c = 0; c < in_.d; ++c) to_row[c] += slope * (a[c] - b[c]);
      if (!tile.to_columns) continue;
      double* to_column = &totals_.gradient[column * in_.d];
      for (Index c = 0; c < in_.d; ++c) to_column[c] -= slope * (a[c] - b[c]);
    }
  }

  void sum_slopes(const Tile& tile) {
    V column_sums[kMatrixStep];
    std::fill_n(column_sums, kMatrixStep, V(0));
    for (Index i = 0; i < tile.rows.size(); ++i) {
      V sum(0);
      for (Index v = 0; v < column_vectors(); ++v) {
        sum += matrix_[i * kMatrixStep + v];
        column_sums[v] += matrix_[i * kMatrixStep + v];
      }
      rows_.slope_sums[i] = xsimd::reduce_add(sum);
    }
    for (Index v = 0; v < column_vectors(); ++v) {
      store(&columns_.slope_sums[v * kWidth], column_sums[v]);
    }
  }

  // Adds Σ_j slopes[i][j] · direction(own_i - other_j) to the gradient of each own point.
  template <bool Products>
  void pull(const Side& own, const Side& other, Strided<T> slopes, double coefficient) {
    for_vector_blocks(vectors_, [&](Index first, auto width) {
      for (Index i = 0; i < own.span.size(); i += kBlockRows) {
        const V* mine = &own.points[i * step_ + first];
        V sums[kBlockRows][width()];
        multiply_block<width()>(
            Strided<T>{slopes.data + i * slopes.row, slopes.row, slopes.step}, &other.points[first],
            step_, other.span.size(),
            [&](V sum, V slope, V theirs, int r, int c) {
              return O::fma(
                  slope, Products ? theirs : Kernel::direction(mine[r * step_ + c] - theirs), sum);
            },
            [&](int r, int c, V sum) { sums[r][c] = sum; });
        const Index count = lesser(width * kWidth, in_.d - first * kWidth);
        for (Index r = 0; r < lesser<Index>(kBlockRows, own.span.size() - i); ++r) {
          for (Index c = 0; Products && c < width; ++c) {
            sums[r][c] = mine[r * step_ + c] * V(own.slope_sums[i + r]) - sums[r][c];
          }
          double* to = &totals_.gradient[(own.span.begin + i + r) * in_.d + first * kWidth];
          const T* from = reinterpret_cast<const T*>(sums[r]);
          for (Index c = 0; c < count; ++c) to[c] += coefficient * from[c];
        }
      }
    });
  }

  template <bool Products>
  void finish(const Tile& tile) {
    evaluate(tile);
    if (Products) {
      settle_close_pairs(tile);
      sum_slopes(tile);
    }
    const Index row = kMatrixStep * kWidth;
    pull<Products>(rows_, columns_, {row_of_matrix(0), row, 1}, tile.coefficient);
    if (tile.to_columns)
      pull<Products>(columns_, rows_, {row_of_matrix(0), 1, row}, tile.coefficient);
  }

  const Cloud<const T> in_;
  const T scale_, rate_;
  Totals& totals_;
  const Index vectors_, step_;
  Side rows_, columns_;
  bool centred_ = false;
  Buffer<V> centre_, panels_, matrix_;
  std::vector<std::pair<Index, Index>> close_;
};

}  // namespace

template <class T>
double wide_sums(const Entry<T>& entry, const Cloud<T>& out, int threads) {
  const Tournament tournament(kTileRows, kTileColumns, entry.pairs.d < 128 ? 1 << 15 : 1 << 14);
  double sum = 0;
  with_spatial_kernel<Vec<T>>(entry.pairs, [&](auto tag) {
    sum = sum_tiles<WideWorker<T, typename decltype(tag)::type>>(entry, out, tournament, threads);
  });
  return sum;
}

template double wide_sums(const Entry<float>&, const Cloud<float>&, int);
template double wide_sums(const Entry<double>&, const Cloud<double>&, int);

}  // namespace kose
