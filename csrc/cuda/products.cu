// Many long points, whose distances and gradients are the BLAS's matrix products. A warp takes a
// point, or a piece of a tile, so the whole warp can redo a close pair and no atomics are needed.
#include "cuda/any_kernel.cuh"
#include "cuda/products.cuh"

namespace kose {
namespace {

// The mean of this many points is near enough to the middle.
constexpr Index kCentreSample = 8;
constexpr int kInFlight = 4;  // coordinates that a lane loads at once

// Calls visit(place) for each bit that is set, in order.
template <class Visit>
__device__ __forceinline__ void for_each_bit(unsigned bits, Visit visit) {
#pragma unroll 1
  for (; bits; bits &= bits - 1) visit(__ffs(bits) - 1);
}

// The whole warp's sum of term(c)² over the coordinates.
template <class T, class Term>
__device__ __forceinline__ T sum_of_squares(Index d, Term term) {
  T sums[kInFlight];
  sum_coordinates(ceil_div(d, kInFlight * kWarp), sums, [&](Index step) {
#pragma unroll
    for (int k = 0; k < kInFlight; ++k) {
      const Index c = (step * kInFlight + k) * kWarp + lane();
      sums[k] = Euclidean<T>::add(sums[k], c < d ? term(c) : 0);
    }
  });
  T sum[] = {(sums[0] + sums[1]) + (sums[2] + sums[3])};
  across_team<Summation>(sum, kWarp);
  return sum[0];
}

template <class T>
__global__ void __launch_bounds__(kThreads, kPairBlocks) centre_kernel(ProductJob<T> job) {
  const Index size = job.size(), d = job.pairs.d;
  in_teams(job.pairs.batch * size, kWarp, [&](Index point, int member, bool) {
    const Cloud<const T> in(job.pairs, job.in, point / size);
    const T scale = T(job.frames[point / size].scale), *const own = in.point(point % size);
    const T* sample[kCentreSample];
#pragma unroll
    for (int k = 0; k < kCentreSample; ++k)
      sample[k] = in.point((2 * k + 1) * size / (2 * kCentreSample));
    const T norm = sum_of_squares<T>(d, [&](Index c) {
      T centre = 0;
#pragma unroll
      for (const T* each : sample) centre += scale / kCentreSample * each[c];
      const T centred = scale * own[c] - centre;
      // All the pairs of a point that overflows are close, and it must not spoil the products.
      job.centred[point * d + c] = centred - centred == 0 ? centred : 0;
      if (job.field) job.field[point * d + c] = 0;
      return centred;
    });
    if (member == 0) job.tallies[point] = {norm, 0, 0};
  });
}

// What a piece of 32 × 32 pairs leaves for one of its rows or columns.
template <class T>
struct Margin {
  T potential, slopes;
  unsigned close;  // a bit for each pair whose slope is in `near`
};

template <class T>
struct TileWork : ProductTile {
  Index pieces_down, pieces_across;
  Margin<T>*of_rows, *of_columns;  // (batch, pieces across, rows); (batch, pieces down, columns)
  T* near;                         // like the matrix, and written only at close pairs
};

// A median needs all the distances before any term, so they are then made in a launch of their own.
enum Stage { kWhole, kDistances, kTerms };

// One pass over the tile, in which a warp takes a piece and a lane its column. It turns products
// into slopes, redoes close pairs by differences, and sums along both sides.
template <class T>
__global__ void __launch_bounds__(kWarp)
    piece_terms_kernel(ProductJob<T> job, Mixture mixture, TileWork<T> tile, Stage stage) {
  __shared__ T values[kWarp][kWarp + 1], slopes[kWarp][kWarp + 1], norms[kWarp], weights[kWarp];
  const Pairs& pairs = job.pairs;
  const Index pieces = tile.pieces_down * tile.pieces_across;
  for (Index task = blockIdx.x; task < pairs.batch * pieces; task += gridDim.x) {
    const Index entry = task / pieces, down = task % pieces / tile.pieces_across;
    const Index across = task % tile.pieces_across, row = down * kWarp + lane();
    const Index column = lesser(across * kWarp + lane(), tile.columns - 1), j = tile.left + column;
    const Index top = tile.top + down * kWarp;
    const Index corner = (entry * tile.rows + down * kWarp) * tile.columns + column;
    const bool live = column == across * kWarp + lane(), finite = job.frames[entry].finite();
    const int height = int(lesser<Index>(kWarp, tile.rows - down * kWarp));
    const Cloud<const T> in(pairs, job.in, entry);
    const PointTally* const tallies = job.tallies + entry * job.size();
    const AnyKernel<T, Euclidean<T>> kernel(T(job.frames[entry].rate), pairs);
    const T scale = T(job.frames[entry].scale), norm = T(tallies[j].norm), weight = in.weight(j);
    const T to_y = T(coefficient(pairs, 0, j)), to_x = T(coefficient(pairs, pairs.n, j));
    T* const elements = at<T>(tile.matrix, corner);
    if (lane() < height) {
      norms[lane()] = T(tallies[top + lane()].norm);
      weights[lane()] = in.weight(top + lane());
    }
#pragma unroll 16
    for (int r = 0; r < kWarp; ++r)
      values[r][lane()] = live && r < height ? elements[r * tile.columns] : 0;
    __syncthreads();  // the piece is there

    Margin<T> of_row{}, of_column{};
#pragma unroll 1
    for (int r = 0; r < height; ++r) {
      const bool is_pair = live && finite && top + r != j;
      const T both = norms[r] + norm, given = values[r][lane()];
      T rho = !is_pair ? 0 : stage == kTerms ? given : both - 2 * given;
      const bool close = is_pair && !(rho > T(kClose) * both && rho < T(INFINITY));
      const unsigned closes = __ballot_sync(kAllLanes, close);
      for_each_bit(stage == kTerms ? 0 : closes, [&](int which) {
        const T *const a = in.point(top + r), *const b =
                                                  in.point(tile.left + across * kWarp + which);
        const T exact =
            sum_of_squares<T>(in.d, [&](Index c) { return scale * a[c] - scale * b[c]; });
        if (which == lane()) rho = exact;
      });
      if (stage == kDistances) {
        if (live) elements[r * tile.columns] = rho;
        continue;
      }
      const Terms<T> terms = mixture.terms(kernel, rho);
      const T times = !is_pair ? 0 : top + r < in.n ? to_y : to_x;
      const T slope = weights[r] * (times * weight) * terms.slope, far = close ? 0 : slope;
      values[r][lane()] = times * weight * terms.value;
      slopes[r][lane()] = far;
      of_column.potential += times * weights[r] * terms.value;
      of_column.slopes += far;
      if (!job.field) continue;
      if (live) elements[r * tile.columns] = far;
      if (close) tile.near[corner + r * tile.columns] = slope;
      of_column.close |= unsigned(close) << r;
      if (lane() == r) of_row.close = closes;
    }
    __syncthreads();  // the terms are there

    if (stage != kDistances && lane() < height) {
#pragma unroll 8
      for (int k = 0; k < kWarp; ++k) {
        of_row.potential += values[lane()][k];
        of_row.slopes += slopes[lane()][k];
      }
      tile.of_rows[(entry * tile.pieces_across + across) * tile.rows + row] = of_row;
    }
    if (live)
      tile.of_columns[(entry * tile.pieces_down + down) * tile.columns + column] = of_column;
    __syncthreads();  // the piece is free
  }
}

// The whole warp takes Σ slope (point − other) from a point's field. Each of the first `count`
// lanes has one such pair.
template <class T>
__device__ __forceinline__ void pull(const Cloud<const T>& in, T scale, Index i, int count,
                                     Index other, T slope, T* field) {
#pragma unroll 1
  for (Index first = lane(); first - lane() < in.d; first += kInFlight * kWarp) {
    T own[kInFlight], sums[kInFlight] = {};
    const auto each_coordinate = [&](auto visit) {
#pragma unroll
      for (int k = 0; k < kInFlight; ++k) {
        if (first + k * kWarp < in.d) visit(k, first + k * kWarp);
      }
    };
    each_coordinate([&](int k, Index c) { own[k] = scale * in.point(i)[c]; });
#pragma unroll 2
    for (int pair = 0; pair < count; ++pair) {
      const T* const far = in.point(__shfl_sync(kAllLanes, other, pair));
      const T times = __shfl_sync(kAllLanes, slope, pair);
      if (times == 0) continue;  // where a difference may be infinite
      each_coordinate([&](int k, Index c) { sums[k] += times * (own[k] - scale * far[c]); });
    }
    each_coordinate([&](int k, Index c) { field[c] -= sums[k]; });
  }
}

// A warp takes each of the tile's rows, and each column that lies past them. It adds up that
// point's margins, and gathers its close pairs into lists of 32 for `pull`.
template <class T>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    margins_kernel(ProductJob<T> job, TileWork<T> tile, Index owners) {
  in_teams(job.pairs.batch * owners, kWarp, [&](Index task, int member, bool) {
    const Index entry = task / owners, owner = task % owners;
    const bool is_row = owner < tile.rows;
    const Index place = is_row ? owner : tile.columns - (owners - owner);
    const Index i = (is_row ? tile.top : tile.left) + place, point = entry * job.size() + i;
    const Index pieces = is_row ? tile.pieces_across : tile.pieces_down;
    const Index side = is_row ? tile.rows : tile.columns;
    const Spread<Margin<T>> margins{
        (is_row ? tile.of_rows : tile.of_columns) + entry * pieces * side + place, side};
    const Index corner = entry * tile.rows * tile.columns + place * (is_row ? tile.columns : 1);
    const Cloud<const T> in(job.pairs, job.in, entry);
    double sums[2] = {};
    Index listed = 0;
    int count = 0;
    const auto flush = [&] {
      const T slope = member < count ? tile.near[corner + listed * (is_row ? 1 : tile.columns)] : 0;
      pull(in, T(job.frames[entry].scale), i, count, listed + (is_row ? tile.left : tile.top),
           slope, job.field + point * in.d);
      count = 0;
    };
#pragma unroll 1
    for (Index first = 0; first < pieces; first += kWarp) {
      const Margin<T> own = first + member < pieces ? margins[first + member] : Margin<T>{};
      sums[0] += own.potential;
      sums[1] += own.slopes;
      for_each_bit(__ballot_sync(kAllLanes, own.close), [&](int piece) {
        for_each_bit(__shfl_sync(kAllLanes, own.close, piece), [&](int bit) {
          if (member == count) listed = (first + piece) * kWarp + bit;
          if (++count == kWarp) flush();
        });
      });
    }
    if (count) flush();
    across_team<Summation>(sums, kWarp);
    if (member) return;
    job.tallies[point].potential += sums[0];
    job.tallies[point].slopes += sums[1];
  });
}

// Σ s (a − b) = a Σ s − Σ s b. After each entry's points comes one task for its value.
template <class T>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    finish_products_kernel(ProductJob<T> job, Arrays gradient, T* values) {
  const Index size = job.size(), d = job.pairs.d;
  in_teams(job.pairs.batch * (size + 1), kWarp, [&](Index task, int member, bool) {
    const Index entry = task / (size + 1), i = task % (size + 1), first = (entry * size + i) * d;
    const PointTally* const tallies = job.tallies + entry * size;
    const Frame frame = job.frames[entry];
    if (i == size) {
      const Cloud<const T> in(job.pairs, job.in, entry);
      double sum[] = {0};
      KOSE_CUDA_UNROLL(2)
      for (Index j = member; j < size; j += kWarp) sum[0] += in.weight(j) * tallies[j].potential;
      across_team<Summation>(sum, kWarp);
      if (member == 0) values[entry] = T(frame.value * sum[0] / 2);
      return;
    }
    const Cloud<T> out(job.pairs, gradient, entry);
    if (member == 0 && out.slot(i)) *out.slot(i) = T(frame.value * tallies[i].potential);
    const T slopes = T(tallies[i].slopes), factor = T(frame.gradient);
    T* const to = out.point(i);
    KOSE_CUDA_UNROLL(2)
    for (Index c = member; to && c < d; c += kWarp)
      to[c] = factor * (slopes * job.centred[first + c] - job.field[first + c]);
  });
}

Index blocks_for_warps(Index warps) { return blocks_for_threads(warps * kWarp); }

}  // namespace

void centre_points(const Context& context, const Pairs& pairs, const Arrays& in,
                   const Workspace& work) {
  Launcher launch(context);
  // Until the median is known, the points have the units of a kernel with no bandwidth.
  Pairs framed = pairs;
  if (work.median) framed.family = kRiesz, framed.parameter = 1;
  store_frames(launch, framed, in, at<Frame>(work.frames));
  launch.with_dtype([&](auto zero) {
    const ProductJob<decltype(zero)> job(pairs, in, work);
    launch("centre", centre_kernel<decltype(zero)>, blocks_for_warps(pairs.batch * job.size()),
           job);
  });
}

void tile_terms(const Context& context, const Pairs& each, const Arrays& in, const Workspace& work,
                const ProductTile& given, const std::vector<double>& times) {
  const Mixture mixture(each, times);
  Launcher launch(context);
  launch.with_dtype([&](auto zero) {
    using T = decltype(zero);
    const ProductJob<T> job(mixture.averaged(each), in, work);
    const Index down = ceil_div(given.rows, kWarp), across = ceil_div(given.columns, kWarp);
    const TileWork<T> tile{
        given,
        down,
        across,
        launch.take<Margin<T>>(each.batch * across * given.rows),
        launch.take<Margin<T>>(each.batch * down * given.columns),
        launch.take<T>(work.field ? each.batch * given.rows * given.columns : 0)};
    const auto pass = [&](Stage stage) {
      launch.with_threads(kWarp)("piece terms", piece_terms_kernel<T>, each.batch * down * across,
                                 job, mixture, tile, stage);
    };
    if (work.median) {
      pass(kDistances);
      choose_medians(launch, job, at<const T>(tile.matrix));
    }
    pass(work.median ? kTerms : kWhole);
    const Index past = tile.left + tile.columns - greater(tile.left, tile.top + tile.rows);
    const Index owners = tile.rows + greater<Index>(0, past);
    launch("margins", margins_kernel<T>, blocks_for_warps(each.batch * owners), job, tile, owners);
  });
}

void finish_products(const Context& context, const Pairs& pairs, const Arrays& in,
                     const Workspace& work, const Arrays& gradient, Address value) {
  const Launcher launch(context);
  launch.with_dtype([&](auto zero) {
    using T = decltype(zero);
    const ProductJob<T> job(pairs, in, work);
    launch("finish products", finish_products_kernel<T>,
           blocks_for_warps(pairs.batch * (job.size() + 1)), job, gradient, at<T>(value));
  });
}

}  // namespace kose
