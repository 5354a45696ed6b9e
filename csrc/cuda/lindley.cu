// The Lindley recursion and its derivatives, with a thread for each row. If the rows are too few to
// fill the GPU and have one server, a thread takes a stretch of a row: see common/lindley.h. A
// block is one warp, whose rows pass through shared memory, so that global memory is read along
// them.
#include "cuda/state.cuh"

namespace kose {
namespace {

constexpr Index kShortestStretch = 64;
// Stretches read the inputs twice, so there must be this many in a row to be worth it.
constexpr Index kFewestStretches = 3;

template <int Inputs, int Outputs>
struct Streams {
  Address in[Inputs], out[Outputs];
};

// The arrays are (rows, count), or null.
template <class T>
struct Stretches {
  Index count, length;  // but a row's last is shorter
  T *starts, *ends, *throughs;
};

template <class T, class Count, class Step, int Inputs, int Outputs>
__global__ void __launch_bounds__(kWarp)
    scan_kernel(Rows rows, Count servers, bool reverse, Streams<Inputs, Outputs> streams,
                Stretches<T> cut, T* memory) {
  static_assert(Outputs <= Inputs, "outputs overwrite the inputs in the tile");
  constexpr int kWidth = 64 / sizeof(T);  // two full memory sectors of each row
  __shared__ T tile[Inputs][kWarp][kWidth + 1];
  __shared__ Index firsts[kWarp], lengths[kWarp];
  const int thread = threadIdx.x, column = thread % kWidth;
  const Index tasks = rows.rows * cut.count, tiles = ceil_div(cut.length, kWidth);
  for (Index block = blockIdx.x; block * kWarp < tasks; block += gridDim.x) {
    const Index task = block * kWarp + thread, before = task % cut.count * cut.length;
    const Index length = task < tasks ? lesser(cut.length, rows.length - before) : 0;
    firsts[thread] = task / cut.count * rows.length + before;
    lengths[thread] = length;
    T own[kKnownServers<Count>], through = 0;
    const auto state = state_of(servers, own[0], memory, 0, task, tasks);
    if (length) {
      KOSE_CUDA_UNROLL((kKnownServers<Count>))
      for (int k = 0; k < servers; ++k) state[k] = k < rows.servers ? 0 : Step::kAbsent;
      if (cut.starts) state[0] = cut.starts[task];
    }
    __syncthreads();  // the stretches are known

    for (Index turn = 0; turn < tiles; ++turn) {
      const Index begin = (reverse ? tiles - 1 - turn : turn) * kWidth;
      const auto each_place = [&](auto visit) {
#pragma unroll 8
        for (int k = 0; k < kWidth; ++k) {
          const int row = k * (kWarp / kWidth) + thread / kWidth;
          if (begin + column < lengths[row]) visit(row, firsts[row] + begin + column);
        }
      };
      each_place([&](int row, Index offset) {
#pragma unroll
        for (int k = 0; k < Inputs; ++k) tile[k][row][column] = *at<const T>(streams.in[k], offset);
      });
      __syncthreads();  // the inputs are there

      const int width = int(greater<Index>(0, lesser<Index>(kWidth, length - begin)));
#pragma unroll 1
      for (int step = 0; step < width; ++step) {
        const int j = reverse ? width - 1 - step : step;
        T given[Inputs], made[Outputs];
#pragma unroll
        for (int k = 0; k < Inputs; ++k) given[k] = tile[k][thread][j];
        through += Step::through(given);
        Step{}(state, servers, given, made);
#pragma unroll
        for (int k = 0; k < Outputs; ++k) tile[k][thread][j] = made[k];
      }
      __syncthreads();  // the outputs are there

      // Each thread empties the places that it will fill next, so no third barrier is needed.
#pragma unroll
      for (int k = 0; k < Outputs; ++k) {
        T* const out = at<T>(streams.out[k]);
        if (out) each_place([&](int row, Index offset) { out[offset] = tile[k][row][column]; });
      }
    }
    if (length && cut.ends) cut.ends[task] = state[0], cut.throughs[task] = through;
    __syncthreads();  // the stretches are free
  }
}

template <class T, class Step, int Inputs, int Outputs>
void scan_one_server(Launcher launch, const Rows& rows, bool reverse,
                     const Streams<Inputs, Outputs>& streams) {
  Stretches<T> cut{1, rows.length, nullptr, nullptr, nullptr};
  const auto run = [&](const Streams<Inputs, Outputs>& own) {
    launch("scan", scan_kernel<T, OneServer, Step, Inputs, Outputs>,
           ceil_div(rows.rows * cut.count, kWarp), rows, OneServer{}, reverse, own, cut, nullptr);
  };
  const Index wanted =
      splits_for(rows.rows, launch.busy_threads() / 2, rows.length / kShortestStretch);
  if (wanted >= kFewestStretches) {
    cut.length = round_up(ceil_div(rows.length, wanted), kWarp);
    cut.count = ceil_div(rows.length, cut.length);
    const Index tasks = rows.rows * cut.count;
    cut.ends = launch.take<T>(tasks), cut.throughs = launch.take<T>(tasks);
    Streams<Inputs, Outputs> unstored = streams;
    for (Address& each : unstored.out) each = 0;
    run(unstored);
    T* const starts = launch.take<T>(tasks);
    const Streams<2, 1> joins{{Address(cut.ends), Address(cut.throughs)}, {Address(starts)}};
    scan_one_server<T, typename Step::Join>(launch, {rows.rows, cut.count, 1}, reverse, joins);
    cut = {cut.count, cut.length, starts, nullptr, nullptr};
  }
  run(streams);
}

template <class Step, int Inputs, int Outputs>
void scan(const Context& context, const Rows& rows, bool reverse,
          Streams<Inputs, Outputs> streams) {
  if (!rows.rows) return;
  Launcher launch = Launcher(context).with_threads(kWarp);
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    const auto run = [&](auto servers, T* memory) {
      launch("scan", scan_kernel<T, decltype(servers), Step, Inputs, Outputs>,
             ceil_div(rows.rows, kWarp), rows, servers, reverse, streams,
             Stretches<T>{1, rows.length, nullptr, nullptr, nullptr}, memory);
    };
    if (rows.servers == 1) return scan_one_server<T, Step>(launch, rows, reverse, streams);
    if (rows.servers <= 4) return run(Servers<4>{}, nullptr);
    if (rows.servers <= 16) return run(Servers<16>{}, nullptr);
    run(rows.servers, launch.take<T>(rows.rows * rows.servers));
  });
}

}  // namespace

void lindley(const Context& context, const Rows& rows, Address service, Address gaps, Address waits,
             Address route) {
  scan<WaitStep>(context, rows, false, Streams<2, 2>{{service, gaps}, {waits, route}});
}

void lindley_tangent(const Context& context, const Rows& rows, Address route, Address d_service,
                     Address d_gaps, Address d_waits) {
  scan<TangentStep>(context, rows, false, Streams<3, 1>{{route, d_service, d_gaps}, {d_waits}});
}

void lindley_adjoint(const Context& context, const Rows& rows, Address route, Address g_waits,
                     Address g_service, Address g_gaps) {
  scan<AdjointStep>(context, rows, true, Streams<2, 2>{{route, g_waits}, {g_service, g_gaps}});
}

}  // namespace kose
