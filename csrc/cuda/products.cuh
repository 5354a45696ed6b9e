// What the steps of common/products.h share.
#pragma once

#include "common/products.h"
#include "cuda/pairs.cuh"

namespace kose {

// Of one point.
struct PointTally {
  double norm;       // squared, once it is centred
  double potential;  // Σ coefficient · the other's weight · k
  double slopes;     // the sum of those that go through the products
};

template <class T>
struct ProductJob {
  Pairs pairs;
  Arrays in;
  Frame* frames;
  PointTally* tallies;
  T *centred, *field;

  ProductJob(const Pairs& pairs, const Arrays& in, const Workspace& work)
      : pairs(pairs),
        in(in),
        frames(at<Frame>(work.frames)),
        tallies(at<PointTally>(work.tallies)),
        centred(at<T>(work.centred)),
        field(at<T>(work.field)) {}

  KOSE_INLINE Index size() const { return pairs.n + pairs.m; }
};

// Gives each entry the frame of its median bandwidth, from its whole matrix of ρ.
template <class T>
void choose_medians(const Launcher&, const ProductJob<T>&, const T* matrix);

}  // namespace kose
