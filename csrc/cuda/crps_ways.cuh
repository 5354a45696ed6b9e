// Three ways to a tile's CRPS. `InRegisters` and `Sorted` are for equal weights and finite numbers,
// and say which entries they have failed on. `Careful` then takes those, one at a time.
#pragma once

#include "cuda/members.cuh"
#include "cuda/totals.cuh"

namespace kose {

struct CrpsJob : ScoreJob {
  using ScoreJob::ScoreJob;
  // For equal weights: skill = between Σ |y − x|, and spread = within Σ_{i<j} |y − y|.
  float between = 0, within = 0, half_spread_weight = 0, floor = 0;
  Lie y_lies = Lie::kScattered, gradient_lies = Lie::kScattered;
};

// What a tile's entries have beside their members.
template <class T, int Width>
struct Tile {
  Place place;
  // `times` multiplies the results. In backward, it and `on_spread` are the two of `Upstream`.
  T x[Width] = {}, times[Width] = {}, on_spread[Width] = {};

  KOSE_INLINE bool is_kept(const ScoreJob& job, int v) const { return x[v] == x[v] || !job.drops; }
};

template <class Members>
struct InRegisters {
  using T = float;
  static constexpr int kMost = Members::kMost, kWidth = Members::kWidth;
  Members y;

  static void prepare(CrpsJob& job) {
    job.y_lies = Members::lie(job.batch.grid, job.batch[slot::kY], job.n);
    job.gradient_lies = Members::lie(job.batch.grid, job.batch[slot::kGradY], job.n);
  }

  __device__ __forceinline__ InRegisters(const CrpsJob& job, const Place& place) {
    const Strided& array = job.batch[slot::kY];
    y.load(array, job.y_lies, array.offset(place), job.n, place.count);
  }

  // Σ |y − x| and Σ_{i<j} |y − y|, which are not finite where it fails.
  __device__ __forceinline__ void sums(const CrpsJob& job, const Tile<T, kWidth>& tile,
                                       T (&to_x)[kWidth], T (&to_y)[kWidth]) {
    Members::for_each(job.n, [&](int j) {
#pragma unroll
      for (int v = 0; v < kWidth; ++v) {
        to_x[v] += ::fabsf(y.values[j][v] - tile.x[v]);
#pragma unroll
        for (int i = 0; i < kMost; ++i) {
          if (i < j) to_y[v] += ::fabsf(y.values[j][v] - y.values[i][v]);
        }
      }
    });
  }

  // Writes the members' gradients, and gives Σ sign(y − x), which is NaN where it fails.
  __device__ __forceinline__ void pull(const CrpsJob& job, const Tile<T, kWidth>& tile,
                                       T (&signs)[kWidth]) {
    // One instruction gives 1, ½ or 0 for above, equal or below, if no difference is subnormal.
    // Scaling the numbers up first sees to that.
    constexpr float kUp = 0x1p23f;
    const auto step = [](float a, float b) { return __saturatef((a - b) * 0x1p126f + 0.5f); };
    float ranks[kMost][kWidth];  // from the middle
    Members::for_each(job.n, [&](int j) {
#pragma unroll
      for (int v = 0; v < kWidth; ++v) {
        const float own = y.values[j][v] *= kUp;
        signs[v] += 0 * own;
        ranks[j][v] = 0.5f * float(job.n - 1) - float(j);
#pragma unroll
        for (int i = 0; i < kMost; ++i) {
          if (i >= j) continue;
          const float above = step(own, y.values[i][v]);
          ranks[j][v] += above;
          ranks[i][v] -= above;
        }
      }
    });
    // A sum of signs is twice the sum of the steps, less their number.
    float x[kWidth], own[kWidth], others[kWidth];
#pragma unroll
    for (int v = 0; v < kWidth; ++v) {
      x[v] = kUp * tile.x[v];
      signs[v] += 0 * x[v] - float(job.n);
      own[v] = 2 * job.between * tile.times[v];
      others[v] = 2 * job.within * tile.on_spread[v];
    }
    Members::for_each(job.n, [&](int j) {
#pragma unroll
      for (int v = 0; v < kWidth; ++v) {
        const float above = step(y.values[j][v], x[v]);
        signs[v] += 2 * above;
        y.values[j][v] = own[v] * (above - 0.5f) - others[v] * ranks[j][v];
      }
    });
    const Strided& to = job.batch[slot::kGradY];
    if (to) y.store(to, job.gradient_lies, to.offset(tile.place), job.n, tile.place.count);
  }
};

template <int Most>
struct Sorted {
  using T = float;
  static constexpr int kWidth = 1;
  float y[Most], spoiled = 0;

