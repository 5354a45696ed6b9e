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

 public:
  // With room for `slots` points of `depth` coordinates.
  Slab(const PointSets& points, Index slots, Index depth, T scale, bool centred)
      : points_(points),
        scale_(scale),
        centred_(centred),
        pitch_(ceil_div(depth, kWidth) | 1),  // odd, so that a column does not crowd one cache set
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
    std::fill_n(centre_, vectors_, V(0));
    for (Index k = 0; k < count; ++k) {
      const T* const row = plain((2 * k + 1) * points_.size() / (2 * count), 0);
      for (Index v = 0; v < vectors_; ++v) {
        centre_[v] = Ops<V>::fma(load(row + v * kWidth), share, centre_[v]);
      }
    }
  }

  Index vectors() const { return vectors_; }

  // The row of point i, which lasts until the slot is used again. If it is centred, its squared
  // length is added to `norm`.
  KOSE_INLINE const T* fetch(Index i, Index slot, T* norm = nullptr) const {
    const T* const row = plain(i, slot);
    return centred_ || scale_ != 1 ? transform(row, slot, norm) : row;
  }

  void prefetch(Index i) const {
    const Elements first = points_[i] + first_;
    if (points_.step(i) != 1) return;
    for (Address line = first.address; line < (first + depth_).address; line += 64) {
      __builtin_prefetch(reinterpret_cast<const void*>(line), 0, 2);
    }
  }

 private:
  T* slot_at(Index slot) const { return reinterpret_cast<T*>(&rows_[slot * pitch_]); }

  KOSE_INLINE const T* plain(Index i, Index slot) const {
    const Index step = points_.step(i);
    const Elements first = points_[i] + first_ * step;
    const T* const own = step == 1 ? first.as<T>() : nullptr;
    if (own && depth_ == vectors_ * kWidth) return own;
    T* const row = slot_at(slot);
    store(row + (vectors_ - 1) * kWidth, V(0));
    read(first, step, depth_, row);
    return row;
  }

  __attribute__((noinline)) const T* transform(const T* from, Index slot, T* norm) const {
    V* const to = &rows_[slot * pitch_];
    const V scale(scale_), *const centre = centre_;
    const Index vectors = vectors_;
    if (!centred_) {
      for (Index v = 0; v < vectors; ++v) to[v] = scale * load(from + v * kWidth);
      return slot_at(slot);
    }
    V even(0), odd(0);
#pragma GCC unroll 2
    for (Index v = 0; v < vectors; ++v) {
      const V centred = to[v] = xsimd::fms(scale, load(from + v * kWidth), centre[v]);
      even = std::exchange(odd, Ops<V>::fma(centred, centred, even));
    }
    if (norm) *norm += xsimd::reduce_add(even + odd);
    return slot_at(slot);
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
