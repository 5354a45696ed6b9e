// Small entries, in one launch: a block holds several whole entries, with a point in each thread.
#include "cuda/row.cuh"

namespace kose {
namespace {

// Out of line, since it is long and seldom needed.
template <class T>
__device__ __noinline__ Frame unusual_frame(Pairs pairs, Index entry, T largest) {
  return make_frame<T>(pairs, entry, largest);
}

// `usual` is the frame of an entry of ordinary size, where the bandwidth is not the entry's own.
template <class T, class Metric, int D>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    ensemble_kernel(Pairs pairs, Mixture mixture, Arrays arrays, Arrays gradient, int entries,
                    Frame usual, T* values) {
  __shared__ Point<T, D> tile[kThreads];
  __shared__ T magnitudes[kThreads], shares[kThreads];
  const int n = int(pairs.n), size = int(pairs.n + pairs.m), rows = int(used_rows(pairs, gradient));
  const int thread = threadIdx.x, i = thread % size, first = thread - i;
  for (Index task = blockIdx.x; task * entries < pairs.batch; task += gridDim.x) {
    const Index entry = task * entries + thread / size;
    const bool live = thread / size < entries && entry < pairs.batch;
    Point<T, D> own{};
    if (live) own = Point<T, D>::read(Cloud<const T>(pairs, arrays, entry), i);
    T largest = 0;
#pragma unroll
    for (int c = 0; c < D; ++c) largest = greater(largest, magnitude(own.at[c]));
    magnitudes[thread] = largest;
    __syncthreads();  // the magnitudes are ready, and the last task is over

    Frame frame = usual;
    if (live) {
#pragma unroll 2
      for (int j = 0; j < size; ++j) largest = ::fmax(largest, magnitudes[first + j]);
      if (pairs.bandwidths || (largest > 0 && largest < T(kShortest)) || largest > T(kLongest)) {
        frame = unusual_frame(pairs, entry, largest);
      }
    }
    tile[thread] = own = own.scaled(T(frame.scale));
    __syncthreads();  // the tile is full

    if (live && i < rows) {
      const AnyKernel<T, Metric> kernel(T(frame.rate), pairs);
      T totals[D] = {}, potential = 0, share = 0;
#pragma unroll 1
      for (int begin = 0, end = n; begin < size; begin = end, end = size) {
        const T times = T(coefficient(pairs, i, begin));
        if (times == 0) continue;
        HeldRows<T, 1, D> row{{own}};
        row.add(kernel, mixture, tile + first + begin, end - begin, i - begin, 0, true);
#pragma unroll
        for (int c = 0; c < D; ++c) totals[c] += times * row.field[0][c];
        potential += times * row.potential[0];
        share += times * portion(pairs, i, begin) * row.potential[0];
      }
      const Cloud<T> out(pairs, gradient, entry);
      T* const field = out.point(i);
#pragma unroll
      for (int c = 0; c < D; ++c) {
        if (field && c < pairs.d) field[c] = own.weight * totals[c] * T(frame.gradient);
      }
      if (T* slot = out.slot(i)) *slot = T(frame.value * potential);
      shares[thread] = own.weight * share;
    }
    __syncthreads();  // the shares are ready

    if (live && i == 0) {
      T value = 0;
#pragma unroll 2
      for (int j = 0; j < rows; ++j) value += shares[first + j];
      values[entry] = T(frame.value * value);
    }
  }
}

}  // namespace

void ensemble_sums(const Launcher& launch, const Pairs& pairs, const Mixture& mixture,
                   const Arrays& in, const Arrays& out, Address value) {
  const Index entries = lesser(kThreads / (pairs.n + pairs.m),
                               greater<Index>(1, pairs.batch / launch.fewest_blocks()));
  launch.with_dtype([&](auto zero) {
    using T = decltype(zero);
    const Frame usual = pairs.bandwidths ? Frame{} : make_frame<T>(pairs, 0, 1);
    with_row_kernel<T, 1, 3, kWidestEnsemble>(pairs, [&](auto metric, auto d) {
      launch("ensemble", ensemble_kernel<T, typename decltype(metric)::type, decltype(d)::value>,
             ceil_div(pairs.batch, entries), pairs, mixture, in, out, int(entries), usual,
             at<T>(value));
    });
  });
}

}  // namespace kose
