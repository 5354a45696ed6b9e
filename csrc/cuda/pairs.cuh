// What the pairwise kernels share.
//
// Each row sums over all its columns, so no two threads write one place and no atomics are needed.
// Where the rows alone would leave the GPU idle, the columns or the coordinates are dealt out to
// several splits, whose partial sums a later kernel adds in order. How depends only on the shapes,
// so results repeat.
#pragma once

#include "common/cloud.h"
#include "common/frame.h"
#include "common/gpu.h"
#include "cuda/launch.cuh"

namespace kose {

// The most bytes of a point that a thread keeps in registers, and the most coordinates of one in
// an ensemble.
constexpr Index kWidestNarrow = 256, kWidestEnsemble = 8;
// Blocks that must fit one multiprocessor. Left to guess, ptxas spills registers to fit more.
constexpr int kPairBlocks = 3;

// Kernels to add up. Changing a bandwidth is the same as multiplying ρ, and the slope, by a ratio.
struct Mixture {
  int size;
  float narrow[kMostMixed];  // so that float32 code converts nothing
  double wide[kMostMixed];

  // At these multiples of the bandwidth.
  Mixture(const Pairs&, const std::vector<double>& times);

  // With the coefficients that make the kernels' sum their mean.
  Pairs averaged(Pairs pairs) const {
    for (double* term : {&pairs.yy, &pairs.yx, &pairs.xx}) *term /= size;
    return pairs;
  }

  template <class T>
  KOSE_INLINE T ratio(int k) const {
    return sizeof(T) == 4 ? T(narrow[k]) : T(wide[k]);
  }

  template <class Kernel, class T>
  KOSE_INLINE Terms<T> terms(const Kernel& kernel, T rho) const {
    Terms<T> sum{0, 0};
    KOSE_CUDA_UNROLL(1)
    for (int k = 0; k < size; ++k) {
      const Terms<T> each = kernel(ratio<T>(k) * rho);
      sum.value += each.value;
      sum.slope += ratio<T>(k) * each.slope;
    }
    return sum;
  }
};

struct PairJob {
  Pairs pairs;
  Arrays in, out;
  const Frame* frames;
  double* shares;  // (batch, valued_rows): each row's share of S
};

// The part of a pair's value that its row books: y rows take all of a pair between the sets.
KOSE_INLINE float portion(const Pairs& pairs, Index i, Index j) {
  return (i < pairs.n) == (j < pairs.n) ? 0.5f : float(i < pairs.n);
}

KOSE_INLINE Index valued_rows(const Pairs& pairs) { return pairs.n + (pairs.xx != 0) * pairs.m; }

// The rows that give either a value or a wanted derivative.
KOSE_INLINE Index used_rows(const Pairs& pairs, const Arrays& out) {
  return out.x || out.v ? pairs.n + pairs.m : valued_rows(pairs);
}

// The rows of one set, and the columns that count for them: ranges in the list of y, then x.
struct Pass {
  Index first_row, rows, first_column, columns;
};

inline Pass y_pass(const Pairs& pairs) {
  const Index end = pairs.n + (pairs.yx != 0) * pairs.m;
  const Index begin = pairs.yy == 0 && end > pairs.n ? pairs.n : 0;
  return {0, pairs.n, begin, end - begin};
}

inline Pass x_pass(const Pairs& pairs, const Arrays& out) {
  const Index begin = pairs.yx != 0 && (out.x || out.v) ? 0 : pairs.n;
  const Index end = pairs.n + (pairs.xx != 0 || begin > 0) * pairs.m;
  return {pairs.n, pairs.m, begin, end - begin};
}

// A run of an entry's points within one of the two sets.
struct Run {
  Index begin;
  int size;
};

// Cuts a pass's columns into runs of at most `length`.
struct Runs {
  Index begin, middle, end, of_y, count;
  int length;

  Runs(const Pairs& pairs, const Pass& pass, int length)
      : begin(pass.first_column),
        middle(pairs.n),
        end(pass.first_column + pass.columns),
        of_y(ceil_div(middle - begin, length)),
        count(of_y + ceil_div(end - middle, length)),
        length(length) {}

  KOSE_INLINE Run operator[](Index k) const {
    const Index first = k < of_y ? begin + k * length : middle + (k - of_y) * length;
    return {first, int(lesser<Index>(length, (k < of_y ? middle : end) - first))};
  }
};

// Some of a pass's rows, from one or more entries, in groups of `height`. An entry's last group is
// padded.
struct Strip {
  struct Group : Run {
    Index entry;
  };

  Pass pass;
  int height;
  Index groups_each, first, groups;

  Strip(const Pairs& pairs, const Pass& pass, int height)
      : pass(pass),
        height(height),
        groups_each(ceil_div(pass.rows, height)),
        first(0),
        groups(pairs.batch * groups_each) {}

  KOSE_INLINE Index rows() const { return groups * height; }
  KOSE_INLINE Group operator[](Index group) const {
    const Index entry = (first + group) / groups_each;
    const Index top = (first + group - entry * groups_each) * height;
    return {{pass.first_row + top, int(lesser<Index>(height, pass.rows - top))}, entry};
  }
};

// For each split, `width` sums for each row.
template <class T>
struct Partials {
  enum Order { kRowsAdjacent, kSumsAdjacent };

  Index splits, rows, width;
  Order order;
  T* first;

  Partials(Launcher& launch, Index splits, Index rows, Index width, Order order = kRowsAdjacent)
      : splits(splits),
        rows(rows),
        width(width),
        order(order),
        first(launch.take<T>(splits * rows * width)) {}

  KOSE_INLINE Spread<T> row(Index split, Index row) const {
    T* const own = first + split * rows * width;
    return order == kRowsAdjacent ? Spread<T>{own + row, rows} : Spread<T>{own + row * width, 1};
  }
  // Element e of each split.
  KOSE_INLINE Spread<const T> splits_of(Index e) const { return {first + e, rows * width}; }
};

// Every entry's frame: in the given array, or in scratch memory.
void store_frames(const Launcher&, const Pairs&, const Arrays& in, Frame*);
const Frame* find_frames(Launcher&, const Pairs&, const Arrays& in);

// Adds up the splits, and stores the sums of a strip's rows. A row has d for its point, then one
// for its weight, then its share of S. Those in `partials` begin at `first_sum`.
template <class T>
void gather_rows(const Launcher&, const PairJob&, const Strip&, const Partials<T>&,
                 Index first_sum);

// The whole of pair_sums, for entries that a block can hold.
constexpr Index kLargestEnsemble = kThreads / 2;
void ensemble_sums(const Launcher&, const Pairs&, const Mixture&, const Arrays& in,
                   const Arrays& out, Address value);

// These store the gradients and the shares of a pass's rows.
void narrow_pass(Launcher, const PairJob&, const Mixture&, const Pass&);
void matrix_pass(Launcher, const PairJob&, const Mixture&, const Pass&);

}  // namespace kose
