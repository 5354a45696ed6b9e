// Where a thread keeps a number for each server: registers if their count is known at compile
// time, and else scratch memory.
#pragma once

#include "common/lindley.h"
#include "cuda/launch.cuh"

namespace kose {

// `memory` holds `servers` arrays of `threads` numbers, starting from array `first`.
template <class T, int Count>
__device__ __forceinline__ T* state_of(Servers<Count>, T& own, T*, Index, Index, Index) {
  return &own;
}

template <class T>
__device__ __forceinline__ Spread<T> state_of(int, T&, T* memory, Index first, Index thread,
                                              Index threads) {
  return {memory + first * threads + thread, threads};
}

}  // namespace kose
