// Scores on the neighbourhoods of a graph, in which each node of each entry is a case.
//
// There are two steps. `score_node` goes along a node's edges for its score, and leaves a record of
// what the gradient needs. `node_gradient` then gathers from the records of the nodes that have
// this one as a neighbour. So no two nodes write one place, and nothing is stored for an edge.
//
// Both read through a `Data`, which has point(a, node) and record(k, node). Point n is the
// observation.
#pragma once

#include "common/ops.h"
#include "common/score.h"

namespace kose {

enum GraphScore : int { kLocalEnergy, kEdgeCrps, kEdgeVariogram };
constexpr int kMostGraphMembers = 64, kMostGraphAxes = 4;

struct GraphLoss {
  int kind;  // a GraphScore
  int n, nodes, edges;
  int reach;     // the most that an edge's ends differ by
  double power;  // β, or the variogram's order
  double fair, spread_weight;
  bool floors;  // whether the score is known not to be negative
  int missing, reduce;
  // Both have the edges in order of their nodes, and then in order of their neighbours.
  Address table;    // int32: where each node's edges start, (2, nodes + 1); their ends, (2, edges)
  Address weights;  // (2, edges)
};

// The arrays are those of `score`, with the nodes as a vector's one axis. They are also an axis of
// the case weights, and of results that are not reduced. The state is the sum of the weights that
// were kept. On the CPU, forward also fills any gradients, as if for a sum with an upstream of one.
void graph_score(const Context&, const GraphLoss&, const std::vector<Index>& batch, const Layouts&,
                 const Addresses&);

KOSE_INLINE int record_size(const GraphLoss& loss) {
  return loss.kind == kEdgeVariogram ? loss.n + 2 : loss.n * (loss.n + 1) / 2;
}

// All but `kept` are NaN where a node has too few members, and all are zero where it drops out.
template <class V>
struct NodeResults {
  V value, skill, spread, kept;
};

template <class V, class Data>
class Neighbourhoods {
  using O = Ops<V>;
  using T = typename O::Scalar;

 public:
  KOSE_INLINE Neighbourhoods(const GraphLoss& loss, const Data& data)
      : loss_(loss), data_(data), n_(loss.n), masks_(loss.missing == kMask) {}

  // `u` holds the members' weights, and is changed. If it `records`, that is for the gradient of
  // of_score · score + of_skill · skill + of_spread · spread. Returns whether the node counts.
  KOSE_INLINE auto score_node(int i, V* u, V weight, NodeResults<V>& found, bool records,
                              V of_score, V of_skill, V of_spread) const {
    const auto observed = leave_out(i, u);
    V total(0), pairs(0), share(0);
    for (int a = 0; a < n_; ++a) total = total + O::select(u[a] < V(0), V(T(NAN)), u[a]);
    const V unit = O::select(total == V(0), V(0), V(1) / total);
    for (int a = 0; a < n_; ++a) {
      u[a] = u[a] * unit;
      pairs = O::fma(share + share, u[a], pairs);
      share = share + u[a];
    }
    const auto defined = (loss_.fair > 0 ? pairs : total) > V(0);
    const auto kept = observed && (defined || weight != V(0));
    weight = O::select(weight < V(0), V(0), weight);
    const V times = O::select(defined, weight, V(T(NAN)));
    // What the pairs of different members are multiplied by, beyond the V-statistic's share.
    const V excess = O::keep(pairs > V(0), V(T(loss_.fair)) / pairs);
    const V within = excess + V(T(1 - loss_.fair)), half(T(loss_.spread_weight / 2));

    V skill(0), spread(0);
    if (loss_.kind == kEdgeVariogram) {
      for_each_edge(0, i, [&](int j, T w) {
        V terms[kMostGraphMembers + 1], mean(0), squares(0);
        errors<false>(i, j, [&](int a) { return u[a]; }, terms, terms);
        for (int a = 0; a < n_; ++a)
          mean = mean + terms[a], squares = O::fma(terms[a], terms[a], squares);
        skill = O::fma(V(w), unmasked(j, within * mean * mean - excess * squares), skill);
      });
      const V factor = O::keep(kept, V(2) * times * of_score);
      for (int a = 0; records && a < n_; ++a) data_.record(a, i) = u[a];
      if (records) data_.record(n_, i) = factor * within, data_.record(n_ + 1, i) = factor * excess;
    } else {
      const V to_skill = times * (of_score + of_skill);
      const V to_spread = times * (of_spread - half * of_score);
      for_each_pair([&](int k, int a, int b) {
        const V counts = b == n_ ? u[a] : V(2) * within * u[a] * u[b];
        V slope;
        const V distance = unless_omitted(counts, measure(i, a, b, slope));
        (b == n_ ? skill : spread) = O::fma(counts, distance, b == n_ ? skill : spread);
        if (!records) return;
        const V own = (b == n_ ? to_skill : to_spread) * counts * slope;
        data_.record(k, i) = O::keep(kept, unless_omitted(counts, own));
      });
    }
    V value = skill - half * spread;
    if (loss_.floors) value = O::select(value < V(0), V(0), value);
    const V poison = value - value;
    found = {O::keep(kept, times * (value + poison)), O::keep(kept, times * (skill + poison)),
             O::keep(kept, times * (spread + poison)), O::keep(kept, weight)};
    return kept;
  }

