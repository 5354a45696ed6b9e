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
  V self_pairs;  // the loss is S plus this, with it and yy times the spread's weight,
  V floor;       // and rounding must not take it below this
  Mask kept;     // unless a NaN policy has left it no observation
  // Whether it is kept, and has enough points for the estimator. One that is kept without them is
  // NaN, and spoils a sum over the batch unless its case weight is zero.
  Mask defined;
};

struct Estimator {
  double fair, spread_weight;
  bool both, omit, mask;
  double at_zero;  // k(y, y)
  // The loss cannot be negative: for any weights, or where those of y are all equal or zero.
  bool never_negative, never_negative_if_even;

  // The V-statistic is a squared norm, plus a mean distance in the energy score. For β ≤ 1 the fair
  // energy score is a mean of triangle inequalities.
  Estimator(int family, double beta, double fair, double spread_weight, bool both, int missing)
      : fair(fair),
        spread_weight(spread_weight),
        both(both),
        omit(missing == kOmit),
        mask(missing == kMask),
        at_zero(family != kRiesz),
        never_negative(spread_weight <= 1 && fair == 0 && (family == kRiesz || both)),
        never_negative_if_even(spread_weight <= 1 && family == kRiesz && !both && beta <= 1) {}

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
            V(-2) * each_y * each_x,
            both ? within(x, each_x) : zero,
            biased * V(T(at_zero)) * squares,
            floor,
            observed > (omit || mask ? zero : V(-1)),
            observed > zero && enough(y) && enough(both ? x : y)};
  }
};

}  // namespace kose
