// One batch entry's two point sets, indexed as one list: y first, then x.
#pragma once

#include "common/backend.h"

namespace kose {

template <class T>
struct Cloud {
  T *y, *x, *u, *v;
  Index n, m, d;

  KOSE_INLINE Cloud(const Pairs& pairs, const Arrays& arrays, Index entry)
      : y(at<T>(arrays.y, entry * pairs.n * pairs.d)),
        x(at<T>(arrays.x, entry * pairs.m * pairs.d)),
        u(at<T>(arrays.u, entry * pairs.n)),
        v(at<T>(arrays.v, entry * pairs.m)),
        n(pairs.n),
        m(pairs.m),
        d(pairs.d) {}

  KOSE_INLINE Index size() const { return n + m; }

  // Both are null where the array is absent.
  KOSE_INLINE T* point(Index i) const {
    return i < n ? (y ? y + i * d : nullptr) : (x ? x + (i - n) * d : nullptr);
  }
  KOSE_INLINE T* slot(Index i) const {
    return i < n ? (u ? u + i : nullptr) : (v ? v + (i - n) : nullptr);
  }

  KOSE_INLINE T weight(Index i, T absent = 1) const {
    T* stored = slot(i);
    return stored ? *stored : absent;
  }
  KOSE_INLINE bool has(Index i) const { return i < n ? (y || u) : (x || v); }
};

// What the pair of points i and j counts for in S.
KOSE_INLINE double coefficient(const Pairs& pairs, Index i, Index j) {
  return i < pairs.n ? (j < pairs.n ? pairs.yy : pairs.yx) : (j < pairs.n ? pairs.yx : pairs.xx);
}

}  // namespace kose
