// Turns the weights of an entry's points into the coefficients of its pairwise sum S. V is a number
// for one entry, or a vector with an entry in each lane.
#pragma once

#include "common/ops.h"
#include "common/score.h"

namespace kose {

// Sums over one set's weights, the largest of which is 1.
template <class V>
struct Tally {
  using O = Ops<V>;
  // Summing the pairs' products as they come keeps one dominant weight from cancelling them.
  V total = V(0), pairs = V(0), squares = V(0), uneven = V(0);

  KOSE_INLINE void add(V weight) {
    pairs = O::fma(weight, total, pairs);
    total = total + weight;
    squares = O::fma(weight, weight, squares);
    uneven = O::fma(weight, V(1) - weight, uneven);
  }

  static KOSE_INLINE Tally of_ones(Index count) {
    using T = typename O::Scalar;
    return {V(T(count)), V(T(0.5 * count * (count - 1))), V(T(count)), V(0)};
  }
};

// With less weight on its pairs than this, a set's coefficient and its small weights could leave
// the range of float32.
constexpr double kLeastPairWeight = 0x1p-40;

template <class V>
struct Coefficients {
  using Mask = decltype(V(0) < V(0));
  V yy, yx, xx;
  V self_y, self_x;  // of w² k(z, z), for each point z
  V self_pairs;      // their sum where k(z, z) = 1. The loss is S plus it, with it and yy times the
                     // spread's weight,
  V floor;           // and rounding must not take it below this
  Mask kept;         // unless a NaN policy has left it no observation
  // Whether it is kept, and has enough points for the estimator. One that is kept without them is
  // NaN, and spoils a sum over the batch unless its case weight is zero.
  Mask defined;
};

struct Estimator {
  double fair, spread_weight;
  double skill_weight = 1;  // of the term between the sets, in the gradient of a mixture of parts
  bool both, omit, mask;
  double at_zero;  // 1 if k(z, z) is one number that is not zero, and otherwise 0
  // The loss cannot be negative: for any weights, or where those of y are all equal or zero.
  bool never_negative, never_negative_if_even;

  // The V-statistic is a squared norm, plus a mean distance in the energy score. For β ≤ 1 the fair
  // energy score is a mean of triangle inequalities.
  explicit Estimator(const Score& score)
      : fair(score.fair),
        spread_weight(score.spread_weight),
        both(score.both),
        omit(score.missing == kOmit),
        mask(score.missing == kMask),
        at_zero(score.kernel.family != kRiesz && score.kernel.family != kDot) {
    const bool riesz = score.kernel.family == kRiesz, proper = spread_weight <= 1;
    never_negative = proper && fair == 0 && (riesz || (both && score.kernel.definite));
    never_negative_if_even = proper && riesz && !both && score.kernel.constants.at(0) <= 1;
  }

  template <class V>
  KOSE_INLINE Coefficients<V> operator()(const Tally<V>& y, const Tally<V>& x) const {
    using O = Ops<V>;
    using T = typename O::Scalar;
    const V zero(0), biased(T(1 - fair));
    const auto over = [&](V top, V bottom) { return O::select(bottom > zero, top / bottom, zero); };
    const V each_y = over(V(1), y.total), each_x = over(V(1), x.total);
    const auto within = [&](const Tally<V>& set, V each) {
      return over(V(T(fair)), set.pairs) + V(2) * biased * each * each;
    };
    const auto enough = [&](const Tally<V>& set) { return (fair ? set.pairs : set.total) > zero; };

    V squares = y.squares * each_y * each_y, floor = V(never_negative ? T(0) : -T(INFINITY));
    if (both) squares = O::fma(x.squares * each_x, each_x, squares);
    if (never_negative_if_even) floor = O::select(y.uneven == zero, zero, floor);
    const V observed = both ? y.total * x.total : x.total;
    return {within(y, each_y),
            V(T(-2 * skill_weight)) * each_y * each_x,
            both ? within(x, each_x) : zero,
            biased * each_y * each_y,
            both ? biased * each_x * each_x : zero,
            biased * V(T(at_zero)) * squares,
            floor,
            observed > (omit || mask ? zero : V(-1)),
            observed > zero && enough(y) && enough(both ? x : y)};
  }
};

}  // namespace kose
