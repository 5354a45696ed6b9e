// Small d: a few rows stay in registers while vectors of transposed columns stream past them.
#include "cpu/tiles/tiles.h"

namespace kose {
namespace {

constexpr Index kTileRows = 256;

// As many as stay in L1 with their sums.
constexpr Index tile_columns(int coordinates, int bytes) {
  return coordinates * bytes <= 12 ? 1024 : coordinates * bytes <= 32 ? 512 : 256;
}

// A charged profile's terms are made first, a row at a time, and the sweep reads them back.
template <class Metric>
struct Stored : Metric {
  template <class V>
  Stored(V, double) {}
};
template <class Kernel>
constexpr bool kIsStored = false;
template <class Metric>
constexpr bool kIsStored<Stored<Metric>> = true;
constexpr Index kStoredColumns = 512;

// Which ends of a tile's pairs get gradients.
enum Ends { kNeither, kRowsOnly, kBoth };

// Points are padded with zeros to D coordinates.
template <class T, int D>
struct Tiling {
  using V = Vec<T>;
  static constexpr int kRows = kManyRegisters ? (D <= 3 ? 4 : 2) : (D <= 3 ? 2 : 1);

  static constexpr Index kPitch = kStoredColumns / kLanes<T> + 1;

  struct Columns {  // one vector of them
    V point[D], weight, field[D], potential;
  };

  struct Rows {
    V point[kRows][D], weight[kRows];
    V sums[kRows][D + 1];      // the field, then the potential
    V self;                    // the first row's place among the columns, or far from them all
    const V *values, *slopes;  // if they are stored, (kRows, kPitch)
  };

  // Adds the sums of the columns from `first` to `last`.
  using Sweep = void (*)(Rows&, Columns* first, Columns* last, T rate, double power,
                         const Profile&);
};

// Most vectors are plain: all weights are one, with no padding and no self-pairs.
template <class T, class Kernel, int D, Ends Pulled, bool Plain>
void sweep(typename Tiling<T, D>::Rows& rows, typename Tiling<T, D>::Columns* columns,
           typename Tiling<T, D>::Columns* last, T rate, double power, const Profile& profile) {
  using V = Vec<T>;
  using O = Ops<V>;
  constexpr int kRows = Tiling<T, D>::kRows;
  [[maybe_unused]] const Kernel kernel = make_kernel<Kernel>(V(rate), power, profile);
  V field[kRows][D], potential[kRows], offset = lane_numbers<T>() - rows.self;
  for (int r = 0; r < kRows; ++r) {
    for (int c = 0; c < D; ++c) field[r][c] = rows.sums[r][c];
    potential[r] = rows.sums[r][D];
  }
  for (Index v = 0; columns < last; ++columns, ++v, offset += V(T(kLanes<T>))) {
    V column_field[D];
    for (int c = 0; Pulled == kBoth && c < D; ++c) column_field[c] = columns->field[c];
#pragma GCC unroll 4
    for (int r = 0; r < kRows; ++r) {
      V delta[D], rho(-T(0));  // which, unlike +0, the compiler may drop from the sum
#pragma GCC unroll 8
      for (int c = 0; c < D; ++c) {
        delta[c] = rows.point[r][c] - columns->point[c];
        rho = Kernel::add(rho, delta[c]);
      }
      Terms<V> terms;
      if constexpr (kIsStored<Kernel>) {
        const Index at = r * Tiling<T, D>::kPitch + v;
        terms = {rows.values[at], rows.slopes[at]};
      } else {
        terms = kernel(rho);
      }
      if (!Plain && Pulled != kBoth) terms.value = O::keep(offset != V(T(r)), terms.value);
      potential[r] =
          Plain ? potential[r] + terms.value : O::fma(terms.value, columns->weight, potential[r]);
      const V to_row = Plain ? terms.slope : terms.slope * columns->weight;
      const V to_column = Plain ? terms.slope : terms.slope * rows.weight[r];
#pragma GCC unroll 8
      for (int c = 0; c < (Pulled == kNeither ? 0 : D); ++c) {
        const V direction = Kernel::direction(delta[c]);
        field[r][c] = O::fma(to_row, direction, field[r][c]);
        if (Pulled == kBoth) column_field[c] = O::fma(to_column, direction, column_field[c]);
      }
      if (Pulled == kBoth && !Plain) {
        columns->potential = O::fma(terms.value, rows.weight[r], columns->potential);
      }
    }
    for (int c = 0; Pulled == kBoth && c < D; ++c) columns->field[c] = column_field[c];
  }
  for (int r = 0; r < kRows; ++r) {
    for (int c = 0; c < D; ++c) rows.sums[r][c] = field[r][c];
    rows.sums[r][D] = potential[r];
  }
}

// The sweeps of one kernel, by their ends. Plain ones are null where they save too little to be
// worth compiling.
template <class T, int D>
struct Sweeps {
  typename Tiling<T, D>::Sweep weighted[3], plain[3];

