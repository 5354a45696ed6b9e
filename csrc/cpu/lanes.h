// What the algorithms with an entry in each vector lane share: blocks of entries, their weights and
// missing points, and the sum over the batch.
#pragma once

#include "cpu/parallel.h"
#include "cpu/planes.h"

namespace kose {

template <class T>
using Mask = typename Vec<T>::batch_bool_type;

// Zero in a lane while all that it has been given is finite, and NaN from then on.
template <class V>
KOSE_INLINE V poisoned(V poison, V value) {
  return Ops<V>::fma(value, V(0), poison);
}

// One point set's weights for a vector of entries.
template <class T>
struct Weighing {
  using V = Vec<T>;
  using O = Ops<V>;
  Tally<V> tally;
  Mask<T> irregular{false};  // lanes whose weights are unusable, or need more range than they have

  // Scales `given`, or ones, so that the largest is 1. With `omit`, a point with a NaN gets the
  // weight and the coordinates zero, and `present` is zero for it. `least` is how many points the
  // estimator needs.
  Weighing(Plane<const T> given, Index entry, Index count, Index d, int least, bool omit, V* points,
           V* weights, V* present) {
    V largest(0), positive(0), left(0);
    for (Index i = 0; i < count; ++i) {
      V weight(1);
      if (given) {
        weight = load(given.at(entry, i));
        irregular = irregular || !(weight >= V(0) && weight < V(T(INFINITY)));
        positive += O::keep(weight > V(0), V(1));
      }
      Mask<T> whole(true);
      V* const point = points + i * d;
      for (Index c = 0; omit && c < d; ++c) whole = whole && point[c] == point[c];
      for (Index c = 0; omit && c < d; ++c) point[c] = O::keep(whole, point[c]);
      left += present[i] = O::keep(whole, V(1));
      largest = xsimd::max(largest, weights[i] = O::keep(whole, weight));
    }
    for (Index i = 0; i < count; ++i) {
      // Dividing leaves equal weights exactly 1, as the reciprocal would not.
      if (given) weights[i] = O::keep(largest > V(0), weights[i] / largest);
      tally.add(weights[i]);
    }
    if (!given) return;
    const V faint = V(T(kLeastPairWeight));
    irregular = irregular || positive < V(T(least)) || (left > V(0) && largest < faint * faint);
    if (least > 1) irregular = irregular || (left > V(1) && tally.pairs < faint);
  }
};

template <class T>
KOSE_INLINE Total lanes_total(Vec<T> sums, Vec<T> kept) {
  Total total{};
  for (T lane : to_lanes<T>(sums)) total.sum += lane;
  for (T lane : to_lanes<T>(kept)) total.kept += lane;
  return total;
}

// A block's part of the sum over the batch.
template <class T>
class LaneTotals {
  using V = Vec<T>;

 public:
  LaneTotals(const Block& block, std::vector<Index>& irregular)
      : first_(block.first), count_(block.count), irregular_(irregular) {}

  // The value includes its weight. Irregular lanes are listed instead, to be done again one at a
  // time.
  KOSE_INLINE void add(Index entry, V value, V weight, Mask<T> kept, Mask<T> irregular) {
    if (__builtin_expect(entry + kLanes<T> > count_ || xsimd::any(irregular), 0)) {
      const Index lanes = lesser(kLanes<T>, count_ - entry);
      for (Index r = 0; r < lanes; ++r) {
        if (irregular.mask() >> r & 1) irregular_.push_back(first_ + entry + r);
      }
      kept = kept && !irregular && lane_numbers<T>() < V(T(lanes));
    }
    sum_ += Ops<V>::keep(kept, value);
    kept_ += Ops<V>::keep(kept, weight);
  }

  KOSE_INLINE Total total() const { return lanes_total<T>(sum_, kept_); }

 private:
  const Index first_, count_;
  std::vector<Index>& irregular_;
  V sum_{0}, kept_{0};
};

// Runs Worker(problem, capacity)(block, irregular) over the batch. `cycles` are those of a vector
// of entries.
template <class T, class Worker>
Total sum_blocks(const Problem& problem, int threads, double cycles) {
  // A block's planes fit in L1 beside their gradients. A lane sums one value for each vector.
  constexpr Index kBlockBytes = 16384, kMostVectors = 128, kCyclesPerTask = 20000;
  const Pairs& pairs = problem.pairs;
  const Index bytes = (pairs.n + pairs.m) * pairs.d * sizeof(Vec<T>);
  Index vectors = 1;
  while (vectors < kMostVectors && 2 * vectors * bytes <= kBlockBytes) vectors *= 2;
  const Index capacity = lesser(vectors * kLanes<T>, round_up(pairs.batch, kLanes<T>));
  const Index length = capacity * ceil_div(kCyclesPerTask, 1 + Index(vectors * cycles));

  std::vector<Total> totals(ceil_div(pairs.batch, length));
  threads = threads_for(threads, cycles * pairs.batch / kLanes<T>);
  parallel_workers(totals.size(), threads, [&] {
    return [&, worker = Worker(problem, capacity), block = Block(),
            irregular = std::vector<Index>()](Index task) mutable {
      Total total{};
      const Index end = lesser(pairs.batch, (task + 1) * length);
      for (Index first = task * length; first < end; first += capacity) {
        block.move_to(problem, first, lesser(capacity, end - first));
        total += worker(block, irregular);
      }
      for (Index entry : irregular) total += score_entry<T>(problem, entry, 1);
      irregular.clear();
      totals[task] = total;
    };
  });
  Total sum{};
  for (const Total& total : totals) sum += total;
  return sum;
}

}  // namespace kose
