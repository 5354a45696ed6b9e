// A batch of pairwise sums or losses, as the CPU's algorithms take it, and the two ways through it:
// an entry at a time, or an entry in each vector lane.
#pragma once

#include <array>
#include <functional>
#include <optional>

#include "common/estimator.h"
#include "cpu/elements.h"
#include "cpu/kernel/terms.h"

namespace kose {

// A problem's arrays. From the case weights on they have the batch's shape.
// clang-format off
enum Role : int {
  kY, kX, kU, kV, kGradY, kGradX, kGradU, kGradV, kCaseWeights, kValues, kSkill, kSpread, kKept,
  kRoles
};
// clang-format on

// Sums over the entries, less those that are left without observations.
struct Total {
  double sum;            // of their losses times their case weights
  double kept;           // of their case weights
  double skill, spread;  // like `sum`, if the parts are wanted
};

// Entries are numbered in the order of y's memory. Each array has the batch's axes in that order,
// merged as far as its own strides allow, so that an awkward one does not cut up the others.
struct Array {
  struct Axis {
    Index size, stride;
  };
  Elements first;
  std::vector<Axis> axes;     // at least one, unless it is absent
  Index point = 0, step = 0;  // from one point to the next, and from one coordinate to the next

  explicit operator bool() const { return bool(first); }
  bool is_shared() const;  // whether every entry reads the same numbers
  Index stride() const { return axes.back().stride; }
  Elements locate(Index entry) const;

  // Cuts `count` entries from `entry` into runs along the last axis, and calls
  // visit(entries before the run, entries in it, its origin).
  template <class Visit>
  void for_each_run(Index entry, Index count, Visit visit) const {
    const Index length = axes.back().size;
    const Axis rows = axes.size() > 1 ? axes.end()[-2] : Axis{1, 0};
    Index position = entry % length, row = entry / length % rows.size;
    Elements origin = locate(entry - position);
    for (Index done = 0;; position = 0) {
      const Index run = lesser(count - done, length - position);
      visit(done, run, origin + position * stride());
      if ((done += run) == count) return;
      if (++row == rows.size) row = 0;
      origin = row ? origin + rows.stride : locate(entry + done);
    }
  }
};

// The axes of the batch, or of a vector, from the outermost in y's memory to the innermost.
class Axes {
 public:
  // Their sizes, and the number of the first among a layout's axes.
  Axes(const std::vector<Index>& sizes, std::size_t first, const Layout& y);

  Index count() const;  // of the places that they span
  Array array(Address, const Layout&) const;
  // Those that one of these arrays changes along.
  Axes spanned_by(const Layout&, const Layout& = {}) const;
  // Of an array that has just these axes, in this order and with no gaps.
  Layout dense(Dtype) const;

 private:
  struct Axis {
    std::size_t number;
    Index size;
  };
  std::vector<Axis> axes_;  // but for those of size 1
};

// Where one entry starts in each array.
using Origins = std::array<Elements, kRoles>;

struct Problem {
  Pairs pairs;  // with the bandwidth kMedian if it is to be found
  Profile profile;
  // Without one, `pairs` has the coefficients, and the weights are contiguous and used as they are.
  std::optional<Estimator> estimator;
  bool parts = false;
  bool discards_gradients = false;  // so they need not be written, if that changes no other result
  double factor = 1;
  Elements scales;  // of the coordinates
  std::array<Array, kRoles> arrays;
  const KernelSpec* kernel = nullptr;  // of a loss
  Array parameters, to_parameters;     // `profile` is for the first entry's

  Problem(const Pairs&, const Arrays& in, const Arrays& gradient, Address value, Dtype);
  // Its case weights and scales are left for the caller to prepare.
  Problem(const Score&, const Axes& batch, const Axes& vector, const Layouts&, const Addresses&);

  const Array& operator[](Role role) const { return arrays[role]; }
  Origins locate(Index entry) const;
  Profile profile_of(Index entry, Pairs&) const;
  bool differentiates() const { return arrays[kGradY] || arrays[kGradX]; }
  // What multiplies S, so that a mixture's kernels are averaged.
  double sum_factor() const { return factor / greater(1, profile.mixed()); }
  bool stretches() const { return scales || (estimator && estimator->mask); }
  // With y's points first, those from here on mask a coordinate if they have a NaN in it.
  Index first_masking() const {
    if (!estimator->mask) return pairs.n + pairs.m;
    return estimator->both ? 0 : pairs.n;
  }
  // Whether an array's numbers are too wide for T.
  template <class T>
  bool narrows(Role role) const {
    return sizeof(T) == 4 && arrays[role].first.dtype == kFloat64;
  }
  bool is_crps() const;
};

inline Total& operator+=(Total& total, Total part) {
  return total = {total.sum + part.sum, total.kept + part.kept, total.skill + part.skill,
                  total.spread + part.spread};
}

// The sum of score(item, threads) over items of about so many cycles each. They are summed in fixed
// groups, so that the total has one order and needs little memory.
Total sum_in_groups(Index items, int threads, double cycles,
                    const std::function<Total(Index, int)>& score);

double case_weight(const Origins&);
// Writes one entry's results where they are wanted, and gives them back.
Total written(const Origins&, Total);

// Those that have costs, and then the one that has a rule.
// clang-format off
enum Algorithm : int {
  kCrpsLanes, kPairLanes, kLine, kNarrow, kWide, kDifferences, kProducts, kFields
};
// clang-format on
constexpr int kAlgorithms = kFields;
constexpr Index kMostFieldPoints = 33;

// These write each entry's loss and its gradients, all times its case weight. If that is an
// upstream gradient it may be negative, and only the gradients are meaningful then.
Total solve(const Context&, const Problem&);
template <class T>
Total score_entry(const Problem&, Index entry, int threads);
template <class T>
Total crps_lanes(const Problem&, int threads);
template <class T>
Total pair_lanes(const Problem&, int threads);
template <class T>
Total fields(const Problem&, int threads);

}  // namespace kose
