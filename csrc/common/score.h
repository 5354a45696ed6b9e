// A whole loss in one call, on arrays of any strides and float dtype. Only the CPU backends have
// these operations: they are weak symbols, which are null in the CUDA module.
#pragma once

#include <optional>
#include <vector>

#include "common/backend.h"

#define KOSE_CPU_ONLY __attribute__((weak))

namespace kose {

enum Dtype : int { kFloat32 = 0, kFloat64 = 1, kFloat16 = 2, kBFloat16 = 3 };

// Strides count elements: one for each batch axis, then for points and coordinates where it has
// them.
struct View {
  Address data;
  int dtype;
  std::vector<Index> strides;
};

// The places in a list of views. The upstream gradient and the values have the batch's shape.
enum Role : int { kY, kX, kU, kV, kGradY, kGradX, kGradU, kGradV, kUpstream, kValues, kRoles };

// The kernel score of y against x, or with `both` their squared MMD.
struct Score {
  std::vector<Index> batch;
  Index n, m, d;
  int family;
  std::vector<double> parameters;  // β, or the bandwidths to average over, or none for the median
  double fair;                     // the U-statistic's share of the estimator
  bool both;
  bool omit;      // whether points with a NaN are left out
  double factor;  // multiplies every result
};

struct Total {
  double sum;  // of the entries that are kept
  Index kept;  // all, less those that `omit` leaves without observations
};

// Each entry's loss, and its gradients in y and x times `upstream`, into the views that are
// present. With `upstream`, only the gradients are meaningful. Nothing is returned if a weight is
// unusable, or a median has no two different points to take.
KOSE_CPU_ONLY std::optional<Total> score(const Context&, const Score&, const std::vector<View>&);

// The median non-zero distance among (n, d) contiguous points, in the family's norm. It is zero if
// there is none, and NaN if a coordinate is not finite.
KOSE_CPU_ONLY double median_distance(const Context&, int family, Address points, Index n, Index d);

// For tests and for fitting the costs: makes every later call use this algorithm where it can, or
// for a negative one the cheapest again.
KOSE_CPU_ONLY void force_algorithm(int algorithm);

// The counts of work that each algorithm's cost is a weighted sum of; empty where it cannot be
// used.
KOSE_CPU_ONLY std::vector<std::vector<double>> score_work(const Context&, const Score&,
                                                          const std::vector<View>&);

}  // namespace kose
