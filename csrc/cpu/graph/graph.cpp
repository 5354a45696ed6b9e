// Scores on a graph, with an entry in each vector lane. A task takes a range of nodes, and copies
// just the window around it that its edges reach, so that memory stays small and in cache.
#include "common/graph.h"

#include <algorithm>

#include "cpu/lanes/lanes.h"
#include "cpu/transpose.h"

namespace kose {
namespace {

constexpr Index kRun = 64;  // nodes that are transposed at a time, or summed in T
// Each range is this many times the graph's reach, or more, so that few nodes are scored twice.
constexpr Index kReaches = 6, kShortestRange = 256;

// One array's numbers, for the entries in the lanes.
template <class T>
class LaneArray {
  using V = Vec<T>;

 public:
  LaneArray(Address address, const Layout& layout, const std::vector<Index>& batch, Index first,
            Index count)
      : origin_{address, Dtype(layout.dtype)},
        count_(count),
        point_(layout.stride(batch.size())),
        step_(layout.stride(batch.size() + 1)) {
    for (Index lane = 0; lane < count; ++lane) {
      for (Index axis = batch.size(), rest = first + lane; axis-- > 0; rest /= batch[axis])
        offsets_[lane] += rest % batch[axis] * layout.stride(axis);
      adjacent_ = adjacent_ && offsets_[lane] == offsets_[0] + lane;
      shared_ = shared_ && offsets_[lane] == offsets_[0];
    }
  }

  explicit operator bool() const { return bool(origin_); }

  // Of point a, at the nodes from `first` to `last`. Each is `apart` from the one before.
  void read_nodes(Index a, Index first, Index last, V* to, Index apart, T absent = 0) const {
    T rows[kLanes<T> * kRun];
    for (; first < last; first += kRun, to += kRun * apart) {
      const Index size = lesser(kRun, last - first);
      const Elements from = origin_ + (a * point_ + first * step_);
      if (!from) {
        for (Index k = 0; k < size; ++k) to[k * apart] = V(absent);
      } else if (shared_) {
        read(from + offsets_[0], step_, size, rows);
        for (Index k = 0; k < size; ++k) to[k * apart] = V(rows[k]);
      } else if (adjacent_) {
        for (Index k = 0; k < size; ++k) {
          const Elements own = from + (offsets_[0] + k * step_);
          if (!own.as<T>()) read(own, 1, count_, rows);
          const T* const numbers = own.as<T>() ? own.as<T>() : rows;
          to[k * apart] = count_ == kLanes<T> ? load(numbers) : load_part(numbers, count_);
        }
      } else {
        for (Index r = 0; r < count_; ++r) read(from + offsets_[r], step_, size, rows + r * kRun);
        load_columns(rows, kRun, count_, size, to, apart);
      }
    }
  }

  // Up to kRun nodes.
  void write_nodes(Index a, Index first, Index size, const V* from) const {
    const Elements to = origin_ + (a * point_ + first * step_);
    if (!to) return;
    if (adjacent_ && count_ > 1) {
      for (Index k = 0; k < size; ++k) {
        const Elements own = to + (offsets_[0] + k * step_);
        own.as<T>() && count_ == kLanes<T> ? store(own.as<T>(), from[k])
                                           : write(to_lanes<T>(from[k]).data(), count_, own, 1);
      }
      return;
    }
    T rows[kLanes<T> * kRun];
    store_columns(from, rows, kRun, count_, size);
    for (Index r = 0; r < count_; ++r) write(rows + r * kRun, size, to + offsets_[r], step_);
  }

 private:
  const Elements origin_;
  const Index count_, point_, step_;
  Index offsets_[kLanes<T>] = {};
  bool adjacent_ = true, shared_ = true;
};

// Both are numbered from node zero, which may lie before their memory.
template <class V>
struct Window {
  Address points, records;
  Index point_size, record_size;  // in bytes

