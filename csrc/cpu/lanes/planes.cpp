#include "cpu/lanes/planes.h"

#include <algorithm>

#include "cpu/transpose.h"

namespace kose {
namespace {

constexpr Role kInputs[] = {kY, kX, kU, kV, kCaseWeights};
constexpr Role kOutputs[] = {kGradY, kGradX, kGradU, kGradV, kValues, kSkill, kSpread, kKept};

template <bool Loads, class T>
KOSE_INLINE void move(T& in_entry, T& in_plane) {
  (Loads ? in_plane : in_entry) = Loads ? in_entry : in_plane;
}

// With the number of rows known, the compiler does this with a few shuffles.
template <bool Loads, int Rows, class T>
void transpose_few(T* __restrict entries, Index count, T* __restrict planes, Index pitch) {
#if defined(__clang__)
#pragma clang loop vectorize(assume_safety)
#else
#pragma GCC ivdep
#endif
  for (Index e = 0; e < count; ++e) {
    for (int r = 0; r < Rows; ++r) move<Loads>(entries[e * Rows + r], planes[r * pitch + e]);
  }
}

}  // namespace

template <bool Loads, class T>
void transpose_entries(T* entries, Index rows, Index count, T* planes, Index pitch) {
  constexpr Index kWidth = kLanes<T>;
  if (rows == 2) return transpose_few<Loads, 2>(entries, count, planes, pitch);
  if (rows == 3) return transpose_few<Loads, 3>(entries, count, planes, pitch);
  if (rows == 4) return transpose_few<Loads, 4>(entries, count, planes, pitch);
  // An entry shorter than a vector spills into the next, which is then written over it. So the last
  // few are left to the plain loop.
  const Index side = lesser(rows, kWidth), spare = (kWidth - side + rows - 1) / rows;
  Index e = 0;
  for (; e + kWidth + spare <= count; e += kWidth) {
    for (Index next = 0; next < rows; next += kWidth) {
      const Index r = lesser(next, rows - side);  // the last square overlaps the one before
      T *const by_entry = entries + e * rows + r, *const by_row = planes + r * pitch + e;
      Vec<T> square[kWidth];
#pragma GCC unroll 16
      for (Index k = 0; k < kWidth; ++k) {
        square[k] = load(Loads ? by_entry + k * rows : by_row + lesser(k, side - 1) * pitch);
      }
      transpose<T>(square);
#pragma GCC unroll 16
      for (Index k = 0; k < kWidth; ++k) {
        if (!Loads) store(by_entry + k * rows, square[k]);
        if (Loads && k < side) store(by_row + k * pitch, square[k]);
      }
    }
  }
  for (; e < count; ++e) {
    for (Index r = 0; r < rows; ++r) move<Loads>(entries[e * rows + r], planes[r * pitch + e]);
  }
}

template <class T>
Planes<T>::Planes(const Problem& problem, Role role, Index capacity)
    : array_(problem[role]),
      points_(role >= kCaseWeights ? 1 : (role % 2 == kY ? problem.pairs.n : problem.pairs.m)),
      d_(role < kCaseWeights && role % 4 <= kX ? problem.pairs.d : 1),
      capacity_(capacity),
      // An odd number of vectors, so that a column does not crowd one cache set.
      pitch_((capacity / kLanes<T> | 1) * kLanes<T>),
      planes_(points_ * d_ * pitch_ + kLanes<T>),  // a fill may go a vector beyond its run
      by_entry_(points_ * d_ * capacity) {}

template <class T>
template <bool Loads>
void Planes<T>::copy(Elements origin, Index count, T* planes) const {
  const auto run = [](Elements array, Index step, Index length, T* buffer) {
    Loads ? read(array, step, length, buffer) : write(buffer, length, array, step);
  };
  const Index rows = points_ * d_, stride = array_.stride();
  if (rows == 1) return run(origin, stride, count, planes);
  const bool whole = array_.step == 1 && (points_ == 1 || array_.point == d_);
  const auto transposed = [&](Elements first, Index length, T* to) {
    T* const direct = stride == length ? first.as<T>() : nullptr;
    const auto convert = [&] {
      if (stride == length) return run(first, 1, count * length, by_entry_.data());
      for (Index e = 0; e < count; ++e) run(first + e * stride, 1, length, &by_entry_[e * length]);
    };
    if (Loads && !direct) convert();
    transpose_entries<Loads>(direct ? direct : by_entry_.data(), length, count, to, pitch_);
    if (!Loads && !direct) convert();
  };
  // Transposing pays where the entries' pieces adjoin, or are at least this long.
  constexpr Index kShortestPiece = 8;
  const auto pays = [&](Index length) {
    return stride > 1 && length > 1 && (stride == length || length >= kShortestPiece);
  };

  if (whole && pays(rows)) return transposed(origin, rows, planes);
  for (Index i = 0; i < points_; ++i) {
    const Elements point = origin + i * array_.point;
    if (array_.step == 1 && pays(d_)) {
      transposed(point, d_, planes + i * d_ * pitch_);
      continue;
    }
    for (Index c = 0; c < d_; ++c) {
      run(point + c * array_.step, stride, count, planes + (i * d_ + c) * pitch_);
    }
  }
}

template <class T>
Plane<const T> Planes<T>::load(const Block& block) {
  const Plane<T> plane = target(block);
  if (plane.data == planes_.data() && !holds_shared_) {
    // A weight for each latitude, say, comes in runs too short to repay a call.
    const bool fills = points_ * d_ == 1 && array_.stride() == 0 && array_.first.as<T>();
    array_.for_each_run(block.first, block.count, [&](Index begin, Index count, Elements origin) {
      if (!fills) return copy<true>(origin, count, plane.at(begin));
      const Vec<T> only(*origin.as<T>());
      for (Index k = 0; k < count; k += kLanes<T>) kose::store(plane.at(begin + k), only);
    });
    holds_shared_ = array_.is_shared();
    const Index end = holds_shared_ ? capacity_ : round_up(block.count, kLanes<T>);
    for (Index r = 0; end > block.count && r < points_ * d_; ++r) {
      T* const row = &planes_[r * pitch_];
      std::fill(row + block.count, row + end, row[block.count - 1]);
    }
  }
  return {plane.data, plane.point, plane.step};
}

template <class T>
Plane<T> Planes<T>::target(const Block& block) const {
  if (T* data = in_place(block)) return {data, array_.point, array_.step};
  return {planes_.data(), d_ * pitch_, pitch_};
}

template <class T>
void Planes<T>::store(const Block& block) const {
  if (in_place(block)) return;
  array_.for_each_run(block.first, block.count, [&](Index begin, Index count, Elements origin) {
    copy<false>(origin, count, &planes_[begin]);
  });
}

template <class T>
BlockPlanes<T>::BlockPlanes(const Problem& problem, Index capacity) {
  for (int role = 0; role < kRoles; ++role) {
    if (problem[Role(role)]) planes_[role].emplace(problem, Role(role), capacity);
  }
}

template <class T>
void BlockPlanes<T>::open(const Block& block, bool with_y) {
  for (Role role : kInputs) {
    if (planes_[role] && (with_y || role != kY)) in[role] = planes_[role]->load(block);
  }
  for (Role role : kOutputs) {
    if (planes_[role]) out[role] = planes_[role]->target(block);
  }
}

template <class T>
void BlockPlanes<T>::close(const Block& block, bool with_y) const {
  for (Role role : kOutputs) {
    if (planes_[role] && (with_y || role != kGradY)) planes_[role]->store(block);
  }
}

template void transpose_entries<false>(float*, Index, Index, float*, Index);
template void transpose_entries<true>(float*, Index, Index, float*, Index);
template void transpose_entries<false>(double*, Index, Index, double*, Index);
template void transpose_entries<true>(double*, Index, Index, double*, Index);
template class BlockPlanes<float>;
template class BlockPlanes<double>;

}  // namespace kose
