// Small entries: one launch, in which a warp does a whole entry with a row in each lane.
#include "cuda/pairs.cuh"

namespace kose {
namespace {

template <class T, class Kernel>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    ensemble_kernel(Pairs pairs, Arrays arrays, Arrays gradient, T* values) {
  const Runs bursts{pairs.n, pairs.m, kBurst};
  for (Index entry = first_thread() / kWarp; entry < pairs.batch; entry += all_threads() / kWarp) {
    const Cloud<const T> in(pairs, arrays, entry);
    const Cloud<T> out(pairs, gradient, entry);
    const Frame frame = make_frame<T>(pairs, entry, slice_magnitude(in, 0, 1));
    const Kernel kernel(T(frame.rate), pairs.power);
    T value = 0;
    for (Index i = lane(); i < pairs.n + x_rows(pairs, gradient); i += kWarp) {
      T* const field = out.point(i);
      for (Index c = 0; field && c < in.d; ++c) field[c] = 0;
      T potential = 0;
      for (Index run = 0; run < bursts.count(); ++run) {
        const Run columns = bursts[run];
        const T times = T(coefficient(pairs, i, columns.begin));
        if (times == 0) continue;
        const Burst<T, Kernel> burst{in.point(i), in.point(columns.begin), in.d, columns.size,
                                     T(frame.scale)};
        T slopes[kBurst], sum = 0;
        burst.distances(slopes);
#pragma unroll
        for (int k = 0; k < kBurst; ++k) {
          const Index j = columns.begin + k;
          const T weight = k < columns.size && j != i ? in.weight(j) : 0;
          const Terms<T> terms = kernel(slopes[k]);
          sum += weight * terms.value;
          slopes[k] = weight * terms.slope;
        }
        potential += times * sum;
        value += T(share(pairs, i, columns.begin)) * in.weight(i) * sum;
        for (Index c = 0; field && c < in.d; ++c) {
          T pull = 0;
#pragma unroll
          for (int k = 0; k < kBurst; ++k) pull += slopes[k] * burst.direction(k, c);
          field[c] += times * pull;
        }
      }
      for (Index c = 0; field && c < in.d; ++c) field[c] *= in.weight(i) * T(frame.gradient);
      if (T* slot = out.slot(i)) *slot = T(frame.value * potential);
    }
    value = across_lanes(value, Sum{});
    if (lane() == 0) values[entry] = T(frame.value * value);
  }
}

}  // namespace

void ensemble_sums(const Context& context, const Pairs& pairs, const Arrays& in, const Arrays& out,
                   Address value) {
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    with_kernel<T>(pairs, [&](auto tag) {
      launch(ensemble_kernel<T, typename decltype(tag)::type>, context,
             blocks_for_warps(pairs.batch), pairs, in, out, at<T>(value));
    });
  });
}

}  // namespace kose
