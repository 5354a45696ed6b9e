// Scores on a graph, with a thread for each node of each entry. Neighbouring threads follow the
// nodes, or the batch's last axis if that lies closer in memory.
#include "common/graph.h"

#include "cuda/strided.cuh"

namespace kose {
namespace {

struct NodeArray {
  Address address;
  int dtype;
  Index batch[kMostGraphAxes], point, node;

  template <class T>
  KOSE_INLINE T get(Index offset, T absent = 0) const {
    if (!address) return absent;
    with_format(dtype, [&](auto format) {
      absent = T(format.decode(*at<const typename decltype(format)::Stored>(address, offset)));
    });
    return absent;
  }
  template <class T>
  KOSE_INLINE void put(Index offset, T value) const {
    if (!address) return;
    with_format(dtype, [&](auto format) {
      *at<typename decltype(format)::Stored>(address, offset) = format.encode(value);
    });
  }
};

template <class T>
struct GraphJob {
  GraphLoss loss;
  NodeArray arrays[slot::kSlots];
  Index sizes[kMostGraphAxes], tasks;
  Index inner;       // tasks from one node to the next
  T* records;        // (record_size, tasks), in backward
  Index blocks;      // that share the tasks
  double* partials;  // (their warps, 4), in a forward that reduces
};

// One thread's place.
template <class T>
struct NodeView {
  const GraphJob<T>& job;
  int node;
  Index along[kMostGraphAxes], first_task, y, x;

  KOSE_INLINE NodeView(const GraphJob<T>& job, Index task)
      : job(job), node(int(task / job.inner % job.loss.nodes)) {
    Index entry = task / job.inner / job.loss.nodes * job.inner + task % job.inner;
    KOSE_CUDA_UNROLL(kMostGraphAxes)
    for (int k = kMostGraphAxes - 1; k >= 0; --k)
      along[k] = entry % job.sizes[k], entry /= job.sizes[k];
    first_task = task - node * job.inner;
    y = offset(slot::kY, 0), x = offset(slot::kX, 0);
  }

  KOSE_INLINE Index offset(int which, int at_node, int a = 0) const {
    const NodeArray& array = job.arrays[which];
    Index found = a * array.point + at_node * array.node;
    KOSE_CUDA_UNROLL(kMostGraphAxes)
    for (int k = 0; k < kMostGraphAxes; ++k) found += along[k] * array.batch[k];
    return found;
  }
  KOSE_INLINE T get(int which, int a = 0, T absent = 0) const {
    return job.arrays[which].get(offset(which, node, a), absent);
  }
  KOSE_INLINE void put(int which, int a, T value) const {
    job.arrays[which].put(offset(which, node, a), value);
  }

