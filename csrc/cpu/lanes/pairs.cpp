// Many small entries: each vector lane holds a whole entry, so no lane is wasted on padding.
#include <algorithm>

#include "cpu/entry.h"
#include "cpu/lanes/lanes.h"
#include "cpu/stretch.h"

namespace kose {
namespace {

template <class T, class Metric>
class PairWorker {
  using V = Vec<T>;
  using O = Ops<V>;
  static constexpr Index kWidth = kLanes<T>;
  static constexpr bool kInner = std::is_same_v<Metric, Inner>;

  struct Frames {
    V rate, value, gradient;
  };
  struct Sums {
    V within, rest;  // of S: the pairs within y, without the spread's weight, and the others
  };
  struct Weights {
    Coefficients<V> by;
    Mask<T> irregular;
  };

 public:
  PairWorker(const Problem& problem, Index capacity)
      : problem_(problem),
        pairs_(problem.pairs),
        terms_(pairs_, problem.profile),
        spread_weight_(T(problem.estimator ? problem.estimator->spread_weight : 1)),
        size_(pairs_.n + pairs_.m),
        planes_(problem, capacity),
        points_(size_ * pairs_.d),
        gradients_(size_ * pairs_.d),
        weights_(size_),
        present_(size_),
        potentials_(size_),
        slopes_(size_),
        values_(size_),
        charges_(size_),
        scales_(pairs_.d),
        given_scales_(pairs_.d, 1),
        of_row_(problem.profile),
        learned_(problem.profile.learned()),
        learned_at_zero_(learned_.size()) {
    if (problem.estimator && problem.estimator->fair < 1)
      at_zero_ = terms_.at_zero(learned_at_zero_.data());
    if (problem.scales) read(problem.scales, 1, pairs_.d, given_scales_.data());
    std::fill_n(weights_.data(), size_, V(1));
    std::fill_n(present_.data(), size_, V(1));
  }

  Total operator()(const Block& block, std::vector<Index>& irregular) {
    const FlushSubnormals flush;
    planes_.open(block);
    LaneTotals<T> totals(block, planes_, irregular);
    for (Index entry = 0; entry < block.count; entry += kWidth) {
      V largest = load_points(entry);
      if (problem_.stretches()) largest = stretch();
      const Weights& weights = weigh(entry, largest);
      if (problem_.estimator && (problem_[kU] || problem_[kV])) clear_weightless(largest);
      const Coefficients<V>& by = weights.by;
      const Frames frames = enter_frames(block.first + entry, block.count - entry, largest);
      const Sums sums = sum_pairs(by, frames.rate);

      const V within =
          O::fma(sums.within, frames.value, by.self_pairs * V(T(problem_.factor * at_zero_)));
      const V rest = sums.rest * frames.value, raw = O::fma(within, spread_weight_, rest);
      const Plane<const T> case_weights = planes_.in[kCaseWeights];
      const V weight = case_weights ? load(case_weights.at(entry)) : V(1);
      const V value = weight * O::select(raw < by.floor, by.floor, raw);
      totals.add(entry, {value, weight, weight * rest, V(-2) * weight * within}, by.kept,
                 by.defined, weights.irregular);
      store_gradients(entry, O::keep(by.defined, weight * frames.gradient), frames.value);
      if (!learned_.empty()) store_learned(block, entry, by, weight, frames.value);
    }
    planes_.close(block);
    return totals.total();
  }

 private:
  // Calls visit(set, i within the set, i among all points).
  template <class Visit>
  KOSE_INLINE void for_each_point(Visit visit) const {
    for (Index i = 0; i < pairs_.n; ++i) visit(kY, i, i);
    for (Index i = 0; i < pairs_.m; ++i) visit(kX, i, pairs_.n + i);
  }

  // Returns each lane's largest absolute coordinate, or NaN.
  V load_points(Index entry) {
    const Index d = pairs_.d;
    Magnitude<T> largest;
    for_each_point([&](Role set, Index i, Index k) {
      const Plane<const T> from = planes_.in[set];
      V* const to = &points_[k * d];
      for (Index c = 0; c < d; ++c) largest.add(to[c] = load(from.at(entry, i, c)));
    });
    return largest.lanes();
  }

  V largest_coordinate() const {
    Magnitude<T> largest;
    for (Index k = 0; k < size_ * pairs_.d; ++k) largest.add(points_[k]);
    return largest.lanes();
  }

