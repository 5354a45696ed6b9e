// The fused queue: random words, inputs, the recursion and its tangents in one loop over the
// customers, with one path in each vector lane. All parameter points share the random numbers.
#include <algorithm>
#include <utility>

#include "common/inputs.h"
#include "common/lindley.h"
#include "common/philox.h"
#include "cpu/parallel.h"
#include "cpu/transpose.h"

namespace kose {
namespace {

using V = Vec<float>;
using Wide = Vec<std::uint64_t>;
constexpr Index kWidth = kLanes<float>;
constexpr int kTurns = kWordsPerCounter;

// xsimd has no widening multiply.
struct MultiplyLowHalves {
  KOSE_INLINE Wide operator()(Wide a, Wide b) const {
#if XSIMD_WITH_AVX512F
    return _mm512_mul_epu32(a, b);
#elif XSIMD_WITH_AVX2
    return _mm256_mul_epu32(a, b);
#elif XSIMD_WITH_SSE2
    return _mm_mul_epu32(a, b);
#elif XSIMD_WITH_NEON
    return vmull_u32(vmovn_u64(a), vmovn_u64(b));
#else
    return (a & Wide(0xffffffffu)) * (b & Wide(0xffffffffu));
#endif
  }
};

// One input of a vector of paths, and its draws for their next four customers.
class Draws {
 public:
  Draws(const Input& input, Stream stream, Index points)
      : input_(input), stream_(stream), points_(points), affine_(points * affine_width(input)) {}

  int tangents() const { return input_.tangents; }

  void begin(Index first) {
    const float* lanes[kWidth];
    const int width = affine_width(input_);
    const Index stride = input_.rows * width;
    if (input_.rows > 1) {
      for (Index r = 0; r < kWidth; ++r) lanes[r] = affine_of(input_, 0, first + r);
      offset_ = from_lanes<float>([&](Index r) { return table_offset(input_, first + r); });
    } else if (std::exchange(begun_, true)) {
      return;
    } else {
      std::fill_n(lanes, kWidth, affine_of(input_, 0, 0));
      offset_ = V(table_offset(input_, 0));
    }
    for (Index point = 0; point < points_; ++point) {
      for (int k = 0; k < width; ++k) {
        affine_[point * width + k] =
            from_lanes<float>([&](Index r) { return lanes[r][point * stride + k]; });
      }
    }
  }

  KOSE_INLINE Affine<V> affine(Index point) const {
    return {&affine_[point * affine_width(input_)]};
  }

  KOSE_INLINE void next(Wide even_paths, Index block, std::uint64_t seed) {
    Wide even[] = {even_paths, Wide(block), Wide(stream_), Wide(0)};
    Wide odd[] = {even_paths + Wide(1), Wide(block), Wide(stream_), Wide(0)};
    philox(even, seed, MultiplyLowHalves{});
    philox(odd, seed, MultiplyLowHalves{});
    for (int turn = 0; turn < kTurns; ++turn) {
      const Wide both = (even[turn] & Wide(0xffffffffu)) | (odd[turn] << 32);
      variates_[turn] = variate<V>(input_.law, xsimd::bitwise_cast<std::uint32_t>(both));
    }
  }

  // Points come in order from zero, and mostly share their standard draws.
  KOSE_INLINE const Standard<V>* at(Index point) {
    if (point == 0 || input_.table_stride != 0) {
      for (int turn = 0; turn < kTurns; ++turn) {
        standards_[turn] = standard_draw(input_, point, offset_, variates_[turn]);
      }
    }
    return standards_;
  }

 private:
  const Input input_;
  const Stream stream_;
  const Index points_;
  Buffer<V> affine_;
  bool begun_ = false;
  V offset_, variates_[kTurns];
  Standard<V> standards_[kTurns];
};

// A point has one channel for the waits, and one for each tangent or for who left. A channel's
// state is its sum over the counted customers, then one number for each server.
template <class Count>
class QueueWorker {
 public:
  QueueWorker(const Queue& queue, const Input& arrival, const Input& service, const Input& patience,
              Count servers, float* values, float* others)
      : queue_(queue),
        gaps_(arrival, kArrivalStream, queue.points),
        services_(service, kServiceStream, queue.points),
        patience_(patience, kPatienceStream, queue.points),
        impatient_(patience.affine != 0),
        most_servers_(servers),
        servers_(servers),
        channels_(1 + arrival.tangents + service.tangents + impatient_),
        values_(values),
        others_(others),
        states_(queue.points * channels_ * (1 + servers)) {}

  void operator()(Index group) {
    const FlushSubnormals flush;
    begin(group * kWidth);
    const Wide even_paths = from_lanes<std::uint64_t>([&](Index r) { return first_ + 2 * r; });
    const Index length = queue_.burn_in + queue_.customers;
    for (Index customer = 0; customer < length; customer += kTurns) {
      const Index block = queue_.first_block + customer / kTurns;
      gaps_.next(even_paths, block, queue_.seed);
      services_.next(even_paths, block, queue_.seed);
      if (impatient_) {
        patience_.next(even_paths, block, queue_.seed);
        for (Index point = 0; point < queue_.points; ++point) serve_impatient(point, customer);
      } else {
        for (Index point = 0; point < queue_.points; ++point) serve(point, customer);
      }
    }
    for (Index point = 0; !queue_.keep_waits && point < queue_.points; ++point) {
      for (int channel = 0; channel < channels_; ++channel) {
        write(point, channel, 0, *state(point, channel) / V(float(queue_.customers)));
      }
    }
  }

