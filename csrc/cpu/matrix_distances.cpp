// Fills the matrix's lower triangle, with the coordinates in the vector lanes so that no point is
// transposed and few need no padding, and mirrors it.
//
// Products give ρ = |a|² + |b|² − 2 a·b of centred points. That cancels where two points are much
// closer to each other than to the centre, so those pairs are done again by differences.
#include <algorithm>

#include "common/frame.h"
#include "cpu/entry.h"
#include "cpu/matrix.h"
#include "cpu/parallel.h"
#include "cpu/slab.h"

namespace kose {
namespace {

constexpr Index kSlabBytes = 2048;  // of each point at a time: a block's points then fit in L1
// A part's slabs are added in T, which few enough roundings keep accurate.
constexpr Index kLongestPart = 8192;
// A strip of resident points stays in L2 while a run of later points streams past it.
constexpr Index kLongestStrip = 192, kBlockEdges = 12;
constexpr double kTaskSteps = 40000;  // vector operations that are worth a task
constexpr Index kEnoughTasks = 32;

template <class T>
Index pitch_for(Index columns) {
  return (ceil_div(columns, kLanes<T>) | 1) * kLanes<T>;
}

// Shorter parts give more tasks, but cost a matrix each.
template <class T>
Index part_length(Index size, Index elements, Index d) {
  constexpr Index kSlab = kSlabBytes / sizeof(T);
  const double worthwhile = kTaskSteps * kLanes<T> / greater<double>(size * size / 2, 8 * size);
  const Index for_tasks = greater<Index>(d / kEnoughTasks, greater<Index>(worthwhile, 32 * size));
  // The parts together stay under a sixteenth of the points.
  return round_up(greater(lesser(for_tasks, kLongestPart), 16 * elements / size), kSlab);
}

// out[s][column + r] gets Σ_v combine(streamed[s][v], resident[r][v]), for s < count.
template <int Streamed, int Resident, class T, class Combine>
KOSE_INLINE void sum_block(const T* const* streamed, const T* const* resident, Index vectors,
                           Combine combine, T* const* out, Index column, Index count, bool fresh) {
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
        sums[s * Resident + r] = combine(sums[s * Resident + r], own[s], other);
      }
    }
  } while ((k += kWidth) < vectors * kWidth);
  T totals[kPadded];
  if constexpr (2 * kSums < kWidth) {
    for (int at = 0; at < kSums; ++at) totals[at] = xsimd::reduce_add(sums[at]);
  } else {
#pragma GCC unroll 16
    for (int at = 0; at < kPadded; at += kWidth) store(totals + at, xsimd::haddp(sums + at));
  }
#pragma GCC unroll 8
  for (int s = 0; s < Streamed; ++s) {
    if (s >= count) break;
    T* const to = out[s] + column;
    if (!fresh) {
      for (int r = 0; r < Resident; ++r) totals[s * Resident + r] += to[r];
    }
    std::copy_n(totals + s * Resident, Resident, to);
  }
}

}  // namespace

template <class T>
Matrix<T>::Matrix(const PointSets& points, Index d, bool within_x, bool euclidean, int threads)
    : points_(points),
      n_(points.y.size),
      d_(d),
      within_x_(within_x),
      euclidean_(euclidean),
      threads_(threads),
      y_pitch_(pitch_for<T>(round_up(size(), 4))),
      x_pitch_(within_x ? y_pitch_ : pitch_for<T>(round_up(n_, 4))),
      elements_(n_ * y_pitch_ + points.x.size * x_pitch_),
      part_length_(part_length<T>(size(), elements_, d)),
      parts_(ceil_div(d, part_length_)),
      data_(parts_ * elements_) {}

// Blocks on the diagonal and at the ends also write places that `finish_rows` then overwrites.
template <class T>
template <int Streamed, int Resident, class Combine>
void Matrix<T>::sum_triangle(Combine combine) {
  static_assert(kBlockEdges % Streamed == 0 && kBlockEdges % Resident == 0);
  constexpr Index kSlab = kSlabBytes / sizeof(T);
  const Index size = this->size(), residents = lesser(size - 1, columns(size - 1));
  const double steps = double(residents) * size * d_ / kLanes<T>;
  const double cuts = lesser<double>(kEnoughTasks, steps / kTaskSteps) / parts_;
  // Short strips repack the streamed points too often.
  const Index edge = round_up(greater<Index>(48, size / std::sqrt(1 + cuts)), kBlockEdges);
  const Index strip = lesser(kLongestStrip, edge), run = lesser(2 * kLongestStrip, edge);
  std::vector<std::pair<Index, Index>> corners;
  for (Index i = 0; i < residents; i += strip) {
    for (Index j = i + 1; j < size; j += run) corners.push_back({i, j});
  }

  const Index tiles = corners.size(), slots = lesser(strip, residents);
  parallel_workers(parts_ * tiles, threads_for(threads_, steps + 8.0 * size * d_ / kLanes<T>), [&] {
    return [&, slab = Slab<T>(points_, slots + Streamed, lesser(kSlab, d_), T(scale_), products_)](
               Index task) mutable {
      const FlushSubnormals flush;
      const Index part = task / tiles, left = corners[task % tiles].first;
      const Index top = corners[task % tiles].second, bottom = lesser(size, top + run);
      const Index width = lesser(strip, residents - left);
      const Index begin = part * part_length_, end = lesser(d_, begin + part_length_);
      // The first strip meets every point, so it keeps their norms.
      T* const norms = products_ && left == 0 ? &norms_[part * size] : nullptr;
      const T *resident[kLongestStrip], *streamed[Streamed];
      T* out[Streamed];
      for (Index first = begin; first < end; first += kSlab) {
        slab.move_to(first, lesser(kSlab, end - first));
        for (Index i = 0; i < width; ++i) {
          if (products_ && i + 2 < width) slab.prefetch(left + i + 2);
          resident[i] = slab.fetch(left + i, i, i == 0 && top == 1 ? norms : nullptr);
        }
        std::fill(resident + width, resident + round_up(width, Resident), resident[0]);
        for (Index j = top; j < bottom; j += Streamed) {
          const Index count = lesser<Index>(Streamed, bottom - j);
          for (Index s = 0; s < Streamed; ++s) {
            streamed[s] = s < count ? slab.fetch(j + s, slots + s, norms ? norms + j + s : nullptr)
                                    : streamed[0];
            out[s] = s < count ? row(j + s) + part * elements_ + left : nullptr;
          }
          Index next = j + Streamed;
          for (Index i = 0; i < lesser(width, j + count - 1 - left); i += Resident) {
            if (next < lesser(bottom, j + 2 * Streamed)) slab.prefetch(next++);
            sum_block<Streamed, Resident>(streamed, resident + i, slab.vectors(), combine, out, i,
                                          count, first == begin);
          }
        }
      }
    };
  });
}

