// Floats as they are stored, and their conversion to and from the type that is computed in.
#pragma once

#include <math.h>
#include <string.h>

#include "common/backend.h"

namespace kose {

template <class To, class From>
KOSE_INLINE To bit_cast(From from) {
  To to;
  ::memcpy(&to, &from, sizeof to);
  return to;
}

// Without a branch, so that loops over it vectorise.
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
  static KOSE_INLINE T decode(T value) { return value; }
  static KOSE_INLINE T encode(T value) { return value; }
};

// bfloat16
struct Brain {
  using Stored = std::uint16_t;
  static KOSE_INLINE float decode(Stored bits) {
    return bit_cast<float>(std::uint32_t(bits) << 16);
  }
  static KOSE_INLINE Stored encode(float value) {
    return round_off(choose(value != value, 0x7fc00000, bit_cast<std::uint32_t>(value)), 16);
  }
};

// float16
struct Half {
  using Stored = std::uint16_t;
  static constexpr std::uint32_t kRebias = (127 - 15) << 23, kInfinity = 0x7c00, kNormal = 0x400;

#if defined(__CUDA_ARCH__)
  static KOSE_INLINE float decode(Stored bits) {
    float value;
    asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(bits));
    return value;
  }
  static KOSE_INLINE Stored encode(float value) {
    Stored bits;
    asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(value));
    return bits;
  }
#else
  static KOSE_INLINE float decode(Stored bits) {
    const std::uint32_t size = bits & 0x7fff;
    const std::uint32_t normal = (size << 13) + choose(size >= kInfinity, 2 * kRebias, kRebias);
    const auto subnormal = bit_cast<std::uint32_t>(float(int(size)) * 0x1p-24f);
    return bit_cast<float>(choose(size < kNormal, subnormal, normal) | (bits & 0x8000u) << 16);
  }
  static KOSE_INLINE Stored encode(float value) {
    const float size = ::fabsf(value);
    const std::uint32_t normal = round_off(bit_cast<std::uint32_t>(size) - kRebias, 13);
    // The last place of ½ is the subnormals' spacing, so the addition rounds to it.
    const std::uint32_t subnormal = bit_cast<std::uint32_t>(size + 0.5f) & 0x7ff;
    const std::uint32_t beyond = choose(size != size, kInfinity | 0x200, kInfinity);
    return choose(size < 0x1p-14f, subnormal, choose(size < 0x1p16f, normal, beyond)) |
           (bit_cast<std::uint32_t>(value) >> 16 & 0x8000);
  }
#endif
};

}  // namespace kose
