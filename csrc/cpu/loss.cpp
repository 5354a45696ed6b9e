// What a whole loss adds to its entries' scores: the case weights, the coordinate weights and the
// reduction.
//
// Forward also fills any gradients that it is given, which saves backward its pass. Halves cannot
// be scaled afterwards without rounding twice, so those are made for the upstream gradient `guess`.
// A guess of NaN says that they will not be used.
#include <cmath>
#include <limits>
#include <utility>

#include "cpu/parallel.h"
#include "cpu/task.h"

namespace kose {
namespace {

// `State` in python/kose_ext/_ops/cpu.py mirrors it. The last three are 0 or 1.
struct State {
  double factor;    // what multiplied every entry
  double owed;      // what the gradients must still be multiplied by, if entries dropped out
  double made_for;  // what they have been multiplied by
  double dropped, spoiled, refused;  // an entry dropped out; one is NaN; a `Refusal` was thrown
};

// Case weights of this size leave float32 room for a mean and its gradient.
constexpr double kModerateWeight = 0x1p20;
// float32 holds a scale of this size, and leaves room for its products.
constexpr double kModerateScale = 0x1p64;

bool is_within(double value, double limit) {
  return std::abs(value) > 1 / limit && std::abs(value) < limit;
}

template <class T>
void gather(const Array& array, Index first, Index count, T* to) {
  array.for_each_run(first, count, [&](Index done, Index run, Elements origin) {
    read(origin, array.stride(), run, to + done);
  });
}

// Calls body(first, count) for pieces of up to kPiece places.
template <class Body>
void for_each_piece(Index count, int threads, Body body) {
  parallel_for(ceil_div(count, kPiece), threads_for(threads, count),
               [&](Index k) { body(k * kPiece, lesser(kPiece, count - k * kPiece)); });
}

// Case weights or coordinate weights. Only their own numbers are read, however they broadcast.
template <class T>
class Weights {
 public:
  double least = 0, largest = 0, sum = 0;  // the last is over all the axes

  // With `blanks`, a NaN is left to spoil its entry, unless that drops out. If these are a part of
  // some weights, what counts as rounding follows the largest of them all, `overall`.
  Weights(const Axes& axes, Address address, const Layout& layout, int threads, bool blanks,
          double overall = 0)
      : axes_(axes),
        address_(address),
        layout_(&layout),
        threads_(threads),
        blanks_(blanks),
        overall_(overall) {
    measure();
  }

  void measure() {
    sum = axes_.count();
    if (!address_ || !sum) return;
    const Axes own = axes_.spanned_by(*layout_);
    const Array array = own.array(address_, *layout_);
    std::vector<std::array<double, 3>> found(ceil_div(own.count(), kPiece));
    for_each_piece(own.count(), threads_, [&](Index first, Index count) {
      using V = Vec<double>;
      double piece[kPiece];
      gather(array, first, count, piece);
      std::fill(piece + count, piece + round_up(count, kLanes<double>), 0);
      V low(0), high(0), total(0);
      for (Index k = 0; k < count; k += kLanes<double>) {
        V weight = load(piece + k);
        if (blanks_) weight = Ops<V>::keep(weight == weight, weight);
        low = xsimd::min(low, weight), high = xsimd::max(high, weight);
        total += Ops<V>::keep(!(weight < V(0)), weight);  // which keeps a NaN
      }
      found[first / kPiece] = {xsimd::reduce_min(low), xsimd::reduce_max(high),
                               xsimd::reduce_add(total)};
    });
    double total = least = largest = 0;
    for (const auto& [low, high, part] : found)
      least = lesser(least, low), largest = greater(largest, high), total += part;
    if (std::isnan(total) || std::isinf(largest) ||
        least < -kWeightRounding * greater(largest, overall_))
      throw Refusal();
    sum *= total / own.count();
  }

  Array array() const { return address_ ? axes_.array(address_, *layout_) : Array(); }

  // Replaces each with change(weight, at least zero), times any `other` array.
  template <class Change>
  void replace(Change change, Address other = 0, const Layout& others = {}) {
    const Axes own = axes_.spanned_by(*layout_, others);
    const Array from = own.array(address_, *layout_), by = own.array(other, others);
    Buffer<T> copy(own.count());
    for_each_piece(own.count(), threads_, [&](Index first, Index count) {
      double piece[kPiece];
      T* const to = &copy[first];
      gather(from, first, count, piece);
      if (other) gather(by, first, count, to);
      for (Index k = 0; k < count; ++k) piece[k] = change(greater(piece[k], 0.0));
      for (Index k = 0; other && k < count; ++k) to[k] *= T(piece[k]);
      for (Index k = 0; !other && k < count; ++k) to[k] = T(piece[k]);
    });
    dense_ = own.dense(kDtype<T>), layout_ = &dense_;
    address_ = Address(copy_.emplace(std::move(copy)).data());
  }

