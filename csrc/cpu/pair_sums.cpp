// Chooses the algorithm for S and its gradient, from the shapes alone.
#include <algorithm>

#include "cpu/entry.h"
#include "cpu/parallel.h"

namespace kose {
namespace {

// Many entries, each small enough for a vector's worth of them to stay in cache.
template <class T>
bool prefers_lanes(const Pairs& pairs) {
  const Index points = pairs.n + pairs.m;
  return 2 * pairs.batch >= kLanes<T> && points <= (pairs.d == 1 ? 160 : 80) &&
         points * pairs.d <= 4096;
}

template <class T>
double entry_sums(const Entry<T>& entry, const Cloud<T>& out, int threads) {
  if (!entry.frame.finite()) {
    for (Index i = 0; i < out.size(); ++i) {
      if (out.point(i)) std::fill_n(out.point(i), out.d, T(NAN));
      if (out.slot(i)) *out.slot(i) = T(NAN);
    }
    return NAN;
  }
  const bool weighted = entry.in.u || entry.in.v;
  if (is_absolute(entry.pairs) && !weighted) return line_absolute_sums(entry, out, threads);
  if (prefers_sorting(entry.pairs)) return line_sums(entry, out, threads);
  if (entry.pairs.d <= kWidestNarrow) return narrow_sums(entry, out, threads);
  return wide_sums(entry, out, threads);
}

}  // namespace

void pair_sums(const Context& context, const Pairs& pairs, const Arrays& in, const Arrays& gradient,
               Address value) {
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    if (prefers_lanes<T>(pairs)) {
      return ensemble_sums<T>(pairs, in, gradient, at<T>(value), context.threads);
    }
    const double cycles = prefers_sorting(pairs)
                              ? 40.0 * (pairs.n + pairs.m)
                              : pair_count(pairs) * (8 + 2 * pairs.d) / kLanes<T>;
    for_each_entry(pairs.batch, context.threads, 1000 + cycles, [&](Index index, int threads) {
      const Cloud<T> out(pairs, gradient, index);
      *at<T>(value, index) = T(entry_sums(Entry<T>(pairs, in, index), out, threads));
    });
  });
}

// The CPU operations allocate what they need.
Index pair_scratch(bool, const Pairs&, Index) { return 0; }

}  // namespace kose
