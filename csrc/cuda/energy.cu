// The energy score of a few long members, in float32. A warp takes a piece of one entry's
// coordinates, and each thread keeps a sum for every pair of points in its registers. The
// observation is point 0, and the pair i < j has the number j (j − 1) / 2 + i.
//
// Differences are taken of the numbers as they are, and weighted afterwards, so close members lose
// nothing.
#include "cuda/members.cuh"
#include "cuda/totals.cuh"

namespace kose {
namespace {

// A thread's tiles in one piece: enough to repay the sums over its warp, and few enough to add up
// in float32.
constexpr Index kFewestTilesEach = 8, kMostTilesEach = 128;
// A thread multiplies its coordinates by a power of two that keeps the largest so far near 2²⁰ and
// below 2⁴⁰. So squares neither overflow nor vanish, and no pass has to look for the largest first.
constexpr int kUsualExponent = 20;
constexpr float kFirstScale = 0x1p100f, kLargestScaled = 0x1p40f;
constexpr double kLeastSquare = 1e-36;  // of the longest; the slope of a shorter would overflow

KOSE_INLINE constexpr int pairs_of(int members) { return members * (members + 1) / 2; }

// What forward leaves for each entry, before a slope for each pair.
enum Record : int { kScale, kFactor, kAbsent, kSlopes };

// What a piece found, beside its sums.
struct Seen {
  static constexpr unsigned kAnyLeft = 1u << 31;
  unsigned bits = 0;  // for each point with a NaN, under "omit"
  float scale = kFirstScale;
  Range<float> weights;
};

struct Either {
  static KOSE_INLINE unsigned combine(unsigned a, unsigned b) { return a | b; }
};

__device__ __forceinline__ Seen across_warp(const Seen& own) {
  unsigned bits[] = {own.bits};
  float scale[] = {-own.scale};
  across_team<Either>(bits, kWarp);
  across_team<Greatest>(scale, kWarp);
  return {bits[0], -scale[0], kose::across_warp(own.weights)};
}

struct EnergyJob : ScoreJob {
  Tiling vector;
  double beta;
  Lie y_lies, gradient_lies;
  Index pieces, piece_tiles;
  double* sums = nullptr;  // (entries, pairs, pieces)
  Seen* seen = nullptr;    // (entries, pieces)

  EnergyJob(const Launcher& launch, const Given& given, int width)
      : ScoreJob(given, 1), vector(given, width, &batch), beta(given.score.kernel.constants.at(0)) {
    const Index rounds = ceil_div(vector.grid.tiles, kWarp);
    const Index wanted =
        splits_for(entries, launch.busy_threads() / kWarp, rounds / kFewestTilesEach);
    piece_tiles = kWarp * lesser(ceil_div(rounds, wanted), kMostTilesEach);
    pieces = ceil_div(vector.grid.tiles, piece_tiles);
  }

  KOSE_INLINE double* record(Index entry) const {
    return state() + 1 + entry * (kSlopes + pairs_of(n));
  }
};

// A warp's piece. Neighbouring warps have neighbouring entries, which may share cache lines.
struct Piece {
  Index entry, number, y, x;  // the last two are the entry's offsets
  std::uint32_t first, end;   // tiles
  Place place;
  unsigned weightless = 0;  // a bit for each such member

  __device__ __forceinline__ Piece(const EnergyJob& job, Index task)
      : entry(task % job.entries),
        number(task / job.entries),
        place(locate<1>(job.batch.grid, std::uint32_t(entry))) {
    y = job.batch[slot::kY].offset(place), x = job.batch[slot::kX].offset(place);
    first = std::uint32_t(number * job.piece_tiles) + lane();
    end = std::uint32_t(lesser(job.vector.grid.tiles, (number + 1) * job.piece_tiles));
    const Strided& u = job.batch[slot::kU];
#pragma unroll 1
    for (int i = 0; u && i < job.n; ++i)
      weightless |= unsigned(u.get<double>(u.offset(place) + i * u.member) == 0) << i;
  }
};

// A tile of all the points.
template <class Members>
struct Coordinates {
  static constexpr int kWidth = Members::kWidth;
  Place place;
  Members y;
  float x[kWidth] = {}, weights[kWidth];

