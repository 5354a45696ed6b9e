// The CRPS of many small ensembles, with a tile of entries in each thread. Forward reduces, and
// backward reads the members again, so the gradient is the only array of their size that is made.
#include "cuda/crps_ways.cuh"

namespace kose {
namespace {

// Enough waves for the last to matter little, and few enough for one block to sum their totals. A
// thread adds up its tiles in float32, so with very many there are more blocks.
constexpr Index kWaves = 6, kMostTilesEach = 64;

template <class T, int Width>
__device__ __forceinline__ void read_or(int absent, const Strided& array, const Place& place,
                                        T (&to)[Width]) {
  for (T& each : to) each = T(absent);
  if (array) array.read(array.offset(place), place.count, to);
}

// Of element v of a tile.
KOSE_INLINE Place place_of(const CrpsJob& job, std::uint32_t index, int width, int v) {
  Place place = locate<1>(job.batch.grid, index);
  place.along[0] = place.along[0] * width + v;
  return place;
}

// An entry's results, in the order of `Part`.
template <class T>
KOSE_INLINE void weigh(const CrpsJob& job, T to_x, T to_y, T weight, T (&parts)[kParts]) {
  const T skill = job.between * to_x, spread = job.within * to_y;
  parts[kValuePart] = weight * ::fmax(skill - job.half_spread_weight * spread, T(job.floor));
  parts[kSkillPart] = weight * skill, parts[kSpreadPart] = weight * spread,
  parts[kKeptPart] = weight;
}

// Of element v of a tile. The results lie alike.
template <class T>
__device__ __forceinline__ void write_each(const CrpsJob& job, Index offset, int v, bool kept,
                                           const T (&parts)[kParts]) {
#pragma unroll
  for (int k = 0; k < kParts; ++k) {
    const Strided& to = job.batch[slot::kValues + k];
    if (to)
      in_memory<T>(to.address + offset + v * to.step) = kept             ? parts[k]
                                                        : k == kKeptPart ? 0
                                                                         : T(NAN);
  }
}

template <class T, int Width>
__device__ __forceinline__ void write_each(const CrpsJob& job, const Tile<T, Width>& tile,
                                           const T (&to_x)[Width], const T (&to_y)[Width]) {
  const Index offset = job.batch[slot::kValues].offset(tile.place);
#pragma unroll
  for (int v = 0; v < Width; ++v) {
    T parts[kParts];
    weigh(job, to_x[v], to_y[v], tile.times[v], parts);
    if (v < tile.place.count) write_each(job, offset, v, tile.is_kept(job, v), parts);
  }
}

template <class T, int Width>
__device__ __forceinline__ void clear_tail(int count, T (&weights)[Width]) {
#pragma unroll
  for (int v = 1; v < Width; ++v) weights[v] = v < count ? weights[v] : 0;
}

template <class T>
__device__ __noinline__ Totals<T> score_carefully(const CrpsJob& job, std::uint32_t index,
                                                  int width, int v) {
  const Place place = place_of(job, index, width, v);
  T weight[1];
  Totals<T> totals;
  const Careful<T> entry(job, place);
  entry.scores(totals.sums);
  read_or(1, job.batch[slot::kCaseWeights], place, weight);
  totals.sums[kKeptPart] = 1;
  for (T& each : totals.sums) each *= totals.weights.admit(weight[0]);
  if (job.reduce == kEach)
    write_each(job, job.batch[slot::kValues].offset(place), 0, true, totals.sums);
  return entry.defined() || totals.sums[kKeptPart] != 0 ? totals : Totals<T>{{}, totals.weights};
}

template <class Way, class T>
__device__ __forceinline__ void score_tile(const CrpsJob& job, std::uint32_t index,
                                           Totals<T>& totals) {
  constexpr int kWidth = Way::kWidth;
  Tile<T, kWidth> tile{locate<kWidth>(job.batch.grid, index)};
  const Strided& x = job.batch[slot::kX];
  T to_x[kWidth] = {}, to_y[kWidth] = {};
  x.read(x.offset(tile.place), tile.place.count, tile.x);
  read_or(1, job.batch[slot::kCaseWeights], tile.place, tile.times);
  if (tile.place.count < kWidth) clear_tail(tile.place.count, tile.times);
  Way(job, tile.place).sums(job, tile, to_x, to_y);

  unsigned failed = 0;
#pragma unroll
  for (int v = 0; v < kWidth; ++v) {
    T parts[kParts];
    weigh(job, to_x[v], to_y[v], tile.times[v] = totals.weights.admit(tile.times[v]), parts);
    if (to_x[v] + to_y[v] < T(INFINITY)) {  // which an entry that drops out never is
      for (int k = 0; k < kParts; ++k) totals.sums[k] += parts[k];
    } else if (tile.is_kept(job, v)) {
      failed |= 1 << v;
    }
  }
  if (job.reduce == kEach) write_each(job, tile, to_x, to_y);
  failed &= (1 << tile.place.count) - 1;
#pragma unroll 1
  for (int v = 0; failed >> v; ++v) {
    if (failed >> v & 1) totals.add(score_carefully<T>(job, index, kWidth, v));
  }
}

template <class T, class Way>
__global__ void __launch_bounds__(kThreads, 1) crps_kernel(const __grid_constant__ CrpsJob job) {
  for (Index block = blockIdx.x; block < job.blocks; block += gridDim.x) {
    Totals<T> totals;
#pragma unroll 1
    for (Index index = block * kThreads + threadIdx.x; index < job.batch.grid.tiles;
         index += job.blocks * kThreads) {
      score_tile<Way>(job, std::uint32_t(index), totals);
    }
    const Totals<double> all = across_block(totals);
    if (threadIdx.x == 0) job.partials[block] = all;
  }
}

// Where each entry has its own upstream gradients.
template <class T, int Width>
__device__ __forceinline__ void apply_each(const CrpsJob& job, Tile<T, Width>& tile) {
  T of_score[Width], of_skill[Width], of_spread[Width];
  read_or(0, job.batch[slot::kUpstream], tile.place, of_score);
  read_or(0, job.batch[slot::kSkill], tile.place, of_skill);
  read_or(0, job.batch[slot::kSpread], tile.place, of_spread);
#pragma unroll
  for (int v = 0; v < Width; ++v) {
    const auto own = Upstream<T>::of(job, of_score[v], of_skill[v], of_spread[v]);
    tile.times[v] *= own.skill, tile.on_spread[v] *= own.spread;
  }
}

// Sets what multiplies the gradients of a tile's entries, given what all entries share.
template <class T, int Width>
__device__ __forceinline__ void multiply(const CrpsJob& job, Upstream<T> shared,
                                         Tile<T, Width>& tile) {
  T weights[Width];
  read_or(1, job.batch[slot::kCaseWeights], tile.place, weights);
#pragma unroll
  for (int v = 0; v < Width; ++v) {
    const T weight = weights[v] < 0 ? 0 : weights[v];
    tile.times[v] = shared.skill * weight, tile.on_spread[v] = shared.spread * weight;
  }
  if (job.reduce == kEach) apply_each(job, tile);
}

template <class T, int Width>
__device__ __forceinline__ void pull_observations(const CrpsJob& job, const Tile<T, Width>& tile,
                                                  const T (&signs)[Width]) {
  const Strided& to = job.batch[slot::kGradX];
  T gradients[Width];
#pragma unroll
  for (int v = 0; v < Width; ++v)
    gradients[v] = tile.is_kept(job, v) ? -job.between * tile.times[v] * signs[v] : 0;
  to.write(to.offset(tile.place), tile.place.count, gradients);
}

template <class T>
__device__ __noinline__ void pull_carefully(const CrpsJob& job, std::uint32_t index, int width,
                                            int v, Upstream<T> shared) {
  Tile<T, 1> tile{place_of(job, index, width, v)};
  multiply(job, shared, tile);
  Careful<T>(job, tile.place).pull(tile.times[0], tile.on_spread[0]);
}

template <class T, class Way>
__global__ void __launch_bounds__(kThreads, 1)
    crps_gradients_kernel(const __grid_constant__ CrpsJob job) {
  constexpr int kWidth = Way::kWidth;
  const Strided &x = job.batch[slot::kX], &to_x = job.batch[slot::kGradX];
  const Upstream<double> whole =
      job.reduce == kEach ? Upstream<double>{1, 1} : upstream_at(job, Place{});
  const Upstream<T> shared{T(*job.state() * whole.skill), T(*job.state() * whole.spread)};
#pragma unroll 1
  for (Index index = first_thread(); index < job.batch.grid.tiles; index += all_threads()) {
    Tile<T, kWidth> tile{locate<kWidth>(job.batch.grid, std::uint32_t(index))};
    x.read(x.offset(tile.place), tile.place.count, tile.x);
    Way way(job, tile.place);
    multiply(job, shared, tile);
#pragma unroll
    for (int v = 0; v < kWidth; ++v) {
      if (!tile.is_kept(job, v)) tile.times[v] = tile.on_spread[v] = 0;
    }
    T signs[kWidth] = {};
    way.pull(job, tile, signs);
    if (to_x) pull_observations(job, tile, signs);

    unsigned failed = 0;
#pragma unroll
    for (int v = 0; v < kWidth; ++v)
      failed |= unsigned(signs[v] != signs[v] && tile.is_kept(job, v)) << v;
    failed &= (1 << tile.place.count) - 1;
#pragma unroll 1
    for (int v = 0; failed >> v; ++v) {
      if (failed >> v & 1) pull_carefully(job, std::uint32_t(index), kWidth, v, shared);
    }
  }
}

template <class Way>
void launch_way(const Context& context, const Given& given) {
  using T = typename Way::T;
  CrpsJob job(given, Way::kWidth);
  const Coefficients<double> by =
      job.estimator(Tally<double>::of_ones(job.n), Tally<double>::of_ones(1));
  job.between = float(-by.yx / 2), job.within = float(by.yy), job.floor = float(by.floor);
  job.half_spread_weight = float(job.estimator.spread_weight / 2);
  Way::prepare(job);

  Launcher launch(context);
  const Index most = blocks_for_threads(job.batch.grid.tiles);
  job.blocks = greater(lesser(most, kWaves * launch.busy_blocks()), ceil_div(most, kMostTilesEach));
  if (job.batch[slot::kUpstream]) {
    return launch("crps gradients", crps_gradients_kernel<T, Way>, job.blocks, job);
  }
  job.partials = launch.take<Totals<double>>(job.blocks);
  launch("crps", crps_kernel<T, Way>, job.blocks, job);
  launch_totals(launch, job);
}

}  // namespace

void launch_crps(const Context& context, const Given& given) {
  const int n = int(given.score.n);
  if (n > kMostMembers) throw std::invalid_argument("The CUDA CRPS was given too many members.");
  if (context.is_double) return launch_way<OnlyCareful<double>>(context, given);
  if (given.addresses[slot::kU]) return launch_way<OnlyCareful<float>>(context, given);
  if (n > 32) return launch_way<Sorted<64>>(context, given);
  if (n > 16) return launch_way<Sorted<32>>(context, given);
  with_members(given.layouts[slot::kY].dtype, n, [&](auto tag) {
    launch_way<InRegisters<typename decltype(tag)::type>>(context, given);
  });
}

}  // namespace kose
