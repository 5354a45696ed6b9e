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

// Where these take few instructions, the CRPS reads and writes bfloat16 in its own loops.
struct BFloat16 {
  std::uint16_t bits;
};
constexpr bool kHasBFloat16 = XSIMD_WITH_AVX2;

#if XSIMD_WITH_AVX2
KOSE_INLINE Vec<float> load(const BFloat16* from) {
#if XSIMD_WITH_AVX512F
  const Vec<std::uint32_t> wide = _mm512_cvtepu16_epi32(_mm256_loadu_si256((const __m256i*)from));
#else
  const Vec<std::uint32_t> wide = _mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i*)from));
#endif
  return xsimd::bitwise_cast<float>(wide << 16);
}

// Rounds ties to even. The value must not be NaN.
KOSE_INLINE void store(BFloat16* to, Vec<float> value) {
  const Vec<std::uint32_t> bits = xsimd::bitwise_cast<std::uint32_t>(value);
  const Vec<std::uint32_t> rounded = (bits + 0x7fffu + (bits >> 16 & 1u)) >> 16;
#if XSIMD_WITH_AVX512F
  _mm256_storeu_si256((__m256i*)to, _mm512_cvtepi32_epi16(rounded));
#else
  const __m128i high = _mm256_extracti128_si256(rounded, 1);
  _mm_storeu_si128((__m128i*)to, _mm_packus_epi32(_mm256_castsi256_si128(rounded), high));
#endif
}
#endif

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

template <class T>
KOSE_INLINE Vec<T> lane_numbers() {
  static constexpr T kNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load(kNumbers);
}

// The first `count` numbers, then zeros. Nothing after them is read.
template <class T>
KOSE_INLINE Vec<T> load_part(const T* from, Index count) {
#if XSIMD_WITH_AVX512F
  if constexpr (sizeof(T) == 4) return _mm512_maskz_loadu_ps((1u << count) - 1, from);
  if constexpr (sizeof(T) == 8) return _mm512_maskz_loadu_pd((1u << count) - 1, from);
#elif XSIMD_WITH_AVX2
  const auto wanted = lane_numbers<T>() < Vec<T>(T(count));
  if constexpr (sizeof(T) == 4) return _mm256_maskload_ps(from, _mm256_castps_si256(wanted));
  if constexpr (sizeof(T) == 8) return _mm256_maskload_pd(from, _mm256_castpd_si256(wanted));
#else
  return from_lanes<T>([&](Index r) { return r < count ? from[r] : T(0); });
#endif
}

// Stops the compiler from loading a vector again for each use.
template <class V>
KOSE_INLINE V in_register(V value) {
#if XSIMD_WITH_SSE2
  asm("" : "+v"(value.data));
#endif
  return value;
}

// Lane r is the sum of the lanes of vectors[r].
template <class T>
KOSE_INLINE Vec<T> sum_each(const Vec<T>* vectors) {
#if XSIMD_WITH_AVX512F
  if constexpr (sizeof(T) == 4) {  // where xsimd 13.0 gives the sums in the wrong order
    const __m512i even =
        _mm512_set_epi32(30, 28, 26, 24, 22, 20, 18, 16, 14, 12, 10, 8, 6, 4, 2, 0);
    const __m512i odd = _mm512_add_epi32(even, _mm512_set1_epi32(1));
    const auto fold = [&](Vec<T> a, Vec<T> b) -> Vec<T> {
      return _mm512_add_ps(_mm512_permutex2var_ps(a, even, b), _mm512_permutex2var_ps(a, odd, b));
    };
    const auto four = [&](const Vec<T>* v) { return fold(fold(v[0], v[1]), fold(v[2], v[3])); };
    return fold(fold(four(vectors), four(vectors + 4)),
                fold(four(vectors + 8), four(vectors + 12)));
  }
#endif
  return xsimd::haddp(vectors);
}

// The largest absolute value so far, which is NaN once one is NaN or infinite.
template <class T>
class Magnitude {
 public:
  KOSE_INLINE void add(Vec<T> value) {
    largest_ = xsimd::max(largest_, xsimd::abs(value));
    poison_ |= value - value;
  }
  KOSE_INLINE Vec<T> lanes() const { return largest_ + poison_; }
  KOSE_INLINE T overall() const {
    return xsimd::any(poison_ != poison_) ? T(NAN) : xsimd::reduce_max(largest_);
  }

