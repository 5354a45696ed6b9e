// The sorted path for any kernel, and the contraction on the line. Each
// sorts once, then sends one set of charges after another through the kernel's line sums.
#include "cpu/line/line.h"

#include <algorithm>

#include "cpu/line/sort.h"
#include "cpu/parallel.h"

namespace kose {
namespace {

template <class T>
class SortedLine {
 public:
  struct Sums {
    Buffer<double> potential, field;
  };

  SortedLine(const Entry<T>& entry, int threads)
      : entry_(entry),
        size_(entry.in.size()),
        items_(sort_points(entry.in, threads)),
        z_(size_ + kLinePadding) {
    for (Index k = 0; k < size_; ++k) z_[k] = items_[k].coordinate();
    std::fill_n(&z_[size_], kLinePadding, z_[size_ - 1]);
  }

  Index index(Index k) const { return items_[k].index; }
  Sums empty_sums() const {
    return {Buffer<double>(size_ + kLinePadding), Buffer<double>(size_ + kLinePadding)};
  }

  // Point first + j carries charges[j] for j < count, or 1 if `charges` is null; the rest none.
  void sum(Index first, Index count, const T* charges, Sums& sums) const {
    const Buffer<double> charge(size_ + kLinePadding);
    for (Index k = 0; k < size_; ++k) {
      const Index j = index(k) - first, inside = std::uint64_t(j) < std::uint64_t(count);
      charge[k] = charges ? double(inside) * charges[j & -inside] : double(inside);
    }
    std::fill_n(&charge[size_], kLinePadding, 0.0);
    const double h = bandwidth(entry_.pairs, entry_.index);
    if (!entry_.profile || !entry_.profile->mixed()) return sum_kernel(charge, h, sums);
    const Sums part = empty_sums();
    for (int q = 0; q < entry_.profile->mixed(); ++q) {
      const double ratio = entry_.profile->template ratios<double>()[q];
      sum_kernel(charge, h / (entry_.pairs.family == kGaussian ? std::sqrt(ratio) : ratio),
                 q ? part : sums);
      for (Index k = 0; q && k < size_; ++k) {
        sums.potential[k] += part.potential[k];
        sums.field[k] += part.field[k];
      }
    }
  }

 private:
  void sum_kernel(const Buffer<double>& charge, double h, const Sums& sums) const {
    const Line line{size_, z_.data(), charge.data(), sums.potential.data(), sums.field.data()};
    const Pairs& pairs = entry_.pairs;
    if (is_absolute(pairs)) return absolute_scans(line);
    if (pairs.family == kLaplacian) return laplacian_scans(line, h);
    if (pairs.family == kGaussian) return gauss_transform(line, h, sizeof(T) == 8);
    power_multipole(line, pairs.parameter, entry_.frame, sizeof(T) == 8);
  }

  const Entry<T>& entry_;
  const Index size_;
  const Buffer<Sorted<T>> items_;
  const Buffer<double> z_;
};

}  // namespace

template <class T>
double line_sums(const Entry<T>& entry, const Cloud<T>& out, int threads) {
  const Pairs& pairs = entry.pairs;
  const Cloud<const T>& in = entry.in;
  const SortedLine<T> line(entry, threads);
  typename SortedLine<T>::Sums from[2] = {line.empty_sums(), line.empty_sums()};
  parallel_for(2, threads, [&](Index set) {
    set ? line.sum(in.n, in.m, in.m ? in.v : nullptr, from[1]) : line.sum(0, in.n, in.u, from[0]);
  });

  // Back in the points' own order, where the tests on them are predictable.
  const Buffer<Index> rank(in.size());
  for (Index k = 0; k < in.size(); ++k) rank[line.index(k)] = k;
  double sum = 0;
  for (Index i = 0; i < in.size(); ++i) {
    const double by_y = coefficient(pairs, i, 0), by_x = coefficient(pairs, i, in.n);
    const Index k = rank[i];
    const double potential = by_y * from[0].potential[k] + by_x * from[1].potential[k];
    sum += in.weight(i) * potential;
    if (T* slot = out.slot(i)) *slot = T(potential);
    if (T* point = out.point(i)) {
      *point = T(in.weight(i) * (by_y * from[0].field[k] + by_x * from[1].field[k]));
    }
  }
  return sum / 2;
}

// ∇_y k = -∇_x k, so the contraction is minus the field of charges equal to the Jacobian.
template <class T>
void line_contraction(const Entry<T>& entry, const T* jacobian, Index count, T* out, int threads) {
  const Index n = entry.in.n, m = entry.in.m;
  const SortedLine<T> line(entry, threads);
  parallel_for(count, threads, [&](Index q) {
    auto sums = line.empty_sums();
    line.sum(0, n, jacobian + q * n, sums);
    for (Index k = 0; k < n + m; ++k) {
      if (line.index(k) >= n) out[q * m + line.index(k) - n] = T(-entry.pairs.yx * sums.field[k]);
    }
  });
}

template double line_sums(const Entry<float>&, const Cloud<float>&, int);
template double line_sums(const Entry<double>&, const Cloud<double>&, int);
template void line_contraction(const Entry<float>&, const float*, Index, float*, int);
template void line_contraction(const Entry<double>&, const double*, Index, double*, int);

}  // namespace kose
