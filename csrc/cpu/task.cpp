// Hands one entry to its algorithm, in pieces if it has few samples and many observations.
#include "cpu/task.h"

#include <algorithm>

#include "cpu/choice.h"
#include "cpu/entry.h"
#include "cpu/parallel.h"

namespace kose {
namespace {

// Points as a contiguous array of T, which is the caller's own where that is one.
template <class T>
class Contiguous {
 public:
  Contiguous(const Points& points, Index d)
      : points_(points),
        d_(d),
        own_(points.contiguous<T>(d)),
        copy_(points && !own_ ? points.size * d : 0) {}

  T* data() const { return !points_ || own_ ? own_ : copy_.data(); }
  void load() const {
    if (points_ && !own_) points_.read_all(d_, data());
  }
  void store() const {
    if (points_ && !own_) points_.write_all(data(), d_);
  }

 private:
  const Points& points_;
  const Index d_;
  T* const own_;
  const Buffer<T> copy_;
};

template <class T>
std::optional<double> whole_sums(const Task<T>& task, Algorithm algorithm, int threads) {
  if (algorithm == kDifferences || algorithm == kProducts) {
    return matrix_sums(task, algorithm == kProducts, threads);
  }
  const Pairs& pairs = task.pairs;
  const Contiguous<T> y(task.in.y, pairs.d), x(task.in.x, pairs.d);
  const Contiguous<T> grad_y(task.gradient.y, pairs.d), grad_x(task.gradient.x, pairs.d);
  y.load();
  x.load();
  const auto arrays = [](auto*... each) { return Arrays{Address(each)...}; };
  Entry<T> entry(pairs, arrays(y.data(), x.data(), task.u, task.v), 0, task.profile);
  entry.to_parameters = task.to_parameters;
  if (!entry.frame.finite()) return std::nullopt;
  const Cloud<T> out(pairs, arrays(grad_y.data(), grad_x.data(), task.grad_u, task.grad_v), 0);
  const bool by_counts = is_absolute(pairs) && !task.u && !task.v;
  const auto run = algorithm == kWide     ? wide_sums<T>
                   : algorithm == kNarrow ? narrow_sums<T>
                   : by_counts            ? line_absolute_sums<T>
                                          : line_sums<T>;
  const double sum = run(entry, out, threads);
  grad_y.store();
  grad_x.store();
  return sum;
}

// Each piece of x is read once, and stays in cache until its gradients are done.
template <class T>
std::optional<double> piecewise_sums(const Task<T>& task, Choice choice, int threads) {
  constexpr Index kMostGroups = 32;  // each has its own copy of y's gradient
  const Index n = task.pairs.n, m = task.pairs.m, d = task.pairs.d;
  const Index pieces = ceil_div(m, choice.piece), groups = lesser(kMostGroups, pieces / 4 * 2);
  const Index width = task.gradient.y ? n * d : 0;
  std::vector<double> sums(groups), gradients(groups * width);
  std::atomic<bool> finite{true};
  parallel_for(groups, threads, [&](Index group) {
    const Buffer<T> gradient(width);
    for (Index k = pieces * group / groups; k < pieces * (group + 1) / groups; ++k) {
      const Index begin = k * choice.piece;
      Task<T> part = task;
      part.pairs.m = lesser(choice.piece, m - begin);
      if (k > 0) part.pairs.yy = 0;
      part.in.x = task.in.x.part(begin, part.pairs.m);
      part.gradient.x = task.gradient.x.part(begin, part.pairs.m);
      if (width) part.gradient.y = points_at(gradient.data(), n, d);
      if (task.v) part.v += begin;
      if (task.grad_v) part.grad_v += begin;
      const std::optional<double> sum = whole_sums(part, choice.algorithm, 1);
      if (!sum) return void(finite = false);
      sums[group] += *sum;
      double* const total = gradients.data() + group * width;
      for (Index at = 0; at < width; ++at) total[at] += gradient[at];
    }
  });
  if (!finite) return std::nullopt;
  for (Index group = 1; group < groups; ++group) {
    sums[0] += sums[group];
    for (Index at = 0; at < width; ++at) gradients[at] += gradients[group * width + at];
  }
  if (width) task.gradient.y.write_all(gradients.data(), d);
  return sums[0];
}

}  // namespace

void Points::fill(Index d, double value) const {
  if (!first) return;
  double values[kPiece];
  std::fill_n(values, lesser(d, kPiece), value);
  for (Index i = 0; i < size; ++i) {
    for (Index c = 0; c < d; c += kPiece) {
      write(values, lesser(kPiece, d - c), (*this)[i] + c * step, step);
    }
  }
}

template <class T>
double largest_coordinate(const PointSets& points, Index d) {
  double largest = 0;
  const auto spoils = [&](const T* piece, Index count) {
    const double found = largest_magnitude(piece, count);
    largest = greater(largest, found);
    return std::isnan(found);
  };
  for (Index i = 0; i < points.size(); ++i) {
    if (any_piece<T>(points[i], points.step(i), d, spoils)) return NAN;
  }
  return largest;
}

template <class T>
std::optional<double> task_sums(Task<T> task, int threads) {
  const Choice choice = choose_for_entry<T>(shape_of(task));
  const bool pieces = choice.piece < task.pairs.m;
  // A stored matrix has both sums already. The other algorithms mix them, so go over each again.
  if (task.split &&
      (pieces || (choice.algorithm != kDifferences && choice.algorithm != kProducts))) {
    Task<T> each{task.pairs, task.profile, task.in, {}, task.u, task.v, nullptr, nullptr};
    each.gradient = {{{}, task.in.y.size}, {{}, task.in.x.size}};
    each.pairs.yy = 0, each.pairs.yx = 1;
    task.split->yx = task_sums(each, threads).value_or(NAN);
    each.pairs.yy = 1, each.pairs.yx = 0, each.pairs.m = 0;
    each.in.x = each.gradient.x = {}, each.v = nullptr;
    if (each.pairs.n > 1 || each.pairs.self_y)
      task.split->yy = task_sums(each, threads).value_or(NAN);
    task.split = nullptr;
  }
  return pieces ? piecewise_sums(task, choice, threads)
                : whole_sums(task, choice.algorithm, threads);
}

template <class T>
double or_spoiled(const Task<T>& task, std::optional<double> sum) {
  if (sum) return *sum;
  task.gradient.y.fill(task.pairs.d, NAN);
  task.gradient.x.fill(task.pairs.d, NAN);
  if (task.grad_u) std::fill_n(task.grad_u, task.pairs.n, T(NAN));
  if (task.grad_v) std::fill_n(task.grad_v, task.pairs.m, T(NAN));
  if (task.to_parameters) std::fill_n(task.to_parameters, task.profile->learned(), NAN);
  return NAN;
}

template double or_spoiled(const Task<float>&, std::optional<double>);
template double or_spoiled(const Task<double>&, std::optional<double>);
template double largest_coordinate<float>(const PointSets&, Index);
template double largest_coordinate<double>(const PointSets&, Index);
template std::optional<double> task_sums(Task<float>, int);
template std::optional<double> task_sums(Task<double>, int);

}  // namespace kose
