// The stored matrix for the general form: lent to a kernel function that is written in torch, or
// shared by bandwidths that are being learned.
#include <algorithm>
#include <cmath>

#include "common/cloud.h"
#include "common/cpu.h"
#include "cpu/choice.h"
#include "cpu/matrix.h"
#include "cpu/parallel.h"

namespace kose {
namespace {

template <class T>
PointSets sets_of(const Pairs& pairs, const Arrays& arrays, Index entry) {
  const Cloud<T> cloud(pairs, arrays, entry);
  return {points_at(cloud.y, pairs.n, pairs.d), points_at(cloud.x, pairs.m, pairs.d)};
}

template <class T>
double cycles_for(const Pairs& pairs) {
  const Index size = pairs.n + pairs.m;
  return ((pairs.xx ? size : pairs.n) + 8.0) * size * (pairs.d + 32) / kLanes<T>;
}

// The caller's matrix has each pair among its rows twice, and each other pair once.
template <class T>
void take_slopes(const Matrix<T>& matrix, const T* from, Index rows, int threads) {
  const Index size = matrix.size();
  parallel_for(matrix.rows(), threads_for(threads, 0.5 * rows * size), [&](Index i) {
    T* const to = matrix.row(i);
    if (i >= rows) {
      for (Index j = 0; j < rows; ++j) to[j] = from[j * size + i];
      return;
    }
    for (Index j = 0; j < rows; ++j) to[j] = 2 * from[i * size + j];
    std::copy(from + i * size + rows, from + (i + 1) * size, to + rows);
    to[i] = 0;
  });
}

template <class T>
Pull lend(int threads, const Pairs& pairs, const Arrays& in, T* out, T* finite) {
  const Index size = pairs.n + pairs.m, rows = pairs.xx ? size : pairs.n;
  const bool euclidean = pairs.family != kLaplacian;
  const bool products = euclidean && products_pay<T>(size, pairs.d, true);
  const double cycles = cycles_for<T>(pairs);
  const auto matrices = std::make_shared<std::vector<std::optional<Matrix<T>>>>(pairs.batch);
  for_each_entry(pairs.batch, threads, cycles, [&](Index entry, int within) {
    const PointSets points = sets_of<T>(pairs, in, entry);
    const XRows x_rows = pairs.xx ? XRows::kAllColumns : XRows::kColumnsOfY;
    Matrix<T>& matrix = (*matrices)[entry].emplace(points, pairs.d, x_rows, euclidean, within);
    matrix.measure(1, products);
    finite[entry] =
        matrix.finite() || !std::isnan(largest_coordinate<T>(points, pairs.d)) ? 1 : T(NAN);
    parallel_for(rows, threads_for(within, 0.5 * rows * size), [&](Index i) {
      std::copy_n(matrix.row(i), size, out + (entry * rows + i) * size);
    });
  });
  return [=](Address slopes, Address to_y, Address to_x) {
    for_each_entry(pairs.batch, threads, cycles, [&](Index entry, int within) {
      Matrix<T>& matrix = *(*matrices)[entry];
      take_slopes(matrix, at<const T>(slopes, entry * rows * size), rows, within);
      matrix.pull(sets_of<T>(pairs, {to_y, to_x, 0, 0}, entry), euclidean ? 2 : 1);
    });
  };
}

}  // namespace

void bandwidth_sums(const Context& context, const Pairs& given, const Arrays& in,
                    const Arrays& gradient, Address value, const std::vector<double>& bandwidths,
                    Address to_bandwidths) {
  Pairs pairs = given;
  const Mixture mixture = Mixture::of(bandwidths, pairs);
  const Index count = bandwidths.size();
  for (double* term : {&pairs.yy, &pairs.yx, &pairs.xx}) *term /= count;
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    const bool products = is_euclidean(pairs) && products_pay<T>(pairs.n + pairs.m, pairs.d, true);
    for_each_entry(
        pairs.batch, context.threads, cycles_for<T>(pairs), [&](Index entry, int within) {
          const Cloud<T> from(pairs, in, entry), to(pairs, gradient, entry);
          std::vector<double> found(count);
          const Task<T> task{pairs,
                             &mixture,
                             sets_of<T>(pairs, in, entry),
                             sets_of<T>(pairs, gradient, entry),
                             from.u,
                             from.v,
                             to.u,
                             to.v,
                             nullptr,
                             found.data()};
          *at<T>(value, entry) = T(or_spoiled(task, matrix_sums(task, products, within)));
          for (Index q = 0; q < count; ++q)
            *at<T>(to_bandwidths, entry * count + q) = T(found[q] / bandwidths[q]);
        });
  });
}

Pull stored_distances(const Context& context, const Pairs& pairs, const Arrays& in, Address matrix,
                      Address finite) {
  if (context.is_double)
    return lend(context.threads, pairs, in, at<double>(matrix), at<double>(finite));
  return lend(context.threads, pairs, in, at<float>(matrix), at<float>(finite));
}

}  // namespace kose
