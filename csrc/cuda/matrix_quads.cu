// The matrix by differences, four rows at a time, with the threads along the coordinates. It pads
// little, so serves few long points, and few rows against many columns.
#include "cuda/matrix.cuh"

namespace kose {
namespace {

// A team of threads takes four rows, four columns and a split of the coordinates.
template <class T, class Metric>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    quad_distances_kernel(PairJob job, Matrix<T> matrix, int lanes) {
  const Pass& pass = matrix.strip.pass;
  const Index pieces = matrix.pieces(), across = matrix.pieces_across();
  in_teams(pieces * matrix.splits, lanes, [&](Index task, int member, bool is_own) {
    const Index split = task / pieces, group = task % pieces / across;
    const Index left = task % pieces % across * kQuad, first = split * matrix.depth + member;
    const Strip::Group rows = matrix.strip[group];
    const Cloud<const T> in(job.pairs, job.in, rows.entry);
    const T scale = T(job.frames[rows.entry].scale);
    const T *own[kQuad], *other[kQuad];
#pragma unroll
    for (int k = 0; k < kQuad; ++k) {
      own[k] = in.point(rows.begin + lesser(k, rows.size - 1));
      other[k] = in.point(pass.first_column + lesser(left + k, pass.columns - 1));
    }
    const Index end = lesser(in.d, (split + 1) * matrix.depth);
    T rho[kQuad * kQuad] = {};
    sum_coordinates(greater<Index>(0, ceil_div(end - first, lanes)), rho, [&](Index step) {
      const Index c = first + step * lanes;
#pragma unroll
      for (int k = 0; k < kQuad * kQuad; ++k) {
        rho[k] = Metric::add(rho[k], scale * own[k % kQuad][c] - scale * other[k / kQuad][c]);
      }
    });
    across_team<Summation>(rho, lanes);
#pragma unroll
    for (int k = 0; k < kQuad; ++k) {
      const T* const sums = rho + k * kQuad;
      if (!is_own || member || left + k >= pass.columns) continue;
      *matrix.quads(split, group, left + k) = {sums[0], sums[1], sums[2], sums[3]};
    }
  });
}

// A thread takes one coordinate of four rows, and a split of the columns. All rows go through a
// `chunk` of the coordinates before the next, so that it is still in the cache.
template <class T, class Metric>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    quad_gradients_kernel(PairJob job, Matrix<T> matrix, Index chunk, Index threads,
                          Fields<T> fields) {
  const Strip& strip = matrix.strip;
  const Index d = job.pairs.d, quads = strip.rows() / kQuad, first = strip.pass.first_column;
  const Index share = ceil_div(strip.pass.columns, fields.splits);
  for (Index task = first_thread(); task < threads; task += all_threads()) {
    const Index row = task / chunk % quads * kQuad, outer = task / chunk / quads;
    const Index split = outer % fields.splits, c = outer / fields.splits * chunk + task % chunk;
    const Index group = row / strip.height;
    const int top = int(row % strip.height);
    const Strip::Group rows = strip[group];
    if (c >= d || top >= rows.size) continue;
    const Cloud<const T> in(job.pairs, job.in, rows.entry);
    const T scale = T(job.frames[rows.entry].scale);
    T own[kQuad], field[kQuad] = {};
#pragma unroll
    for (int r = 0; r < kQuad; ++r) {
      own[r] = scale * in.point(rows.begin + lesser(top + r, rows.size - 1))[c];
    }

    const Index last = first + lesser(strip.pass.columns, (split + 1) * share);
#pragma unroll 1
    for (Index begin = first + split * share, end; begin < last; begin = end) {
      end = begin < in.n ? lesser(last, in.n) : last;  // y's columns, then x's
      const T* other = in.point(begin) + c;
      const Quad<T>* slopes = matrix.quads(0, group, begin - first) + top / kQuad;
      T sums[kQuad] = {};
      sum_coordinates(end - begin, sums, [&](Index) {
        const Quad<T> each = *slopes;
#pragma unroll
        for (int r = 0; r < kQuad; ++r) {
          sums[r] += each.at[r] * Metric::direction(own[r] - scale * *other);
        }
        other += d, slopes += strip.height / kQuad;
      });
#pragma unroll
      for (int r = 0; r < kQuad; ++r) field[r] += sums[r];
    }
#pragma unroll
    for (int r = 0; r < kQuad; ++r) {
      if (top + r >= rows.size) continue;
      fields.row(job, split, rows.entry, rows.begin + top + r, row + r).store(c, field[r]);
    }
  }
}

}  // namespace

template <class T>
Matrix<T> ByQuads<T>::distances(Launcher& launch, const PairJob& job, const Strip& strip) {
  constexpr Index kFewestCoordinates = 4;  // of a thread, to pay for adding up its team
  const Index d = job.pairs.d;
  int lanes = 1;
  while (lanes < kWarp && 2 * lanes * kFewestCoordinates <= d) lanes *= 2;
  Matrix<T> matrix{strip, 1, d, nullptr};
  const Index splits =
      splits_for(matrix.pieces() * lanes, launch.busy_threads(), d / (lanes * kFewestCoordinates));
  matrix.depth = round_up(ceil_div(d, splits), lanes);
  matrix.splits = ceil_div(d, matrix.depth);
  matrix.first = launch.take<T>(matrix.splits * matrix.size());
  with_metric<T>(job.pairs, [&](auto metric) {
    launch("quad distances", quad_distances_kernel<T, typename decltype(metric)::type>,
           blocks_for_threads(matrix.pieces() * matrix.splits * lanes), job, matrix, lanes);
  });
  return matrix;
}

template <class T>
void ByQuads<T>::gradients(Launcher launch, const PairJob& job, const Matrix<T>& matrix) {
  constexpr Index kFewestColumns = 16, kLongestChunk = 1024;
  const Strip& strip = matrix.strip;
  const Index chunks = ceil_div(job.pairs.d, kLongestChunk), chunk = ceil_div(job.pairs.d, chunks);
  const Index tasks = strip.rows() / kQuad * chunks * chunk;
  const Fields<T> fields(
      launch, job, strip,
      splits_for(tasks, launch.busy_threads(), strip.pass.columns / kFewestColumns));
  with_metric<T>(job.pairs, [&](auto metric) {
    const Index threads = tasks * fields.splits;
    launch("quad gradients", quad_gradients_kernel<T, typename decltype(metric)::type>,
           blocks_for_threads(threads), job, matrix, chunk, threads, fields);
  });
  fields.finish(launch, job, strip);
}

template struct ByQuads<float>;
template struct ByQuads<double>;

}  // namespace kose
