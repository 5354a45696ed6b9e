// Many small entries: each vector lane holds a whole entry, so no lane is wasted on padding.
#include <algorithm>

#include "cpu/entry.h"
#include "cpu/parallel.h"
#include "cpu/transpose.h"

namespace kose {
namespace {

template <class T, class Kernel>
class EnsembleWorker {
  using V = Vec<T>;
  using O = Ops<V>;
  static constexpr Index kWidth = kLanes<T>;

  struct Frames {
    V scale, rate, value, gradient;
  };

 public:
  EnsembleWorker(const Pairs& pairs, const Arrays& in, const Arrays& out, T* value)
      : pairs_(pairs),
        in_(in),
        out_(out),
        value_(value),
        size_(pairs.n + pairs.m),
        points_(size_ * pairs.d),
        gradients_(size_ * pairs.d),
        weights_(size_),
        potentials_(size_),
        slopes_(size_) {}

  void operator()(Index group) {
    const Index first = group * kWidth, count = lesser(kWidth, pairs_.batch - first);
    const Index n = pairs_.n, m = pairs_.m, d = pairs_.d;
    const Cloud<const T> in(pairs_, in_, first);
    load_columns(in.y, n * d, count, n * d, points_.data());
    load_columns(in.x, m * d, count, m * d, points_.data() + n * d);
    std::fill_n(weights_.data(), size_, V(1));
    if (in.u) load_columns(in.u, n, count, n, weights_.data());
    if (in.v) load_columns(in.v, m, count, m, weights_.data() + n);
    const Frames frames = enter_frames(first, count);

    std::fill_n(gradients_.data(), size_ * d, V(0));
    std::fill_n(potentials_.data(), size_, V(0));
    V sum;
    if (in_.u || in_.v) {
      sum = d == 1 ? sum_pairs<true, true>(frames.rate) : sum_pairs<false, true>(frames.rate);
    } else {
      sum = d == 1 ? sum_pairs<true, false>(frames.rate) : sum_pairs<false, false>(frames.rate);
    }

    const Cloud<T> out(pairs_, out_, first);
    const auto write = [&](V* from, T* to, Index columns, V factor) {
      if (!to) return;
      for (Index k = 0; k < columns; ++k) from[k] *= factor;
      store_columns(from, to, columns, count, columns);
    };
    write(&sum, value_ + first, 1, frames.value);
    write(gradients_.data(), out.y, n * d, frames.gradient);
    write(gradients_.data() + n * d, out.x, m * d, frames.gradient);
    write(potentials_.data(), out.u, n, frames.value);
    write(potentials_.data() + n, out.v, m, frames.value);
  }

 private:
  // Finds each lane's frame and scales its points. Mostly one frame serves them all.
  Frames enter_frames(Index first, Index count) {
    V* const points = points_.data();
    V largest(0), poison(0);
    for (Index k = 0; k < size_ * pairs_.d; ++k) {
      largest = xsimd::max(largest, O::abs(points[k]));
      poison |= points[k] - points[k];
    }
    largest += poison;
    const auto ordinary =
        (largest >= V(T(kShortest)) && largest <= V(T(kLongest))) || largest == V(0);
    Frames frames;
    if (xsimd::all(ordinary) && !pairs_.bandwidths) {
      const Frame all = make_frame<T>(pairs_, first, 1);
      frames = {V(T(all.scale)), V(T(all.rate)), V(T(all.value)), V(T(all.gradient))};
    } else {
      Frame each[kWidth];
      const auto lanes = to_lanes<T>(largest);
      for (Index r = 0; r < kWidth; ++r) {
        each[r] = make_frame<T>(pairs_, first + lesser(r, count - 1), lanes[r]);
      }
      const auto gather = [&](double Frame::* field) {
        return from_lanes<T>([&](Index r) { return each[r].*field; });
      };
      frames = {gather(&Frame::scale), gather(&Frame::rate), gather(&Frame::value),
                gather(&Frame::gradient)};
    }
    if (xsimd::any(frames.scale != V(1))) {
      for (Index k = 0; k < size_ * pairs_.d; ++k) points[k] *= frames.scale;
    }
    return frames;
  }

  template <bool Line, bool Weighted>
  V sum_pairs(V rate) {
    const FlushSubnormals flush;
    const Kernel kernel(rate);
    V sum(0);
    for (Index i = 0; i < pairs_.n; ++i) {
      sum += row<Line, Weighted>(kernel, i, i + 1, pairs_.n, pairs_.yy);
    }
    for (Index i = pairs_.n; i < size_; ++i) {
      sum += row<Line, Weighted>(kernel, i, 0, pairs_.n, pairs_.yx);
      sum += row<Line, Weighted>(kernel, i, i + 1, size_, pairs_.xx);
    }
    return sum;
  }

