// The GPU's fused loss, and what its general form needs beyond backend.h. Only the CUDA backend has
// these operations: they are weak symbols, which are null in the CPU modules.
#pragma once

#include <vector>

#include "common/score.h"

#define KOSE_CUDA_ONLY __attribute__((weak))

namespace kose {

constexpr int kMostMixed = 16;

// The mean of pair_sums over up to kMostMixed multiples of the bandwidth.
KOSE_CUDA_ONLY void mixed_pair_sums(const Context&, const Pairs&, const Arrays& in,
                                    const Arrays& gradient, Address value,
                                    const std::vector<double>& times);

// ρ among the points of y, in the units of their frame, into `out` (batch, n, n). Equal points are
// at exactly zero, but the diagonal means nothing.
KOSE_CUDA_ONLY void distances(const Context&, const Pairs&, const Arrays& in, Address out);

// Of the batch, and of a vector; and members, for the CRPS and for vectors.
constexpr int kMostAxes = 6, kMostMembers = 64, kMostLongMembers = 16;

enum Reduce : int { kMean = 0, kSum = 1, kEach = 2 };

// The energy score of each entry's members against its one observation. Without `vector` it is the
// CRPS. There are fewer than 2³¹ entries, and coordinates.
struct Ensembles {
  std::vector<Index> batch, vector;
  int members;
  double beta, fair, spread_weight;
  int missing;  // a Missing
  int reduce;   // a Reduce
};

// Every array has a stride for each batch axis, one for the members, and one for each vector axis.
// The four results are those of score.h, but are reduced unless `kEach`; the last three may be
// absent. `kState` holds doubles that forward leaves for backward: one, and for vectors (members +
// 1) members / 2 + 3 more for each entry.
namespace slot {
// clang-format off
enum Slot : int {
  kY, kX, kU, kCaseWeights, kCoordinateWeights, kValues, kSkill, kSpread, kKept,
  kState, kUpstream, kGradY, kGradX, kSlots
};
// clang-format on
}  // namespace slot

// The results, or with an upstream gradient the gradients. Weights that are unusable make them NaN.
KOSE_CUDA_ONLY void ensemble_score(const Context&, const Ensembles&,
                                   const std::array<Layout, slot::kSlots>&,
                                   const std::array<Address, slot::kSlots>&);

}  // namespace kose
