// Visits every pair of points once, a tile at a time, in memory linear in their number.
//
// A tile adds to the gradients of its rows and of its columns. So the points are cut into strips,
// and the pairs of strips are played as a round-robin tournament: no strip appears twice in a
// round. Threads then need no locks, and each point's sums have one order whatever their number.
#pragma once

#include <cmath>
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
};

// Sums over tiles, in double so that their error does not grow with the number of points.
struct Totals {
  std::vector<double> share;      // each row's part of S
  std::vector<double> potential;  // ∂S/∂weight; empty if not wanted
};

class Tournament {
 public:
  Tournament(Index tile_rows, Index tile_columns, double pairs_per_task)
      : tile_rows_(tile_rows), tile_columns_(tile_columns), pairs_per_task_(pairs_per_task) {}

  template <class MakeWorker>
  void within(Span set, double coefficient, int threads, MakeWorker make) const {
    if (coefficient == 0 || set.size() < 2) return;
    const Index strips = strip_count(double(set.size()) * set.size()), last = strips - 1;
    play(strips, threads, make, [&](Index k) {
      const Span own = strip(set, k, strips);
      return Tile{own, own, coefficient, true, false};
    });
    for (Index round = 0; round < last; ++round) {
      play(strips / 2, threads, make, [&](Index k) {
        const Index home = (round + k) % last, away = k == 0 ? last : (round + last - k) % last;
        return Tile{strip(set, home, strips), strip(set, away, strips), coefficient, false, true};
      });
    }
  }

  template <class MakeWorker>
  void between(Span rows, Span columns, double coefficient, bool to_columns, int threads,
               MakeWorker make) const {
    if (coefficient == 0 || rows.size() == 0 || columns.size() == 0) return;
    const Index strips = strip_count(double(rows.size()) * columns.size());
    const Index rounds = to_columns || rows.size() < strips * kAlignment ? strips : 1;
    for (Index round = 0; round < rounds; ++round) {
      play(strips, threads, make, [&](Index k) {
        return Tile{strip(rows, k, strips, rounds == 1 ? kAlignment : 1),
                    strip(columns, (k + round) % rounds, rounds), coefficient, false, to_columns};
      });
    }
  }

 private:
  static constexpr Index kAlignment = 16, kMostStrips = 128;

  Index strip_count(double pairs) const {
    Index strips = 1;
    while (strips < kMostStrips && pairs >= 4 * pairs_per_task_ * strips * strips) strips *= 2;
    return strips;
  }

  static Span strip(Span set, Index k, Index strips, Index alignment = kAlignment) {
    const auto edge = [&](Index at) {
      return lesser(set.end, set.begin + round_up(set.size() * at / strips, alignment));
    };
    return {edge(k), edge(k + 1)};
  }

  template <class MakeWorker, class Match>
  void play(Index matches, int threads, MakeWorker make, Match match) const {
    parallel_workers(matches, threads, [&] {
      return [&, worker = make()](Index k) mutable {
        const FlushSubnormals flush;
        cut(match(k), worker);
      };
    });
  }

  // Cuts a pair of strips into tiles that fit the cache.
  template <class Worker>
  void cut(const Tile& whole, Worker& worker) const {
    const Index row_step = whole.diagonal ? lesser<Index>(tile_rows_, 64) : tile_rows_;
    for (Index i = whole.rows.begin; i < whole.rows.end; i += row_step) {
      const Span rows{i, lesser(i + row_step, whole.rows.end)};
      if (whole.diagonal) worker(Tile{rows, rows, whole.coefficient, true, false});
      const Index first = whole.diagonal ? rows.end : whole.columns.begin;
      for (Index j = first; j < whole.columns.end; j += tile_columns_) {
        const Span columns{j, lesser(j + tile_columns_, whole.columns.end)};
        worker(Tile{rows, columns, whole.coefficient, false, whole.diagonal || whole.to_columns});
      }
    }
  }

  Index tile_rows_, tile_columns_;
  double pairs_per_task_;
};

// Runs workers from make_worker(totals) over all tiles, writes the gradient in the weights and
// returns S. The gradient in the points is the workers' own business.
template <class T, class MakeWorker>
double sum_tiles(const Entry<T>& entry, const Cloud<T>& out, const Tournament& tournament,
                 int threads, MakeWorker make_worker) {
  const Pairs& pairs = entry.pairs;
  const Span y{0, pairs.n}, x{pairs.n, pairs.n + pairs.m};
  const bool x_wanted = out.x || out.v, y_wanted = out.y || out.u;
  Totals totals{std::vector<double>(x.end), std::vector<double>(out.u || out.v ? x.end : 0)};
  const auto make = [&] { return make_worker(totals); };

  tournament.within(y, pairs.yy, threads, make);
  tournament.within(x, pairs.xx, threads, make);
  if (x_wanted && !y_wanted) {
    tournament.between(x, y, pairs.yx, false, threads, make);
  } else {
    tournament.between(y, x, pairs.yx, x_wanted, threads, make);
  }

  double sum = 0;
  for (Index i = 0; i < x.end; ++i) {
    sum += totals.share[i];
    if (T* slot = out.slot(i)) *slot = T(totals.potential[i] * entry.frame.value);
  }
  return sum * entry.frame.value;
}

// Books one row's Σ_j weight_j · k over a tile.
inline void add_row_potential(Totals& totals, const Tile& tile, Index i, double weight,
                              double potential) {
  totals.share[i] += (tile.diagonal ? 0.5 : 1) * tile.coefficient * weight * potential;
  if (!totals.potential.empty()) totals.potential[i] += tile.coefficient * potential;
}

}  // namespace kose
