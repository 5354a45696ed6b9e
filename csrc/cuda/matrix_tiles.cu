// The matrix in 64 × 64 tiles, as matrix products of centred points: one multiply-add for a pair
// and coordinate. A tile with a pair that is close beside the centre is done by differences, in
// which nothing cancels. No tensor core is used, so torch's TF32 setting has no effect.
#include "cuda/matrix.cuh"

namespace kose {
namespace {

constexpr int kSlab = 32;
// A thread has two quads of a tile's rows, half the tile apart, and one quad across.
constexpr int kDown = 2 * kQuad, kEach = kDown * kQuad, kThreadsDown = kTile / kDown;
static_assert(kEach * kThreads == kTile * kTile && kThreads == 2 * kTile);

// A float64 thread needs twice the registers.
template <class T>
constexpr int kTileBlocks = sizeof(T) == 4 ? kPairBlocks : 2;

// Element e of the thread is at this row of the tile, and this place across.
__device__ __forceinline__ int row_of(int e) {
  return (threadIdx.x % kThreadsDown + e % kDown / kQuad * kThreadsDown) * kQuad + e % kQuad;
}
__device__ __forceinline__ int across_of(int e) {
  return threadIdx.x / kThreadsDown * kQuad + e / kDown;
}

// kSlab steps of a product's inner sum. The spare quad keeps writes free of bank conflicts.
template <class T>
struct Slab {
  Quad<T> quads[kSlab][kTile / kQuad + 1];
  __device__ __forceinline__ T& operator()(int k, int i) {
    return quads[k][i / kQuad].at[i % kQuad];
  }
};

// Calls step(e, a, b) for each of the thread's elements and each k < depth.
template <class T, class Step>
__device__ __forceinline__ void sweep(const Slab<T>& down, const Slab<T>& across, int depth,
                                      Step step) {
#pragma unroll(sizeof(T) == 4 ? 2 : 1)
  for (int k = 0; k < depth; ++k) {
    const Quad<T> a[] = {down.quads[k][row_of(0) / kQuad], down.quads[k][row_of(kQuad) / kQuad]};
    const Quad<T> b = across.quads[k][across_of(0) / kQuad];
#pragma unroll
    for (int e = 0; e < kEach; ++e) step(e, a[e % kDown / kQuad].at[e % kQuad], b.at[e / kDown]);
  }
}

// A block takes a tile and a split of the coordinates.
template <class T, class Metric>
__global__ void __launch_bounds__(kThreads, kTileBlocks<T>)
    tile_distances_kernel(Job job, Matrix<T> matrix) {
  __shared__ Slab<T> slabs[2];  // of the rows, and of the columns
  __shared__ T norms[2][kTile];
  __shared__ const T* points[2][kTile];  // past the ends, the last again
  // Eight threads load a point's next eight coordinates, which are one sector of memory.
  constexpr int kLoaders = 8;
  const Pass& pass = matrix.strip.pass;
  const int side = threadIdx.x / kTile, place = threadIdx.x % kTile;
  const Index tiles = matrix.pieces(), across = matrix.pieces_across();
  for (Index task = blockIdx.x; task < tiles * matrix.splits; task += gridDim.x) {
    const Index split = task / tiles, group = task % tiles / across;
    const Index left = task % tiles % across * kTile;
    const Strip::Group rows = matrix.strip[group];
    const Run columns{pass.first_column + left, int(lesser<Index>(kTile, pass.columns - left))};
    const Cloud<const T> in(job.pairs, job.in, rows.entry);
    const T scale = T(job.frames[rows.entry].scale);
    const Index begin = split * matrix.depth, end = lesser(in.d, begin + matrix.depth);
    const Run own = side ? columns : Run(rows);
    points[side][place] = in.point(own.begin + lesser(place, own.size - 1));

    T totals[kEach + 1];  // the last is the squared norm of the thread's own point
    bool products = Metric::kEuclidean && matrix.by_products;
    for (;; products = false) {
      T recent[kEach + 1];
#pragma unroll
      for (int e = 0; e <= kEach; ++e) totals[e] = recent[e] = 0;
      for (Index first = begin; first < end; first += kSlab) {
        const int depth = int(lesser<Index>(kSlab, end - first));
        __syncthreads();  // the slabs are free
#pragma unroll 1
        for (int k = threadIdx.x % kLoaders; k < depth; k += kLoaders) {
          const T centre = products ? matrix.centres[rows.entry * in.d + first + k] : 0;
#pragma unroll
          for (int p = 0; p < kLoaders; ++p) {
            const int i = threadIdx.x / kLoaders + p / 2 * (kThreads / kLoaders);
            slabs[p % 2](k, i) = scale * points[p % 2][i][first + k] - centre;
          }
        }
        __syncthreads();  // the slabs are full
        if (products) {
          sweep(slabs[0], slabs[1], depth, [&](int e, T a, T b) { recent[e] += a * b; });
#pragma unroll 4
          for (int k = 0; k < depth; ++k) {
            recent[kEach] = Metric::add(recent[kEach], slabs[side](k, place));
          }
        } else {
          sweep(slabs[0], slabs[1], depth,
                [&](int e, T a, T b) { recent[e] = Metric::add(recent[e], a - b); });
        }
        if ((first - begin + kSlab) % kTermsPerCarry && first + kSlab < end) continue;
#pragma unroll
        for (int e = 0; e <= kEach; ++e) carry(totals[e], recent[e]);
      }
      if (!products) break;

      norms[side][place] = totals[kEach];
      __syncthreads();  // the norms are ready
      const int self =
          int(greater<Index>(-kTile, lesser<Index>(kTile, rows.begin - columns.begin)));
      bool close = false;
#pragma unroll
      for (int e = 0; e < kEach; ++e) {
        const int r = row_of(e), j = across_of(e);
        const T both = norms[0][r] + norms[1][j];
        totals[e] = greater(T(0), both - 2 * totals[e]);
        const bool counts = r < rows.size && j < columns.size && self + r != j;
        close |= counts & !((totals[e] >= T(kClose) * both) & (both < T(INFINITY)));
      }
      close = __syncthreads_or(close);
      if (threadIdx.x == 0) matrix.close[task] = close;
      if (!close) break;
    }

#pragma unroll
    for (int e = 0; e < kEach; e += kQuad) {
      if (across_of(e) >= columns.size) continue;
      matrix.quads(split, group, left + across_of(e))[row_of(e) / kQuad] = {
          totals[e], totals[e + 1], totals[e + 2], totals[e + 3]};
    }
  }
}

// A block takes a group of rows, 64 of their coordinates, and a split of the columns. By products,
// Σ s (a − b) = a Σ s − Σ s b.
template <class T, class Metric>
__global__ void __launch_bounds__(kThreads, kTileBlocks<T>)
    tile_gradients_kernel(Job job, Matrix<T> matrix, Fields<T> fields) {
  __shared__ Slab<T> slopes, others;
  __shared__ T row_sums[2][kTile];
  const Pass& pass = matrix.strip.pass;
  const int half = threadIdx.x / kTile, place = threadIdx.x % kTile;
  const Index d = job.pairs.d, across = matrix.pieces_across(), groups = matrix.strip.groups;
  for (Index task = blockIdx.x; task < groups * fields.splits * ceil_div(d, kTile);
       task += gridDim.x) {
    const Index group = task % groups, split = task / groups % fields.splits;
    const Index first = task / groups / fields.splits * kTile;
    const int width = int(lesser<Index>(kTile, d - first));
    const Strip::Group rows = matrix.strip[group];
    const Cloud<const T> in(job.pairs, job.in, rows.entry);
    const T scale = T(job.frames[rows.entry].scale);
    const bool may_use_products = Metric::kEuclidean && matrix.by_products;
    const auto centre = [&](int c) {
      return may_use_products ? matrix.centres[rows.entry * d + first + lesser(c, width - 1)] : 0;
    };
    const T* const corner = in.point(rows.begin) + first;
    T own[kEach], totals[kEach] = {}, recent[kEach] = {};
#pragma unroll
    for (int e = 0; e < kEach; ++e) {
      const T* const point = corner + lesser(row_of(e), rows.size - 1) * d;
      own[e] = scale * point[lesser(across_of(e), width - 1)];
    }

    for (Index tile = split; tile < across; tile += fields.splits) {
      bool close = !may_use_products;
#pragma unroll 1
      for (Index k = threadIdx.x; may_use_products && k < matrix.splits; k += kThreads) {
        close |= matrix.close[(k * groups + group) * across + tile];
      }
      const bool products = may_use_products && !__syncthreads_or(close);
      const T shift = products ? centre(place) : 0;
      const Index c = first + lesser(place, width - 1);
      const Index end = lesser(pass.columns, (tile + 1) * kTile);
#pragma unroll 1
      for (Index left = tile * kTile; left < end; left += kSlab) {
        const int depth = int(lesser<Index>(kSlab, end - left));
        const T* const stored = matrix.column(0, group, left) + place;
        T row_sum = 0;
        __syncthreads();  // the slabs are free
#pragma unroll 4
        for (int k = half; k < depth; k += 2) {
          row_sum += slopes(k, place) = stored[k * kTile];
          others(k, place) = scale * in.point(pass.first_column + left + k)[c] - shift;
        }
        row_sums[half][place] = row_sum;
        __syncthreads();  // the slabs are full
        if (products) {
          sweep(slopes, others, depth, [&](int e, T slope, T b) { recent[e] -= slope * b; });
#pragma unroll
          for (int e = 0; e < kEach; ++e) {
            const T sum = row_sums[0][row_of(e)] + row_sums[1][row_of(e)];
            recent[e] += sum * (own[e] - centre(across_of(e)));
          }
        } else {
          sweep(slopes, others, depth,
                [&](int e, T slope, T b) { recent[e] += slope * Metric::direction(own[e] - b); });
        }
      }
#pragma unroll
      for (int e = 0; e < kEach; ++e) carry(totals[e], recent[e]);
    }

#pragma unroll
    for (int r = 0; r < kDown; ++r) {
      if (row_of(r) >= rows.size) continue;
      const auto row =
          fields.row(job, split, rows.entry, rows.begin + row_of(r), group * kTile + row_of(r));
#pragma unroll
      for (int e = r; e < kEach; e += kDown) {
        if (across_of(e) < width) row.store(first + across_of(e), totals[e]);
      }
    }
  }
}

}  // namespace

template <class T>
Matrix<T> ByTiles<T>::distances(Launcher& launch, const Job& job, const Strip& strip,
                                bool by_products, const T* centres) {
  const Index d = job.pairs.d;
  Matrix<T> matrix{strip, 1, d, nullptr, by_products, centres, nullptr};
  const Index splits = splits_for(matrix.pieces(), kBusyBlocks, ceil_div(d, kTile));
  matrix.depth = round_up(ceil_div(d, splits), kTile);
  matrix.splits = ceil_div(d, matrix.depth);
  matrix.first = launch.take<T>(matrix.splits * matrix.size());
  matrix.close = launch.take<bool>(matrix.splits * matrix.pieces());
  with_metric<T>(job.pairs, [&](auto metric) {
    launch("tile distances", tile_distances_kernel<T, typename decltype(metric)::type>,
           matrix.pieces() * matrix.splits, job, matrix);
  });
  return matrix;
}

template <class T>
void ByTiles<T>::gradients(Launcher launch, const Job& job, const Matrix<T>& matrix) {
  const Strip& strip = matrix.strip;
  const Index tasks = strip.groups * ceil_div(job.pairs.d, kTile);
  const Fields<T> fields(launch, job, strip,
                         splits_for(tasks, kBusyBlocks, matrix.pieces_across()));
  with_metric<T>(job.pairs, [&](auto metric) {
    launch("tile gradients", tile_gradients_kernel<T, typename decltype(metric)::type>,
           tasks * fields.splits, job, matrix, fields);
  });
  fields.finish(launch, job, strip);
}

template struct ByTiles<float>;
template struct ByTiles<double>;

}  // namespace kose
