// S and its gradient through the stored matrix.
#include <algorithm>

#include "common/frame.h"
#include "cpu/matrix/matrix.h"
#include "cpu/parallel.h"

namespace kose {
namespace {

// The coordinates are not searched for their frame unless the distances show a need: for long
// points that would be a third pass through memory.
template <class T>
Frame measure_in_frame(Matrix<T>& matrix, const Task<T>& task, bool products, int threads) {
  Pairs pairs = task.pairs;
  const bool median = pairs.parameter == kMedian;
  if (median) {
    const double found = find_median(matrix, task.in, pairs.d, pairs.family, products, threads);
    pairs.parameter = median_bandwidth(found, pairs.family);
  }
  Frame frame = make_frame<T>(pairs, 0, 1);
  if (!frame.finite()) return frame;
  if (!median || frame.scale != matrix.scale()) matrix.measure(frame.scale, products);
  if (pairs.family == kRiesz ? matrix.in_range() : matrix.finite()) return frame;
  frame = make_frame<T>(pairs, 0, largest_coordinate<T>(task.in, pairs.d));
  if (frame.finite() && frame.scale != matrix.scale()) matrix.measure(frame.scale, products);
  return frame;
}

template <class T>
Split split_sums(const Matrix<T>& matrix, const Task<T>& task, const Frame& frame) {
  const Index n = task.pairs.n, vectors = ceil_div(matrix.size(), kLanes<T>);
  const KernelTerms<T> terms(task.pairs, *task.profile);
  const Buffer<Vec<T>> rho(vectors), values(vectors), charges(vectors);
  const T* const value = reinterpret_cast<const T*>(values.data());
  const FlushSubnormals flush;
  Split sums;
  for (Index i = 0; i < n; ++i) {
    std::copy_n(reinterpret_cast<const Vec<T>*>(matrix.row(i)), vectors, rho.data());
    for (Index v = 0; task.profile->charged() && v < vectors; ++v) {
      const Vec<T> j = lane_numbers<T>() + T(v * kLanes<T>);
      charges[v] = Ops<Vec<T>>::keep(j != T(i) && j < T(matrix.size()), Vec<T>(1));
    }
    terms(Vec<T>(T(frame.rate)), rho.data(), values.data(), vectors, charges.data());
    const double own = frame.value * (task.u ? task.u[i] : 1);
    for (Index j = 0; j < i; ++j) sums.yy += own * value[j] * (task.u ? task.u[j] : 1);
    for (Index j = 0; j < task.pairs.m; ++j)
      sums.yx += own * value[n + j] * (task.v ? task.v[j] : 1);
  }
  return sums;
}

// Replaces each ρ with coefficient · weight · weight · slope, and returns S in the frame's units.
template <class T>
double evaluate(const Matrix<T>& matrix, const Task<T>& task, const Frame& frame, int threads) {
  using V = Vec<T>;
  constexpr Index kWidth = kLanes<T>, kRun = 64;  // vectors that are summed in T
  const Pairs& pairs = task.pairs;
  const Index n = pairs.n, size = matrix.size(), pitch = round_up(size, kWidth);
  // What each column counts for in a row of y, then in a row of x. If x has no rows, the second is
  // for y's potentials instead, and counts the pairs between the sets twice.
  const Index rows = matrix.rows();
  std::vector<T> charges(2 * pitch);
  const auto charge = [](T* to, Index count, const T* weights, double coefficient) {
    if (!weights) return void(std::fill_n(to, count, T(coefficient)));
    for (Index j = 0; j < count; ++j) to[j] = T(coefficient * weights[j]);
  };
  charge(&charges[0], n, task.u, pairs.yy);
  charge(&charges[n], pairs.m, task.v, pairs.yx);
  charge(&charges[pitch], n, task.u, rows > n ? pairs.yx : pairs.yy);
  charge(charges.data() + pitch + n, pairs.m, task.v, rows > n ? pairs.xx : 2 * pairs.yx);

  const KernelTerms<T> terms(pairs, *task.profile);
  const V rate(T(frame.rate));
  std::vector<double> potentials(rows), learned(rows * task.profile->learned());
  const double steps =
      (20.0 + 10 * task.profile->mixed()) * rows * matrix.columns(rows - 1) / kWidth;
  parallel_workers(rows, threads_for(threads, steps), [&] {
    return [&, flush = FlushSubnormals(), sums = LearnedSums<T>(*task.profile)](Index i) mutable {
      V* const row = reinterpret_cast<V*>(matrix.row(i));
      const T* const in_slopes = &charges[i < n ? 0 : pitch];
      const T* const in_values = rows > n ? in_slopes : &charges[pitch];
      const Index vectors = ceil_div(matrix.columns(i), kWidth);
      const V own(task.weight(i));
      for (Index first = 0; first < vectors; first += kRun) {
        const Index count = lesser(kRun, vectors - first);
        V values[kRun], counted[kRun], sum(0);
        const auto charge = [&](const T* of_columns, Index v) {
          const Index j = (first + v) * kWidth;
          return Ops<V>::keep(lane_numbers<T>() != V(T(i - j)), load(of_columns + j));
        };
        for (Index v = 0; v < count; ++v) counted[v] = charge(in_values, v);
        terms(rate, row + first, values, count, counted, sums.lanes());
        for (Index v = 0; v < count; ++v) {
          sum = Ops<V>::fma(values[v], counted[v], sum);
          row[first + v] *= charge(in_slopes, v) * own;
        }
        sums.spill(learned, i, task.weight(i) / 2);
        potentials[i] += xsimd::reduce_add(sum);
      }
    };
  });

  gather_learned(learned, *task.profile, frame, task.to_parameters);
  double sum = 0;
  for (Index i = 0; i < rows; ++i) {
    sum += task.weight(i) * potentials[i];
    if (T* slots = i < n ? task.grad_u : task.grad_v) {
      slots[i < n ? i : i - n] = T(frame.value * potentials[i]);
    }
  }
  return sum / 2;
}

}  // namespace

template <class T>
std::optional<double> matrix_sums(Task<T> task, bool products, int threads) {
  const Pairs& pairs = task.pairs;
  const XRows x_rows = pairs.xx                                        ? XRows::kAllColumns
                       : task.gradient.x || task.grad_u || task.grad_v ? XRows::kColumnsOfY
                                                                       : XRows::kNone;
  Matrix<T> matrix(task.in, pairs.d, x_rows, is_euclidean(pairs), threads);
  const Frame frame = measure_in_frame(matrix, task, products, threads);
  if (!frame.finite()) return std::nullopt;
  if (task.split) *task.split = split_sums(matrix, task, frame);
  const double sum = evaluate(matrix, task, frame, threads);
  if (task.gradient.y || task.gradient.x) matrix.pull(task.gradient, T(frame.gradient));
  return frame.value * sum;
}

template std::optional<double> matrix_sums(Task<float>, bool, int);
template std::optional<double> matrix_sums(Task<double>, bool, int);

}  // namespace kose
