// The energy score of a few long points whose coordinates are weighted or masked, or whose entries
// alternate in memory. One pass sums every pair's squared distance and a second writes the
// gradients, and neither copies an entry. An entry that is not finite, or whose distances need a
// frame, is done again on its own.
//
// With c channels, a lane meets the same entry every c vectors. So the vectors of a run are taken
// in c phases, each with its own sums and slopes.
#include <cmath>

#include "common/frame.h"
#include "cpu/fields/channels.h"
#include "cpu/parallel.h"

namespace kose {
namespace {

// A run has about this many numbers of each point, and at least the second of each channel.
constexpr Index kRunNumbers = 1024, kShortestRun = 128;
constexpr Index kRunsInPart = 16;         // which are summed in T, and make one task
constexpr double kLeastSquare = 0x1p-80;  // is far above underflow, and has a moderate slope

// Some entries that alternate, and their pairs: those of a point of y with any later point.
struct Group {
  const Problem& problem;
  Index entry, channels, length;  // the last is a run's, in coordinates
  const std::vector<std::pair<int, int>>& pairs;

  Index size() const { return problem.pairs.n + problem.pairs.m; }
  Index parts() const { return ceil_div(problem.pairs.d, kRunsInPart * length); }
};

// One thread's view of a group's points, a run at a time.
template <class T>
class Runs {
  using V = Vec<T>;
  using O = Ops<V>;
  static constexpr Index kWidth = kLanes<T>;

 public:
  const T* points[kMostFieldPoints];
  const T* scales;  // of each number in a row, and NaN where it is masked
  Index end = 0;    // of the rows

  explicit Runs(const Group& group)
      : group_(group),
        y_(rows(kY, group.problem.pairs.n)),
        x_(rows(kX, group.problem.pairs.m)),
        given_(group.length),
        scales_(group.length * group.channels + kWidth) {}

  ChannelRows<T> rows(Role role, Index count) const {
    return {group_.problem[role], count, group_.entry, group_.channels, group_.length};
  }

  // Calls visit(first coordinate, how many) with the rows in place.
  template <class Visit>
  KOSE_INLINE void for_each(Index part, Visit visit) {
    const Index last = lesser(group_.problem.pairs.d, (part + 1) * kRunsInPart * group_.length);
    for (Index first = part * kRunsInPart * group_.length, count; first < last; first += count) {
      count = lesser(group_.length, last - first);
      if (count > kWidth) count -= count % kWidth;
      move_to(first, count);
      visit(first, count);
    }
  }

  // A phase's strides hide the rows from the processor, so each fetches its share of the next run.
  KOSE_INLINE void prefetch(Index phase) const {
    const Index share = end / group_.channels;
    for (Index i = 0; group_.channels > 1 && i < group_.size(); ++i) {
      for (Index k = 0; k < share; k += 64 / sizeof(T))
        __builtin_prefetch(points[i] + end + phase * share + k, 0, 2);
    }
  }

 private:
  void move_to(Index first, Index count) {
    const Problem& problem = group_.problem;
    const Index n = problem.pairs.n, channels = group_.channels, padded = round_up(count, kWidth);
    end = padded * channels;
    y_.load(first, count), x_.load(first, count);
    for (Index i = 0; i < group_.size(); ++i)
      points[i] = i < n ? y_.row(i, first, count) : x_.row(i - n, first, count);

    T *const own = given_.data(), *const spread = scales_.data();
    if (problem.scales) {
      read(problem.scales + first, 1, count, own);
    } else {
      std::fill_n(own, count, T(1));
    }
    std::fill(own + count, own + padded, T(0));
    for (Index k = 0; channels > 1 && k < padded; ++k) {
      for (Index c = 0; c < channels; c += kWidth) store(spread + k * channels + c, V(own[k]));
    }
    T* const all = channels > 1 ? spread : own;
    for (Index i = problem.first_masking(); i < group_.size(); ++i) {
      const T* const point = points[i];
      for (Index k = 0, last = end; k < last; k += kWidth) {
        const V value = load(point + k);
        store(all + k, O::select(value == value, load(all + k), value));
      }
    }
    scales = all;
  }

