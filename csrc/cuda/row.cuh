// Small d: a thread keeps one row in registers, and reads its columns from shared memory.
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

// A row's sums: its field, its potential, and its share of S. They lack its own weight.
template <class T, int D>
struct RowTotals {
  T at[D + 2] = {};

  // The columns are of one set, and are summed on their own first, which keeps rounding small.
  template <class Metric>
  __device__ __forceinline__ void add(const AnyKernel<T, Metric>& any, const Mixture& mixture,
                                      const Point<T, D>& own, const Point<T, D>* columns, int count,
                                      int self, T times, T booked) {
#pragma unroll 1
    for (int k = 0; k < mixture.size; ++k) {
      const T ratio = mixture.ratio<T>(k);
      T field[D] = {}, potential = 0;
      any.stretched(ratio).visit([&](const auto& kernel) {
#pragma unroll(sizeof(T) == 4 && D <= 3 ? 2 : 1)
        for (int j = 0; j < count; ++j) {
          const Point<T, D> other = columns[j];
          T delta[D], rho = -T(0);  // which, unlike +0, the compiler may drop from the sum
#pragma unroll
          for (int c = 0; c < D; ++c) {
            delta[c] = own.at[c] - other.at[c];
            rho = Metric::add(rho, delta[c]);
          }
          const Terms<T> terms = kernel(rho);
          const T weight = j == self ? 0 : other.weight;
          potential += weight * terms.value;
#pragma unroll
          for (int c = 0; c < D; ++c)
            field[c] += weight * terms.slope * Metric::direction(delta[c]);
        }
      });
#pragma unroll
      for (int c = 0; c < D; ++c) at[c] += times * ratio * field[c];
      at[D] += times * potential;
      at[D + 1] += booked * potential;
    }
  }
};

// Calls run(Tag<Metric>, the padded d as a constant).
template <class T, class Run>
void with_row_kernel(const Pairs& pairs, Run run) {
  with_metric<T>(pairs, [&](auto metric) {
    if (pairs.d == 1) return run(metric, std::integral_constant<int, 1>());
    if (pairs.d <= 3) return run(metric, std::integral_constant<int, 3>());
    run(metric, std::integral_constant<int, kWidestNarrow>());
  });
}

}  // namespace kose