  __device__ __forceinline__ Coordinates(const EnergyJob& job, const Piece& piece,
                                         std::uint32_t tile)
      : place(locate<kWidth>(job.vector.grid, tile)) {
    const Strided &of_y = job.vector[slot::kY], &of_x = job.vector[slot::kX];
    const Strided& of_weights = job.vector[slot::kCoordinateWeights];
    of_x.read(piece.x + of_x.offset(place), place.count, x);
    for (float& each : weights) each = 1;
    if (of_weights) of_weights.read(of_weights.offset(place), place.count, weights);
    y.load(of_y, job.y_lies, piece.y + of_y.offset(place), job.n, place.count);
    if (piece.weightless) clear_weightless(job.n, piece.weightless);
  }

  // They may be fill values, which must not set the scale. One that is not finite stays.
  __device__ __forceinline__ void clear_weightless(int n, unsigned bits) {
    Members::for_each(n, [&](int i) {
#pragma unroll
      for (float& each : y.values[i]) each = bits >> i & 1 && ::fabsf(each) < INFINITY ? 0 : each;
    });
  }

  __device__ __forceinline__ bool is_left(const EnergyJob& job, int v) const {
    return v < place.count && (x[v] == x[v] || !job.estimator.mask);
  }
};

template <int Pairs>
__device__ __forceinline__ void rescale(float (&sums)[Pairs], float& scale, float fresh) {
  const float ratio = fresh / scale;
#pragma unroll
  for (float& each : sums) each *= ratio * ratio;
  scale = fresh;
}

template <class Members>
__device__ __forceinline__ void note_nans(const Coordinates<Members>& tile, int n, unsigned& bits) {
#pragma unroll
  for (int v = 0; v < Members::kWidth; ++v) bits |= tile.x[v] != tile.x[v];
  Members::for_each(n, [&](int i) {
#pragma unroll
    for (float each : tile.y.values[i]) bits |= unsigned(each != each) << (i + 1);
  });
}

template <class T, class Members>
__global__ void __launch_bounds__(kThreads, 1) energy_distances_kernel(EnergyJob job) {
  constexpr int kMost = Members::kMost;
  for (Index task = first_thread() / kWarp; task < job.entries * job.pieces;
       task += all_threads() / kWarp) {
    const Piece piece(job, task);
    T sums[pairs_of(kMost)] = {};
    Seen seen;
#pragma unroll 1
    for (std::uint32_t index = piece.first; index < piece.end; index += kWarp) {
      const Coordinates<Members> tile(job, piece, index);
      if (job.estimator.omit) note_nans(tile, job.n, seen.bits);
#pragma unroll
      for (int v = 0; v < Members::kWidth; ++v) {
        const T weight = seen.weights.admit(tile.weights[v]);
        if (!tile.is_left(job, v)) continue;
        seen.bits |= Seen::kAnyLeft;
        T largest = ::fabsf(tile.x[v]);
        Members::for_each(job.n,
                          [&](int i) { largest = ::fmaxf(largest, ::fabsf(tile.y.values[i][v])); });
        if (largest * seen.scale > kLargestScaled && largest < INFINITY && weight != 0) {
          rescale(sums, seen.scale, ::ldexpf(1, kUsualExponent - ::ilogbf(largest)));
        }
        // Under a weight of zero, only a number that is not finite is left to show.
        const T scale = weight == 0 ? 0 : seen.scale;
        T points[kMost + 1] = {scale * tile.x[v]};
        Members::for_each(job.n, [&](int member) {
          points[member + 1] = scale * tile.y.values[member][v];
#pragma unroll
          for (int i = 0; i < kMost; ++i) {
            if (i > member) continue;
            const T delta = points[member + 1] - points[i];
            sums[pairs_of(member) + i] += weight * delta * delta;
          }
        });
      }
    }
    const Seen all = across_warp(seen);
    rescale(sums, seen.scale, all.scale);
    across_team<Summation>(sums, kWarp);
    if (lane()) continue;
    job.seen[piece.entry * job.pieces + piece.number] = all;
    double* const to = job.sums + piece.entry * pairs_of(job.n) * job.pieces + piece.number;
    const double unit = 1 / (double(all.scale) * all.scale);
#pragma unroll
    for (int k = 0; k < pairs_of(kMost); ++k) {
      if (k < pairs_of(job.n)) to[k * job.pieces] = unit * sums[k];
    }
  }
}

// One entry's score from its pieces, and its record. A warp works on it together.
class Entry {
 public:
  __device__ __forceinline__ Entry(const EnergyJob& job, Index entry)
      : job_(job), entry_(entry), place_(locate<1>(job.batch.grid, std::uint32_t(entry))) {
    for (Index k = lane(); k < job.pieces; k += kWarp) {
      const Seen& each = job.seen[entry * job.pieces + k];
      seen_ = {seen_.bits | each.bits,
               lesser(seen_.scale, each.scale),
               {lesser(seen_.weights.least, each.weights.least),
                greater(seen_.weights.largest, each.weights.largest)}};
    }
    seen_ = across_warp(seen_);
    for (int i = 1; i <= job.n; ++i) {
      const double weight = is_absent(i) ? 0 : given_weight(i);
      spoiled_ += weight < 0 ? NAN : 0 * weight;
      heaviest_ = greater(heaviest_, weight);
    }
    if (!seen_.weights.usable()) spoiled_ = NAN;
    Tally<double> tally;
    for (int i = 1; i <= job.n; ++i) tally.add(weight(i));
    const bool observed = seen_.bits & Seen::kAnyLeft && !is_absent(0);
    by_ = job.estimator(tally, observed ? Tally<double>::of_ones(1) : Tally<double>());
  }

