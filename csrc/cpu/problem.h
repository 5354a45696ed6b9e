// A batch of pairwise sums or losses, as the CPU's algorithms take it, and the two ways through it:
// an entry at a time, or an entry in each vector lane.
#pragma once

#include <array>

#include "cpu/elements.h"
#include "cpu/estimator.h"
#include "cpu/kernel_terms.h"

namespace kose {

struct Array {
  Elements first;
  std::vector<Index> strides;  // along the batch axes
  Index point = 0, step = 0;   // from one point to the next, and from one coordinate to the next

  explicit operator bool() const { return bool(first); }
  bool is_shared() const;  // whether every entry reads the same numbers
};

// Where one entry starts in each array.
using Origins = std::array<Elements, kRoles>;

struct Problem {
  Pairs pairs;  // with the bandwidth kMedian if it is to be found
  Mixture mixture;
  // Without one, `pairs` has the coefficients, and the weights are contiguous and used as they are.
  std::optional<Estimator> estimator;
  double factor = 1;
  Elements scales;          // of the coordinates
  std::vector<Index> axes;  // the batch's, in the order of y's memory, and merged where they can be
  std::array<Array, kRoles> arrays;

  Problem(const Pairs&, const Arrays& in, const Arrays& gradient, Address value, Dtype);
  Problem(const Score&, const Layouts&, const Addresses&);

  const Array& operator[](Role role) const { return arrays[role]; }
  Origins locate(Index entry) const;
  bool differentiates() const { return arrays[kGradY] || arrays[kGradX]; }
  // What multiplies S, so that a mixture's kernels are averaged.
  double sum_factor() const { return factor / greater(1, mixture.size()); }
  bool stretches() const { return scales || (estimator && estimator->mask); }
  // With y's points first, those from here on mask a coordinate if they have a NaN in it.
  Index first_masking() const {
    if (!estimator->mask) return pairs.n + pairs.m;
    return estimator->both ? 0 : pairs.n;
  }
  bool is_crps() const;
};

constexpr double kMedian = 0;

// Thrown for input that `score` returns nothing for.
struct Refusal {};

inline Total& operator+=(Total& total, Total part) {
  return total = {total.sum + part.sum, total.kept + part.kept};
}

enum Algorithm : int { kCrpsLanes, kPairLanes, kLine, kNarrow, kWide, kDifferences, kProducts };
constexpr int kAlgorithms = 7;

// These write the entries' values and gradients.
template <class T>
Total score_entry(const Problem&, Index entry, int threads);
template <class T>
Total crps_lanes(const Problem&, int threads);
template <class T>
Total pair_lanes(const Problem&, int threads);

}  // namespace kose
