// Launching on the caller's stream, and what the kernels share about threads.
#pragma once

#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

#include "common/backend.h"
#include "common/kernels.h"

namespace kose {

constexpr int kThreads = 128, kWarp = 32;
constexpr unsigned kAllLanes = 0xffffffffu;

inline void check(cudaError_t status) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // so that a later launch is not blamed
  throw std::runtime_error(std::string("CUDA refused a kose-ext kernel: ") +
                           cudaGetErrorString(status));
}

// Every kernel loops over its work in steps of the grid, so `blocks` may be any number.
template <class... Parameters>
void launch(void (*kernel)(Parameters...), const Context& context, Index blocks,
            typename Tag<Parameters>::type... arguments) {
  if (blocks <= 0) return;
  int device = 0, most = 0;
  check(cudaGetDevice(&device));
  check(cudaDeviceGetAttribute(&most, cudaDevAttrMaxGridDimX, device));
  void* pointers[] = {&arguments...};
  // Older toolkits take `const T*`, from which the type of a function cannot be deduced.
  check(cudaLaunchKernel<void(Parameters...)>(kernel, dim3(unsigned(lesser<Index>(blocks, most))),
                                              dim3(kThreads), pointers, 0,
                                              reinterpret_cast<cudaStream_t>(context.stream)));
}

inline Index blocks_for_threads(Index threads) { return ceil_div(threads, kThreads); }
inline Index blocks_for_warps(Index warps) { return ceil_div(warps, kThreads / kWarp); }

__device__ __forceinline__ Index first_thread() {
  return Index(blockIdx.x) * kThreads + threadIdx.x;
}
__device__ __forceinline__ Index all_threads() { return Index(gridDim.x) * kThreads; }
__device__ __forceinline__ int lane() { return threadIdx.x % kWarp; }

// Combines a value over each group of `Width` lanes, in a fixed order. All 32 lanes must call it.
template <int Width = kWarp, class T, class Combine>
__device__ __forceinline__ T across_lanes(T value, Combine combine) {
  for (int distance = Width / 2; distance > 0; distance /= 2) {
    value = combine(value, __shfl_xor_sync(kAllLanes, value, distance));
  }
  return value;
}

struct Sum {
  template <class T>
  KOSE_INLINE T operator()(T a, T b) const {
    return a + b;
  }
};

// An array whose elements lie `step` apart, so that neighbouring threads touch neighbouring words.
template <class T>
struct Spread {
  T* first;
  Index step;
  KOSE_INLINE T& operator[](Index k) const { return first[k * step]; }
};

}  // namespace kose
