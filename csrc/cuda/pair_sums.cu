// Chooses a pairwise sum's algorithm, and does the reductions before and after it.
#include "cuda/pairs.cuh"
#include "cuda/reduce.cuh"

namespace kose {
namespace {

template <class T>
struct Frames {
  using Total = T;
  static constexpr bool kContiguous = true;

  struct Magnitudes {
    const T *y, *x;
    Index of_y;
    KOSE_INLINE T operator[](Index k) const { return magnitude(k < of_y ? y[k] : x[k - of_y]); }
  };

  Pairs pairs;
  Arrays in;
  Frame* frames;

  static KOSE_INLINE T combine(T a, T b) { return greater(a, b); }
  KOSE_INLINE Magnitudes terms(Index entry) const {
    const Cloud<const T> points(pairs, in, entry);
    return {points.y, points.x, pairs.n * pairs.d};
  }
  KOSE_INLINE void store(Index entry, T largest) const {
    frames[entry] = make_frame<T>(pairs, entry, largest);
  }
};

template <class T>
struct RowSums : Summation {
  static constexpr bool kContiguous = false;

  PairJob job;
  Strip strip;
  Partials<T> partials;
  Index first_sum;

  KOSE_INLINE Spread<const T> terms(Index e) const { return partials.splits_of(e); }
  KOSE_INLINE void store(Index e, double total) const {
    const bool by_rows = partials.order == partials.kRowsAdjacent;
    const Index inner = by_rows ? partials.rows : partials.width, d = job.pairs.d;
    const Index row = by_rows ? e % inner : e / inner;
    const Index k = first_sum + (by_rows ? e / inner : e % inner);
    const Strip::Group group = strip[row / strip.height];
    const Index i = group.begin + row % strip.height, valued = valued_rows(job.pairs);
    if (i >= group.begin + group.size) return;
    const Cloud<T> out(job.pairs, job.out, group.entry);
    const Frame& frame = job.frames[group.entry];
    if (k < d && out.point(i)) out.point(i)[k] = T(frame.gradient * total);
    if (k == d && out.slot(i)) *out.slot(i) = T(frame.value * total);
    if (k > d && i < valued) job.shares[group.entry * valued + i] = total;
  }
};

template <class T>
struct Values : Summation {
  static constexpr bool kContiguous = true;

  PairJob job;
  T* values;

  KOSE_INLINE const double* terms(Index entry) const {
    return job.shares + entry * valued_rows(job.pairs);
  }
  KOSE_INLINE void store(Index entry, double total) const {
    values[entry] = T(job.frames[entry].value * total);
  }
};

// The kernels with a row in each thread leave the spare threads idle. They need a quarter in use.
constexpr Index kMostIdle = 4;

bool suits_ensembles(const Pairs& pairs, const Arrays& out) {
  const Index points = pairs.n + pairs.m;
  return pairs.d <= kWidestEnsemble && points <= kLargestEnsemble &&
         kMostIdle * used_rows(pairs, out) >= points;
}

void sum_pass(const Launcher& launch, const PairJob& job, const Mixture& mixture,
              const Pass& pass) {
  launch.with_dtype([&](auto zero) {
    const bool fits = job.pairs.d * Index(sizeof zero) <= kWidestNarrow;
    const bool narrow = fits && kMostIdle * pass.rows >= kThreads;
    (narrow ? narrow_pass : matrix_pass)(launch, job, mixture, pass);
  });
}

}  // namespace

Mixture::Mixture(const Pairs& pairs, const std::vector<double>& times)
    : size(int(times.size())), narrow{}, wide{} {
  if (times.empty() || times.size() > kMostMixed) {
    throw std::invalid_argument("The CUDA kernels mix from 1 to 16 bandwidths.");
  }
  for (int k = 0; k < size; ++k) {
    wide[k] = 1 / (pairs.family == kLaplacian ? times[k] : times[k] * times[k]);
    narrow[k] = float(wide[k]);
  }
}

void store_frames(const Launcher& launch, const Pairs& pairs, const Arrays& in, Frame* frames) {
  launch.with_dtype([&](auto zero) {
    reduce(launch, "frames", pairs.batch, (pairs.n + pairs.m) * pairs.d,
           Frames<decltype(zero)>{pairs, in, frames});
  });
}

const Frame* find_frames(Launcher& launch, const Pairs& pairs, const Arrays& in) {
  Frame* const frames = launch.take<Frame>(pairs.batch);
  store_frames(launch, pairs, in, frames);
  return frames;
}

template <class T>
void gather_rows(const Launcher& launch, const PairJob& job, const Strip& strip,
                 const Partials<T>& partials, Index first_sum) {
  reduce(launch, "gather", partials.rows * partials.width, partials.splits,
         RowSums<T>{{}, job, strip, partials, first_sum});
}

template void gather_rows(const Launcher&, const PairJob&, const Strip&, const Partials<float>&,
                          Index);
template void gather_rows(const Launcher&, const PairJob&, const Strip&, const Partials<double>&,
                          Index);

void mixed_pair_sums(const Context& context, const Pairs& each, const Arrays& in,
                     const Arrays& gradient, Address value, const std::vector<double>& times) {
  const Mixture mixture(each, times);
  const Pairs pairs = mixture.averaged(each);
  Launcher launch(context);
  if (suits_ensembles(pairs, gradient))
    return ensemble_sums(launch, pairs, mixture, in, gradient, value);
  const PairJob job{pairs, in, gradient, find_frames(launch, pairs, in),
                    launch.take<double>(pairs.batch * valued_rows(pairs))};
  sum_pass(launch, job, mixture, y_pass(pairs));
  if (used_rows(pairs, gradient) > pairs.n) sum_pass(launch, job, mixture, x_pass(pairs, gradient));
  launch.with_dtype([&](auto zero) {
    using T = decltype(zero);
    reduce(launch, "value", pairs.batch, valued_rows(pairs), Values<T>{{}, job, at<T>(value)});
  });
}

void pair_sums(const Context& context, const Pairs& pairs, const Arrays& in, const Arrays& gradient,
               Address value) {
  mixed_pair_sums(context, pairs, in, gradient, value, {1});
}

}  // namespace kose
