// What the algorithms with an entry in each vector lane share: blocks of entries, their weights and
// missing points, and the sum over the batch.
#pragma once

#include "cpu/lanes/planes.h"
#include "cpu/parallel.h"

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
  // estimator needs. Weights that were `narrowed` to T may be zero only here.
  Weighing(Plane<const T> given, bool narrowed, Index entry, Index count, Index d, int least,
           bool omit, V* points, V* weights, V* present) {
    V largest(0), positive(0);
    for (Index i = 0; i < count; ++i) {
      V weight(1);
      if (given) {
        weight = load(given.at(entry, i));
        irregular = irregular || !(weight >= V(0) && weight < V(T(INFINITY)));
      }
      Mask<T> whole(true);
      V* const point = points + i * d;
      for (Index c = 0; omit && c < d; ++c) whole = whole && point[c] == point[c];
      for (Index c = 0; omit && c < d; ++c) point[c] = O::keep(whole, point[c]);
      present[i] = O::keep(whole, V(1));
      largest = xsimd::max(largest, weights[i] = O::keep(whole, weight));
      positive += narrowed ? present[i] : O::keep(weights[i] > V(0), V(1));
    }
    for (Index i = 0; i < count; ++i) {
      // Dividing leaves equal weights exactly 1, as the reciprocal would not.
      if (given) weights[i] = O::keep(largest > V(0), weights[i] / largest);
      tally.add(weights[i]);
    }
    if (!given) return;
    const V faint = V(T(kLeastPairWeight));
    irregular = irregular || (positive > V(0) && largest < faint * faint);
    if (least > 1) irregular = irregular || (positive > V(1) && tally.pairs < faint);
  }
};

// What a vector of entries gives, or the sums of that. All but `kept` include the case weights.
template <class V>
struct Results {
  V value{0}, kept{0}, skill{0}, spread{0};

  template <class T>
  KOSE_INLINE void store_parts(const BlockPlanes<T>& planes, Index entry, Mask<T> defined) const {
    if (!planes.out[kKept]) return;
    store(planes.out[kKept].at(entry), kept);
    store(planes.out[kSkill].at(entry), Ops<V>::select(defined, skill, V(T(NAN))));
    store(planes.out[kSpread].at(entry), Ops<V>::select(defined, spread, V(T(NAN))));
  }

  KOSE_INLINE Total total() const {
    const auto sum = [](V lanes) {
      double found = 0;
      for (auto lane : to_lanes<typename Ops<V>::Scalar>(lanes)) found += lane;
      return found;
    };
    return {sum(value), sum(kept), sum(skill), sum(spread)};
  }
};

// Writes a block's results, and sums them.
template <class T>
class LaneTotals {
  using V = Vec<T>;
  using O = Ops<V>;

 public:
  LaneTotals(const Block& block, const BlockPlanes<T>& planes, std::vector<Index>& irregular)
      : block_(block), planes_(planes), irregular_(irregular) {}

  // Irregular lanes are listed instead, to be done again one at a time.
  KOSE_INLINE void add(Index entry, Results<V> found, Mask<T> kept, Mask<T> defined,
                       Mask<T> irregular) {
    const auto or_nan = [&](V value) { return O::select(defined, value, V(T(NAN))); };
    kept = kept && (defined || found.kept != V(0));
    found.kept = O::keep(kept, found.kept);
    if (planes_.out[kValues]) store(planes_.out[kValues].at(entry), or_nan(found.value));
    found.store_parts(planes_, entry, defined);
    if (__builtin_expect(entry + kLanes<T> > block_.count || xsimd::any(irregular), 0)) {
      const Index lanes = lesser(kLanes<T>, block_.count - entry);
      for (Index r = 0; r < lanes; ++r) {
        if (irregular.mask() >> r & 1) irregular_.push_back(block_.first + entry + r);
      }
      kept = kept && !irregular && lane_numbers<T>() < V(T(lanes));
    }
    sums_.value += O::keep(kept, or_nan(found.value));
    sums_.kept += O::keep(kept, found.kept);
    sums_.skill += O::keep(kept, or_nan(found.skill));
    sums_.spread += O::keep(kept, or_nan(found.spread));
  }

  KOSE_INLINE Total total() const { return sums_.total(); }

 private:
  const Block block_;
  const BlockPlanes<T>& planes_;
  std::vector<Index>& irregular_;
  Results<V> sums_;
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
  // Planes that are read in place need no room, and longer blocks cost less to find.
  const bool in_place = problem[kY].stride() == 1 && problem[kY].first.dtype == kDtype<T> &&
                        problem[kY].axes.back().size >= 16 * kMostVectors * kLanes<T>;
  while (vectors < kMostVectors && 2 * vectors * bytes <= kBlockBytes * (in_place ? 4 : 1))
    vectors *= 2;
  const Index capacity = lesser(vectors * kLanes<T>, round_up(pairs.batch, kLanes<T>));
  const Index length = capacity * ceil_div(kCyclesPerTask, 1 + Index(vectors * cycles));

  std::vector<Total> totals(ceil_div(pairs.batch, length));
  threads = threads_for(threads, cycles * pairs.batch / kLanes<T>);
  parallel_workers(totals.size(), threads, [&] {
    return [&, worker = Worker(problem, capacity),
            irregular = std::vector<Index>()](Index task) mutable {
      Total total{};
      const Index end = lesser(pairs.batch, (task + 1) * length);
      for (Index first = task * length; first < end; first += capacity) {
        total += worker(Block{first, lesser(capacity, end - first)}, irregular);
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
