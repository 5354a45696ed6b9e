// The fused queue, with a thread for each parameter point and path, on the CPU's Philox streams.
#include "common/inputs.h"
#include "common/philox.h"
#include "cuda/state.cuh"

namespace kose {
namespace {

// One channel for the waits, and one for each tangent: two inputs have two parameters each.
constexpr int kChannels = 5;

struct MultiplyLowHalves {
  KOSE_INLINE std::uint64_t operator()(std::uint64_t a, std::uint64_t b) const {
    return std::uint64_t(std::uint32_t(a)) * std::uint32_t(b);
  }
};

template <class Count>
__global__ void __launch_bounds__(kThreads)
    queue_kernel(Queue queue, Input arrival, Input service, Count servers, float* values,
                 float* jacobian, float* memory) {
  const Index tasks = queue.points * queue.paths, d = queue.keep_waits ? queue.customers : 1;
  const int tangents = arrival.tangents + service.tangents;
  for (Index task = first_thread(); task < tasks; task += all_threads()) {
    const Index point = task / queue.paths, path = task % queue.paths;
    const Affine gap(arrival, point), serve(service, point);
    float own[kChannels], sums[kChannels] = {};
    const auto state = [&](int channel) {
      return state_of(servers, own[channel], memory, Index(channel) * servers, task, tasks);
    };
    const auto output = [&](int channel) {
      return channel == 0 ? values + task * d
                          : jacobian + ((point * tangents + channel - 1) * queue.paths + path) * d;
    };
#pragma unroll
    for (int channel = 0; channel < kChannels; ++channel) {
#pragma unroll 1
      for (int k = 0; channel <= tangents && k < servers; ++k) state(channel)[k] = 0;
    }

    for (Index first = 0; first < queue.burn_in + queue.customers; first += kWordsPerCounter) {
      const std::uint64_t row = path, block = first / kWordsPerCounter;
      std::uint64_t gap_words[] = {row, block, kArrivalStream, 0};
      std::uint64_t service_words[] = {row, block, kServiceStream, 0};
      philox(gap_words, queue.seed, MultiplyLowHalves{});
      philox(service_words, queue.seed, MultiplyLowHalves{});
#pragma unroll
      for (int turn = 0; turn < kWordsPerCounter; ++turn) {
        const auto draw = [&](const Input& input, std::uint64_t word) {
          return standard_draw(input, point, variate<float>(input.law, std::uint32_t(word)));
        };
        const Standard<float> a = draw(arrival, gap_words[turn]);
        const Standard<float> s = draw(service, service_words[turn]);
        const Route<float> route = advance(state(0), servers, serve.value(s), gap.value(a));
        const Index column = first + turn - queue.burn_in;
#pragma unroll
        for (int channel = 0; channel < kChannels; ++channel) {
          if (channel > tangents) continue;
          if (channel > arrival.tangents) {
            const float d_service = serve.tangent(s, channel - 1 - arrival.tangents);
            advance_tangent(state(channel), servers, route, d_service, 0.0f);
          } else if (channel > 0) {
            advance_tangent(state(channel), servers, route, 0.0f, gap.tangent(a, channel - 1));
          }
          if (column < 0 || column >= queue.customers) continue;
          sums[channel] += state(channel)[0];
          if (queue.keep_waits) output(channel)[column] = state(channel)[0];
        }
      }
    }
#pragma unroll
    for (int channel = 0; channel < kChannels; ++channel) {
      if (!queue.keep_waits && channel <= tangents) {
        *output(channel) = sums[channel] / float(queue.customers);
      }
    }
  }
}

}  // namespace

void simulate_queue(const Context& context, const Queue& queue, const Input& arrival,
                    const Input& service, Address values, Address jacobian) {
  const int channels = 1 + arrival.tangents + service.tangents;
  if (channels > kChannels) {
    throw std::invalid_argument("The CUDA queue carries at most four tangents.");
  }
  Launcher launch(context);
  const Index runs = queue.points * queue.paths;
  float* const states =
      launch.take<float>(queue.servers == 1 ? 0 : runs * channels * queue.servers);
  with_servers(queue.servers, [&](auto servers) {
    launch("queue", queue_kernel<decltype(servers)>, blocks_for_threads(runs), queue, arrival,
           service, servers, at<float>(values), at<float>(jacobian), states);
  });
}

}  // namespace kose
