// Unweighted Riesz with β = 1 on the line, in one pass over the sorted points.
//
// A point's gradient depends only on how many points of each set lie below and above it. S is
// homogeneous in the points, so it equals Σ z ∂S/∂z; z is taken from the median to keep that small.
#include <vector>

#include "cpu/line/sort.h"
#include "cpu/parallel.h"

namespace kose {

template <class T>
double line_absolute_sums(const Entry<T>& entry, const Cloud<T>& out, int threads) {
  const Pairs& pairs = entry.pairs;
  const Index size = entry.in.size(), n = pairs.n, m = pairs.m;
  const Buffer<Sorted<T>> sorted = sort_points(entry.in, threads);
  const Sorted<T>* const items = sorted.data();
  const double median = items[size / 2].coordinate();

  // Chunks end between runs of ties.
  constexpr Index kChunk = 1 << 15;
  std::vector<Index> edges{0};
  while (edges.back() < size) {
    Index edge = lesser(size, edges.back() + kChunk);
    while (edge < size && items[edge].key == items[edge - 1].key) ++edge;
    edges.push_back(edge);
  }
  const Index chunks = edges.size() - 1;

  const auto count_x = [items, n](Index begin, Index end) {
    Index count = 0;
    for (Index k = begin; k < end; ++k) count += Index(items[k].index) >= n;
    return count;
  };
  std::vector<Index> x_before(chunks);
  parallel_for(chunks - 1, threads,
               [&](Index c) { x_before[c + 1] = count_x(edges[c], edges[c + 1]); });
  for (Index c = 1; c < chunks; ++c) x_before[c] += x_before[c - 1];

  std::vector<double> sums(chunks);
  parallel_for(chunks, threads, [&, n, m, median, items](Index chunk) {
    // Which set comes next is unpredictable, so tables and a spare slot take the place of branches.
    T spare;
    T* const gradients[2] = {out.y ? out.y : &spare, out.x ? out.x : &spare};
    const Index masks[2] = {out.y ? -1 : 0, out.x ? -1 : 0}, offsets[2] = {0, n};
    const double by_y[2] = {-pairs.yy / 2, -pairs.yx / 2}, by_x[2] = {-pairs.yx / 2, -pairs.xx / 2};
    double sum = 0;
    for (Index k = edges[chunk], last = edges[chunk + 1], x_below = x_before[chunk]; k < last;) {
      Index end = k + 1, x_through = x_below + (Index(items[k].index) >= n);
      for (; end < last && items[end].key == items[k].key; ++end) {
        x_through += Index(items[end].index) >= n;
      }
      // The number below, less the number above.
      const double x_balance = x_below + x_through - m,
                   y_balance = k + end - x_below - x_through - n;
      const double z = items[k].coordinate() - median;
      do {
        const Index i = items[k].index, set = i >= n;
        const double gradient = by_y[set] * y_balance + by_x[set] * x_balance;
        sum += gradient * z;
        gradients[set][(i - offsets[set]) & masks[set]] = T(gradient);
      } while (++k < end);
      x_below = x_through;
    }
    sums[chunk] = sum;
  });
  double total = 0;
  for (double sum : sums) total += sum;
  return total;
}

template double line_absolute_sums(const Entry<float>&, const Cloud<float>&, int);
template double line_absolute_sums(const Entry<double>&, const Cloud<double>&, int);

}  // namespace kose
