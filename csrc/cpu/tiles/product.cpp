// Σ Kᵢⱼ Lᵢⱼ of two kernels' matrices, a tile of each at a time. The gradient in either matrix is
// the other.
//
// To centre them takes a first pass, for their margins. Both are centred before they are
// multiplied, and each is first taken less a typical value, so that no large common part has to
// cancel.
#include "common/cpu.h"
#include "cpu/task.h"
#include "cpu/tiles/tile_matrix.h"

namespace kose {
namespace {

// One entry of a factor.
template <class T>
struct Side {
  Pairs pairs;
  Profile profile;
  std::optional<Entry<T>> entry;
  Cloud<T> out;
  T* const to_parameters;
  T typical = 0;
  std::vector<double> sums, learned;
  std::vector<T> margins;  // padded to whole vectors

  Side(const Product& product, const Factor& factor, Index index, int threads)
      : pairs{product.batch,      product.n,           product.m, factor.d, 0, 0, 0,
              double(!product.m), double(!!product.m), 0},
        out(pairs, {factor.to_rows, factor.to_columns, 0, 0}, index),
        to_parameters(at<T>(factor.to_parameters, index * factor.kernel.parameters)) {
    const Arrays in{factor.rows, factor.columns, 0, 0};
    const T* const given = at<const T>(factor.parameters, index * factor.kernel.parameters);
    profile =
        Profile(factor.kernel, {given, given + factor.kernel.parameters}, to_parameters, pairs);
    if (pairs.parameter == kMedian) {
      const Points rows = points_at(Cloud<const T>(pairs, in, index).y, pairs.n, pairs.d);
      pairs.parameter = median_bandwidth(find_median<T>({rows, {}}, pairs.d, pairs.family, threads),
                                         pairs.family);
    }
    entry.emplace(pairs, in, index, &profile);
    sums.resize(out.size());
    learned.resize(out.size() * profile.learned());
    margins.resize(out.size() + kLanes<T>);
  }

  // What turns the values of `KernelTerms` into the kernel's.
  double unit() const { return entry->frame.value / greater(1, profile.mixed()); }

  void fill_gradients(T value) const {
    if (out.y) std::fill_n(out.y, out.n * out.d, value);
    if (out.x) std::fill_n(out.x, out.m * out.d, value);
    if (to_parameters) std::fill_n(to_parameters, profile.learned(), value);
  }

  // Székely and Rizzo's U-centring, or plain double centring.
  void find_margins(bool unbiased) {
    const double n = pairs.n;
    double total = 0;
    for (double each : sums) total += each;
    for (Index i = 0; i < pairs.n; ++i) {
      margins[i] = T((sums[i] - total / (2 * (n - unbiased))) / (n - 2 * unbiased));
    }
  }

  void write_learned(double factor) const {
    std::vector<double> found(profile.learned());
    gather_learned(learned, profile, entry->frame, found.data());
    for (std::size_t q = 0; q < found.size(); ++q) to_parameters[q] = T(factor * found[q]);
  }
};

// A thread's tile of one factor.
template <class T>
class Half {
  using V = Vec<T>;
  static constexpr Index kWidth = kLanes<T>;

 public:
  static constexpr Index kPitch = TileMatrix<T>::kPitch;
  TileMatrix<T> matrix;

  Half(Side<T>& side, bool self_pairs)
      : matrix(*side.entry),
        side_(side),
        terms_(side.pairs, side.profile),
        learned_(side.profile),
        rate_(T(side.entry->frame.rate)),
        self_pairs_(self_pairs) {}

  // The centred values of a row that holds ρ, which is left holding slopes unless it is a copy.
  // Pairs that do not count get zero.
  KOSE_INLINE void evaluate(const Tile& tile, Index i, V* rho, V* values) {
    T* const weights = matrix.column_weights();
    const V* const counted = reinterpret_cast<const V*>(weights);
    const Index vectors = matrix.vectors();
    if (tile.diagonal) weights[i] = self_pairs_;
    terms_(rate_, rho, values, vectors, counted);
    const V typical(side_.typical), own(side_.margins[tile.rows.begin + i]);
    const T* const margins = &side_.margins[tile.columns.begin];
    for (Index v = 0; v < vectors; ++v)
      values[v] = (values[v] - typical - own - load(margins + v * kWidth)) * counted[v];
    if (tile.diagonal) weights[i] = 1;
  }

  T first_value() {
    const Tile tile{{0, 1}, {side_.pairs.n > 1, 1 + (side_.pairs.n > 1)}, 1, false, false};
    V values[kPitch];
    matrix.measure(tile);
    evaluate(tile, 0, matrix.row(0), values);
    return values[0].get(0);
  }

  void add_sums(const Tile& tile) {
    V values[kPitch], columns[kPitch];
    std::fill_n(columns, kPitch, V(0));
    matrix.measure(tile);
    for (Index i = 0; i < tile.rows.size(); ++i) {
      evaluate(tile, i, matrix.row(i), values);
      V sum(0);
      for (Index v = 0; v < matrix.vectors(); ++v) sum += values[v], columns[v] += values[v];
      side_.sums[tile.rows.begin + i] += xsimd::reduce_add(sum);
    }
    for (Index j = 0; tile.to_columns && j < tile.columns.size(); ++j)
      side_.sums[tile.columns.begin + j] += reinterpret_cast<const T*>(columns)[j];
  }

