// Large d, and any d under a kernel of the dot product: each tile is a matrix.
#include "cpu/tiles/tile_matrix.h"

namespace kose {
namespace {

template <class T>
class WideWorker {
  using V = Vec<T>;
  using O = Ops<V>;
  static constexpr Index kWidth = kLanes<T>, kPitch = TileMatrix<T>::kPitch;

 public:
  WideWorker(const Entry<T>& entry, Totals& totals, const Cloud<T>& out)
      : entry_(entry),
        out_(out),
        matrix_(entry),
        terms_(entry.pairs, *entry.profile),
        learned_(*entry.profile),
        totals_(totals) {}

  void operator()(const Tile& tile) {
    matrix_.measure(tile);
    evaluate(tile);
    matrix_.pull(tile, out_, T(tile.coefficient * entry_.frame.gradient));
  }

 private:
  // Books the values, and leaves weight_i · weight_j · slope in the matrix.
  void evaluate(const Tile& tile) {
    const V rate(T(entry_.frame.rate));
    T* const weights = matrix_.column_weights();
    const V* const charges = reinterpret_cast<const V*>(weights);
    const bool diagonal = tile.diagonal, potentials = tile.to_columns && !totals_.potential.empty();
    const T self = T(tile.rows.begin < entry_.pairs.n ? entry_.pairs.self_y : entry_.pairs.self_x);
    V potential(0), column_potentials[kPitch], values[kPitch];
    std::fill_n(column_potentials, kPitch, V(0));
    const auto begin_row = [&](Index i) {
      if (diagonal) weights[i] *= self;
      terms_(rate, matrix_.row(i), values, matrix_.vectors(), charges, learned_.lanes());
    };
    const auto end_row = [&](Index i) __attribute__((always_inline)) {
      const T sum = xsimd::reduce_add(std::exchange(potential, V(0))), own = matrix_.row_weight(i);
      add_row_potential(totals_, tile, tile.rows.begin + i, own, sum);
      learned_.spill(totals_.learned, tile.rows.begin + i, tile.share() * own);
      if (diagonal) weights[i] = own;
    };
    // Most tiles are plain: all weights are one, with no padding and no self-pairs.
    const bool ones = !entry_.in.u && !entry_.in.v;
    if (ones && !diagonal && !potentials && tile.columns.size() % kWidth == 0) {
      const auto book = [&](Index, Index v, V slope) __attribute__((always_inline)) {
        potential += values[v];
        return slope;
      };
      return matrix_.sweep(begin_row, book, end_row);
    }
    matrix_.sweep(
        begin_row,
        [&](Index i, Index v, V slope) __attribute__((always_inline)) {
          const V own(matrix_.row_weight(i));
          potential = O::fma(values[v], charges[v], potential);
          if (potentials) column_potentials[v] = O::fma(values[v], own, column_potentials[v]);
          return slope * charges[v] * own;
        },
        end_row);
    for (Index j = 0; potentials && j < tile.columns.size(); ++j) {
      totals_.potential[tile.columns.begin + j] +=
          tile.coefficient * reinterpret_cast<const T*>(column_potentials)[j];
    }
  }

  const Entry<T>& entry_;
  const Cloud<T> out_;
  TileMatrix<T> matrix_;
  const KernelTerms<T> terms_;
  LearnedSums<T> learned_;
  Totals& totals_;
};

}  // namespace

template <class T>
double wide_sums(const Entry<T>& entry, const Cloud<T>& out, int threads) {
  if (out.y) std::fill_n(out.y, out.n * out.d, T(0));
  if (out.x) std::fill_n(out.x, out.m * out.d, T(0));
  return sum_tiles<WideWorker<T>>(entry, out, kWideTiles, threads, out);
}

template double wide_sums(const Entry<float>&, const Cloud<float>&, int);
template double wide_sums(const Entry<double>&, const Cloud<double>&, int);

}  // namespace kose
