// How one pair's terms change along a tangent, which makes up the Hessian of S times that tangent.
#pragma once

#include "common/kernels.h"

namespace kose {

// For a row i and a column j with weight w, moving apart at velocity ν, and along = e·ν:
//   ∂S/∂w_i changes by  Frame::value · value + Frame::gradient / Frame::scale · drift,
//   ∂S/∂z_i changes by  Frame::gradient · (by_direction · e + by_velocity · ν).
template <class V>
struct Change {
  V value, drift, by_direction, by_velocity;
};

template <class V, class Kernel>
KOSE_INLINE Change<V> pair_change(const Kernel& kernel, V rho, V along, V w_row, V d_w_row, V w,
                                  V d_w) {
  const Terms<V> terms = kernel(rho);
  const V both = w_row * w * terms.slope;
  return {d_w * terms.value, w * terms.slope * along,
          (d_w_row * w + w_row * d_w) * terms.slope + both * (kernel.bend(rho) * along),
          Kernel::kEuclidean ? both : V(0)};
}

}  // namespace kose
