#include "cpu/tiles/tile_matrix.h"

#include "cpu/transpose.h"

namespace kose {
namespace {

constexpr Index kDepth = 128;  // coordinates per pass, so that a panel of columns stays in L1

// Vector v of a point, in the frame's units.
template <class T>
KOSE_INLINE Vec<T> coordinates(const T* point, Index v, Index d, T scale) {
  const Index first = v * kLanes<T>;
  if (first + kLanes<T> <= d) return scale * load(point + first);
  return scale * load_part(point + first, d - first);
}

template <class T>
__attribute__((noinline)) void add_part(T* to, Vec<T> value, Index count) {
  const auto lanes = to_lanes<T>(value);
  for (Index r = 0; r < count; ++r) to[r] += lanes[r];
}

template <class T>
KOSE_INLINE void add_to(T* to, Vec<T> value, Index room) {
  room >= kLanes<T> ? store(to, load(to) + value) : add_part(to, value, room);
}

}  // namespace

template <class T>
TileMatrix<T>::TileMatrix(const Entry<T>& entry)
    : pairs_(entry.pairs),
      in_(entry.in),
      scale_(T(entry.frame.scale)),
      vectors_(ceil_div(in_.d, kWidth)),
      step_(vectors_ | 1),
      rows_(capacity(kWideTiles.rows), step_),
      columns_(capacity(kWideTiles.columns), step_),
      centre_(vectors_),
      panel_(kBlockVectors * kDepth),
      // A last block of columns reads past the end of its row.
      matrix_((capacity(kWideTiles.rows) + 1) * kPitch) {}

template <class T>
void TileMatrix<T>::measure(const Tile& tile) {
  close_.clear();
  with_any_metric<V>(pairs_, [&](auto tag) {
    using Metric = typename decltype(tag)::type;
    if constexpr (Metric::kEuclidean) {
      if (distances<Metric, true>(tile) || redo_close_pairs(tile)) return;
      close_.clear();
    }
    distances<Metric, std::is_same_v<Metric, Inner>>(tile);
  });
}

// The mean of a few of the rows is near enough to the middle.
template <class T>
void TileMatrix<T>::choose_centre(Span rows, bool centred) {
  std::fill_n(centre_.data(), vectors_, V(0));
  const Index count = centred ? lesser<Index>(16, rows.size()) : 0;
  for (Index k = 0; k < count; ++k) {
    const T* point = in_.point(rows.begin + k * rows.size() / count);
    for (Index v = 0; v < vectors_; ++v) {
      centre_[v] += coordinates(point, v, in_.d, scale_) * (T(1) / count);
    }
  }
}

template <class T>
void TileMatrix<T>::pack(Side& side, Span span) {
  side.span = span;
  const Index d = in_.d, vectors = vectors_;
  const T scale = scale_;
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
template <class T>
template <class Metric, bool Products>
bool TileMatrix<T>::distances(const Tile& tile) {
  if (rows_.span.begin != tile.rows.begin || rows_.span.end != tile.rows.end ||
      products_ != Products) {
    products_ = Products;
    choose_centre(tile.rows, Products && Metric::kEuclidean);
    pack(rows_, tile.rows);
  }
  pack(columns_, tile.columns);
  typename V::batch_bool_type apart(true);
  for_vector_blocks(vectors(), [&](Index first, auto width) {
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
        V* const out = &matrix_[i * kPitch + first];
        multiply_block<width()>(
            Strided<T>{packed(rows_, i) + k, step_ * kWidth, 1}, panel, width, depth,
            [](V sum, V a, V b, int, int) {
              if constexpr (Products) {
                return O::fma(a, b, sum);
              } else {
                return Metric::add(sum, a - b);
              }
            },
            [&](int r, int c, V sum) __attribute__((always_inline)) {
              if (!fresh) sum += out[r * kPitch + c];
              if (Products && Metric::kEuclidean && last) {
                const V both = V(row_norms[i + r]) + load(norms + c * kWidth);
                sum = O::fma(sum, V(-2), both);
                apart = apart && sum > both * V(T(kClose));
              }
              out[r * kPitch + c] = sum;
            });
      }
    }
  });
  return xsimd::all(apart);
}

