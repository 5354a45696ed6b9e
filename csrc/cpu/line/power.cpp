// Riesz with any β on sorted points, by the fast multipole method (Greengard and Rokhlin, 1987).
//
// Sources and targets each form a binary tree of intervals. For a target at offset r·a in its
// interval, and a source at offset s·b in one whose centre is D before it,
//   |D + r·a - s·b|^(β-1) = |D|^(β-1) Σ_p Σ_q f_(p+q) · (r·a / D)^p / p! · (-s·b / D)^q / q!,
// where f_k = (β-1)(β-2)…(β-k). So each source interval holds its charges' moments Σ b^q / q!, and
// each target interval collects its field's derivatives in a. In those terms, every move from one
// interval to another is a convolution. Leaves too close for the series are summed pair by pair.
#include <algorithm>
#include <array>
#include <cmath>
#include <utility>
#include <vector>

#include "common/kernels.h"
#include "cpu/line/line.h"
#include "cpu/simd.h"

namespace kose {
namespace {

constexpr double kRatio = 0.375;  // of the series' successive terms, at worst
constexpr Index kSourceLeaf = 16, kTargetLeaf = 32;

// A node of a tree. Its left child is the next node.
struct Interval {
  Index begin, end, right;
  double centre, radius;

  bool leaf() const { return right == 0; }
  template <class X>
  X in_radii(X length) const {
    return length / (radius > 0 ? radius : 1.0);
  }
};

template <class T>
void grow(std::vector<Interval>& tree, const T* z, Index begin, Index end, Index leaf) {
  const Index node = tree.size();
  const double low = z[begin], high = z[end - 1], centre = (low + high) / 2;
  tree.push_back({begin, end, 0, centre, greater(high - centre, centre - low)});
  if (end - begin <= leaf) return;
  const Index middle = begin + ceil_div(end - begin, 2 * leaf) * leaf;
  grow(tree, z, begin, middle, leaf);
  tree[node].right = tree.size();
  grow(tree, z, middle, end, leaf);
}

constexpr auto kOverFactorial = [] {
  std::array<double, 33> each{1};
  for (std::size_t k = 1; k < each.size(); ++k) each[k] = each[k - 1] / k;
  return each;
}();

template <class T>
class Multipole {
  // What the series leave out is below the precision of T.
  static constexpr int kOrder = sizeof(T) == 4 ? 16 : 32;
  using Series = std::array<double, kOrder>;
  using Wide = Vec<double>;
  static constexpr Index kWidth = kLanes<double>;
  static_assert(kTargetLeaf % kLanes<T> == 0 && kSourceLeaf % kWidth == 0 &&
                kWidth <= kLinePadding);

  // What distant sources give within a target interval, over β.
  struct Local {
    double potential;  // at the centre
    Series field;

    // The potential and the field at an offset.
    template <class X>
    std::pair<X, X> at(X offset, double radius) const {
      X integral(0), sum(0);
#pragma GCC unroll 32
      for (int p = kOrder - 1; p >= 0; --p) {
        integral = integral * offset + field[p] * kOverFactorial[p + 1];
        sum = sum * offset + field[p] * kOverFactorial[p];
      }
      return {integral * offset * radius + potential, sum};
    }
  };

 public:
  Multipole(const Line& line, double beta, const Frame& frame)
      : line_(line),
        beta_(beta),
        frame_(frame),
        z_(line.size + kTargetLeaf),
        source_z_(line.size + kSourceLeaf),
        charge_(line.size + kSourceLeaf) {
    Index count = 0;
    for (Index k = 0; k < line.size; ++k) {
      source_z_[count] = z_[k] = T(line.z[k] * frame.scale);
      charge_[count] = T(line.charge[k]);
      count += line.charge[k] != 0;
    }
    std::fill_n(line.potential, line.size + kLinePadding, 0.0);
    std::fill_n(line.field, line.size + kLinePadding, 0.0);
    if (count == 0) return;
    std::fill_n(&z_[line.size], kTargetLeaf, z_[line.size - 1]);
    std::fill_n(&source_z_[count], kSourceLeaf, source_z_[count - 1]);
    std::fill_n(&charge_[count], kSourceLeaf, T(0));
    grow(sources_, source_z_.data(), 0, count, kSourceLeaf);
    grow(targets_, z_.data(), 0, line.size, kTargetLeaf);
  }

  void run() {
    if (sources_.empty()) return;
    falling_[0] = 1 / beta_, falling_[1] = 1;
    for (int k = 1; k + 1 < 2 * kOrder; ++k) falling_[k + 1] = falling_[k] * (beta_ - k);
    moments_.resize(sources_.size());
    locals_.resize(targets_.size());
    for (Index node = sources_.size() - 1; node >= 0; --node) gather(node);
    interact(0, 0);
    for (Index node = 0; node < Index(targets_.size()); ++node) scatter(node);
  }

 private:
  // Term k of the series, times x^k.
  static Series scaled(const double* series, double x) {
    Wide powers(1);
#pragma GCC unroll 4
    for (int bit = 1; bit < kWidth; bit *= 2, x *= x) {
      const Wide has_bit = from_lanes<double>([bit](Index r) { return r & bit; });
      powers *= xsimd::select(has_bit > Wide(0), Wide(x), Wide(1));
    }
    Series out;
    for (int k = 0; k < kOrder; k += kWidth, powers *= x) store(&out[k], load(series + k) * powers);
    return out;
  }

  // Term p is Σ_k weights[k] · series[p + step · k].
  static Series convolved(const Series& weights, const double* series, int step) {
    Series out;
    for (int p = 0; p < kOrder; p += kWidth) {
      Wide sum(0);
#pragma GCC unroll 32
      for (int k = 0; k < kOrder; ++k) {
        sum = xsimd::fma(Wide(weights[k]), load(series + p + step * k), sum);
      }
      store(&out[p], sum);
    }
    return out;
  }

