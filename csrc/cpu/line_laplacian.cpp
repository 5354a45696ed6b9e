// The Laplacian kernel factorises along the line, so one decaying scan each way sums it exactly.
#include "cpu/line.h"
#include "cpu/simd.h"

namespace kose {

void laplacian_scans(const Line& line, double bandwidth) {
  static_assert(kLanes<double> <= kLinePadding);
  const FlushSubnormals flush;
  const Index size = line.size;
  const Buffer<double> decay(size + kLinePadding);  // from each point to the next
  for (Index k = 0; k < size; k += kLanes<double>) {
    const Vec<double> gap = load(line.z + k + 1) - load(line.z + k);
    store(&decay[k], Ops<Vec<double>>::exp2(gap / (-bandwidth * kLn2)));
  }

  // `apart` is the decayed charge behind the point; `tied`, that at its own place, exerts no force.
  double apart = 0, tied = 0;
  const auto pass = [&](Index k, Index gap) {
    tied += line.charge[k];
    if (line.z[gap + 1] == line.z[gap]) return;
    apart = (apart + tied) * decay[gap];
    tied = 0;
  };
  for (Index k = 0; k < size; ++k) {
    line.potential[k] = apart + tied;
    line.field[k] = apart;
    pass(k, k);
  }
  apart = tied = 0;
  for (Index k = size - 1; k >= 0; --k) {
    line.potential[k] += apart + tied;
    line.field[k] = (apart - line.field[k]) / bandwidth;
    if (k > 0) pass(k, k - 1);
  }
}

}  // namespace kose
