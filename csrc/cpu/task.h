// One batch entry's sum S, on points that stay where they lie.
#pragma once

#include "cpu/problem.h"

namespace kose {

struct Points {
  Elements first;  // null if absent
  Index size = 0, stride = 0, step = 1;
  const Index* chosen = nullptr;  // which of the array's points these are, if not the first `size`

  explicit operator bool() const { return bool(first); }
  Index offset(Index i) const { return (chosen ? chosen[i] : i) * stride; }
  Elements operator[](Index i) const { return first + offset(i); }

  Points part(Index begin, Index count) const {
    if (chosen) return {first, count, stride, step, chosen + begin};
    return {(*this)[begin], count, stride, step};
  }

  // Null unless they are a contiguous array of T.
  template <class T>
  T* contiguous(Index d) const {
    return !chosen && step == 1 && (stride == d || size == 1) ? first.as<T>() : nullptr;
  }

  template <class T>
  void read_all(Index d, T* to) const {
    if (d == 1 && !chosen) return read(first, stride, size, to);
    for (Index i = 0; i < size; ++i) read((*this)[i], step, d, to + i * d);
  }

  template <class T>
  void write_all(const T* from, Index d) const {
    if (d == 1 && !chosen) return write(from, size, first, stride);
    for (Index i = 0; i < size; ++i) write(from + i * d, d, (*this)[i], step);
  }

  void fill(Index d, double value) const;
};

template <class T>
Points points_at(const T* data, Index size, Index d) {
  return {elements_at(data), size, d, 1};
}

// Two sets as one list: y first, then x.
struct PointSets {
  Points y, x;

  Index size() const { return y.size + x.size; }
  Elements operator[](Index i) const { return i < y.size ? y[i] : x[i - y.size]; }
  Index step(Index i) const { return i < y.size ? y.step : x.step; }
};

constexpr Index kPiece = 1024;  // coordinates that are converted at a time

// Whether test(coordinates, count) holds for some piece of a point, read as T.
template <class T, class Test>
bool any_piece(Elements point, Index step, Index d, Test test) {
  T piece[kPiece];
  for (Index c = 0; c < d; c += kPiece) {
    const Index count = lesser(kPiece, d - c);
    read(point + c * step, step, count, piece);
    if (test(piece, count)) return true;
  }
  return false;
}

// The largest absolute coordinate, or NaN if one is not finite.
template <class T>
double largest_coordinate(const PointSets&, Index d);

// The sums of S's first two terms, without their coefficients.
struct Split {
  double yy = 0, yx = 0;
};

template <class T>
struct Task {
  Pairs pairs;  // for a batch of one
  const Profile* profile;
  PointSets in, gradient;
  const T *u, *v;
  T *grad_u, *grad_v;
  Split* split = nullptr;           // to be filled, if there is one
  double* to_parameters = nullptr;  // if the profile has any that are learned

  // Of a point in the list of y, then x.
  T weight(Index i) const { return i < pairs.n ? (u ? u[i] : 1) : (v ? v[i - pairs.n] : 1); }
};

// Both return S and write its gradient, or nothing if a coordinate is not finite.
template <class T>
std::optional<double> task_sums(Task<T>, int threads);
template <class T>
std::optional<double> matrix_sums(Task<T>, bool products, int threads);

// S by one of those, or NaN in it and in all the gradients.
template <class T>
double or_spoiled(const Task<T>&, std::optional<double> sum);

// As median_distance in common/score.h.
template <class T>
double find_median(const PointSets&, Index d, int family, int threads);

// The bandwidth that the median rule gives. Throws Refusal if the median is zero.
double median_bandwidth(double median, int family);

}  // namespace kose
