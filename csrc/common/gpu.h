// What the CPU does within `score`, and a GPU's composed form needs by itself. Only the CUDA
// backend has these operations: they are weak symbols, which are null in the CPU modules.
#pragma once

#include <vector>

#include "common/backend.h"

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

constexpr int kMostAxes = 6;

// The members of each entry of a batch. Strides are those of the batch's axes, then of the members.
struct Ensembles {
  std::vector<Index> batch, strides, gradient_strides;
  int members, dtype;
  double fair;  // the U-statistic's share of the estimator
  bool omits;   // a NaN member is left out, and a NaN observation gives no gradient
};

// But for y and its gradient they are contiguous, and float64 if y is and otherwise float32.
struct CrpsArrays {
  Address y, x, weights;  // the weights are (members,)
  Address values;
  Address upstream, to_y, to_x;
};

// Each entry's CRPS, or with `upstream` its gradients times that.
KOSE_CUDA_ONLY void crps(const Context&, const Ensembles&, const CrpsArrays&);

}  // namespace kose
