#include "cpu/problem.h"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace kose {

bool Array::is_shared() const {
  return std::all_of(strides.begin(), strides.end(), [](Index stride) { return stride == 0; });
}

Problem::Problem(const Pairs& given, const Arrays& in, const Arrays& gradient, Address value,
                 Dtype dtype)
    : pairs(given), axes{given.batch} {
  const auto set = [&](int role, Address address, Index points, Index d) {
    arrays[role] = {{address, dtype}, {points * d}, d, 1};
  };
  for (const auto& [first, each] : {std::pair(kY, in), std::pair(kGradY, gradient)}) {
    set(first + kY, each.y, pairs.n, pairs.d);
    set(first + kX, each.x, pairs.m, pairs.d);
    set(first + kU, each.u, pairs.n, 1);
    set(first + kV, each.v, pairs.m, 1);
  }
  set(kCaseWeights, 0, 1, 1);
  set(kValues, value, 1, 1);
}

Problem::Problem(const Score& score, const Layouts& layouts, const Addresses& addresses)
    : pairs{1,          score.n, score.m, score.d, score.family,
            kMedian,    0,       1,       1,       double(score.both),
            score.power},
      factor(score.factor),
      scales{score.scales, kFloat64} {
  const int degree = score.family == kLaplacian ? 1 : 2;  // of a length in ρ
  if (!score.parameters.empty()) pairs.parameter = score.parameters[0];
  if (score.parameters.size() > 1) {
    const auto [low, high] = std::minmax_element(score.parameters.begin(), score.parameters.end());
    pairs.parameter = std::sqrt(*low) * std::sqrt(*high);
    for (double each : score.parameters) mixture.add(std::pow(pairs.parameter / each, degree));
  }
  for (double each : score.times) mixture.add(std::pow(each, -degree));
  // The V-statistic is a squared norm, plus a mean distance in the energy score. The fair energy
  // score is a mean of triangle inequalities.
  const bool riesz = score.family == kRiesz;
  estimator = Estimator{score.fair,
                        score.both,
                        score.missing == kOmit,
                        score.missing == kMask,
                        riesz ? 0.0 : 1.0,
                        score.fair == 0 && (riesz || score.both),
                        riesz && !score.both && pairs.parameter <= 1};

  const std::size_t rank = score.batch.size();
  const auto stride = [&](int role, std::size_t axis) {
    return axis < layouts[role].strides.size() ? layouts[role].strides[axis] : 0;
  };
  std::vector<std::size_t> order(rank);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](std::size_t a, std::size_t b) {
    // An axis that y is broadcast along goes outermost.
    return std::uint64_t(stride(kY, a) - 1) > std::uint64_t(stride(kY, b) - 1);
  });
  for (std::size_t axis : order) {
    const Index size = score.batch[axis];
    if (size == 1) continue;
    pairs.batch *= size;
    bool merges = !axes.empty();
    for (int role = 0; merges && role < kRoles; ++role) {
      merges = arrays[role].strides.back() == size * stride(role, axis);
    }
    if (!merges) axes.push_back(1);
    axes.back() *= size;
    for (int role = 0; role < kRoles; ++role) {
      arrays[role].strides.resize(axes.size());
      arrays[role].strides.back() = stride(role, axis);
    }
  }
  if (axes.empty()) axes = {1};
  for (int role = 0; role < kRoles; ++role) {
    Array& array = arrays[role];
    array.first = {addresses[role], Dtype(layouts[role].dtype)};
    if (role == kGradY || role == kGradX) array.first.half_scale = float(score.half_scale);
    array.strides.resize(axes.size());
    array.point = stride(role, rank);
    array.step =
        pairs.d > 1 && layouts[role].strides.size() > rank + 1 ? stride(role, rank + 1) : 1;
  }
}

Origins Problem::locate(Index entry) const {
  Origins origins;
  std::array<Index, kRoles> offsets{};
  for (std::size_t axis = axes.size(); axis-- > 0;) {
    const Index position = axis ? entry % axes[axis] : entry;
    if (axis) entry /= axes[axis];
    for (int role = 0; role < kRoles; ++role)
      offsets[role] += position * arrays[role].strides[axis];
  }
  for (int role = 0; role < kRoles; ++role) origins[role] = arrays[role].first + offsets[role];
  return origins;
}

bool Problem::is_crps() const {
  return estimator && !estimator->both && is_absolute(pairs) && pairs.m == 1 && !arrays[kV] &&
         !scales;
}

}  // namespace kose