  const Group& group_;
  ChannelRows<T> y_, x_;
  Buffer<T> given_, scales_;
};

// Fills `squares` (parts, channels, pairs).
template <class T>
void measure(const Group& group, int threads, double* squares) {
  using V = Vec<T>;
  constexpr Index kWidth = kLanes<T>, kTogether = 5;
  const Index channels = group.channels, count = group.pairs.size();
  const Index padded = round_up(count, kTogether), period = channels * kWidth;
  parallel_workers(group.parts(), threads, [&] {
    return [&, runs = Runs<T>(group), sums = Buffer<V>(padded * channels)](Index part) mutable {
      const FlushSubnormals flush;
      std::fill_n(sums.data(), padded * channels, V(0));
      runs.for_each(part, [&](Index, Index) {
        for (Index phase = 0; phase < channels; ++phase) {
          runs.prefetch(phase);
          for (Index first = 0; first < count; first += kTogether) {
            const T *a[kTogether], *b[kTogether];
            V own[kTogether];
            for (Index p = 0; p < kTogether; ++p) {
              const auto [i, j] = group.pairs[lesser(first + p, count - 1)];
              a[p] = runs.points[i], b[p] = runs.points[j], own[p] = V(0);
            }
            for (Index k = phase * kWidth; k < runs.end; k += period) {
              const V scale = load(runs.scales + k);
              for (Index p = 0; p < kTogether; ++p) {
                const V delta =
                    Ops<V>::keep(scale == scale, (load(a[p] + k) - load(b[p] + k)) * scale);
                own[p] = Ops<V>::fma(delta, delta, own[p]);
              }
            }
            for (Index p = 0; p < kTogether; ++p) sums[(first + p) * channels + phase] += own[p];
          }
        }
      });
      for (Index p = 0; p < count; ++p) {
        const T* const lanes = reinterpret_cast<const T*>(&sums[p * channels]);
        for (Index c = 0; c < channels; ++c) {
          double sum = 0;
          for (Index k = c; k < period; k += channels) sum += lanes[k];
          squares[(part * channels + c) * count + p] = sum;
        }
      }
    };
  });
}

// A number for each channel, in each of some rows. A row runs on past its end, so that any vector
// can load its lanes' numbers at once.
template <class T>
class ByChannel {
 public:
  ByChannel(Index rows, Index channels)
      : channels_(channels), pitch_(channels + kLanes<T>), numbers_(rows * pitch_) {}

  void set(Index row, Index channel, double value) {
    for (Index c = channel; c < pitch_; c += channels_) numbers_[row * pitch_ + c] = T(value);
  }
  const T* row(Index k) const { return &numbers_[k * pitch_]; }
  Index pitch() const { return pitch_; }