  KOSE_INLINE T point(int a, int other) const {
    const NodeArray &members = job.arrays[slot::kY], &observed = job.arrays[slot::kX];
    if (a == job.loss.n) return observed.get<T>(x + other * observed.node);
    return members.get<T>(y + a * members.point + other * members.node);
  }
  KOSE_INLINE T& record(int k, int other) const {
    return job.records[k * job.tasks + first_task + other * job.inner];
  }
};

// In forward it gives the results, and in backward the records.
template <class T>
__global__ void __launch_bounds__(kThreads)
    graph_nodes_kernel(const __grid_constant__ GraphJob<T> job) {
  const bool backward = job.records, each = job.loss.reduce == kEach;
  const double kept =
      backward && job.loss.reduce == kMean ? job.arrays[slot::kState].get(0, 0.0) : 0;
  const T factor = T(kept ? 1 / kept : 1);
  for (Index block = blockIdx.x; block < job.blocks; block += gridDim.x) {
    const Index first = block * kThreads + threadIdx.x;
    double sums[4] = {};
    for (Index task = first; task < job.tasks; task += job.blocks * kThreads) {
      const NodeView<T> view(job, task);
      T u[kMostGraphMembers];
      for (int a = 0; a < job.loss.n; ++a) u[a] = view.get(slot::kU, a, 1);
      const auto upstream = [&](int which) { return backward ? factor * view.get(which) : 0; };
      NodeResults<T> found;
      const bool counts = Neighbourhoods<T, NodeView<T>>(job.loss, view)
                              .score_node(view.node, u, view.get(slot::kCaseWeights, 0, 1), found,
                                          backward, upstream(slot::kUpstream),
                                          upstream(slot::kSkill), upstream(slot::kSpread));
      const T results[] = {found.value, found.skill, found.spread, found.kept};
#pragma unroll
      for (int k = 0; k < 4; ++k) {
        if (each && !backward)
          view.put(slot::kValues + k, 0, counts || k == 3 ? results[k] : T(NAN));
        sums[k] += results[k];
      }
    }
    if (!job.partials) continue;
    across_team<Summation>(sums, kWarp);
    for (int k = 0; k < 4 && !lane(); ++k) job.partials[first / kWarp * 4 + k] = sums[k];
  }
}

template <class T>
__global__ void __launch_bounds__(kWarp) graph_totals_kernel(GraphJob<T> job, Index warps) {
  double sums[4] = {};
#pragma unroll 4
  for (Index warp = lane(); warp < warps; warp += kWarp) {
    for (int k = 0; k < 4; ++k) sums[k] += job.partials[warp * 4 + k];
  }
  across_team<Summation>(sums, kWarp);
  if (lane()) return;
  job.arrays[slot::kState].put(0, sums[3]);
#pragma unroll
  for (int k = 0; k < 4; ++k)
    job.arrays[slot::kValues + k].put(0,
                                      sums[k] / (job.loss.reduce == kMean && k < 3 ? sums[3] : 1));
}

template <class T>
__global__ void __launch_bounds__(kThreads)
    graph_gradients_kernel(const __grid_constant__ GraphJob<T> job) {
  for (Index task = first_thread(); task < job.tasks; task += all_threads()) {
    const NodeView<T> view(job, task);
    T gradient[kMostGraphMembers + 1];
    Neighbourhoods<T, NodeView<T>>(job.loss, view).node_gradient(view.node, gradient);
    for (int a = 0; a < job.loss.n; ++a) view.put(slot::kGradY, a, gradient[a]);
    view.put(slot::kGradX, 0, gradient[job.loss.n]);
  }
}

}  // namespace

void graph_score(const Context& context, const GraphLoss& loss, const std::vector<Index>& batch,
                 const Layouts& layouts, const Addresses& addresses) {
  Launcher launch(context);
  launch.with_dtype([&](auto zero) {
    using T = decltype(zero);
    const std::size_t rank = batch.size();
    GraphJob<T> job{loss, {}, {}, loss.nodes, 1, nullptr, 0, nullptr};
    for (std::size_t axis = 0; axis < kMostGraphAxes; ++axis)
      job.tasks *= job.sizes[axis] = axis < rank ? batch[axis] : 1;
    for (int k = 0; k < slot::kSlots; ++k) {
      const Layout& own = layouts[k];
      job.arrays[k] = {addresses[k], own.dtype, {}, own.stride(rank), own.stride(rank + 1)};
      for (std::size_t axis = 0; axis < rank; ++axis) job.arrays[k].batch[axis] = own.stride(axis);
    }
    const NodeArray& y = job.arrays[slot::kY];
    if (rank && y.batch[rank - 1] < y.node) job.inner = batch.back();

    const Index blocks = job.blocks = blocks_for_threads(job.tasks);
    if (addresses[slot::kUpstream]) {
      job.records = launch.take<T>(record_size(loss) * job.tasks);
      launch("graph nodes", graph_nodes_kernel<T>, blocks, job);
      return launch("graph gradients", graph_gradients_kernel<T>, blocks, job);
    }
    if (loss.reduce == kEach) return launch("graph nodes", graph_nodes_kernel<T>, blocks, job);
    job.blocks = lesser(blocks, launch.busy_blocks());
    const Index warps = job.blocks * (kThreads / kWarp);
    job.partials = launch.take<double>(4 * warps);
    launch("graph nodes", graph_nodes_kernel<T>, job.blocks, job);
    launch.with_threads(kWarp)("graph totals", graph_totals_kernel<T>, 1, job, warps);
  });
}

}  // namespace kose
