// Reads and writes runs of numbers of any float dtype and stride.
#pragma once

#include "common/score.h"

namespace kose {

template <class T>
constexpr Dtype kDtype = sizeof(T) == 4 ? kFloat32 : kFloat64;

// A pointer whose type is known only at run time.
struct Elements {
  Address address = 0;
  Dtype dtype = kFloat32;
  float half_scale = 1;  // multiplies what is written as a half, before it is rounded

  explicit operator bool() const { return address != 0; }
  Elements operator+(Index count) const {
    static constexpr Index kBytes[] = {4, 8, 2, 2};
    return {address ? address + count * kBytes[dtype] : 0, dtype, half_scale};
  }
  // Null unless they are of this type.
  template <class T>
  T* as() const {
    return dtype == kDtype<T> ? at<T>(address) : nullptr;
  }
};

template <class T>
Elements elements_at(const T* data) {
  return {Address(data), kDtype<T>};
}

template <class T>
void read(Elements from, Index step, Index count, T* to);

// Rounds to the nearest.
template <class T>
void write(const T* from, Index count, Elements to, Index step);

}  // namespace kose
