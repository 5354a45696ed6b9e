#include "cpu/elements.h"

#include <cmath>
#include <cstring>
#include <type_traits>

#if defined(__F16C__)
#include <immintrin.h>
#endif

namespace kose {
namespace {

template <class To, class From>
KOSE_INLINE To bit_cast(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

// Without a branch, so that the loops below vectorise.
KOSE_INLINE std::uint32_t choose(bool condition, std::uint32_t a, std::uint32_t b) {
  return b ^ ((a ^ b) & (0u - condition));
}

// Drops the low `count` bits, rounding ties to even.
KOSE_INLINE std::uint32_t round_off(std::uint32_t bits, int count) {
  return (bits + (1u << (count - 1)) - 1 + (bits >> count & 1)) >> count;
}

template <class T>
struct Native {
  using Stored = T;
  static T decode(T value) { return value; }
  static T encode(T value) { return value; }
};

// bfloat16
struct Brain {
  using Stored = std::uint16_t;
  static float decode(Stored bits) { return bit_cast<float>(std::uint32_t(bits) << 16); }
  static Stored encode(float value) {
    return round_off(choose(value != value, 0x7fc00000, bit_cast<std::uint32_t>(value)), 16);
  }
};

// float16
struct Half {
  using Stored = std::uint16_t;
  static constexpr std::uint32_t kRebias = (127 - 15) << 23, kInfinity = 0x7c00, kNormal = 0x400;

  static float decode(Stored bits) {
    const std::uint32_t size = bits & 0x7fff;
    const std::uint32_t normal = (size << 13) + choose(size >= kInfinity, 2 * kRebias, kRebias);
    const auto subnormal = bit_cast<std::uint32_t>(float(int(size)) * 0x1p-24f);
    return bit_cast<float>(choose(size < kNormal, subnormal, normal) | (bits & 0x8000u) << 16);
  }
  static Stored encode(float value) {
    const float size = std::fabs(value);
    const std::uint32_t normal = round_off(bit_cast<std::uint32_t>(size) - kRebias, 13);
    // The last place of ½ is the subnormals' spacing, so the addition rounds to it.
    const std::uint32_t subnormal = bit_cast<std::uint32_t>(size + 0.5f) & 0x7ff;
    const std::uint32_t beyond = choose(size != size, kInfinity | 0x200, kInfinity);
    return choose(size < 0x1p-14f, subnormal, choose(size < 0x1p16f, normal, beyond)) |
           (bit_cast<std::uint32_t>(value) >> 16 & 0x8000);
  }
};

template <class Run>
KOSE_INLINE void with_format(Dtype dtype, Run run) {
  if (dtype == kFloat32) return run(Native<float>{});
  if (dtype == kFloat64) return run(Native<double>{});
  dtype == kFloat16 ? run(Half{}) : run(Brain{});
}

}  // namespace

template <class T>
void read(Elements from, Index step, Index count, T* __restrict to) {
  with_format(from.dtype, [&](auto format) __attribute__((always_inline)) {
    using Format = decltype(format);
    const auto* const source = at<const typename Format::Stored>(from.address);
    Index k = 0;
#if defined(__F16C__)
    if constexpr (std::is_same_v<Format, Half> && sizeof(T) == 4) {
      for (; step == 1 && k + 8 <= count; k += 8) {
        _mm256_storeu_ps(to + k, _mm256_cvtph_ps(_mm_loadu_si128((const __m128i*)(source + k))));
      }
    }
#endif
    if (step == 1) {
      for (; k < count; ++k) to[k] = T(Format::decode(source[k]));
    }
    for (; k < count; ++k) to[k] = T(Format::decode(source[k * step]));
  });
}

template <class T>
void write(const T* __restrict from, Index count, Elements to, Index step) {
  with_format(to.dtype, [&](auto format) __attribute__((always_inline)) {
    using Format = decltype(format);
    auto* const target = at<typename Format::Stored>(to.address);
    Index k = 0;
#if defined(__F16C__)
    if constexpr (std::is_same_v<Format, Half> && sizeof(T) == 4) {
      for (; step == 1 && k + 8 <= count; k += 8) {
        _mm_storeu_si128((__m128i*)(target + k),
                         _mm256_cvtps_ph(_mm256_loadu_ps(from + k), _MM_FROUND_TO_NEAREST_INT));
      }
    }
#endif
    if (step == 1) {
      for (; k < count; ++k) target[k] = Format::encode(from[k]);
    }
    for (; k < count; ++k) target[k * step] = Format::encode(from[k]);
  });
}

template void read(Elements, Index, Index, float*);
template void read(Elements, Index, Index, double*);
template void write(const float*, Index, Elements, Index);
template void write(const double*, Index, Elements, Index);

}  // namespace kose
