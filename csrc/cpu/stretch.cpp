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
  const Index size = given.size(), first_masking = problem.first_masking(), d = d_;
  T *const to = &points_[first], *const scales = &scales_[first];
  if (problem.scales) read(problem.scales + first, 1, count, scales);
  // A row that needs converting is stretched where it then lies.
  const Buffer<const T*> rows(size);
  for (Index i = 0; i < size; ++i) {
    const Elements from = given[i] + first * given.step(i);
    rows[i] = given.step(i) == 1 ? from.as<T>() : nullptr;
    if (rows[i]) continue;
    read(from, given.step(i), count, to + i * d);
    rows[i] = to + i * d;
  }

  // All the points go side by side, so that each number comes from memory once.
  const T* const* const from = rows.data();
  const bool weighted = bool(problem.scales), centres = problem.pairs.family != kDot;
  typename V::batch_bool_type any_left(false);
  const auto column = [&](Index c, auto there, auto get, auto put) __attribute__((always_inline)) {
    V low = V(T(INFINITY)), high = -low;
    for (Index i = weighted ? 0 : first_masking; i < size; ++i) {
      const V value = get(from[i] + c);
      low = O::select(value < low, value, low);
      high = O::select(value > high, value, high);
      if (i >= first_masking) there = there && value == value;
    }
    const V offset = weighted && centres ? shared_offset(low, high) : V(0);
    const V scale = O::keep(there, weighted ? get(scales + c) : V(1));
    for (Index i = 0; i < size; ++i)
      put(to + i * d + c, O::keep(there, (get(from[i] + c) - offset) * scale));
    put(scales + c, scale);
    any_left = any_left || there;
  };
  const Index rest = count % kLanes<T>;
  for (Index c = 0; c < count - rest; c += kLanes<T>) {
    column(
        c, !decltype(any_left)(false), [](const T* at) { return load(at); },
        [](T* at, V value) { store(at, value); });
  }
  if (rest) {
    column(
        count - rest, lane_numbers<T>() < V(T(rest)),
        [=](const T* at) { return load_part(at, rest); },
        [=](T* at, V value) { std::copy_n(to_lanes<T>(value).data(), rest, at); });
  }
  return xsimd::any(any_left);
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
