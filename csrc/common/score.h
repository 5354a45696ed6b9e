// A whole loss in one call, on arrays of any strides and float dtype.
#pragma once

#include <array>
#include <vector>

#include "common/kernel_spec.h"

// A weak symbol, which is null in the CUDA module.
#define KOSE_CPU_ONLY __attribute__((weak))

namespace kose {

// A loss's arrays. From kUpstream to kKept they have the batch's shape, or are one number where the
// loss is reduced. The score is skill − ½ spread_weight · spread, and `kKept` is an entry's case
// weight, or zero if it drops out. In backward, `kSkill` and `kSpread` hold any upstream gradients
// of those two. The kernel's parameters get a gradient for each entry.
namespace slot {
// clang-format off
enum Slot : int {
  kY, kX, kU, kV, kCaseWeights, kCoordinateWeights, kParameters,
  kGradY, kGradX, kState, kUpstream, kValues, kSkill, kSpread, kKept, kGradParameters, kSlots
};
// clang-format on
}  // namespace slot

// Strides count elements: one for each batch axis, one for the points, and one for each axis of a
// vector. Any that are left off are zero. The parameters lie along the points' axis.
struct Layout {
  int dtype;
  std::vector<Index> strides;

  Index stride(std::size_t axis) const { return axis < strides.size() ? strides[axis] : 0; }
};
template <class T>
struct Slots : std::array<T, slot::kSlots> {};
using Layouts = Slots<Layout>;
using Addresses = Slots<Address>;  // null for an array that is absent

// What a NaN leaves out: nothing, its point, or if it is in an observation its coordinate of all
// the entry's points. With `both`, every point is an observation.
enum Missing : int { kPropagate = 0, kOmit = 1, kMask = 2 };
enum Reduce : int { kMean = 0, kSum = 1, kEach = 2 };

// An area weight cos(90°) comes out as −4e-8 in float32, which must not count as negative.
constexpr double kWeightRounding = 1e-6;

// The kernel score of y against x, or with `both` their squared MMD.
struct Score {
  std::vector<Index> batch, vector;  // their shapes
  Index n, m;
  KernelSpec kernel;
  double fair;           // the U-statistic's share of the estimator
  double spread_weight;  // multiplies the term between the points of y
  bool both;
  int missing;  // a Missing
  int reduce;   // a Reduce
  // CPU only: batch axes that a mean or a sum leaves. Each place along them has a state of its own.
  std::vector<Index> keep;
};

// Forward fills the results, and leaves in the state's doubles what backward needs. Backward is the
// call with an upstream gradient, and fills the gradients. cpu/loss.cpp and gpu.h say what each
// backend takes, what its state holds, and what it does with unusable weights.
void score(const Context&, const Score&, const Layouts&, const Addresses&, double guess);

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
