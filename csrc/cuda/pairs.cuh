// What the pairwise kernels share.
//
// Each row sums over all its columns, so no two threads write one place and no atomics are needed.
// Where the rows alone would leave the GPU idle, the columns are dealt out to several splits, whose
// partial sums a last kernel adds in order. The plan depends only on the shapes, so results repeat.
#pragma once

#include "common/cloud.h"
#include "common/frame.h"
#include "cuda/launch.cuh"

namespace kose {

// Threads that fill the largest GPUs a few times over.
constexpr Index kBusyThreads = 1 << 17;
// Columns that a thread of the untiled kernels keeps in registers at once.
constexpr int kBurst = 8;
constexpr Index kWidestNarrow = 8;
// Blocks that must fit one multiprocessor. Left to guess, ptxas spills registers to fit more.
constexpr int kPairBlocks = 3;

// The partial sums: for each split, `width` numbers for each of `rows` rows of each entry.
struct Plan {
  Index batch, rows, width, splits;

  // Scratch memory holds the frames, then the slices' magnitudes, then the partial sums.
  static constexpr Index kSliceLength = 4096, kMostSlices = 64;
  Index slices;

  Plan(const Pairs& pairs, Index count);

  Frame* frames(const Context& context) const { return at<Frame>(context.scratch); }
  double* magnitudes(const Context& context) const {
    return reinterpret_cast<double*>(frames(context) + batch);
  }
  template <class T>
  T* partials(const Context& context) const {
    return reinterpret_cast<T*>(magnitudes(context) + batch * slices);
  }
  Index bytes(Index element) const {
    return batch * (sizeof(Frame) + slices * sizeof(double) + splits * width * rows * element);
  }

  template <class T>
  KOSE_INLINE Spread<T> row(T* partials, Index split, Index entry, Index i) const {
    return {partials + (split * width * batch + entry) * rows + i, batch * rows};
  }

  template <class T>
  KOSE_INLINE double total(const T* partials, Index entry, Index i, Index k) const {
    double sum = 0;
    for (Index split = 0; split < splits; ++split) sum += row(partials, split, entry, i)[k];
    return sum;
  }
};

// A run of points within one of the two sets.
struct Run {
  Index begin;
  int size;
};

// Cuts y, then x, into runs of at most `length` points.
struct Runs {
  Index n, m;
  int length;

  KOSE_INLINE Index count() const { return ceil_div(n, length) + ceil_div(m, length); }
  KOSE_INLINE Run operator[](Index k) const {
    const Index of_y = ceil_div(n, length);
    const Index begin = k < of_y ? k * length : n + (k - of_y) * length;
    return {begin, int(lesser<Index>(length, (k < of_y ? n : n + m) - begin))};
  }
};

// One block's work: a run of an entry's rows against one split of its columns.
struct RowTask {
  Index split, entry;
  Run rows;

  KOSE_INLINE RowTask(const Plan& plan, const Runs& runs, Index task)
      : split(task % plan.splits),
        entry(task / plan.splits / runs.count()),
        rows(runs[task / plan.splits % runs.count()]) {}

  static KOSE_INLINE Index count(const Plan& plan, const Runs& runs) {
    return plan.batch * runs.count() * plan.splits;
  }
};

// The part of a pair's value that its row books: y rows take all of a pair between the sets.
KOSE_INLINE double share(const Pairs& pairs, Index i, Index j) {
  if (i < pairs.n) return j < pairs.n ? pairs.yy / 2 : pairs.yx;
  return j < pairs.n ? 0 : pairs.xx / 2;
}

// Rows of x that give neither a value nor a wanted gradient are left out.
KOSE_INLINE Index x_rows(const Pairs& pairs, const Arrays& out) {
  return out.x || out.v || pairs.xx != 0 ? pairs.m : 0;
}

// The larger of two magnitudes, or NaN if either is.
struct Larger {
  template <class T>
  KOSE_INLINE T operator()(T a, T b) const {
    return a != a || b < a ? a : b;
  }
};

// The largest absolute coordinate in one of an entry's slices. The whole warp must call it.
template <class T>
__device__ __forceinline__ T slice_magnitude(const Cloud<const T>& in, Index slice, Index slices) {
  const Index of_y = in.n * in.d;
  T largest = 0;
  for (Index k = slice * kWarp + lane(); k < in.size() * in.d; k += slices * kWarp) {
    largest = Larger{}(largest, Ops<T>::abs(k < of_y ? in.y[k] : in.x[k - of_y]));
  }
  return across_lanes(largest, Larger{});
}

// One point against a burst of up to kBurst columns. Spare places repeat the last column.
template <class T, class Kernel>
struct Burst {
  const T *own, *columns;
  Index d;
  int size;
  T scale;

  __device__ __forceinline__ Index offset(int k) const { return lesser(k, size - 1) * d; }
  __device__ __forceinline__ T delta(int k, Index c) const {
    return scale * own[c] - scale * columns[offset(k) + c];
  }
  __device__ __forceinline__ T direction(int k, Index c) const {
    return Kernel::direction(delta(k, c));
  }
  __device__ __forceinline__ void distances(T (&rho)[kBurst]) const {
    sum_coordinates(d, rho, [&](Index c) {
#pragma unroll
      for (int k = 0; k < kBurst; ++k) rho[k] = Kernel::add(rho[k], delta(k, c));
    });
  }
};

// These launch kernels, for the dtype in the context.
void find_frames(const Context&, const Pairs&, const Arrays& in, const Plan&);
void narrow_partials(const Context&, const Pairs&, const Arrays& in, const Arrays& out,
                     const Plan&);
void wide_partials(const Context&, const Pairs&, const Arrays& in, const Arrays& out, const Plan&);
void ensemble_sums(const Context&, const Pairs&, const Arrays& in, const Arrays& out,
                   Address value);
// Adds the splits of each row's d + 1 first partial sums into the points and weights of `out`.
void gather_rows(const Context&, const Pairs&, const Arrays& out, const Plan&);

}  // namespace kose
