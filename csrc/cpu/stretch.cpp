#include "cpu/stretch.h"

#include <algorithm>

#include "cpu/parallel.h"

namespace kose {
namespace {

// A gradient of another type is scaled before it is rounded, so cannot be made where it belongs.
template <class T>
Index rows_to_stage(const Points& out) {
  return out && !out.first.as<T>() ? out.size : 0;
}

}  // namespace

template <class T>
Stretched<T>::Stretched(const Problem& problem, const PointSets& given, const PointSets& out,
                        int threads)
    : gradient(out),
      out_(out),
      d_(problem.pairs.d),
      threads_(threads_for(threads, double(given.size()) * d_)),
      points_(given.size() * d_),
      scales_(d_),
      gradients_((rows_to_stage<T>(out.y) + rows_to_stage<T>(out.x)) * d_) {
  const Index n = given.y.size, m = given.x.size, staged = rows_to_stage<T>(out.y);
  points = {points_at(points_.data(), n, d_), points_at(&points_[n * d_], m, d_)};
  if (staged) gradient.y = points_at(gradients_.data(), n, d_);
  if (rows_to_stage<T>(out.x)) gradient.x = points_at(&gradients_[staged * d_], m, d_);
  std::atomic<bool> any_left{false};
  for_each_piece([&](Index first, Index count) {
    if (stretch(problem, given, first, count)) any_left = true;
  });
  all_masked_ = !any_left;
}

template <class T>
template <class Body>
void Stretched<T>::for_each_piece(Body body) const {
  parallel_for(ceil_div(d_, kPiece), threads_,
               [&](Index k) { body(k * kPiece, lesser(kPiece, d_ - k * kPiece)); });
}

// Returns whether any of these coordinates is left.
template <class T>
bool Stretched<T>::stretch(const Problem& problem, const PointSets& given, Index first,
                           Index count) const {
  using V = Vec<T>;
  using O = Ops<V>;
  const Index size = given.size(), vectors = ceil_div(count, kLanes<T>);
  const Index first_masking = problem.first_masking();
  // The last vector is padded with missing coordinates.
  T row[kPiece];
  std::fill(row + count, row + vectors * kLanes<T>, T(NAN));
  V low[kPiece / kLanes<T>], high[kPiece / kLanes<T>];
  V scales[kPiece / kLanes<T>];  // NaN for a coordinate that is missing
  std::fill_n(low, vectors, V(T(INFINITY)));
  std::fill_n(high, vectors, V(-T(INFINITY)));
  if (problem.scales) {
    read(problem.scales + first, 1, count, row);
  } else {
    std::fill_n(row, count, T(1));
  }
  for (Index v = 0; v < vectors; ++v) scales[v] = load(row + v * kLanes<T>);

  const auto fetch = [&](Index i) -> const T* {
    const Elements from = given[i] + first * given.step(i);
    if (from.as<T>() && given.step(i) == 1 && count % kLanes<T> == 0) return from.as<T>();
    read(from, given.step(i), count, row);
    return row;
  };
  for (Index i = problem.scales ? 0 : first_masking; i < size; ++i) {
    const T* const point = fetch(i);
    for (Index v = 0; v < vectors; ++v) {
      const V value = load(point + v * kLanes<T>);
      low[v] = O::select(value < low[v], value, low[v]);
      high[v] = O::select(value > high[v], value, high[v]);
      if (i >= first_masking) scales[v] = O::select(value == value, scales[v], value);
    }
  }
  for (Index v = 0; v < vectors; ++v)
    low[v] = problem.scales ? shared_offset(low[v], high[v]) : V(0);
  const auto put = [&](T* to, auto vector) {
    const Index whole = count / kLanes<T>;
    for (Index v = 0; v < whole; ++v) store(to + v * kLanes<T>, vector(v));
    if (whole < vectors)
      std::copy_n(to_lanes<T>(vector(whole)).data(), count % kLanes<T>, to + whole * kLanes<T>);
  };
  for (Index i = 0; i < size; ++i) {
    const T* const point = fetch(i);
    put(&points_[i * d_ + first], [&](Index v) {
      return O::keep(scales[v] == scales[v], (load(point + v * kLanes<T>) - low[v]) * scales[v]);
    });
  }
  put(&scales_[first], [&](Index v) { return O::keep(scales[v] == scales[v], scales[v]); });
  return std::any_of(scales, scales + vectors, [](V each) { return xsimd::any(each == each); });
}

template <class T>
void Stretched<T>::write_gradient() const {
  for_each_piece([&](Index first, Index count) {
    const T* const scales = &scales_[first];
    for (const auto& [from, to] : {std::pair(gradient.y, out_.y), std::pair(gradient.x, out_.x)}) {
      for (Index i = 0; to && i < to.size; ++i) {
        T* const row = from[i].template as<T>() + first * from.step;
        Index c = 0;
        for (; from.step == 1 && c + kLanes<T> <= count; c += kLanes<T>)
          store(row + c, load(row + c) * load(scales + c));
        for (; c < count; ++c) row[c * from.step] *= scales[c];
        if (rows_to_stage<T>(to)) write(row, count, to[i] + first * to.step, to.step);
      }
    }
  });
}

template class Stretched<float>;
template class Stretched<double>;

}  // namespace kose
