// The Hessian of S times a tangent: double backward and forward-over-reverse, in linear memory.
#include "common/curvature.h"

#include "cpu/rows/rows.h"

namespace kose {
namespace {

template <class T, class Kernel>
void curve_rows(const Entry<T>& entry, const Cloud<const T>& tangent, const Cloud<T>& out,
                Index first, Index rows) {
  using V = Vec<T>;
  using O = Ops<V>;
  const Cloud<const T>& in = entry.in;
  const Frame& frame = entry.frame;
  const Index d = in.d;
  const T scale = T(frame.scale);
  const Kernel kernel{V(T(frame.rate)), entry.pairs.power};
  const auto own = load_rows(in.point(first), rows, d, scale);
  const auto own_velocity = load_rows(tangent.point(first), rows, d, scale);
  const V weight = from_lanes<T>([&](Index r) { return in.weight(first + lesser(r, rows - 1)); });
  const V d_weight =
      from_lanes<T>([&](Index r) { return tangent.weight(first + lesser(r, rows - 1), 0); });
  const V lanes = from_lanes<T>([](Index r) { return r; });
  const std::vector<T> at_rest(d);

  LaneSums<T> sums(d + 2);
  V *const field = sums.recent(), &value = field[d], &drift = field[d + 1];
  for (Index begin = 0, end; begin < in.size(); begin = end) {
    end = lesser(begin + sums.kTermsPerSpill, begin < in.n ? in.n : in.size());
    const double times = coefficient(entry.pairs, first, begin);
    if (times == 0) continue;
    for (Index j = begin; j < end; ++j) {
      const T* other = in.point(j);
      const T* velocity = tangent.point(j) ? tangent.point(j) : at_rest.data();
      V found[2];
      V &rho = found[0], &along = found[1];
      sum_coordinates(d, found, [&](Index c) __attribute__((always_inline)) {
        const V delta = own[c] - V(scale * other[c]);
        rho = Kernel::add(rho, delta);
        along = O::fma(Kernel::direction(delta), own_velocity[c] - V(scale * velocity[c]), along);
      });
      const Change<V> change = pair_change(kernel, rho, along, weight, d_weight, V(in.weight(j)),
                                           V(tangent.weight(j, 0)));
      value += O::select(lanes == V(T(j - first)), V(0), change.value);
      drift += change.drift;
      for (Index c = 0; c < d; ++c) {
        const V direction = Kernel::direction(own[c] - V(scale * other[c]));
        field[c] += change.by_direction * direction +
                    change.by_velocity * (own_velocity[c] - V(scale * velocity[c]));
      }
    }
    sums.spill(times);
  }

  for (Index r = 0; r < rows; ++r) {
    if (T* slot = out.slot(first + r)) {
      *slot =
          T(frame.value * sums.total(d, r) + frame.gradient / frame.scale * sums.total(d + 1, r));
    }
    for (Index c = 0; out.point(first) && c < d; ++c) {
      out.point(first + r)[c] = T(frame.gradient * sums.total(c, r));
    }
  }
}

}  // namespace

void curvature(const Context& context, const Pairs& pairs, const Arrays& in, const Arrays& tangent,
               const Arrays& out) {
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    const double cycles = 1000 + pair_count(pairs) * (30 + 10 * pairs.d) / kLanes<T>;
    decltype(&curve_rows<T, Absolute<Vec<T>>>) curve = nullptr;
    with_kernel<Vec<T>>(pairs,
                        [&](auto tag) { curve = curve_rows<T, typename decltype(tag)::type>; });
    for_each_entry(pairs.batch, context.threads, cycles, [&](Index index, int threads) {
      const Entry<T> entry(pairs, in, index);
      const Cloud<const T> moves(pairs, tangent, index);
      const Cloud<T> result(pairs, out, index);
      const auto run = [&](Index first, Index rows) { curve(entry, moves, result, first, rows); };
      if (result.has(0)) for_row_vectors<T>(0, pairs.n, threads, run);
      if (result.has(pairs.n)) for_row_vectors<T>(pairs.n, result.size(), threads, run);
    });
  });
}

}  // namespace kose
