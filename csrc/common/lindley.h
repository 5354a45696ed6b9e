// One customer's step of the Lindley recursion for c servers (Kiefer and Wolfowitz), with its
// tangent and its adjoint.
//
// `work[k]` is how long the k-th server to come free stays busy after the latest arrival, in rising
// order, so work[0] is that customer's wait. Passing OneServer as the count reduces each step to
// the familiar max(0, w + service - gap) at compile time.
#pragma once

#include "common/ops.h"

namespace kose {

template <int Count>
struct Servers {
  KOSE_INLINE constexpr operator int() const { return Count; }
};
using OneServer = Servers<1>;

// A count that is known at compile time lets the state stay in registers.
template <class Count>
constexpr int kKnownServers = 1;
template <int Count>
constexpr int kKnownServers<Servers<Count>> = Count;

// Routes are stored as one number, which float32 holds exactly for fewer servers than this.
constexpr int kServerLimit = 4096;

// The branches that a step took: the rank at which the server that it used ended, and how many
// servers were then idle.
template <class V>
struct Route {
  V rank, idle;

  KOSE_INLINE V packed() const { return Ops<V>::fma(rank, V(kServerLimit), idle); }
};

template <class V>
KOSE_INLINE V count_if_idle(V work) {
  return Ops<V>::select(work <= V(0), V(1), V(0));
}

template <class V>
KOSE_INLINE Route<V> unpack_route(V wait, OneServer) {
  return {V(0), count_if_idle(wait)};
}

template <class V>
KOSE_INLINE Route<V> unpack_route(V packed, int) {
  const V rank = Ops<V>::floor(packed * V(1.0 / kServerLimit));
  return {rank, packed - rank * V(kServerLimit)};
}

// A NaN fails every comparison, so it stays in work[0] and reaches all later waits.
template <class V, class State, class Count>
KOSE_INLINE Route<V> advance(State work, Count servers, V service, V gap) {
  using O = Ops<V>;
  // The difference comes first: a short wait would be lost in a sum with a long service.
  V used = work[0] + (service - gap);
  Route<V> route{V(0), V(0)};
  KOSE_CUDA_UNROLL((kKnownServers<Count>))
  for (int k = 0; k < servers; ++k) {
    V earliest = used;
    if (k + 1 < servers) {
      const V other = work[k + 1] - gap;
      const auto sooner = other < used;
      earliest = O::select(sooner, other, used);
      used = O::select(sooner, used, other);
      route.rank = route.rank + O::select(sooner, V(1), V(0));
    }
    route.idle = route.idle + count_if_idle(earliest);
    work[k] = O::select(earliest <= V(0), V(0), earliest);
  }
  return route;
}

// The step where customers leave once their patience runs out. `left` says whether the latest did,
// and so takes no service. Returns the new customer's wait, and keeps any NaN in it.
template <class V, class State, class Count>
KOSE_INLINE V advance_impatient(State work, Count servers, V& left, V service, V gap, V patience) {
  using O = Ops<V>;
  advance(work, servers, O::select(left > V(0), V(0), service), gap);
  const V offered = work[0];
  left = O::select(patience < offered, V(1), V(0));
  return O::select(patience < offered, patience, offered) + (patience - patience);
}

template <class V, class State, class Count>
KOSE_INLINE void advance_tangent(State tangent, Count servers, Route<V> route, V d_service,
                                 V d_gap) {
  using O = Ops<V>;
  const V used = tangent[0] + d_service;
  KOSE_CUDA_UNROLL((kKnownServers<Count>))
  for (int k = 0; k < servers; ++k) {
    V source = k == 0 ? used : O::select(route.rank == V(k), used, tangent[k]);
    if (k + 1 < servers) source = O::select(route.rank > V(k), tangent[k + 1], source);
    tangent[k] = O::select(route.idle > V(k), V(0), source - d_gap);
  }
}

// Moves `adjoint` one customer back, after adding that customer's `g_wait`.
template <class V, class State, class Count>
KOSE_INLINE void retreat_adjoint(State adjoint, Count servers, Route<V> route, V g_wait,
                                 V& g_service, V& g_gap) {
  using O = Ops<V>;
  V previous = O::select(route.idle > V(0), V(0), adjoint[0] + g_wait);
  V total = previous;
  g_service = previous;
  KOSE_CUDA_UNROLL((kKnownServers<Count>))
  for (int k = 1; k < servers; ++k) {
    const V own = O::select(route.idle > V(k), V(0), adjoint[k]);
    total = total + own;
    g_service = O::select(route.rank == V(k), own, g_service);
    adjoint[k] = O::select(route.rank >= V(k), previous, own);
    previous = own;
  }
  adjoint[0] = g_service;
  g_gap = V(0) - total;
}

// With one server, a stretch of customers acts on the state through two numbers: `end`, the state
// that it leaves if it starts from zero, and `through`, a sum over its customers. So stretches can
// be summed up side by side, and then joined. Each way of joining is itself a step, over stretches
// in place of customers, which gives the state that each starts from.
template <class Self>
struct JoinStep {
  using Join = Self;
  static constexpr float kAbsent = 0;
  template <class V>
  static KOSE_INLINE V through(const V* in) {
    return in[1];
  }
  template <class V, class State, class Count>
  KOSE_INLINE void operator()(State state, Count, const V* in, V* out) const {
    out[0] = state[0];
    state[0] = Self::joined(out[0], in[0], in[1]);
  }
};

// For waits. The sum of service less gaps counts only if the server is never idle, and it is then
// no larger than a wait, so nothing drifts.
struct MaxPlus : JoinStep<MaxPlus> {
  template <class V>
  static KOSE_INLINE V joined(V start, V end, V through) {
    const V busy = start + through;
    return !(start < V(INFINITY)) || busy > end ? busy : end;
  }
};

// For derivatives, which forget the start if `through`, the number of idle arrivals, is not zero.
struct ResettingSum : JoinStep<ResettingSum> {
  template <class V>
  static KOSE_INLINE V joined(V start, V end, V through) {
    return through > 0 ? end : start + end;
  }
};

// The steps as the array operations take them, with arguments in the order of backend.h. `kAbsent`
// is the state of a server that is only padding.
struct WaitStep {
  using Join = MaxPlus;
  static constexpr float kAbsent = INFINITY;
  template <class V>
  static KOSE_INLINE V through(const V* in) {
    return in[0] - in[1];
  }
  template <class V, class State, class Count>
  KOSE_INLINE void operator()(State work, Count servers, const V* in, V* out) const {
    out[1] = advance(work, servers, in[0], in[1]).packed();
    out[0] = work[0];
  }
};

struct DerivativeStep {
  using Join = ResettingSum;
  static constexpr float kAbsent = 0;
  template <class V>
  static KOSE_INLINE V through(const V* in) {
    return count_if_idle(in[0]);
  }
};

struct TangentStep : DerivativeStep {
  template <class V, class State, class Count>
  KOSE_INLINE void operator()(State tangent, Count servers, const V* in, V* out) const {
    advance_tangent(tangent, servers, unpack_route(in[0], servers), in[1], in[2]);
    out[0] = tangent[0];
  }
};

struct AdjointStep : DerivativeStep {
  template <class V, class State, class Count>
  KOSE_INLINE void operator()(State adjoint, Count servers, const V* in, V* out) const {
    retreat_adjoint(adjoint, servers, unpack_route(in[0], servers), in[1], out[0], out[1]);
  }
};

template <class Run>
void with_servers(int servers, Run run) {
  if (servers == 1) return run(OneServer{});
  run(servers);
}

}  // namespace kose
