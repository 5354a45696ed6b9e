// The matrix by differences in 64 × 64 tiles, blocked as a matrix product is. It serves many points
// where the BLAS cannot: under the taxicab metric, and with few coordinates or very many.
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
    tile_distances_kernel(PairJob job, Matrix<T> matrix) {
  __shared__ Slab<T> slabs[2];           // of the rows, and of the columns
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

    T totals[kEach] = {}, recent[kEach] = {};
    for (Index first = begin; first < end; first += kSlab) {
      const int depth = int(lesser<Index>(kSlab, end - first));
      __syncthreads();  // the slabs are free
#pragma unroll 1
      for (int k = threadIdx.x % kLoaders; k < depth; k += kLoaders) {
#pragma unroll
        for (int p = 0; p < kLoaders; ++p) {
          const int i = threadIdx.x / kLoaders + p / 2 * (kThreads / kLoaders);
          slabs[p % 2](k, i) = scale * points[p % 2][i][first + k];
        }
      }
      __syncthreads();  // the slabs are full
      sweep(slabs[0], slabs[1], depth,
            [&](int e, T a, T b) { recent[e] = Metric::add(recent[e], a - b); });
      if ((first - begin + kSlab) % kTermsPerCarry && first + kSlab < end) continue;
#pragma unroll
      for (int e = 0; e < kEach; ++e) carry(totals[e], recent[e]);
    }

#pragma unroll
    for (int e = 0; e < kEach; e += kQuad) {
      if (across_of(e) >= columns.size) continue;
      matrix.quads(split, group, left + across_of(e))[row_of(e) / kQuad] = {
          totals[e], totals[e + 1], totals[e + 2], totals[e + 3]};
    }
  }
}

// A block takes a group of rows, 64 of their coordinates, and a split of the columns.
template <class T, class Metric>
__global__ void __launch_bounds__(kThreads, kTileBlocks<T>)
    tile_gradients_kernel(PairJob job, Matrix<T> matrix, Fields<T> fields) {
  __shared__ Slab<T> slopes, others;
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
    const T* const corner = in.point(rows.begin) + first;
    T own[kEach], totals[kEach] = {}, recent[kEach] = {};
#pragma unroll
    for (int e = 0; e < kEach; ++e) {
      const T* const point = corner + lesser(row_of(e), rows.size - 1) * d;
      own[e] = scale * point[lesser(across_of(e), width - 1)];
    }

    for (Index tile = split; tile < across; tile += fields.splits) {
      const Index c = first + lesser(place, width - 1);
      const Index end = lesser(pass.columns, (tile + 1) * kTile);
#pragma unroll 1
      for (Index left = tile * kTile; left < end; left += kSlab) {
        const int depth = int(lesser<Index>(kSlab, end - left));
        const T* const stored = matrix.column(0, group, left) + place;
        __syncthreads();  // the slabs are free
#pragma unroll 4
        for (int k = half; k < depth; k += 2) {
          slopes(k, place) = stored[k * kTile];
          others(k, place) = scale * in.point(pass.first_column + left + k)[c];
        }
        __syncthreads();  // the slabs are full
        sweep(slopes, others, depth,
              [&](int e, T slope, T b) { recent[e] += slope * Metric::direction(own[e] - b); });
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
Matrix<T> ByTiles<T>::distances(Launcher& launch, const PairJob& job, const Strip& strip) {
  const Index d = job.pairs.d;
  Matrix<T> matrix{strip, 1, d, nullptr};
  const Index splits = splits_for(matrix.pieces(), launch.busy_blocks(), ceil_div(d, kTile));
  matrix.depth = round_up(ceil_div(d, splits), kTile);
  matrix.splits = ceil_div(d, matrix.depth);
  matrix.first = launch.take<T>(matrix.splits * matrix.size());
  with_metric<T>(job.pairs, [&](auto metric) {
    launch("tile distances", tile_distances_kernel<T, typename decltype(metric)::type>,
           matrix.pieces() * matrix.splits, job, matrix);
  });
  return matrix;
}

template <class T>
void ByTiles<T>::gradients(Launcher launch, const PairJob& job, const Matrix<T>& matrix) {
  const Strip& strip = matrix.strip;
  const Index tasks = strip.groups * ceil_div(job.pairs.d, kTile);
  const Fields<T> fields(launch, job, strip,
                         splits_for(tasks, launch.busy_blocks(), matrix.pieces_across()));
  with_metric<T>(job.pairs, [&](auto metric) {
    launch("tile gradients", tile_gradients_kernel<T, typename decltype(metric)::type>,
           tasks * fields.splits, job, matrix, fields);
  });
  fields.finish(launch, job, strip);
}

template struct ByTiles<float>;
template struct ByTiles<double>;

}  // namespace kose
