// The way from the entries' scores to the loss: each block sums its own, and one block sums those.
#pragma once

#include "common/estimator.h"
#include "cuda/strided.cuh"

namespace kose {

// Of some case weights, or coordinate weights.
template <class T>
struct Range {
  T least = 0, largest = 0;

  // Gives the weight to use. A NaN goes on to spoil what it multiplies.
  KOSE_INLINE T admit(T weight) {
    least = ::fmin(least, weight);
    largest = ::fmax(largest, weight);
    return weight < 0 ? 0 : weight;
  }
  KOSE_INLINE bool usable() const {
    return least >= -T(kWeightRounding) * largest && largest < INFINITY;
  }
};

struct Greatest {
  template <class T>
  static KOSE_INLINE T combine(T a, T b) {
    return greater(a, b);
  }
};

template <class T>
__device__ __forceinline__ Range<T> across_warp(Range<T> range) {
  T ends[] = {-range.least, range.largest};
  across_team<Greatest>(ends, kWarp);
  return {-ends[0], ends[1]};
}

// In the order of the slots from kValues. All but `kept` are NaN where they are not defined.
enum Part : int { kValuePart, kSkillPart, kSpreadPart, kKeptPart, kParts };

template <class T>
struct Totals {
  T sums[kParts] = {};
  Range<T> weights;

  template <class Other>
  KOSE_INLINE void add(const Totals<Other>& other) {
    for (int k = 0; k < kParts; ++k) sums[k] += other.sums[k];
    weights = {lesser<T>(weights.least, other.weights.least),
               greater<T>(weights.largest, other.weights.largest)};
  }
};

// The first thread gets the block's. All must call it.
template <class T>
__device__ __forceinline__ Totals<double> across_block(Totals<T> own) {
  __shared__ T shared[kThreads / kWarp][kParts + 2];
  across_team<Summation>(own.sums, kWarp);
  own.weights = across_warp(own.weights);
  __syncthreads();  // the last call's have been read
  if (lane() == 0) {
    T* const to = shared[threadIdx.x / kWarp];
    for (int k = 0; k < kParts; ++k) to[k] = own.sums[k];
    to[kParts] = own.weights.least, to[kParts + 1] = own.weights.largest;
  }
  __syncthreads();
  Totals<double> all;
  for (int warp = 0; threadIdx.x == 0 && warp < kThreads / kWarp; ++warp) {
    const T* const from = shared[warp];
    all.add(Totals<T>{{from[0], from[1], from[2], from[3]}, {from[kParts], from[kParts + 1]}});
  }
  return all;
}

// What all of a call's kernels know.
struct ScoreJob {
  Tiling batch;
  Estimator estimator;
  bool drops = estimator.omit || estimator.mask;
  int n, reduce;
  Index entries, blocks = 0;  // the latter leave a `Totals` each
  Totals<double>* partials = nullptr;

  ScoreJob(const Given& given, int width)
      : batch(given, width),
        estimator(given.score),
        n(int(given.score.n)),
        reduce(given.score.reduce),
        entries(std::accumulate(given.score.batch.begin(), given.score.batch.end(), Index(1),
                                std::multiplies<>())) {}

  KOSE_INLINE double* state() const { return at<double>(batch[slot::kState].address); }
};

// What multiplies the gradients of the skill, and of minus the spread.
template <class T>
struct Upstream {
  T skill, spread;

  // From the upstream gradients of the score and of its parts.
  static KOSE_INLINE Upstream of(const ScoreJob& job, T of_score, T of_skill, T of_spread) {
    return {of_score + of_skill, T(job.estimator.spread_weight / 2) * of_score - of_spread};
  }
};

// Of one entry, or at any place of a loss that is reduced.
KOSE_INLINE Upstream<double> upstream_at(const ScoreJob& job, const Place& place) {
  const auto given = [&](const Strided& array) {
    return array ? array.get<double>(array.offset(place)) : 0;
  };
  return Upstream<double>::of(job, given(job.batch[slot::kUpstream]),
                              given(job.batch[slot::kSkill]), given(job.batch[slot::kSpread]));
}

// Writes the reduced results, and in the state's first place what backward is to multiply by.
void launch_totals(const Launcher&, const ScoreJob&);

void launch_crps(const Context&, const Given&);
void launch_energy(const Context&, const Given&);

}  // namespace kose
