// Small d: a few rows stay in registers while vectors of transposed columns stream past them.
#include "cpu/tiles.h"

namespace kose {
namespace {

constexpr Index kTileRows = 256;

// As many as stay in L1 with their sums.
constexpr Index tile_columns(int coordinates, int bytes) {
  return coordinates * bytes <= 12 ? 1024 : coordinates * bytes <= 32 ? 512 : 256;
}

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
  NarrowWorker(const Entry<T>& entry, Totals& totals, double* gradient)
      : in_(entry.in),
        scale_(T(entry.frame.scale)),
        rate_(T(entry.frame.rate)),
        totals_(totals),
        gradient_(gradient),
        columns_(tile_columns(D, sizeof(T)) / kWidth) {}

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
    const auto visit = [&](Index j, auto plain) __attribute__((always_inline)) {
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
        if (!ToColumns && !plain && diagonal) {
          const V self(T(first_row + r - tile.columns.begin - j * kWidth));
          terms.value = O::select(lanes == self, V(0), terms.value);
        }
        potential[r] = O::fma(terms.value, columns.weight, potential[r]);
        const V to_row = plain ? terms.slope : terms.slope * columns.weight;
        const V to_column = plain ? terms.slope : terms.slope * V(weight[r]);
#pragma GCC unroll 8
        for (int c = 0; c < D; ++c) {
          const V direction = Kernel::direction(delta[c]);
          field[r][c] = O::fma(to_row, direction, field[r][c]);
          if (ToColumns) column_field[c] = O::fma(to_column, direction, column_field[c]);
        }
        if (ToColumns && !plain && potentials) {
          columns.potential = O::fma(terms.value, V(weight[r]), columns.potential);
        }
      }
      if (ToColumns) std::copy_n(column_field, D, columns.field);
    };
    // Most vectors are plain: all weights are one, with no padding and no self-pairs.
    const bool ones = !in_.u && !in_.v && !diagonal && rows == kRows;
    Index j = 0;
    if constexpr (sizeof(T) == 4 &&
                  D <= 3) {  // elsewhere it saves too little to be worth compiling
      for (; ones && j < tile.columns.size() / kWidth; ++j) visit(j, std::true_type());
    }
    for (; j < vectors; ++j) visit(j, std::false_type());

#pragma GCC unroll 4
    for (int r = 0; r < kRows; ++r) {
      if (r >= rows) break;
      const Index i = first_row + r;
      add_row_potential(totals_, tile, i, weight[r], xsimd::reduce_add(potential[r]));
#pragma GCC unroll 8
      for (int c = 0; c < D; ++c) {
        if (c >= in_.d) break;
        gradient_[i * in_.d + c] += tile.coefficient * weight[r] * xsimd::reduce_add(field[r][c]);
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
          gradient_[(j + r) * in_.d + c] -= tile.coefficient * field[r];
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
  double* const gradient_;  // (points, d)
  Buffer<Columns> columns_;
};

}  // namespace

template <class T>
double narrow_sums(const Entry<T>& entry, const Cloud<T>& out, int threads) {
  std::vector<double> gradient(out.size() * out.d);
  double sum = 0;
  with_spatial_kernel<Vec<T>>(entry.pairs, [&](auto tag) {
    using Kernel = typename decltype(tag)::type;
    const auto run = [&](auto width) {
      const Tournament tournament(kTileRows, tile_columns(width, sizeof(T)), 1 << 17);
      sum = sum_tiles(entry, out, tournament, threads, [&](Totals& totals) {
        return NarrowWorker<T, Kernel, decltype(width)::value>(entry, totals, gradient.data());
      });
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
  for (Index i = 0; i < out.size(); ++i) {
    T* const point = out.point(i);
    for (Index c = 0; point && c < out.d; ++c) {
      point[c] = T(gradient[i * out.d + c] * entry.frame.gradient);
    }
  }
  return sum;
}

template double narrow_sums(const Entry<float>&, const Cloud<float>&, int);
template double narrow_sums(const Entry<double>&, const Cloud<double>&, int);

}  // namespace kose
