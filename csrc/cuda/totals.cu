#include "cuda/totals.cuh"

namespace kose {
namespace {

template <class T>
__global__ void __launch_bounds__(kThreads) totals_kernel(ScoreJob job) {
  __shared__ bool spoiled;
  Totals<T> own;
  for (Index k = threadIdx.x; k < job.blocks; k += kThreads) own.add(job.partials[k]);
  const Totals<T> all = across_block(own);
  if (threadIdx.x == 0) {
    spoiled = !all.weights.usable();
    const T kept = all.sums[kKeptPart], unit = spoiled ? NAN : 1;
    const T divisor = job.reduce == kMean ? kept : 1;  // with no weight, a mean has no gradient
    *job.state() = divisor == 0 ? 0 : unit / divisor;
#pragma unroll
    for (int k = 0; k < kParts; ++k) {
      const Strided& to = job.batch[slot::kValues + k];
      if (to && job.reduce != kEach)
        to.put(0, unit * (k == kKeptPart ? kept : all.sums[k] / divisor));
    }
  }
  __syncthreads();
  if (!spoiled || job.reduce != kEach) return;
  const Strided& values = job.batch[slot::kValues];
  const Index size = values.dtype == kFloat64 ? 8 : 4;  // they are contiguous
  for (Index k = threadIdx.x; k < job.entries; k += kThreads) values.put(k * size, T(NAN));
}

}  // namespace

void launch_totals(const Launcher& launch, const ScoreJob& job) {
  launch("totals", totals_kernel<double>, 1, job);
}

void score(const Context& context, const Score& score, const Layouts& layouts,
           const Addresses& addresses, double) {
  if (score.kernel.family != kRiesz || score.both || score.m != 1 || addresses[slot::kV]) {
    throw std::invalid_argument("The fused CUDA loss is the energy score of one observation.");
  }
  const Given given{score, layouts, addresses};
  const bool numbers =
      std::all_of(score.vector.begin(), score.vector.end(), [](Index size) { return size == 1; });
  numbers ? launch_crps(context, given) : launch_energy(context, given);
}

}  // namespace kose