  KOSE_INLINE V& point(int a, int node) const {
    return reinterpret_cast<V*>(points + node * point_size)[a];
  }
  KOSE_INLINE V& record(int k, int node) const {
    return reinterpret_cast<V*>(records + node * record_size)[k];
  }
};

template <class T>
class GraphWorker {
  using V = Vec<T>;

 public:
  GraphWorker(const GraphLoss& loss, const std::vector<Index>& batch, const Layouts& layouts,
              const Addresses& addresses, Index length, double factor)
      : loss_(loss),
        batch_(batch),
        layouts_(layouts),
        addresses_(addresses),
        factor_(factor),
        differentiates_(addresses[slot::kGradY] || addresses[slot::kGradX]),
        margin_(differentiates_ * Index(loss.reach)),
        points_(lesser<Index>(loss.nodes, length + 2 * (margin_ + loss.reach)) * (loss.n + 1)),
        records_(differentiates_ * lesser<Index>(loss.nodes, length + 2 * margin_) *
                 record_size(loss)),
        staged_((loss.n + 8) * kRun) {}

  // For `count` entries from `entry`, and the nodes from `first` to `last`.
  Total operator()(Index entry, Index count, Index first, Index last) {
    std::vector<LaneArray<T>> arrays;
    for (int k = 0; k < slot::kSlots; ++k)
      arrays.emplace_back(addresses_[k], layouts_[k], batch_, entry, addresses_[k] ? count : 0);
    const auto before = [&](Index by) { return greater<Index>(0, first - by); };
    const auto after = [&](Index by) { return lesser<Index>(loss_.nodes, last + by); };
    const int n = loss_.n;
    const Index low = before(margin_ + loss_.reach), high = after(margin_ + loss_.reach);
    const Index point = (n + 1) * sizeof(V), record = record_size(loss_) * sizeof(V);
    const Window<V> window{Address(points_.data()) - low * point,
                           Address(records_.data()) - before(margin_) * record, point, record};
    for (int a = 0; a <= n; ++a)
      arrays[a < n ? slot::kY : slot::kX].read_nodes(a % n, low, high, &points_[a], n + 1);

    const Neighbourhoods<V, Window<V>> graph(loss_, window);
    score(graph, arrays, count, before(margin_), first, false);
    const Total total = score(graph, arrays, count, first, last, !addresses_[slot::kUpstream]);
    score(graph, arrays, count, last, after(margin_), false);
    for (; differentiates_ && first < last; first += kRun) {
      const Index size = lesser(kRun, last - first);
      for (Index k = 0; k < size; ++k) {
        V gradient[kMostGraphMembers + 1];
        graph.node_gradient(int(first + k), gradient);
        for (int a = 0; a <= n; ++a) staged_[a * kRun + k] = gradient[a];
      }
      for (int a = 0; a <= n; ++a)
        arrays[a < n ? slot::kGradY : slot::kGradX].write_nodes(a % n, first, size,
                                                                &staged_[a * kRun]);
    }
    return total;
  }

