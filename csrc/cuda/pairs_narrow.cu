// Many points of up to 256 bytes: tiles of columns pass through shared memory, and no part of the
// matrix is stored. Each pair is visited from both ends, since sharing it would take atomics.
#include "cuda/row.cuh"

namespace kose {
namespace {

constexpr int kTileColumns = 64, kFewestTileColumns = 4;

template <class T, int D>
constexpr int kRowsEach = sizeof(T) == 8 || D > 8 ? 1
                          : D > 3                 ? 2
                                                  : 4;

// A block takes a group of kThreads rows, R to a thread, against one split of their columns. After
// each tile, the sums in registers are carried into the partials.
template <class T, class Metric, int R, int D>
__global__ void __launch_bounds__(kThreads / R, R*(D * sizeof(T) < kWidestNarrow ? kPairBlocks : 2))
    narrow_kernel(PairJob job, Mixture mixture, Strip strip, Runs runs, Partials<T> partials) {
  constexpr int kTeam = kThreads / R;
  __shared__ Point<T, D> tile[kTileColumns];
  const Pairs& pairs = job.pairs;
  const int thread = threadIdx.x, d = int(pairs.d);
  const bool with_field = partials.width > 2;
  for (Index task = blockIdx.x; task < strip.groups * partials.splits; task += gridDim.x) {
    const Index split = task % partials.splits;
    const Strip::Group rows = strip[task / partials.splits];
    const Cloud<const T> in(pairs, job.in, rows.entry);
    const T scale = T(job.frames[rows.entry].scale);
    const AnyKernel<T, Metric> kernel(T(job.frames[rows.entry].rate), pairs);
    HeldRows<T, R, D> held;
    T rests[R][2] = {};  // of the potential, and of the share of S
#pragma unroll
    for (int r = 0; r < R; ++r) {
      const Index i = rows.begin + lesser(thread + r * kTeam, rows.size - 1);
      held.own[r] = Point<T, D>::read(in, i).scaled(scale);
    }

#pragma unroll 1
    for (Index run = split; run < runs.count; run += partials.splits) {
      const Run columns = runs[run];
      const T *const points = in.point(columns.begin), *const weights = in.slot(columns.begin);
      const T times = T(coefficient(pairs, rows.begin, columns.begin));
#pragma unroll 4
      for (int k = thread; k < columns.size * D; k += kTeam)
        tile[k / D].at[k % D] = k % D < d ? scale * points[k / D * d + k % D] : 0;
#pragma unroll 1
      for (int j = thread; j < columns.size; j += kTeam)
        tile[j].weight = weights ? times * weights[j] : times;
      __syncthreads();  // the tile is full
      const Index corner =
          greater<Index>(-kThreads, lesser<Index>(kThreads, rows.begin - columns.begin));
      held.add(kernel, mixture, tile, columns.size, int(corner) + thread, kTeam, with_field);
      __syncthreads();  // the tile is free

      const bool first = run == split, last = run + partials.splits >= runs.count;
#pragma unroll
      for (int r = 0; r < R; ++r) {
        rests[r][0] += held.potential[r];
        rests[r][1] += portion(pairs, rows.begin, columns.begin) * held.potential[r];
        held.potential[r] = 0;
        if (thread + r * kTeam >= rows.size) continue;
        const Index row = rows.entry * strip.pass.rows + rows.begin - strip.pass.first_row;
        T* sum = partials.row(split, row + thread + r * kTeam).first;
        const auto flush = [&](T& recent, T weight) {
          T total = first ? 0 : *sum;
          carry(total, recent);
          *sum = last ? weight * total : total;
          sum += partials.rows;
        };
#pragma unroll
        for (int c = 0; c < D; ++c) {
          if (with_field && c < d) flush(held.field[r][c], held.own[r].weight);
        }
        flush(rests[r][0], 1);
        flush(rests[r][1], held.own[r].weight);
      }
    }
  }
}

}  // namespace

void narrow_pass(Launcher launch, const PairJob& job, const Mixture& mixture, const Pass& pass) {
  const Pairs& pairs = job.pairs;
  const Strip groups(pairs, pass, kThreads), rows(pairs, pass, 1);
  const Index first_sum = (pass.first_row ? job.out.x : job.out.y) ? 0 : pairs.d;
  launch.with_dtype([&](auto zero) {
    using T = decltype(zero);
    with_row_kernel<T, 1, 3, 8, 16, 32, 64>(pairs, [&](auto metric, auto width) {
      constexpr int D = decltype(width)::value, R = kRowsEach<T, D>;
      Runs runs(pairs, pass, kTileColumns);
      while (runs.length > kFewestTileColumns &&
             groups.groups * runs.count < R * launch.fewest_blocks()) {
        runs = Runs(pairs, pass, runs.length / 2);
      }
      const Index splits = splits_for(groups.groups, R * launch.busy_blocks(), runs.count);
      const Partials<T> partials(launch, splits, rows.rows(), pairs.d + 2 - first_sum);
      launch.with_threads(kThreads / R)(
          "narrow", narrow_kernel<T, typename decltype(metric)::type, R, D>, groups.groups * splits,
          job, mixture, groups, runs, partials);
      gather_rows(launch, job, rows, partials, first_sum);
    });
  });
}

}  // namespace kose
