// Shows an array's numbers for a block of entries as planes: one row for each coordinate of each
// point, with the entries side by side along it. An array that lies that way is used in place, and
// any other passes through a buffer that stays in cache.
#pragma once

#include "cpu/problem.h"

namespace kose {

// From entries[e · rows + r] to planes[r · pitch + e] if it `Loads`, and otherwise back.
template <bool Loads, class T>
void transpose_entries(T* entries, Index rows, Index count, T* planes, Index pitch);

// Consecutive entries.
struct Block {
  Index first, count;

  // Where the array's planes start, if it lies as planes of whole vectors of this width.
  Elements in_place(const Array& array, Index width) const {
    const Index length = array.axes.back().size;
    const bool fits = array.stride() == 1 && count % width == 0 && first % length + count <= length;
    return fits ? array.locate(first) : Elements();
  }
};

template <class T>
struct Plane {
  T* data;  // null if the array is absent
  Index point, step;

  explicit operator bool() const { return data != nullptr; }
  KOSE_INLINE T* at(Index entry, Index i = 0, Index c = 0) const {
    return data + entry + i * point + c * step;
  }
};

template <class T>
class Planes {
 public:
  // For blocks of up to `capacity` entries, a whole number of vectors.
  Planes(const Problem&, Role, Index capacity);

  // The lanes after the block's end repeat its last entry, so that they compute something harmless.
  Plane<const T> load(const Block&);
  // Where to put the results that `store` then writes out.
  Plane<T> target(const Block&) const;
  void store(const Block&) const;

 private:
  T* in_place(const Block& block) const {
    return block.in_place(array_, kLanes<T>).template as<T>();
  }
  template <bool Loads>
  void copy(Elements origin, Index count, T* planes) const;

  const Array& array_;
  const Index points_, d_, capacity_, pitch_;
  const Buffer<T> planes_, by_entry_;
  bool holds_shared_ = false;
};

// The planes of all a problem's arrays, by role.
template <class T>
class BlockPlanes {
 public:
  Plane<const T> in[kRoles] = {};
  Plane<T> out[kRoles] = {};

  BlockPlanes(const Problem&, Index capacity);
  // These leave y and its gradient alone unless `with_y`.
  void open(const Block&, bool with_y = true);
  void close(const Block&, bool with_y = true) const;  // writes out what has been put in `out`

 private:
  std::optional<Planes<T>> planes_[kRoles];
};

}  // namespace kose