  // Into n + 1 numbers.
  KOSE_INLINE void node_gradient(int j, V* gradient) const {
    for (int a = 0; a <= n_; ++a) gradient[a] = V(0);
    if (loss_.kind == kEdgeVariogram) {
      for_each_edge(0, j, [&](int end, T w) { add_edge(j, end, -w, gradient); });
      for_each_edge(1, j, [&](int node, T w) { add_edge(node, j, w, gradient); });
      return;
    }
    for_each_pair([&](int k, int a, int b) {
      const V own = apart(a, b, j);
      V sum;
      if (loss_.kind == kLocalEnergy) {
        sum = sum_edges(1, j, [&](int i) { return data_.record(k, i); });
        sum = O::keep(sum != V(0), sum * own);
      } else {
        sum =
            sum_edges(1, j, [&](int i) { return sign(own - apart(a, b, i)) * data_.record(k, i); });
        sum = sum - data_.record(k, j) * sum_edges(0, j, [&](int end) {
                      return unmasked(end, sign(apart(a, b, end) - own));
                    });
      }
      sum = unmasked(j, sum);
      gradient[a] = gradient[a] + sum, gradient[b] = gradient[b] - sum;
    });
  }

 private:
  // Side 0 has a node's neighbours, and side 1 the nodes that have it as one.
  struct Edges {
    const int* ends;
    const T* weights;
    int count;
  };
  KOSE_INLINE Edges edges_of(int side, int node) const {
    const int* const starts = reinterpret_cast<const int*>(loss_.table);
    const int* const own = starts + side * (Index(loss_.nodes) + 1) + node;
    const Index first = Index(side) * loss_.edges + own[0];
    return {starts + 2 * (Index(loss_.nodes) + 1) + first,
            reinterpret_cast<const T*>(loss_.weights) + first, own[1] - own[0]};
  }

  template <class Visit>
  KOSE_INLINE void for_each_edge(int side, int node, Visit visit) const {
    const Edges edges = edges_of(side, node);
    KOSE_CUDA_UNROLL(1)
    for (int e = 0; e < edges.count; ++e) visit(edges.ends[e], edges.weights[e]);
  }

  // Σ weight · term(the other end), in two chains so that neither waits for the other.
  template <class Term>
  KOSE_INLINE V sum_edges(int side, int node, Term term) const {
    const Edges edges = edges_of(side, node);
    const auto add = [&](int e, V sum) {
      return O::fma(V(edges.weights[e]), term(edges.ends[e]), sum);
    };
    V first = edges.count % 2 ? add(0, V(0)) : V(0), second(0);
    KOSE_CUDA_UNROLL(1)
    for (int e = edges.count % 2; e < edges.count; e += 2)
      first = add(e, first), second = add(e + 1, second);
    return first + second;
  }

  template <class Visit>
  KOSE_INLINE void for_each_pair(Visit visit) const {
    KOSE_CUDA_UNROLL(1)
    for (int a = 0, k = 0; a < n_; ++a) {
      KOSE_CUDA_UNROLL(1)
      for (int b = a + 1; b <= n_; ++b) visit(k++, a, b);
    }
  }

  KOSE_INLINE V apart(int a, int b, int node) const {
    return data_.point(a, node) - data_.point(b, node);
  }
  KOSE_INLINE auto is_there(int a, int node) const {
    const V value = data_.point(a, node);
    return value == value;
  }
  KOSE_INLINE V unmasked(int node, V value) const {
    return masks_ ? O::keep(is_there(n_, node), value) : value;
  }
  KOSE_INLINE V unless_omitted(V weight, V value) const {
    return loss_.missing == kOmit ? O::keep(weight != V(0), value) : value;
  }
  // Zero for a NaN.
  static KOSE_INLINE V sign(V delta) {
    return O::select(delta < V(0), V(-1), O::keep(delta > V(0), V(1)));
  }

