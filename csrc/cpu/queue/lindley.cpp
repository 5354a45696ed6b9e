// The Lindley recursion and its derivatives, with one row in each vector lane. Long rows with
// one server have a stretch of a row in each: see common/lindley.h.
#include "common/lindley.h"

#include <algorithm>
#include <vector>

#include "common/kernels.h"
#include "cpu/parallel.h"
#include "cpu/transpose.h"

namespace kose {
namespace {

constexpr Index kBlock = 128;  // customers transposed at a time
// Rows that are this long and this few are cut into stretches.
constexpr Index kShortestCut = 1024, kMostCut = 64;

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

// A row is taken in segments of kBlock customers for each lane, which stay in L1 for both passes.
template <class T, std::size_t Inputs, std::size_t Outputs, class Step>
class Segments {
 public:
  static constexpr Index kSize = kBlock * kLanes<T>;
  struct Summary {
    T end, through;
    T after(T start) const { return Step::Join::joined(start, end, through); }
  };

  Segments(Index length, bool reverse, const Address* inputs, const Address* outputs)
      : length_(length), reverse_(reverse), inputs_(inputs), outputs_(outputs) {}

  // Reads the segment that a row takes at this turn.
  Summary summarise(Index row, Index turn) {
    const Index begin = in_order(turn, ceil_div(length_, kSize)) * kSize;
    first_ = row * length_ + begin, size_ = lesser(kSize, length_ - begin);
    each_ = ceil_div(size_, kLanes<T>);
    for (std::size_t k = 0; k < Inputs; ++k) {
      const T* from = at<const T>(inputs_[k], first_);
      if (size_ < kSize) {  // zeros at a row's end change nothing before them
        std::fill(std::copy_n(from, size_, padded()), padded() + kSize, T(0));
        from = padded();
      }
      load_columns(from, each_, kLanes<T>, each_, &buffer_[k * kBlock]);
    }
    V through(0);
    ends_ = to_lanes<T>(pass(V(0), [&](Index j, const V* given, const V*) {
      through += Step::through(given);
      // The next segment is fetched meanwhile.
      const Index next = first_ + (reverse_ ? -kSize : kSize) + j * kLanes<T>;
      for (std::size_t k = 0; k < Inputs; ++k) fetch(inputs_[k] + next * sizeof(T));
    }));
    throughs_ = to_lanes<T>(through);
    Summary whole{0, 0};
    for (Index step = 0; step < kLanes<T>; ++step) {
      const Summary own = of_lane(in_order(step, kLanes<T>));
      whole = {own.after(whole.end), whole.through + own.through};
    }
    return whole;
  }

  // Stores the outputs of the segment that was read last.
  void finish(T start) {
    T starts[kLanes<T>];
    for (Index step = 0; step < kLanes<T>; ++step) {
      const Index lane = in_order(step, kLanes<T>);
      start = of_lane(lane).after(starts[lane] = start);
    }
    V* const out = &buffer_[Inputs * kBlock];
    pass(load(starts), [&](Index j, const V*, const V* made) {
      for (std::size_t k = 0; k < Outputs; ++k) {
        out[k * kBlock + j] = made[k];
        if (outputs_[k]) fetch(outputs_[k] + (first_ + j * kLanes<T>)*sizeof(T));
      }
    });
    for (std::size_t k = 0; k < Outputs && outputs_[k]; ++k) {
      T* const to = at<T>(outputs_[k], first_);
      store_columns(out + k * kBlock, size_ < kSize ? padded() : to, each_, kLanes<T>, each_);
      if (size_ < kSize) std::copy_n(padded(), size_, to);
    }
  }

 private:
  using V = Vec<T>;

  static void fetch(Address place) { __builtin_prefetch(reinterpret_cast<void*>(place), 0, 2); }
  Index in_order(Index step, Index count) const { return reverse_ ? count - 1 - step : step; }
  Summary of_lane(Index lane) const { return {ends_[lane], throughs_[lane]}; }
  T* padded() { return reinterpret_cast<T*>(&buffer_[(Inputs + Outputs) * kBlock]); }

  template <class Use>
  KOSE_INLINE V pass(V state, Use use) {
    const V* const in = buffer_.data();
    for (Index step = 0, count = each_; step < count; ++step) {
      const Index j = in_order(step, count);
      V given[Inputs], made[Outputs];
      for (std::size_t k = 0; k < Inputs; ++k) given[k] = in[k * kBlock + j];
      Step{}(&state, OneServer{}, given, made);
      use(j, given, made);
    }
    return state;
  }

  const Index length_;
  const bool reverse_;
  const Address *const inputs_, *const outputs_;
  Buffer<V> buffer_{(Inputs + Outputs + 1) * kBlock};
  Index first_ = 0, size_ = 0, each_ = 0;
  decltype(to_lanes<T>(V())) ends_, throughs_;
};

// Threads share out the rows, or if those are too few, the segments, which are then read twice. The
// arithmetic is the same either way.
template <class Worker>
void scan_segments(const Rows& rows, int threads, const std::function<Worker()>& make) {
  using Summary = typename Worker::Summary;
  const Index each = ceil_div(rows.length, Worker::kSize), all = rows.rows * each;
  threads = threads_for(threads, 2.0 * rows.rows * rows.length);
  const auto in_parallel = [&](Index tasks, auto body) {
    parallel_workers(tasks, threads,
                     [&] { return [&, own = make()](Index task) mutable { body(own, task); }; });
  };
  if (2 * rows.rows > threads) {
    return in_parallel(rows.rows, [&](Worker& own, Index row) {
      decltype(Summary::end) start = 0;
      for (Index turn = 0; turn < each; ++turn) {
        const Summary summary = own.summarise(row, turn);
        own.finish(std::exchange(start, summary.after(start)));
      }
    });
  }
  std::vector<Summary> summaries(all);
  std::vector<decltype(Summary::end)> starts(all);
  in_parallel(all, [&](Worker& own, Index k) { summaries[k] = own.summarise(k / each, k % each); });
  for (Index k = 0; k < all; ++k) starts[k] = k % each ? summaries[k - 1].after(starts[k - 1]) : 0;
  in_parallel(all, [&](Worker& own, Index k) {
    own.summarise(k / each, k % each);
    own.finish(starts[k]);
  });
}

template <std::size_t Inputs, std::size_t Outputs, class Step>
void scan(const Context& context, const Rows& rows, bool reverse, const Address (&inputs)[Inputs],
          const Address (&outputs)[Outputs], Step step) {
  with_dtype(context, [&](auto zero) {
    if (rows.servers == 1 && rows.length >= kShortestCut && rows.rows < kMostCut) {
      using Worker = Segments<decltype(zero), Inputs, Outputs, Step>;
      return scan_segments<Worker>(rows, context.threads,
                                   [&] { return Worker(rows.length, reverse, inputs, outputs); });
    }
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
