#include "cpu/tiles/tiles.h"

#include <atomic>
#include <memory>
#include <thread>

namespace kose {
namespace {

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
  explicit Tournament(const TileShape& shape)
      : tile_rows_(shape.rows),
        tile_columns_(shape.columns),
        pairs_per_task_(shape.pairs_per_task) {}

  void within(Span set, double coefficient, int threads, const MakeWorker& make) const {
    if (coefficient == 0 || set.size() == 0) return;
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

  void between(Span rows, Span columns, double coefficient, bool to_columns, int threads,
               const MakeWorker& make) const {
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

  void play(Schedule& schedule, int threads, const MakeWorker& make) const {
    run_on_threads(static_cast<int>(lesser(Index(threads), schedule.size())), [&] {
      const FlushSubnormals flush;
      const Worker worker = make();
      schedule.work([&](const Tile& whole) { cut(whole, worker); });
    });
  }

  // Cuts a pair of strips into tiles that fit the cache.
  void cut(const Tile& whole, const Worker& worker) const {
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

}  // namespace

void play_tiles(const Pairs& pairs, const TileShape& shape, bool y_wanted, bool x_wanted,
                int threads, const MakeWorker& make) {
  const Tournament tournament(shape);
  const Span y{0, pairs.n}, x{pairs.n, pairs.n + pairs.m};
  tournament.within(y, pairs.yy, threads, make);
  tournament.within(x, pairs.xx, threads, make);
  if (x_wanted && !y_wanted) {
    tournament.between(x, y, pairs.yx, false, threads, make);
  } else {
    tournament.between(y, x, pairs.yx, x_wanted, threads, make);
  }
}

}  // namespace kose
