// A range of coordinates of some points, as whole vectors. Points that already lie that way are
// used in place, and others are converted, scaled or centred into a buffer that stays in cache.
#pragma once

#include <algorithm>

#include "cpu/task.h"

namespace kose {

template <class T>
class Slab {
  using V = Vec<T>;
  static constexpr Index kWidth = kLanes<T>;
  // Rows take an odd number of whole cache lines, so that a column does not crowd one cache set.
  static constexpr Index kLine = 64 / sizeof(V);

 public:
  // With room for `slots` points of `depth` coordinates.
  Slab(const PointSets& points, Index slots, Index depth, T scale, bool centred)
      : points_(points),
        scale_(scale),
        centred_(centred),
        pitch_((ceil_div(depth, kWidth * kLine) | 1) * kLine),
        rows_((slots + 1) * pitch_),
        centre_(&rows_[slots * pitch_]) {}

  void move_to(Index first, Index depth) {
    first_ = first;
    depth_ = depth;
    vectors_ = ceil_div(depth, kWidth);
    if (!centred_) return;
    // The mean of a few points is near enough to the middle.
    const Index count = lesser<Index>(8, points_.size());
    const V share(scale_ / count);
    V* const centre = centre_;
    std::fill_n(centre, vectors_, V(0));
    for (Index k = 0; k < count; ++k) {
      for_each_row((2 * k + 1) * points_.size() / (2 * count), 1, 0, [&](Index, const T* row) {
        for_each_vector(row, depth, [&](Index v, V point) {
          centre[v] = Ops<V>::fma(point, share, centre[v]);
        });
      });
    }
  }

  Index vectors() const { return vectors_; }

  // Puts the rows of `count` points from `first` in `rows`, where they last until the slots from
  // `slot` are used again. If they are centred, their squared lengths are added to `norms`.
  __attribute__((noinline)) void fetch(Index first, Index count, Index slot, const T** rows,
                                       T* norms = nullptr) const {
    const V scale(scale_), *const centre = centre_;
    V* const slots = &rows_[slot * pitch_];
    const Index depth = depth_, pitch = pitch_;
    if (!centred_ && scale_ == 1 && depth % kWidth == 0) {
      return for_each_row(first, count, slot, [=](Index k, const T* row) { rows[k] = row; });
    }
    for (Index k = 0; k < count; ++k) rows[k] = reinterpret_cast<T*>(slots + k * pitch);
    if (!centred_) {
      return for_each_row(first, count, slot, [=](Index k, const T* row) {
        for_each_vector(row, depth,
                        [=](Index v, V point) { slots[k * pitch + v] = scale * point; });
      });
    }
    for_each_row(first, count, slot, [=](Index k, const T* row) {
      V even(0), odd(0);
      for_each_vector(row, depth, [&](Index v, V point) {
        const V centred = slots[k * pitch + v] = xsimd::fms(scale, point, centre[v]);
        even = std::exchange(odd, Ops<V>::fma(centred, centred, even));
      });
      if (norms) norms[k] += xsimd::reduce_add(even + odd);
    });
  }

  // Whether the rows are long enough for `prefetch` to pay.
  bool prefetches() const {
    const Points& set = points_.x ? points_.x : points_.y;
    return set.step == 1 && depth_ >= kShortestPrefetch;
  }

  KOSE_INLINE void prefetch(Index i) const { prefetch_row(points_[i] + first_, depth_); }

 private:
  static constexpr Index kShortestPrefetch = 512 / sizeof(T), kRowsAhead = 4;

  KOSE_INLINE static void prefetch_row(Elements first, Index depth) {
    const Address end = (first + depth).address;
    for (Address line = first.address; line < end; line += 64) {
      __builtin_prefetch(reinterpret_cast<const void*>(line), 0, 2);
    }
  }

  // Calls visit(k, point first + k's numbers in a row, as T).
  template <class Visit>
  KOSE_INLINE void for_each_row(Index first, Index count, Index slot, Visit visit) const {
    const Index n = points_.y.size, depth = depth_;
    for (Index k = 0; k < count;) {
      const bool in_y = first + k < n;
      const Points set = in_y ? points_.y : points_.x;
      const Index shift = in_y ? first : first - n, end = in_y ? lesser(count, n - first) : count;
      const Elements origin = set.first + first_ * set.step;
      const T* const own = set.step == 1 ? origin.as<T>() : nullptr;
      // The processor follows rows that adjoin by itself.
      const Index last_ahead = set.step == 1 && set.stride > depth ? end - kRowsAhead : 0;
      for (; k < end; ++k) {
        if (k < last_ahead) prefetch_row(origin + set.offset(shift + k + kRowsAhead), depth);
        const Index offset = set.offset(shift + k);
        visit(k, own ? own + offset : converted(origin + offset, set.step, slot + k));
      }
    }
  }

  __attribute__((noinline)) const T* converted(Elements from, Index step, Index slot) const {
    T* const row = reinterpret_cast<T*>(&rows_[slot * pitch_]);
    read(from, step, depth_, row);
    return row;
  }

  template <class Visit>
  KOSE_INLINE static void for_each_vector(const T* from, Index depth, Visit visit) {
    const Index whole = std::size_t(depth) / kWidth, rest = std::size_t(depth) % kWidth;
    for (Index v = 0; v < whole; ++v) visit(v, load(from + v * kWidth));
    if (rest) visit(whole, load_part(from + whole * kWidth, rest));
  }

  const PointSets points_;
  const T scale_;
  const bool centred_;
  const Index pitch_;
  const Buffer<V> rows_;
  V* const centre_;
  Index first_ = 0, depth_ = 0, vectors_ = 0;
};

}  // namespace kose
