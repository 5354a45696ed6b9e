#include "cpu/problem.h"

#include <algorithm>
#include <cmath>
#include <stdexcept>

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

Axes::Axes(const std::vector<Index>& sizes, std::size_t first, const Layout& y) {
  for (std::size_t k = 0; k < sizes.size(); ++k) {
    if (sizes[k] != 1) axes_.push_back({first + k, sizes[k]});
  }
  // An axis that y is broadcast along goes outermost.
  const auto key = [&](Axis axis) { return std::uint64_t(y.stride(axis.number) - 1); };
  std::sort(axes_.begin(), axes_.end(), [&](Axis a, Axis b) {
    return key(a) != key(b) ? key(a) > key(b) : a.number < b.number;
  });
}

Index Axes::count() const {
  Index count = 1;
  for (Axis axis : axes_) count *= axis.size;
  return count;
}

Array Axes::array(Address address, const Layout& layout) const {
  Array array{{address, Dtype(layout.dtype)}, {}};
  for (Axis axis : axes_) {
    const Index stride = layout.stride(axis.number);
    if (array.axes.empty() || array.stride() != axis.size * stride) array.axes.push_back({1, 0});
    array.axes.back() = {array.axes.back().size * axis.size, stride};
  }
  if (array.axes.empty()) array.axes = {{1, 0}};
  return array;
}

Axes Axes::spanned_by(const Layout& a, const Layout& b) const {
  Axes own = *this;
  const auto spare = [&](Axis axis) {
    return axis.size && !a.stride(axis.number) && !b.stride(axis.number);
  };
  own.axes_.erase(std::remove_if(own.axes_.begin(), own.axes_.end(), spare), own.axes_.end());
  return own;
}

Layout Axes::dense(Dtype dtype) const {
  Layout layout{dtype, {}};
  Index stride = 1;
  for (auto axis = axes_.rbegin(); axis != axes_.rend(); stride *= axis++->size) {
    layout.strides.resize(greater(layout.strides.size(), axis->number + 1));
    layout.strides[axis->number] = stride;
  }
  return layout;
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

Problem::Problem(const Score& score, const Axes& batch, const Axes& vector, const Layouts& layouts,
                 const Addresses& addresses)
    : pairs{batch.count(), score.n, score.m, vector.count(), 0, 0, 0, 1, 1, double(score.both)},
      estimator(score),
      parts(addresses[slot::kSkill] && !addresses[slot::kUpstream]),
      kernel(&score.kernel) {
  const std::size_t rank = score.batch.size();
  for (const auto& [array, which] : {std::pair(&parameters, slot::kParameters),
                                     std::pair(&to_parameters, slot::kGradParameters)}) {
    if (!addresses[which]) continue;
    *array = batch.array(addresses[which], layouts[which]);
    array->point = layouts[which].stride(rank);
  }
  if (pairs.batch) profile = profile_of(0, pairs);

  const auto take = [&](int role, int which, bool has_coordinates) {
    if (!addresses[which]) return;
    Array& array = arrays[role] = batch.array(addresses[which], layouts[which]);
    array.point = layouts[which].stride(rank), array.step = 1;
    if (!has_coordinates || pairs.d == 1) return;
    const Array coordinates = vector.array(addresses[which], layouts[which]);
    if (coordinates.axes.size() > 1) throw std::invalid_argument("A vector needs one stride.");
    array.step = coordinates.stride();
  };
  for (int set : {kY, kX}) {
    take(set, slot::kY + set, true);
    take(kU + set, slot::kU + set, false);
    take(kGradY + set, slot::kGradY + set, true);
  }
  for (int k = 0; score.reduce == kEach && !addresses[slot::kUpstream] && kValues + k < kRoles; ++k)
    take(kValues + k, slot::kValues + k, false);
}

Profile Problem::profile_of(Index entry, Pairs& own) const {
  std::vector<double> given(kernel->parameters);
  if (parameters) read(parameters.locate(entry), parameters.point, given.size(), given.data());
  return Profile(*kernel, given, bool(to_parameters), own);
}

Origins Problem::locate(Index entry) const {
  Origins origins;
  for (int role = 0; role < kRoles; ++role) origins[role] = arrays[role].locate(entry);
  return origins;
}

double case_weight(const Origins& origins) {
  double weight = 1;
  if (origins[kCaseWeights]) read(origins[kCaseWeights], 1, 1, &weight);
  return weight;
}

Total written(const Origins& origins, Total found) {
  const double results[] = {found.sum, found.skill, found.spread, found.kept};
  for (int role = kValues; role < kRoles; ++role) {
    if (origins[role]) write(&results[role - kValues], 1, origins[role], 1);
  }
  return found;
}

bool Problem::is_crps() const {
  return estimator && !estimator->both && is_absolute(pairs) && pairs.m == 1 && !arrays[kV] &&
         !scales;
}

}  // namespace kose
