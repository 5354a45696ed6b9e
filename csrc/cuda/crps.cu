// The CRPS of many small ensembles, with an entry in each thread. Members are read where they lie,
// and in their own dtype, so the gradient is the only array of their size that is made.
#include "common/formats.h"
#include "common/gpu.h"
#include "cuda/launch.cuh"

namespace kose {
namespace {

// Members that a thread keeps in registers while the others pass.
constexpr int kHeld = 4;

// The batch's axes, last first, with those merged that can be. Strides are y's, then its
// gradient's.
struct Axes {
  int count = 0;
  Index sizes[kMostAxes], strides[kMostAxes][2];

  explicit Axes(const Ensembles& given) {
    for (int k = int(given.batch.size()) - 1; k >= 0; --k) {
      const Index size = given.batch[k], own[] = {given.strides[k], given.gradient_strides[k]};
      const auto continues = [&](int array) {
        return own[array] == sizes[count - 1] * strides[count - 1][array];
      };
      if (size == 1) continue;
      if (count && continues(0) && continues(1)) {
        sizes[count - 1] *= size;
      } else if (count == kMostAxes) {
        throw std::invalid_argument("The CUDA CRPS was given too many batch axes.");
      } else {
        sizes[count] = size, strides[count][0] = own[0], strides[count][1] = own[1];
        ++count;
      }
    }
  }

  KOSE_INLINE void locate(Index entry, Index (&offsets)[2]) const {
    KOSE_CUDA_UNROLL(1)
    for (int k = 0; k < count; ++k) {
      const Index rest = k + 1 < count ? entry / sizes[k] : 0, place = entry - rest * sizes[k];
      offsets[0] += place * strides[k][0], offsets[1] += place * strides[k][1];
      entry = rest;
    }
  }
};

struct Members {
  int count;
  Index step, gradient_step;
  bool omits;
  double fair;
};

// With weights that sum to one, the CRPS is Σ w |y − x| − spread Σ_{i≠j} w w |y − y| / 2. Halves of
// the numbers are subtracted, which cannot overflow.
template <class T, class Format>
__global__ void __launch_bounds__(kThreads)
    crps_kernel(Index entries, Axes axes, Members members, CrpsArrays arrays) {
  using Stored = typename Format::Stored;
  const T* const weights = at<const T>(arrays.weights);
  const int n = members.count;
  const T fair = T(members.fair);
  for (Index entry = first_thread(); entry < entries; entry += all_threads()) {
    Index offsets[2] = {};
    axes.locate(entry, offsets);
    const Spread<const Stored> stored{at<const Stored>(arrays.y, offsets[0]), members.step};
    const auto is_absent = [&](T number) { return members.omits && number != number; };
    const auto read = [&](int j, T& weight) {
      const T y = Format::decode(stored[j]);
      weight = is_absent(y) ? 0 : weights ? weights[j] : 1;
      return is_absent(y) ? 0 : y;
    };

    const T x = at<const T>(arrays.x)[entry];
    T total = 0, pairs = 0, heaviest = 0, spoiled = 0 * x;  // which is NaN unless all are finite
    int present = 0, heavy = 0;
#pragma unroll 2
    for (int j = 0; j < n; ++j) {
      T weight;
      spoiled += 0 * read(j, weight);
      pairs += 2 * weight * total;  // 1 − Σw² would cancel under one dominant weight
      total += weight;
      present += weight > 0;
      heavy = weight > heaviest ? 1 : heavy + (weight == heaviest);
      heaviest = greater(heaviest, weight);
    }
    const bool enough = present >= (fair > 0 ? 2 : 1);
    const T unit = enough ? 1 / total : 0;
    // The other member's weight is multiplied by this, and so by the spread.
    const T other_unit = (fair > 0 && enough ? fair * total / pairs : 0) + (1 - fair) * unit;
    const T upstream = arrays.upstream ? at<const T>(arrays.upstream)[entry] + spoiled : 0;

    T value = 0, pull_on_x = 0;
#pragma unroll 1
    for (int first = 0; first < n; first += kHeld) {
      T own[kHeld], own_weight[kHeld], sums[kHeld] = {};
#pragma unroll
      for (int r = 0; r < kHeld; ++r) own[r] = read(lesser(first + r, n - 1), own_weight[r]);
      const auto term = [&](T a, T b) {
        return arrays.upstream ? T(a > b) - T(a < b) : Ops<T>::abs(a / 2 - b / 2);
      };
#pragma unroll 1
      for (int j = 0; j < n; ++j) {
        T weight;
        const T other = read(j, weight);
#pragma unroll
        for (int r = 0; r < kHeld; ++r) {
          sums[r] += (j == first + r ? 0 : weight * other_unit) * term(own[r], other);
        }
      }
#pragma unroll
      for (int r = 0; r < kHeld; ++r) {
        if (first + r >= n) continue;
        const T weight = own_weight[r] * unit, to_x = weight * term(own[r], x);
        value += to_x - weight * sums[r] / 2;
        pull_on_x -= to_x;
        if (!arrays.to_y) continue;
        const bool moves = !is_absent(x) && !is_absent(Format::decode(stored[first + r]));
        at<Stored>(arrays.to_y, offsets[1])[(first + r) * members.gradient_step] =
            Format::encode(moves ? upstream * (to_x - weight * sums[r]) : 0);
      }
    }
    if (arrays.to_x) at<T>(arrays.to_x)[entry] = is_absent(x) ? 0 : upstream * pull_on_x;
    if (arrays.values) {
      if (value < 0 && (fair == 0 || heavy == present)) value = 0;  // which only rounding can do
      at<T>(arrays.values)[entry] = enough ? 2 * value + spoiled : T(NAN);
    }
  }
}

}  // namespace

void crps(const Context& context, const Ensembles& given, const CrpsArrays& arrays) {
  Index entries = 1;
  for (Index size : given.batch) entries *= size;
  const Members members{given.members, given.strides.back(), given.gradient_strides.back(),
                        given.omits, given.fair};
  const auto run = [&](auto kernel) {
    Launcher{context}("crps", kernel, blocks_for_threads(entries), entries, Axes(given), members,
                      arrays);
  };
  if (given.dtype == kFloat64) return run(crps_kernel<double, Native<double>>);
  if (given.dtype == kFloat32) return run(crps_kernel<float, Native<float>>);
  run(given.dtype == kFloat16 ? crps_kernel<float, Half> : crps_kernel<float, Brain>);
}

}  // namespace kose