 private:
  const Index channels_, pitch_;
  std::vector<T> numbers_;
};

// Point i's gradient is Σ_j slope · (point i − point j), times its entry's factor and the scale
// twice. The slope is in row i · size + j, and the factor in the row after all those.
template <class T>
void pull(const Group& group, int threads, const ByChannel<T>& slopes) {
  using V = Vec<T>;
  constexpr Index kWidth = kLanes<T>, kTogether = 4;
  const Problem& problem = group.problem;
  const Index n = problem.pairs.n, size = group.size();
  const Index lowest = problem[kGradY] ? 0 : n, highest = problem[kGradX] ? size : n;
  parallel_workers(group.parts(), threads, [&] {
    Runs<T> made(group);
    ChannelRows<T> of_y = made.rows(kGradY, n), of_x = made.rows(kGradX, size - n);
    return [&, runs = std::move(made), to_y = std::move(of_y),
            to_x = std::move(of_x)](Index part) mutable {
      const FlushSubnormals flush;
      runs.for_each(part, [&](Index first, Index count) {
        const Index end = runs.end, pitch = slopes.pitch(), channels = group.channels;
        const Index shift = kWidth % channels;
        const T *const scales = runs.scales, *const factors = slopes.row(size * size);
        for (Index top = lowest; top < highest; top += kTogether) {
          const T *own[kTogether], *rows[kTogether];
          T* out[kTogether];
          for (Index r = 0; r < kTogether; ++r) {  // spare rows repeat the last
            const Index i = lesser(top + r, highest - 1);
            own[r] = runs.points[i], rows[r] = slopes.row(i * size);
            out[r] = i < n ? to_y.row(i, first, count) : to_x.row(i - n, first, count);
          }
          for (Index k = 0, c = 0; k < end; k += kWidth) {  // the first lane has channel c
            V mine[kTogether], sums[kTogether];
            for (Index r = 0; r < kTogether; ++r) mine[r] = load(own[r] + k), sums[r] = V(0);
            for (Index j = 0; j < size; ++j) {
              const V other = load(runs.points[j] + k);
              for (Index r = 0; r < kTogether; ++r)
                sums[r] = Ops<V>::fma(load(rows[r] + j * pitch + c), mine[r] - other, sums[r]);
            }
            const V scale = load(scales + k), times = scale * load(factors + c);
            for (Index r = 0; r < kTogether; ++r)
              store(out[r] + k, Ops<V>::keep(scale > V(0), sums[r] * scale * times));
            c += c + shift < channels ? shift : shift - channels;
          }
        }
        to_y.store(first, count), to_x.store(first, count);
      });
    };
  });
}

bool in_range(const double* squares, Index count) {
  const auto is_moderate = [](double square) {
    return square >= kLeastSquare && square <= kLongest * kLongest;
  };
  if (std::all_of(squares, squares + count, is_moderate)) return true;
  // One that has vanished is then too short to count.
  return std::all_of(squares, squares + count,
                     [&](double a) { return a == 0 || is_moderate(a); }) &&
         *std::max_element(squares, squares + count) >= kShortest * kShortest;
}

template <class T>
Total score_group(const Group& group, int threads) {
  const Problem& problem = group.problem;
  const Index n = problem.pairs.n, size = group.size(), count = group.pairs.size();
  const Index width = group.channels * count;
  std::vector<double> squares(group.parts() * width);
  measure<T>(group, threads, squares.data());
  for (Index k = width; k < Index(squares.size()); ++k) squares[k % width] += squares[k];

  const Estimator& estimator = *problem.estimator;
  const auto by = estimator(Tally<double>::of_ones(n), Tally<double>::of_ones(size - n));
  const double beta = problem.pairs.parameter, half_weight = estimator.spread_weight / 2;
  ByChannel<T> slopes(size * size + 1, group.channels);
  std::vector<Index> irregular;
  Total total{};
  for (Index c = 0; c < group.channels; ++c) {
    if (!in_range(&squares[c * count], count)) {
      irregular.push_back(group.entry + c);
      continue;
    }
    double skill = 0, spread = 0;
    for (Index p = 0; p < count; ++p) {
      const auto [i, j] = group.pairs[p];
      const double square = squares[c * count + p];
      const double power = beta == 1 ? std::sqrt(square) : std::pow(square, beta / 2);
      const double term = (j < n ? by.yy : -by.yx / 2) * power;
      (j < n ? spread : skill) += term;
      const double slope = square ? (j < n ? -half_weight : 1) * beta * term / square : 0;
      slopes.set(i * size + j, c, slope), slopes.set(j * size + i, c, slope);
    }
    const Origins origins = problem.locate(group.entry + c);
    const double weight = case_weight(origins), factor = weight * problem.factor;
    const double value = greater(skill - half_weight * spread, by.floor);
    slopes.set(size * size, c, factor);
    total += written(origins, {factor * value, weight, factor * skill, factor * spread});
  }
  if (problem.differentiates()) pull<T>(group, threads, slopes);
  for (Index entry : irregular) total += score_entry<T>(problem, entry, threads);
  return total;
}

}  // namespace

template <class T>
Total fields(const Problem& problem, int threads) {
  const Pairs& shape = problem.pairs;
  std::vector<std::pair<int, int>> pairs;
  for (int i = 0; i < shape.n; ++i) {
    for (int j = i + 1; j < shape.n + shape.m; ++j) pairs.push_back({i, j});
  }
  const Index channels = channels_of(problem[kY]);
  const Index length = round_up(greater(kShortestRun, kRunNumbers / channels), kLanes<T>);
  const double cycles = (4.0 * pairs.size() + 20) * channels * shape.d / kLanes<T>;
  return sum_in_groups(shape.batch / channels, threads, cycles, [&](Index group, int within) {
    return score_group<T>({problem, group * channels, channels, length, pairs}, within);
  });
}

template Total fields<float>(const Problem&, int);
template Total fields<double>(const Problem&, int);

}  // namespace kose
