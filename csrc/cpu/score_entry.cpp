// One entry's loss: its missing points, weights and bandwidth, and then its pairwise sum.
#include <algorithm>
#include <cmath>

#include "common/frame.h"
#include "cpu/choice.h"
#include "cpu/stretch.h"

namespace kose {
namespace {

// The points, or from kGradY their gradients.
PointSets sets_of(const Problem& problem, const Origins& origins, Role y) {
  const auto points = [&](Role role, Index size) {
    return Points{origins[role], size, problem[role].point, problem[role].step};
  };
  return {points(y, problem.pairs.n), points(Role(y + kX), problem.pairs.m)};
}

// One point set, less what is omitted, with its weights scaled so that the largest is 1.
class Side {
 public:
  Points points, gradient;
  std::vector<double> weights;  // empty if none are given
  Tally<double> tally;

  Side(const Problem& problem, const Origins& origins, Role set, const Points& in,
       const Points& out)
      : points(in), gradient(out) {
    const Index size = in.size;
    const Estimator& estimator = *problem.estimator;
    if (const Elements given = origins[kU + set]) {
      weights.resize(size);
      read(given, problem[Role(kU + set)].point, size, weights.data());
    }
    if (estimator.omit || !weights.empty()) leave_out(estimator.omit, problem.pairs.d);
    for (double weight : weights) {
      if (!(weight >= 0 && weight <= DBL_MAX)) throw Refusal();
    }
    if (weights.empty()) {
      tally = Tally<double>::of_ones(points.size);
      return;
    }
    const double largest = *std::max_element(weights.begin(), weights.end());
    for (double& weight : weights) tally.add(largest > 0 ? weight /= largest : 0);
  }

  // Those of positive weight, which `indices` must outlive.
  Points counted(std::vector<Index>& indices) const {
    if (weights.empty()) return points;
    for (Index i = 0; i < points.size; ++i) {
      if (weights[i] > 0) indices.push_back(points.chosen ? points.chosen[i] : i);
    }
    return {points.first, Index(indices.size()), points.stride, points.step, indices.data()};
  }

 private:
  bool has_nan(Index i, Index d) const {
    return any_piece<float>(points[i], points.step, d, [](const float* piece, Index count) {
      int found = 0;
      for (Index k = 0; k < count; ++k) found |= piece[k] != piece[k];
      return found;
    });
  }

  // It may be a fill value, which must not set the entry's frame.
  bool is_weightless(Index i, Index d) const {
    if (weights.empty() || weights[i] != 0) return false;
    return !std::isnan(largest_coordinate<double>({points.part(i, 1), {}}, d));
  }

  void leave_out(bool missing, Index d) {
    for (Index i = 0; i < points.size; ++i) {
      if (is_weightless(i, d) || (missing && has_nan(i, d))) {
        gradient.part(i, 1).fill(d, 0);
        continue;
      }
      if (!weights.empty()) weights[present_.size()] = weights[i];
      present_.push_back(i);
    }
    if (Index(present_.size()) == points.size) return;
    if (!weights.empty()) weights.resize(present_.size());
    points.size = gradient.size = present_.size();
    points.chosen = gradient.chosen = present_.data();
  }