  // As `Stretched` does. Where every coordinate is masked, each observation gets a NaN.
  V stretch() {
    const Index d = pairs_.d, first_masking = problem_.first_masking();
    Mask<T> any_left(false);
    for (Index c = 0; c < d; ++c) {
      V* const column = &points_[c];
      V low = V(T(INFINITY)), high = -low;
      for (Index k = 0; problem_.scales && !kInner && k < size_; ++k) {
        low = O::select(column[k * d] < low, column[k * d], low);
        high = O::select(column[k * d] > high, column[k * d], high);
      }
      Mask<T> there(true);
      for (Index k = first_masking; k < size_; ++k) there = there && column[k * d] == column[k * d];
      const V offset = shared_offset(low, high),
              scale = scales_[c] = O::keep(there, V(given_scales_[c]));
      for (Index k = 0; k < size_; ++k)
        column[k * d] = O::keep(there, (column[k * d] - offset) * scale);
      any_left = any_left || there;
    }
    for (Index k = pairs_.n; k < size_; ++k)
      points_[k * d] = O::select(any_left, points_[k * d], V(T(NAN)));
    return largest_coordinate();
  }

  const Weights& weigh(Index entry, V& largest) {
    const Index n = pairs_.n, m = pairs_.m, d = pairs_.d;
    if (!problem_.estimator) {
      for_each_point([&](Role set, Index i, Index k) {
        if (planes_.in[kU + set]) weights_[k] = load(planes_.in[kU + set].at(entry, i));
      });
      const Mask<T> all(true);
      return last_ = {{V(T(pairs_.yy)), V(T(pairs_.yx)), V(T(pairs_.xx)), V(0), V(0), V(0),
                       V(-T(INFINITY)), all, all},
                      !all};
    }
    const Estimator& estimator = *problem_.estimator;
    const bool omit = (estimator.omit || estimator.mask) && xsimd::any(largest != largest);
    if (last_is_usual_ && !omit) return last_;
    last_is_usual_ = !omit && problem_[kU].is_shared() && problem_[kV].is_shared();
    const int least = estimator.fair ? 2 : 1;
    const Weighing<T> y(planes_.in[kU], problem_.narrows<T>(kU), entry, n, d, least,
                        omit && estimator.omit, &points_[0], &weights_[0], &present_[0]);
    const Weighing<T> x(planes_.in[kV], problem_.narrows<T>(kV), entry, m, d,
                        estimator.both ? least : 1, omit, &points_[n * d], &weights_[n],
                        &present_[n]);
    if (omit) largest = largest_coordinate();
    return last_ = {estimator(y.tally, x.tally), y.irregular || x.irregular};
  }

  // They may be fill values, which must not set the frame. A NaN stays.
  void clear_weightless(V& largest) {
    bool any = false;
    for (Index k = 0; k < size_; ++k) {
      if (xsimd::all(weights_[k] > V(0))) continue;
      any = true;
      for (Index c = 0; c < pairs_.d; ++c)
        points_[k * pairs_.d + c] *= O::keep(weights_[k] > V(0), V(1));
    }
    if (any) largest = largest_coordinate();
  }

  // Finds each lane's frame and scales its points. Mostly one frame serves them all.
  Frames enter_frames(Index first, Index count, V largest) {
    const Mask<T> extreme =
        largest > V(T(kLongest)) || (largest > V(0) && largest < V(T(kShortest)));
    Frame each[kWidth];
    const bool one = !pairs_.bandwidths && (pairs_.family != kRiesz || !xsimd::any(extreme));
    if (one) {
      each[0] = usual_frame_;
    } else {
      const auto lanes = to_lanes<T>(largest);
      for (Index r = 0; r < kWidth; ++r) {
        each[r] = make_frame<T>(pairs_, first + lesser(r, count - 1), lanes[r]);
      }
    }
    const auto gather = [&](double Frame::* field, double times) {
      if (one) return V(T(each[0].*field * times));
      return from_lanes<T>([&](Index r) { return each[r].*field * times; });
    };
    const V scale = gather(&Frame::scale, 1), poison = poisoned(V(0), largest);
    if (xsimd::any(scale != V(1))) {
      for (Index k = 0; k < size_ * pairs_.d; ++k) points_[k] *= scale;
    }
    const double factor = problem_.sum_factor();
    return {gather(&Frame::rate, 1), gather(&Frame::value, factor) + poison,
            gather(&Frame::gradient, factor) + poison};
  }

