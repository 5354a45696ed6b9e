// The register-blocked loop behind a matrix product, for any way of combining two entries.
#pragma once

#include "cpu/simd.h"

namespace kose {

// A block has at least 12 sums where it can, since 8 only just hide the latency of a product.
constexpr int kBlockVectors = kManyRegisters ? 4 : 2;
template <int Vectors>
constexpr int kBlockRows = Vectors < kBlockVectors ? 8 : (kManyRegisters ? 4 : 6);

// So many rows make whole blocks of any width, and whole vectors.
inline Index padded_rows(Index rows) {
  return greater(round_up(rows, 16), round_up(rows, kBlockRows<kBlockVectors>));
}

template <class T>
struct Strided {
  const T* data;
  Index row, step;
};

// For each row r and vector c of a block, starts from zero and for k < depth does
//   sum = combine(sum, left[r][k], right[k · right_step + c], r, c),
// then calls finish(r, c, sum).
template <int Vectors, class T, class Combine, class Finish>
KOSE_INLINE void multiply_block(Strided<T> left, const Vec<T>* right, Index right_step, Index depth,
                                Combine combine, Finish finish) {
  constexpr int kRows = kBlockRows<Vectors>;
  Vec<T> sums[kRows][Vectors];
#pragma GCC unroll 16
  for (int at = 0; at < kRows * Vectors; ++at) sums[at / Vectors][at % Vectors] = Vec<T>(0);
#pragma GCC unroll 2
  for (Index k = 0; k < depth; ++k) {
    Vec<T> others[Vectors];
#pragma GCC unroll 4
    for (int c = 0; c < Vectors; ++c) others[c] = in_register(right[k * right_step + c]);
#pragma GCC unroll 8
    for (int r = 0; r < kRows; ++r) {
      const Vec<T> entry(left.data[r * left.row + k * left.step]);
#pragma GCC unroll 4
      for (int c = 0; c < Vectors; ++c) sums[r][c] = combine(sums[r][c], entry, others[c], r, c);
    }
  }
#pragma GCC unroll 16
  for (int at = 0; at < kRows * Vectors; ++at) {
    finish(at / Vectors, at % Vectors, sums[at / Vectors][at % Vectors]);
  }
}

// Covers `vectors` with calls of run(first, width), where width is a compile-time constant.
template <class Run>
KOSE_INLINE void for_vector_blocks(Index vectors, Run run) {
  Index first = 0;
  for (; first + kBlockVectors <= vectors; first += kBlockVectors) {
    run(first, std::integral_constant<int, kBlockVectors>());
  }
  if (kBlockVectors > 2 && first + 2 <= vectors) {
    run(first, std::integral_constant<int, 2>());
    first += 2;
  }
  if (first < vectors) run(first, std::integral_constant<int, 1>());
}

}  // namespace kose
