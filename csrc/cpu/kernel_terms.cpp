#include "cpu/kernel_terms.h"

#include <algorithm>
#include <cmath>

namespace kose {
namespace {

template <class Kernel, class V>
void apply(const V& rate, double power, const Mixture& mixture, V* rho, V* value, Index count) {
  const Kernel kernel = make_kernel<Kernel>(rate, power, mixture);
  for (Index k = 0; k < count; ++k) {
    const Terms<V> terms = kernel(rho[k]);
    rho[k] = terms.slope;
    value[k] = terms.value;
  }
}

}  // namespace

Mixture Mixture::of(const std::vector<double>& bandwidths, Pairs& pairs) {
  const auto [low, high] = std::minmax_element(bandwidths.begin(), bandwidths.end());
  pairs.parameter = std::sqrt(*low) * std::sqrt(*high);
  Mixture mixture;
  for (double each : bandwidths) mixture.add_multiple(each / pairs.parameter, pairs.family);
  return mixture;
}

void Mixture::add_multiple(double times, int family) {
  wide_.push_back(std::pow(times, family == kLaplacian ? -1 : -2));  // by the degree of ρ
  narrow_.push_back(float(lesser<double>(wide_.back(), FLT_MAX)));
}

template <class T>
KernelTerms<T>::KernelTerms(const Pairs& pairs, const Mixture& mixture)
    : power_(pairs.power), mixture_(mixture) {
  using V = Vec<T>;
  const auto take = [&](auto tag) { apply_ = apply<typename decltype(tag)::type, V>; };
  mixture.size() ? with_mixed_kernel<V>(pairs, take) : with_kernel<V>(pairs, take);
}

template class KernelTerms<float>;
template class KernelTerms<double>;

}  // namespace kose
