// A kernel function that is chosen at run time, so that a CUDA kernel is compiled once for each
// metric and not for each family. All threads take the same branch. A hot loop goes inside `visit`.
#pragma once

#include <type_traits>

#include "cuda/launch.cuh"

namespace kose {

template <class T, class Metric>
struct AnyKernel : Metric {
  enum Form { kLinear, kPower, kDecay, kMultiquadric } form;
  T rate, power;

  KOSE_INLINE AnyKernel(T rate, const Pairs& pairs)
      : form(pairs.family == kRiesz                 ? (pairs.parameter == 1 ? kLinear : kPower)
             : pairs.family == kInverseMultiquadric ? kMultiquadric
                                                    : kDecay),
        rate(rate),
        power(T(pairs.power)) {}

  template <class Use>
  KOSE_INLINE auto visit(Use use) const {
    if (form == kDecay) return use(Decay<T, Metric>(rate, power));
    if constexpr (Metric::kEuclidean) {
      if (form == kPower) return use(Power<T>(rate, power));
      if (form == kMultiquadric) return use(InverseMultiquadric<T>(rate, power));
    }
    return use(std::conditional_t<Metric::kEuclidean, Distance<T>, Absolute<T>>(rate, power));
  }
  KOSE_INLINE Terms<T> operator()(T rho) const {
    return visit([rho](const auto& kernel) { return kernel(rho); });
  }
  KOSE_INLINE T bend(T rho) const {
    return visit([rho](const auto& kernel) { return kernel.bend(rho); });
  }
};

}  // namespace kose
