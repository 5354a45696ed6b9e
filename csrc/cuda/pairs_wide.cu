// Any d: a block takes a tile of rows against a tile of columns, a slab of coordinates at a time.
// One sweep over the slabs gives the distances, and a second turns the slopes into gradients. Both
// use differences, so nothing cancels.
#include "cuda/pairs.cuh"

namespace kose {
namespace {

constexpr int kRows = 32, kColumns = 64, kSlab = 32;
// The threads form a grid. Each takes kEach rows, and kEach columns or two coordinates.
constexpr int kAcross = 16, kDown = kThreads / kAcross, kEach = 4;
static_assert(kDown * kEach == kRows && kAcross * kEach == kColumns && kAcross * 2 == kSlab);

// slab[c][k] becomes coordinate `first + c` of the run's point k, and zero past the ends. The odd
// row length keeps both reads and writes free of bank conflicts.
template <class T, int Size>
__device__ __forceinline__ void load_slab(T (&slab)[kSlab][Size + 1], const T* points, int count,
                                          Index d, Index first, T scale) {
  for (int at = threadIdx.x; at < kSlab * Size; at += kThreads) {
    const int k = at / kSlab, c = at % kSlab;
    slab[c][k] = k < count && first + c < d ? scale * points[k * d + first + c] : 0;
  }
}

template <class T, class Kernel>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    wide_kernel(Pairs pairs, Arrays arrays, Runs row_runs, Plan plan, const Frame* frames,
                T* partials) {
  __shared__ T own[kSlab][kRows + 1], other[kSlab][kColumns + 1], slopes[kRows][kColumns + 1];
  const Runs column_runs{pairs.n, pairs.m, kColumns};
  const int across = threadIdx.x % kAcross, top = threadIdx.x / kAcross * kEach;
  const Index d = pairs.d;
  for (Index index = blockIdx.x; index < RowTask::count(plan, row_runs); index += gridDim.x) {
    const RowTask task(plan, row_runs, index);
    const Run rows = task.rows;
    const Cloud<const T> in(pairs, arrays, task.entry);
    const T scale = T(frames[task.entry].scale);
    const Kernel kernel(T(frames[task.entry].rate), pairs.power);
    // Coordinate c of the thread's row r is sums[c] offset by r. No other thread touches it.
    const Spread<T> sums = plan.row(partials, task.split, task.entry, rows.begin + top);
    const int mine = greater(0, lesser(kEach, rows.size - top));
    T weight[kEach], potential[kEach] = {}, value[kEach] = {};
#pragma unroll
    for (int r = 0; r < kEach; ++r) weight[r] = r < mine ? in.weight(rows.begin + top + r) : 0;
    for (Index c = across; c < d; c += kAcross) {
      for (int r = 0; r < mine; ++r) (&sums[c])[r] = 0;
    }

    for (Index run = task.split; run < column_runs.count(); run += plan.splits) {
      const Run columns = column_runs[run];
      const T times = T(coefficient(pairs, rows.begin, columns.begin));
      if (times == 0) continue;
      const auto load = [&](Index first) {
        __syncthreads();  // the slabs are free
        load_slab<T, kRows>(own, in.point(rows.begin), rows.size, d, first, scale);
        load_slab<T, kColumns>(other, in.point(columns.begin), columns.size, d, first, scale);
        __syncthreads();  // the slabs, and any slopes, are ready
      };

      // Long sums are carried into the thread's own places in `slopes`, which are free until then.
      T rho[kEach][kEach] = {};
      for (Index first = 0; first < d; first += kSlab) {
        load(first);
        if (first % kTermsPerCarry == 0) {
#pragma unroll
          for (int at = 0; at < kEach * kEach; ++at) {
            T& total = slopes[top + at / kEach][across + at % kEach * kAcross];
            if (first == 0) total = 0;
            carry(total, rho[at / kEach][at % kEach]);
          }
        }
        const int depth = int(lesser<Index>(kSlab, d - first));
#pragma unroll 2
        for (int c = 0; c < depth; ++c) {
#pragma unroll
          for (int at = 0; at < kEach * kEach; ++at) {
            const int r = at / kEach, k = at % kEach;
            rho[r][k] = Kernel::add(rho[r][k], own[c][top + r] - other[c][across + k * kAcross]);
          }
        }
      }

      const T booked = T(share(pairs, rows.begin, columns.begin));
#pragma unroll
      for (int k = 0; k < kEach; ++k) {
        const int j = across + k * kAcross;
        const T column_weight = j < columns.size ? in.weight(columns.begin + j) : 0;
#pragma unroll
        for (int r = 0; r < kEach; ++r) {
          const Terms<T> terms = kernel(slopes[top + r][j] + rho[r][k]);
          const T w = rows.begin + top + r == columns.begin + j ? 0 : column_weight;
          potential[r] += times * w * terms.value;
          value[r] += booked * w * terms.value;
          slopes[top + r][j] = w * terms.slope;
        }
      }

      for (Index first = 0; first < d; first += kSlab) {
        load(first);
        T field[kEach][2] = {};
#pragma unroll 2
        for (int j = 0; j < columns.size; ++j) {
#pragma unroll
          for (int at = 0; at < kEach * 2; ++at) {
            const int r = at / 2, c = across + at % 2 * kAcross;
            field[r][at % 2] +=
                slopes[top + r][j] * Kernel::direction(own[c][top + r] - other[c][j]);
          }
        }
#pragma unroll
        for (int at = 0; at < kEach * 2; ++at) {
          const int r = at / 2;
          const Index c = first + across + at % 2 * kAcross;
          if (r < mine && c < d) (&sums[c])[r] += times * weight[r] * field[r][at % 2];
        }
      }
    }

#pragma unroll
    for (int r = 0; r < kEach; ++r) {
      const T row_potential = across_lanes<kAcross>(potential[r], Sum{});
      const T row_value = across_lanes<kAcross>(value[r], Sum{});
      if (across == 0 && r < mine) {
        (&sums[d])[r] = row_potential;
        (&sums[d + 1])[r] = weight[r] * row_value;
      }
    }
  }
}

}  // namespace

void wide_partials(const Context& context, const Pairs& pairs, const Arrays& in, const Arrays& out,
                   const Plan& plan) {
  const Runs rows{pairs.n, x_rows(pairs, out), kRows};
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    with_spatial_kernel<T>(pairs, [&](auto tag) {
      launch(wide_kernel<T, typename decltype(tag)::type>, context, RowTask::count(plan, rows),
             pairs, in, rows, plan, plan.frames(context), plan.partials<T>(context));
    });
  });
}

}  // namespace kose