  Sums sum_pairs(const Coefficients<V>& by, V rate) {
    const Index n = pairs_.n;
    if (problem_.differentiates()) std::fill_n(gradients_.data(), size_ * pairs_.d, V(0));
    if (planes_.out[kGradU] || planes_.out[kGradV]) std::fill_n(potentials_.data(), size_, V(0));
    const bool to_y = bool(planes_.out[kGradY]), to_x = bool(planes_.out[kGradX]);
    std::fill(learned_.begin(), learned_.end(), V(0));
    V yy(0), yx(0), xx(0), self_y(0), self_x(0);
    // A pair with itself pulls its point from both ends, of which `pull` keeps one.
    for (Index i = 0; kInner && problem_.estimator->fair < 1 && i < size_; ++i) {
      if (i < n) self_y += row(i, i, i + 1, spread_weight_ * by.self_y, rate, to_y);
      if (i >= n && pairs_.xx) self_x += row(i, i, i + 1, by.self_x, rate, to_x);
    }
    for (Index i = 0; pairs_.yy && i + 1 < n; ++i)
      yy += row(i, i + 1, n, spread_weight_ * by.yy, rate, to_y);
    for (Index i = n; pairs_.xx && i + 1 < size_; ++i)
      xx += row(i, i + 1, size_, by.xx, rate, to_x);
    // Long rows cost less for each pair.
    for (Index i = 0; pairs_.yx && i < lesser(n, pairs_.m); ++i) {
      yx += n < pairs_.m ? row(i, n, size_, by.yx, rate, to_y || to_x)
                         : row(n + i, 0, n, by.yx, rate, to_y || to_x);
    }
    return {O::fma(by.yy, yy, by.self_y * self_y),
            O::fma(by.xx, xx, O::fma(by.yx, yx, by.self_x * self_x))};
  }

  // The pairs of point i with the points in [begin, end), whose sum is returned without the
  // coefficient. Separate loops, with short chains of dependent steps, let the pairs overlap in the
  // core.
  V row(Index i, Index begin, Index end, V coefficient, V rate, bool pulls) {
    const V* const weights = weights_.data();
    V *const slopes = slopes_.data(), *const values = values_.data();
    Index j = begin;
    for (; j + 4 <= end; j += 4) distances<4>(i, j);
    for (; j < end; ++j) distances<1>(i, j);
    for (j = begin; problem_.profile.charged() && j < end; ++j)
      charges_[j] = weights[i] * weights[j];
    terms_(rate, slopes + begin, values + begin, end - begin, &charges_[begin], of_row_.lanes());
    for (std::size_t q = 0; q < learned_.size(); ++q)
      learned_[q] += coefficient * std::exchange(of_row_.lanes()[q], V(0));

    const V factor = (i == begin ? V(2) : V(1)) * coefficient * weights[i];
    V potential(0);
    for (j = begin; j < end; ++j) {
      potential = O::fma(values[j], weights[j], potential);
      slopes[j] *= factor * weights[j];
    }
    if (planes_.out[kGradU] || planes_.out[kGradV]) {
      for (j = begin; j < end; ++j) potentials_[j] = O::fma(values[j], factor, potentials_[j]);
      potentials_[i] = O::fma(potential, coefficient, potentials_[i]);
    }
    Index c = 0;
    for (; pulls && c + 4 <= pairs_.d; c += 4) pull<4>(i, begin, end, c);
    for (; pulls && c + 2 <= pairs_.d; c += 2) pull<2>(i, begin, end, c);
    if (pulls && c < pairs_.d) pull<1>(i, begin, end, c);
    return potential * weights[i];
  }

  template <int Count>
  KOSE_INLINE void distances(Index i, Index first) {
    const Index d = pairs_.d;
    const V *const own = &points_[i * d], *const others = &points_[first * d];
    V rho[Count];
    for (int k = 0; k < Count; ++k) rho[k] = V(0);
    for (Index c = 0; c < d; ++c) {
      for (int k = 0; k < Count; ++k) {
        if constexpr (kInner) {
          rho[k] = O::fma(own[c], others[k * d + c], rho[k]);
        } else {
          rho[k] = Metric::add(rho[k], own[c] - others[k * d + c]);
        }
      }
    }
    for (int k = 0; k < Count; ++k) slopes_[first + k] = rho[k];
  }

