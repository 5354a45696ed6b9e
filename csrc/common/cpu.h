// What the general form has on the CPU beyond backend.h. All arrays are contiguous.
#pragma once

#include "common/score.h"

namespace kose {

// One kernel's matrix, of rows (batch, n, d) against columns (batch, m, d). Absent gradients are
// not computed.
struct Factor {
  KernelSpec kernel;
  Index d;
  Address rows, columns, parameters;  // the last is (batch, kernel.parameters)
  Address to_rows, to_columns, to_parameters;
};

// Σ Kᵢⱼ Lᵢⱼ. With m = 0 the rows are paired with each other, and both matrices are centred and the
// sum divided as in the Hilbert–Schmidt independence criterion. Only then may a bandwidth be left
// to the median.
struct Product {
  Index batch, n, m;
  bool unbiased;
};

// The sum into `values` (batch,), and its gradients. Returns false if a bandwidth is unusable.
KOSE_CPU_ONLY bool product_sums(const Context&, const Product&, const Factor& k, const Factor& l,
                                Address values);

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
