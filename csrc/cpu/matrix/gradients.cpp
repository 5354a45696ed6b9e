// Turns the matrix of slopes S into gradients, a slab of coordinates at a time. Threads take their
// own slabs, so each number is written once, in the caller's dtype and layout.
//
// With products, the gradient of a centred point a is a Σ S − S b, and close pairs are added to it
// by differences.
#include <algorithm>
#include <numeric>

#include "cpu/matrix/matrix.h"
#include "cpu/matrix/slab.h"
#include "cpu/parallel.h"

namespace kose {
namespace {

// Columns that are summed in one chain, so that its rounding stays small.
constexpr Index kLongestChain = 256;

// A few points whose sums share the registers. Spare rows repeat the last.
template <class T, int Rows>
struct RowBlock {
  const T *slopes[Rows], *own[Rows];
  T slope_sums[Rows], *out[Rows];
};

// Sums for a block's first `Rows` points and `Vectors` vectors of their coordinates, from `offset`,
// over the columns in [begin, end). They are added to its output, unless these are the first.
template <class Metric, bool Products, int Rows, int Vectors, class T, class Block>
KOSE_INLINE void pull_block(const Block& block, const T* const* others, Index begin, Index end,
                            Index offset, Vec<T> factor) {
  const auto& [slopes, own, slope_sums, out] = block;
  using V = Vec<T>;
  constexpr Index kWidth = kLanes<T>;
  V sums[Rows][Vectors], mine[Rows][Vectors];
#pragma GCC unroll 24
  for (int at = 0; at < Rows * Vectors; ++at) {
    const int r = at / Vectors, v = at % Vectors;
    sums[r][v] = V(0);
    if (!Products) mine[r][v] = load(own[r] + offset + v * kWidth);
  }
  Index j = begin;
  do {
    V theirs[Vectors];
#pragma GCC unroll 4
    for (int v = 0; v < Vectors; ++v) {
      theirs[v] = in_register(load(others[j] + offset + v * kWidth));
    }
#pragma GCC unroll 6
    for (int r = 0; r < Rows; ++r) {
      const V slope(slopes[r][j]);
#pragma GCC unroll 4
      for (int v = 0; v < Vectors; ++v) {
        const V term = Products ? theirs[v] : Metric::direction(mine[r][v] - theirs[v]);
        sums[r][v] = Ops<V>::fma(slope, term, sums[r][v]);
      }
    }
  } while (++j < end);
#pragma GCC unroll 24
  for (int at = 0; at < Rows * Vectors; ++at) {
    const int r = at / Vectors, v = at % Vectors;
    const Index c = offset + v * kWidth;
    if (begin > 0) {
      store(out[r] + c, Ops<V>::fma(sums[r][v], Products ? -factor : factor, load(out[r] + c)));
    } else if (Products) {
      store(out[r] + c, factor * xsimd::fms(load(own[r] + c), V(slope_sums[r]), sums[r][v]));
    } else {
      store(out[r] + c, factor * sums[r][v]);
    }
  }
}

}  // namespace

// The close pairs' slopes, taken out of the matrix: point i has those from starts[i] to
// starts[i + 1]. `sums` are those of what is left in each row.
template <class T>
struct Matrix<T>::Settled {
  std::vector<Index> starts, partners;
  std::vector<T> slopes, sums;

