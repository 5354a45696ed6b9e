// Plans a pairwise operation, and runs the small kernels before and after the main one.
#include "cuda/pairs.cuh"

namespace kose {
namespace {

template <class T>
__global__ void __launch_bounds__(kThreads)
    magnitudes_kernel(Pairs pairs, Arrays in, Index slices, double* magnitudes) {
  for (Index task = first_thread() / kWarp; task < pairs.batch * slices;
       task += all_threads() / kWarp) {
    const Cloud<const T> points(pairs, in, task / slices);
    const T largest = slice_magnitude(points, task % slices, slices);
    if (lane() == 0) magnitudes[task] = largest;
  }
}

template <class T>
__global__ void __launch_bounds__(kThreads)
    frames_kernel(Pairs pairs, Index slices, const double* magnitudes, Frame* frames) {
  for (Index entry = first_thread(); entry < pairs.batch; entry += all_threads()) {
    double largest = 0;
    for (Index k = 0; k < slices; ++k) largest = Larger{}(largest, magnitudes[entry * slices + k]);
    frames[entry] = make_frame<T>(pairs, entry, largest);
  }
}

template <class T>
__global__ void __launch_bounds__(kThreads)
    gather_kernel(Pairs pairs, Arrays out, Plan plan, const Frame* frames, const T* partials) {
  const Index all_rows = pairs.batch * plan.rows;
  for (Index task = first_thread(); task < all_rows * (pairs.d + 1); task += all_threads()) {
    const Index c = task / all_rows, entry = task % all_rows / plan.rows, i = task % plan.rows;
    const Cloud<T> result(pairs, out, entry);
    if (c < pairs.d && result.point(i)) {
      result.point(i)[c] = T(frames[entry].gradient * plan.total(partials, entry, i, c));
    } else if (c == pairs.d && result.slot(i)) {
      *result.slot(i) = T(frames[entry].value * plan.total(partials, entry, i, c));
    }
  }
}

// A block for each entry adds up its rows' shares.
template <class T>
__global__ void __launch_bounds__(kThreads)
    value_kernel(Plan plan, Index rows, const Frame* frames, const T* partials, T* value) {
  __shared__ double warp_sums[kThreads / kWarp];
  for (Index entry = blockIdx.x; entry < plan.batch; entry += gridDim.x) {
    double sum = 0;
    for (Index i = threadIdx.x; i < rows; i += kThreads) {
      sum += plan.total(partials, entry, i, plan.width - 1);
    }
    sum = across_lanes(sum, Sum{});
    if (lane() == 0) warp_sums[threadIdx.x / kWarp] = sum;
    __syncthreads();
    if (threadIdx.x == 0) {
      for (int warp = 1; warp < kThreads / kWarp; ++warp) sum += warp_sums[warp];
      value[entry] = T(frames[entry].value * sum);
    }
    __syncthreads();
  }
}

// A warp can finish such an entry in less time than the tiled path's four other launches take.
bool prefers_warps(const Pairs& pairs) {
  const Index points = pairs.n + pairs.m;
  return points <= 64 && points * pairs.d <= 2048;
}

}  // namespace

// A row has d sums for its point, one for its weight and one for its share of S, or `count` sums
// in a contraction.
Plan::Plan(const Pairs& pairs, Index count)
    : batch(pairs.batch),
      rows(count ? pairs.m : pairs.n + pairs.m),
      width(count ? count : pairs.d + 2),
      slices(lesser(kMostSlices, ceil_div((pairs.n + pairs.m) * pairs.d, kSliceLength))) {
  const Index columns = count ? pairs.n : rows;
  const Index threads_per_row = !count && pairs.d > kWidestNarrow ? 4 : 1;
  splits = lesser(ceil_div(columns, 64),
                  ceil_div(kBusyThreads, greater<Index>(1, batch * rows * threads_per_row)));
}

Index pair_scratch(bool is_double, const Pairs& pairs, Index count) {
  return Plan(pairs, count).bytes(is_double ? sizeof(double) : sizeof(float));
}

void find_frames(const Context& context, const Pairs& pairs, const Arrays& in, const Plan& plan) {
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    launch(magnitudes_kernel<T>, context, blocks_for_warps(pairs.batch * plan.slices), pairs, in,
           plan.slices, plan.magnitudes(context));
    launch(frames_kernel<T>, context, blocks_for_threads(pairs.batch), pairs, plan.slices,
           plan.magnitudes(context), plan.frames(context));
  });
}

void gather_rows(const Context& context, const Pairs& pairs, const Arrays& out, const Plan& plan) {
  if (!(out.y || out.x || out.u || out.v)) return;
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    launch(gather_kernel<T>, context, blocks_for_threads(pairs.batch * plan.rows * (pairs.d + 1)),
           pairs, out, plan, plan.frames(context), plan.partials<T>(context));
  });
}

void pair_sums(const Context& context, const Pairs& pairs, const Arrays& in, const Arrays& gradient,
               Address value) {
  if (prefers_warps(pairs)) return ensemble_sums(context, pairs, in, gradient, value);
  const Plan plan(pairs, 0);
  find_frames(context, pairs, in, plan);
  (pairs.d <= kWidestNarrow ? narrow_partials : wide_partials)(context, pairs, in, gradient, plan);
  gather_rows(context, pairs, gradient, plan);
  with_dtype(context, [&](auto zero) {
    using T = decltype(zero);
    launch(value_kernel<T>, context, pairs.batch, plan, pairs.n + x_rows(pairs, gradient),
           plan.frames(context), plan.partials<T>(context), at<T>(value));
  });
}

}  // namespace kose
