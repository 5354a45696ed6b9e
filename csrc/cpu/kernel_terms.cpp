#include "cpu/kernel_terms.h"

namespace kose {
namespace {

template <class Kernel, class V>
void apply(const V& rate, const Mixture& mixture, V* rho, V* value, Index count) {
  const Kernel kernel = make_kernel<Kernel>(rate, mixture);
  for (Index k = 0; k < count; ++k) {
    const Terms<V> terms = kernel(rho[k]);
    rho[k] = terms.slope;
    value[k] = terms.value;
  }
}

}  // namespace

template <class T>
KernelTerms<T>::KernelTerms(const Pairs& pairs, const Mixture& mixture) : mixture_(mixture) {
  using V = Vec<T>;
  if (mixture.size()) {
    apply_ = apply<Mixed<V, Euclidean<V>>, V>;  // the metric plays no part here
  } else {
    with_kernel<V>(pairs, [&](auto tag) { apply_ = apply<typename decltype(tag)::type, V>; });
  }
}

template class KernelTerms<float>;
template class KernelTerms<double>;

}  // namespace kose
