// One entry's points with their coordinates weighted and masked, as a copy that the algorithms take
// in their place. python/kose_ext/_losses/coordinates.py is its twin.
#pragma once

#include "cpu/task.h"

namespace kose {

// What a coordinate is measured from, given its range over the points: without an offset that they
// share, a product rounds off none of their differences. No coordinate moves away from zero.
template <class V>
KOSE_INLINE V shared_offset(V low, V high) {
  using O = Ops<V>;
  const V offset = O::keep(low > V(0), low) + O::keep(high < V(0), high);
  return O::keep(offset - offset == V(0), offset);
}

template <class T>
class Stretched {
 public:
  PointSets points, gradient;

  Stretched(const Problem&, const PointSets& given, const PointSets& out, int threads);

  bool all_masked() const { return all_masked_; }
  // Turns `gradient` into that in the given points, and writes it to `out`.
  void write_gradient() const;

 private:
  bool stretch(const Problem&, const PointSets& given, Index first, Index count) const;
  template <class Body>
  void for_each_piece(Body) const;

  const PointSets out_;
  const Index d_;
  const int threads_;
  const Buffer<T> points_, scales_, gradients_;
  bool all_masked_;
};

}  // namespace kose
