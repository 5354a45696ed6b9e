// The median of the stored distances, by Floyd and Rivest's selection: a sample brackets it, and
// one pass collects the few that lie within the bracket.
#include <algorithm>
#include <cmath>

#include "common/frame.h"
#include "cpu/choice.h"
#include "cpu/matrix/matrix.h"

namespace kose {

template <class T>
std::pair<T, T> Matrix<T>::middle() const {
  using V = Vec<T>;
  constexpr Index kWidth = kLanes<T>, kFewest = 1000;  // below which a sample saves nothing
  constexpr T kInfinity = T(INFINITY);
  const Index size = this->size(), pairs = size * (size - 1) / 2;
  const Buffer<T> within(pairs + kWidth);

  T low = 0, high = kInfinity;
  Index count = 0;
  std::uint64_t state = 1;
  for (Index k = pairs < kFewest ? 0 : std::cbrt(double(pairs) * pairs); k > 0; --k) {
    state = state * 6364136223846793005u + 1442695040888963407u;  // Knuth's generator
    const T rho = row((state >> 40) * size >> 24)[(state >> 16 & 0xffffff) * size >> 24];
    if (rho > 0) within[count++] = rho;
  }
  if (const Index reach = 2 * std::sqrt(count); 4 * reach < count) {  // four standard errors
    T *const sample = within.data(), *const lower = sample + count / 2 - reach;
    std::nth_element(sample, lower, sample + count);
    low = *lower;
    std::nth_element(lower, lower + 2 * reach, sample + count);
    high = lower[2 * reach];
  }

  for (;; low = 0, high = kInfinity) {  // again only if the bracket misses
    Index positive = 0, below = 0;
    count = 0;
    for (Index j = 1; j < size; ++j) {
      const T* const from = row(j);
      for (Index i = 0; i < j; i += kWidth) {
        const V rho = load(from + i);
        const auto counts = lane_numbers<T>() < V(T(j - i)) && rho > V(0), under = rho < V(low);
        positive += __builtin_popcountll(counts.mask());
        below += __builtin_popcountll((counts && under).mask());
        for (auto lanes = (counts && !under && rho <= V(high)).mask(); lanes; lanes &= lanes - 1) {
          within[count++] = from[i + __builtin_ctzll(lanes)];
        }
      }
    }
    if (positive == 0) return {0, 0};
    const Index lower = (positive - 1) / 2 - below, upper = positive / 2 - below;
    if (lower < 0 || upper >= count) continue;
    T* const first = within.data();
    std::nth_element(first, first + upper, first + count);
    return {lower == upper ? first[upper] : *std::max_element(first, first + upper), first[upper]};
  }
}

template <class T>
double find_median(Matrix<T>& matrix, const PointSets& points, Index d, int family, bool products,
                   int threads) {
  const auto distance = [&](auto middle) {
    if (family == kLaplacian) return (double(middle.first) + middle.second) / 2;
    return (std::sqrt(double(middle.first)) + std::sqrt(double(middle.second))) / 2;
  };
  matrix.measure(1, products);
  if (matrix.finite()) {
    const double median = distance(matrix.middle());
    if (median >= 1 / kLongest) return median;
  }
  // Some squares are out of range, or all are zero.
  const double largest = largest_coordinate<double>(points, d);
  if (std::isnan(largest)) return largest;
  Matrix<double> wide(points, d, XRows::kAllColumns, family != kLaplacian, threads);
  wide.measure(unit_scale<double>(largest), false);
  return distance(wide.middle()) / wide.scale();
}

template <class T>
double find_median(const PointSets& points, Index d, int family, int threads) {
  if (points.size() < 2) return std::isnan(largest_coordinate<double>(points, d)) ? NAN : 0;
  Matrix<T> matrix(points, d, XRows::kAllColumns, family != kLaplacian, threads);
  const bool products = family != kLaplacian && products_pay<T>(points.size(), d);
  return find_median(matrix, points, d, family, products, threads);
}

double median_bandwidth(double median, int family) {
  if (median == 0) throw Refusal();
  return median_rule(median, family);
}

double median_distance(const Context& context, int family, Address points, Index n, Index d) {
  double median = 0;
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    median = find_median<T>({points_at(at<T>(points), n, d), {}}, d, family, context.threads);
  });
  return median;
}

template std::pair<float, float> Matrix<float>::middle() const;
template std::pair<double, double> Matrix<double>::middle() const;
template double find_median(Matrix<float>&, const PointSets&, Index, int, bool, int);
template double find_median(Matrix<double>&, const PointSets&, Index, int, bool, int);
template double find_median<float>(const PointSets&, Index, int, int);
template double find_median<double>(const PointSets&, Index, int, int);

}  // namespace kose