 private:
  V* state(Index point, int channel) const {
    return &states_[(point * channels_ + channel) * (1 + most_servers_)];
  }

  void begin(Index first) {
    first_ = first;
    gaps_.begin(first);
    services_.begin(first);
    if (impatient_) patience_.begin(first);
    std::fill_n(states_.data(), queue_.points * channels_ * (1 + most_servers_), V(0));
    if constexpr (!std::is_same_v<Count, OneServer>) {
      if (!queue_.row_servers) return;
      // A server that a lane lacks is busy for ever.
      const V own = from_lanes<float>(
          [&](Index r) { return *at<const float>(queue_.row_servers, (first + r) % queue_.rows); });
      servers_ = int(xsimd::reduce_max(own));
      for (Index point = 0; point < queue_.points; ++point) {
        for (int k = 1; k < servers_; ++k) {
          state(point, 0)[1 + k] = Ops<V>::keep(own <= V(float(k)), V(INFINITY));
        }
      }
    }
  }

  void write(Index point, int channel, Index column, V result) const {
    const Index d = queue_.keep_waits ? queue_.customers : 1;
    float* array = channel == 0
                       ? values_ + point * queue_.paths * d
                       : others_ + (point * (channels_ - 1) + channel - 1) * queue_.paths * d;
    store_columns(&result, array + first_ * d + column, d, lesser(kWidth, queue_.paths - first_),
                  1);
  }

  // Takes one channel through four customers, whose results are step(work, turn).
  template <class Step>
  KOSE_INLINE void run(Index point, int channel, Index customer, Step step) const {
    V* const stored = state(point, channel);
    V one = stored[1], results[kTurns];  // one server's work stays in a register
    V* const work = std::is_same_v<Count, OneServer> ? &one : stored + 1;
#pragma GCC unroll 4
    for (int turn = 0; turn < kTurns; ++turn) results[turn] = step(work, turn);
    stored[1] = work[0];
    const Index column = customer - queue_.burn_in;
    if (!queue_.keep_waits && column >= 0 && column + kTurns <= queue_.customers) {
      stored[0] += (results[0] + results[1]) + (results[2] + results[3]);
      return;
    }
#pragma GCC unroll 4
    for (int turn = 0; turn < kTurns; ++turn) {
      if (column + turn < 0 || column + turn >= queue_.customers) continue;
      stored[0] += results[turn];
      if (queue_.keep_waits) write(point, channel, column + turn, results[turn]);
    }
  }

  KOSE_INLINE void serve(Index point, Index customer) {
    const Standard<V>*gaps = gaps_.at(point), *services = services_.at(point);
    const Affine<V> gap = gaps_.affine(point), service = services_.affine(point);
    const Count servers = servers_;
    Route<V> routes[kTurns];
    run(point, 0, customer, [&](V* work, int turn) {
      routes[turn] = advance(work, servers, service.value(services[turn]), gap.value(gaps[turn]));
      return work[0];
    });
    for (int k = 0; k < gaps_.tangents(); ++k) {
      run(point, 1 + k, customer, [&](V* work, int turn) {
        advance_tangent(work, servers, routes[turn], V(0), gap.tangent(gaps[turn], k));
        return work[0];
      });
    }
    for (int k = 0; k < services_.tangents(); ++k) {
      run(point, 1 + gaps_.tangents() + k, customer, [&](V* work, int turn) {
        advance_tangent(work, servers, routes[turn], service.tangent(services[turn], k), V(0));
        return work[0];
      });
    }
  }

  KOSE_INLINE void serve_impatient(Index point, Index customer) {
    const Standard<V>*gaps = gaps_.at(point), *services = services_.at(point);
    const Standard<V>* limits = patience_.at(point);
    const Affine<V> gap = gaps_.affine(point), service = services_.affine(point);
    const Affine<V> limit = patience_.affine(point);
    const Count servers = servers_;
    V latest = state(point, 1)[1], left[kTurns];
    run(point, 0, customer, [&](V* work, int turn) {
      const V wait = advance_impatient(work, servers, latest, service.value(services[turn]),
                                       gap.value(gaps[turn]), limit.value(limits[turn]));
      left[turn] = latest;
      return wait;
    });
    run(point, 1, customer, [&](V* kept, int turn) { return kept[0] = left[turn]; });
  }

  const Queue queue_;
  Draws gaps_, services_, patience_;
  const bool impatient_;
  const Count most_servers_;
  Count servers_;  // of the lane that has the most
  const int channels_;
  float *const values_, *const others_;
  Buffer<V> states_;
  Index first_ = 0;
};

}  // namespace

void simulate_queue(const Context& context, const Queue& queue, const Input& arrival,
                    const Input& service, const Input& patience, Address values, Address channels) {
  const Index groups = ceil_div(queue.paths, kWidth);
  const double cycles =
      double(groups) * (queue.burn_in + queue.customers) * (50 + 5 * queue.points * queue.servers);
  with_servers(queue.servers, [&](auto servers) {
    parallel_workers(groups, threads_for(context.threads, cycles), [&] {
      return QueueWorker<decltype(servers)>(queue, arrival, service, patience, servers,
                                            at<float>(values), at<float>(channels));
    });
  });
}

}  // namespace kose
