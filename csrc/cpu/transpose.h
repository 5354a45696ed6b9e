// Moves between row-major arrays and vectors that hold one row in each lane.
#pragma once

#include <utility>

#include "cpu/simd.h"

namespace kose {

// The lanes of a and b in turn, from lane `First` of each.
template <int First, class T, int... Lane>
KOSE_INLINE Vec<T> interleave(Vec<T> a, Vec<T> b, std::integer_sequence<int, Lane...>) {
  constexpr int kWidth = sizeof...(Lane);
#if defined(__clang__) || __GNUC__ >= 12
  return __builtin_shufflevector(a.data, b.data, (First + Lane / 2 + Lane % 2 * kWidth)...);
#else
  using Mask = decltype(a.data < b.data);
  return __builtin_shuffle(a.data, b.data, Mask{(First + Lane / 2 + Lane % 2 * kWidth)...});
#endif
}

template <class T>
KOSE_INLINE void transpose(Vec<T> (&square)[kLanes<T>]) {
  constexpr int kWidth = kLanes<T>, kHalf = kWidth / 2;
#if XSIMD_WITH_AVX2 && !XSIMD_WITH_AVX512F
  // AVX2 needs two more shuffles to interleave across the halves of a register, so they swap last.
  if constexpr (sizeof(T) == 4) {
    Vec<T> twos[8], fours[8];
#pragma GCC unroll 4
    for (int r = 0; r < 8; r += 2) {
      twos[r] = _mm256_unpacklo_ps(square[r], square[r + 1]);
      twos[r + 1] = _mm256_unpackhi_ps(square[r], square[r + 1]);
    }
#pragma GCC unroll 4
    for (int r : {0, 1, 4, 5}) {
      fours[r + r % 2] = _mm256_shuffle_ps(twos[r], twos[r + 2], 0x44);
      fours[r + r % 2 + 1] = _mm256_shuffle_ps(twos[r], twos[r + 2], 0xee);
    }
#pragma GCC unroll 4
    for (int r = 0; r < 4; ++r) {
      square[r] = _mm256_permute2f128_ps(fours[r], fours[r + 4], 0x20);
      square[r + 4] = _mm256_permute2f128_ps(fours[r], fours[r + 4], 0x31);
    }
    return;
  }
#endif
  constexpr auto kAll = std::make_integer_sequence<int, kWidth>();
#pragma GCC unroll 4
  for (int stage = 1; stage < kWidth; stage *= 2) {
    Vec<T> next[kWidth];
#pragma GCC unroll 8
    for (int r = 0; r < kHalf; ++r) {
      next[2 * r] = interleave<0, T>(square[r], square[r + kHalf], kAll);
      next[2 * r + 1] = interleave<kHalf, T>(square[r], square[r + kHalf], kAll);
    }
#pragma GCC unroll 16
    for (int r = 0; r < kWidth; ++r) square[r] = next[r];
  }
}

// Lane r of to[k · step] becomes from[r · stride + k], for k < count. Lanes past `rows` repeat the
// last row, so that they compute something harmless.
template <class T>
void load_columns(const T* from, Index stride, Index rows, Index count, Vec<T>* to,
                  Index step = 1) {
  constexpr Index kWidth = kLanes<T>;
  if (count < kWidth) {
    for (Index k = 0; k < count; ++k) {
      to[k * step] = from_lanes<T>([&](Index r) { return from[lesser(r, rows - 1) * stride + k]; });
    }
    return;
  }
  for (Index next = 0; next < count; next += kWidth) {
    const Index k = lesser(next, count - kWidth);  // the last square overlaps the one before
    Vec<T> square[kWidth];
#pragma GCC unroll 16
    for (Index r = 0; r < kWidth; ++r) square[r] = load(from + lesser(r, rows - 1) * stride + k);
    transpose<T>(square);
#pragma GCC unroll 16
    for (Index c = 0; c < kWidth; ++c) to[(k + c) * step] = square[c];
  }
}

// The inverse of load_columns.
template <class T>
void store_columns(const Vec<T>* from, T* to, Index stride, Index rows, Index count) {
  constexpr Index kWidth = kLanes<T>;
  if (count < kWidth) {
    for (Index k = 0; k < count; ++k) {
      const auto lanes = to_lanes<T>(from[k]);
      for (Index r = 0; r < rows; ++r) to[r * stride + k] = lanes[r];
    }
    return;
  }
  for (Index next = 0; next < count; next += kWidth) {
    const Index k = lesser(next, count - kWidth);
    Vec<T> square[kWidth];
#pragma GCC unroll 16
    for (Index c = 0; c < kWidth; ++c) square[c] = from[k + c];
    transpose<T>(square);
#pragma GCC unroll 16
    for (Index r = 0; r < kWidth; ++r) {
      if (r < rows) store(to + r * stride + k, square[r]);
    }
  }
}

}  // namespace kose
