// Launching on the caller's stream, and what the kernels share about threads.
#pragma once

#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

#include "common/backend.h"
#include "common/kernels.h"
#include "common/launch_plan.h"

namespace kose {

constexpr int kThreads = 128, kWarp = 32;
constexpr unsigned kAllLanes = 0xffffffffu;

inline void check(cudaError_t status) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // so that a later launch is not blamed
  throw std::runtime_error(std::string("CUDA refused a kose-ext kernel: ") +
                           cudaGetErrorString(status));
}

// Hands out scratch memory and launches kernels, or without scratch memory only notes both in the
// plan. What a copy takes is free again once the copy is gone, since the stream keeps order.
class Launcher {
 public:
  explicit Launcher(const Context& context) : context_(context) {}

  template <class T>
  T* take(Index count) {
    const Address first = context_.scratch + taken_;
    taken_ += round_up(count * sizeof(T), kAlignment);
    context_.plan->scratch = greater(context_.plan->scratch, taken_);
    return reinterpret_cast<T*>(first);
  }

  // Every kernel loops over its work in steps of the grid, so `blocks` may be any number.
  template <class... Parameters>
  void operator()(const char* name, void (*kernel)(Parameters...), Index blocks,
                  typename Tag<Parameters>::type... arguments) const {
    if (blocks <= 0) return;
    if (!context_.scratch) return context_.plan->launches.push_back({name, blocks});
    int device = 0, most = 0;
    check(cudaGetDevice(&device));
    check(cudaDeviceGetAttribute(&most, cudaDevAttrMaxGridDimX, device));
    void* pointers[] = {&arguments...};
    // Older toolkits take `const T*`, from which the type of a function cannot be deduced.
    check(cudaLaunchKernel<void(Parameters...)>(kernel, dim3(unsigned(lesser<Index>(blocks, most))),
                                                dim3(threads_), pointers, 0,
                                                reinterpret_cast<cudaStream_t>(context_.stream)));
  }

  // Work is split until it would fill the GPU a few times over.
  Index busy_blocks() const { return 10 * context_.processors; }
  Index busy_threads() const { return busy_blocks() * kThreads; }
  // Below this, a less efficient shape of task wins.
  Index fewest_blocks() const { return 2 * context_.processors; }

  Launcher with_threads(int threads) const {
    Launcher other = *this;
    other.threads_ = threads;
    return other;
  }

  template <class Run>
  void with_dtype(Run run) const {
    kose::with_dtype(context_, run);
  }

 private:
  static constexpr Index kAlignment = 16;  // of the widest load
  const Context& context_;
  Index taken_ = 0;
  int threads_ = kThreads;  // in a block
};

inline Index blocks_for_threads(Index threads) { return ceil_div(threads, kThreads); }

// Into how many parts to cut each of `tasks`, if `busy` are wanted and `most` parts are possible.
inline Index splits_for(Index tasks, Index busy, Index most) {
  return greater<Index>(1, lesser(most, ceil_div(busy, tasks)));
}

__device__ __forceinline__ Index first_thread() {
  return Index(blockIdx.x) * kThreads + threadIdx.x;
}
__device__ __forceinline__ Index all_threads() { return Index(gridDim.x) * kThreads; }
__device__ __forceinline__ int lane() { return threadIdx.x % kWarp; }

// Gives each task a team of `lanes` neighbouring threads, a power of two within a warp. It calls
// body(task, the thread's place in its team, whether the task is its own). Spare teams are given
// the last task too, so that whole warps reach any shuffle.
template <class Body>
__device__ __forceinline__ void in_teams(Index tasks, int lanes, Body body) {
  const int teams = kWarp / lanes, team = lane() / lanes, member = lane() % lanes;
  for (Index first = first_thread() / kWarp * teams; first < tasks;
       first += all_threads() / kWarp * teams) {
    body(lesser(first + team, tasks - 1), member, first + team < tasks);
  }
}

// Combines each of the values over a team, in a fixed order.
template <class Operation, class T, int Count>
__device__ __forceinline__ void across_team(T (&values)[Count], int lanes) {
#pragma unroll 1
  for (int distance = lanes / 2; distance > 0; distance /= 2) {
#pragma unroll
    for (T& each : values)
      each = Operation::combine(each, __shfl_xor_sync(kAllLanes, each, distance));
  }
}

struct Summation {
  using Total = double;
  template <class T>
  static KOSE_INLINE T combine(T a, T b) {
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
