// The way through a problem's batch: in vector lanes, or an entry at a time.
#include <algorithm>

#include "cpu/choice.h"
#include "cpu/parallel.h"

namespace kose {
namespace {

template <class T>
Total solve_in(const Problem& problem, int threads) {
  const Choice choice = choose_for_batch<T>(problem);
  if (choice.algorithm == kCrpsLanes) return crps_lanes<T>(problem, threads);
  if (choice.algorithm == kPairLanes) return pair_lanes<T>(problem, threads);
  if (choice.algorithm == kFields) return fields<T>(problem, threads);
  constexpr double kCyclesPerCost = 4;  // two threads at 2 GHz
  return sum_in_groups(
      problem.pairs.batch, threads, choice.cost * kCyclesPerCost,
      [&](Index entry, int within) { return score_entry<T>(problem, entry, within); });
}

// Calls run(T{}) with the type to compute in. Bandwidths far apart need double's range of squares.
template <class Run>
auto with_range(const Context& context, const Problem& problem, Run run) {
  constexpr double kWidestRatio = 0x1p40;
  const double* const ratios = problem.profile.ratios<double>();
  const bool spread = std::any_of(ratios, ratios + problem.profile.mixed(),
                                  [](double ratio) { return ratio > kWidestRatio; });
  return context.is_double || spread ? run(double{}) : run(float{});
}

}  // namespace

Total sum_in_groups(Index items, int threads, double cycles,
                    const std::function<Total(Index, int)>& score) {
  constexpr Index kMostGroups = 1024;
  const Index length = ceil_div(items, kMostGroups);
  std::vector<Total> totals(ceil_div(items, length));
  for_each_entry(totals.size(), threads, length * cycles, [&](Index group, int within) {
    for (Index item = group * length; item < lesser(items, (group + 1) * length); ++item)
      totals[group] += score(item, within);
  });
  Total sum{};
  for (const Total& total : totals) sum += total;
  return sum;
}

Total solve(const Context& context, const Problem& problem) {
  if (problem.pairs.batch == 0) return {};
  return with_range(context, problem,
                    [&](auto zero) { return solve_in<decltype(zero)>(problem, context.threads); });
}

void pair_sums(const Context& context, const Pairs& pairs, const Arrays& in, const Arrays& gradient,
               Address value) {
  solve(context, Problem(pairs, in, gradient, value, context.is_double ? kFloat64 : kFloat32));
}

std::vector<std::vector<double>> score_work(const Context& context, const Score& score,
                                            const Layouts& layouts, const Addresses& addresses) {
  const Layout& y = layouts[slot::kY];
  const Problem problem(score, Axes(score.batch, 0, y),
                        Axes(score.vector, score.batch.size() + 1, y), layouts, addresses);
  return with_range(context, problem, [&](auto zero) { return all_work<decltype(zero)>(problem); });
}

}  // namespace kose