  // A row's part of the derivatives in the parameters, from the other factor's values.
  void learn(const Tile& tile, Index i, const V* others) {
    if (!learned_.lanes()) return;
    V rho[kPitch], values[kPitch];
    std::copy_n(matrix.row(i), matrix.vectors(), rho);
    terms_(rate_, rho, values, matrix.vectors(), others, learned_.lanes());
    learned_.spill(side_.learned, tile.rows.begin + i, tile.share());
  }

  void pull(const Tile& tile, double factor) {
    if (!side_.out.y && !side_.out.x) return;
    matrix.sweep([](Index) {}, [](Index, Index, V slope) { return slope; }, [](Index) {});
    const double own = side_.entry->frame.gradient / greater(1, side_.profile.mixed());
    matrix.pull(tile, side_.out, T(tile.coefficient * own * factor));
  }

 private:
  Side<T>& side_;
  const KernelTerms<T> terms_;
  LearnedSums<T> learned_;
  const V rate_;
  const bool self_pairs_;
};

// Books a tile's part of the sum, and leaves in each matrix its slopes times the other's values.
template <class T>
void multiply(const Tile& tile, Half<T>& k, Half<T>& l, bool learns, double* shares) {
  using V = Vec<T>;
  V of_k[Half<T>::kPitch], of_l[Half<T>::kPitch], rho[Half<T>::kPitch];
  k.matrix.measure(tile), l.matrix.measure(tile);
  const Index vectors = k.matrix.vectors();
  for (Index i = 0; i < tile.rows.size(); ++i) {
    V *const first = k.matrix.row(i), *const second = l.matrix.row(i), sum(0);
    if (learns) {
      k.evaluate(tile, i, std::copy_n(first, vectors, rho) - vectors, of_k);
      l.evaluate(tile, i, std::copy_n(second, vectors, rho) - vectors, of_l);
      k.learn(tile, i, of_l), l.learn(tile, i, of_k);
    }
    k.evaluate(tile, i, first, of_k), l.evaluate(tile, i, second, of_l);
    for (Index v = 0; v < vectors; ++v) {
      sum = Ops<V>::fma(of_k[v], of_l[v], sum);
      first[v] *= of_l[v], second[v] *= of_k[v];
    }
    shares[tile.rows.begin + i] += tile.share() * xsimd::reduce_add(sum);
  }
}

template <class T>
double entry_sum(const Product& product, Side<T>& k, Side<T>& l, int threads) {
  const bool finite = k.entry->frame.finite() && l.entry->frame.finite();
  for (const Side<T>* side : {&k, &l}) side->fill_gradients(finite ? 0 : T(NAN));
  if (!finite) return NAN;
  const bool centres = !product.m, self_pairs = !product.unbiased;
  for (Side<T>* side : {&k, &l}) {
    if (!centres) break;
    side->typical = Half<T>(*side, self_pairs).first_value();
    play_tiles(side->pairs, kWideTiles, true, true, threads, [&]() -> Worker {
      return [own = std::make_shared<Half<T>>(*side, self_pairs)](const Tile& tile) {
        own->add_sums(tile);
      };
    });
    side->find_margins(product.unbiased);
  }

  // Among the rows themselves, the tiles have each pair once.
  const double factor = centres ? 2.0 / product.n / (product.n - 3 * product.unbiased) : 1;
  const bool learns = k.to_parameters || l.to_parameters;
  std::vector<double> shares(k.out.size());
  play_tiles(k.pairs, kWideTiles, k.out.y || l.out.y, k.out.x || l.out.x, threads, [&]() -> Worker {
    return [&, first = std::make_shared<Half<T>>(k, self_pairs),
            second = std::make_shared<Half<T>>(l, self_pairs)](const Tile& tile) {
      multiply(tile, *first, *second, learns, shares.data());
      first->pull(tile, factor * l.unit()), second->pull(tile, factor * k.unit());
    };
  });
  const double whole = factor * k.unit() * l.unit();
  k.write_learned(whole), l.write_learned(whole);
  double sum = 0;
  for (double each : shares) sum += each;
  return whole * sum;
}

}  // namespace

bool product_sums(const Context& context, const Product& product, const Factor& k, const Factor& l,
                  Address values) {
  const double pairs = double(product.n) * (product.m ? product.m : product.n);
  try {
    with_dtype(context, [&](auto zero) {
      using T = decltype(zero);
      const double cycles = pairs * (k.d + l.d + 64) / kLanes<T>;
      for_each_entry(product.batch, context.threads, cycles, [&](Index entry, int threads) {
        Side<T> first(product, k, entry, threads), second(product, l, entry, threads);
        *at<T>(values, entry) = T(entry_sum(product, first, second, threads));
      });
    });
  } catch (const Refusal&) {
    return false;
  }
  return true;
}

}  // namespace kose
