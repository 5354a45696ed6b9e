// Long points, or few rows: a strip of the matrix at a time, in three steps that each fill the GPU
// in their own way. They find the distances, the kernel's terms, and if wanted the gradient.
#include "cuda/matrix.cuh"
#include "cuda/reduce.cuh"

namespace kose {
namespace {

// A strip has about this many elements, or one group, so that memory stays linear.
constexpr Index kMostStored = 1 << 23;
// With fewer coordinates, a tile of distances or of gradients is mostly padding.
constexpr Index kShortestForTiles = 8, kFewestForTiles = kTile / 2;

template <class T>
struct WholeDistances : Summation {
  static constexpr bool kContiguous = false;

  T* first;
  Index size;

  KOSE_INLINE Spread<const T> terms(Index e) const { return {first + e, size}; }
  KOSE_INLINE void store(Index e, double total) const { first[e] = T(total); }
};

template <class T>
struct StoredDistances : Summation {
  static constexpr bool kContiguous = false;

  Matrix<T> matrix;
  T* out;

  KOSE_INLINE Spread<const T> terms(Index e) const { return {matrix.first + e, matrix.size()}; }
  KOSE_INLINE void store(Index e, double total) const {
    const Index n = matrix.strip.pass.columns, height = matrix.strip.height;
    const Strip::Group rows = matrix.strip[e / height / n];
    // As its transpose, which is the order that it is in.
    if (e % height < rows.size)
      out[(rows.entry * n + e / height % n) * n + rows.begin + e % height] = T(total);
  }
};

// A thread takes a row and a split of its columns. It sums the row's potential and share of S.
template <class T, class Metric>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    terms_kernel(PairJob job, Mixture mixture, Matrix<T> matrix, bool keeps_slopes,
                 Partials<T> partials) {
  const Pairs& pairs = job.pairs;
  const Strip& strip = matrix.strip;
  for (Index task = first_thread(); task < strip.rows() * partials.splits; task += all_threads()) {
    const Index r = task % strip.height, split = task / strip.height % partials.splits;
    const Index group = task / strip.height / partials.splits;
    const Strip::Group rows = strip[group];
    const Cloud<const T> in(pairs, job.in, rows.entry);
    const AnyKernel<T, Metric> any(T(job.frames[rows.entry].rate), pairs);
    const Index i = rows.begin + lesser<Index>(r, rows.size - 1);
    const Index first = strip.pass.first_column, last = first + strip.pass.columns;
    const Index step = partials.splits;
    T potential = 0, value = 0;
#pragma unroll 1
    for (Index j = first + split; j < last;) {  // y's columns, then x's
      const Index count = ceil_div((j < in.n ? in.n : last) - j, step);
      const T times = T(coefficient(pairs, i, j)), booked = times * portion(pairs, i, j);
      const Index self = (i - j) % step ? -1 : (i - j) / step;
      const Spread<const T> weights{in.slot(j), step};
      const Spread<T> elements{matrix.column(0, group, j - first) + r, step * strip.height};
      T sum[1] = {};
      any.visit([&](const auto& kernel) {
        sum_coordinates(count, sum, [&](Index k) {
          const Terms<T> terms = mixture.terms(kernel, elements[k]);
          const T weight = k == self ? 0 : weights.first ? weights[k] : 1;
          sum[0] += weight * terms.value;
          if (keeps_slopes) elements[k] = times * weight * terms.slope;
        });
      });
      potential += times * sum[0];
      value += booked * sum[0];
      j += count * step;
    }
    const Spread<T> stored = partials.row(split, group * strip.height + r);
    stored[0] = potential;
    stored[1] = in.weight(i) * value;
  }
}

template <class T>
void sum_terms(Launcher launch, const PairJob& job, const Mixture& mixture, const Matrix<T>& matrix,
               bool keeps_slopes) {
  constexpr Index kFewestColumns = 8;  // of a thread
  const Strip& strip = matrix.strip;
  if (matrix.splits > 1) {
    reduce(launch, "whole distances", matrix.size(), matrix.splits,
           WholeDistances<T>{{}, matrix.first, matrix.size()});
  }
  const Index splits =
      splits_for(strip.rows(), launch.busy_threads(), strip.pass.columns / kFewestColumns);
  const Partials<T> partials(launch, splits, strip.rows(), 2);
  with_metric<T>(job.pairs, [&](auto metric) {
    launch("terms", terms_kernel<T, typename decltype(metric)::type>,
           blocks_for_threads(strip.rows() * splits), job, mixture, matrix, keeps_slopes, partials);
  });
  gather_rows(launch, job, strip, partials, job.pairs.d);
}

// Tiles take about half the instructions of quads, but must be enough, and not all padding.
bool suits_tiles(const Launcher& launch, const Pairs& pairs, const Pass& pass) {
  const Index tiles = ceil_div(pass.rows, kTile) * ceil_div(pass.columns, kTile);
  return pairs.d > kShortestForTiles &&
         3.0 * pass.rows * pass.columns >= 1.0 * tiles * kTile * kTile &&
         1.0 * pairs.batch * tiles * ceil_div(pairs.d, kTile) >= launch.fewest_blocks();
}

// Calls use(launcher, matrix) with the distances of each strip in turn.
template <class T, class Use>
void for_each_strip(Launcher launch, const PairJob& job, const Pass& pass, Use use) {
  const Pairs& pairs = job.pairs;
  const bool tiles = suits_tiles(launch, pairs, pass);
  Strip strip(pairs, pass, tiles ? kTile : kQuad);
  const Index groups = strip.groups;
  const Index most = greater<Index>(1, kMostStored / (strip.height * pass.columns));
  for (Index left = ceil_div(groups, most); left > 0; --left, strip.first += strip.groups) {
    strip.groups = (groups - strip.first) / left;
    Launcher inner = launch;
    const Matrix<T> matrix =
        tiles ? ByTiles<T>::distances(inner, job, strip) : ByQuads<T>::distances(inner, job, strip);
    use(inner, matrix);
  }
}

}  // namespace

void matrix_pass(Launcher launch, const PairJob& job, const Mixture& mixture, const Pass& pass) {
  const bool has_gradient = pass.first_row ? job.out.x : job.out.y;
  launch.with_dtype([&](auto zero) {
    using T = decltype(zero);
    for_each_strip<T>(launch, job, pass, [&](const Launcher& inner, const Matrix<T>& matrix) {
      sum_terms(inner, job, mixture, matrix, has_gradient);
      const bool tiles = matrix.strip.height == kTile && job.pairs.d >= kFewestForTiles;
      if (has_gradient) (tiles ? ByTiles<T>::gradients : ByQuads<T>::gradients)(inner, job, matrix);
    });
  });
}

void distances(const Context& context, const Pairs& pairs, const Arrays& in, Address out) {
  Launcher launch(context);
  const PairJob job{pairs, in, {}, find_frames(launch, pairs, in), nullptr};
  launch.with_dtype([&](auto zero) {
    using T = decltype(zero);
    const Pass pass{0, pairs.n, 0, pairs.n};
    for_each_strip<T>(launch, job, pass, [&](const Launcher& inner, const Matrix<T>& matrix) {
      reduce(inner, "whole distances", matrix.size(), matrix.splits,
             StoredDistances<T>{{}, matrix, at<T>(out)});
    });
  });
}

}  // namespace kose
