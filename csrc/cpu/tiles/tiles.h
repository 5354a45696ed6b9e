// Visits every pair of points once, a tile at a time, in memory linear in their number.
//
// A tile adds to the gradients of its rows and of its columns. So the points are cut into strips,
// and the pairs of strips are played as a round-robin tournament, in which no strip appears twice
// in a round. Each strip plays its matches in order, so each point's sums have one order whatever
// the number of threads, and a thread seldom has to wait for a strip.
#pragma once

#include <cmath>
#include <functional>
#include <memory>
#include <vector>

#include "cpu/entry.h"
#include "cpu/parallel.h"

namespace kose {

struct Span {
  Index begin, end;
  Index size() const { return end - begin; }
};

struct Tile {
  Span rows, columns;  // each within one of the two point sets
  double coefficient;
  bool diagonal;    // the rows are among the columns, so each pair shows twice and self-pairs once
  bool to_columns;  // whether the columns receive their sums, as the rows do

  double share() const { return diagonal ? coefficient / 2 : coefficient; }  // of S, for each pair
};

// Sums over tiles, in double so that their error does not grow with the number of points.
struct Totals {
  std::vector<double> share;      // each row's part of S
  std::vector<double> potential;  // ∂S/∂weight; empty if not wanted
  std::vector<double> learned;    // (rows, parameters): each row's part of those derivatives
};

struct TileShape {
  Index rows, columns;
  double pairs_per_task;
  double fewest_pairs = pairs_per_task;  // in a task of a small call
};

using Worker = std::function<void(const Tile&)>;
using MakeWorker = std::function<Worker()>;

// Gives each tile to a worker. Each thread makes its own.
void play_tiles(const Pairs&, const TileShape&, bool y_wanted, bool x_wanted, int threads,
                const MakeWorker&);

// Runs an Own(entry, totals, argument) for each thread over all tiles, writes the gradient in the
// weights and returns S. The gradient in the points is the workers' own business.
template <class Own, class T, class Argument>
double sum_tiles(const Entry<T>& entry, const Cloud<T>& out, const TileShape& shape, int threads,
                 const Argument& argument) {
  const Index size = out.size();
  Totals totals{std::vector<double>(size), std::vector<double>(out.u || out.v ? size : 0),
                std::vector<double>(size * entry.profile->learned())};
  play_tiles(entry.pairs, shape, out.y || out.u, out.x || out.v, threads, [&]() -> Worker {
    return
        [own = std::make_shared<Own>(entry, totals, argument)](const Tile& tile) { (*own)(tile); };
  });

  gather_learned(totals.learned, *entry.profile, entry.frame, entry.to_parameters);
  double sum = 0;
  for (Index i = 0; i < size; ++i) {
    sum += totals.share[i];
    if (T* slot = out.slot(i)) *slot = T(totals.potential[i] * entry.frame.value);
  }
  return sum * entry.frame.value;
}

// Books one row's Σ_j weight_j · k over a tile.
inline void add_row_potential(Totals& totals, const Tile& tile, Index i, double weight,
                              double potential) {
  totals.share[i] += tile.share() * weight * potential;
  if (!totals.potential.empty()) totals.potential[i] += tile.coefficient * potential;
}

}  // namespace kose
