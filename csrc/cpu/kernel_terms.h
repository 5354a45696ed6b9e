// Mixtures of bandwidths, and the kernel as a function chosen at run time. Algorithms that store
// their distances call it on a row at a time, and so are compiled once for each metric.
#pragma once

#include <vector>

#include "common/kernels.h"
#include "cpu/simd.h"

namespace kose {

// Kernels to add up, each with its rate as a multiple of the rate at `Pairs::parameter`. It is
// empty for one kernel.
class Mixture {
 public:
  // The kernels with these bandwidths, about one in their middle that `pairs` is given.
  static Mixture of(const std::vector<double>& bandwidths, Pairs& pairs);

  void add_multiple(double times, int family);  // of the bandwidth
  int size() const { return int(wide_.size()); }

  template <class T>
  const T* ratios() const {
    if constexpr (sizeof(T) == 4) {
      return narrow_.data();
    } else {
      return wide_.data();
    }
  }

 private:
  std::vector<double> wide_;
  std::vector<float> narrow_;
};

template <class V, class Kernel>
struct Mixed : Kernel {  // whose own rate is 1
  V common_rate;
  const typename Ops<V>::Scalar* ratios;
  int count;

  KOSE_INLINE Mixed(V rate, double power, const Mixture& mixture)
      : Kernel(V(1), power),
        common_rate(rate),
        ratios(mixture.ratios<typename Ops<V>::Scalar>()),
        count(mixture.size()) {}

  KOSE_INLINE Terms<V> operator()(V rho) const {
    const V scaled = common_rate * rho;
    Terms<V> sum{V(0), V(0)};
    for (int q = 0; q < count; ++q) {
      const V ratio(ratios[q]);
      const Terms<V> terms = Kernel::operator()(scaled * ratio);
      sum = {sum.value + terms.value, Ops<V>::fma(ratio, terms.slope, sum.slope)};
    }
    return sum;
  }
};

template <class Kernel, class V>
KOSE_INLINE Kernel make_kernel(V rate, double power, const Mixture& mixture) {
  if constexpr (std::is_constructible_v<Kernel, V, double, const Mixture&>) {
    return Kernel(rate, power, mixture);
  } else {
    return Kernel(rate, power);
  }
}

// Calls run(Tag<Kernel>) with the mixture of the family's kernels.
template <class V, class Run>
void with_mixed_kernel(const Pairs& pairs, Run run) {
  with_scaled_kernel<V>(pairs,
                        [&](auto tag) { run(Tag<Mixed<V, typename decltype(tag)::type>>{}); });
}

template <class T>
class KernelTerms {
 public:
  KernelTerms(const Pairs&, const Mixture&);

  // Replaces each of `count` vectors of ρ with its slope, and gives its value.
  void operator()(const Vec<T>& rate, Vec<T>* rho, Vec<T>* value, Index count) const {
    apply_(rate, power_, mixture_, rho, value, count);
  }

 private:
  void (*apply_)(const Vec<T>&, double, const Mixture&, Vec<T>*, Vec<T>*, Index);
  const double power_;
  const Mixture& mixture_;
};

}  // namespace kose