  // The pairs of point i with the points in [begin, end).
  template <bool Line, bool Weighted>
  KOSE_INLINE V row(const Kernel& kernel, Index i, Index begin, Index end, double coefficient) {
    if (coefficient == 0) return V(0);
    const Index d = Line ? 1 : pairs_.d;
    const V *const points = points_.data(), *const weights = weights_.data();
    V *const gradients = gradients_.data(), *const potentials = potentials_.data();
    V* const slopes = slopes_.data();
    const V factor = Weighted ? V(T(coefficient)) * weights[i] : V(T(coefficient));
    V potential(0);
    const auto weighted_slope = [&](Index j, V rho) {
      const Terms<V> terms = kernel(rho);
      if (!Weighted) return potential += terms.value, terms.slope * factor;
      potential = O::fma(terms.value, weights[j], potential);
      potentials[j] = O::fma(terms.value, factor, potentials[j]);
      return terms.slope * factor * weights[j];
    };

    if constexpr (Line) {
      const V own = points[i];
      V pull(0);
      for (Index j = begin; j < end; ++j) {
        const V delta = own - points[j];
        const V term = weighted_slope(j, Kernel::add(V(0), delta)) * Kernel::direction(delta);
        pull += term;
        gradients[j] -= term;
      }
      gradients[i] += pull;
    } else {
      // Separate loops, with short chains of dependent steps, let the pairs overlap in the core.
      for (Index j = begin; j < end; ++j) {
        V even(0), odd(0);
        for (Index c = 0; c + 1 < d; c += 2) {
          even = Kernel::add(even, points[i * d + c] - points[j * d + c]);
          odd = Kernel::add(odd, points[i * d + c + 1] - points[j * d + c + 1]);
        }
        if (d % 2) even = Kernel::add(even, points[i * d + d - 1] - points[j * d + d - 1]);
        slopes[j] = even + odd;
      }
      for (Index j = begin; j < end; ++j) slopes[j] = weighted_slope(j, slopes[j]);
      Index c = 0;
      for (; c + 4 <= d; c += 4) pull_coordinates<4>(i, begin, end, c);
      for (; c < d; ++c) pull_coordinates<1>(i, begin, end, c);
    }
    if (Weighted) potentials[i] = O::fma(potential, V(T(coefficient)), potentials[i]);
    return potential * factor;
  }

  template <int Count>
  KOSE_INLINE void pull_coordinates(Index i, Index begin, Index end, Index first) {
    const Index d = pairs_.d;
    const V *const points = points_.data() + first, *const slopes = slopes_.data();
    V* const gradients = gradients_.data() + first;
    V own[Count], pull[Count];
    for (int c = 0; c < Count; ++c) own[c] = points[i * d + c], pull[c] = gradients[i * d + c];
    for (Index j = begin; j < end; ++j) {
      const V slope = slopes[j];
#pragma GCC unroll 4
      for (int c = 0; c < Count; ++c) {
        const V direction = Kernel::direction(own[c] - points[j * d + c]);
        pull[c] = O::fma(slope, direction, pull[c]);
        gradients[j * d + c] = xsimd::fnma(slope, direction, gradients[j * d + c]);
      }
    }
    for (int c = 0; c < Count; ++c) gradients[i * d + c] = pull[c];
  }

  const Pairs pairs_;
  const Arrays in_, out_;
  T* const value_;
  const Index size_;
  Buffer<V> points_, gradients_, weights_, potentials_, slopes_;
};

}  // namespace

template <class T>
void ensemble_sums(const Pairs& pairs, const Arrays& in, const Arrays& gradient, T* value,
                   int threads) {
  const Index groups = ceil_div(pairs.batch, kLanes<T>);
  threads = threads_for(threads, groups * pair_count(pairs) * (4 + 3 * pairs.d));
  with_kernel<Vec<T>>(pairs, [&](auto tag) {
    parallel_workers(groups, threads, [&] {
      return EnsembleWorker<T, typename decltype(tag)::type>(pairs, in, gradient, value);
    });
  });
}

template void ensemble_sums(const Pairs&, const Arrays&, const Arrays&, float*, int);
template void ensemble_sums(const Pairs&, const Arrays&, const Arrays&, double*, int);

}  // namespace kose
