#include "cpu/tiles/tiles.h"

#include <atomic>
#include <deque>
#include <memory>
#include <thread>

namespace kose {
namespace {

// Matches that threads take in order. Each starts once its two strips have played their earlier
// ones, and the stages before its own are over.
class Schedule {
 public:
  Index size() const { return matches_.size(); }

  // Gives the number of the first.
  Index add_strips(Index count) {
    booked_.resize(booked_.size() + count);
    played_.resize(booked_.size());
    return booked_.size() - count;
  }

  void add(const Tile& tile, Index home, Index away) {
    matches_.push_back({tile, {home, away}, {booked_[home], booked_[away]}, earlier_});
    ++booked_[home];
    booked_[away] += home != away;
  }

  void end_stage() { earlier_ = size(); }

  template <class Play>
  void work(Play play) {
    for (Index k; (k = next_++) < size();) {
      const Match& match = matches_[k];
      while (finished_ < match.earlier) std::this_thread::yield();
      for (int side : {0, 1}) {
        while (played_[match.strips[side]] < match.turns[side]) std::this_thread::yield();
      }
      // The strips move on even if the match throws, or the other threads would wait for ever.
      const auto release = [this](const Match* done) {
        for (int side : {0, 1}) {
          if (side == 0 || done->strips[1] != done->strips[0]) ++played_[done->strips[side]];
        }
        ++finished_;
      };
      const std::unique_ptr<const Match, decltype(release)> guard(&match, release);
      play(match.tile);
    }
  }

 private:
  struct Match {
    Tile tile;
    Index strips[2], turns[2], earlier;
  };

  std::vector<Match> matches_;
  std::vector<Index> booked_;
  std::deque<std::atomic<Index>> played_;
  Index earlier_ = 0;  // the matches in the stages that have ended
  std::atomic<Index> next_{0}, finished_{0};
};

class Tournament {
 public:
  // Threads share out a batch by its entries.
  Tournament(const TileShape& shape, Index batch)
      : shape_(shape), fewest_pairs_(batch == 1 ? shape.fewest_pairs : shape.pairs_per_task) {}

  void within(Span set, double coefficient) {
    if (coefficient == 0 || set.size() == 0) return;
    const Index strips = strip_count(double(set.size()) * set.size()), last = strips - 1;
    const Index first = schedule_.add_strips(strips);
    const auto add = [&](Index home, Index away) {
      const Span rows = strip(set, home, strips), columns = strip(set, away, strips);
      schedule_.add({rows, columns, coefficient, home == away, home != away}, first + home,
                    first + away);
    };
    for (Index round = 0; round < last; ++round) {
      for (Index k = 0; k < strips / 2; ++k) {
        add((round + k) % last, k == 0 ? last : (round + last - k) % last);
      }
    }
    // These are half the size and independent, so they come last to even out the threads.
    for (Index k = 0; k < strips; ++k) add(k, k);
  }

  // It adds to the same points as the sums within the sets do, and so comes after those.
  void between(Span rows, Span columns, double coefficient, bool to_columns) {
    schedule_.end_stage();
    if (coefficient == 0 || rows.size() == 0 || columns.size() == 0) return;
    const Index strips = strip_count(double(rows.size()) * columns.size());
    const Index rounds = to_columns || rows.size() < strips * kAlignment ? strips : 1;
    const Index first = schedule_.add_strips(2 * strips);
    for (Index round = 0; round < rounds; ++round) {
      for (Index k = 0; k < strips; ++k) {
        const Index other = (k + round) % rounds;
        const Span own = strip(rows, k, strips, rounds == 1 ? kAlignment : 1);
        schedule_.add({own, strip(columns, other, rounds), coefficient, false, to_columns},
                      first + k, first + (to_columns ? strips + other : k));
      }
    }
  }

  void play(int threads, const MakeWorker& make) {
    if (!schedule_.size()) return;
    run_on_threads(static_cast<int>(lesser(Index(threads), schedule_.size())), [&] {
      const FlushSubnormals flush;
      const Worker worker = make();
      schedule_.work([&](const Tile& whole) { cut(whole, worker); });
    });
  }

 private:
  // Up to `kFewStrips`, a task may be small, so that a small call has work for a second thread.
  static constexpr Index kAlignment = 16, kFewStrips = 4, kMostStrips = 128;

  Index strip_count(double pairs) const {
    Index strips = 1;
    for (; strips < kMostStrips; strips *= 2) {
      const double least = strips < kFewStrips ? fewest_pairs_ : shape_.pairs_per_task;
      if (pairs < 4 * least * strips * strips) break;
    }
    return strips;
  }

  static Span strip(Span set, Index k, Index strips, Index alignment = kAlignment) {
    const auto edge = [&](Index at) {
      return lesser(set.end, set.begin + round_up(set.size() * at / strips, alignment));
    };
    return {edge(k), edge(k + 1)};
  }

  // Cuts a pair of strips into tiles that fit the cache.
  void cut(const Tile& whole, const Worker& worker) const {
    const Index row_step = whole.diagonal ? lesser<Index>(shape_.rows, 64) : shape_.rows;
    for (Index i = whole.rows.begin; i < whole.rows.end; i += row_step) {
      const Span rows{i, lesser(i + row_step, whole.rows.end)};
      if (whole.diagonal) worker(Tile{rows, rows, whole.coefficient, true, false});
      const Index first = whole.diagonal ? rows.end : whole.columns.begin;
      for (Index j = first; j < whole.columns.end; j += shape_.columns) {
        const Span columns{j, lesser(j + shape_.columns, whole.columns.end)};
        worker(Tile{rows, columns, whole.coefficient, false, whole.diagonal || whole.to_columns});
      }
    }
  }

  const TileShape shape_;
  const double fewest_pairs_;
  Schedule schedule_;
};

}  // namespace

void play_tiles(const Pairs& pairs, const TileShape& shape, bool y_wanted, bool x_wanted,
                int threads, const MakeWorker& make) {
  Tournament tournament(shape, pairs.batch);
  const Span y{0, pairs.n}, x{pairs.n, pairs.n + pairs.m};
  tournament.within(y, pairs.yy);
  tournament.within(x, pairs.xx);
  if (x_wanted && !y_wanted) {
    tournament.between(x, y, pairs.yx, false);
  } else {
    tournament.between(y, x, pairs.yx, x_wanted);
  }
  tournament.play(threads, make);
}

}  // namespace kose