  static void prepare(CrpsJob&) {}

  __device__ __forceinline__ Sorted(const CrpsJob& job, const Place& place) {
    const Strided& array = job.batch[slot::kY];
    Address next = array.address + array.offset(place);
    with_format(array.dtype, [&](auto format) {
      using Format = decltype(format);
#pragma unroll
      for (int i = 0; i < Most; ++i, next += array.member) {
        y[i] = INFINITY;
        if (sizeof(typename Format::Stored) > 4 || (2 * i > Most && i >= job.n)) continue;
        y[i] = float(Format::decode(in_memory<const typename Format::Stored>(next)));
        spoiled += 0 * y[i];
      }
    });
    sort<0, Most>();
  }

  __device__ __forceinline__ void sums(const CrpsJob& job, const Tile<T, 1>& tile, T (&to_x)[1],
                                       T (&to_y)[1]) {
    to_x[0] = spoiled;
#pragma unroll
    for (int k = 0; k < Most; ++k) {
      if (2 * k > Most && k >= job.n) break;
      to_x[0] += ::fabsf(y[k] - tile.x[0]);
      // Each gap lies between k (n − k) pairs, so that nothing cancels.
      if (k) to_y[0] += (y[k] - y[k - 1]) * (k * (float(job.n) - k));
    }
  }

  // Each member is read again, and its rank is found by bisection in the thread's own column.
  __device__ __forceinline__ void pull(const CrpsJob& job, const Tile<T, 1>& tile, T (&signs)[1]) {
    __shared__ float shared[Most][kThreads];
    const Spread<float> sorted{&shared[0][threadIdx.x], kThreads};
#pragma unroll
    for (int k = 0; k < Most; ++k) sorted[k] = y[k];
    const Strided &from = job.batch[slot::kY], &to = job.batch[slot::kGradY];
    const Index first = from.offset(tile.place), target = to.offset(tile.place);
    const float x = tile.x[0];
    const float to_x = job.between * tile.times[0], others = job.within * tile.on_spread[0];
    signs[0] = spoiled + 0 * x;
#pragma unroll 2
    for (int i = 0; i < job.n; ++i) {
      const float own = from.get<float>(first + i * from.member), sign = (own > x) - (own < x);
      int lowest = 0, highest = 0;  // of the places that hold its value
#pragma unroll
      for (int step = Most / 2; step > 0; step /= 2) {
        if (sorted[lowest + step - 1] < own) lowest += step;
        if (sorted[highest + step] <= own) highest += step;
      }
      signs[0] += sign;
      const float gradient = to_x * sign - others * float(lowest + highest + 1 - job.n);
      if (to) to.put(target + i * to.member, gradient);
    }
  }

 private:
  // Batcher's odd-even merge sort, whose indices are all known when it is compiled.
  template <int First, int Count>
  __device__ __forceinline__ void sort() {
    if constexpr (Count > 1) {
      sort<First, Count / 2>();
      sort<First + Count / 2, Count / 2>();
      merge<First, Count, 1>();
    }
  }

  template <int First, int Count, int Step>
  __device__ __forceinline__ void merge() {
    if constexpr (2 * Step < Count) {
      merge<First, Count, 2 * Step>();
      merge<First + Step, Count, 2 * Step>();
#pragma unroll
      for (int i = First + Step; i + Step < First + Count; i += 2 * Step) order(y[i], y[i + Step]);
    } else {
      order(y[First], y[First + Step]);
    }
  }