 private:
  Vec<T> largest_{0}, poison_{0};
};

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
  // Zero where the mask is false, in one instruction where `select` may take three.
  static KOSE_INLINE V keep(typename V::batch_bool_type mask, V value) {
#if XSIMD_WITH_SSE2 && !XSIMD_WITH_AVX512F
    return V(mask.data) & value;
#else
    return select(mask, value, V(0));
#endif
  }
  static KOSE_INLINE bool any(typename V::batch_bool_type mask) { return xsimd::any(mask); }
  static KOSE_INLINE V fma(V a, V b, V c) { return xsimd::fma(a, b, c); }
  static KOSE_INLINE V abs(V x) { return xsimd::abs(x); }
  static KOSE_INLINE V floor(V x) { return xsimd::floor(x); }
  static KOSE_INLINE V sign(V x) {
#if XSIMD_WITH_AVX512F
    // A digit for each class of number: +1, −1, +1, −1 and +1 for the positive, negative, +∞, −∞
    // and one, then 0 for zero and both kinds of NaN.
    constexpr int kResponses = int(0xA9A9A888);
    if constexpr (kFloat) {
      return _mm512_fixupimm_ps(x, x, _mm512_set1_epi32(kResponses), 0);
    } else {
      return _mm512_fixupimm_pd(x, x, _mm512_set1_epi64(kResponses), 0);
    }
#else
    return keep(x != V(0), (x & V(T(-0.0))) | V(1));
#endif
  }

  // kSignScale · sign(x), for x that is not −0. AVX2 can negate or clear an integer by another's
  // sign in one instruction, and the bits of 2 and −2 are each other's negatives.
  static constexpr bool kSignsIntegers = XSIMD_WITH_AVX2 && !XSIMD_WITH_AVX512F && kFloat;
  static constexpr T kSignScale = kSignsIntegers ? 2 : 1;
  static KOSE_INLINE V scaled_sign(V x) {
#if XSIMD_WITH_AVX2
    if constexpr (kSignsIntegers) {
      const __m256i two = _mm256_castps_si256(V(2));
      return _mm256_castsi256_ps(_mm256_sign_epi32(two, _mm256_castps_si256(x)));
    }
#endif
    return sign(x);
  }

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

  // 2^x for x ≤ 0. Without AVX-512 it is quicker to round x to the nearest than down.
  static KOSE_INLINE V decay(V x) {
    if constexpr (XSIMD_WITH_AVX512F || !kFloat) {
      return exp2(x);
    } else {
      const V magic(0x1.8p23f + 127);  // adding it leaves the biased exponent in the low bits
      x = xsimd::max(x, V(-127));
      const V shifted = x + magic;
      const V fraction =
          horner(x - (shifted - magic), {1.0f, 6.931469776e-01f, 2.402224208e-01f, 5.550733746e-02f,
                                         9.671512967e-03f, 1.326472737e-03f});
      return fraction * xsimd::bitwise_cast<T>(xsimd::bitwise_cast<std::int32_t>(shifted) << 23);
    }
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
  // Without a fused multiply-add, the step would lose another bit.
  static KOSE_INLINE V rsqrt(V x) {
    if constexpr (XSIMD_WITH_AVX512F || (XSIMD_WITH_AVX2 && kFloat)) {
      V root = xsimd::rsqrt(x);
      for (int step = 0; step < (kFloat ? 1 : 2); ++step) {
        root = fma(root * V(T(0.5)), xsimd::fnma(x * root, root, V(1)), root);
      }
      return root;
    } else {
      return V(1) / xsimd::sqrt(x);
    }
  }

  // One load for each lane and a transposition, in place of four gathers.
  static KOSE_INLINE void lookup(const T* table, V index, V (&row)[4]) {
#if XSIMD_WITH_AVX2
    alignas(V) std::int32_t starts[V::size];
    xsimd::to_int(index).store_aligned(starts);
    const auto four = [&](int lane) { return _mm_loadu_ps(table + starts[lane]); };
    const auto eight = [&](int lane) { return _mm256_set_m128(four(lane + 4), four(lane)); };
#if XSIMD_WITH_AVX512F
#define KOSE_MM(name) _mm512_##name
    const auto rows = [&](int lane) {
      return _mm512_insertf32x8(_mm512_castps256_ps512(eight(lane)), eight(lane + 8), 1);
    };
#else
#define KOSE_MM(name) _mm256_##name
    const auto rows = eight;
#endif
    const V a = rows(0), b = rows(1), c = rows(2), d = rows(3);
    const V low[] = {KOSE_MM(unpacklo_ps)(a, b), KOSE_MM(unpacklo_ps)(c, d)};
    const V high[] = {KOSE_MM(unpackhi_ps)(a, b), KOSE_MM(unpackhi_ps)(c, d)};
    row[0] = KOSE_MM(shuffle_ps)(low[0], low[1], 0x44);
    row[1] = KOSE_MM(shuffle_ps)(low[0], low[1], 0xee);
    row[2] = KOSE_MM(shuffle_ps)(high[0], high[1], 0x44);
    row[3] = KOSE_MM(shuffle_ps)(high[0], high[1], 0xee);
#undef KOSE_MM
#else
    for (int k = 0; k < 4; ++k) row[k] = V::gather(table + k, xsimd::to_int(index));
#endif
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
#else
 public:
  FlushSubnormals() {}  // ARM takes them at full speed
#endif
};

}  // namespace kose