  template <class Kernel>
  static Sweeps of(Tag<Kernel>) {
    Sweeps found{{sweep<T, Kernel, D, kNeither, false>, sweep<T, Kernel, D, kRowsOnly, false>,
                  sweep<T, Kernel, D, kBoth, false>},
                 {}};
    if constexpr (sizeof(T) == 4 && D <= 3 && !kIsStored<Kernel>) {
      found.plain[kRowsOnly] = sweep<T, Kernel, D, kRowsOnly, true>;
      found.plain[kBoth] = sweep<T, Kernel, D, kBoth, true>;
    }
    return found;
  }

  static Sweeps of(const Pairs& pairs, const Profile& profile) {
    using V = Vec<T>;
    Sweeps found;
    const auto take = [&](auto tag) { found = of(tag); };
    if (profile.charged()) {
      return is_euclidean(pairs) ? of(Tag<Stored<Euclidean<V>>>()) : of(Tag<Stored<Taxicab<V>>>());
    }
    if constexpr (D == 1) {
      if (is_absolute(pairs)) return of(Tag<Absolute<V>>());
    }
    profile.mixed() ? with_mixed_kernel<V>(pairs, take) : with_spatial_kernel<V>(pairs, take);
    return found;
  }
};

template <class T, int D>
class NarrowWorker {
  using V = Vec<T>;
  using Columns = typename Tiling<T, D>::Columns;
  using Rows = typename Tiling<T, D>::Rows;
  static constexpr Index kWidth = kLanes<T>;
  static constexpr int kRows = Tiling<T, D>::kRows;
  static constexpr Index kPitch = Tiling<T, D>::kPitch;

 public:
  NarrowWorker(const Entry<T>& entry, Totals& totals, double* gradient)
      : in_(entry.in),
        scale_(T(entry.frame.scale)),
        rate_(T(entry.frame.rate)),
        power_(entry.pairs.power),
        profile_(*entry.profile),
        sweeps_(Sweeps<T, D>::of(entry.pairs, profile_)),
        totals_(totals),
        gradient_(gradient),
        columns_(ceil_div(lesser(tile_columns(D, sizeof(T)), in_.size()), kWidth)),
        euclidean_(is_euclidean(entry.pairs)),
        terms_(entry.pairs, profile_),
        learned_(profile_),
        stored_(profile_.charged() ? (2 * kRows + 1) * kPitch : 0) {}