  static __device__ __forceinline__ void order(float& a, float& b) {
    const float low = ::fminf(a, b);
    b = ::fmaxf(a, b);
    a = low;
  }
};

// One entry with any weights, and with members that are left out, not finite or enormous.
template <class T>
class Careful {
 public:
  __device__ __forceinline__ Careful(const CrpsJob& job, const Place& place)
      : job_(job), place_(place) {
    T *const y = y_, *const w = w_;
    const Strided &members = job.batch[slot::kY], &weights = job.batch[slot::kU];
    const Index first = members.offset(place), first_weight = weights.offset(place);
    x_ = job.batch[slot::kX].get<T>(job.batch[slot::kX].offset(place));
    spoiled_ = 0 * x_;
    T largest = 0;
#pragma unroll 1
    for (int i = 0; i < job.n; ++i) {
      const T member = members.get<T>(first + i * members.member);
      const T weight = weights ? weights.get<T>(first_weight + i * weights.member) : 1;
      const bool absent = job.estimator.omit && member != member;
      absent_ |= std::uint64_t(absent) << i;
      y[i] = absent ? 0 : member, w[i] = absent ? 0 : weight;
      spoiled_ += 0 * y[i] + (w[i] < 0 ? T(NAN) : 0 * w[i]);
      largest = greater(largest, w[i]);
    }
    Tally<T> tally;
#pragma unroll 1
    for (int i = 0; i < job.n; ++i) tally.add(w[i] = largest > 0 ? w[i] / largest : 0);
    by_ = job.estimator(tally, Tally<T>::of_ones(1));
  }

  __device__ __forceinline__ bool defined() const { return by_.defined; }

  // Halves are subtracted, which cannot overflow.
  __device__ __forceinline__ void scores(T (&parts)[kParts]) const {
    T skill = 0, spread = 0;
#pragma unroll 1
    for (int j = 0; j < job_.n; ++j) {
      const T own = y_[j] / 2, times = by_.yy * w_[j];
      skill -= by_.yx / 2 * w_[j] * Ops<T>::abs(own - x_ / 2);
#pragma unroll 2
      for (int i = 0; i < j; ++i) spread += times * w_[i] * Ops<T>::abs(own - y_[i] / 2);
    }
    const T unit = by_.defined ? 2 + spoiled_ : T(NAN);
    const T value = skill - T(job_.estimator.spread_weight / 2) * spread;
    parts[kValuePart] = unit * greater(value, by_.floor);
    parts[kSkillPart] = unit * skill, parts[kSpreadPart] = unit * spread;
  }

  __device__ __forceinline__ void pull(T times, T on_spread) const {
    const Strided &to_y = job_.batch[slot::kGradY], &to_x = job_.batch[slot::kGradX];
    const auto sign = [](T a, T b) { return T(a > b) - T(a < b); };
    const Index first = to_y.offset(place_);
    times = by_.defined ? times + spoiled_ : 0, on_spread = by_.defined ? on_spread : 0;
    T pull_on_x = 0;
#pragma unroll 1
    for (int j = 0; j < job_.n; ++j) {
      const T own = -by_.yx / 2 * w_[j] * sign(y_[j], x_);
      pull_on_x -= own;
      if (!to_y) continue;
      T others = 0;
#pragma unroll 2
      for (int i = 0; i < job_.n; ++i) others += w_[i] * sign(y_[j], y_[i]);
      const T gradient = times * own - on_spread * by_.yy * others * w_[j];
      to_y.put(first + j * to_y.member, absent_ >> j & 1 ? 0 : gradient);
    }
    if (to_x) to_x.put(to_x.offset(place_), times * pull_on_x);
  }

 private:
  const CrpsJob& job_;
  const Place& place_;
  T y_[kMostMembers], w_[kMostMembers];  // in local memory
  T x_, spoiled_;  // the latter is NaN unless all is finite and the weights are usable
  std::uint64_t absent_ = 0;
  Coefficients<T> by_;
};

// For weighted members and float64: it fails on every entry, and so leaves them to `Careful`.
template <class Number>
struct OnlyCareful {
  using T = Number;
  static constexpr int kWidth = 1;

  static void prepare(CrpsJob&) {}
  __device__ __forceinline__ OnlyCareful(const CrpsJob&, const Place&) {}
  __device__ __forceinline__ void sums(const CrpsJob&, const Tile<T, 1>&, T (&to_x)[1], T (&)[1]) {
    to_x[0] = NAN;
  }

  // Only an entry that drops out is not done again.
  __device__ __forceinline__ void pull(const CrpsJob& job, const Tile<T, 1>& tile, T (&signs)[1]) {
    const Strided& to = job.batch[slot::kGradY];
    signs[0] = NAN;
    if (!to || tile.x[0] == tile.x[0]) return;
#pragma unroll 1
    for (int i = 0; i < job.n; ++i) to.put(to.offset(tile.place) + i * to.member, T(0));
  }
};

}  // namespace kose
