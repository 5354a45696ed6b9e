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
