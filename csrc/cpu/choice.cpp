#include "cpu/choice.h"

#include <atomic>
#include <cmath>
#include <numeric>

#include "cpu/costs.h"
#include "cpu/entry.h"
#include "cpu/fields/channels.h"

namespace kose {
namespace {

// What one entry takes: counts of its calls, points, vectors moved and vector operations, which
// costs.h weighs. A change to what they count needs those weights measured again.
using Work = std::array<double, kCounts>;

std::atomic<int> forced{-1};

// A lane sums over all coordinates, or all points, in one chain whose rounding must stay small. It
// holds its whole entry in cache.
constexpr Index kLongestLaneSum = 256, kMostLaneNumbers = 8192;
// A stored matrix may have this many elements, or as many as the points themselves.
constexpr double kMostStored = 1 << 22;
// Beyond this, the wide tiles' sums along d would round too often.
constexpr Index kWidestTile = 8192;
constexpr double kL1Bytes = 32768, kL2Bytes = 524288;

// Vector operations for one kernel value and slope.
double kernel_steps(const Shape& shape) {
  const int kernels = greater(1, shape.profile->mixed());
  if (shape.profile->program()) return 12.0 + 4 * shape.profile->program().size();
  if (const double power = shape.pairs.power; power && power != 0.5 && power != 1)
    return 36.0 * kernels;
  if (shape.pairs.family != kRiesz) return 12.0 * kernels;
  return is_absolute(shape.pairs) ? 1 : shape.pairs.parameter == 1 ? 8 : 30;
}

// Vector operations for one coordinate of a pair's gradient by differences.
double pull_steps(const Pairs& pairs) { return is_euclidean(pairs) ? 2 : 5; }

// Pairs, counted once for each of their ends that gets a gradient.
double pulls(const Shape& shape) {
  const double n = shape.pairs.n, m = shape.pairs.m;
  return shape.to_y * n * (n + m) + shape.to_x * m * (n + (shape.pairs.xx ? m : 0));
}

template <class T>
Index piece_length(const Shape& shape) {
  // Each piece reads y again and has its own gradient of it. One that stays in cache repays that
  // only if it is many times y's size. Otherwise pieces are long, and only keep y's sums short.
  constexpr Index kTimesIfCached = 16, kTimesSamples = 4, kShortest = 64, kLongest = 4096;
  constexpr Index kPieceBytes = 1 << 18, kFewestPieces = 4;
  const Pairs& pairs = shape.pairs;
  if (pairs.xx || shape.to_u || shape.profile->learned()) return pairs.m;
  const Index cached = lesser<Index>(kLongest, kPieceBytes / (pairs.d * sizeof(T)));
  const bool repays = cached >= greater(kShortest, kTimesIfCached * pairs.n);
  const Index length = round_up(repays ? cached : greater(kLongest, kTimesSamples * pairs.n), 16);
  return pairs.m >= kFewestPieces * length ? length : pairs.m;
}

template <class T>
std::optional<Work> piece_work(Algorithm algorithm, const Shape& shape) {
  const Pairs& pairs = shape.pairs;
  constexpr double kWidth = kLanes<T>;
  const double n = pairs.n, m = pairs.m, d = pairs.d, size = n + m;
  const double vectors = ceil_div(pairs.d, kLanes<T>), steps = kernel_steps(shape);
  const double moved = size + shape.to_y * n + shape.to_x * m;
  // The tiles' pairs, with their rows and columns padded.
  const auto tiled = [&](Index rows) {
    const auto block = [&](Index a, Index b) {
      return double(round_up(a, rows)) * ceil_div(b, kLanes<T>);
    };
    const auto within = [&](Index a) { return block(a, a) * (a <= 64 ? 1 : 0.5 + 32.0 / a); };
    return within(pairs.n) + block(pairs.n, pairs.m) + (pairs.xx ? within(pairs.m) : 0);
  };
  const double rows = n * (1 + (m > 0)) + (pairs.xx ? m : 0);

  if (pairs.family == kDot && algorithm != kWide) return std::nullopt;
  const bool sorts = prefers_sorting(pairs) && !shape.profile->learned();
  if (algorithm == kLine) {
    if (!sorts) return std::nullopt;
    const bool scans = !is_absolute(pairs) || shape.weighted;
    return Work{1, size, scans * size * greater(1, shape.profile->mixed())};
  }
  if (algorithm == kNarrow) {
    // The costs of the sort and its scans are known, but not those of the expansions.
    if (pairs.d > kWidestNarrow || (sorts && !is_scanned(pairs))) return std::nullopt;
    const double padded = padded_coordinates(pairs.d), all = tiled(2);
    return Work{
        1,           (size + n) * d, rows * (1 + d),
        all * steps, all * padded,   all * padded * (shape.to_y || shape.to_x) * pull_steps(pairs)};
  }
  // Sorting wins by far there, and it sums in double.
  if (sorts && size > kLongestLaneSum) return std::nullopt;
  const double stored = n * size + m * (pairs.xx ? size : n);
  const double by_differences = is_euclidean(pairs) ? 1 : 2.5;
  if (algorithm == kWide) {
    if (pairs.d > kWidestTile && stored <= size * d && pairs.family != kDot) return std::nullopt;
    const double packed = round_up(pairs.n, 16) * (2 + size / 256) + round_up(pairs.m, 16);
    const double beyond_cache = lesser(size, 384.0) * d * sizeof(T) > kL2Bytes;
    return Work{1,
                packed * (vectors + 4),
                packed * vectors * beyond_cache,
                tiled(1) * (steps + 6),
                tiled(4) * d * by_differences,
                pulls(shape) * vectors * by_differences,
                moved * vectors};
  }
  if (size < 2 || stored > greater(kMostStored, size * d)) return std::nullopt;
  if (algorithm == kProducts && !is_euclidean(pairs)) return std::nullopt;
  const double rows_measured = pairs.xx ? size - 1 : lesser(n, size - 1);
  const double padded_rows = rows_measured <= 2 ? 2 : round_up(rows_measured, 4);
  const double measured = padded_rows * greater(2.0, size + 3 - padded_rows / 2);
  const double x_rows = pairs.xx || shape.to_x ? m : 0;
  const double evaluated = n * size + x_rows * round_up(pairs.xx ? size : n, kLanes<T>);
  const double fetched = size * (1 + (shape.to_y || shape.to_x));
  return Work{1,
              fetched * (1 + d / 512),
              (fetched + moved - size) * vectors,
              n + x_rows,
              evaluated * (12 + steps) / kWidth,
              measured * (1 + d / 512),
              measured * vectors * by_differences,
              pulls(shape) * vectors * pull_steps(pairs)};
}

template <class T>
std::optional<Work> entry_work(Algorithm algorithm, Shape shape, Index& piece) {
  const Index m = shape.pairs.m;
  piece = shape.pairs.m = algorithm == kLine ? m : piece_length<T>(shape);
  std::optional<Work> work = piece_work<T>(algorithm, shape);
  if (work && piece < m) {
    for (double& count : *work) count *= double(m) / piece;
  }
  return work;
}

template <class T>
std::optional<Work> lane_work(Algorithm algorithm, const Problem& problem, const Shape& shape) {
  const Pairs& pairs = problem.pairs;
  const double size = pairs.n + pairs.m, d = pairs.d, numbers = size * d, all = pair_count(pairs);
  const bool gradients = problem.differentiates();
  const double moved = d * (size + shape.to_y * pairs.n + shape.to_x * pairs.m);
  const double transposed = problem[kY].stride() == 1 ? 0 : moved * kLanes<T>;
  if (greater(size, d) > kLongestLaneSum) return std::nullopt;
  Work work{};
  if (algorithm == kCrpsLanes) {
    if (!problem.is_crps()) return std::nullopt;
    work = {1, moved, transposed, all};
  } else {
    if (pairs.parameter == kMedian || numbers > kMostLaneNumbers ||
        !problem.parameters.is_shared()) {
      return std::nullopt;
    }
    const double pair_steps = all * d * (2 + gradients * (1 + pull_steps(pairs)));
    const double bytes = (1 + gradients) * numbers * sizeof(Vec<T>);
    work = {size,
            moved,
            transposed,
            all * (kernel_steps(shape) + 6),
            pair_steps,
            pair_steps * (bytes > kL1Bytes),
            moved * kLanes<T> * (3 * bytes > kL2Bytes)};
  }
  // A lone vector of entries leaves a second thread idle, which an entry at a time would not.
  const Index vectors = greater<Index>(2, ceil_div(pairs.batch, kLanes<T>));
  for (double& count : work) count *= double(vectors) / pairs.batch;
  return work;
}

// The others would copy each entry first, or fetch its coordinates one by one.
bool streams_fields(const Problem& problem) {
  // With more points, a copy is a small part of the work, and products halve the rest.
  constexpr Index kMostIfCopied = 9, kMostChannels = 512;
  const Pairs& pairs = problem.pairs;
  const Index size = pairs.n + pairs.m, channels = channels_of(problem[kY]);
  const bool takes = problem.estimator && !problem.estimator->both && pairs.family == kRiesz &&
                     !problem[kU] && !problem[kV] && size <= kMostFieldPoints &&
                     channels <= kMostChannels;
  if (!takes || forced >= 0) return takes && forced == kFields;
  return pairs.d > kLongestLaneSum &&
         (channels > 1 || (problem.stretches() && size <= kMostIfCopied));
}

Shape shape_of(const Problem& problem) {
  return {problem.pairs,         &problem.profile,      problem[kU] || problem[kV],
          bool(problem[kGradY]), bool(problem[kGradX]), bool(problem[kGradU])};
}

double cost_of(Algorithm algorithm, const Work& work) {
  return std::inner_product(work.begin(), work.end(), kCosts[algorithm], 0.0);
}

// Keeps the cheaper, unless one of them is the algorithm that is forced.
void consider(Choice& best, Algorithm algorithm, const std::optional<Work>& work, Index piece) {
  if (!work || (best.algorithm == forced && std::isfinite(best.cost))) return;
  const double cost = cost_of(algorithm, *work);
  if (cost < best.cost || algorithm == forced) best = {algorithm, cost, piece};
}

}  // namespace

void force_algorithm(int algorithm) { forced = algorithm; }

template <class T>
Choice choose_for_entry(const Shape& given) {
  // An upstream gradient of zero clears the coefficients, and must not make the pairs look few.
  Shape shape = given;
  if (!shape.pairs.yy && !shape.pairs.yx) shape.pairs.yx = 1;
  Choice best{kWide, INFINITY, shape.pairs.m};
  for (Algorithm algorithm : {kLine, kNarrow, kWide, kDifferences, kProducts}) {
    Index piece;
    const std::optional<Work> work = entry_work<T>(algorithm, shape, piece);
    consider(best, algorithm, work, piece);
  }
  return best;
}

template <class T>
Choice choose_for_batch(const Problem& problem) {
  const Shape shape = shape_of(problem);
  const Pairs& pairs = problem.pairs;
  if (streams_fields(problem)) return {kFields, 0, pairs.m};
  Choice best = choose_for_entry<T>(shape);
  // An entry at a time, coordinates that do not lie in rows are fetched one by one.
  constexpr double kCostToGather = 0.7;
  if (problem[kY].step != 1) best.cost += kCostToGather * (2 + shape.to_y) * pairs.n * pairs.d;
  for (Algorithm algorithm : {kCrpsLanes, kPairLanes}) {
    consider(best, algorithm, lane_work<T>(algorithm, problem, shape), pairs.m);
  }
  return best;
}

template <class T>
bool products_pay(Index size, Index d) {
  const Profile plain;
  const Shape shape{{1, size, 0, d, kGaussian, 1, 0, 1, 0, 0}, &plain, false, false, false, false};
  const auto products = piece_work<T>(kProducts, shape);
  const auto differences = piece_work<T>(kDifferences, shape);
  return products && cost_of(kProducts, *products) < cost_of(kDifferences, *differences);
}

template <class T>
std::vector<std::vector<double>> all_work(const Problem& problem) {
  const Shape shape = shape_of(problem);
  std::vector<std::vector<double>> found(kAlgorithms);
  for (int k = 0; k < kAlgorithms; ++k) {
    Index piece;
    const std::optional<Work> work = k <= kPairLanes ? lane_work<T>(Algorithm(k), problem, shape)
                                                     : entry_work<T>(Algorithm(k), shape, piece);
    if (work) found[k].assign(work->begin(), work->end());
  }
  return found;
}

template Choice choose_for_entry<float>(const Shape&);
template Choice choose_for_entry<double>(const Shape&);
template bool products_pay<float>(Index, Index);
template bool products_pay<double>(Index, Index);
template Choice choose_for_batch<float>(const Problem&);
template Choice choose_for_batch<double>(const Problem&);
template std::vector<std::vector<double>> all_work<float>(const Problem&);
template std::vector<std::vector<double>> all_work<double>(const Problem&);

}  // namespace kose
