// The variogram score. One coordinate meets a vector of later ones at a time, in all the members.
#include <algorithm>

#include "common/cpu.h"
#include "cpu/kernel/terms.h"
#include "cpu/parallel.h"

namespace kose {
namespace {

// Its points are the members, and then the observation.
template <class T>
class Worker {
  using V = Vec<T>;
  using O = Ops<V>;
  static constexpr Index kWidth = kLanes<T>;

 public:
  Worker(const Variogram& problem, const KernelTerms<T>& power)
      : problem_(problem),
        power_(power),
        size_(problem.n + 1),
        vectors_(ceil_div(problem.d, kWidth)),
        points_(vectors_ * size_),
        gradients_(vectors_ * size_),
        signs_(size_),
        slopes_(size_),
        powers_(size_),
        own_(size_) {}

  double operator()(Index entry, Index band, const T* y, const T* x, T* gradient) {
    const Index n = problem_.n, d = problem_.d;
    for (Index k = 0; k < size_; ++k) {
      for (Index v = 0; v < vectors_; ++v) points_[v * size_ + k] = part(k < n ? y + k * d : x, v);
    }
    std::fill_n(gradients_.data(), vectors_ * size_, V(0));
    double sum = 0;
    for (Index i = band; i + 1 < d; i += problem_.bands) sum += row(entry, i, gradient);
    for (Index k = 0; gradient && k < size_; ++k) {
      for (Index i = 0; i < d; ++i) gradient[k * d + i] = coordinate(gradients_, k, i);
    }
    return sum;
  }

 private:
  V part(const T* row, Index v) const {
    return load_part(row + v * kWidth, lesser(kWidth, problem_.d - v * kWidth));
  }
  T& coordinate(const Buffer<V>& array, Index k, Index i) const {
    return reinterpret_cast<T*>(&array[i / kWidth * size_ + k])[i % kWidth];
  }

  double row(Index entry, Index i, bool pulls) {
    const Index n = problem_.n, d = problem_.d;
    const T* const weights = at<const T>(problem_.pair_weights, i * d);
    const T* const scales = at<const T>(problem_.scales, entry * d);
    const T* const first = &coordinate(points_, 0, i);
    V *const signs = signs_.data(), *const slopes = slopes_.data(), *const powers = powers_.data();
    V* const own = own_.data();
    const V each(T(1) / n), correction(T(n > 1 ? problem_.fair / (n * (n - 1.0)) : 0));
    const V rate(T(problem_.order - 1)), twice_order(T(2 * problem_.order));
    std::fill_n(own, size_, V(0));
    double sum = 0;
    for (Index v = (i + 1) / kWidth; v < vectors_; ++v) {
      const V lanes = lane_numbers<T>();
      const auto inside = lanes > V(T(i - v * kWidth)) && lanes < V(T(d - v * kWidth));
      const V* const others = &points_[v * size_];
      for (Index k = 0; k < size_; ++k) {
        const V delta = O::keep(inside, others[k] - V(first[k * kWidth]));
        signs[k] = O::sign(delta), slopes[k] = O::abs(delta);
      }
      power_(rate, slopes, powers, size_);
      V error[1], squares(0), weight = weights ? part(weights, v) : V(1);
      if (scales) weight *= V(scales[i]) * part(scales, v);
      sum_coordinates(n, error, [&](Index k) { error[0] += powers[k] -= powers[n]; });
      const V mean = each * error[0], times = twice_order * weight;
      V* const to = &gradients_[v * size_];
      const auto pull = [&](Index k, V by_power) {
        const V term = by_power * slopes[k] * signs[k];
        to[k] += term, own[k] -= term;
      };
      const V shared = times * each * mean, apart = times * correction;
      for (Index k = 0; k < n; ++k) {
        const V deviation = powers[k] - mean;
        squares = O::fma(deviation, deviation, squares);
        if (pulls) pull(k, xsimd::fnma(apart, deviation, shared));
      }
      if (pulls) pull(n, -times * mean);
      sum += xsimd::reduce_add(weight * xsimd::fnma(correction, squares, mean * mean));
    }
    for (Index k = 0; pulls && k < size_; ++k)
      coordinate(gradients_, k, i) += xsimd::reduce_add(own[k]);
    return sum;
  }

  const Variogram problem_;
  const KernelTerms<T>& power_;
  const Index size_, vectors_;
  const Buffer<V> points_, gradients_;  // (vectors, points)
  const Buffer<V> signs_, slopes_, powers_, own_;
};

}  // namespace

void variogram(const Context& context, const Variogram& problem, Address y, Address x,
               Address values, Address gradients) {
  const Index n = problem.n, d = problem.d;
  // With |δ| in the place of ρ, the Riesz kernel's terms are |δ|^order and |δ|^(order − 1).
  const Pairs absolute{1, 1, 1, 1, kRiesz, 1, 0, 0, 0, 0};
  const Pairs power{1, 1, 1, 2, kRiesz, 2 * problem.order, 0, 0, 0, 0};
  const Profile none;
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    const KernelTerms<T> terms(problem.order == 1 ? absolute : power, none);
    const double cycles = 5.0 * problem.batch * (n + 1) * d * ceil_div(d, kLanes<T>);
    parallel_workers(problem.batch * problem.bands, threads_for(context.threads, cycles), [&] {
      return [&, worker = Worker<T>(problem, terms)](Index task) mutable {
        const Index entry = task / problem.bands;
        *at<T>(values, task) =
            T(worker(entry, task % problem.bands, at<const T>(y, entry * n * d),
                     at<const T>(x, entry * d), at<T>(gradients, task * (n + 1) * d)));
      };
    });
  });
}

}  // namespace kose
