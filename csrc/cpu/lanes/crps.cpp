// The CRPS of many ensembles, one in each vector lane.
//
// With few members, any test for a special case costs as much as the score. So a block first takes
// a quick loop, which allows only for shared weights and missing observations. If that meets a
// number that is not finite, a careful loop does the block again.
#include "cpu/lanes/lanes.h"

namespace kose {
namespace {

// CRPS = between Σ w |y − x| − within Σ_{i<j} w w |y − y|, and these are its two sums.
template <class V>
struct Distances {
  V to_x, to_y;
};

// Rows go in twos, to share their loads.
template <class V>
KOSE_INLINE Distances<V> distances(Index n, const V* y, const V* w, V x) {
  using O = Ops<V>;
  V to_x(-0.0f), to_y(-0.0f);  // which, unlike +0, the compiler may drop from a sum
  Index i = 0;
  for (; i + 1 < n; i += 2) {
    const V first = y[i], second = y[i + 1];
    V to_first = w[i + 1] * O::abs(first - second), to_second(-0.0f);
    for (Index j = i + 2; j < n; ++j) {
      const V other = in_register(y[j]), weight = in_register(w[j]);
      to_first += weight * O::abs(first - other);
      to_second += weight * O::abs(second - other);
    }
    to_y += w[i] * to_first;
    if (i + 2 < n) to_y += w[i + 1] * to_second;
    to_x += O::fma(w[i], O::abs(first - x), w[i + 1] * O::abs(second - x));
  }
  if (i < n) to_x += w[i] * O::abs(y[i] - x);
  return {to_x, to_y};
}

template <class V>
struct Crps {
  V value, by_x;
};

// The CRPS times Ops::kSignScale, with a call of put(i, the gradient in y[i]). No member may be −0,
// and `signs` is room for n vectors. The score is homogeneous in y − x, so here it is taken as
// Σ (y − x) · gradient, which needs no pairs of its own.
template <class V, class Put>
KOSE_INLINE Crps<V> crps(Index n, const V* y, const V* w, V x, V between, V within, V* signs,
                         Put put) {
  using O = Ops<V>;
  V value(-0.0f), by_x(-0.0f);
  const auto finish = [&](Index i, V others) __attribute__((always_inline)) {
    const V error = y[i] - x, own = O::scaled_sign(error);
    const V gradient = w[i] * xsimd::fms(between, own, within * others);
    value += error * gradient;
    by_x -= w[i] * own;
    put(i, gradient);
  };
  // signs[j] holds Σ w sign(y[j] − y[i]) over the rows so far.
  const auto two_rows = [&](Index i, auto fresh) __attribute__((always_inline)) {
    const V first = y[i], second = y[i + 1], w_first = w[i], w_second = w[i + 1];
    const V mutual = O::scaled_sign(first - second);
    V to_first = fresh ? w_second * mutual : O::fma(w_second, mutual, signs[i]);
    V to_second = xsimd::fnma(w_first, mutual, fresh ? V(0) : signs[i + 1]);
    for (Index j = i + 2; j < n; ++j) {
      const V other = in_register(y[j]), weight = in_register(w[j]);
      const V a = O::scaled_sign(first - other), b = O::scaled_sign(second - other);
      to_first = O::fma(weight, a, to_first);
      to_second = O::fma(weight, b, to_second);
      signs[j] = xsimd::fnma(w_first, a, xsimd::fnma(w_second, b, fresh ? V(0) : signs[j]));
    }
    finish(i, to_first);
    finish(i + 1, to_second);
  };
  if (n > 1) two_rows(0, std::true_type());
  for (Index i = 2; i + 1 < n; i += 2) two_rows(i, std::false_type());
  if (n % 2) finish(n - 1, n > 1 ? signs[n - 1] : V(0));
  return {value, between * by_x};
}

template <class T>
class CrpsWorker {
  using V = Vec<T>;
  using O = Ops<V>;
  static constexpr Index kWidth = kLanes<T>;
  static constexpr bool kReadsBFloat16 = kHasBFloat16 && sizeof(T) == 4;
  // There may be more rows than the processor can follow, so each is fetched so many bytes ahead.
  static constexpr Index kAhead = 512;

  struct Formula {
    V between, within, floor;
    V spread;  // for the part of that name, and without the scale of the signs
    Mask<T> defined, irregular;
  };
  enum Row { kMembers, kPresent, kWeights, kUsualWeights, kSigns, kScratchRows };

 public:
  CrpsWorker(const Problem& problem, Index capacity)
      : problem_(problem),
        estimator_(*problem.estimator),
        planes_(problem, capacity),
        n_(problem.pairs.n),
        scratch_(kScratchRows * n_) {}