  template <int Count>
  KOSE_INLINE void pull(Index i, Index begin, Index end, Index first) {
    const Index d = pairs_.d;
    const V *const points = points_.data() + first, *const slopes = slopes_.data();
    V* const gradients = gradients_.data() + first;
    V own[Count], sum[Count];
    for (int c = 0; c < Count; ++c) own[c] = points[i * d + c], sum[c] = gradients[i * d + c];
    for (Index j = begin; j < end; ++j) {
      const V slope = slopes[j];
#pragma GCC unroll 4
      for (int c = 0; c < Count; ++c) {
        if constexpr (kInner) {
          sum[c] = O::fma(slope, points[j * d + c], sum[c]);
          gradients[j * d + c] = O::fma(slope, own[c], gradients[j * d + c]);
        } else {
          const V direction = Metric::direction(own[c] - points[j * d + c]);
          sum[c] = O::fma(slope, direction, sum[c]);
          gradients[j * d + c] = xsimd::fnma(slope, direction, gradients[j * d + c]);
        }
      }
    }
    for (int c = 0; c < Count; ++c) gradients[i * d + c] = sum[c];
  }

  // A factor of zero gives zero, even where the sums are NaN.
  void store_gradients(Index entry, V for_points, V for_weights) const {
    const bool stretched = problem_.stretches();
    const Index d = pairs_.d;
    for_each_point([&](Role set, Index i, Index k) {
      if (const Plane<T> to = planes_.out[kGradY + set]) {
        const Mask<T> counts = present_[k] > V(0) && for_points != V(0);
        V* const from = &gradients_[k * d];
        for (Index c = 0; stretched && c < d; ++c) from[c] *= scales_[c];
        for (Index c = 0; c < d; ++c)
          store(to.at(entry, i, c), O::keep(counts, from[c] * for_points));
      }
      if (const Plane<T> to = planes_.out[kGradU + set])
        store(to.at(entry, i), potentials_[k] * for_weights);
    });
  }

  void store_learned(const Block& block, Index entry, const Coefficients<V>& by, V weight,
                     V factor) const {
    const Array& to = problem_.to_parameters;
    for (std::size_t q = 0; q < learned_.size(); ++q) {
      const V of_self = spread_weight_ * by.self_pairs * T(problem_.factor * learned_at_zero_[q]);
      const auto lanes = to_lanes<T>(O::keep(by.defined, weight * learned_[q] * factor));
      const auto besides = to_lanes<T>(O::keep(by.defined, weight * of_self));
      const double times = problem_.profile.learned_factor(q, usual_frame_);
      for (Index r = 0; r < lesser(kWidth, block.count - entry); ++r) {
        const double found = times * lanes[r] + besides[r];
        write(&found, 1, to.locate(block.first + entry + r) + q * to.point, 1);
      }
    }
  }

  const Problem& problem_;
  const Pairs pairs_;
  const Frame usual_frame_ = make_frame<T>(pairs_, 0, 1);
  const KernelTerms<T> terms_;
  const V spread_weight_;
  const Index size_;
  BlockPlanes<T> planes_;
  const Buffer<V> points_, gradients_, weights_, present_, potentials_, slopes_, values_, charges_,
      scales_;
  std::vector<T> given_scales_;
  LearnedSums<T> of_row_;
  std::vector<V> learned_;
  std::vector<double> learned_at_zero_;
  double at_zero_ = 1;
  Weights last_;
  bool last_is_usual_ = false;  // whether it is that of any entry with all its points
};

}  // namespace

template <class T>
Total pair_lanes(const Problem& problem, int threads) {
  const Pairs& pairs = problem.pairs;
  const double cycles = 200 + (pair_count(pairs) + 3 * (pairs.n + pairs.m)) * (6 + 3 * pairs.d);
  Total total;
  with_any_metric<Vec<T>>(pairs, [&](auto tag) {
    total = sum_blocks<T, PairWorker<T, typename decltype(tag)::type>>(problem, threads, cycles);
  });
  return total;
}

template Total pair_lanes<float>(const Problem&, int);
template Total pair_lanes<double>(const Problem&, int);

}  // namespace kose
