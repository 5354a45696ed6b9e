// The operations that every backend (each CPU vector set, CUDA) implements, and their arguments.
// All arrays are contiguous. An address of zero means "absent".
#pragma once

#include <cstdint>

#if defined(__CUDACC__)
#define KOSE_INLINE __host__ __device__ __forceinline__
// Left alone, nvcc unrolls loops of any length, which gains little and is slow to compile.
#define KOSE_PRAGMA(text) _Pragma(#text)
#define KOSE_CUDA_UNROLL(times) KOSE_PRAGMA(unroll times)
#else
#define KOSE_CUDA_UNROLL(times)
#define KOSE_INLINE inline __attribute__((always_inline))
#endif

namespace kose {

using Address = std::uintptr_t;
using Index = std::int64_t;

template <class T>
KOSE_INLINE T* at(Address address, Index offset = 0) {
  return address ? reinterpret_cast<T*>(address) + offset : nullptr;
}

template <class T>
KOSE_INLINE T lesser(T a, T b) {
  return b < a ? b : a;
}

template <class T>
KOSE_INLINE T greater(T a, T b) {
  return a < b ? b : a;
}

KOSE_INLINE Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
KOSE_INLINE Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

enum Dtype : int { kFloat32 = 0, kFloat64 = 1, kFloat16 = 2, kBFloat16 = 3 };

struct LaunchPlan;

struct Context {
  bool is_double;
  int threads;      // CPU only
  Address stream;   // CUDA only
  Address scratch;  // CUDA only: as many bytes as the plan asks for, and at least one
  int processors;   // CUDA only: the device's multiprocessors
  LaunchPlan* plan = nullptr;
};

// Two weighted point sets, or derivatives of the same shapes. Absent weights are all one; absent
// tangents are zero; absent outputs are not computed.
struct Arrays {
  Address y;  // (batch, n, d)
  Address x;  // (batch, m, d)
  Address u;  // (batch, n), the weights of y
  Address v;  // (batch, m), the weights of x
};

// The last two are a user's own function of the squared distance, or of the dot product. Only the
// operations that take a `KernelSpec` have those.
enum Family : int { kRiesz, kGaussian, kLaplacian, kInverseMultiquadric, kRadial, kDot };

// S = yy Σ_{i<j} u_i u_j k(y_i, y_j) + yx Σ_{i,j} u_i v_j k(y_i, x_j) + xx Σ_{i<j} v_i v_j k(x_i,
// x_j)
struct Pairs {
  Index batch, n, m, d;
  int family;
  double parameter;    // β, or the bandwidth
  Address bandwidths;  // (batch,) doubles that replace `parameter`
  double yy, yx, xx;
  double power = 0;  // the inverse multiquadric's
  // Under kDot, what a point's pair with itself counts for, over half of yy or of xx.
  double self_y = 0, self_x = 0;
};

// S into `value` (batch,), and its gradient into those of `gradient` that are present.
void pair_sums(const Context&, const Pairs&, const Arrays& in, const Arrays& gradient,
               Address value);

// The Hessian of S times `tangent`, into those of `out` that are present.
void curvature(const Context&, const Pairs&, const Arrays& in, const Arrays& tangent,
               const Arrays& out);

// out[b, q, i] = yx Σ_j ∇_y k(y_j, x_i) · jacobian[b, q, j, :] for q < count. Takes no weights.
void contraction(const Context&, const Pairs&, const Arrays& in, Address jacobian, Index count,
                 Address out);

struct Rows {
  Index rows, length;
  int servers;
};

// Every array is (rows, length). `route` records what the derivatives replay. With one server the
// waits are their own route, and `lindley` writes none.
void lindley(const Context&, const Rows&, Address service, Address gaps, Address waits,
             Address route);
void lindley_tangent(const Context&, const Rows&, Address route, Address d_service, Address d_gaps,
                     Address d_waits);
void lindley_adjoint(const Context&, const Rows&, Address route, Address g_waits, Address g_service,
                     Address g_gaps);

// One of a queue's inputs: scale * standard + shift, where `standard` follows `law`. It may differ
// by the data's row, and path j is at row j % rows.
struct Input {
  int law;
  int tangents;  // how many of the parameters move this input
  Index rows;
  Address affine;  // (points, rows, 2 + 3 * tangents) floats: scale, shift, then for each tangent
                   // the derivatives of the scale, of the table's shape (times scale) and the shift
  Address table;   // (tables, 2, kSegments, 4) floats: see inputs.h
  Index table_stride;  // floats between the tables of two points; zero if they share theirs
  Address row_tables;  // (rows) floats: the number of each row's table; null if they share one
  bool shape_moves;    // whether any tangent needs the derivative in the shape
};

// `paths` runs of a queue at each of `points` parameter values, on common random numbers.
struct Queue {
  Index points, paths, burn_in, customers;
  int servers;      // the most
  bool keep_waits;  // each path gives d = customers waits, not their d = 1 mean
  std::uint64_t seed;
  Index rows;
  Address row_servers;  // (rows) floats; null if every path has the most
  Index first_block;    // the counter of the first customers' random words
};

// `values` is (points, paths, d) and `channels` (points, tangents, paths, d), both float32, with
// the arrival's tangents first. If `patience` has an `affine` there are no tangents, and the one
// channel is 1 for a customer who left and else 0.
void simulate_queue(const Context&, const Queue&, const Input& arrival, const Input& service,
                    const Input& patience, Address values, Address channels);

}  // namespace kose