  std::vector<Index> present_;
};

template <class T>
double sums_or_nan(const Task<T>& task, int threads) {
  // A NaN bandwidth is the median of points that are not finite.
  return or_spoiled(task,
                    std::isnan(task.pairs.parameter) ? std::nullopt : task_sums(task, threads));
}

// S with the coefficients and weights as they are given.
template <class T>
double plain_sums(const Problem& problem, const Origins& at, Pairs pairs, int threads) {
  return sums_or_nan<T>(
      {pairs, &problem.profile, sets_of(problem, at, kY), sets_of(problem, at, kGradY),
       at[kU].as<T>(), at[kV].as<T>(), at[kGradU].as<T>(), at[kGradV].as<T>()},
      threads);
}

template <class T>
double weighted_sums(const Problem& problem, const Profile& profile, const Side& y, const Side& x,
                     const Pairs& pairs, Split& split, double* to_parameters, int threads) {
  const std::vector<T> u(y.weights.begin(), y.weights.end()), v(x.weights.begin(), x.weights.end());
  Task<T> task{pairs,
               &profile,
               {y.points, x.points},
               {y.gradient, x.gradient},
               u.empty() ? nullptr : u.data(),
               v.empty() ? nullptr : v.data(),
               nullptr,
               nullptr,
               problem.parts ? &split : nullptr,
               to_parameters};
  const bool both = problem.estimator->both;
  if (pairs.parameter == kMedian && !(both && finds_own_median<T>(shape_of(task)))) {
    std::vector<Index> of_y, of_x;
    const PointSets counted{both ? y.counted(of_y) : Points{}, x.counted(of_x)};
    const double median = find_median<T>(counted, pairs.d, pairs.family, threads);
    task.pairs.parameter = median_bandwidth(median, pairs.family);
  }
  return sums_or_nan(task, threads);
}

}  // namespace

template <class T>
Total score_entry(const Problem& problem, Index entry, int threads) {
  const Origins origins = problem.locate(entry);
  Pairs pairs = problem.pairs;
  pairs.parameter = bandwidth(pairs, entry);
  pairs.bandwidths = 0;
  const double weight = case_weight(origins);
  const auto result = [&](double value, bool kept, double skill = NAN, double spread = NAN) {
    const Total found = written(origins, {value, kept ? weight : 0, skill, spread});
    return kept ? found : Total{};
  };
  if (!problem.estimator) {
    // Here zero is a bad bandwidth like any other, and does not ask for the median.
    if (pairs.parameter == kMedian) pairs.parameter = NAN;
    return result(plain_sums<T>(problem, origins, pairs, threads), true);
  }

  std::optional<Profile> own;
  if (!problem.parameters.is_shared()) own = problem.profile_of(entry, pairs);
  const Profile& profile = own ? *own : problem.profile;
  std::vector<double> learned(profile.learned()), learned_at_zero(learned);
  const auto write_learned = [&] {
    const Array& to = problem.to_parameters;
    if (to) write(learned.data(), learned.size(), to.locate(entry), to.point);
  };

  const Estimator& estimator = *problem.estimator;
  const PointSets given = sets_of(problem, origins, kY), out = sets_of(problem, origins, kGradY);
  std::optional<Stretched<T>> stretched;
  if (problem.stretches()) stretched.emplace(problem, given, out, threads);
  const PointSets &points = stretched ? stretched->points : given,
                  &gradient = stretched ? stretched->gradient : out;
  const Side y(problem, origins, kY, points.y, gradient.y),
      x(problem, origins, kX, points.x, gradient.x);
  const bool emptied = stretched && stretched->all_masked();
  const Coefficients<double> by = estimator(y.tally, emptied ? Tally<double>() : x.tally);
  if (!by.defined) {
    out.y.fill(pairs.d, 0);
    out.x.fill(pairs.d, 0);
    write_learned();
    return result(NAN, by.kept && weight != 0);
  }
  const double factor = weight * problem.sum_factor();
  pairs.n = y.points.size;
  pairs.m = x.points.size;
  pairs.yy = factor * by.yy * estimator.spread_weight;
  pairs.yx = factor * by.yx;
  pairs.xx = factor * by.xx;
  if (pairs.family == kDot) {
    pairs.self_y = 2 * by.self_y / by.yy;
    pairs.self_x = estimator.both ? 2 * by.self_x / by.xx : 0;
  }
  const auto lopsided = [&](const Side& side) {
    return estimator.fair && !side.weights.empty() && side.tally.pairs < kLeastPairWeight;
  };
  const bool needs_range = lopsided(y) || (estimator.both && lopsided(x));
  Split split;
  const double sum =
      (needs_range ? weighted_sums<double>
                   : weighted_sums<T>)(problem, profile, y, x, pairs, split,
                                       learned.empty() ? nullptr : learned.data(), threads);
  if (stretched) stretched->write_gradient();
  double self_pairs = weight * problem.factor * by.self_pairs;
  if (pairs.family == kRadial && by.self_pairs) {
    const double at_zero = KernelTerms<T>(pairs, profile).at_zero(learned_at_zero.data());
    for (std::size_t q = 0; q < learned.size(); ++q)
      learned[q] += estimator.spread_weight * self_pairs * learned_at_zero[q];
    self_pairs *= at_zero;
  }
  write_learned();
  const double value = greater(sum + estimator.spread_weight * self_pairs, by.floor);
  if (std::isnan(sum)) return result(NAN, true);
  return result(value, true, factor * by.yx * split.yx,
                -2 * (factor * by.yy * split.yy + self_pairs));
}

template Total score_entry<float>(const Problem&, Index, int);
template Total score_entry<double>(const Problem&, Index, int);

}  // namespace kose