 private:
  Total score(const Neighbourhoods<V, Window<V>>& graph, const std::vector<LaneArray<T>>& arrays,
              Index count, Index first, Index last, bool gives_results) {
    V *const given = staged_.data(), *const made = given + 4 * kRun, *const u = made + 4 * kRun;
    const bool backward = addresses_[slot::kUpstream];
    const auto live = lane_numbers<T>() < V(T(count));
    for (int a = 0; a < loss_.n; ++a) arrays[slot::kU].read_nodes(a, 0, 1, u + a, 1, 1);
    Total total{};
    for (; first < last; first += kRun) {
      const Index end = lesser(last, first + kRun);
      arrays[slot::kCaseWeights].read_nodes(0, first, end, given, 4, 1);
      arrays[slot::kUpstream].read_nodes(0, first, end, given + 1, 4, 1);
      for (int k = 0; backward && k < 2; ++k)
        arrays[slot::kSkill + k].read_nodes(0, first, end, given + 2 + k, 4);
      Results<V> sums;
      for (Index k = 0; k < end - first; ++k) {
        V own[kMostGraphMembers];
        for (int a = 0; a < loss_.n; ++a) own[a] = u[a];
        const auto upstream = [&](int part) {
          return backward || !part ? given[4 * k + 1 + part] * V(T(factor_)) : V(0);
        };
        NodeResults<V> found;
        const auto kept = graph.score_node(int(first + k), own, given[4 * k], found,
                                           differentiates_, upstream(0), upstream(1), upstream(2));
        const V results[] = {found.value, found.skill, found.spread};
        for (int part = 0; loss_.reduce == kEach && part < 3; ++part)
          made[part * kRun + k] = Ops<V>::select(kept, results[part], V(T(NAN)));
        made[3 * kRun + k] = found.kept;
        sums = {sums.value + found.value, sums.kept + found.kept, sums.skill + found.skill,
                sums.spread + found.spread};
      }
      for (V* each : {&sums.value, &sums.kept, &sums.skill, &sums.spread})
        *each = Ops<V>::keep(live, *each);
      total += sums.total();
      for (int part = 0; gives_results && loss_.reduce == kEach && part < 4; ++part)
        arrays[slot::kValues + part].write_nodes(0, first, end - first, made + part * kRun);
    }
    return total;
  }

  const GraphLoss& loss_;
  const std::vector<Index>& batch_;
  const Layouts& layouts_;
  const Addresses& addresses_;
  const double factor_;
  const bool differentiates_;
  const Index margin_;  // nodes on each side whose records the range's gradients need
  const Buffer<V> points_, records_, staged_;
};

template <class T>
Total graph_total(int threads, const GraphLoss& loss, const std::vector<Index>& batch,
                  const Layouts& layouts, const Addresses& addresses, double factor) {
  Index entries = 1;
  for (Index size : batch) entries *= size;
  const Index ranges =
      greater<Index>(1, loss.nodes / greater(kShortestRange, kReaches * loss.reach));
  const Index length = ceil_div(loss.nodes, ranges), groups = ceil_div(entries, kLanes<T>);
  std::vector<Total> totals(groups * ranges);
  threads = threads_for(threads, 2.0 * groups * (loss.nodes + loss.edges) * record_size(loss));
  parallel_workers(totals.size(), threads, [&] {
    return [&, worker = GraphWorker<T>(loss, batch, layouts, addresses, length, factor)](
               Index task) mutable {
      const Index entry = task / ranges * kLanes<T>, range = task % ranges;
      totals[task] = worker(entry, lesser(kLanes<T>, entries - entry), range * loss.nodes / ranges,
                            (range + 1) * loss.nodes / ranges);
    };
  });
  Total sum{};
  for (const Total& total : totals) sum += total;
  return sum;
}

}  // namespace

void graph_score(const Context& context, const GraphLoss& loss, const std::vector<Index>& batch,
                 const Layouts& layouts, const Addresses& addresses) {
  double& kept = *at<double>(addresses[slot::kState]);
  const bool backward = addresses[slot::kUpstream], mean = loss.reduce == kMean;
  const double factor = backward && mean && kept ? 1 / kept : 1;
  const Total total =
      (context.is_double ? graph_total<double> : graph_total<float>)(context.threads, loss, batch,
                                                                     layouts, addresses, factor);
  if (backward) return;
  kept = total.kept;
  const double divisor = mean ? kept : 1;
  const double results[] = {total.sum / divisor, total.skill / divisor, total.spread / divisor,
                            kept};
  for (int k = 0; loss.reduce != kEach && k < 4; ++k) {
    const Elements to{addresses[slot::kValues + k], Dtype(layouts[slot::kValues + k].dtype)};
    if (to) write(&results[k], 1, to, 1);
  }
}

}  // namespace kose
