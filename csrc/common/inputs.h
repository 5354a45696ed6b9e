// A queue's inputs, each from one random word by inverting its distribution function. Unlike
// rejection sampling, that keeps every draw a smooth function of the parameters.
#pragma once

#include "common/ops.h"

namespace kose {

enum Law : int { kUniform = 0, kExponential = 1, kTabulated = 2 };

// A table holds cubics in t = log2(p / (1 - p)) over [-kReach, kReach]: first for log2 of the
// quantile at p, then for the derivative of its natural logarithm in the shape parameter. The most
// extreme word gives |t| = 32, so no lookup can leave the table.
constexpr int kSegments = 264;
constexpr float kReach = 33;

// What a draw needs that does not depend on the parameters.
template <class V, class Word>
KOSE_INLINE V variate(int law, Word word) {
  using O = Ops<V>;
  const V p = O::uniform(word);
  if (law == kUniform) return p;
  if (law == kExponential) return O::log2(p) * V(-kLn2);
  return (O::log2(p / O::uniform(~word)) + V(kReach)) * V(kSegments / (2 * kReach));
}

template <class V>
KOSE_INLINE V interpolate(const float* table, V offset, V position) {
  using O = Ops<V>;
  const V segment = O::floor(position), fraction = position - segment;
  V cubic[4];
  O::lookup(table, O::fma(segment, V(4), offset), cubic);
  return O::fma(O::fma(O::fma(cubic[3], fraction, cubic[2]), fraction, cubic[1]), fraction,
                cubic[0]);
}

// A draw before its scale and shift, and its derivative in the shape.
template <class V>
struct Standard {
  V value, shape;
};

// Where a path's own table begins.
KOSE_INLINE float table_offset(const Input& input, Index path) {
  return input.row_tables ? *at<const float>(input.row_tables, path % input.rows) * (8 * kSegments)
                          : 0;
}

template <class V>
KOSE_INLINE Standard<V> standard_draw(const Input& input, Index point, V offset, V variate) {
  if (input.law != kTabulated) return {variate, V(0)};
  const float* table = at<const float>(input.table, point * input.table_stride);
  const V value = Ops<V>::exp2(interpolate(table, offset, variate));
  if (!input.shape_moves) return {value, V(0)};
  return {value, value * interpolate(table + 4 * kSegments, offset, variate)};
}

KOSE_INLINE int affine_width(const Input& input) { return 2 + 3 * input.tangents; }

KOSE_INLINE const float* affine_of(const Input& input, Index point, Index path) {
  return at<const float>(input.affine,
                         (point * input.rows + path % input.rows) * affine_width(input));
}

// Those coefficients, of one path or of a path in each lane.
template <class V>
struct Affine {
  const V* row;

  KOSE_INLINE V value(Standard<V> draw) const { return Ops<V>::fma(row[0], draw.value, row[1]); }

  KOSE_INLINE V tangent(Standard<V> draw, int which) const {
    const V* by = row + 2 + 3 * which;
    return Ops<V>::fma(by[0], draw.value, Ops<V>::fma(by[1], draw.shape, by[2]));
  }
};

}  // namespace kose
