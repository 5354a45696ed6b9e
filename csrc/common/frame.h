// The units that one batch entry is computed in. Points are multiplied by a power of two, which is
// exact, so that squared distances neither overflow nor vanish; the factors undo it.
#pragma once

#include "common/ops.h"

namespace kose {

struct Frame {
  double scale;     // for the points
  double rate;      // for the kernel's constructor
  double value;     // k = value · Terms::value
  double gradient;  // ∇k = gradient · Terms::slope · e, in the points' own units

  // An entry with a NaN or infinite coordinate has NaN factors, so all its results are NaN.
  KOSE_INLINE bool finite() const { return value == value; }
};

// Lengths in this range are safe to square in float32 as they are.
constexpr double kShortest = 0x1p-12, kLongest = 0x1p30;

KOSE_INLINE double bandwidth(const Pairs& pairs, Index entry) {
  return pairs.bandwidths ? *at<const double>(pairs.bandwidths, entry) : pairs.parameter;
}

template <class T>
KOSE_INLINE double unit_scale(double length) {
  if (!(length > 0) || (length >= kShortest && length <= kLongest)) return 1;
  constexpr int kLimit = sizeof(T) == 4 ? 120 : 1000;
  return ::ldexp(1.0, -greater(-kLimit, lesser(kLimit, ::ilogb(length))));
}

// What a coordinate counts for in `largest`, below.
template <class T>
KOSE_INLINE T magnitude(T coordinate) {
  return coordinate == coordinate ? Ops<T>::abs(coordinate) : T(INFINITY);
}

// The bandwidth for this median distance.
KOSE_INLINE double median_rule(double median, int family) {
  return family == kGaussian ? median / ::sqrt(2.0) : median;
}

// For a kernel with a bandwidth, which is h once the points are multiplied by `scale`.
KOSE_INLINE Frame bounded_frame(const Pairs& pairs, double scale, double h) {
  if (!(h > 0)) return {1, -1, NAN, NAN};
  if (pairs.family == kGaussian) return {scale, -0.5 / (h * h * kLn2), 1, -scale / (h * h)};
  if (pairs.family == kInverseMultiquadric)
    return {scale, 1 / (h * h), 1, -2 * pairs.power * scale / (h * h)};
  return {scale, -1 / (h * kLn2), 1, -scale / h};
}

// `largest` is the entry's largest absolute coordinate, or is not finite.
template <class T>
KOSE_INLINE Frame make_frame(const Pairs& pairs, Index entry, double largest) {
  if (!(largest <= DBL_MAX)) return {1, -1, NAN, NAN};
  if (pairs.family >= kRadial) return {1, 0, 1, pairs.family == kRadial ? 2.0 : 1.0};
  if (pairs.family == kRiesz) {
    // A square root loses nothing on long lengths, so β = 1 leaves more room for short ones.
    const double beta = pairs.parameter, room = beta == 1 && largest > kLongest ? 0x1p48 : 1;
    const double scale = unit_scale<T>(largest) * room;
    const double value = scale == 1 ? -0.5 : -0.5 * ::pow(scale, -beta);
    const double gradient = scale == 1 ? -0.5 * beta : -0.5 * beta * ::pow(scale, 1 - beta);
    return {scale, beta / 2 - 1, value, gradient};
  }
  const double scale = unit_scale<T>(bandwidth(pairs, entry));
  return bounded_frame(pairs, scale, bandwidth(pairs, entry) * scale);
}

}  // namespace kose