  __device__ __forceinline__ void finish(Totals<double>& totals) const {
    double* const record = job_.record(entry_);
    double longest[] = {0}, sums[] = {0, 0};  // the skill and the spread
    for_each_pair([&](int k, int i, int j, int member, int lanes) {
      double square[] = {0};
      const double* const pieces = job_.sums + (entry_ * pairs_of(job_.n) + k) * job_.pieces;
      const bool counts = j <= job_.n && !is_absent(i) && !is_absent(j);
      for (Index piece = member; counts && piece < job_.pieces; piece += lanes)
        square[0] += pieces[piece];
      across_team<Summation>(square, lanes);
      if (member || j > job_.n) return;
      record[kSlopes + k] = square[0];
      longest[0] = greater(longest[0], square[0]);
      sums[i > 0] += coefficient(i, j) * power(square[0], job_.beta / 2) + 0 * square[0];
    });
    across_team<Greatest>(longest, kWarp);
    across_team<Summation>(sums, kWarp);

    // Backward's unit is about the longest distance, unless a coordinate would overflow in it.
    const bool apart = longest[0] > 0 && longest[0] < INFINITY;
    const int exponent = apart ? greater(-120, lesser(120, -::ilogb(longest[0]) / 2)) : 0;
    const double scale = lesser(::ldexp(1.0, exponent), 0x1p80 * seen_.scale);
    for_each_pair([&](int k, int i, int j, int member, int) {
      if (member || j > job_.n) return;
      const double square = record[kSlopes + k] * scale * scale;
      const double slope =
          square > kLeastSquare ? job_.beta * power(square, job_.beta / 2) / square : 0;
      record[kSlopes + k] = slope * coefficient(i, j);
    });
    if (lane()) return;

    const Strided& case_weights = job_.batch[slot::kCaseWeights];
    const double given = totals.weights.admit(
        case_weights ? case_weights.get<double>(case_weights.offset(place_)) : 1);
    const double weight = given + spoiled_ + 0 * (sums[0] + sums[1]),
                 unit = by_.defined ? weight : NAN;
    record[kScale] = scale;
    record[kFactor] = by_.defined ? weight * power(scale, 1 - job_.beta) : spoiled_;
    record[kAbsent] = seen_.bits & ~Seen::kAnyLeft;
    const double value = greater(sums[0] - job_.estimator.spread_weight / 2 * sums[1], by_.floor);
    const double parts[kParts] = {unit * value, unit * sums[0], unit * sums[1],
                                  by_.kept ? given : 0};
#pragma unroll
    for (int k = 0; k < kParts; ++k) {
      const Strided& to = job_.batch[slot::kValues + k];
      if (by_.defined || (by_.kept && given != 0)) totals.sums[k] += parts[k];
      if (to && job_.reduce == kEach) to.put(to.offset(place_), parts[k]);
    }
  }