 private:
  const Axes& axes_;
  Address address_;
  const Layout* layout_;
  const int threads_;
  const bool blanks_;
  const double overall_;
  Layout dense_;
  std::optional<Buffer<T>> copy_;
};

template <class T>
class Loss {
 public:
  Loss(const Context& context, const Score& score, const Layouts& layouts,
       const Addresses& addresses, double heaviest)
      : context_(context),
        score_(score),
        layouts_(layouts),
        addresses_(addresses),
        batch_(score.batch, 0, layouts[slot::kY]),
        vector_(score.vector, score.batch.size() + 1, layouts[slot::kY]),
        problem_(score, batch_, vector_, layouts, addresses),
        cases_(weights(batch_, slot::kCaseWeights, heaviest)),
        scales_(addresses[slot::kCoordinateWeights] ? problem_.pairs.d : 0) {
    weigh_cases();
    if (addresses[slot::kCoordinateWeights]) weigh_coordinates();
  }

  State forward(double guess) {
    const bool mean = score_.reduce == kMean, drops = score_.missing != kPropagate;
    const bool counts = mean && drops && problem_.is_crps() && problem_.differentiates();
    const double whole = counts ? kept_weight() : cases_.sum;
    State state{mean && whole ? 1 / whole : 1, 1, scales_halves(guess) ? guess : 1, 0, 0, 0};
    problem_.discards_gradients = std::isnan(guess);
    const Total total = run(state.factor, state.made_for);
    if (problem_.discards_gradients) state.made_for = NAN;
    // The two sums of the weights round differently.
    const double rounding = problem_[kCaseWeights] ? 4 * std::numeric_limits<T>::epsilon() : 0;
    state.dropped = drops && !counts && std::abs(total.kept - whole) > rounding * whole;
    state.spoiled = std::isnan(total.sum);
    if (mean && state.dropped && total.kept) state.owed = whole / total.kept;

    const double times = mean && !total.kept ? NAN : state.owed;
    const double results[] = {times * total.sum, times * total.skill, times * total.spread,
                              unit_ * total.kept};
    for (int k = 0; score_.reduce != kEach && k < 4; ++k) {
      if (const Elements to = number(slot::kValues + k)) write(&results[k], 1, to, 1);
    }
    return state;
  }

  // The factors are applied as in forward, so that its guess changes no bit.
  void backward(const State& state) {
    double scale = 1;
    if (score_.reduce != kEach) read(number(slot::kUpstream), 1, 1, &scale);
    if (score_.reduce != kEach) scale = weigh_parts(scale);
    scale *= state.owed;
    scales_halves(scale) ? run(state.factor, scale) : run(state.factor * scale, 1);
  }

 private:
  Elements number(int which) const { return {addresses_[which], Dtype(layouts_[which].dtype)}; }

  Weights<T> weights(const Axes& axes, int which, double overall = 0) const {
    return {axes,
            addresses_[which],
            layouts_[which],
            context_.threads,
            which == slot::kCaseWeights && score_.missing != kPropagate,
            overall};
  }

  // The upstream gradients of the skill and the spread only change what the two terms count for.
  // Returns the factor that is left.
  double weigh_parts(double of_score) {
    double of_skill = 0, of_spread = 0;
    if (const Elements given = number(slot::kSkill)) read(given, 1, 1, &of_skill);
    if (const Elements given = number(slot::kSpread)) read(given, 1, 1, &of_spread);
    if (of_skill == 0 && of_spread == 0) return of_score;
    Estimator& estimator = *problem_.estimator;
    const double between = of_score + of_skill;
    const double within = of_score * estimator.spread_weight - 2 * of_spread;
    const double common = std::hypot(between, within);
    if (!(common > 0)) return common;
    estimator.skill_weight = between / common, estimator.spread_weight = within / common;
    return common;
  }

