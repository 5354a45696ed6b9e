#include "cpu/kernel/terms.h"

#include <algorithm>
#include <cmath>

namespace kose {
namespace {

template <class Kernel, class V>
void apply(const V& rate, double power, const Profile& profile, V* rho, V* value, Index count) {
  const Kernel kernel = make_kernel<Kernel>(rate, power, profile);
  for (Index k = 0; k < count; ++k) {
    const Terms<V> terms = kernel(rho[k]);
    rho[k] = terms.slope;
    value[k] = terms.value;
  }
}

// A longer bandwidth is the same as closer points, so h ∂k/∂h = −δ · ∇k. That is a multiple of ρ
// times the slope.
template <class Kernel, class V>
void learn(const V& rate, double power, const Profile& profile, V* rho, V* value, Index count,
           const V* charges, V* learned) {
  using T = typename Ops<V>::Scalar;
  const Kernel kernel(V(1), power);
  const T* const ratios = profile.ratios<T>();
  const int kernels = profile.mixed();
  for (Index k = 0; k < count; ++k) {
    const V scaled = rate * rho[k], moment = xsimd::min(rho[k], V(kLargestFinite<T>));
    Terms<V> sum{V(0), V(0)};
    for (int q = 0; q < kernels; ++q) {
      const Terms<V> terms = kernel(scaled * V(ratios[q]));
      sum = {sum.value + terms.value, Ops<V>::fma(V(ratios[q]), terms.slope, sum.slope)};
      learned[q] = Ops<V>::fma(terms.slope * moment, charges[k], learned[q]);
    }
    rho[k] = sum.slope, value[k] = sum.value;
  }
}

}  // namespace

Profile::Profile(const KernelSpec& kernel, const std::vector<double>& parameters, bool learned,
                 Pairs& pairs)
    : learned_(learned ? kernel.parameters : 0) {
  pairs.family = kernel.family, pairs.power = kernel.power, pairs.parameter = 1;
  if (kernel.family >= kRadial) {
    program_ = Program(kernel, parameters, learned_);
    return;
  }
  const std::vector<double>& given = kernel.parameters ? parameters : kernel.constants;
  for (double each : given) {
    if (!(each > 0 && std::isfinite(each))) throw Refusal();
  }
  pairs.parameter = given.empty() ? kMedian : given[0];
  if (given.empty()) {
    for (double each : kernel.times) add_multiple(each, kernel.family);
  }
  if (given.size() < 2 && !learned_) return;
  const auto [low, high] = std::minmax_element(given.begin(), given.end());
  pairs.parameter = std::sqrt(*low) * std::sqrt(*high);
  for (double each : bandwidths_ = given) add_multiple(each / pairs.parameter, kernel.family);
}

void Profile::add_multiple(double times, int family) {
  wide_.push_back(std::pow(times, family == kLaplacian ? -1 : -2));  // by the degree of ρ
  narrow_.push_back(float(lesser<double>(wide_.back(), FLT_MAX)));
}

template <class T>
KernelTerms<T>::KernelTerms(const Pairs& pairs, const Profile& profile)
    : power_(pairs.power), radial_(pairs.family == kRadial), profile_(profile) {
  using V = Vec<T>;
  if (profile.program()) return;
  const auto take = [&](auto tag) { apply_ = apply<typename decltype(tag)::type, V>; };
  profile.mixed() ? with_mixed_kernel<V>(pairs, take) : with_kernel<V>(pairs, take);
  with_scaled_kernel<V>(pairs, [&](auto tag) { learn_ = learn<typename decltype(tag)::type, V>; });
}

template <class T>
double KernelTerms<T>::at_zero(double* learned) const {
  if (!radial_) return 1;
  Vec<T> rho(0), value, charge(1);
  LearnedSums<T> sums(profile_);
  (*this)(rho, &rho, &value, 1, &charge, sums.lanes());
  for (int q = 0; q < profile_.learned(); ++q) learned[q] = sums.lanes()[q].get(0);
  return value.get(0);
}

void gather_learned(const std::vector<double>& totals, const Profile& profile, const Frame& frame,
                    double* to) {
  for (int q = 0; to && q < profile.learned(); ++q) {
    double sum = 0;
    for (std::size_t k = q; k < totals.size(); k += profile.learned()) sum += totals[k];
    to[q] = sum * profile.learned_factor(q, frame);
  }
}

template class KernelTerms<float>;
template class KernelTerms<double>;

}  // namespace kose