  Total operator()(const Block& block, std::vector<Index>& irregular) {
    const bool halves =
        lies_as_bfloat16(block, kY) && (!problem_[kGradY] || lies_as_bfloat16(block, kGradY));
    planes_.open(block, !halves);
    if (!usual_) usual_ = weigh(0, false, scratch(kUsualWeights));
    std::optional<Total> total;
    if (problem_[kU].is_shared() && block.count % kWidth == 0 &&
        xsimd::all(usual_->defined && !usual_->irregular)) {
      if constexpr (kReadsBFloat16) {
        if (halves) {
          total = quickly(block.count, bfloat16_plane<const BFloat16>(block, kY),
                          bfloat16_plane<BFloat16>(block, kGradY));
        }
      }
      if (!halves) total = quickly(block.count, planes_.in[kY], planes_.out[kGradY]);
    }
    const bool staged = !halves || !total;
    if (halves && !total) planes_.open(block);
    if (!total) total = carefully(block, irregular);
    planes_.close(block, staged);
    return *total;
  }

 private:
  V* scratch(Row row) const { return &scratch_[row * n_]; }

  __attribute__((noinline)) Formula weigh(Index entry, bool omit, V* weights) const {
    const Weighing<T> y(planes_.in[kU], problem_.narrows<T>(kU), entry, n_, 1,
                        estimator_.fair ? 2 : 1, omit, scratch(kMembers), weights,
                        scratch(kPresent));
    const Coefficients<V> by = estimator_(y.tally, Tally<V>::of_ones(1));
    const V half(T(problem_.factor / 2 / O::kSignScale));
    return {-half * by.yx, half * by.yy * V(T(estimator_.spread_weight)),
            by.floor,      V(T(problem_.factor)) * by.yy,
            by.defined,    y.irregular};
  }

  bool lies_as_bfloat16(const Block& block, Role role) const {
    const Elements first = block.in_place(problem_[role], kWidth);
    return kReadsBFloat16 && first && first.dtype == kBFloat16;
  }

  template <class Stored>
  Plane<Stored> bfloat16_plane(const Block& block, Role role) const {
    return {at<Stored>(problem_[role].locate(block.first).address), problem_[role].point, 1};
  }

  template <class Stored>
  std::optional<Total> quickly(Index count, Plane<const Stored> y, Plane<Stored> grad_y) const {
    if (problem_.discards_gradients) grad_y = {};
    const auto run = [&](auto members) -> std::optional<Total> {
      if (problem_.differentiates()) return quick_loop<members(), true>(count, y, grad_y);
      return quick_loop<members(), false>(count, y, grad_y);
    };
    if (problem_.parts) return quick_loop<0, true, true>(count, y, grad_y);
    // Few members stay in registers if the compiler knows how many they are.
    if constexpr (sizeof(T) == 4) {
      if (n_ == 1) return run(std::integral_constant<int, 1>());
      if (n_ == 2) return run(std::integral_constant<int, 2>());
      if (n_ == 3) return run(std::integral_constant<int, 3>());
      if (n_ == 4) return run(std::integral_constant<int, 4>());
    }
    return run(std::integral_constant<int, 0>());
  }

  // Calls body(entry, n, members, x, kept) for each vector of entries.
  template <int Members, bool Signs, class Stored, class Body>
  KOSE_INLINE void for_each_vector(Index count, Plane<const Stored> y, Body body) const {
    const Index n = Members ? Members : n_;
    const Plane<const T> x = planes_.in[kX];
    const Mask<T> always(!estimator_.omit && !estimator_.mask);
    V registers[Members ? Members : 1];
    V* const members = Members ? registers : scratch(kMembers);
    for (Index entry = 0; entry < count; entry += kWidth) {
      for (Index i = 0; i < n; ++i) {
        if (Members == 0 || Members > 2)
          __builtin_prefetch(y.at(entry, i) + kAhead / sizeof(Stored));
        members[i] = load(y.at(entry, i));
        if (Signs && O::kSignsIntegers) members[i] += V(0);  // which turns −0 into +0
      }
      const V observed = load(x.at(entry));
      body(entry, n, members, observed, observed == observed || always);
    }
  }

