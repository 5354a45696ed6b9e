// The kernels, as functions of ρ = Σ_c f(δ_c) for the difference δ of two points.
//
// Up to the constant factors that `Frame` holds,
//   k = value,   ∇k = slope · e,   ∇²k w = slope · (bend(ρ) (e·w) e + w),
// where e = δ under the Euclidean metric. Under the taxicab metric e = sign δ and the lone w drops.
// Each is made from `Frame::rate` and `Pairs::power`.
#pragma once

#include "common/ops.h"

namespace kose {

template <class V>
struct Terms {
  V value, slope;
};

template <class V>
struct Euclidean {
  static constexpr bool kEuclidean = true;
  static KOSE_INLINE V add(V rho, V delta) { return Ops<V>::fma(delta, delta, rho); }
  static KOSE_INLINE V direction(V delta) { return delta; }
  // Squared distances too small to hold count as zero, whose pairs add nothing to the gradient.
  static KOSE_INLINE auto apart(V rho) {
    return rho >= V(kSmallestNormal<typename Ops<V>::Scalar>);
  }
};

// Products of centred points lose the distance of a pair with ρ ≤ kClose (|a|² + |b|²).
constexpr double kClose = 0.25;

template <class V>
struct Taxicab {
  static constexpr bool kEuclidean = false;
  static KOSE_INLINE V add(V rho, V delta) { return rho + Ops<V>::abs(delta); }
  static KOSE_INLINE V direction(V delta) { return Ops<V>::sign(delta); }
};

// Under this "metric" ρ is the dot product, and e is the other point.
struct Inner {
  static constexpr bool kEuclidean = false;
};

// Riesz with β = 1 on the line.
template <class V>
struct Absolute : Taxicab<V> {
  KOSE_INLINE Absolute(V, double) {}
  KOSE_INLINE Terms<V> operator()(V rho) const { return {rho, V(1)}; }
  KOSE_INLINE V bend(V) const { return V(0); }
};

// Riesz with β = 1.
template <class V>
struct Distance : Euclidean<V> {
  KOSE_INLINE Distance(V, double) {}
  KOSE_INLINE Terms<V> operator()(V rho) const {
    const V slope = Ops<V>::keep(this->apart(rho), Ops<V>::rsqrt(rho));
    return {rho * slope, slope};
  }
  KOSE_INLINE V bend(V rho) const { return Ops<V>::keep(this->apart(rho), V(-1) / rho); }
};

// Riesz with any β; the rate is β/2 - 1. Only β = 2 keeps its curvature at distance zero.
template <class V>
struct Power : Euclidean<V> {
  V rate, slope_at_zero;
  KOSE_INLINE Power(V rate, double)
      : rate(rate), slope_at_zero(Ops<V>::select(rate == V(0), V(1), V(0))) {}
  KOSE_INLINE Terms<V> operator()(V rho) const {
    const V slope =
        Ops<V>::select(this->apart(rho), Ops<V>::exp2(rate * Ops<V>::log2(rho)), slope_at_zero);
    return {rho * slope, slope};
  }
  KOSE_INLINE V bend(V rho) const { return Ops<V>::keep(this->apart(rho), (rate + rate) / rho); }
};

// 2^(rate · ρ): the Gaussian and the Laplacian differ only in their metric.
template <class V, class Metric>
struct Decay : Metric {
  V rate;
  KOSE_INLINE Decay(V rate, double) : rate(rate) {}
  KOSE_INLINE Terms<V> operator()(V rho) const {
    const V value = Ops<V>::decay(rate * rho);
    return {value, value};
  }
  KOSE_INLINE V bend(V) const { return rate * V(Metric::kEuclidean ? 2 * kLn2 : kLn2); }
};

template <class V>
using Gaussian = Decay<V, Euclidean<V>>;
template <class V>
using Laplacian = Decay<V, Taxicab<V>>;

// (1 + rate · ρ)^−power. The two usual powers need no logarithm.
template <class V>
struct InverseMultiquadric : Euclidean<V> {
  using O = Ops<V>;
  using T = typename O::Scalar;
  V rate;
  T power;
  KOSE_INLINE InverseMultiquadric(V rate, double power) : rate(rate), power(T(power)) {}
  KOSE_INLINE V base(V rho) const {
    const V sum = O::fma(rate, rho, V(1)), largest(kLargestFinite<T>);
    return O::select(sum < largest, sum, largest);
  }
  KOSE_INLINE Terms<V> operator()(V rho) const {
    if (power == T(0.5)) {
      const V value = O::rsqrt(base(rho));
      return {value, value * value * value};
    }
    const V inverse = V(1) / base(rho);
    const V value = power == 1 ? inverse : O::decay(V(-power) * O::log2(base(rho)));
    return {value, value * inverse};
  }
  KOSE_INLINE V bend(V rho) const { return V(-2 * (power + 1)) * rate / base(rho); }
};

template <class T>
struct Tag {
  using type = T;
};

KOSE_INLINE bool is_absolute(const Pairs& pairs) {
  return pairs.family == kRiesz && pairs.parameter == 1 && pairs.d == 1;
}

// Calls run(Tag<Kernel>) with a kernel that has a bandwidth.
template <class V, class Run>
void with_scaled_kernel(const Pairs& pairs, Run run) {
  if (pairs.family == kGaussian) return run(Tag<Gaussian<V>>{});
  if (pairs.family == kLaplacian) return run(Tag<Laplacian<V>>{});
  run(Tag<InverseMultiquadric<V>>{});
}

// The same with the kernel for points of any dimension.
template <class V, class Run>
void with_spatial_kernel(const Pairs& pairs, Run run) {
  if (pairs.family != kRiesz) return with_scaled_kernel<V>(pairs, run);
  if (pairs.parameter == 1) return run(Tag<Distance<V>>{});
  run(Tag<Power<V>>{});
}

template <class V, class Run>
void with_kernel(const Pairs& pairs, Run run) {
  if (is_absolute(pairs)) return run(Tag<Absolute<V>>{});
  with_spatial_kernel<V>(pairs, run);
}

inline bool is_euclidean(const Pairs& pairs) {
  return pairs.family != kLaplacian && !is_absolute(pairs);
}

// Calls run(Tag<Metric>).
template <class V, class Run>
void with_metric(const Pairs& pairs, Run run) {
  is_euclidean(pairs) ? run(Tag<Euclidean<V>>{}) : run(Tag<Taxicab<V>>{});
}

template <class Run>
void with_dtype(const Context& context, Run run) {
  if (context.is_double) return run(double{});
  run(float{});
}

}  // namespace kose