  // Applies the NaN policy to the members, and says whether any observation is left.
  KOSE_INLINE auto leave_out(int i, V* u) const {
    V lacking(0), edges(0);
    const auto count = [&](int a) {
      lacking = edges = V(0);
      for_each_edge(0, i, [&](int j, T) {
        const auto whole = is_there(a, j) && is_there(a, loss_.kind == kLocalEnergy ? j : i);
        lacking = lacking + O::select(whole, V(0), V(1)), edges = edges + V(1);
      });
    };
    for (int a = 0; loss_.missing == kOmit && a < n_; ++a) {
      count(a);
      u[a] = O::keep(lacking == V(0), u[a]);
    }
    if (loss_.missing != kPropagate) count(n_);
    return lacking == V(0) || lacking < (masks_ ? edges : V(0));
  }

  // The distance of two points at a node, and what its gradient is multiplied by. The second is NaN
  // if the first is not finite.
  KOSE_INLINE V measure(int i, int a, int b, V& slope) const {
    V sum(0);
    if (loss_.kind == kEdgeCrps) {
      const V own = apart(a, b, i);
      sum = sum_edges(0, i, [&](int j) { return unmasked(j, O::abs(apart(a, b, j) - own)); });
      slope = V(1) + (sum - sum);
      return sum;
    }
    const auto add_squares = [&](auto scaled) {
      sum = sum_edges(0, i, [&](int j) {
        const V delta = unmasked(j, scaled(apart(a, b, j)));
        return delta * delta;
      });
    };
    add_squares([](V delta) { return delta; });
    // Squares that leave the range of T are done again in other units.
    constexpr T kFar = T(sizeof(T) == 4 ? 0x1p70 : 0x1p600);
    const auto small = sum < V(1 / kFar);
    const auto large = !(sum < V(kFar));
    const V scale = O::select(small, V(kFar), O::select(large, V(1 / kFar), V(1)));
    const V unit = O::select(small, V(1 / kFar), O::select(large, V(kFar), V(1)));
    if (O::any(small || large)) add_squares([&](V delta) { return delta * scale; });
    const auto positive = sum >= V(kSmallestNormal<T>);
    const V inverse = O::keep(positive, O::rsqrt(sum)), distance = sum * inverse * unit;
    slope = inverse * scale + (distance - distance);
    if (loss_.power == 1) return distance;
    const V ratio = O::keep(positive, O::exp2(V(T(loss_.power - 1)) * O::log2(distance)));
    slope = V(T(loss_.power)) * ratio * slope;
    return ratio * distance;
  }

  // Each member's weight times its error on an edge. With `Slopes`, also the derivative of each
  // point's power.
  template <bool Slopes, class Weight>
  KOSE_INLINE void errors(int i, int j, Weight weight, V* terms, V* slopes) const {
    const auto run = [&](auto ratio_of) {  // of the power to the size
      const auto power = [&](int a) {
        const V delta = data_.point(a, j) - data_.point(a, i), size = O::abs(delta);
        const V ratio = O::keep(size >= V(kSmallestNormal<T>), ratio_of(size));
        if (Slopes) slopes[a] = O::select(delta < V(0), V(0) - ratio, ratio);
        return size * ratio;
      };
      const V observed = power(n_);
      KOSE_CUDA_UNROLL(1)
      for (int a = 0; a < n_; ++a)
        terms[a] = unless_omitted(weight(a), weight(a) * (power(a) - observed));
    };
    if (loss_.power == 0.5) return run([](V size) { return O::rsqrt(size); });
    if (loss_.power == 1) return run([](V) { return V(1); });
    run([&](V size) { return O::exp2(V(T(loss_.power - 1)) * O::log2(size)); });
  }

  // Adds w times the variogram's gradient in the differences along an edge of node i.
  KOSE_INLINE void add_edge(int i, int j, T w, V* gradient) const {
    V terms[kMostGraphMembers + 1], slopes[kMostGraphMembers + 1], mean(0), all(0);
    errors<true>(i, j, [&](int a) { return data_.record(a, i); }, terms, slopes);
    for (int a = 0; a < n_; ++a) mean = mean + terms[a];
    const V times(w * T(loss_.power)), within = data_.record(n_, i);
    const V common = times * within * mean, excess = times * data_.record(n_ + 1, i);
    const auto counts = unmasked(j, within) != V(0);
    for (int a = 0; a < n_; ++a) {
      const V share = O::keep(counts, data_.record(a, i) * (common - excess * terms[a]));
      gradient[a] = O::fma(share, slopes[a], gradient[a]);
      all = all + share;
    }
    gradient[n_] = gradient[n_] - all * slopes[n_];
  }

  const GraphLoss& loss_;
  const Data data_;
  const int n_;
  const bool masks_;
};

}  // namespace kose
