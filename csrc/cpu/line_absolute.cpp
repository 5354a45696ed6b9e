// Riesz with β = 1 on the line, in one pass over the sorted points.
//
// With Q the weight and M the weight times coordinate of a set's points on each side of z,
//   Σ q sign(z - z') = Q_below - Q_above,   Σ q |z - z'| = z (Q_below - Q_above) - (M_below -
//   M_above).
// S is homogeneous in the points, so it equals Σ z ∂S/∂z and needs no M. Coordinates are taken from
// the median, to keep those sums small.
#include <vector>

#include "cpu/parallel.h"
#include "cpu/sort.h"

namespace kose {
namespace {

struct Mass {
  double weight[2] = {}, moment[2] = {};  // of y, and of x

  KOSE_INLINE void add(const Mass& other, double times = 1) {
    for (int set = 0; set < 2; ++set) {
      weight[set] += times * other.weight[set];
      moment[set] += times * other.moment[set];
    }
  }
};

template <class T, bool Weighted>
double scan(const Entry<T>& entry, const Cloud<T>& out, int threads) {
  const Pairs& pairs = entry.pairs;
  const Cloud<const T> in = entry.in;
  const Index size = in.size(), n = in.n;
  const Buffer<Sorted<T>> sorted = sort_points(in, threads);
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

  const auto mass_of = [&](Index begin, Index end) __attribute__((always_inline)) {
    Mass mass;
    Index observations = 0;
    for (Index k = begin; k < end; ++k) {
      const Index i = items[k].index, set = i >= n;
      observations += set;
      if (!Weighted) continue;
      mass.weight[set] += in.weight(i);
      mass.moment[set] += in.weight(i) * (items[k].coordinate() - median);
    }
    if (!Weighted) mass.weight[0] = end - begin - observations, mass.weight[1] = observations;
    return mass;
  };
  std::vector<Mass> below(chunks + 1);
  parallel_for(chunks, threads, [&](Index c) { below[c + 1] = mass_of(edges[c], edges[c + 1]); });
  for (Index c = 0; c < chunks; ++c) below[c + 1].add(below[c]);

  std::vector<double> sums(chunks);
  const double by[2][2] = {{-pairs.yy / 2, -pairs.yx / 2}, {-pairs.yx / 2, -pairs.xx / 2}};
  parallel_for(chunks, threads, [&](Index chunk) {
    // Which set comes next is unpredictable, so unwanted gradients go to `unused`, not a branch.
    T unused;
    T* const gradients[2] = {out.y ? out.y : &unused, out.x ? out.x : &unused};
    const Index masks[2] = {out.y ? -1 : 0, out.x ? -1 : 0}, offsets[2] = {0, n};
    Mass balance;  // below minus above
    balance.add(below[chunk], 2);
    balance.add(below[chunks], -1);
    double sum = 0;
    const auto emit = [&](const Sorted<T>& item) __attribute__((always_inline)) {
      const Index i = item.index, set = i >= n;
      const double z = item.coordinate() - median;
      const double field = by[set][0] * balance.weight[0] + by[set][1] * balance.weight[1];
      const double gradient = Weighted ? field * in.weight(i) : field;
      sum += gradient * z;
      gradients[set][(i - offsets[set]) & masks[set]] = T(gradient);
      if (!Weighted || !out.slot(i)) return;
      *out.slot(i) = T(field * z - by[set][0] * balance.moment[0] - by[set][1] * balance.moment[1]);
    };
    for (Index k = edges[chunk], last = edges[chunk + 1], end; k < last; k = end) {
      for (end = k + 1; end < last && items[end].key == items[k].key;) ++end;
      const Mass ties = end == k + 1 ? mass_of(k, k + 1) : mass_of(k, end);
      balance.add(ties);
      emit(items[k]);
      for (Index tie = k + 1; tie < end; ++tie) emit(items[tie]);
      balance.add(ties);
    }
    sums[chunk] = sum;
  });
  double total = 0;
  for (double sum : sums) total += sum;
  return total;
}

}  // namespace

template <class T>
double line_absolute_sums(const Entry<T>& entry, const Cloud<T>& out, int threads) {
  if (entry.in.u || entry.in.v) return scan<T, true>(entry, out, threads);
  return scan<T, false>(entry, out, threads);
}

template double line_absolute_sums(const Entry<float>&, const Cloud<float>&, int);
template double line_absolute_sums(const Entry<double>&, const Cloud<double>&, int);

}  // namespace kose
