// Each observation's gradient in the parameters, for Σ̂, from one pass over the pairs.
#include "cpu/rows/rows.h"

namespace kose {
namespace {

template <class T, class Kernel>
void contract_rows(const Entry<T>& entry, const T* jacobian, Index count, T* out, Index first,
                   Index rows) {
  using V = Vec<T>;
  using O = Ops<V>;
  constexpr Index kColumns = 4;  // independent sums, to hide the latency of each
  const Cloud<const T>& in = entry.in;
  const Index n = in.n, d = in.d;
  const T scale = T(entry.frame.scale);
  const Kernel kernel{V(T(entry.frame.rate)), entry.pairs.power};
  const auto own = load_rows(in.x + first * d, rows, d, scale);
  const Buffer<V> directions(kColumns * d);
  LaneSums<T> sums(count);

  for (Index j = 0; j < n; j += kColumns) {
    Index offset[kColumns];
    V slope[kColumns];
    for (Index k = 0; k < kColumns; ++k) offset[k] = lesser(j + k, n - 1) * d;
    sum_coordinates(d, slope, [&](Index c) __attribute__((always_inline)) {
#pragma GCC unroll 4
      for (Index k = 0; k < kColumns; ++k) {
        const V delta = O::fma(V(in.y[offset[k] + c]), V(scale), -own[c]);
        slope[k] = Kernel::add(slope[k], delta);
        directions[c * kColumns + k] = Kernel::direction(delta);
      }
    });
    for (Index k = 0; k < kColumns; ++k) slope[k] = j + k < n ? kernel(slope[k]).slope : V(0);
    for (Index q = 0; q < count; ++q) {
      const T* tangent = jacobian + q * n * d;
      V along[kColumns];
      sum_coordinates(d, along, [&](Index c) __attribute__((always_inline)) {
#pragma GCC unroll 4
        for (Index k = 0; k < kColumns; ++k) {
          along[k] = O::fma(directions[c * kColumns + k], V(tangent[offset[k] + c]), along[k]);
        }
      });
      sums.recent()[q] +=
          (slope[0] * along[0] + slope[1] * along[1]) + (slope[2] * along[2] + slope[3] * along[3]);
    }
    if ((j + kColumns) % sums.kTermsPerSpill == 0 || j + kColumns >= n) sums.spill(entry.pairs.yx);
  }
  for (Index q = 0; q < count; ++q) {
    for (Index r = 0; r < rows; ++r) {
      out[q * in.m + first + r] = T(entry.frame.gradient * sums.total(q, r));
    }
  }
}

}  // namespace

void contraction(const Context& context, const Pairs& pairs, const Arrays& in, Address jacobian,
                 Index count, Address out) {
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    const bool sorted = prefers_sorting(pairs);
    const double cycles = sorted ? (30.0 + 10 * count) * (pairs.n + pairs.m)
                                 : pair_count(pairs) * (8 + pairs.d * (2 + count)) / kLanes<T>;
    decltype(&contract_rows<T, Distance<Vec<T>>>) contract = nullptr;
    with_spatial_kernel<Vec<T>>(
        pairs, [&](auto tag) { contract = contract_rows<T, typename decltype(tag)::type>; });
    for_each_entry(pairs.batch, context.threads, 1000 + cycles, [&](Index index, int threads) {
      const Entry<T> entry(pairs, in, index);
      const T* tangents = at<const T>(jacobian, index * count * pairs.n * pairs.d);
      T* result = at<T>(out, index * count * pairs.m);
      if (!entry.frame.finite()) return void(std::fill_n(result, count * pairs.m, T(NAN)));
      if (sorted) return line_contraction(entry, tangents, count, result, threads);
      for_row_vectors<T>(0, pairs.m, threads, [&](Index first, Index rows) {
        contract(entry, tangents, count, result, first, rows);
      });
    });
  });
}

}  // namespace kose