// Returns false if there are too many.
template <class T>
bool TileMatrix<T>::redo_close_pairs(const Tile& tile) {
  const std::size_t limit = tile.rows.size() * (1 + tile.columns.size() / 16);
  for (Index i = 0; i < tile.rows.size(); ++i) {
    for (Index v = 0; v < vectors(); ++v) {
      const V both = V(rows_.norms[i]) + load(&columns_.norms[v * kWidth]);
      const auto apart = matrix_[i * kPitch + v] > both * V(T(kClose));
      if (xsimd::all(apart)) continue;
      for (Index r = 0, j = v * kWidth; r < kWidth; ++r, ++j) {
        if (apart.mask() >> r & 1) continue;
        numbers(i)[j] = 0;
        if (j < tile.columns.size()) close_.push_back({i, j});
      }
      if (close_.size() > limit) return false;
    }
  }
  const T scale = scale_;
  for (const auto& [i, j] : close_) {
    const T *a = in_.point(tile.rows.begin + i), *b = in_.point(tile.columns.begin + j);
    V rho(0);
    for (Index v = 0; a != b && v < vectors_; ++v) {
      rho =
          Euclidean<V>::add(rho, coordinates(a, v, in_.d, scale) - coordinates(b, v, in_.d, scale));
    }
    numbers(i)[j] = xsimd::reduce_add(rho);
  }
  return true;
}

// Takes the close pairs out of the matrix, adding their gradients by differences.
template <class T>
void TileMatrix<T>::settle_close_pairs(const Tile& tile, const Cloud<T>& out, T factor) {
  const T scale = scale_;
  for (const auto& [i, j] : close_) {
    const Index row = tile.rows.begin + i, column = tile.columns.begin + j;
    const T slope = std::exchange(numbers(i)[j], 0);
    if (row == column) continue;
    const auto pull = [&](T* to, const T* own, const T* other) {
      for (Index c = 0; to && c < in_.d; ++c) {
        to[c] += factor * (slope * (scale * own[c] - scale * other[c]));
      }
    };
    pull(out.point(row), in_.point(row), in_.point(column));
    if (tile.to_columns) pull(out.point(column), in_.point(column), in_.point(row));
  }
  sweep([](Index) {}, [](Index, Index, V entry) { return entry; }, [](Index) {});
}

// Adds factor · Σ_j slopes[i][j] · direction(own_i - other_j) to the gradient of each own point.
template <class T>
template <class Metric, bool Products>
void TileMatrix<T>::pull_side(const Side& own, const Side& other, Strided<T> slopes, T* gradient,
                              T factor) {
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
          [&](V sum, V slope, V theirs, [[maybe_unused]] int r, [[maybe_unused]] int c) {
            if constexpr (!Products) theirs = Metric::direction(mine[r * step + c] - theirs);
            return O::fma(slope, theirs, sum);
          },
          [&](int r, int c, V sum) __attribute__((always_inline)) {
            if (r >= rows) return;
            if (Products && Metric::kEuclidean)
              sum = xsimd::fms(mine[r * step + c], V(slope_sums[i + r]), sum);
            add_to(corner + r * d + c * kWidth, sum * factor, columns - c * kWidth);
          });
    }
  });
}

template <class T>
void TileMatrix<T>::pull(const Tile& tile, const Cloud<T>& out, T factor) {
  if (!out.y && !out.x) return;
  if (!close_.empty()) settle_close_pairs(tile, out, factor);
  with_any_metric<V>(pairs_, [&](auto tag) {
    using Metric = typename decltype(tag)::type;
    constexpr bool kInner = std::is_same_v<Metric, Inner>;
    const auto side = products_               ? &TileMatrix::pull_side < Metric,
               kInner || Metric::kEuclidean > : &TileMatrix::pull_side<Metric, kInner>;
    constexpr Index kRow = kPitch * kWidth;
    (this->*side)(rows_, columns_, {numbers(0), kRow, 1}, out.point(tile.rows.begin), factor);
    if (!tile.to_columns) return;
    (this->*side)(columns_, rows_, {numbers(0), 1, kRow}, out.point(tile.columns.begin), factor);
  });
}

template class TileMatrix<float>;
template class TileMatrix<double>;

}  // namespace kose
