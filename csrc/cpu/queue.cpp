// The fused queue: random words, inputs, the recursion and its tangents in one loop over the
// customers, with one path in each vector lane. All parameter points share the random numbers.
#include <algorithm>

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

// One input's draws for the next four customers.
class Draws {
 public:
  Draws(const Input& input, Stream stream) : input_(input), stream_(stream) {}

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
        standards_[turn] = standard_draw(input_, point, variates_[turn]);
      }
    }
    return standards_;
  }

 private:
  const Input input_;
  const Stream stream_;
  V variates_[kTurns];
  Standard<V> standards_[kTurns];
};

// A point has one channel for the waits and one for each tangent. A channel's state is its sum
// over the counted customers, then one number for each server.
template <class Count>
class QueueWorker {
 public:
  QueueWorker(const Queue& queue, const Input& arrival, const Input& service, Count servers,
              float* values, float* jacobian)
      : queue_(queue),
        arrival_(arrival),
        service_(service),
        servers_(servers),
        channels_(1 + arrival.tangents + service.tangents),
        values_(values),
        jacobian_(jacobian),
        states_(queue.points * channels_ * (1 + servers)) {}

  void operator()(Index group) {
    const FlushSubnormals flush;
    first_ = group * kWidth;
    const Wide even_paths = from_lanes<std::uint64_t>([&](Index r) { return first_ + 2 * r; });
    std::fill_n(states_.data(), queue_.points * channels_ * (1 + servers_), V(0));
    Draws gaps(arrival_, kArrivalStream), services(service_, kServiceStream);
    const Index length = queue_.burn_in + queue_.customers;
    for (Index customer = 0; customer < length; customer += kTurns) {
      gaps.next(even_paths, customer / kTurns, queue_.seed);
      services.next(even_paths, customer / kTurns, queue_.seed);
      for (Index point = 0; point < queue_.points; ++point) {
        serve(point, customer, gaps.at(point), services.at(point));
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
    return &states_[(point * channels_ + channel) * (1 + servers_)];
  }

  void write(Index point, int channel, Index column, V result) const {
    const Index d = queue_.keep_waits ? queue_.customers : 1;
    float* array = channel == 0
                       ? values_ + point * queue_.paths * d
                       : jacobian_ + (point * (channels_ - 1) + channel - 1) * queue_.paths * d;
    store_columns(&result, array + first_ * d + column, d, lesser(kWidth, queue_.paths - first_),
                  1);
  }

  // Takes one channel through four customers, by step(work, turn).
  template <class Step>
  KOSE_INLINE void run(Index point, int channel, Index customer, Step step) const {
    V* const stored = state(point, channel);
    V one = stored[1], results[kTurns];  // one server's work stays in a register
    V* const work = std::is_same_v<Count, OneServer> ? &one : stored + 1;
#pragma GCC unroll 4
    for (int turn = 0; turn < kTurns; ++turn) {
      step(work, turn);
      results[turn] = work[0];
    }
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

  KOSE_INLINE void serve(Index point, Index customer, const Standard<V>* gaps,
                         const Standard<V>* services) const {
    const Affine gap(arrival_, point), service(service_, point);
    Route<V> routes[kTurns];
    run(point, 0, customer, [&](V* work, int turn) {
      routes[turn] = advance(work, servers_, service.value(services[turn]), gap.value(gaps[turn]));
    });
    for (int k = 0; k < arrival_.tangents; ++k) {
      run(point, 1 + k, customer, [&](V* work, int turn) {
        advance_tangent(work, servers_, routes[turn], V(0), gap.tangent(gaps[turn], k));
      });
    }
    for (int k = 0; k < service_.tangents; ++k) {
      run(point, 1 + arrival_.tangents + k, customer, [&](V* work, int turn) {
        advance_tangent(work, servers_, routes[turn], service.tangent(services[turn], k), V(0));
      });
    }
  }

  const Queue queue_;
  const Input arrival_, service_;
  const Count servers_;
  const int channels_;
  float *const values_, *const jacobian_;
  Buffer<V> states_;
  Index first_ = 0;
};

}  // namespace

void simulate_queue(const Context& context, const Queue& queue, const Input& arrival,
                    const Input& service, Address values, Address jacobian) {
  const Index groups = ceil_div(queue.paths, kWidth);
  const double cycles =
      double(groups) * (queue.burn_in + queue.customers) * (50 + 5 * queue.points * queue.servers);
  with_servers(queue.servers, [&](auto servers) {
    parallel_workers(groups, threads_for(context.threads, cycles), [&] {
      return QueueWorker<decltype(servers)>(queue, arrival, service, servers, at<float>(values),
                                            at<float>(jacobian));
    });
  });
}

}  // namespace kose