  // An upstream gradient for each entry multiplies them.
  void weigh_cases() {
    const Address upstream = score_.reduce == kEach ? addresses_[slot::kUpstream] : 0;
    const Layout& layout = layouts_[slot::kUpstream];
    if (score_.reduce == kMean && cases_.largest && !is_within(cases_.largest, kModerateWeight))
      unit_ = cases_.largest;
    if (!addresses_[slot::kCaseWeights]) {
      if (upstream) problem_.arrays[kCaseWeights] = batch_.array(upstream, layout);
      return;
    }
    if (upstream || unit_ != 1 || cases_.least < 0) {
      const double unit = unit_;
      cases_.replace([=](double weight) { return weight / unit; }, upstream, layout);
    }
    if (unit_ != 1) cases_.measure();  // the given ones' sum may have overflowed
    problem_.arrays[kCaseWeights] = cases_.array();
  }

  // By what multiplies the coordinates, so that their plain distances are the weighted ones.
  void weigh_coordinates() {
    Weights<T> own = weights(vector_, slot::kCoordinateWeights);
    if (score_.kernel.family == kLaplacian) {
      own.replace([](double weight) { return weight; });
    } else {
      own.replace([](double weight) { return std::sqrt(weight); });
    }
    const Array array = own.array();
    for_each_piece(problem_.pairs.d, context_.threads,
                   [&](Index first, Index count) { gather(array, first, count, &scales_[first]); });
    problem_.scales = elements_at(scales_.data());
  }

  // The CRPS's observations are cheap to read twice. So the entries that a mean keeps are counted
  // first, by scoring each against itself, and its gradients need no scaling afterwards.
  double kept_weight() const {
    Problem alone = problem_;
    alone.pairs.n = 1, alone.parts = false, alone.estimator->fair = 0;
    alone.arrays = {};
    alone.arrays[kY] = alone.arrays[kX] = problem_[kX];
    alone.arrays[kCaseWeights] = problem_[kCaseWeights];
    return solve(context_, alone).kept;
  }

  bool scales_halves(double scale) const {
    if (problem_.to_parameters) return false;
    for (Role role : {kGradY, kGradX}) {
      if (problem_[role] && problem_[role].first.dtype < kFloat16) return false;
    }
    return is_within(scale, kModerateScale);
  }

  Total run(double factor, double half_scale) {
    problem_.factor = factor;
    for (Role role : {kGradY, kGradX}) problem_.arrays[role].first.half_scale = float(half_scale);
    return solve(context_, problem_);
  }

  const Context& context_;
  const Score& score_;
  const Layouts& layouts_;
  const Addresses& addresses_;
  const Axes batch_, vector_;
  Problem problem_;
  Weights<T> cases_;
  double unit_ = 1;  // of the case weights
  const Buffer<T> scales_;
};

// Calls visit(a score, its addresses) for each place along the axes that are kept.
template <class Visit>
void for_each_kept(const Score& score, const Layouts& layouts, const Addresses& addresses,
                   Visit visit) {
  if (score.keep.empty()) return visit(score, addresses);
  Score part = score;
  Index places = 1;
  for (Index axis : score.keep) places *= std::exchange(part.batch[axis], 1);
  for (Index place = 0; place < places; ++place) {
    Addresses own = addresses;
    for (Index k = score.keep.size(), rest = place; k-- > 0; rest /= score.batch[score.keep[k]]) {
      const Index axis = score.keep[k], along = rest % score.batch[axis];
      for (int which = 0; which < slot::kSlots; ++which) {
        const Elements first{own[which], Dtype(layouts[which].dtype)};
        own[which] = (first + along * layouts[which].stride(axis)).address;
      }
    }
    own[slot::kState] = addresses[slot::kState] + place * sizeof(State);
    visit(part, own);
  }
}

}  // namespace

void score(const Context& context, const Score& score, const Layouts& layouts,
           const Addresses& addresses, double guess) {
  const bool backward = addresses[slot::kUpstream];
  try {
    double heaviest = 0;
    if (!score.keep.empty()) {
      heaviest =
          Weights<double>(Axes(score.batch, 0, layouts[slot::kY]), addresses[slot::kCaseWeights],
                          layouts[slot::kCaseWeights], context.threads, score.missing != kPropagate)
              .largest;
    }
    for_each_kept(score, layouts, addresses, [&](const Score& part, const Addresses& own) {
      State& state = *at<State>(own[slot::kState]);
      const auto run = [&](auto&& loss) {
        backward ? loss.backward(state) : void(state = loss.forward(guess));
      };
      context.is_double ? run(Loss<double>(context, part, layouts, own, heaviest))
                        : run(Loss<float>(context, part, layouts, own, heaviest));
    });
  } catch (const Refusal&) {
    if (backward) throw std::invalid_argument("A loss's weights were changed before its backward.");
    *at<State>(addresses[slot::kState]) = {NAN, NAN, NAN, 0, 1, 1};
  }
}

}  // namespace kose
