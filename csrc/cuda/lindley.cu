// The Lindley recursion and its derivatives, with a thread for each row. Rows pass through shared
// memory in tiles, so that global memory is read and written along them.
#include "cuda/state.cuh"

namespace kose {
namespace {

template <int Inputs, int Outputs>
struct Streams {
  Address in[Inputs], out[Outputs];
};

template <class T, class Count, class Step, int Inputs, int Outputs>
__global__ void __launch_bounds__(kThreads)
    scan_kernel(Rows rows, Count servers, bool reverse, Streams<Inputs, Outputs> streams,
                T* memory) {
  static_assert(Outputs <= Inputs, "outputs overwrite the inputs in the tile");
  constexpr int kWidth = 64 / sizeof(T);  // two full memory sectors of each row
  __shared__ T tile[Inputs][kThreads][kWidth + 1];
  const int thread = threadIdx.x;
  const Index tiles = ceil_div(rows.length, kWidth);
  for (Index first = Index(blockIdx.x) * kThreads; first < rows.rows; first += all_threads()) {
    const int height = int(lesser<Index>(kThreads, rows.rows - first));
    T own;
    const auto state = state_of(servers, own, memory, 0, first + thread, rows.rows);
    for (int k = 0; thread < height && k < servers; ++k) state[k] = 0;

    for (Index turn = 0; turn < tiles; ++turn) {
      const Index begin = (reverse ? tiles - 1 - turn : turn) * kWidth;
      const int width = int(lesser<Index>(kWidth, rows.length - begin)), column = thread % kWidth;
      const Index offset = first * rows.length + begin + column;
      for (int row = thread / kWidth; column < width && row < height; row += kThreads / kWidth) {
#pragma unroll
        for (int k = 0; k < Inputs; ++k) {
          tile[k][row][column] = *at<const T>(streams.in[k], offset + row * rows.length);
        }
      }
      __syncthreads();

      for (int step = 0; thread < height && step < width; ++step) {
        const int j = reverse ? width - 1 - step : step;
        T given[Inputs], made[Outputs];
#pragma unroll
        for (int k = 0; k < Inputs; ++k) given[k] = tile[k][thread][j];
        Step{}(state, servers, given, made);
#pragma unroll
        for (int k = 0; k < Outputs; ++k) tile[k][thread][j] = made[k];
      }
      __syncthreads();

      // Each thread empties the places that it will fill next, so no third barrier is needed.
      for (int row = thread / kWidth; column < width && row < height; row += kThreads / kWidth) {
#pragma unroll
        for (int k = 0; k < Outputs; ++k) {
          if (streams.out[k])
            *at<T>(streams.out[k], offset + row * rows.length) = tile[k][row][column];
        }
      }
    }
  }
}

template <class Step, int Inputs, int Outputs>
void scan(const Context& context, const Rows& rows, bool reverse,
          Streams<Inputs, Outputs> streams) {
  Launcher launch(context);
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    T* const states = launch.take<T>(rows.servers == 1 ? 0 : rows.rows * rows.servers);
    with_servers(rows.servers, [&](auto servers) {
      launch("scan", scan_kernel<T, decltype(servers), Step, Inputs, Outputs>,
             blocks_for_threads(rows.rows), rows, servers, reverse, streams, states);
    });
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
