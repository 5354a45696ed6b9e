// Kernel sums over sorted points on the line, in time linear in their number.
#pragma once

#include "common/backend.h"
#include "common/frame.h"

namespace kose {

// potential_i = Σ_{j≠i} charge_j k(z_i, z_j), and field_i is its derivative in z_i.
struct Line {
  Index size;
  const double* z;  // rising
  const double* charge;
  double* potential;
  double* field;
};

// Each array needs this many spare elements at its end.
constexpr Index kLinePadding = 8;

void absolute_scans(const Line&);
void laplacian_scans(const Line&, double bandwidth);
void gauss_transform(const Line&, double bandwidth, bool full_precision);
void power_multipole(const Line&, double beta, const Frame&, bool full_precision);

}  // namespace kose
