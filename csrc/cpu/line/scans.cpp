// Kernels that one scan each way along the line sums exactly. No point's own charge is ever added
// and taken away again, so one dominant weight cannot swamp the rest.
#include "cpu/line/line.h"
#include "cpu/simd.h"

namespace kose {

void absolute_scans(const Line& line) {
  // `apart` is the charge behind the point; `tied`, that at its own place, exerts no force.
  double apart = 0, tied = 0, distances = 0;
  const auto pass = [&](Index k, Index gap) {
    const double length = line.z[gap + 1] - line.z[gap];
    tied += line.charge[k];
    if (length == 0) return;
    apart += tied;
    tied = 0;
    distances += apart * length;
  };
  for (Index k = 0; k < line.size; ++k) {
    line.potential[k] = distances;
    line.field[k] = apart;
    pass(k, k);
  }
  apart = tied = distances = 0;
  for (Index k = line.size - 1; k >= 0; --k) {
    line.potential[k] = -(line.potential[k] + distances) / 2;
    line.field[k] = (apart - line.field[k]) / 2;
    if (k > 0) pass(k, k - 1);
  }
}

void laplacian_scans(const Line& line, double bandwidth) {
  static_assert(kLanes<double> <= kLinePadding);
  const FlushSubnormals flush;
  const Index size = line.size;
  const Buffer<double> decay(size + kLinePadding);  // from each point to the next
  for (Index k = 0; k < size; k += kLanes<double>) {
    const Vec<double> gap = load(line.z + k + 1) - load(line.z + k);
    store(&decay[k], Ops<Vec<double>>::exp2(gap / (-bandwidth * kLn2)));
  }

  // As above, but the charge behind decays.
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
