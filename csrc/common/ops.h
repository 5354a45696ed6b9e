// The arithmetic that the shared formulas are written in. This is the scalar form, which CUDA
// threads use; cpu/simd.h specialises it for vectors.
#pragma once

#include <math.h>

#include <cfloat>
#include <limits>

#include "common/backend.h"

namespace kose {

template <class V>
struct Ops {
  using Scalar = V;
  static KOSE_INLINE V select(bool mask, V a, V b) { return mask ? a : b; }
  static KOSE_INLINE V keep(bool mask, V value) { return mask ? value : V(0); }
  static KOSE_INLINE bool any(bool mask) { return mask; }
  static KOSE_INLINE V fma(V a, V b, V c) { return a * b + c; }
  static KOSE_INLINE V abs(V x) { return ::fabs(x); }
  static KOSE_INLINE V sign(V x) { return V(x > 0) - V(x < 0); }
  static KOSE_INLINE V exp2(V x) { return ::exp2(x); }
  // For x ≤ 0. What is too small to be a normal number may be zero.
  static KOSE_INLINE V decay(V x) {
#if defined(__CUDA_ARCH__)
    if constexpr (sizeof(V) == 4) {
      asm("ex2.approx.ftz.f32 %0, %0;" : "+f"(x));
      return x;
    }
#endif
    return exp2(x);
  }
  static KOSE_INLINE V log2(V x) { return ::log2(x); }
  static KOSE_INLINE V floor(V x) { return ::floor(x); }
  // Of a normal number.
  static KOSE_INLINE V rsqrt(V x) {
#if defined(__CUDA_ARCH__)
    if constexpr (sizeof(V) == 4) {
      asm("rsqrt.approx.ftz.f32 %0, %0;" : "+f"(x));
      return x;
    }
    return ::rsqrt(x);
#else
    return 1 / ::sqrt(x);
#endif
  }
  // The four numbers from table[index] on, for a whole number held in floating point.
  static KOSE_INLINE void lookup(const V* table, V index, V (&row)[4]) {
    for (int k = 0; k < 4; ++k) row[k] = table[static_cast<int>(index) + k];
  }
  // A float in (0, 1] from the top 31 bits of a random word.
  static KOSE_INLINE V uniform(std::uint32_t word) {
    return (V(static_cast<std::int32_t>(word >> 1)) + V(0.5)) * V(0x1p-31);
  }
};

template <class T>
constexpr T kSmallestNormal = std::numeric_limits<T>::min();

template <class T>
constexpr T kLargestFinite = std::numeric_limits<T>::max();

// A running sum that keeps what each addition rounds off (Kahan's), so that its error does not grow
// with the number of terms. Add a run of terms to `recent`, then carry them.
template <class V>
KOSE_INLINE void carry(V& total, V& recent) {
  const V sum = total + recent;
  recent = Ops<V>::keep(sum - sum == V(0), recent - (sum - total));  // nothing once it is infinite
  total = sum;
}

// How many terms may be added in float32 before they are carried.
constexpr int kTermsPerCarry = 128;

// `Count` sums over d coordinates, to which add(c) adds coordinate c.
template <int Count, class V, class Add>
KOSE_INLINE void sum_coordinates(Index d, V (&sums)[Count], Add add) {
  V totals[Count];
  for (int k = 0; k < Count; ++k) totals[k] = sums[k] = V(0);
  for (Index c = 0;;) {
    const Index end = lesser(d, c + kTermsPerCarry);
    KOSE_CUDA_UNROLL(2)
    for (; c < end; ++c) add(c);
    if (c == d) break;
    for (int k = 0; k < Count; ++k) carry(totals[k], sums[k]);
  }
  for (int k = 0; d > kTermsPerCarry && k < Count; ++k) sums[k] += totals[k];
}

constexpr double kLn2 = 0.693147180559945309417232121458;

}  // namespace kose
