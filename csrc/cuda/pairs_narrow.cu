// Small d: each thread keeps one row in registers while tiles of columns pass through shared
// memory.
#include "cuda/pairs.cuh"

namespace kose {
namespace {

constexpr int kTileColumns = 64;

// Points are padded with zeros to D coordinates.
template <class T, class Kernel, int D>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    narrow_kernel(Pairs pairs, Arrays arrays, Runs row_runs, Plan plan, const Frame* frames,
                  T* partials) {
  __shared__ T tile[kTileColumns][D + 1];  // coordinates, then the weight
  const Runs column_runs{pairs.n, pairs.m, kTileColumns};
  const int thread = threadIdx.x;
  for (Index index = blockIdx.x; index < RowTask::count(plan, row_runs); index += gridDim.x) {
    const RowTask task(plan, row_runs, index);
    const Run rows = task.rows;
    const Cloud<const T> in(pairs, arrays, task.entry);
    const T scale = T(frames[task.entry].scale);
    const Kernel kernel(T(frames[task.entry].rate), pairs.power);
    const Index i = rows.begin + lesser(thread, rows.size - 1);
    // The field, the potential and the value, and what their last additions rounded off.
    T point[D], totals[D + 2] = {}, recent[D + 2] = {};
#pragma unroll
    for (int c = 0; c < D; ++c) point[c] = c < in.d ? scale * in.point(i)[c] : 0;

    for (Index run = task.split; run < column_runs.count(); run += plan.splits) {
      const Run columns = column_runs[run];
      const T times = T(coefficient(pairs, rows.begin, columns.begin));
      if (times == 0) continue;
      for (int k = thread; k < columns.size * (D + 1); k += kThreads) {
        const int j = k / (D + 1), c = k % (D + 1);
        tile[j][c] = c == D ? in.weight(columns.begin + j)
                            : (c < in.d ? scale * in.point(columns.begin + j)[c] : 0);
      }
      __syncthreads();  // the tile is full

      // The tile is summed on its own first, which keeps rounding error small for large n.
      const int self = int(greater<Index>(-1, lesser<Index>(kTileColumns, i - columns.begin)));
      T tile_field[D] = {}, tile_potential = 0;
#pragma unroll 4
      for (int j = 0; j < columns.size; ++j) {
        T delta[D], rho = 0;
#pragma unroll
        for (int c = 0; c < D; ++c) {
          delta[c] = point[c] - tile[j][c];
          rho = Kernel::add(rho, delta[c]);
        }
        const Terms<T> terms = kernel(rho);
        const T weight = j == self ? 0 : tile[j][D];
        tile_potential += weight * terms.value;
#pragma unroll
        for (int c = 0; c < D; ++c) {
          tile_field[c] += weight * terms.slope * Kernel::direction(delta[c]);
        }
      }
      recent[D] += times * tile_potential;
      recent[D + 1] += T(share(pairs, rows.begin, columns.begin)) * tile_potential;
#pragma unroll
      for (int c = 0; c < D; ++c) recent[c] += times * tile_field[c];
#pragma unroll
      for (int k = 0; k < D + 2; ++k) carry(totals[k], recent[k]);
      __syncthreads();  // the tile is free
    }

    if (thread < rows.size) {
      const Spread<T> sums = plan.row(partials, task.split, task.entry, i);
#pragma unroll
      for (int c = 0; c < D; ++c) {
        if (c < in.d) sums[c] = in.weight(i) * totals[c];
      }
      sums[in.d] = totals[D];
      sums[in.d + 1] = in.weight(i) * totals[D + 1];
    }
  }
}

template <class T, class Kernel>
auto narrow_kernel_for(Index d) {
  if (d == 1) return narrow_kernel<T, Kernel, 1>;
  if (d <= 3) return narrow_kernel<T, Kernel, 3>;
  return narrow_kernel<T, Kernel, kWidestNarrow>;
}

}  // namespace

void narrow_partials(const Context& context, const Pairs& pairs, const Arrays& in,
                     const Arrays& out, const Plan& plan) {
  const Runs rows{pairs.n, x_rows(pairs, out), kThreads};
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    const auto run = [&](auto kernel) {
      launch(kernel, context, RowTask::count(plan, rows), pairs, in, rows, plan,
             plan.frames(context), plan.partials<T>(context));
    };
    if (is_absolute(pairs)) return run(narrow_kernel<T, Absolute<T>, 1>);
    with_spatial_kernel<T>(
        pairs, [&](auto tag) { run(narrow_kernel_for<T, typename decltype(tag)::type>(pairs.d)); });
  });
}

}  // namespace kose
