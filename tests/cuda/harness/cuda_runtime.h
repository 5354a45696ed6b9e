// Stands in for CUDA's runtime header, so that csrc/cuda compiles with the C++ compiler and runs on
// the host: a real thread for each thread of a block, with real barriers. Blocks run one after
// another, last first, so a race between two blocks cannot show here.
#pragma once

#include <pthread.h>

#include <cstdint>
#include <cstdlib>
#include <thread>
#include <utility>
#include <vector>

#define KOSE_SMALLER 108
#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__
#define __grid_constant__
#define __launch_bounds__(...)
#define __shared__ static

struct dim3 {
  unsigned x;
  dim3(unsigned x = 1) : x(x) {}
};
struct ThreadIndex {
  unsigned x;
};
inline thread_local ThreadIndex threadIdx, blockIdx, gridDim;

enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration };
enum cudaDeviceAttr { cudaDevAttrMaxGridDimX };
using cudaStream_t = struct HarnessStream*;

namespace harness {

// So small that most launches have to loop over their work.
constexpr int kLargestGrid = 3;
// Launches on any other stream are refused, which shows that the caller's stream arrives.
constexpr std::uintptr_t kStream = 0x5EED;
constexpr unsigned kWarp = 32, kMostWarps = 32;

struct Barrier {
  pthread_barrier_t state;
  explicit Barrier(unsigned count = kWarp) { pthread_barrier_init(&state, nullptr, count); }
  ~Barrier() { pthread_barrier_destroy(&state); }
  void wait() { pthread_barrier_wait(&state); }
};

struct Block {
  Barrier all, warps[kMostWarps];
  double lanes[2][kWarp * kMostWarps];
  explicit Block(unsigned threads) : all(threads) {}
};

inline thread_local Block* block;
inline thread_local unsigned shuffles;

template <class... Parameters, std::size_t... K>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<K...>) {
  kernel(*static_cast<Parameters*>(arguments[K])...);
}

template <class... Parameters>
void call(void (*kernel)(Parameters...), void** arguments) {
  call(kernel, arguments, std::index_sequence_for<Parameters...>());
}

}  // namespace harness

inline void __syncthreads() { harness::block->all.wait(); }

// The whole warp's values. They take turns with two buffers, so that one barrier serves each.
inline const double* shared_with_warp(unsigned mask, double value) {
  if (mask != 0xffffffffu) std::abort();
  double* lanes = harness::block->lanes[harness::shuffles++ % 2];
  lanes[threadIdx.x] = value;
  harness::block->warps[threadIdx.x / harness::kWarp].wait();
  return lanes + threadIdx.x / harness::kWarp * harness::kWarp;
}

template <class T>
T __shfl_sync(unsigned mask, T value, int lane) {
  return T(shared_with_warp(mask, value)[lane]);
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int distance) {
  return __shfl_sync(mask, value, threadIdx.x % harness::kWarp ^ distance);
}

inline unsigned __ballot_sync(unsigned mask, bool vote) {
  const double* const votes = shared_with_warp(mask, vote);
  unsigned bits = 0;
  for (unsigned lane = 0; lane < harness::kWarp; ++lane) bits |= unsigned(votes[lane]) << lane;
  return bits;
}

inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
inline unsigned atomicAdd(unsigned* to, unsigned value) {
  return __atomic_fetch_add(to, value, __ATOMIC_RELAXED);
}

inline float __saturatef(float x) { return x > 0 ? (x < 1 ? x : 1) : 0; }

inline cudaError_t cudaGetLastError() { return cudaSuccess; }
inline const char* cudaGetErrorString(cudaError_t) { return "invalid configuration"; }
inline cudaError_t cudaGetDevice(int* device) { return *device = 0, cudaSuccess; }
inline cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr, int) {
  return *value = harness::kLargestGrid, cudaSuccess;
}

// As CUDA 12.0 declares it, which accepts less than later versions do.
template <class T>
cudaError_t cudaLaunchKernel(const T* kernel, dim3 grid, dim3 threads, void** arguments,
                             std::size_t, cudaStream_t stream) {
  using namespace harness;
  if (grid.x < 1 || grid.x > kLargestGrid || threads.x % kWarp || threads.x > kWarp * kMostWarps ||
      reinterpret_cast<std::uintptr_t>(stream) != kStream) {
    return cudaErrorInvalidConfiguration;
  }
  Block shared(threads.x);
  std::vector<std::thread> team;
  for (unsigned thread = 0; thread < threads.x; ++thread) {
    team.emplace_back([&, thread] {
      block = &shared;
      threadIdx.x = thread;
      gridDim.x = grid.x;
      for (blockIdx.x = grid.x; blockIdx.x-- > 0;) {
        call(kernel, arguments);
        __syncthreads();  // the next block reuses the shared memory
      }
    });
  }
  for (std::thread& member : team) member.join();
  return cudaSuccess;
}
