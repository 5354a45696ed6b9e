// What the general form has on the CPU beyond backend.h. All arrays are contiguous.
#pragma once

#include <functional>

#include "common/score.h"

namespace kose {

// Takes the gradient of something in a stored matrix, which must be symmetric where the matrix is,
// and fills its gradients in the points. It may be called once, while the points still exist.
using Pull = std::function<void(Address slopes, Address to_y, Address to_x)>;

// Fills `matrix` (batch, rows, n + m) with ρ among y and x as one list, under the family's metric.
// It has the rows of x too if `xx` is not zero. `finite` (batch,) gets 1, or NaN for an entry with
// a coordinate that is not finite.
KOSE_CPU_ONLY Pull stored_distances(const Context&, const Pairs&, const Arrays& in, Address matrix,
                                    Address finite);

// The mean of pair_sums over these bandwidths, through the same matrix, and its derivative in each
// of them into `to_bandwidths` (batch, count). Their ratios squared must suit the dtype.
KOSE_CPU_ONLY void bandwidth_sums(const Context&, const Pairs&, const Arrays& in,
                                  const Arrays& gradient, Address value,
                                  const std::vector<double>& bandwidths, Address to_bandwidths);

// Σ_{i<j} pair_weights_ij scales_i scales_j (mean |y_i − y_j|^order − |x_i − x_j|^order)², less
// `fair` times the variance of that mean. Absent weights and scales are ones.
struct Variogram {
  Index batch, n, d;
  Index bands;  // each entry's rows i are dealt out to so many, whose results are to be added up
  double order, fair;
  Address pair_weights;  // (d, d)
  Address scales;        // (batch, d)
};

// Of members (batch, n, d) against one observation each. `values` is (batch, bands), and any
// `gradients` (batch, bands, n + 1, d).
KOSE_CPU_ONLY void variogram(const Context&, const Variogram&, Address y, Address x, Address values,
                             Address gradients);

}  // namespace kose
