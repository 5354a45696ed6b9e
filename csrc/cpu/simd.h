// Vectors of the width that this file is compiled for, and their arithmetic.
#pragma once

#include <array>
#include <limits>
#include <memory>
#include <new>
#include <type_traits>
#include <xsimd/xsimd.hpp>

#include "common/ops.h"

namespace kose {

template <class T>
using Vec = xsimd::batch<T>;

template <class T>
constexpr Index kLanes = Vec<T>::size;

// AVX-512 and 64-bit NEON have 32 vector registers; the other sets have 16.
constexpr bool kManyRegisters = XSIMD_WITH_AVX512F || XSIMD_WITH_NEON64;

template <class T>
KOSE_INLINE Vec<T> load(const T* from) {
  return Vec<T>::load_unaligned(from);
}

template <class T>
KOSE_INLINE void store(T* to, Vec<T> value) {
  value.store_unaligned(to);
}

// The vector whose lane r is make(r).
template <class T, class Make>
KOSE_INLINE Vec<T> from_lanes(Make make) {
  T lanes[kLanes<T>];
  for (Index r = 0; r < kLanes<T>; ++r) lanes[r] = static_cast<T>(make(r));
  return load(lanes);
}

template <class T>
KOSE_INLINE std::array<T, kLanes<T>> to_lanes(Vec<T> value) {
  std::array<T, kLanes<T>> lanes;
  store(lanes.data(), value);
  return lanes;
}

// Uninitialised memory on a cache-line boundary.
template <class T>
class Buffer {
 public:
  explicit Buffer(Index size) : data_(static_cast<T*>(::operator new(size * sizeof(T) + 63))) {}
  T* data() const { return reinterpret_cast<T*>((Address(data_.get()) + 63) & ~Address(63)); }
  T& operator[](Index i) const { return data()[i]; }

 private:
  // The aligned `new` is avoided: glibc cannot reuse its blocks, and fresh pages are slow.
  struct Free {
    void operator()(void* memory) const { ::operator delete(memory); }
  };
  std::unique_ptr<T, Free> data_;
};

template <class T, class A>
struct Ops<xsimd::batch<T, A>> {
  using V = xsimd::batch<T, A>;
  using Scalar = T;
  using Bits = xsimd::batch<xsimd::as_integer_t<T>, A>;
  static constexpr bool kFloat = std::is_same_v<T, float>;

  static KOSE_INLINE V select(typename V::batch_bool_type mask, V a, V b) {
    return xsimd::select(mask, a, b);
  }
  static KOSE_INLINE V fma(V a, V b, V c) { return xsimd::fma(a, b, c); }
  static KOSE_INLINE V abs(V x) { return xsimd::abs(x); }
  static KOSE_INLINE V floor(V x) { return xsimd::floor(x); }
  static KOSE_INLINE V sign(V x) { return select(x != V(0), (x & V(T(-0.0))) | V(1), V(0)); }

  template <std::size_t N>
  static KOSE_INLINE V horner(V x, const T (&coefficients)[N]) {
    V sum(coefficients[N - 1]);
    for (std::size_t k = N - 1; k-- > 0;) sum = fma(sum, x, V(coefficients[k]));
    return sum;
  }

  // Polynomials fitted on [0, 1], to the precision of each dtype.
  static KOSE_INLINE V exp2_of_fraction(V f) {
    if constexpr (kFloat) {
      return horner(f, {1.0f, 6.931513118e-01f, 2.401644501e-01f, 5.579991315e-02f,
                        9.017030275e-03f, 1.867130087e-03f});
    } else {
      return horner(f, {1.0, 6.93147180559945286e-01, 2.40226506959096725e-01,
                        5.55041086649806711e-02, 9.61812910515175666e-03, 1.33335583439372798e-03,
                        1.54035212191077329e-04, 1.52529988997284177e-05, 1.32105834777651887e-06,
                        1.02360238032751787e-07, 6.63444586625141390e-09, 6.12309291682638673e-10});
    }
  }

  // 2^x to about one unit in the last place, and exactly 1 at zero. It takes half the instructions
  // of xsimd's, having no special cases but underflow to zero and overflow to infinity.
  static KOSE_INLINE V exp2(V x) {
#if XSIMD_WITH_AVX512F
    // One instruction gives x - floor(x), and another multiplies by 2^floor(x).
    constexpr int kDown = _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC;
    if constexpr (kFloat) {
      return _mm512_scalef_ps(exp2_of_fraction(_mm512_reduce_ps(x, kDown)), x);
    } else {
      return _mm512_scalef_pd(exp2_of_fraction(_mm512_reduce_pd(x, kDown)), x);
    }
#else
    // Adding 1.5 · 2^fraction_bits to a whole number leaves it in the low bits.
    constexpr int kBias = std::numeric_limits<T>::max_exponent - 1;
    constexpr int kFractionBits = std::numeric_limits<T>::digits - 1;
    x = xsimd::min(xsimd::max(x, V(T(-kBias))), V(T(kBias + 1)));
    const V whole = floor(x), shifted = whole + V(T(1.5) * T(1LL << kFractionBits) + kBias);
    const Bits exponent = xsimd::bitwise_cast<typename Bits::value_type>(shifted) << kFractionBits;
    return exp2_of_fraction(x - whole) * xsimd::bitwise_cast<T>(exponent);
#endif
  }

  // For positive normal numbers.
  static KOSE_INLINE V log2(V x) {
    if constexpr (kFloat) {
      // x = 2^exponent (1 + f) with 1 + f in [√½, √2), then a minimax polynomial.
      const Bits root_half(0x3f3504f3), offset = xsimd::bitwise_cast<std::int32_t>(x) - root_half;
      const V f = xsimd::bitwise_cast<T>((offset & Bits(0x7fffff)) + root_half) - V(1);
      const V ratio = horner(f, {1.442695004e+00f, -7.213473468e-01f, 4.809106429e-01f,
                                 -3.607036827e-01f, 2.879162479e-01f, -2.389448241e-01f,
                                 2.157156112e-01f, -2.072697288e-01f, 1.258369831e-01f});
      return fma(f, ratio, xsimd::to_float(offset >> 23));
    } else {
      return xsimd::log2(x);
    }
  }

  // The processor's estimate with Newton steps to full precision, where that beats dividing.
  static KOSE_INLINE V rsqrt(V x) {
    if constexpr (XSIMD_WITH_AVX512F || (XSIMD_WITH_SSE2 && kFloat)) {
      V root = xsimd::rsqrt(x);
      for (int step = 0; step < (kFloat ? 1 : 2); ++step) {
        root = fma(root * V(T(0.5)), xsimd::fnma(x * root, root, V(1)), root);
      }
      return root;
    } else {
      return V(1) / xsimd::sqrt(x);
    }
  }

  static KOSE_INLINE V lookup(const T* table, V index) {
    return V::gather(table, xsimd::to_int(index));
  }

  static KOSE_INLINE V uniform(xsimd::batch<std::uint32_t, A> word) {
    return (xsimd::to_float(xsimd::bitwise_cast<std::int32_t>(word >> 1)) + V(0.5f)) * V(0x1p-31f);
  }
};

// Kernel values far out in a tail are subnormal, and x86 takes a hundred cycles over each.
class FlushSubnormals {
#if XSIMD_WITH_SSE2
 public:
  FlushSubnormals() { _mm_setcsr(saved_ | _MM_FLUSH_ZERO_ON); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  const unsigned saved_ = _mm_getcsr();
#endif
};

}  // namespace kose
