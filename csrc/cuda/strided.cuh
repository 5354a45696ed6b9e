// Arrays of any strides and float dtype, cut into tiles: a few neighbours along the axis that is
// innermost in y's memory. A thread takes one tile at a time.
#pragma once

#include <algorithm>
#include <numeric>

#include "common/formats.h"
#include "common/gpu.h"
#include "cuda/launch.cuh"

namespace kose {

// Division of numbers below 2³¹, by a multiplication: Granlund and Montgomery (1994).
struct Divisor {
  std::uint32_t value = 1, multiplier = 1, shift = 0;

  Divisor() = default;
  explicit Divisor(Index divisor) : value(std::uint32_t(divisor)) {
    while ((Index(1) << shift) < divisor) ++shift;
    multiplier = std::uint32_t((((Index(1) << shift) - divisor) << 32) / divisor + 1);
  }
  KOSE_INLINE std::uint32_t quotient(std::uint32_t n) const {
    return (std::uint32_t(std::uint64_t(n) * multiplier >> 32) + n) >> shift;
  }
};

// The axes that some arrays share, innermost first, merged where all of them allow it.
struct Grid {
  int axes = 0;
  std::uint32_t length = 1;  // of the innermost axis, in elements
  Divisor sizes[kMostAxes];  // of which the first counts tiles
  Index tiles = 1;
};

struct Place {
  std::uint32_t along[kMostAxes];
  int axes, count;  // the last is that of the tile's elements, which is less at the end of a row
};

// Calls visit(k) for each axis. A spare one has the size 1 and no stride, and costs less than a
// branch would.
template <class Visit>
KOSE_INLINE void for_each_axis(int axes, Visit visit) {
  visit(0), visit(1);
  if (axes > 2) visit(2), visit(3);
  if (axes > 4) visit(4), visit(5);
  static_assert(kMostAxes == 6);
}

template <int Width>
KOSE_INLINE Place locate(const Grid& grid, std::uint32_t tile) {
  Place place{{}, grid.axes, 0};
  for_each_axis(grid.axes, [&](int k) {
    const std::uint32_t rest = grid.sizes[k].quotient(tile);
    place.along[k] = tile - rest * grid.sizes[k].value;
    tile = rest;
  });
  place.along[0] *= Width;
  place.count = int(lesser<std::uint32_t>(Width, grid.length - place.along[0]));
  return place;
}

template <class Run>
KOSE_INLINE void with_format(int dtype, Run run) {
  if (dtype == kFloat32) return run(Native<float>{});
  if (dtype == kBFloat16) return run(Brain{});
  dtype == kFloat16 ? run(Half{}) : run(Native<double>{});
}

template <class Stored, int Count>
struct alignas(Count * sizeof(Stored)) Word {
  Stored each[Count];
};

// Saying which memory it is in gives a quicker instruction.
template <class T>
KOSE_INLINE T& in_memory(Address address) {
#if defined(__CUDA_ARCH__)
  return *static_cast<T*>(__cvta_global_to_generic(address));
#else
  return *reinterpret_cast<T*>(address);
#endif
}

// An array on a grid. Offsets count bytes.
struct Strided {
  Address address = 0;
  int dtype = 0, size = 0;                // the latter of an element, in bytes
  std::uint32_t strides[kMostAxes] = {};  // in elements
  Index member = 0, step = 0;             // bytes to the next member, and along the innermost axis
  Index moves = 0;        // its low bits are clear if those of every row's address are
  bool in_words = false;  // whether each tile is one aligned word

  KOSE_INLINE explicit operator bool() const { return address != 0; }

  KOSE_INLINE Index offset(const Place& place) const {
    std::uint64_t sum = 0;
    for_each_axis(place.axes, [&](int k) { sum += std::uint64_t(place.along[k]) * strides[k]; });
    return Index(sum * std::uint32_t(size));
  }

  // Beyond the tile's end, its last element is read again.
  template <class T, int Width>
  KOSE_INLINE void read(Index offset, int count, T (&to)[Width]) const {
    with_format(dtype, [&](auto format) {
      using Format = decltype(format);
      using Stored = typename Format::Stored;
      if (Width == 1 || step == 0) {
        const T only = T(Format::decode(in_memory<const Stored>(address + offset)));
        for (T& each : to) each = only;
      } else if (in_words) {
        const auto word = in_memory<const Word<Stored, Width>>(address + offset);
        for (int v = 0; v < Width; ++v) to[v] = T(Format::decode(word.each[v]));
      } else {
        load_scattered<Format>(address + offset, count, to);
      }
    });
  }

