// The inner step of the derivatives, which read their points straight from global memory.
#pragma once

#include "cuda/any_kernel.cuh"
#include "cuda/pairs.cuh"

namespace kose {

// Columns that a thread keeps in registers at once.
constexpr int kBurst = 4;
// Columns that are worth a split of their own.
constexpr Index kFewestPerSplit = 16;

// One point against a burst of up to kBurst columns. Spare places repeat the last column.
template <class T, class Metric>
struct Burst {
  const T *own, *columns;
  Index d;
  int size;
  T scale;

  __device__ __forceinline__ Index offset(int k) const { return lesser(k, size - 1) * d; }
  __device__ __forceinline__ T delta(int k, Index c) const {
    return scale * own[c] - scale * columns[offset(k) + c];
  }
  __device__ __forceinline__ T direction(int k, Index c) const {
    return Metric::direction(delta(k, c));
  }
  __device__ __forceinline__ void distances(T (&rho)[kBurst]) const {
    sum_coordinates(d, rho, [&](Index c) {
#pragma unroll
      for (int k = 0; k < kBurst; ++k) rho[k] = Metric::add(rho[k], delta(k, c));
    });
  }
};

}  // namespace kose
