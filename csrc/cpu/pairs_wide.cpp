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
constexpr Index kDepth = 128;  // coordinates per pass, so that a panel of columns stays in L1

// Gradients go straight to the output. A copy in double would cost more in memory traffic than the
// products do, and a point receives only one addition for each tile.
template <class T, class Metric>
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
  WideWorker(const Entry<T>& entry, Totals& totals, const Cloud<T>& out)
      : in_(entry.in),
        out_(out),
        frame_(entry.frame),
        terms_(entry.pairs, *entry.mixture),
        totals_(totals),
        vectors_(ceil_div(in_.d, kWidth)),
        step_(vectors_ | 1),
        rows_(capacity(kTileRows), step_),
        columns_(capacity(kTileColumns), step_),
        centre_(vectors_),
        panel_(kBlockVectors * kDepth),
        // A last block of columns reads past the end of its row.
        matrix_((capacity(kTileRows) + 1) * kMatrixStep) {}

  void operator()(const Tile& tile) {
    close_.clear();
    if constexpr (Metric::kEuclidean) {
      if (distances<true>(tile) || redo_close_pairs(tile)) return finish<true>(tile);
      close_.clear();
    }
    distances<false>(tile);
    finish<false>(tile);
  }

 private:
  Index capacity(Index tile) const { return padded_rows(lesser(tile, greater(in_.n, in_.m))); }
  Index column_vectors() const { return ceil_div(columns_.span.size(), kWidth); }
  T* row_of_matrix(Index i) const { return reinterpret_cast<T*>(&matrix_[i * kMatrixStep]); }
  const T* packed(const Side& side, Index i) const {
    return reinterpret_cast<const T*>(&side.points[i * step_]);
  }

  // Vector v of a point, in the frame's units.
  KOSE_INLINE static V coordinates(const T* point, Index v, Index d, T scale) {
    const Index first = v * kWidth;
    if (first + kWidth <= d) return scale * load(point + first);
    return scale * load_part(point + first, d - first);
  }

  // The mean of a few of the rows is near enough to the middle.
  void choose_centre(Span rows, bool centred) {
    std::fill_n(centre_.data(), vectors_, V(0));
    const Index count = centred ? lesser<Index>(16, rows.size()) : 0;
    for (Index k = 0; k < count; ++k) {
      const T* point = in_.point(rows.begin + k * rows.size() / count);
      for (Index v = 0; v < vectors_; ++v) {
        centre_[v] += coordinates(point, v, in_.d, T(frame_.scale)) * (T(1) / count);
      }
    }
  }

  void pack(Side& side, Span span) {
    side.span = span;
    const Index d = in_.d, vectors = vectors_;
    const T scale = T(frame_.scale);
    const V* const centre = centre_.data();
    for (Index i = 0; i < padded_rows(span.size()); ++i) {
      const Index source = lesser(span.begin + i, span.end - 1);
      const T* point = in_.point(source);
      V *to = &side.points[i * step_], even(0), odd(0);
      for (Index v = 0; v < vectors; ++v) {
        const V centred = coordinates(point, v, d, scale) - centre[v];
        to[v] = centred;
        even = std::exchange(odd, O::fma(centred, centred, even));
      }
      side.norms[i] = xsimd::reduce_add(even + odd);
      side.weights[i] = i < span.size() ? in_.weight(source) : 0;
    }
  }

  // Fills the matrix with ρ, and says whether no pair is close.
  template <bool Products>
  bool distances(const Tile& tile) {
    if (rows_.span.begin != tile.rows.begin || rows_.span.end != tile.rows.end ||
        centred_ != Products) {
      centred_ = Products;
      choose_centre(tile.rows, Products);
      pack(rows_, tile.rows);
    }
    pack(columns_, tile.columns);
    typename V::batch_bool_type apart(true);
    for_vector_blocks(column_vectors(), [&](Index first, auto width) {
      V* const panel = panel_.data();
      const T *const row_norms = rows_.norms.data(), *const norms = &columns_.norms[first * kWidth];
      for (Index k = 0; k < in_.d; k += kDepth) {
        const Index depth = lesser(kDepth, in_.d - k);
        const bool fresh = k == 0, last = k + depth == in_.d;
        for (Index c = 0; c < width; ++c) {
          load_columns(packed(columns_, (first + c) * kWidth) + k, step_ * kWidth, kWidth, depth,
                       panel + c, width);
        }
        for (Index i = 0; i < tile.rows.size(); i += kBlockRows<width()>) {
          V* const out = &matrix_[i * kMatrixStep + first];
          multiply_block<width()>(
              Strided<T>{packed(rows_, i) + k, step_ * kWidth, 1}, panel, width, depth,
              [](V sum, V a, V b, int, int) {
                return Products ? O::fma(a, b, sum) : Metric::add(sum, a - b);
              },
              [&](int r, int c, V sum) __attribute__((always_inline)) {
                if (!fresh) sum += out[r * kMatrixStep + c];
                if (Products && last) {
                  const V both = V(row_norms[i + r]) + load(norms + c * kWidth);
                  sum = O::fma(sum, V(-2), both);
                  apart = apart && sum > both * V(T(kClose));
                }
                out[r * kMatrixStep + c] = sum;
              });
        }
      }
    });
    return xsimd::all(apart);
  }

  // Returns false if there are too many.
  bool redo_close_pairs(const Tile& tile) {
    const std::size_t limit = tile.rows.size() * (1 + tile.columns.size() / 16);
    for (Index i = 0; i < tile.rows.size(); ++i) {
      for (Index v = 0; v < column_vectors(); ++v) {
        const V both = V(rows_.norms[i]) + load(&columns_.norms[v * kWidth]);
        const auto apart = matrix_[i * kMatrixStep + v] > both * V(T(kClose));
        if (xsimd::all(apart)) continue;
        for (Index r = 0, j = v * kWidth; r < kWidth; ++r, ++j) {
          if (apart.mask() >> r & 1) continue;
          row_of_matrix(i)[j] = 0;
          if (j < tile.columns.size()) close_.push_back({i, j});
        }
        if (close_.size() > limit) return false;
      }
    }
    const T scale = T(frame_.scale);
    for (const auto& [i, j] : close_) {
      const T *a = in_.point(tile.rows.begin + i), *b = in_.point(tile.columns.begin + j);
      V rho(0);
      for (Index v = 0; a != b && v < vectors_; ++v) {
        rho = Metric::add(rho, coordinates(a, v, in_.d, scale) - coordinates(b, v, in_.d, scale));
      }
      row_of_matrix(i)[j] = xsimd::reduce_add(rho);
    }
    return true;
  }

  // Replaces each entry of the matrix with change(i, v, entry), and sums its rows and columns.
  template <class BeginRow, class Change, class EndRow>
  KOSE_INLINE void sweep(BeginRow begin_row, Change change, EndRow end_row) {
    V column_sums[kMatrixStep];
    std::fill_n(column_sums, kMatrixStep, V(0));
    const Index vectors = column_vectors();
    for (Index i = 0; i < rows_.span.size(); ++i) {
      V *const row = &matrix_[i * kMatrixStep], sum(0);
      begin_row(row);
      for (Index v = 0; v < vectors; ++v) {
        const V entry = change(i, v, row[v]);
        row[v] = entry;
        sum += entry;
        column_sums[v] += entry;
      }
      rows_.slope_sums[i] = xsimd::reduce_add(sum);
      end_row(i);
    }
    for (Index v = 0; v < vectors; ++v) store(&columns_.slope_sums[v * kWidth], column_sums[v]);
  }

  // Books the values, and leaves weight_i · weight_j · slope in the matrix.
  void evaluate(const Tile& tile) {
    const V rate(T(frame_.rate)), lanes = lane_numbers<T>();
    const T *const row_weights = rows_.weights.data(), *const weights = columns_.weights.data();
    const bool diagonal = tile.diagonal, potentials = tile.to_columns && !totals_.potential.empty();
    V potential(0), column_potentials[kMatrixStep], values[kMatrixStep];
    std::fill_n(column_potentials, kMatrixStep, V(0));
    const auto begin_row = [&](V* row) { terms_(rate, row, values, column_vectors()); };
    const auto end_row = [&](Index i) __attribute__((always_inline)) {
      const T sum = xsimd::reduce_add(std::exchange(potential, V(0)));
      add_row_potential(totals_, tile, tile.rows.begin + i, row_weights[i], sum);
    };
    // Most tiles are plain: all weights are one, with no padding and no self-pairs.
    if (!in_.u && !in_.v && !diagonal && !potentials && tile.columns.size() % kWidth == 0) {
      const auto book = [&](Index, Index v, V slope) __attribute__((always_inline)) {
        potential += values[v];
        return slope;
      };
      return sweep(begin_row, book, end_row);
    }
    sweep(
        begin_row,
        [&](Index i, Index v, V slope) __attribute__((always_inline)) {
          Terms<V> terms{values[v], slope};
          if (diagonal) terms.value = O::select(lanes == V(T(i - v * kWidth)), V(0), terms.value);
          const V own(row_weights[i]), theirs = load(weights + v * kWidth);
          potential = O::fma(terms.value, theirs, potential);
          if (potentials) column_potentials[v] = O::fma(terms.value, own, column_potentials[v]);
          return terms.slope * theirs * own;
        },
        end_row);
    for (Index j = 0; potentials && j < tile.columns.size(); ++j) {
      totals_.potential[tile.columns.begin + j] +=
          tile.coefficient * reinterpret_cast<const T*>(column_potentials)[j];
    }
  }

  // Takes the close pairs out of the matrix, adding their gradients by differences.
  void settle_close_pairs(const Tile& tile, T factor) {
    const T scale = T(frame_.scale);
    for (const auto& [i, j] : close_) {
      const Index row = tile.rows.begin + i, column = tile.columns.begin + j;
      const T slope = std::exchange(row_of_matrix(i)[j], 0);
      if (row == column) continue;
      const auto pull = [&](T* to, const T* own, const T* other) {
        for (Index c = 0; to && c < in_.d; ++c) {
          to[c] += factor * (slope * (scale * own[c] - scale * other[c]));
        }
      };
      pull(out_.point(row), in_.point(row), in_.point(column));
      if (tile.to_columns) pull(out_.point(column), in_.point(column), in_.point(row));
    }
    sweep([](V*) {}, [](Index, Index, V entry) { return entry; }, [](Index) {});
  }

  // Adds factor · Σ_j slopes[i][j] · direction(own_i - other_j) to the gradient of each own point.
  template <bool Products>
  KOSE_INLINE void pull(const Side& own, const Side& other, Strided<T> slopes, T factor) {
    T* const gradient = out_.point(own.span.begin);
    if (!gradient) return;
    const Index d = in_.d, step = step_, size = own.span.size();
    const T* const slope_sums = own.slope_sums.data();
    for_vector_blocks(vectors_, [&](Index first, auto width) __attribute__((always_inline)) {
      constexpr int kRows = kBlockRows<width()>;
      for (Index i = 0; i < size; i += kRows) {
        const V* const mine = &own.points[i * step + first];
        T* const corner = gradient + i * d + first * kWidth;
        const Index rows = lesser<Index>(kRows, size - i), columns = d - first * kWidth;
        for (Index r = 0; r < rows; ++r) {
          for (Index c = 0; c < width; ++c) __builtin_prefetch(corner + r * d + c * kWidth, 1, 2);
        }
        multiply_block<width()>(
            Strided<T>{slopes.data + i * slopes.row, slopes.row, slopes.step}, &other.points[first],
            step, other.span.size(),
            [&](V sum, V slope, V theirs, int r, int c) {
              return O::fma(
                  slope, Products ? theirs : Metric::direction(mine[r * step + c] - theirs), sum);
            },
            [&](int r, int c, V sum) __attribute__((always_inline)) {
              if (r >= rows) return;
              if (Products) sum = xsimd::fms(mine[r * step + c], V(slope_sums[i + r]), sum);
              add_to(corner + r * d + c * kWidth, sum * factor, columns - c * kWidth);
            });
      }
    });
  }

  KOSE_INLINE static void add_to(T* to, V value, Index room) {
    room >= kWidth ? store(to, load(to) + value) : add_part(to, value, room);
  }

  __attribute__((noinline)) static void add_part(T* to, V value, Index count) {
    const auto lanes = to_lanes<T>(value);
    for (Index r = 0; r < count; ++r) to[r] += lanes[r];
  }

  template <bool Products>
  void finish(const Tile& tile) {
    const T factor = T(tile.coefficient * frame_.gradient);
    evaluate(tile);
    if (!out_.y && !out_.x) return;
    if (!close_.empty()) settle_close_pairs(tile, factor);
    constexpr Index kRow = kMatrixStep * kWidth;
    pull<Products>(rows_, columns_, {row_of_matrix(0), kRow, 1}, factor);
    if (tile.to_columns) pull<Products>(columns_, rows_, {row_of_matrix(0), 1, kRow}, factor);
  }

  const Cloud<const T> in_;
  const Cloud<T> out_;
  const Frame frame_;
  const KernelTerms<T> terms_;
  Totals& totals_;
  const Index vectors_, step_;
  Side rows_, columns_;
  bool centred_ = false;
  Buffer<V> centre_, panel_, matrix_;
  std::vector<std::pair<Index, Index>> close_;
};

}  // namespace

template <class T>
double wide_sums(const Entry<T>& entry, const Cloud<T>& out, int threads) {
  if (out.y) std::fill_n(out.y, out.n * out.d, T(0));
  if (out.x) std::fill_n(out.x, out.m * out.d, T(0));
  double sum = 0;
  with_metric<Vec<T>>(entry.pairs, [&](auto tag) {
    sum = sum_tiles<WideWorker<T, typename decltype(tag)::type>>(
        entry, out, {kTileRows, kTileColumns, 1 << 16}, threads, out);
  });
  return sum;
}

template double wide_sums(const Entry<float>&, const Cloud<float>&, int);
template double wide_sums(const Entry<double>&, const Cloud<double>&, int);

}  // namespace kose
