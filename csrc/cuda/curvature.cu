// The Hessian of S times a tangent, with a thread for each row and split.
#include "common/curvature.h"

#include "cuda/burst.cuh"

namespace kose {
namespace {

template <class T, class Metric>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    curvature_kernel(PairJob job, Arrays tangents, Strip strip, Runs bursts, Partials<T> partials) {
  const Pairs& pairs = job.pairs;
  const Index d = pairs.d;
  for (Index task = first_thread(); task < partials.rows * partials.splits; task += all_threads()) {
    const Index split = task / partials.rows, row = task % partials.rows;
    const Index entry = strip[row].entry, i = strip[row].begin;
    const Cloud<const T> in(pairs, job.in, entry), moves(pairs, tangents, entry);
    const Frame frame = job.frames[entry];
    const AnyKernel<T, Metric> kernel(T(frame.rate), pairs);
    const T scale = T(frame.scale);
    const T* const own_move = moves.point(i);
    const Spread<T> sums = partials.row(split, row);
#pragma unroll 1
    for (Index c = 0; c < d; ++c) sums[c] = 0;
    T value = 0, drift = 0;

    for (Index run = split; run < bursts.count; run += partials.splits) {
      const Run columns = bursts[run];
      const T times = T(coefficient(pairs, i, columns.begin));
      const Burst<T, Metric> burst{in.point(i), in.point(columns.begin), d, columns.size, scale};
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
#pragma unroll 1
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

void curvature_pass(Launcher launch, const PairJob& job, const Arrays& tangent, const Pass& pass) {
  const Strip strip(job.pairs, pass, 1);
  const Index splits =
      splits_for(strip.rows(), launch.busy_threads(), pass.columns / kFewestPerSplit);
  launch.with_dtype([&](auto zero) {
    using T = decltype(zero);
    const Partials<T> partials(launch, splits, strip.rows(), job.pairs.d + 1);
    with_metric<T>(job.pairs, [&](auto metric) {
      launch("curvature", curvature_kernel<T, typename decltype(metric)::type>,
             blocks_for_threads(strip.rows() * splits), job, tangent, strip,
             Runs(job.pairs, pass, kBurst), partials);
    });
    gather_rows(launch, job, strip, partials, 0);
  });
}

}  // namespace

void curvature(const Context& context, const Pairs& pairs, const Arrays& in, const Arrays& tangent,
               const Arrays& out) {
  Launcher launch(context);
  const PairJob job{pairs, in, out, find_frames(launch, pairs, in), nullptr};
  if (out.y || out.u) curvature_pass(launch, job, tangent, y_pass(pairs));
  if (out.x || out.v) curvature_pass(launch, job, tangent, x_pass(pairs, out));
}

}  // namespace kose