  template <class Format, class T, int Width>
  KOSE_INLINE void load_scattered(Address first, int count, T (&to)[Width]) const {
#pragma unroll
    for (int v = 0; v < Width; ++v) {
      to[v] = T(Format::decode(
          in_memory<const typename Format::Stored>(first + lesser(v, count - 1) * step)));
    }
  }

  template <class Format, class T, int Width>
  KOSE_INLINE void store_scattered(Address first, int count, const T (&from)[Width]) const {
#pragma unroll
    for (int v = 0; v < Width; ++v) {
      if (v < count) in_memory<typename Format::Stored>(first + v * step) = Format::encode(from[v]);
    }
  }

  template <class T, int Width>
  KOSE_INLINE void write(Index offset, int count, const T (&from)[Width]) const {
    with_format(dtype, [&](auto format) {
      store_scattered<decltype(format)>(address + offset, count, from);
    });
  }

  template <class T>
  KOSE_INLINE T get(Index offset) const {
    T one[1];
    read(offset, 1, one);
    return one[0];
  }

  template <class T>
  KOSE_INLINE void put(Index offset, T value) const {
    const T one[1] = {value};
    write(offset, 1, one);
  }
};

// A call's arrays as the host was given them.
struct Given {
  const Score& score;
  const Layouts& layouts;
  const Addresses& addresses;

  Index stride(int which, std::size_t axis) const { return layouts[which].stride(axis); }
};

// All of a call's arrays on one grid: the batch's axes, or a vector's.
struct Tiling {
  Grid grid;
  Strided arrays[slot::kSlots];

  // For a vector's, `outer` is the batch's.
  Tiling(const Given& given, int width, const Tiling* outer = nullptr) {
    const bool of_vector = outer;
    const std::size_t rank = given.score.batch.size(), first = of_vector ? rank + 1 : 0;
    const std::vector<Index>& shape = of_vector ? given.score.vector : given.score.batch;
    std::vector<std::size_t> order(shape.size());
    std::iota(order.begin(), order.end(), first);
    // An axis that y is broadcast along goes outermost.
    const auto key = [&](std::size_t axis) {
      return std::uint64_t(given.stride(slot::kY, axis) - 1);
    };
    std::stable_sort(order.begin(), order.end(), [&](auto a, auto b) { return key(a) < key(b); });

    Index sizes[kMostAxes] = {1};
    for (std::size_t axis : order) {
      if (shape[axis - first] == 1) continue;
      bool merges = grid.axes > 0;
      for (int k = 0; merges && k < slot::kSlots; ++k) {
        merges = given.stride(k, axis) == sizes[grid.axes - 1] * arrays[k].strides[grid.axes - 1];
      }
      if (!merges) {
        if (grid.axes == kMostAxes) throw std::invalid_argument("A loss has too many axes.");
        for (int k = 0; k < slot::kSlots; ++k) {
          if (given.stride(k, axis) >> 32) throw std::invalid_argument("A stride is too long.");
          arrays[k].strides[grid.axes] = std::uint32_t(given.stride(k, axis));
        }
        sizes[grid.axes++] = 1;
      }
      sizes[grid.axes - 1] *= shape[axis - first];
    }
    grid.axes = greater(1, grid.axes);
    grid.length = std::uint32_t(sizes[0]);
    sizes[0] = ceil_div(sizes[0], width);
    for (int k = 0; k < grid.axes; ++k) {
      grid.tiles *= sizes[k];
      grid.sizes[k] = Divisor(greater<Index>(1, sizes[k]));
    }
    for (int k = 0; k < slot::kSlots; ++k) {
      static constexpr int kBytes[] = {4, 8, 2, 2};
      Strided& array = arrays[k];
      array.address = given.addresses[k];
      array.dtype = given.layouts[k].dtype, array.size = kBytes[array.dtype];
      array.member = given.stride(k, rank) * array.size,
      array.step = Index(array.strides[0]) * array.size;
      array.moves = outer ? (*outer)[k].moves | (*outer)[k].step : array.address;
      for (int axis = 1; axis < grid.axes; ++axis)
        array.moves |= Index(array.strides[axis]) * array.size;
      array.in_words = array.step == array.size && grid.length % width == 0 &&
                       array.moves % (width * array.size) == 0;
    }
  }

  KOSE_INLINE const Strided& operator[](int which) const { return arrays[which]; }
};

}  // namespace kose
