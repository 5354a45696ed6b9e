#include "cpu/elements.h"

#include <type_traits>

#include "common/formats.h"

#if defined(__F16C__)
#include <immintrin.h>
#endif

namespace kose {
namespace {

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
    if constexpr (sizeof(T) == 4) {
      for (; std::is_same_v<Format, Half> && step == 1 && k + 8 <= count; k += 8) {
        _mm256_storeu_ps(to + k, _mm256_cvtph_ps(_mm_loadu_si128((const __m128i*)(source + k))));
      }
    }
#endif
    if (step == 1) {
      for (; k < count; ++k) to[k] = T(Format::decode(source[k]));
    }
    if (step == 0 && count) {
      for (const T only = T(Format::decode(*source)); k < count; ++k) to[k] = only;
    }
    for (; k < count; ++k) to[k] = T(Format::decode(source[k * step]));
  });
}

template <class T>
void write(const T* __restrict from, Index count, Elements to, Index step) {
  with_format(to.dtype, [&](auto format) __attribute__((always_inline)) {
    using Format = decltype(format);
    auto* const target = at<typename Format::Stored>(to.address);
    const T scale = sizeof(*target) == 2 ? to.half_scale : 1;
    Index k = 0;
#if defined(__F16C__)
    if constexpr (sizeof(T) == 4) {
      for (; std::is_same_v<Format, Half> && step == 1 && k + 8 <= count; k += 8) {
        const __m256 scaled = _mm256_mul_ps(_mm256_set1_ps(scale), _mm256_loadu_ps(from + k));
        _mm_storeu_si128((__m128i*)(target + k),
                         _mm256_cvtps_ph(scaled, _MM_FROUND_TO_NEAREST_INT));
      }
    }
#endif
    if (step == 1) {
      for (; k < count; ++k) target[k] = Format::encode(scale * from[k]);
    }
    for (; k < count; ++k) target[k * step] = Format::encode(scale * from[k]);
  });
}

template void read(Elements, Index, Index, float*);
template void read(Elements, Index, Index, double*);
template void write(const float*, Index, Elements, Index);
template void write(const double*, Index, Elements, Index);

}  // namespace kose
