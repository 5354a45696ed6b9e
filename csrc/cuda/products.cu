// Many long points, whose distances and gradients are the BLAS's matrix products. A warp takes a
// point, or a piece of its row, so the whole warp can redo a close pair and no atomics are needed.
#include "cuda/any_kernel.cuh"
#include "cuda/products.cuh"

namespace kose {
namespace {

// The mean of this many points is near enough to the middle.
constexpr Index kCentreSample = 8;
constexpr Index kPiece = 8 * kWarp;  // of a row, to repay finding it

// The whole warp calls visit(lane) for each lane where `holds`, in order.
template <class Visit>
__device__ __forceinline__ void for_each_lane(bool holds, Visit visit) {
#pragma unroll 1
  for (unsigned left = __ballot_sync(kAllLanes, holds); left; left &= left - 1)
    visit(__ffs(left) - 1);
}

// The whole warp's sum of term(c)² over the coordinates.
template <class T, class Term>
__device__ __forceinline__ T sum_of_squares(Index d, Term term) {
  T sum[1] = {};
  sum_coordinates(ceil_div(d - lane(), kWarp), sum,
                  [&](Index k) { sum[0] = Euclidean<T>::add(sum[0], term(k * kWarp + lane())); });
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

// Turns products into ρ, or into −ρ for a close pair.
template <class T>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    repair_kernel(ProductJob<T> job, ProductStrip strip) {
  const Index columns = job.size() - strip.left, pieces = ceil_div(columns, kPiece);
  in_teams(job.pairs.batch * strip.rows * pieces, kWarp, [&](Index task, int member, bool) {
    const Index row = task / pieces, entry = row / strip.rows, i = strip.top + row % strip.rows;
    if (!job.frames[entry].finite()) return;
    const Cloud<const T> in(job.pairs, job.in, entry);
    const PointTally* const tallies = job.tallies + entry * job.size();
    const T scale = T(job.frames[entry].scale), norm = T(tallies[i].norm), *const own = in.point(i);
    T* const elements = at<T>(strip.matrix, row * columns);
    const Index begin = task % pieces * kPiece, end = lesser(columns, begin + kPiece);
#pragma unroll 1
    for (Index first = begin; first < end; first += kWarp) {
      const Index k = first + member, j = strip.left + k;
      const bool is_pair = k < end && j != i;
      const T both = is_pair ? norm + T(tallies[j].norm) : 0;
      T rho = is_pair ? both - 2 * elements[k] : 0;
      for_each_lane(is_pair && !(rho > T(kClose) * both && rho < T(INFINITY)), [&](int which) {
        const T* const other = in.point(strip.left + first + which);
        const T exact =
            sum_of_squares<T>(in.d, [&](Index c) { return scale * own[c] - scale * other[c]; });
        if (which == member) rho = -exact;
      });
      if (k < end) elements[k] = rho;
    }
  });
}

// Each of the strip's rows goes along its pairs, and leaves their slopes. Before that, and leaving
// nothing, so does each column that is not also a row.
template <class T>
__global__ void __launch_bounds__(kThreads, kPairBlocks)
    strip_terms_kernel(ProductJob<T> job, Mixture mixture, ProductStrip strip, bool of_rows) {
  const Pairs& pairs = job.pairs;
  const Index columns = job.size() - strip.left;
  const Index first_own = of_rows ? strip.top : greater(strip.left, strip.top + strip.rows);
  const Index owners = of_rows ? strip.rows : job.size() - first_own;
  const Index first_other = of_rows ? strip.left : strip.top,
              count = of_rows ? columns : strip.rows;
  in_teams(pairs.batch * owners, kWarp, [&](Index task, int member, bool) {
    const Index entry = task / owners, i = first_own + task % owners;
    const Index point = entry * job.size() + i;
    const Cloud<const T> in(pairs, job.in, entry);
    const AnyKernel<T, Euclidean<T>> kernel(T(job.frames[entry].rate), pairs);
    const T scale = T(job.frames[entry].scale), own_weight = in.weight(i);
    const T to_y = T(coefficient(pairs, i, 0)), to_x = T(coefficient(pairs, i, pairs.n));
    const Index corner = of_rows ? (i - strip.top) * columns : i - strip.left;
    const Spread<T> elements{at<T>(strip.matrix, entry * strip.rows * columns + corner),
                             of_rows ? 1 : columns};
    T sums[2] = {}, next = member < count ? elements[member] : 0;
    sum_coordinates(ceil_div(count, kWarp), sums, [&](Index step) {
      const Index k = step * kWarp + member, j = first_other + k;
      const T marked = next;
      next = k + kWarp < count ? elements[k + kWarp] : 0;
      const bool close = ::copysign(T(1), marked) < 0;
      const T weight = k < count && j != i ? (j < in.n ? to_y : to_x) * in.weight(j) : 0;
      const Terms<T> terms = mixture.terms(kernel, Ops<T>::abs(marked));
      const T slope = own_weight * weight * terms.slope;
      sums[0] += weight * terms.value;
      sums[1] += close ? 0 : slope;
      if (!job.field) return;
      if (of_rows && k < count) elements[k] = close ? 0 : slope;
      for_each_lane(close && slope != 0, [&](int which) {
        const T times = __shfl_sync(kAllLanes, slope, which);
        const T *const own = in.point(i), *const other = in.point(j - member + which);
        KOSE_CUDA_UNROLL(2)
        for (Index c = member; c < in.d; c += kWarp)
          job.field[point * in.d + c] -= times * (scale * own[c] - scale * other[c]);
      });
    });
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

void strip_terms(const Context& context, const Pairs& each, const Arrays& in, const Workspace& work,
                 const ProductStrip& strip, const std::vector<double>& times) {
  const Mixture mixture(each, times);
  const Launcher launch(context);
  launch.with_dtype([&](auto zero) {
    using T = decltype(zero);
    const ProductJob<T> job(mixture.averaged(each), in, work);
    const Index rows = each.batch * strip.rows, pieces = ceil_div(job.size() - strip.left, kPiece);
    launch("repair", repair_kernel<T>, blocks_for_warps(rows * pieces), job, strip);
    if (work.median) choose_medians(launch, job, at<const T>(strip.matrix));
    const Index later = each.batch * (job.size() - greater(strip.left, strip.top + strip.rows));
    launch("strip terms", strip_terms_kernel<T>, blocks_for_warps(later), job, mixture, strip,
           false);
    launch("strip terms", strip_terms_kernel<T>, blocks_for_warps(rows), job, mixture, strip, true);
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
