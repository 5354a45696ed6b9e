// A whole loss in one call, on arrays of any strides and float dtype. Only the CPU backends have
// these operations: they are weak symbols, which are null in the CUDA module. gpu.h has its own.
#pragma once

#include <array>
#include <optional>
#include <vector>

#include "common/backend.h"

#define KOSE_CPU_ONLY __attribute__((weak))

namespace kose {

// Strides count elements: one for each batch axis, then for points and coordinates where it has
// them.
struct Layout {
  int dtype;
  std::vector<Index> strides;
};

// A score's arrays. From the case weights on they have the batch's shape. The last three are its
// parts: the score is skill − ½ spread_weight · spread, and `kKept` is zero for an entry that drops
// out, and otherwise its case weight.
// clang-format off
enum Role : int {
  kY, kX, kU, kV, kGradY, kGradX, kGradU, kGradV, kCaseWeights, kValues, kSkill, kSpread, kKept,
  kRoles
};
// clang-format on
using Layouts = std::array<Layout, kRoles>;
using Addresses = std::array<Address, kRoles>;  // null for an array that is absent

// What a NaN leaves out: nothing, its point, or if it is in an observation its coordinate of all
// the entry's points. With `both`, every point is an observation.
enum Missing : int { kPropagate = 0, kOmit = 1, kMask = 2 };

// The kernel score of y against x, or with `both` their squared MMD.
struct Score {
  std::vector<Index> batch;
  Index n, m, d;
  int family;
  std::vector<double> parameters;  // β, or the bandwidths to average over, or none for the median
  std::vector<double> times;       // the multiples of the median to average over, if any
  double power;                    // the inverse multiquadric's
  double fair;                     // the U-statistic's share of the estimator
  double spread_weight;            // multiplies the term between the points of y
  bool both, parts;
  int missing;        // a Missing
  Address scales;     // (d,) doubles that multiply the coordinates, if any
  double factor;      // multiplies every result
  double half_scale;  // also multiplies gradients that are halves, and changes nothing else
};

// Sums over the entries, less those that are left without observations.
struct Total {
  double sum;            // of their losses times their case weights
  double kept;           // of their case weights
  double skill, spread;  // like `sum`, if the parts are wanted
};

// Each entry's loss and its gradients in y and x, all times its case weight, into the arrays that
// are present. Backward passes its upstream gradient as case weights, which may then be negative:
// only the gradients are meaningful then. Nothing is returned if a point's weight is unusable, or a
// median has no two different points to take.
KOSE_CPU_ONLY std::optional<Total> score(const Context&, const Score&, const Layouts&,
                                         const Addresses&);

// The median non-zero distance among (n, d) contiguous points, in the family's norm. It is zero if
// there is none, and NaN if a coordinate is not finite.
KOSE_CPU_ONLY double median_distance(const Context&, int family, Address points, Index n, Index d);

// For tests and for fitting the costs: makes every later call use this algorithm where it can, or
// for a negative one the cheapest again.
KOSE_CPU_ONLY void force_algorithm(int algorithm);

// The counts of work that each algorithm's cost is a weighted sum of; empty where it cannot be
// used.
KOSE_CPU_ONLY std::vector<std::vector<double>> score_work(const Context&, const Score&,
                                                          const Layouts&, const Addresses&);

}  // namespace kose
