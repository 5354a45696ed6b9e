// The fast Gauss transform (Greengard and Strain, 1991) on sorted points.
//
// Points fall into cells one bandwidth wide. With g(t) = exp(-t²/2), a target at offset a in its
// cell and a source at offset b in a cell D places before it,
//   g(D + a - b) = Σ_p Σ_q a^p · g^(p+q)(D) (-1)^q / (p! q!) · b^q.
// So each cell sums its charges' moments Σ b^q, one fixed matrix for each D turns those into
// polynomials in a, and each point evaluates its cell's polynomial.
#include <algorithm>
#include <cmath>
#include <vector>

#include "cpu/line/line.h"
#include "cpu/simd.h"

namespace kose {
namespace {

using V = Vec<double>;
constexpr Index kWidth = kLanes<double>;
constexpr int kReach = 12;  // cells; beyond, g is below 1e-31
constexpr Index kFew = 4;   // points in a cell that are summed directly among themselves

template <int Order>
struct Translations {
  double matrix[2 * kReach + 1][Order][Order];  // [kReach + D][q][p]

  Translations() {
    for (int apart = -kReach; apart <= kReach; ++apart) {
      long double derivative[2 * Order], factorial[Order] = {1};
      derivative[0] = std::exp(-0.5L * apart * apart);
      derivative[1] = -apart * derivative[0];
      for (int k = 1; k + 1 < 2 * Order; ++k) {
        derivative[k + 1] = -apart * derivative[k] - k * derivative[k - 1];
      }
      for (int k = 1; k < Order; ++k) factorial[k] = k * factorial[k - 1];
      for (int q = 0; q < Order; ++q) {
        for (int p = 0; p < Order; ++p) {
          matrix[kReach + apart][q][p] =
              double((q % 2 ? -1 : 1) * derivative[p + q] / (factorial[p] * factorial[q]));
        }
      }
    }
  }
};

struct Cell {
  Index begin, end, place;
};

// Also gives each point's offset from its cell's centre. The grid starts afresh after each gap
// that the kernel cannot cross, so that outliers cost neither cells nor precision.
std::vector<Cell> make_cells(const Line& line, double bandwidth, double* offsets) {
  std::vector<Cell> cells;
  double origin = 0, local = 0;  // the grid's first point; the cell's place on the grid
  Index base = 0;
  for (Index k = 0; k < line.size; ++k) {
    const bool afresh = k == 0 || line.z[k] - line.z[k - 1] > (kReach + 1) * bandwidth;
    if (afresh) {
      origin = line.z[k];
      base = k == 0 ? 0 : cells.back().place + kReach + 1;
    }
    const double position = (line.z[k] - origin) / bandwidth;
    if (afresh || position - local > 0.5) {
      local = std::nearbyint(lesser(position, 0x1p60));
      if (k > 0) cells.back().end = k;
      cells.push_back({k, line.size, base + Index(local)});
    }
    offsets[k] = position - local;
  }
  std::fill_n(offsets + line.size, kLinePadding, 0.0);
  return cells;
}

template <int Order>
void sum_moments(const Line& line, const double* offsets, const Cell& cell, double* moments) {
  V sums[Order];
  std::fill_n(sums, Order, V(0));
  const V lanes = from_lanes<double>([](Index r) { return r; });
  for (Index k = cell.begin; k < cell.end; k += kWidth) {
    const V offset = load(offsets + k);
    V term = xsimd::select(lanes < V(double(cell.end - k)), load(line.charge + k), V(0));
#pragma GCC unroll 24
    for (int q = 0; q < Order; ++q, term *= offset) sums[q] += term;
  }
  for (int q = 0; q < Order; ++q) moments[q] = xsimd::reduce_add(sums[q]);
}

void add_directly(const Line& line, Index target, Index source, double bandwidth) {
  const double gap = (line.z[target] - line.z[source]) / bandwidth;
  const double value = line.charge[source] * std::exp(-gap * gap / 2);
  line.potential[target] += value;
  line.field[target] -= value * gap / bandwidth;
}

// Writes a little past the cell's end, which the next cell overwrites.
template <int Order>
void evaluate(const Line& line, const double* offsets, const Cell& cell, const double* polynomial,
              double bandwidth) {
  const bool few = cell.end - cell.begin <= kFew;
  for (Index k = cell.begin; k < cell.end; k += kWidth) {
    const V offset = load(offsets + k);
    V value(polynomial[Order - 1]), slope(0);
    for (int p = Order - 2; p >= 0; --p) {
      slope = xsimd::fma(slope, offset, value);
      value = xsimd::fma(value, offset, V(polynomial[p]));
    }
    store(line.potential + k, few ? value : value - load(line.charge + k));
    store(line.field + k, slope / bandwidth);
  }
  // Subtracting a lone point's own charge would leave rounding error where the sum is tiny.
  for (Index i = cell.begin; few && i < cell.end; ++i) {
    for (Index j = cell.begin; j < cell.end; ++j) {
      if (j != i) add_directly(line, i, j, bandwidth);
    }
  }
}

template <int Order>
void transform(const Line& line, double bandwidth) {
  static_assert(Order % kWidth == 0 && kWidth <= kLinePadding);
  static const Translations<Order> translations;
  const FlushSubnormals flush;
  const Buffer<double> offsets(line.size + kLinePadding);
  const std::vector<Cell> cells = make_cells(line, bandwidth, offsets.data());

  constexpr Index kRing = 32;  // holds the moments of the cells within reach of the current one
  static_assert(kRing > 2 * kReach);
  double moments[kRing][Order];
  const Index count = cells.size();
  for (Index target = 0, first = 0, end = 0; target < count; ++target) {
    const Cell& cell = cells[target];
    while (cell.place - cells[first].place > kReach) ++first;
    for (; end < count && end - first < kRing && cells[end].place - cell.place <= kReach; ++end) {
      sum_moments<Order>(line, offsets.data(), cells[end], moments[end % kRing]);
    }
    V polynomial[Order / kWidth];
    std::fill_n(polynomial, Order / kWidth, V(0));
    for (Index source = first; source < end; ++source) {
      if (source == target && cell.end - cell.begin <= kFew) continue;
      const auto& matrix = translations.matrix[kReach + cell.place - cells[source].place];
      for (Index v = 0; v < Order / kWidth; ++v) {
        V sum(0);
        for (int q = 0; q < Order; ++q) {
          sum = xsimd::fma(V(moments[source % kRing][q]), load(&matrix[q][v * kWidth]), sum);
        }
        polynomial[v] += sum;
      }
    }
    evaluate<Order>(line, offsets.data(), cell, reinterpret_cast<double*>(polynomial), bandwidth);
  }
}

// The point whose charge outweighs all the others together, or -1.
Index dominant_point(const Line& line) {
  Index largest = 0;
  double total = 0, most = 0;
  for (Index k = 0; k < line.size; ++k) {
    const double size = std::abs(line.charge[k]);
    total += size;
    if (size > most) most = size, largest = k;
  }
  return 2 * most > total ? largest : -1;
}

}  // namespace

// Sixteen terms leave errors near 1e-10 of the charge within reach, and 24 leave only rounding.
void gauss_transform(const Line& line, double bandwidth, bool full_precision) {
  const auto run = full_precision ? transform<24> : transform<16>;
  const Index heavy = dominant_point(line);
  if (heavy < 0) return run(line, bandwidth);

  // That error could swamp the other charges, so a dominant one is summed directly.
  std::vector<double> rest(line.charge, line.charge + line.size + kLinePadding);
  rest[heavy] = 0;
  run({line.size, line.z, rest.data(), line.potential, line.field}, bandwidth);
  for (Index k = 0; k < line.size; ++k) {
    if (k != heavy) add_directly(line, k, heavy, bandwidth);
  }
}

}  // namespace kose