  template <int Members, bool Gradients, bool Parts = false, class Stored>
  __attribute__((noinline)) std::optional<Total> quick_loop(Index count,
                                                            Plane<const Stored> members,
                                                            Plane<Stored> grad_y) const {
    const V scale(Gradients ? 1 : O::kSignScale), floor = usual_->floor;
    const V between = scale * usual_->between, within = scale * usual_->within;
    const V* const weights = scratch(kUsualWeights);
    const Plane<const T> case_weights = planes_.in[kCaseWeights];
    const Plane<T> values = planes_.out[kValues], grad_x = planes_.out[kGradX];
    const V half_scale(sizeof(Stored) == 2 ? problem_[kGradY].first.half_scale : 1);
    V registers[Members ? Members : 1], poison(0);
    Results<V> sums;
    [[maybe_unused]] V* const signs = Members ? registers : scratch(kSigns);
    for_each_vector<Members, Gradients>(
        count, members,
        [&](Index entry, Index n, const V* y, V x, Mask<T> kept) __attribute__((always_inline)) {
          const V times = O::keep(kept, case_weights ? load(case_weights.at(entry)) : V(1));
          Crps<V> found;
          if constexpr (Gradients) {
            found = crps(n, y, weights, x, between, within, signs, [&](Index i, V gradient) {
              if (!grad_y) return;
              if (Members == 0 || Members > 2)
                __builtin_prefetch(grad_y.at(entry, i) + kAhead / sizeof(Stored), 1);
              store(grad_y.at(entry, i), half_scale * times * gradient);
            });
            if (grad_x) store(grad_x.at(entry), times * found.by_x);
          } else {
            const auto [to_x, to_y] = distances(n, y, weights, x);
            found.value = xsimd::fms(between, to_x, within * to_y);
          }
          const V raw = O::keep(kept, found.value), value = times * xsimd::max(raw, floor);
          poison = poisoned(poison, raw);
          sums.value += value;
          sums.kept += times;  // which also shows a weight that is not finite
          if (values) store(values.at(entry), O::select(kept, value, V(T(NAN))));
          if constexpr (Parts) {
            const Results<V> own = with_parts(*usual_, distances(n, y, weights, x), value, times);
            own.store_parts(planes_, entry, kept);
            sums.skill += O::keep(kept, own.skill);
            sums.spread += O::keep(kept, own.spread);
          }
        });
    if (xsimd::any(poisoned(poison, sums.kept + sums.skill + sums.spread) != V(0)))
      return std::nullopt;
    return sums.total();
  }

  static KOSE_INLINE Results<V> with_parts(const Formula& formula, Distances<V> sums, V value,
                                           V weight) {
    const V skill = V(O::kSignScale) * formula.between * sums.to_x;
    return {value, weight, weight * skill, weight * formula.spread * sums.to_y};
  }

  __attribute__((noinline)) Total carefully(const Block& block,
                                            std::vector<Index>& irregular) const {
    const Plane<const T> case_weights = planes_.in[kCaseWeights];
    const Plane<T> grad_y = planes_.out[kGradY], grad_x = planes_.out[kGradX];
    V *const weights = scratch(kWeights), *const present = scratch(kPresent);
    LaneTotals<T> totals(block, planes_, irregular);
    const auto body = [&](Index entry, Index n, const V* y, V x, Mask<T> kept) {
      const Formula formula = weigh(entry, estimator_.omit, weights);
      const Mask<T> defined = kept && formula.defined;
      V poison = poisoned(V(0), x);
      for (Index i = 0; i < n; ++i) poison = poisoned(poison, y[i]);
      const V weight = case_weights ? load(case_weights.at(entry)) : V(1);
      const V times = O::keep(defined, poison + weight);
      const Crps<V> found =
          crps(n, y, weights, x, formula.between, formula.within, scratch(kSigns),
               [&](Index i, V gradient) {
                 if (grad_y)
                   store(grad_y.at(entry, i), O::keep(present[i] > V(0), times * gradient));
               });
      if (grad_x) store(grad_x.at(entry), times * found.by_x);
      const Distances<V> sums =
          problem_.parts ? distances(n, y, weights, x) : Distances<V>{V(0), V(0)};
      const Mask<T> overflows =
          poison == V(0) && poisoned(V(0), found.value + sums.to_x + sums.to_y) != V(0);
      const V value = xsimd::max(found.value, formula.floor) * times;
      totals.add(entry,
                 with_parts(formula, {sums.to_x + poison, sums.to_y + poison}, value, weight), kept,
                 defined, formula.irregular || overflows);
    };
    for_each_vector<0, true>(block.count, planes_.in[kY], body);
    return totals.total();
  }

  const Problem& problem_;
  const Estimator estimator_;
  BlockPlanes<T> planes_;
  const Index n_;
  const Buffer<V> scratch_;
  std::optional<Formula> usual_;  // for entries with all their members, and shared weights
};

}  // namespace

template <class T>
Total crps_lanes(const Problem& problem, int threads) {
  const double n = problem.pairs.n;
  return sum_blocks<T, CrpsWorker<T>>(problem, threads, 10 * n + n * n);
}

template Total crps_lanes<float>(const Problem&, int);
template Total crps_lanes<double>(const Problem&, int);

}  // namespace kose
