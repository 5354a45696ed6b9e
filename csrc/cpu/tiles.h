// Visits every pair of points once, a tile at a time, in memory linear in their number.
//
// A tile adds to the gradients of its rows and of its columns. So the points are cut into strips,
// and the pairs of strips are played as a round-robin tournament, in which no strip appears twice
// in a round. Each strip plays its matches in order, so each point's sums have one order whatever
// the number of threads, and a thread seldom has to wait for a strip.
#pragma once

#include <cmath>
#include <thread>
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

// Matches that threads take in order. Each starts once its two strips have played their earlier
// ones.
class Schedule {
 public:
  explicit Schedule(Index strips) : booked_(strips), played_(strips) {}

  Index size() const { return matches_.size(); }

  void add(const Tile& tile, Index home, Index away) {
    matches_.push_back({tile, {home, away}, {booked_[home], booked_[away]}});
    ++booked_[home];
    booked_[away] += home != away;
  }

  template <class Play>
  void work(Play play) {
    for (Index k; (k = next_++) < size();) {
      const Match& match = matches_[k];
      for (int side : {0, 1}) {
        while (played_[match.strips[side]] < match.turns[side]) std::this_thread::yield();
      }
      // The strips move on even if the match throws, or the other threads would wait for ever.
      const auto release = [this](const Match* done) {
        for (int side : {0, 1}) {
          if (side == 0 || done->strips[1] != done->strips[0]) ++played_[done->strips[side]];
        }
      };
      const std::unique_ptr<const Match, decltype(release)> guard(&match, release);
      play(match.tile);
    }
  }

 private:
  struct Match {
    Tile tile;
    Index strips[2], turns[2];
  };

  std::vector<Match> matches_;
  std::vector<Index> booked_;
  std::vector<std::atomic<Index>> played_;
  std::atomic<Index> next_{0};
};

class Tournament {
 public:
  Tournament(Index tile_rows, Index tile_columns, double pairs_per_task)
      : tile_rows_(tile_rows), tile_columns_(tile_columns), pairs_per_task_(pairs_per_task) {}

  template <class MakeWorker>
  void within(Span set, double coefficient, int threads, MakeWorker make) const {
    if (coefficient == 0 || set.size() < 2) return;
    const Index strips = strip_count(double(set.size()) * set.size()), last = strips - 1;
    Schedule schedule(strips);
    const auto add = [&](Index home, Index away) {
      const Span rows = strip(set, home, strips), columns = strip(set, away, strips);
      schedule.add({rows, columns, coefficient, home == away, home != away}, home, away);
    };
    for (Index round = 0; round < last; ++round) {
      for (Index k = 0; k < strips / 2; ++k) {
        add((round + k) % last, k == 0 ? last : (round + last - k) % last);
      }
    }
    // These are half the size and independent, so they come last to even out the threads.
    for (Index k = 0; k < strips; ++k) add(k, k);
    play(schedule, threads, make);
  }

  template <class MakeWorker>
  void between(Span rows, Span columns, double coefficient, bool to_columns, int threads,
               MakeWorker make) const {
    if (coefficient == 0 || rows.size() == 0 || columns.size() == 0) return;
    const Index strips = strip_count(double(rows.size()) * columns.size());
    const Index rounds = to_columns || rows.size() < strips * kAlignment ? strips : 1;
    Schedule schedule(2 * strips);
    for (Index round = 0; round < rounds; ++round) {
      for (Index k = 0; k < strips; ++k) {
        const Index other = (k + round) % rounds;
        const Span own = strip(rows, k, strips, rounds == 1 ? kAlignment : 1);
        schedule.add({own, strip(columns, other, rounds), coefficient, false, to_columns}, k,
                     to_columns ? strips + other : k);
      }
    }
    play(schedule, threads, make);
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

  template <class MakeWorker>
  void play(Schedule& schedule, int threads, MakeWorker make) const {
    run_on_threads(static_cast<int>(lesser(Index(threads), schedule.size())), [&] {
      const FlushSubnormals flush;
      auto worker = make();
      schedule.work([&](const Tile& whole) { cut(whole, worker); });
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
