// Each observation's gradient in the parameters, for Σ̂, with a thread for each observation and
// split.
#include "cuda/burst.cuh"
#include "cuda/reduce.cuh"

namespace kose {
namespace {

template <class T, class Metric>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    contraction_kernel(PairJob job, Runs bursts, const T* jacobian, Partials<T> partials) {
  const Pairs& pairs = job.pairs;
  const Index d = pairs.d, count = partials.width;
  for (Index task = first_thread(); task < partials.rows * partials.splits; task += all_threads()) {
    const Index split = task / partials.rows, row = task % partials.rows;
    const Index entry = row / pairs.m, i = row % pairs.m;
    const Cloud<const T> in(pairs, job.in, entry);
    const AnyKernel<T, Metric> kernel(T(job.frames[entry].rate), pairs);
    const Spread<T> sums = partials.row(split, row);
#pragma unroll 1
    for (Index q = 0; q < count; ++q) sums[q] = 0;
    for (Index run = split; run < bursts.count; run += partials.splits) {
      const Run samples = bursts[run];
      const Burst<T, Metric> burst{in.x + i * d, in.y + samples.begin * d, d, samples.size,
                                   T(job.frames[entry].scale)};
      T slopes[kBurst];
      burst.distances(slopes);
#pragma unroll
      for (int k = 0; k < kBurst; ++k) slopes[k] = k < samples.size ? kernel(slopes[k]).slope : 0;
      for (Index q = 0; q < count; ++q) {
        const T* tangents = jacobian + ((entry * count + q) * pairs.n + samples.begin) * d;
        T sum[1] = {};
        sum_coordinates(d, sum, [&](Index c) {
          T term = 0;
#pragma unroll
          for (int k = 0; k < kBurst; ++k) {
            term += slopes[k] * burst.direction(k, c) * tangents[burst.offset(k) + c];
          }
          sum[0] += term;
        });
        sums[q] -= sum[0];  // the directions point from the samples to the observation
      }
    }
  }
}

template <class T>
struct Contractions : Summation {
  static constexpr bool kContiguous = false;

  PairJob job;
  Partials<T> partials;
  T* out;

  KOSE_INLINE Spread<const T> terms(Index e) const { return partials.splits_of(e); }
  KOSE_INLINE void store(Index e, double total) const {
    const Index m = job.pairs.m, q = e / partials.rows, entry = e % partials.rows / m;
    out[(entry * partials.width + q) * m + e % m] =
        T(job.pairs.yx * job.frames[entry].gradient * total);
  }
};

}  // namespace

void contraction(const Context& context, const Pairs& pairs, const Arrays& in, Address jacobian,
                 Index count, Address out) {
  Launcher launch(context);
  const PairJob job{pairs, in, {}, find_frames(launch, pairs, in), nullptr};
  const Runs bursts(pairs, {pairs.n, pairs.m, 0, pairs.n}, kBurst);
  const Index rows = pairs.batch * pairs.m;
  const Index splits = splits_for(rows, launch.busy_threads(), pairs.n / kFewestPerSplit);
  launch.with_dtype([&](auto zero) {
    using T = decltype(zero);
    const Partials<T> partials(launch, splits, rows, count);
    with_metric<T>(pairs, [&](auto metric) {
      launch("contraction", contraction_kernel<T, typename decltype(metric)::type>,
             blocks_for_threads(rows * splits), job, bursts, at<const T>(jacobian), partials);
    });
    reduce(launch, "gather", rows * count, splits, Contractions<T>{{}, job, partials, at<T>(out)});
  });
}

}  // namespace kose
