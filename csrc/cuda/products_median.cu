// The median of a stored matrix by radix selection, a byte at a time. A block takes an entry, so
// that it needs one launch. Its atomics only count, so their order changes nothing.
#include "common/formats.h"
#include "cuda/products.cuh"

namespace kose {
namespace {

constexpr int kSelectors = 1024;  // the most that a block can have
constexpr int kDigitBits = 8, kDigits = 1 << kDigitBits;

// The lower or the upper middle one of the non-zero ρ above the diagonal. With none, every digit is
// the last, and that is a NaN.
template <class T>
__device__ __forceinline__ T middle(const T* matrix, int size, unsigned upper) {
  // Numbers that are not negative have the order of their bits.
  using Key = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;
  constexpr int kFirstShift = 8 * sizeof(T) - kDigitBits;
  __shared__ unsigned counts[kDigits][kWarp], totals[kDigits];  // lanes never share a counter
  Key prefix = 0;
  unsigned rank = 0;
#pragma unroll 1
  for (int shift = kFirstShift; shift >= 0; shift -= kDigitBits) {
    for (int k = threadIdx.x; k < kDigits * kWarp; k += kSelectors) counts[k / kWarp][lane()] = 0;
    __syncthreads();  // the counts are clear
    for (int i = threadIdx.x / kWarp; i < size; i += kSelectors / kWarp) {
#pragma unroll 4
      for (int j = i + 1 + lane(); j < size; j += kWarp) {
        const Key key = bit_cast<Key>(matrix[Index(i) * size + j]);
        if (key && key >> shift >> kDigitBits == prefix)
          atomicAdd(&counts[(key >> shift) % kDigits][lane()], 1u);
      }
    }
    __syncthreads();  // the counts are full
    for (int digit = threadIdx.x; digit < kDigits; digit += kSelectors) {
      unsigned total = 0;
      for (int k = 0; k < kWarp; ++k) total += counts[digit][(digit + k) % kWarp];
      totals[digit] = total;
    }
    __syncthreads();  // the totals are ready
    if (shift == kFirstShift) {
#pragma unroll 4
      for (unsigned total : totals) rank += total;
      rank = (rank + upper - 1) / 2;
    }
    int digit = 0;
    while (digit + 1 < kDigits && rank >= totals[digit]) rank -= totals[digit++];
    prefix = prefix << kDigitBits | digit;
  }
  return bit_cast<T>(prefix);
}

template <class T>
__global__ void __launch_bounds__(kSelectors, 1) median_kernel(ProductJob<T> job, const T* matrix) {
  const Index size = job.size();
  for (Index entry = blockIdx.x; entry < job.pairs.batch; entry += gridDim.x) {
    double median = 0;
#pragma unroll 1
    for (unsigned upper = 0; upper < 2; ++upper)
      median += ::sqrt(double(middle(matrix + entry * size * size, int(size), upper))) / 2;
    Frame& frame = job.frames[entry];
    if (threadIdx.x || !frame.finite()) continue;
    const double h = job.pairs.parameter * median_rule(median, job.pairs.family);
    frame = bounded_frame(job.pairs, frame.scale, h);
  }
}

}  // namespace

template <class T>
void choose_medians(const Launcher& launch, const ProductJob<T>& job, const T* matrix) {
  launch.with_threads(kSelectors)("median", median_kernel<T>, job.pairs.batch, job, matrix);
}

template void choose_medians(const Launcher&, const ProductJob<float>&, const float*);
template void choose_medians(const Launcher&, const ProductJob<double>&, const double*);

}  // namespace kose
