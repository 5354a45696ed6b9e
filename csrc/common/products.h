// The GPU's steps between the BLAS's matrix products, which kose_ext/_ops/cuda_products.py makes.
// Together they give `mixed_pair_sums` under the Euclidean metric. y and x count as one list.
#pragma once

#include "common/gpu.h"

namespace kose {

// What one step leaves for the next.
struct Workspace {
  Address frames;   // (batch, 4) doubles
  Address tallies;  // (batch, n + m, 3) doubles
  Address centred;  // (batch, n + m, d): the points less their centre, in the units of the frame
  Address field;    // the same shape, or absent without gradients: the slopes times `centred`
  // The bandwidth is `Pairs::parameter` times the median rule's. One strip must hold all the pairs.
  bool median;
};

// The points from `top`, against all those from `left`. That is `top` too, or is past the rows.
struct ProductStrip {
  Address matrix;  // (batch, rows, n + m − left)
  Index top, rows, left;
};

// Fills the workspace, with zeros in the field.
KOSE_CUDA_ONLY void centre_points(const Context&, const Pairs&, const Arrays& in, const Workspace&);

// Takes the products of the centred points, and leaves the slopes that the field needs of them.
// Pairs that are close beside the centre are done here by differences, and get the slope zero.
KOSE_CUDA_ONLY void strip_terms(const Context&, const Pairs&, const Arrays& in, const Workspace&,
                                const ProductStrip&, const std::vector<double>& times);

// After the last strip's slopes have been added to the field.
KOSE_CUDA_ONLY void finish_products(const Context&, const Pairs&, const Arrays& in,
                                    const Workspace&, const Arrays& gradient, Address value);

}  // namespace kose
