// Small d: a few rows stay in registers while vectors of transposed columns stream past them.
#include "cpu/tiles.h"

namespace kose {
namespace {

constexpr Index kTileRows = 256, kTileColumns = 512;

// Points are padded with zeros to D coordinates.
template <class T, class Kernel, int D>
class NarrowWorker {
  using V = Vec<T>;
  using O = Ops<V>;
  static constexpr Index kWidth = kLanes<T>;
  static constexpr int kRows = kManyRegisters ? (D <= 3 ? 4 : 2) : (D <= 3 ? 2 : 1);

  struct Columns {  // one vector of them
    V point[D], weight, field[D], potential;
  };

 public:
  NarrowWorker(const Entry<T>& entry, Totals& totals)
      : in_(entry.in),
        scale_(T(entry.frame.scale)),
        rate_(T(entry.frame.rate)),
        totals_(totals),
        columns_(kTileColumns / kWidth) {}

  void operator()(const Tile& tile) {
    pack(tile.columns);
    for (Index i = tile.rows.begin; i < tile.rows.end; i += kRows) {
      tile.to_columns ? sweep<true>(tile, i) : sweep<false>(tile, i);
    }
    if (tile.to_columns) flush(tile);
  }

 private:
  // Spare lanes repeat the last point, with weight zero.
  void pack(Span span) {
    const T* points = in_.point(span.begin);
    const T* weights = in_.slot(span.begin);
    for (Index first = 0; first < span.size(); first += kWidth) {
      Columns& packed = columns_[first / kWidth];
      const Index last = lesser(kWidth, span.size() - first) - 1;
      for (int c = 0; c < D; ++c) {
        packed.field[c] = packed.point[c] = V(0);
        if (c >= in_.d) continue;
        packed.point[c] = scale_ * from_lanes<T>([&](Index r) {
                            return points[(first + lesser(r, last)) * in_.d + c];
                          });
      }
      packed.weight =
          from_lanes<T>([&](Index r) { return r > last ? 0 : (weights ? weights[first + r] : 1); });
      packed.potential = V(0);
    }
  }

  template <bool ToColumns>
  void sweep(const Tile& tile, Index first_row) {
    const Index rows = lesser<Index>(kRows, tile.rows.end - first_row);
    T point[kRows][D], weight[kRows];
    V field[kRows][D], potential[kRows];
    for (int r = 0; r < kRows; ++r) {
      const Index i = first_row + lesser<Index>(r, rows - 1);
      weight[r] = r < rows ? in_.weight(i) : 0;
      potential[r] = V(0);
      for (int c = 0; c < D; ++c) {
        point[r][c] = c < in_.d ? scale_ * in_.point(i)[c] : 0;
        field[r][c] = V(0);
      }
    }

    const Kernel kernel{V(rate_)};
    const bool potentials = !totals_.potential.empty(), diagonal = tile.diagonal;
    const V lanes = from_lanes<T>([](Index r) { return r; });
    Columns* const all = columns_.data();
    const Index vectors = ceil_div(tile.columns.size(), kWidth);
    for (Index j = 0; j < vectors; ++j) {
      Columns& columns = all[j];
      V column_field[D];
      if (ToColumns) std::copy_n(columns.field, D, column_field);
#pragma GCC unroll 4
      for (int r = 0; r < kRows; ++r) {
        V delta[D], rho(0);
#pragma GCC unroll 8
        for (int c = 0; c < D; ++c) {
          delta[c] = V(point[r][c]) - columns.point[c];
          rho = Kernel::add(rho, delta[c]);
        }
        Terms<V> terms = kernel(rho);
        if (!ToColumns && __builtin_expect(diagonal, false)) {
          const V self(T(first_row + r - tile.columns.begin - j * kWidth));
          terms.value = O::select(lanes == self, V(0), terms.value);
        }
        potential[r] = O::fma(terms.value, columns.weight, potential[r]);
        const V to_row = terms.slope * columns.weight, to_column = terms.slope * V(weight[r]);
#pragma GCC unroll 8
        for (int c = 0; c < D; ++c) {
          const V direction = Kernel::direction(delta[c]);
          field[r][c] = O::fma(to_row, direction, field[r][c]);
          if (ToColumns) column_field[c] = O::fma(to_column, direction, column_field[c]);
        }
        if (ToColumns && __builtin_expect(potentials, false)) {
          columns.potential = O::fma(terms.value, V(weight[r]), columns.potential);
        }
      }
      if (ToColumns) std::copy_n(column_field, D, columns.field);
    }

#pragma GCC unroll 4
    for (int r = 0; r < kRows; ++r) {
      if (r >= rows) break;
      const Index i = first_row + r;
      add_row_potential(totals_, tile, i, weight[r], xsimd::reduce_add(potential[r]));
#pragma GCC unroll 8
      for (int c = 0; c < D; ++c) {
        if (c >= in_.d) break;
        totals_.gradient[i * in_.d + c] +=
            tile.coefficient * weight[r] * xsimd::reduce_add(field[r][c]);
      }
    }
  }

  void flush(const Tile& tile) {
    for (Index j = tile.columns.begin; j < tile.columns.end; j += kWidth) {
      const Columns& columns = columns_[(j - tile.columns.begin) / kWidth];
      const Index count = lesser(kWidth, tile.columns.end - j);
      for (Index c = 0; c < in_.d; ++c) {
        const auto field = to_lanes<T>(columns.field[c] * columns.weight);
        for (Index r = 0; r < count; ++r) {
          totals_.gradient[(j + r) * in_.d + c] -= tile.coefficient * field[r];
        }
      }
      if (totals_.potential.empty()) continue;
      const auto potential = to_lanes<T>(columns.potential);
      for (Index r = 0; r < count; ++r) totals_.potential[j + r] += tile.coefficient * potential[r];
    }
  }

  const Cloud<const T> in_;
  const T scale_, rate_;
  Totals& totals_;
  Buffer<Columns> columns_;
};

}  // namespace

template <class T>
double narrow_sums(const Entry<T>& entry, const Cloud<T>& out, int threads) {
  const Tournament tournament(kTileRows, kTileColumns, 1 << 17);
  double sum = 0;
  with_spatial_kernel<Vec<T>>(entry.pairs, [&](auto tag) {
    using Kernel = typename decltype(tag)::type;
    const auto run = [&](auto width) {
      sum = sum_tiles<NarrowWorker<T, Kernel, width()>>(entry, out, tournament, threads);
    };
    switch (entry.pairs.d) {
      case 1:
        return run(std::integral_constant<int, 1>());
      case 2:
        return run(std::integral_constant<int, 2>());
      case 3:
        return run(std::integral_constant<int, 3>());
      case 4:
      case 5:
        return run(std::integral_constant<int, 5>());
      default:
        return run(std::integral_constant<int, kWidestNarrow>());
    }
  });
  return sum;
}

template double narrow_sums(const Entry<float>&, const Cloud<float>&, int);
template double narrow_sums(const Entry<double>&, const Cloud<double>&, int);

}  // namespace kose
