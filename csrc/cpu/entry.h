// One batch entry of a pairwise operation, and the algorithms that can compute it.
#pragma once

#include "common/cloud.h"
#include "common/frame.h"
#include "cpu/kernel/terms.h"

namespace kose {

// NaN if any value is NaN or infinite.
template <class T>
double largest_magnitude(const T* values, Index count) {
  Magnitude<T> largest;
  Index i = 0;
  for (; i + kLanes<T> <= count; i += kLanes<T>) largest.add(load(values + i));
  T top = largest.overall(), sum = 0;
  for (; i < count; ++i) {
    top = greater(top, std::abs(values[i]));
    sum += values[i] - values[i];
  }
  return top + sum;
}

template <class T>
struct Entry {
  const Pairs& pairs;
  Index index;
  Cloud<const T> in;
  Frame frame;
  const Profile* profile;           // absent in the curvature and the contraction
  double* to_parameters = nullptr;  // as in `Task`

  Entry(const Pairs& pairs, const Arrays& arrays, Index index, const Profile* profile = nullptr)
      : pairs(pairs), index(index), in(pairs, arrays, index), profile(profile) {
    const double y = largest_magnitude(in.y, in.n * in.d), x = largest_magnitude(in.x, in.m * in.d);
    frame = make_frame<T>(pairs, index, std::isnan(x) ? x : greater(y, x));
  }
};

inline double pair_count(const Pairs& pairs) {
  const double n = pairs.n, m = pairs.m;
  return (pairs.yy ? n * n / 2 : 0) + (pairs.yx ? n * m : 0) + (pairs.xx ? m * m / 2 : 0);
}

// Whether the sums over sorted points are exact scans.
inline bool is_scanned(const Pairs& pairs) {
  return pairs.d == 1 && (pairs.family == kLaplacian || is_absolute(pairs));
}

// Whether sorting pays. Per point, the fast Gauss transform costs about as much as 100 pairs, and
// the multipole method 200.
inline bool prefers_sorting(const Pairs& pairs) {
  if (pairs.d != 1 || pairs.family >= kInverseMultiquadric) return false;
  if (is_scanned(pairs)) return true;
  return pair_count(pairs) > (pairs.family == kGaussian ? 100.0 : 200.0) * (pairs.n + pairs.m);
}

// Each returns S and writes its gradient to `out`, for an entry with finite coordinates.
template <class T>
double line_absolute_sums(const Entry<T>&, const Cloud<T>& out, int threads);
template <class T>
double line_sums(const Entry<T>&, const Cloud<T>& out, int threads);
template <class T>
double narrow_sums(const Entry<T>&, const Cloud<T>& out, int threads);
template <class T>
double wide_sums(const Entry<T>&, const Cloud<T>& out, int threads);

constexpr Index kWidestNarrow = 8;

// The narrow tiles are compiled for only these numbers of coordinates.
constexpr int padded_coordinates(Index d) { return d <= 3 ? d : d <= 5 ? 5 : kWidestNarrow; }

template <class T>
void line_contraction(const Entry<T>&, const T* jacobian, Index count, T* out, int threads);

}  // namespace kose
