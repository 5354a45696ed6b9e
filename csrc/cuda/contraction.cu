// Each observation's gradient in the parameters, for Σ̂, with a thread for each observation and
// split.
#include "cuda/pairs.cuh"

namespace kose {
namespace {

template <class T, class Kernel>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    contraction_kernel(Pairs pairs, Arrays arrays, const T* jacobian, Plan plan,
                       const Frame* frames, T* partials) {
  const Runs bursts{pairs.n, 0, kBurst};
  const Index all_rows = pairs.batch * pairs.m, d = pairs.d, count = plan.width;
  for (Index task = first_thread(); task < all_rows * plan.splits; task += all_threads()) {
    const Index split = task / all_rows, entry = task % all_rows / pairs.m, i = task % pairs.m;
    const Cloud<const T> in(pairs, arrays, entry);
    const Kernel kernel(T(frames[entry].rate), pairs.power);
    const Spread<T> sums = plan.row(partials, split, entry, i);
    for (Index q = 0; q < count; ++q) sums[q] = 0;
    for (Index run = split; run < bursts.count(); run += plan.splits) {
      const Run samples = bursts[run];
      const Burst<T, Kernel> burst{in.x + i * d, in.y + samples.begin * d, d, samples.size,
                                   T(frames[entry].scale)};
      T slopes[kBurst];
      burst.distances(slopes);
#pragma unroll
      for (int k = 0; k < kBurst; ++k) slopes[k] = k < samples.size ? kernel(slopes[k]).slope : 0;
      for (Index q = 0; q < count; ++q) {
        const T* tangents = jacobian + ((entry * count + q) * pairs.n + samples.begin) * d;
        T sum[1];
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
__global__ void __launch_bounds__(kThreads)
    contraction_gather_kernel(Plan plan, double times, const Frame* frames, const T* partials,
                              T* out) {
  for (Index task = first_thread(); task < plan.batch * plan.width * plan.rows;
       task += all_threads()) {
    const Index entry = task / plan.rows / plan.width, q = task / plan.rows % plan.width;
    out[task] =
        T(times * frames[entry].gradient * plan.total(partials, entry, task % plan.rows, q));
  }
}

}  // namespace

void contraction(const Context& context, const Pairs& pairs, const Arrays& in, Address jacobian,
                 Index count, Address out) {
  const Plan plan(pairs, count);
  const Index all_rows = pairs.batch * pairs.m;
  find_frames(context, pairs, in, plan);
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    with_kernel<T>(pairs, [&](auto tag) {
      launch(contraction_kernel<T, typename decltype(tag)::type>, context,
             blocks_for_threads(all_rows * plan.splits), pairs, in, at<const T>(jacobian), plan,
             plan.frames(context), plan.partials<T>(context));
    });
    launch(contraction_gather_kernel<T>, context, blocks_for_threads(all_rows * count), plan,
           pairs.yx, plan.frames(context), plan.partials<T>(context), at<T>(out));
  });
}

}  // namespace kose
