// The stored matrix of an entry's distances ρ, for points that are few or long. One pass over the
// coordinates fills it, the median and every bandwidth are taken from it, and a second pass turns
// it into gradients.
#pragma once

#include <utility>

#include "cpu/task.h"

namespace kose {

// What the rows of x hold. Those of y have every column.
enum class XRows { kNone, kColumnsOfY, kAllColumns };

template <class T>
class Matrix {
 public:
  Matrix(const PointSets& points, Index d, XRows, bool euclidean, int threads);

  // Fills it with ρ of the points times `scale`. Products take half the work of differences, but
  // are given up if too many pairs are close.
  void measure(double scale, bool products);

  // After `measure`: whether every ρ is finite, and whether a Riesz kernel can take them all.
  bool finite() const { return largest_ <= DBL_MAX; }
  bool in_range() const;

  // Of the non-zero ρ, the two that the median lies between; zeros if there are none.
  std::pair<T, T> middle() const;

  // Once the rows hold slopes: writes factor · Σ_j slope_ij · direction(z_i − z_j) for each point
  // that `out` has.
  void pull(const PointSets& out, T factor);

  Index size() const { return points_.size(); }
  double scale() const { return scale_; }
  Index rows() const { return x_rows_ == XRows::kNone ? n_ : size(); }
  Index columns(Index i) const { return i < n_ || x_rows_ == XRows::kAllColumns ? size() : n_; }
  // It is padded with zeros to whole vectors.
  T* row(Index i) const {
    return data_.data() + (i < n_ ? i * y_pitch_ : n_ * y_pitch_ + (i - n_) * x_pitch_);
  }

 private:
  template <int Streamed, int Resident, class Combine>
  void sum_triangle(Combine);
  bool finish_rows();
  void mirror();
  void redo_close_pairs();

  struct Settled;
  Settled settle_close_pairs();
  template <class Metric, bool Products>
  void pull_slabs(const PointSets& out, T factor, const Settled&) const;

  const PointSets points_;
  const Index n_, d_;
  const XRows x_rows_;
  const bool euclidean_;
  const int threads_;
  const Index y_pitch_, x_pitch_, elements_;
  const Index measured_rows_;  // those with distances above the diagonal
  // The coordinates are cut into parts with a matrix each, which are then added in double.
  const Index part_length_, parts_;
  const Buffer<T> data_;

  double scale_ = 1;
  bool products_ = false;
  double largest_ = 0, smallest_ = 0;
  std::vector<T> norms_;                        // (parts, points) of the centred points
  std::vector<std::pair<Index, Index>> close_;  // pairs that products would lose
};

// As median_distance in common/score.h. It leaves the matrix measured at scale 1.
template <class T>
double find_median(Matrix<T>&, const PointSets&, Index d, int family, bool products, int threads);

}  // namespace kose
