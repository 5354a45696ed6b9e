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
  // The bandwidth is `Pairs::parameter` times the median rule's. One tile must hold all the pairs.
  bool median;
};

// Some points against some others. A column that is among the rows has its pairs in its own row, of
// this tile or of another. The other columns lie past the rows.
struct ProductTile {
  Address matrix;  // (batch, rows, columns)
  Index top, rows, left, columns;
};

// Fills the workspace, with zeros in the field.
KOSE_CUDA_ONLY void centre_points(const Context&, const Pairs&, const Arrays& in, const Workspace&);

// Takes the products of the centred points, and leaves the slopes that the field needs of them.
// Pairs that are close beside the centre are done here by differences, and get the slope zero.
KOSE_CUDA_ONLY void tile_terms(const Context&, const Pairs&, const Arrays& in, const Workspace&,
                               const ProductTile&, const std::vector<double>& times);

// After the last tile's slopes have been added to the field.
KOSE_CUDA_ONLY void finish_products(const Context&, const Pairs&, const Arrays& in,
                                    const Workspace&, const Arrays& gradient, Address value);

}  // namespace kose
