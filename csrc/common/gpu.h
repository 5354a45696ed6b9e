// What the general form needs on a GPU beyond backend.h, and the limits of the fused loss there.
// Only the CUDA backend has these operations: they are weak symbols, which are null in the CPU
// modules.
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

// On a GPU, `score` takes the energy score of each entry's members against its one observation, and
// for vectors of one coordinate the CRPS. There are fewer than 2³¹ entries, and coordinates. The
// state has one double, and for longer vectors (n + 1) n / 2 + 3 more for each entry. Weights that
// are unusable make the results NaN. These are the most axes, of the batch and of a vector; and the
// most members, for the CRPS and for longer vectors.
constexpr int kMostAxes = 6, kMostMembers = 64, kMostLongMembers = 16;

}  // namespace kose