  // Adds point i's close pairs to its gradient, over the coordinates of a slab that is not centred.
  void add(Index i, const Slab<T>& slab, Vec<T> factor, T* gradient) const {
    for (Index k = starts[i]; k < starts[i + 1]; ++k) {
      const T *own, *other;
      slab.fetch(i, 1, 0, &own);
      slab.fetch(partners[k], 1, 1, &other);
      for (Index c = 0; c < slab.vectors() * kLanes<T>; c += kLanes<T>) {
        const Vec<T> term = slopes[k] * (load(own + c) - load(other + c));
        store(gradient + c, Ops<Vec<T>>::fma(term, factor, load(gradient + c)));
      }
    }
  }
};

template <class T>
template <class Metric, bool Products>
void Matrix<T>::pull_slabs(const PointSets& out, T factor, const Settled& settled) const {
  using V = Vec<T>;
  constexpr Index kWidth = kLanes<T>;
  constexpr int kRows = Products ? 6 : 2, kVectors = kManyRegisters ? 4 : 2;
  // All points' slabs stay in L2. A slab is at least four cache lines deep.
  constexpr Index kSlabsBytes = 1 << 17, kShallowest = 256 / sizeof(T), kDeepest = 2048 / sizeof(T);
  constexpr Index kFewPoints = 16, kEnoughSlabs = 4, kFewestRows = 8 * kRows;
  const Index size = this->size();
  const Index fits =
      lesser<Index>(kSlabsBytes / (size * sizeof(T)), size > kFewPoints ? d_ / kEnoughSlabs : d_);
  const Index depth = std::clamp(fits / kShallowest * kShallowest, kShallowest, kDeepest);
  const Index first_row = out.y ? 0 : n_, rows = (out.x ? size : n_) - first_row;
  // Where the slabs do not share out evenly, the rows are shared too. No sum depends on that.
  const Index slabs = ceil_div(d_, depth);
  const bool uneven = slabs % threads_ != 0 && slabs < 2 * threads_;
  const Index bands = uneven ? std::clamp<Index>(rows / kFewestRows, 1, threads_) : 1;
  // The slabs of many points overflow L2 even so. Then a stripe of one chain's points stays in L1
  // while many blocks pass.
  constexpr Index kMostBlocks = 16;
  const bool cached = size * depth * Index(sizeof(T)) <= kSlabsBytes;
  const Index tallest = cached ? kRows : kMostBlocks * kRows;
  const Index stripe = cached ? depth / kWidth : kVectors;
  const double steps = (double(rows) * columns(first_row) + 8 * size) * d_ / kWidth;

  parallel_workers(slabs * bands, threads_for(threads_, steps), [&] {
    const Index room = lesser(depth, round_up(d_, kWidth));
    return [&, room, slab = Slab<T>(points_, size, room, T(scale_), Products),
            exact = Slab<T>(points_, 2, Products ? room : 0, T(scale_), false),
            points = Buffer<const T*>(size),
            spare = Buffer<T>(tallest * room)](Index task) mutable {
      const FlushSubnormals flush;
      const Index first = task / bands * depth, length = lesser(depth, d_ - first);
      slab.move_to(first, length);
      exact.move_to(first, length);
      slab.fetch(0, size, 0, points.data());
      const Index vectors = slab.vectors(), band = task % bands;
      const Index end = first_row + rows * (band + 1) / bands;
      for (Index top = first_row + rows * band / bands, height; top < end; top += height) {
        height = lesser(tallest, (top < n_ ? lesser(n_, end) : end) - top);
        const Index step = out.step(top), all = columns(top);
        RowBlock<T, kRows> blocks[kMostBlocks];
        for (Index k = 0; k < round_up(height, kRows); ++k) {
          auto& block = blocks[k / kRows];
          const Index i = top + lesser(k, height - 1), r = k % kRows;
          block.slopes[r] = row(i);
          block.own[r] = points[i];
          if (Products) block.slope_sums[r] = settled.sums[i];
          T* const direct = (out[i] + first).template as<T>();
          block.out[r] =
              direct && k < height && step == 1 && length % kWidth == 0 ? direct : &spare[k * room];
          for (Index c = 0; c < length; c += 64 / sizeof(T)) {
            __builtin_prefetch(block.out[r] + c, 1);
          }
        }
        for (Index j = 0; j < all; j += kLongestChain) {
          for (Index left = 0; left < vectors; left += stripe) {
            const Index last = lesser(all, j + kLongestChain),
                        right = lesser(vectors, left + stripe);
            const auto run = [&](const auto& block, auto rows_now) __attribute__((always_inline)) {
              Index v = left;
              for (; v + kVectors <= right; v += kVectors) {
                pull_block<Metric, Products, rows_now(), kVectors>(block, points.data(), j, last,
                                                                   v * kWidth, V(factor));
              }
              for (; v < right; ++v) {
                pull_block<Metric, Products, rows_now(), 1>(block, points.data(), j, last,
                                                            v * kWidth, V(factor));
              }
            };
            for (Index k = 0; k < height; k += kRows) {
              if (2 * (height - k) > kRows) {
                run(blocks[k / kRows], std::integral_constant<int, kRows>());
              } else {
                run(blocks[k / kRows], std::integral_constant<int, kRows / 2>());
              }
            }
          }
        }

        for (Index k = 0, i = top; k < height; ++k, ++i) {
          T* const found = blocks[k / kRows].out[k % kRows];
          if constexpr (Products) settled.add(i, exact, V(factor), found);
          if (found == &spare[k * room]) write(found, length, out[i] + first * step, step);
        }
      }
    };
  });
}

template <class T>
typename Matrix<T>::Settled Matrix<T>::settle_close_pairs() {
  Settled settled{std::vector<Index>(size() + 2), std::vector<Index>(2 * close_.size()),
                  std::vector<T>(2 * close_.size()), std::vector<T>(size())};
  for (const auto& [i, j] : close_) ++settled.starts[j + 2], ++settled.starts[i + 2];
  std::partial_sum(settled.starts.begin(), settled.starts.end(), settled.starts.begin());
  for (const auto& [i, j] : close_) {
    for (const auto& [own, other] : {std::pair(j, i), std::pair(i, j)}) {
      const Index k = settled.starts[own + 1]++;
      settled.partners[k] = other;
      if (own < rows()) settled.slopes[k] = std::exchange(row(own)[other], 0);
    }
  }
  parallel_for(rows(), threads_for(threads_, 4.0 * elements_ / kLanes<T>), [&](Index i) {
    const T* const slopes = row(i);
    Vec<T> sum[1];
    sum_coordinates(ceil_div(columns(i), kLanes<T>), sum,
                    [&](Index v) { sum[0] += load(slopes + v * kLanes<T>); });
    settled.sums[i] = xsimd::reduce_add(sum[0]);
  });
  return settled;
}

template <class T>
void Matrix<T>::pull(const PointSets& out, T factor) {
  using V = Vec<T>;
  if (products_) return pull_slabs<Euclidean<V>, true>(out, factor, settle_close_pairs());
  if (euclidean_) return pull_slabs<Euclidean<V>, false>(out, factor, {});
  pull_slabs<Taxicab<V>, false>(out, factor, {});
}

template void Matrix<float>::pull(const PointSets&, float);
template void Matrix<double>::pull(const PointSets&, double);

}  // namespace kose
