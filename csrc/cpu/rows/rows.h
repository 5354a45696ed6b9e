// For sums that each row takes over all columns, at any d: one row in each vector lane.
#pragma once

#include <algorithm>
#include <vector>

#include "cpu/entry.h"
#include "cpu/parallel.h"
#include "cpu/transpose.h"

namespace kose {

// Vector sums that spill into double every few hundred terms, so their error does not grow.
template <class T>
class LaneSums {
 public:
  static constexpr Index kTermsPerSpill = 256;

  __attribute__((noinline)) explicit LaneSums(Index count)
      : count_(count), recent_(count), totals_(count * kLanes<T>) {
    std::fill_n(recent_.data(), count, Vec<T>(0));
  }

  Vec<T>* recent() const { return recent_.data(); }

  __attribute__((noinline)) void spill(double times) {
    const T* lanes = reinterpret_cast<const T*>(recent_.data());
    for (Index k = 0; k < count_ * kLanes<T>; ++k) totals_[k] += times * lanes[k];
    std::fill_n(recent_.data(), count_, Vec<T>(0));
  }

  double total(Index k, Index lane) const { return totals_[k * kLanes<T> + lane]; }

 private:
  Index count_;
  Buffer<Vec<T>> recent_;
  std::vector<double> totals_;
};

// `rows` points from `points` (zeros if null), transposed and multiplied by `scale`.
template <class T>
__attribute__((noinline)) Buffer<Vec<T>> load_rows(const T* points, Index rows, Index d, T scale) {
  Buffer<Vec<T>> lanes(d);
  std::fill_n(lanes.data(), d, Vec<T>(0));
  if (points) load_columns(points, d, rows, d, lanes.data());
  for (Index c = 0; c < d; ++c) lanes[c] *= scale;
  return lanes;
}

// Calls body(first, rows) for each vector of the points in [begin, end).
template <class T, class Body>
void for_row_vectors(Index begin, Index end, int threads, Body body) {
  parallel_for(ceil_div(end - begin, kLanes<T>), threads, [&](Index task) {
    const FlushSubnormals flush;
    const Index first = begin + task * kLanes<T>;
    body(first, lesser(kLanes<T>, end - first));
  });
}

}  // namespace kose
