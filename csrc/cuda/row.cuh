// A thread keeps its rows and their gradients in registers, and reads columns from shared memory.
#pragma once

#include "cuda/any_kernel.cuh"
#include "cuda/pairs.cuh"

namespace kose {

// Padded with zeros to D coordinates, and aligned so that the fewest loads read it.
template <class T, int D>
struct alignas(D == 1 ? 2 * sizeof(T) : 16) Point {
  T at[D], weight;

  static __device__ __forceinline__ Point read(const Cloud<const T>& in, Index i) {
    Point point;
    const T* const stored = in.point(i);
#pragma unroll
    for (int c = 0; c < D; ++c) point.at[c] = c < in.d ? stored[c] : 0;
    point.weight = in.weight(i);
    return point;
  }

  __device__ __forceinline__ Point scaled(T scale) const {
    Point point = *this;
#pragma unroll
    for (int c = 0; c < D; ++c) point.at[c] *= scale;
    return point;
  }
};

// R rows, which share each load of a column. Their sums lack their own weights.
template <class T, int R, int D>
struct HeldRows {
  Point<T, D> own[R];
  T field[R][D] = {}, potential[R] = {};

  // Row r is itself column self + r · `apart`, if there is one such. Long points have their fields
  // made only `with_field`.
  template <class Metric>
  __device__ __forceinline__ void add(const AnyKernel<T, Metric>& any, const Mixture& mixture,
                                      const Point<T, D>* columns, int count, int self, int apart,
                                      bool with_field) {
    // `masks` is for the kernels that are not zero between a point and itself.
    const auto sweep = [&](auto masks, const auto& kernel) {
      constexpr int kChains = D < 16 ? 1 : 2;  // of additions, each waiting for the one before
#pragma unroll(sizeof(T) == 4 && D <= 3 ? 2 : 1)
      for (int j = 0; j < count; ++j) {
        const Point<T, D> other = columns[j];
#pragma unroll
        for (int r = 0; r < R; ++r) {
          T delta[D], rho[] = {-T(0), -T(0)};  // which, unlike +0, the compiler may drop from a sum
#pragma unroll
          for (int c = 0; c < D; ++c) {
            delta[c] = own[r].at[c] - other.at[c];
            rho[c % kChains] = Metric::add(rho[c % kChains], delta[c]);
          }
          const Terms<T> terms = kernel(rho[0] + rho[1]);
          const T weight = decltype(masks)::value && j - self == r * apart ? 0 : other.weight;
          potential[r] += weight * terms.value;
          if (D > kWidestEnsemble && !with_field) continue;
#pragma unroll
          for (int c = 0; c < D; ++c)
            field[r][c] += weight * terms.slope * Metric::direction(delta[c]);
        }
      }
    };
    any.visit([&](const auto& kernel) {
      using Kernel = std::decay_t<decltype(kernel)>;
      constexpr bool kDecays = std::is_same_v<Kernel, Decay<T, Metric>>;
      if constexpr (kDecays || std::is_same_v<Kernel, InverseMultiquadric<T>>) {
        if (kDecays && mixture.size == 1) return sweep(std::true_type(), kernel);
        sweep(std::true_type(), [&](T rho) { return mixture.terms(kernel, rho); });
      } else {
        sweep(std::false_type(), kernel);
      }
    });
  }
};

// Calls run(Tag<Metric>, a constant): the first of the widths that holds d.
template <class T, int Width, int... Wider, class Run>
void with_row_kernel(const Pairs& pairs, Run run) {
  if constexpr (sizeof...(Wider) > 0 && Width * sizeof(T) < kWidestNarrow) {
    if (pairs.d > Width) return with_row_kernel<T, Wider...>(pairs, run);
  }
  with_metric<T>(pairs, [&](auto metric) { run(metric, std::integral_constant<int, Width>()); });
}

}  // namespace kose
