// The Lindley recursion and its derivatives, with one row in each vector lane.
#include "common/lindley.h"

#include <algorithm>

#include "common/kernels.h"
#include "cpu/parallel.h"
#include "cpu/transpose.h"

namespace kose {
namespace {

constexpr Index kBlock = 128;  // customers transposed at a time

// Calls step(state, servers, inputs, outputs) for each customer, first to last or in reverse.
template <class T, std::size_t Inputs, std::size_t Outputs, class Count, class Step>
void scan_rows(const Rows& rows, Count servers, int threads, bool reverse,
               const Address (&inputs)[Inputs], const Address (&outputs)[Outputs], Step step) {
  using V = Vec<T>;
  const Index groups = ceil_div(rows.rows, kLanes<T>), blocks = ceil_div(rows.length, kBlock);
  threads = threads_for(threads, double(groups) * rows.length * (20 + 4 * servers));
  parallel_workers(groups, threads, [&] {
    return [&, many = Buffer<V>(servers),
            buffer = Buffer<V>((Inputs + Outputs) * kBlock)](Index group) {
      const Index first = group * kLanes<T>, count = lesser(kLanes<T>, rows.rows - first);
      V one;  // stays in a register
      V* const state = std::is_same_v<Count, OneServer> ? &one : many.data();
      V *const in = buffer.data(), *const out = in + Inputs * kBlock;
      std::fill_n(state, int(servers), V(0));
      for (Index block = 0; block < blocks; ++block) {
        const Index begin = (reverse ? blocks - 1 - block : block) * kBlock;
        const Index size = lesser(kBlock, rows.length - begin),
                    offset = first * rows.length + begin;
        for (std::size_t k = 0; k < Inputs; ++k) {
          load_columns(at<const T>(inputs[k], offset), rows.length, count, size, in + k * kBlock);
        }
        // Short rows are read across, which the processor does not foresee. So each step fetches
        // its share of the next group.
        const Index next = blocks == 1 && group + 2 < groups ? offset + kLanes<T> * size : offset;
        for (Index turn = 0; turn < size; ++turn) {
          for (Address each : inputs) __builtin_prefetch(at<T>(each, next + turn * count), 0, 2);
          for (Address each : outputs) {
            if (each) __builtin_prefetch(at<T>(each, next + turn * count), 1, 2);
          }
          const Index j = reverse ? size - 1 - turn : turn;
          V given[Inputs], made[Outputs];
          for (std::size_t k = 0; k < Inputs; ++k) given[k] = in[k * kBlock + j];
          step(state, servers, given, made);
          for (std::size_t k = 0; k < Outputs; ++k) out[k * kBlock + j] = made[k];
        }
        for (std::size_t k = 0; k < Outputs; ++k) {
          if (!outputs[k]) continue;
          store_columns(out + k * kBlock, at<T>(outputs[k], offset), rows.length, count, size);
        }
      }
    };
  });
}

template <std::size_t Inputs, std::size_t Outputs, class Step>
void scan(const Context& context, const Rows& rows, bool reverse, const Address (&inputs)[Inputs],
          const Address (&outputs)[Outputs], Step step) {
  with_dtype(context, [&](auto zero) {
    with_servers(rows.servers, [&](auto servers) {
      scan_rows<decltype(zero)>(rows, servers, context.threads, reverse, inputs, outputs, step);
    });
  });
}

}  // namespace

void lindley(const Context& context, const Rows& rows, Address service, Address gaps, Address waits,
             Address route) {
  scan(context, rows, false, {service, gaps}, {waits, route}, WaitStep{});
}

void lindley_tangent(const Context& context, const Rows& rows, Address route, Address d_service,
                     Address d_gaps, Address d_waits) {
  scan(context, rows, false, {route, d_service, d_gaps}, {d_waits}, TangentStep{});
}

void lindley_adjoint(const Context& context, const Rows& rows, Address route, Address g_waits,
                     Address g_service, Address g_gaps) {
  scan(context, rows, true, {route, g_waits}, {g_service, g_gaps}, AdjointStep{});
}

}  // namespace kose