  // About a new centre: derivatives if `step` is 1, and moments if it is -1.
  static Series shifted(const Series& series, double shift, int step) {
    double padded[3 * kOrder] = {};
    std::copy(series.begin(), series.end(), padded + kOrder);
    return convolved(scaled(kOverFactorial.data(), shift), padded + kOrder, step);
  }

  static void add(Series& sum, const Series& more, double times = 1) {
    for (int k = 0; k < kOrder; k += kWidth) store(&sum[k], load(&sum[k]) + load(&more[k]) * times);
  }

  // A source interval's moments, from its points or its children.
  void gather(Index node) {
    const Interval& own = sources_[node];
    Series& moments = moments_[node];
    if (own.leaf()) {
      Wide sums[kOrder];
      std::fill_n(sums, kOrder, Wide(0));
      for (Index k = own.begin; k < own.end; k += kWidth) {
        const Wide offset = own.in_radii(Wide::load_unaligned(&source_z_[k]) - own.centre);
        Wide term = Wide::load_unaligned(&charge_[k]);
#pragma GCC unroll 32
        for (int q = 0; q < kOrder; ++q, term *= offset) sums[q] += term;
      }
      for (int q = 0; q < kOrder; ++q) moments[q] = xsimd::reduce_add(sums[q]) * kOverFactorial[q];
      return;
    }
    for (Index child : {node + 1, own.right}) {
      const double shift = own.in_radii(sources_[child].centre - own.centre);
      const double shrink = own.in_radii(sources_[child].radius);
      add(moments, shifted(scaled(moments_[child].data(), shrink), shift, -1));
    }
  }

  void interact(Index target, Index source) {
    const Interval &to = targets_[target], &from = sources_[source];
    const double apart = to.centre - from.centre;
    const double larger = greater(to.radius, from.radius), smaller = lesser(to.radius, from.radius);
    if (larger <= kRatio * (std::abs(apart) - smaller)) {
      if (apart != 0) translate(target, source, apart);  // or else all the points coincide
    } else if (to.leaf() && from.leaf()) {
      add_directly(to, from);
    } else if (from.leaf() || (!to.leaf() && to.radius > from.radius)) {
      for (Index child : {target + 1, to.right}) interact(child, source);
    } else {
      for (Index child : {source + 1, from.right}) interact(target, child);
    }
  }

  void translate(Index target, Index source, double apart) {
    const double slope = std::copysign(std::pow(std::abs(apart), beta_ - 1), apart);
    const Series moments = scaled(moments_[source].data(), -sources_[source].radius / apart);
    const Series field = convolved(moments, falling_ + 1, 1);
    Wide potential(0);
    for (int q = 0; q < kOrder; q += kWidth) potential += load(&moments[q]) * load(falling_ + q);
    Local& local = locals_[target];
    local.potential += slope * apart * xsimd::reduce_add(potential);
    add(local.field, scaled(field.data(), targets_[target].radius / apart), slope);
  }

  void add_directly(const Interval& to, const Interval& from) const {
    using V = Vec<T>;
    const Power<V> kernel{V(T(frame_.rate)), 0};
    for (Index k = to.begin; k < to.end; k += kLanes<T>) {
      const V own = load(&z_[k]);
      V potential(0), field(0);
#pragma GCC unroll 4
      for (Index j = from.begin; j < from.begin + kSourceLeaf; ++j) {
        const V delta = own - source_z_[j];
        const Terms<V> terms = kernel(delta * delta);
        potential = xsimd::fma(terms.value, V(charge_[j]), potential);
        field = xsimd::fma(terms.slope * delta, V(charge_[j]), field);
      }
      const auto potentials = to_lanes<T>(potential), fields = to_lanes<T>(field);
      for (Index r = 0; r < lesser(kLanes<T>, to.end - k); ++r) {
        line_.potential[k + r] += potentials[r];
        line_.field[k + r] += fields[r];
      }
    }
  }

  // Hands a target interval's polynomial to its children, or to its points.
  void scatter(Index node) {
    const Interval& own = targets_[node];
    const Local& local = locals_[node];
    if (own.leaf()) return evaluate(own, local);
    for (Index child : {node + 1, own.right}) {
      const double shift = own.in_radii(targets_[child].centre - own.centre);
      const double shrink = own.in_radii(targets_[child].radius);
      locals_[child].potential += local.at(shift, own.radius).first;
      add(locals_[child].field, scaled(shifted(local.field, shift, 1).data(), shrink));
    }
  }

  void evaluate(const Interval& own, const Local& local) const {
    for (Index k = own.begin; k < own.end; k += kWidth) {
      const Wide offset = own.in_radii(Wide::load_unaligned(&z_[k]) - own.centre);
      const auto [potential, field] = local.at(offset, own.radius);
      store(line_.potential + k, (load(line_.potential + k) + potential * beta_) * frame_.value);
      store(line_.field + k, (load(line_.field + k) + field) * frame_.gradient);
    }
  }

  const Line line_;
  const double beta_;
  const Frame frame_;
  const Buffer<T> z_, source_z_, charge_;  // in the frame's units; only charged points are sources
  std::vector<Interval> sources_, targets_;
  std::vector<Series> moments_;
  std::vector<Local> locals_;
  double falling_[2 * kOrder];  // f_k, from f_(-1) = 1 / β
};

}  // namespace

void power_multipole(const Line& line, double beta, const Frame& frame, bool full_precision) {
  const FlushSubnormals flush;
  if (full_precision) return Multipole<double>(line, beta, frame).run();
  Multipole<float>(line, beta, frame).run();
}

}  // namespace kose
