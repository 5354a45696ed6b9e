// A run of the coordinates of a few entries that alternate in memory, as the channels of a
// `channels_last` field do. Each point's is one row: number k of it is coordinate k / channels of
// entry k % channels. An array that lies that way is used in place, and any other through a buffer.
#pragma once

#include <algorithm>

#include "cpu/lanes/planes.h"

namespace kose {

// How many entries alternate in this array, which is 1 if they do not.
inline Index channels_of(const Array& array) {
  return array.stride() == 1 && array.axes.back().size == array.step ? array.step : 1;
}

template <class T>
class ChannelRows {
 public:
  // For `points` points of the entries from `entry`, and runs of up to `length` coordinates.
  ChannelRows(const Array& array, Index points, Index entry, Index channels, Index length)
      : array_(array),
        points_(array ? points : 0),
        entry_(entry),
        channels_(channels),
        pitch_(length * channels + kLanes<T>),
        origin_(array.locate(entry)),
        dense_(array && (channels == 1 ? array.step == 1 : channels_of(array) == channels)),
        rows_((points_ + 1) * pitch_) {}

  // Where a point's row is, or is to be put.
  T* row(Index i, Index first, Index count) const {
    return in_place(count) ? start(i, first).template as<T>() : &rows_[i * pitch_];
  }

  // The rows end in zeros, up to a whole number of vectors of coordinates.
  void load(Index first, Index count) const {
    if (in_place(count)) return;
    copy<true>(first, count);
    for (Index i = 0; i < points_; ++i) {
      T* const row = &rows_[i * pitch_];
      std::fill(row + count * channels_, row + round_up(count, kLanes<T>) * channels_, T(0));
    }
  }

  void store(Index first, Index count) const {
    if (!in_place(count)) copy<false>(first, count);
  }

 private:
  bool in_place(Index count) const { return dense_ && origin_.as<T>() && count % kLanes<T> == 0; }
  Elements start(Index i, Index first) const {
    return origin_ + (i * array_.point + first * array_.step);
  }

  template <bool Loads>
  void copy(Index first, Index count) const {
    const auto move = [](Elements array, Index step, Index length, T* buffer) {
      Loads ? read(array, step, length, buffer) : write(buffer, length, array, step);
    };
    for (Index i = 0; i < points_; ++i) {
      T *const row = &rows_[i * pitch_], *const apart = &rows_[points_ * pitch_];
      if (dense_ || channels_ == 1) {
        move(start(i, first), dense_ ? 1 : array_.step, count * channels_, row);
        continue;
      }
      if (!Loads) transpose_entries<true>(row, channels_, count, apart, count);
      for (Index c = 0; c < channels_; ++c) {
        move(array_.locate(entry_ + c) + (i * array_.point + first * array_.step), array_.step,
             count, apart + c * count);
      }
      if (Loads) transpose_entries<false>(row, channels_, count, apart, count);
    }
  }

  const Array& array_;
  const Index points_, entry_, channels_, pitch_;
  const Elements origin_;
  const bool dense_;
  Buffer<T> rows_;
};

}  // namespace kose
