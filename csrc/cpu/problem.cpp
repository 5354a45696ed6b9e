#include "cpu/problem.h"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace kose {

bool Array::is_shared() const {
  return std::all_of(axes.begin(), axes.end(), [](Axis axis) { return axis.stride == 0; });
}

Elements Array::locate(Index entry) const {
  Index offset = 0;
  for (std::size_t k = axes.size(); k-- > 0;) {
    offset += (k ? entry % axes[k].size : entry) * axes[k].stride;
    if (k) entry /= axes[k].size;
  }
  return first + offset;
}

Problem::Problem(const Pairs& given, const Arrays& in, const Arrays& gradient, Address value,
                 Dtype dtype)
    : pairs(given) {
  const auto set = [&](int role, Address address, Index points, Index d) {
    if (address) arrays[role] = {{address, dtype}, {{pairs.batch, points * d}}, d, 1};
  };
  for (const auto& [first, each] : {std::pair(kY, in), std::pair(kGradY, gradient)}) {
    set(first + kY, each.y, pairs.n, pairs.d);
    set(first + kX, each.x, pairs.m, pairs.d);
    set(first + kU, each.u, pairs.n, 1);
    set(first + kV, each.v, pairs.m, 1);
  }
  set(kValues, value, 1, 1);
}

Problem::Problem(const Score& score, const Layouts& layouts, const Addresses& addresses)
    : pairs{1,          score.n, score.m, score.d, score.family,
            kMedian,    0,       1,       1,       double(score.both),
            score.power},
      parts(score.parts),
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
  estimator.emplace(score.family, pairs.parameter, score.fair, score.spread_weight, score.both,
                    score.missing);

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
  for (Index size : score.batch) pairs.batch *= size;
  for (int role = 0; role < kRoles; ++role) {
    if (!addresses[role]) continue;
    Array& array = arrays[role];
    array.first = {addresses[role], Dtype(layouts[role].dtype)};
    if (role == kGradY || role == kGradX) array.first.half_scale = float(score.half_scale);
    for (std::size_t axis : order) {
      const Array::Axis next{score.batch[axis], stride(role, axis)};
      if (next.size == 1) continue;
      if (array.axes.empty() || array.stride() != next.size * next.stride)
        array.axes.push_back({1, 0});
      array.axes.back() = {array.axes.back().size * next.size, next.stride};
    }
    if (array.axes.empty()) array.axes = {{1, 0}};
    array.point = stride(role, rank);
    array.step =
        pairs.d > 1 && layouts[role].strides.size() > rank + 1 ? stride(role, rank + 1) : 1;
  }
}

Origins Problem::locate(Index entry) const {
  Origins origins;
  for (int role = 0; role < kRoles; ++role) origins[role] = arrays[role].locate(entry);
  return origins;
}

bool Problem::is_crps() const {
  return estimator && !estimator->both && is_absolute(pairs) && pairs.m == 1 && !arrays[kV] &&
         !scales;
}

}  // namespace kose
