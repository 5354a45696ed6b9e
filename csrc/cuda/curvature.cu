// The Hessian of S times a tangent, with a thread for each row and split.
#include "common/curvature.h"

#include "cuda/pairs.cuh"

namespace kose {
namespace {

template <class T, class Kernel>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    curvature_kernel(Pairs pairs, Arrays arrays, Arrays tangents, Arrays out, Plan plan,
                     const Frame* frames, T* partials) {
  const Runs bursts{pairs.n, pairs.m, kBurst};
  const Index all_rows = pairs.batch * plan.rows, d = pairs.d;
  for (Index task = first_thread(); task < all_rows * plan.splits; task += all_threads()) {
    const Index split = task / all_rows, entry = task % all_rows / plan.rows, i = task % plan.rows;
    if (!Cloud<T>(pairs, out, entry).has(i)) continue;
    const Cloud<const T> in(pairs, arrays, entry), moves(pairs, tangents, entry);
    const Frame frame = frames[entry];
    const Kernel kernel(T(frame.rate), pairs.power);
    const T scale = T(frame.scale);
    const T* const own_move = moves.point(i);
    const Spread<T> sums = plan.row(partials, split, entry, i);
    for (Index c = 0; c < d; ++c) sums[c] = 0;
    T value = 0, drift = 0;

    for (Index run = split; run < bursts.count(); run += plan.splits) {
      const Run columns = bursts[run];
      const T times = T(coefficient(pairs, i, columns.begin));
      if (times == 0) continue;
      const Burst<T, Kernel> burst{in.point(i), in.point(columns.begin), d, columns.size, scale};
      const T* const their_moves = moves.point(columns.begin);
      const auto velocity = [&](int k, Index c) {
        return scale * ((own_move ? own_move[c] : 0) -
                        (their_moves ? their_moves[burst.offset(k) + c] : 0));
      };
      T rho[kBurst], along[kBurst], by_direction[kBurst], by_velocity[kBurst];
      burst.distances(rho);
      sum_coordinates(d, along, [&](Index c) {
#pragma unroll
        for (int k = 0; k < kBurst; ++k) along[k] += burst.direction(k, c) * velocity(k, c);
      });
#pragma unroll
      for (int k = 0; k < kBurst; ++k) {
        const Index j = columns.begin + k;
        const bool counts = k < columns.size && j != i;
        const Change<T> change = pair_change<T>(
            kernel, rho[k], along[k], in.weight(i), moves.weight(i, 0),
            counts ? times * in.weight(j) : 0, counts ? times * moves.weight(j, 0) : 0);
        value += change.value;
        drift += change.drift;
        by_direction[k] = change.by_direction;
        by_velocity[k] = change.by_velocity;
      }
      for (Index c = 0; c < d; ++c) {
        T sum = 0;
#pragma unroll
        for (int k = 0; k < kBurst; ++k) {
          sum += by_direction[k] * burst.direction(k, c) + by_velocity[k] * velocity(k, c);
        }
        sums[c] += sum;
      }
    }
    sums[d] = T(value + frame.gradient / frame.scale / frame.value * drift);
  }
}

}  // namespace

void curvature(const Context& context, const Pairs& pairs, const Arrays& in, const Arrays& tangent,
               const Arrays& out) {
  const Plan plan(pairs, 0);
  find_frames(context, pairs, in, plan);
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    with_kernel<T>(pairs, [&](auto tag) {
      launch(curvature_kernel<T, typename decltype(tag)::type>, context,
             blocks_for_threads(pairs.batch * plan.rows * plan.splits), pairs, in, tangent, out,
             plan, plan.frames(context), plan.partials<T>(context));
    });
  });
  gather_rows(context, pairs, out, plan);
}

}  // namespace kose
