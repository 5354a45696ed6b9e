// Many reductions of equal length at once, with threads to suit their number and length.
//
// A Reduction has
//   Total, and combine(Total, Total), whose identity is zero;
//   kContiguous, if one reduction's terms are neighbours in memory;
//   terms(e), an array of the terms of reduction e;
//   store(e, total).
#pragma once

#include "cuda/launch.cuh"

namespace kose {

template <class Total>
struct Round {
  Index count, length, parts;
  int lanes;
  const Total* earlier;  // the terms, if a first round has been through the real ones
  Total* partials;       // (count, parts), if there is more than one part
};

template <class Reduction>
__global__ void __launch_bounds__(kThreads)
    reduce_kernel(Reduction reduction, Round<typename Reduction::Total> round) {
  using Total = typename Reduction::Total;
  in_teams(round.count * round.parts, round.lanes, [&](Index task, int member, bool own) {
    const Index e = task / round.parts, first = (task - e * round.parts) * round.lanes + member;
    Total total[1] = {};
    const auto add = [&](const auto& terms) {
#pragma unroll 2
      for (Index k = first; k < round.length; k += round.parts * round.lanes) {
        total[0] = Reduction::combine(total[0], Total(terms[k]));
      }
    };
    if (own) round.earlier ? add(round.earlier + e * round.length) : add(reduction.terms(e));
    across_team<Reduction>(total, round.lanes);
    if (!own || member) return;
    if (round.parts > 1) round.partials[task] = total[0];
    if (round.parts == 1) reduction.store(e, total[0]);
  });
}

template <class Reduction>
void reduce(Launcher launch, const char* name, Index count, Index length,
            const Reduction& reduction) {
  using Total = typename Reduction::Total;
  // A thread's least share of the terms: within a warp, and to be worth a second launch.
  constexpr Index kLaneShare = 4, kPartShare = 32;
  Round<Total> round{count, length, 1, 1, nullptr, nullptr};
  const auto run = [&] {
    launch(name, reduce_kernel<Reduction>, blocks_for_threads(count * round.parts * round.lanes),
           reduction, round);
  };
  while (round.lanes < kWarp && 2 * round.lanes * kLaneShare <= length &&
         (Reduction::kContiguous || count * round.lanes < launch.busy_threads())) {
    round.lanes *= 2;
  }
  round.parts =
      splits_for(count * round.lanes, launch.busy_threads(), length / (kWarp * kPartShare));
  if (round.parts > 1) {
    round.partials = launch.take<Total>(count * round.parts);
    run();
    round = {count, round.parts, 1, kWarp, round.partials, nullptr};
  }
  run();
}

}  // namespace kose