  __attribute__((noinline)) void operator()(const Tile& tile) {
    const bool potentials = !totals_.potential.empty();
    const Ends ends = tile.to_columns && (gradient_ || potentials) ? kBoth
                      : gradient_                                  ? kRowsOnly
                                                                   : kNeither;
    const bool ones = !in_.u && !in_.v && !tile.diagonal && sweeps_.plain[ends];
    Columns *const first = columns_.data(), *const last =
                                                first + ceil_div(tile.columns.size(), kWidth);
    pack(tile.columns);
    for (Index i = tile.rows.begin; i < tile.rows.end; i += kRows) {
      const Index count = lesser<Index>(kRows, tile.rows.end - i);
      Rows rows;
      begin_rows(rows, i, count);
      rows.self = V(tile.diagonal ? T(i - tile.columns.begin) : T(-kRows));
      if (profile_.charged()) store_terms(rows, tile, i, count, last - first);
      Columns* const middle = first + (ones && count == kRows ? tile.columns.size() / kWidth : 0);
      if (middle > first) sweeps_.plain[ends](rows, first, middle, rate_, power_, profile_);
      if (last > middle) sweeps_.weighted[ends](rows, middle, last, rate_, power_, profile_);
      end_rows(rows, tile, i, count);
    }
    if (ends == kBoth) flush(tile);
  }

 private:
  // Spare lanes repeat the last point, with weight zero.
  void pack(Span span) {
    const T* const points = in_.point(span.begin);
    const T* const weights = in_.slot(span.begin);
    const Index d = in_.d, size = span.size();
    const T scale = scale_;
    for (Index first = 0; first < size; first += kWidth) {
      Columns& packed = columns_[first / kWidth];
      packed.potential = V(0);
      packed.weight = Ops<V>::keep(lane_numbers<T>() < V(T(size - first)), V(1));
      for (int c = 0; c < D; ++c) packed.field[c] = packed.point[c] = V(0);
      T* const lanes = reinterpret_cast<T*>(packed.point);
#pragma GCC unroll 1
      for (Index r = 0; r < kWidth; ++r) {
        const T* const point = points + lesser(first + r, size - 1) * d;
        for (int c = 0; c < D; ++c) {
          if (D <= 3 || c < d) lanes[c * kWidth + r] = scale * point[c];
        }
      }
      if (weights) {
        std::copy_n(weights + first, lesser(kWidth, size - first),
                    reinterpret_cast<T*>(&packed.weight));
      }
    }
  }

  KOSE_INLINE void begin_rows(Rows& rows, Index first, Index count) const {
    for (int r = 0; r < kRows; ++r) {
      const Index i = first + lesser<Index>(r, count - 1);
      const T* const point = in_.point(i);
      rows.weight[r] = V(r < count ? in_.weight(i) : 0);
      for (int c = 0; c < D; ++c) rows.point[r][c] = V(D <= 3 || c < in_.d ? scale_ * point[c] : 0);
      for (int c = 0; c <= D; ++c) rows.sums[r][c] = V(0);
    }
  }

  template <class Metric>
  KOSE_INLINE void distances(const V* point, V* rho, Index vectors) const {
    const Columns* const columns = columns_.data();
    for (Index v = 0; v < vectors; ++v) {
      V sum(-T(0));
      for (int c = 0; c < D; ++c) sum = Metric::add(sum, point[c] - columns[v].point[c]);
      rho[v] = sum;
    }
  }

  // Spare rows repeat the last, with weight zero.
  void store_terms(Rows& rows, const Tile& tile, Index first, Index count, Index vectors) {
    V *const values = stored_.data(), *const slopes = values + kRows * kPitch;
    V* const charges = slopes + kRows * kPitch;
    rows.values = values, rows.slopes = slopes;
    for (Index v = 0; v < vectors; ++v) charges[v] = columns_[v].weight;
    for (Index r = 0; r < kRows; ++r) {
      const Index i = first + lesser(r, count - 1);
      V* const rho = slopes + r * kPitch;
      euclidean_ ? distances<Euclidean<V>>(rows.point[r], rho, vectors)
                 : distances<Taxicab<V>>(rows.point[r], rho, vectors);
      T spare = 0,
        &self = tile.diagonal ? reinterpret_cast<T*>(charges)[i - tile.columns.begin] : spare;
      const T weight = std::exchange(self, 0);
      terms_(V(rate_), rho, values + r * kPitch, vectors, charges, learned_.lanes());
      self = weight;
      learned_.spill(totals_.learned, i, r < count ? tile.share() * in_.weight(i) : 0);
    }
  }

