// Fills the matrix's upper triangle, with the coordinates in the vector lanes so that no point is
// transposed and few need no padding, and mirrors it.
//
// Products give ρ = |a|² + |b|² − 2 a·b of centred points. That cancels where two points are much
// closer to each other than to the centre, so those pairs are done again by differences.
#include <algorithm>

#include "common/frame.h"
#include "cpu/entry.h"
#include "cpu/matrix/matrix.h"
#include "cpu/matrix/slab.h"
#include "cpu/parallel.h"
#include "cpu/transpose.h"

namespace kose {
namespace {

constexpr Index kSlabBytes = 2048;  // of each point at a time: a block's points then fit in L1
// A part's slabs are added in T, which few enough roundings keep accurate.
constexpr Index kLongestPart = 8192;
// A strip of resident points stays in L2 while a run of later points streams past it.
constexpr Index kLongestStrip = 192, kBlockEdges = 24, kMostStreamed = 8;
constexpr double kTaskSteps = 40000;  // vector operations that are worth a task
constexpr Index kEnoughTasks = 32;

template <class T>
Index pitch_for(Index columns) {
  return (ceil_div(columns, kLanes<T>) | 1) * kLanes<T>;
}

// Shorter parts give more tasks, but cost a matrix each.
template <class T>
Index part_length(Index rows, Index size, Index elements, Index d) {
  constexpr Index kSlab = kSlabBytes / sizeof(T);
  const double worthwhile = kTaskSteps * kLanes<T> / ((rows / 2 + 8.0) * size);
  const Index for_tasks = greater<Index>(d / kEnoughTasks, greater<Index>(worthwhile, 32 * rows));
  // The parts together stay under a sixteenth of the points.
  return round_up(greater(lesser(for_tasks, kLongestPart), 16 * elements / size), kSlab);
}

// out[r · pitch + s] gets Σ_v combine(streamed[s][v], resident[r][v]), for r < count.
template <int Streamed, int Resident, class T, class Combine>
KOSE_INLINE void sum_block(const T* const* streamed, const T* const* resident, Index vectors,
                           Combine combine, T* out, Index pitch, Index count, bool fresh) {
  using V = Vec<T>;
  constexpr int kWidth = kLanes<T>, kSums = Streamed * Resident;
  constexpr int kPadded = (kSums + kWidth - 1) / kWidth * kWidth;
  V sums[kPadded];
#pragma GCC unroll 32
  for (int at = 0; at < kPadded; ++at) sums[at] = V(0);
  Index k = 0;
  do {
    V own[Streamed];
#pragma GCC unroll 8
    for (int s = 0; s < Streamed; ++s) own[s] = load(streamed[s] + k);
#pragma GCC unroll 4
    for (int r = 0; r < Resident; ++r) {
      const V other = in_register(load(resident[r] + k));
#pragma GCC unroll 8
      for (int s = 0; s < Streamed; ++s) {
        sums[r * Streamed + s] = combine(sums[r * Streamed + s], own[s], other);
      }
    }
  } while ((k += kWidth) < vectors * kWidth);
  T totals[kPadded];
  if constexpr (2 * kSums < kWidth) {
    for (int at = 0; at < kSums; ++at) totals[at] = xsimd::reduce_add(sums[at]);
  } else {
#pragma GCC unroll 16
    for (int at = 0; at < kPadded; at += kWidth) store(totals + at, sum_each<T>(sums + at));
  }
#pragma GCC unroll 4
  for (int r = 0; r < Resident; ++r) {
    if (r >= count) break;
    T* __restrict const to = out + r * pitch;
    if (fresh) {
      for (int s = 0; s < Streamed; ++s) to[s] = totals[r * Streamed + s];
    } else {
      for (int s = 0; s < Streamed; ++s) to[s] += totals[r * Streamed + s];
    }
  }
}

}  // namespace

template <class T>
Matrix<T>::Matrix(const PointSets& points, Index d, XRows x_rows, bool euclidean, int threads)
    : points_(points),
      n_(points.y.size),
      d_(d),
      x_rows_(x_rows),
      euclidean_(euclidean),
      threads_(threads),
      y_pitch_(pitch_for<T>(size() + kMostStreamed - 1)),
      x_pitch_(x_rows == XRows::kAllColumns ? y_pitch_ : pitch_for<T>(n_)),
      elements_(n_ * y_pitch_ + (rows() - n_) * x_pitch_),
      measured_rows_(lesser(size() - 1, x_rows == XRows::kAllColumns ? size() : n_)),
      part_length_(part_length<T>(measured_rows_, size(), elements_, d)),
      parts_(ceil_div(d, part_length_)),
      data_(parts_ * elements_) {}

// Blocks on the diagonal and at the ends also write places that `mirror` then overwrites.
template <class T>
template <int Streamed, int Resident, class Combine>
void Matrix<T>::sum_triangle(Combine combine) {
  static_assert(kBlockEdges % Streamed == 0 && kBlockEdges % Resident == 0);
  static_assert(Streamed <= kMostStreamed);
  constexpr Index kSlab = kSlabBytes / sizeof(T);
  const Index size = this->size();
  const double steps = (measured_rows_ + 8.0) * size * d_ / kLanes<T>;
  const double cuts = lesser<double>(kEnoughTasks, steps / kTaskSteps) / parts_;
  // Small tiles fetch their points too often.
  const Index edge = round_up(greater<Index>(64, size / std::sqrt(1 + cuts)), kBlockEdges);
  const Index strip = lesser(kLongestStrip, edge), run = lesser(2 * kLongestStrip, edge);
  std::vector<std::pair<Index, Index>> corners;
  for (Index i = 0; i < measured_rows_; i += strip) {
    for (Index j = i + 1; j < size; j += run) corners.push_back({i, j});
  }

  const Index tiles = corners.size(), slots = lesser(strip, measured_rows_);
  parallel_workers(parts_ * tiles, threads_for(threads_, steps), [&] {
    return [&, slab = Slab<T>(points_, slots + Streamed, lesser(kSlab, d_), T(scale_), products_)](
               Index task) mutable {
      const FlushSubnormals flush;
      const Index part = task / tiles, top = corners[task % tiles].first, pitch = y_pitch_;
      const Index left = corners[task % tiles].second, right = lesser(size, left + run);
      const Index height = lesser(strip, measured_rows_ - top);
      const Index begin = part * part_length_, end = lesser(d_, begin + part_length_);
      // The first strip meets every point, so it keeps their norms.
      T* const norms = products_ && top == 0 ? &norms_[part * size] : nullptr;
      T* const out = row(top) + part * elements_;
      const T *resident[kLongestStrip], *streamed[Streamed];
      for (Index first = begin; first < end; first += kSlab) {
        slab.move_to(first, lesser(kSlab, end - first));
        slab.fetch(top, height, 0, resident, left == 1 ? norms : nullptr);
        std::fill(resident + height, resident + round_up(height, Resident), resident[0]);
        const Index vectors = slab.vectors(), each = ceil_div(Streamed * Resident, height);
        const bool prefetches = slab.prefetches();
        for (Index j = left; j < right; j += Streamed) {
          const Index count = lesser<Index>(Streamed, right - j);
          const Index known = std::clamp<Index>(top + height - j, 0, count), fresh = j + known;
          for (Index s = 0; s < known; ++s) streamed[s] = resident[j - top + s];
          if (known < count)
            slab.fetch(fresh, count - known, slots, streamed + known,
                       norms ? norms + fresh : nullptr);
          for (Index s = count; s < Streamed; ++s) streamed[s] = streamed[0];
          // The next points arrive while these are summed.
          const Index rows = lesser(height, j + count - 1 - top);
          const Index last = prefetches ? lesser(right, j + 2 * Streamed) : 0;
          for (Index i = 0, next = j + Streamed; i < rows; i += Resident) {
            for (Index k = 0; k < each && next < last; ++k) slab.prefetch(next++);
            sum_block<Streamed, Resident>(streamed, resident + i, vectors, combine,
                                          out + i * pitch + j, pitch, height - i, first == begin);
          }
        }
      }
    };
  });
}

// Adds up the parts, and turns products into distances. Returns false if products will not do.
template <class T>
bool Matrix<T>::finish_rows() {
  using V = Vec<T>;
  using O = Ops<V>;
  constexpr Index kWidth = kLanes<T>, kRows = 16;
  const Index size = this->size(), bands = ceil_div(measured_rows_, kRows);
  const auto add_parts = [&](T* first, Index count, Index step) {
    for (Index i = 0; parts_ > 1 && i < count; ++i) {
      double sum = 0;
      for (Index part = 0; part < parts_; ++part) sum += first[part * step + i];
      first[i] = T(sum);
    }
  };
  if (products_) add_parts(norms_.data(), size, size);

  struct Band {
    double largest, smallest;
    std::vector<std::pair<Index, Index>> close;
  };
  std::vector<Band> found(bands);
  // Done again on its own, a close pair costs about as much as 16 do in a block.
  const Index most_close = measured_rows_ * (1 + size / 32);
  std::atomic<Index> close_count{0};
  const double steps = measured_rows_ * size * (parts_ > 1 ? 1.0 * parts_ : 8.0 / kWidth);
  parallel_for(bands, threads_for(threads_, steps), [&](Index band) {
    Band& own = found[band];
    Magnitude<T> largest;
    V smallest{T(INFINITY)};
    const T* const norms = products_ ? norms_.data() : nullptr;
    const Index bottom = lesser(measured_rows_, (band + 1) * kRows);
    for (Index i = band * kRows; i < bottom && close_count <= most_close; ++i) {
      T* const to = row(i);
      add_parts(to + i + 1, size - i - 1, elements_);
      for (Index j = (i + 1) / kWidth * kWidth; j < size; j += kWidth) {
        const V lanes = lane_numbers<T>();
        const auto inside = lanes > V(T(i - j)) && lanes < V(T(size - j));
        V rho = O::keep(inside, load(to + j));
        if (norms) {
          const V both = V(norms[i]) + load(norms + j);
          rho = O::fma(rho, V(-2), both);
          const auto close = inside && rho <= both * V(T(kClose));
          for (auto bits = close.mask(); bits; bits &= bits - 1) {
            own.close.push_back({i, j + __builtin_ctzll(bits)});
          }
          store(to + j, rho = O::keep(inside && !close, rho));
        }
        largest.add(rho);
        smallest = xsimd::min(smallest, O::select(inside, rho, smallest));
      }
    }
    own.largest = largest.overall();
    own.smallest = xsimd::reduce_min(smallest);
    close_count += own.close.size();
  });
  if (close_count > most_close) return false;

  largest_ = 0;
  smallest_ = INFINITY;
  for (const Band& band : found) {
    largest_ = std::isnan(band.largest) ? band.largest : greater(largest_, band.largest);
    smallest_ = lesser(smallest_, band.smallest);
    close_.insert(close_.end(), band.close.begin(), band.close.end());
  }
  if (products_ && !finite()) return false;  // a square may have overflowed that ρ would not
  if (!close_.empty()) redo_close_pairs();
  mirror();
  return true;
}

// Fills what lies on and below the diagonal, and the padding.
template <class T>
void Matrix<T>::mirror() {
  constexpr Index kWidth = kLanes<T>;
  const Index rows = this->rows(), pitch = y_pitch_;
  const double steps = 4.0 * rows * measured_rows_ / kWidth;
  parallel_for(ceil_div(rows, kWidth), threads_for(threads_, steps), [&](Index band) {
    const Index top = band * kWidth, count = lesser(kWidth, rows - top);
    const T* const from = row(0) + top;
    // Whole squares left of the diagonal are transposed, and the rest is copied one by one.
    const Index squares = lesser(top, measured_rows_) / kWidth * kWidth;
    T* to[kWidth];
    for (Index r = 0; r < kWidth; ++r) to[r] = row(top + lesser(r, count - 1));
    for (Index i = 0; count == kWidth && i < squares; i += kWidth) {
      Vec<T> square[kWidth];
#pragma GCC unroll 16
      for (Index r = 0; r < kWidth; ++r) square[r] = load(from + (i + r) * pitch);
      transpose<T>(square);
#pragma GCC unroll 16
      for (Index r = 0; r < kWidth; ++r) store(to[r] + i, square[r]);
    }
    for (Index r = 0, j = top; r < count; ++r, ++j) {
      const Index end = lesser(j, measured_rows_);
      for (Index i = count == kWidth ? squares : 0; i < end; ++i) to[r][i] = from[i * pitch + r];
      if (j < columns(j)) to[r][j] = 0;
      std::fill(to[r] + columns(j), to[r] + round_up(columns(j), kWidth), T(0));
    }
  });
}

template <class T>
void Matrix<T>::redo_close_pairs() {
  using V = Vec<T>;
  constexpr Index kSlab = kSlabBytes / sizeof(T);
  parallel_workers(close_.size(), threads_for(threads_, 0.5 * close_.size() * d_), [&] {
    return [&, slab = Slab<T>(points_, 2, lesser(kSlab, d_), T(scale_), false)](Index k) mutable {
      const FlushSubnormals flush;
      const auto [i, j] = close_[k];
      double rho = 0;
      for (Index first = 0; first < d_; first += kSlab) {
        slab.move_to(first, lesser(kSlab, d_ - first));
        const T *a, *b;
        slab.fetch(i, 1, 0, &a);
        slab.fetch(j, 1, 1, &b);
        V even(0), odd(0);
        for (Index c = 0; c < slab.vectors() * kLanes<T>; c += kLanes<T>) {
          even = std::exchange(odd, Euclidean<V>::add(even, load(a + c) - load(b + c)));
        }
        rho += xsimd::reduce_add(even + odd);
      }
      row(i)[j] = T(rho);
    };
  });
  for (const auto& [i, j] : close_) largest_ = greater<double>(largest_, row(i)[j]);
}

template <class T>
void Matrix<T>::measure(double scale, bool products) {
  using V = Vec<T>;
  scale_ = scale;
  products_ = products;
  close_.clear();
  if (products) {
    norms_.assign(parts_ * size() + kLanes<T>, 0);
    sum_triangle<kManyRegisters ? 6 : 3, 4>([](V sum, V a, V b) { return Ops<V>::fma(a, b, sum); });
    if (!finish_rows()) measure(scale, false);
    return;
  }
  const auto run = [&](auto metric) {
    const auto add = [](V sum, V a, V b) { return decltype(metric)::add(sum, a - b); };
    if (size() <= 3) return sum_triangle<2, 2>(add);
    if (measured_rows_ <= 2) return sum_triangle<kManyRegisters ? 8 : 4, 2>(add);
    sum_triangle<kManyRegisters ? 4 : 2, 4>(add);
  };
  euclidean_ ? run(Euclidean<V>()) : run(Taxicab<V>());
  finish_rows();
}

// Distances that are all far above underflow are exact whatever the coordinates. Otherwise the
// longest must be as long as the coordinates that a frame leaves unscaled.
template <class T>
bool Matrix<T>::in_range() const {
  constexpr double kFarAboveUnderflow = 0x1p-80;
  return largest_ <= kLongest * kLongest &&
         (largest_ >= kShortest * kShortest || smallest_ >= kFarAboveUnderflow);
}

template class Matrix<float>;
template class Matrix<double>;

}  // namespace kose
