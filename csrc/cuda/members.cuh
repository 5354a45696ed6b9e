// A tile of all the members, in a thread's registers. It is moved in words of up to 16 bytes
// wherever the layout allows.
#pragma once

#include "cuda/strided.cuh"

namespace kose {

// In rows, each member's part of a tile is one word. Packed, the members are adjacent and the whole
// tile is consecutive words.
enum class Lie : int { kScattered, kRows, kPacked };

template <class Format>
KOSE_INLINE typename Format::Stored rounded(float value) {
  return Format::encode(value);
}

// Adding 2¹⁶ times its power of two rounds a number to 8 bits, in a third of the usual
// instructions. One beyond 2¹¹² becomes infinite.
template <>
KOSE_INLINE Brain::Stored rounded<Brain>(float value) {
  const float power = bit_cast<float>(bit_cast<std::uint32_t>(value) & 0xff800000);
  return bit_cast<std::uint32_t>(::fmaf(power, -0x1p16f, ::fmaf(power, 0x1p16f, value))) >> 16;
}

// With room for `Most` members. Loops over them stop at n, so that fewer cost less.
template <class Format, int Most>
struct Members {
  using Stored = typename Format::Stored;
  static constexpr int kMost = Most, kPerWord = 16 / sizeof(Stored);
  // Two members need whole words to repay finding a tile. With over eight, a tile of four would
  // crowd the registers.
  static constexpr int kWidth = Most <= 2 ? kPerWord : Most <= 8 ? 4 : 2;
  using Row = Word<Stored, kWidth>;
  using Packed = Word<Stored, kPerWord>;

  float values[Most][kWidth];

  static Lie lie(const Grid& grid, const Strided& array, int n) {
    if (array.in_words && array.member % sizeof(Row) == 0) return Lie::kRows;
    const bool adjacent = n == Most && array.member == array.size && array.step == n * array.size;
    const bool aligned = grid.length % kWidth == 0 && array.moves % sizeof(Packed) == 0;
    return adjacent && aligned ? Lie::kPacked : Lie::kScattered;
  }

  template <class Visit>
  static KOSE_INLINE void for_each(int n, Visit visit) {
#pragma unroll
    for (int i = 0; i < Most; ++i) {
      if ((2 * i > Most || i + 1 == Most) && i >= n) break;  // fewer have a smaller kernel
      visit(i);
    }
  }

  KOSE_INLINE void load(const Strided& array, Lie lie, Index offset, int n, int count) {
    Address next = array.address + offset;
    if (lie == Lie::kRows) {
      for_each(n, [&](int i) {
        const Row row = in_memory<const Row>(next);
        next += array.member;
#pragma unroll
        for (int v = 0; v < kWidth; ++v) values[i][v] = Format::decode(row.each[v]);
      });
    } else if (lie == Lie::kPacked) {
#pragma unroll
      for (int k = 0; k < Most * kWidth; k += kPerWord) {
        const Packed word = in_memory<const Packed>(next + k * sizeof(Stored));
#pragma unroll
        for (int e = k; e < k + kPerWord; ++e)
          values[e % Most][e / Most] = Format::decode(word.each[e - k]);
      }
    } else {
      for_each(n, [&](int i) {
        array.load_scattered<Format>(next + i * array.member, count, values[i]);
      });
    }
  }

  KOSE_INLINE void store(const Strided& array, Lie lie, Index offset, int n, int count) const {
    Address next = array.address + offset;
    if (lie == Lie::kRows) {
      for_each(n, [&](int i) {
        Row row;
#pragma unroll
        for (int v = 0; v < kWidth; ++v) row.each[v] = rounded<Format>(values[i][v]);
        in_memory<Row>(next) = row;
        next += array.member;
      });
    } else if (lie == Lie::kPacked) {
#pragma unroll
      for (int k = 0; k < Most * kWidth; k += kPerWord) {
        Packed word;
#pragma unroll
        for (int e = k; e < k + kPerWord; ++e)
          word.each[e - k] = rounded<Format>(values[e % Most][e / Most]);
        in_memory<Packed>(next + k * sizeof(Stored)) = word;
      }
    } else {
      for_each(n, [&](int i) {
        array.store_scattered<Format>(next + i * array.member, count, values[i]);
      });
    }
  }
};

// Calls run(Tag<Members>) for up to 16 members of at most four bytes.
template <class Run>
void with_members(int dtype, int n, Run run) {
  const auto of = [&](auto format) {
    using Format = decltype(format);
    if (n <= 2) return run(Tag<Members<Format, 2>>{});
    if (n <= 4) return run(Tag<Members<Format, 4>>{});
    if (n <= 8) return run(Tag<Members<Format, 8>>{});
    run(Tag<Members<Format, 16>>{});
  };
  if (dtype == kFloat32) return of(Native<float>{});
  dtype == kFloat16 ? of(Half{}) : of(Brain{});
}

}  // namespace kose