  KOSE_INLINE void end_rows(const Rows& rows, const Tile& tile, Index first, Index count) const {
    constexpr Index kSums = kRows * (D + 1), kPadded = (kSums + kWidth - 1) / kWidth * kWidth;
    V sums[kPadded];
    T totals[kPadded];
    for (Index k = 0; k < kPadded; ++k)
      sums[k] = k < kSums ? rows.sums[k / (D + 1)][k % (D + 1)] : V(0);
    for (Index k = 0; k < kPadded; k += kWidth) store(totals + k, sum_each<T>(sums + k));
#pragma GCC unroll 1
    for (Index r = 0, i = first; r < count; ++r, ++i) {
      const T *const own = totals + r * (D + 1), weight = in_.weight(i);
      add_row_potential(totals_, tile, i, weight, own[D]);
      for (int c = 0; gradient_ && c < D; ++c) {
        gradient_[c * in_.size() + i] += tile.coefficient * weight * own[c];
      }
    }
  }

  void flush(const Tile& tile) const {
    const double coefficient = tile.coefficient;
    const auto add = [&](double* to, V sums, Index count) {
      const auto lanes = to_lanes<T>(sums);
      if (count >= kWidth) {
        for (Index r = 0; r < kWidth; ++r) to[r] += coefficient * lanes[r];
        return;
      }
#pragma GCC unroll 1
      for (Index r = 0; r < count; ++r) to[r] += coefficient * lanes[r];
    };
    for (Index j = tile.columns.begin; j < tile.columns.end; j += kWidth) {
      const Columns& columns = columns_[(j - tile.columns.begin) / kWidth];
      for (Index c = 0; gradient_ && c < in_.d; ++c) {
        add(gradient_ + c * in_.size() + j, -columns.field[c] * columns.weight,
            tile.columns.end - j);
      }
      if (totals_.potential.empty()) continue;
      add(&totals_.potential[j], columns.potential, tile.columns.end - j);
    }
  }

  const Cloud<const T> in_;
  const T scale_, rate_;
  const double power_;
  const Profile& profile_;
  const Sweeps<T, D> sweeps_;
  Totals& totals_;
  double* const gradient_;  // (D, points), or null if no point wants one
  Buffer<Columns> columns_;
  const bool euclidean_;
  const KernelTerms<T> terms_;
  LearnedSums<T> learned_;
  Buffer<V> stored_;
};

template <class T, int D>
double padded_sums(const Entry<T>& entry, const Cloud<T>& out, int threads) {
  const Index size = out.size();
  std::vector<double> gradient(out.y || out.x ? D * size : 0);
  const Index columns = tile_columns(D, sizeof(T));
  const TileShape shape{
      kTileRows, entry.profile->charged() ? lesser(columns, kStoredColumns) : columns, 1 << 17};
  const double sum = sum_tiles<NarrowWorker<T, D>>(entry, out, shape, threads,
                                                   gradient.empty() ? nullptr : gradient.data());
  for (Index i = out.y ? 0 : out.n; i < (out.x ? size : out.n); ++i) {
    T* const point = out.point(i);
    for (Index c = 0; c < out.d; ++c) point[c] = T(gradient[c * size + i] * entry.frame.gradient);
  }
  return sum;
}

}  // namespace

template <class T>
double narrow_sums(const Entry<T>& entry, const Cloud<T>& out, int threads) {
  switch (padded_coordinates(entry.pairs.d)) {
    case 1:
      return padded_sums<T, 1>(entry, out, threads);
    case 2:
      return padded_sums<T, 2>(entry, out, threads);
    case 3:
      return padded_sums<T, 3>(entry, out, threads);
    case 5:
      return padded_sums<T, 5>(entry, out, threads);
    default:
      return padded_sums<T, kWidestNarrow>(entry, out, threads);
  }
}

template double narrow_sums(const Entry<float>&, const Cloud<float>&, int);
template double narrow_sums(const Entry<double>&, const Cloud<double>&, int);

}  // namespace kose
