// Picks the algorithm whose measured cost is least. The number of threads plays no part, so that it
// cannot change a result.
#pragma once

#include "cpu/task.h"

namespace kose {

// All that an entry's cost depends on.
struct Shape {
  Pairs pairs;
  const Profile* profile;
  bool weighted;
  bool to_y, to_x;  // which points get gradients
  bool to_u;        // whether y's weights do
};

template <class T>
Shape shape_of(const Task<T>& task) {
  return {task.pairs,
          task.profile,
          task.u || task.v,
          bool(task.gradient.y),
          bool(task.gradient.x),
          task.grad_u != nullptr};
}

struct Choice {
  Algorithm algorithm;
  double cost;  // in nanoseconds, for one entry
  Index piece;  // how many observations to take at a time
};

template <class T>
Choice choose_for_entry(const Shape&);
template <class T>
Choice choose_for_batch(const Problem&);

// Whether the entry's algorithm holds all the distances that a median over both sets needs.
template <class T>
bool finds_own_median(const Shape& shape) {
  const Algorithm algorithm = choose_for_entry<T>(shape).algorithm;
  return !shape.weighted && shape.pairs.xx && (algorithm == kDifferences || algorithm == kProducts);
}

// Whether the distances among so many points come quicker from products than from differences.
template <class T>
bool products_pay(Index size, Index d);

// As score_work in common/score.h.
template <class T>
std::vector<std::vector<double>> all_work(const Problem&);

}  // namespace kose