 private:
  static __device__ __forceinline__ double power(double base, double exponent) {
    return exponent == 0.5 ? ::sqrt(base) : exponent == 0 ? 1 : ::pow(base, exponent);
  }
  __device__ __forceinline__ bool is_absent(int point) const { return seen_.bits >> point & 1; }
  __device__ __forceinline__ double given_weight(int point) const {
    const Strided& u = job_.batch[slot::kU];
    return u ? u.get<double>(u.offset(place_) + (point - 1) * u.member) : 1;
  }
  __device__ __forceinline__ double weight(int point) const {
    return is_absent(point) || !(heaviest_ > 0) ? 0 : given_weight(point) / heaviest_;
  }
  // Of the pair's distance, in the skill or in the spread.
  __device__ __forceinline__ double coefficient(int i, int j) const {
    return weight(j) * (i ? by_.yy * weight(i) : -by_.yx / 2);
  }

  // Each pair gets a team with a lane for each piece, up to the warp. Spare teams have j > n.
  template <class Visit>
  __device__ __forceinline__ void for_each_pair(Visit visit) const {
    int lanes = 1;
    while (lanes < kWarp && lanes < job_.pieces) lanes *= 2;
#pragma unroll 1
    for (int first = 0, j = 1; first < pairs_of(job_.n); first += kWarp / lanes) {
      const int k = first + lane() / lanes;
      while (pairs_of(j) <= k) ++j;
      visit(k, k - pairs_of(j - 1), j, lane() % lanes, lanes);
    }
  }

