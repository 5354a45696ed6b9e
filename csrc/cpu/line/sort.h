// Sorts an entry's points on the line, both sets together, remembering where each came from.
#pragma once

#include <cstring>

#include "cpu/entry.h"

namespace kose {

template <class T>
struct Sorted {
  using Key = xsimd::as_unsigned_integer_t<T>;
  static constexpr Key kSign = Key(1) << (8 * sizeof(Key) - 1);

  Key key;  // ordered as the coordinates are, and equal for -0 and +0
  Key index;

  static Key key_of(T coordinate) {
    Key bits;
    std::memcpy(&bits, &coordinate, sizeof bits);
    return bits & kSign ? 0 - bits : bits | kSign;
  }

  T coordinate() const {
    const Key bits = key & kSign ? key ^ kSign : 0 - key;
    T value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
  }
};

// Ties keep their order. The coordinates must be finite.
template <class T>
Buffer<Sorted<T>> sort_points(const Cloud<const T>& points, int threads);

}  // namespace kose