// Adds up the parts, turns products into distances, and mirrors the triangle. Returns false if too
// many pairs are close.
template <class T>
bool Matrix<T>::finish_rows() {
  using V = Vec<T>;
  using O = Ops<V>;
  constexpr Index kWidth = kLanes<T>, kRows = 16;
  const Index size = this->size(), bands = ceil_div(size, kRows);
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
  std::atomic<bool> crowded{false};
  std::atomic<Index> close_count{0};
  // A close pair costs about as much as this many by products.
  const Index most_close = size + size * columns(size - 1) / 32;
  parallel_for(bands, threads_for(threads_, elements_ * (1.0 + parts_)), [&](Index band) {
    const Index top = band * kRows, bottom = lesser(size, top + kRows);
    Band& own = found[band];
    Magnitude<T> largest;
    V smallest{T(INFINITY)};
    for (Index j = top; j < bottom && !crowded; ++j) {
      T* const to = row(j);
      const Index count = lesser(j, columns(j));
      add_parts(to, count, elements_);
      for (Index i = 0; i < count; i += kWidth) {
        const auto inside = lane_numbers<T>() < V(T(count - i));
        V rho = load(to + i);
        if (products_) {
          const V both = V(norms_[j]) + load(&norms_[i]);
          rho = O::fma(rho, V(-2), both);
          const auto close = inside && rho <= both * V(T(kClose));
          for (auto lanes = close.mask(); lanes; lanes &= lanes - 1) {
            own.close.push_back({j, i + __builtin_ctzll(lanes)});
          }
          rho = O::keep(!close, rho);
          store(to + i, rho);
        }
        largest.add(O::keep(inside, rho));
        smallest = xsimd::min(smallest, O::select(inside, rho, smallest));
      }
    }
    own.largest = largest.overall();
    own.smallest = xsimd::reduce_min(smallest);
    if ((close_count += own.close.size()) > most_close) crowded = true;
  });
  if (crowded) return false;

  largest_ = 0;
  smallest_ = INFINITY;
  for (const Band& band : found) {
    largest_ = std::isnan(band.largest) ? band.largest : greater(largest_, band.largest);
    smallest_ = lesser(smallest_, band.smallest);
    close_.insert(close_.end(), band.close.begin(), band.close.end());
  }
  if (products_ && !finite()) return false;  // a square may have overflowed that ρ would not
  if (!close_.empty()) redo_close_pairs();

  parallel_for(bands, threads_for(threads_, elements_), [&](Index band) {
    const Index top = band * kRows, bottom = lesser(size, top + kRows);
    const T* rows[kRows];
    for (Index j = top; j < bottom; ++j) rows[j - top] = row(j);
    for (Index i = 0; i < bottom; ++i) {
      if (columns(i) < size) break;
      T* const to = row(i);
      for (Index j = greater(top, i + 1); j < bottom; ++j) to[j] = rows[j - top][i];
    }
    for (Index j = top; j < bottom; ++j) {
      T* const to = row(j);
      if (j < columns(j)) to[j] = 0;
      std::fill(to + columns(j), to + round_up(columns(j), kWidth), T(0));
    }
  });
  return true;
}

template <class T>
void Matrix<T>::redo_close_pairs() {
  using V = Vec<T>;
  constexpr Index kSlab = kSlabBytes / sizeof(T);
  parallel_workers(close_.size(), threads_for(threads_, 0.5 * close_.size() * d_), [&] {
    return [&, slab = Slab<T>(points_, 2, lesser(kSlab, d_), T(scale_), false)](Index k) mutable {
      const FlushSubnormals flush;
      const auto [j, i] = close_[k];
      double rho = 0;
      for (Index first = 0; first < d_; first += kSlab) {
        slab.move_to(first, lesser(kSlab, d_ - first));
        const T *const a = slab.fetch(j, 0), *const b = slab.fetch(i, 1);
        V even(0), odd(0);
        for (Index c = 0; c < slab.vectors() * kLanes<T>; c += kLanes<T>) {
          even = std::exchange(odd, Euclidean<V>::add(even, load(a + c) - load(b + c)));
        }
        rho += xsimd::reduce_add(even + odd);
      }
      row(j)[i] = T(rho);
    };
  });
  for (const auto& [j, i] : close_) largest_ = greater<double>(largest_, row(j)[i]);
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