  const EnergyJob& job_;
  const Index entry_;
  const Place place_;
  Seen seen_;
  double heaviest_ = 0, spoiled_ = 0;  // the latter is NaN unless the weights are usable
  Coefficients<double> by_;
};

template <class T>
__global__ void __launch_bounds__(kThreads) energy_entries_kernel(EnergyJob job) {
  constexpr int kWarps = kThreads / kWarp;
  for (Index block = blockIdx.x; block < job.blocks; block += gridDim.x) {
    Totals<T> totals;
    for (Index entry = block * kWarps + threadIdx.x / kWarp; entry < job.entries;
         entry += job.blocks * kWarps) {
      Entry(job, entry).finish(totals);
    }
    const Totals<double> all = across_block(totals);
    if (threadIdx.x == 0) job.partials[block] = all;
  }
}

template <class Members>
__device__ __forceinline__ void clear_absent(Members& y, int n, unsigned absent) {
  Members::for_each(n, [&](int i) {
#pragma unroll
    for (float& each : y.values[i]) each = absent >> (i + 1) & 1 ? 0 : each;
  });
}

template <class T, class Members>
__global__ void __launch_bounds__(kThreads, 1) energy_gradients_kernel(EnergyJob job) {
  constexpr int kMost = Members::kMost, kWidth = Members::kWidth;
  const Strided &to_y = job.vector[slot::kGradY], &to_x = job.vector[slot::kGradX];
  for (Index task = first_thread() / kWarp; task < job.entries * job.pieces;
       task += all_threads() / kWarp) {
    const Piece piece(job, task);
    const double* const record = job.record(piece.entry);
    const Upstream<double> upstream =
        record[kFactor] == 0 ? Upstream<double>{} : upstream_at(job, piece.place);
    // The slopes take only the upstreams' shares of their size, and so stay within float32.
    const double size = ::fabs(upstream.skill) + ::fabs(upstream.spread);
    const double to_share = size == 0 ? 0 : 1 / size;
    const T factor = T(*job.state() * record[kFactor] * size), unit = T(record[kScale]);
    const unsigned absent = unsigned(record[kAbsent]);
    const Index first_y = job.batch[slot::kGradY].offset(piece.place);
    const Index first_x = job.batch[slot::kGradX].offset(piece.place);
    T slopes[pairs_of(kMost)];
#pragma unroll
    for (int member = 0; member < kMost; ++member) {
#pragma unroll
      for (int i = 0; i < kMost; ++i) {
        if (i > member) continue;
        const int k = pairs_of(member) + i;
        const double share = to_share * (i ? -upstream.spread : upstream.skill);
        slopes[k] = member < job.n ? T(share * record[kSlopes + k]) : 0;
      }
    }

#pragma unroll 1
    for (std::uint32_t index = piece.first; index < piece.end; index += kWarp) {
      Coordinates<Members> tile(job, piece, index);
      if (absent) clear_absent(tile.y, job.n, absent);
#pragma unroll
      for (int v = 0; v < kWidth; ++v) {
        T sums[kMost + 1] = {}, times = 0;
        if (tile.is_left(job, v) && factor != 0) {
          const T weight = tile.weights[v] < 0 ? 0 : tile.weights[v],
                  scale = weight == 0 ? 0 : unit;
          T points[kMost + 1] = {scale * tile.x[v]};
          times = factor * weight;
          Members::for_each(job.n, [&](int member) {
            points[member + 1] = scale * tile.y.values[member][v];
#pragma unroll
            for (int i = 0; i < kMost; ++i) {
              if (i > member) continue;
              const T delta = points[member + 1] - points[i], slope = slopes[pairs_of(member) + i];
              sums[member + 1] += slope * delta;
              sums[i] -= slope * delta;
            }
          });
        }
        tile.x[v] = times * sums[0];
#pragma unroll
        for (int i = 0; i < kMost; ++i) tile.y.values[i][v] = times * sums[i + 1];
      }
      if (absent) clear_absent(tile.y, job.n, absent);
      if (to_y)
        tile.y.store(to_y, job.gradient_lies, first_y + to_y.offset(tile.place), job.n,
                     tile.place.count);
      if (to_x) to_x.write(first_x + to_x.offset(tile.place), tile.place.count, tile.x);
    }
  }
}

}  // namespace

void launch_energy(const Context& context, const Given& given) {
  if (context.is_double || given.score.n > kMostLongMembers) {
    throw std::invalid_argument("The CUDA energy score takes up to 16 members, in float32.");
  }
  with_members(given.layouts[slot::kY].dtype, int(given.score.n), [&](auto tag) {
    using Members = typename decltype(tag)::type;
    Launcher launch(context);
    EnergyJob job(launch, given, Members::kWidth);
    job.y_lies = Members::lie(job.vector.grid, job.vector[slot::kY], job.n);
    job.gradient_lies = Members::lie(job.vector.grid, job.vector[slot::kGradY], job.n);

    const Index tasks = job.entries * job.pieces, blocks = blocks_for_threads(tasks * kWarp);
    if (job.batch[slot::kUpstream]) {
      return launch("energy gradients", energy_gradients_kernel<float, Members>, blocks, job);
    }
    job.blocks = lesser(launch.busy_blocks(), blocks_for_threads(job.entries * kWarp));
    job.sums = launch.take<double>(tasks * pairs_of(job.n));
    job.seen = launch.take<Seen>(tasks);
    job.partials = launch.take<Totals<double>>(job.blocks);
    launch("energy distances", energy_distances_kernel<float, Members>, blocks, job);
    launch("energy entries", energy_entries_kernel<double>, job.blocks, job);
    launch_totals(launch, job);
  });
}

}  // namespace kose
