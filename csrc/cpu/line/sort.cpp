// One counting pass by value deals the points into buckets that fit the cache. Each bucket is then
// sorted, on its own thread, by radix passes over the leading bits in which its keys differ.
#include "cpu/line/sort.h"

#include <algorithm>
#include <vector>

#include "cpu/parallel.h"

namespace kose {
namespace {

template <class Item>
void insertion_sort(Item* items, Index size) {
  for (Index i = 1; i < size; ++i) {
    const Item item = items[i];
    Index j = i;
    for (; j > 0 && item.key < items[j - 1].key; --j) items[j] = items[j - 1];
    items[j] = item;
  }
}

int bit_width(std::uint64_t value) { return value ? 64 - __builtin_clzll(value) : 0; }

// Two radix passes leave few ties in the leading bits; runs of those are sorted in turn.
template <class Item>
void radix_sort(Item* items, Item* spare, Index size) {
  if (size <= 40) return insertion_sort(items, size);
  auto low = items[0].key, high = low;
  for (Index i = 1; i < size; ++i) {
    low = lesser(low, items[i].key);
    high = greater(high, items[i].key);
  }
  if (low == high) return;
  constexpr int kMostBits = 11;
  const int bits = lesser(kMostBits, bit_width(size) - 1);
  const int shift = greater(0, bit_width(high - low) - 2 * bits);
  const std::uint32_t digits = 1u << bits;
  const auto leading = [&](const Item& item) { return std::uint32_t((item.key - low) >> shift); };

  std::uint32_t starts[2][1 << kMostBits];
  for (auto& counts : starts) std::fill_n(counts, digits, 0);
  for (Index i = 0; i < size; ++i) {
    const std::uint32_t both = leading(items[i]);
    ++starts[0][both & (digits - 1)];
    ++starts[1][both >> bits];
  }
  for (std::uint32_t digit = 0, first = 0, second = 0; digit < digits; ++digit) {
    first += std::exchange(starts[0][digit], first);
    second += std::exchange(starts[1][digit], second);
  }
  for (Index i = 0; i < size; ++i) spare[starts[0][leading(items[i]) & (digits - 1)]++] = items[i];
  for (Index i = 0; i < size; ++i) items[starts[1][leading(spare[i]) >> bits]++] = spare[i];

  for (Index i = 1; shift > 0 && i < size; ++i) {
    if (items[i].key >= items[i - 1].key) continue;
    Index begin = i - 1, end = i + 1;
    while (begin > 0 && leading(items[begin - 1]) == leading(items[i])) --begin;
    while (end < size && leading(items[end]) == leading(items[i])) ++end;
    radix_sort(items + begin, spare, end - begin);
    i = end;
  }
}

// Calls visit(coordinate, index) for the points in [begin, end).
template <class T, class Visit>
KOSE_INLINE void visit_points(const Cloud<const T>& points, Index begin, Index end, Visit visit) {
  const Index n = points.n;
  const T *const y = points.y, *const x = points.x;
  for (Index i = begin; i < lesser(end, n); ++i) visit(y[i], i);
  for (Index i = greater(begin, n); i < end; ++i) visit(x[i - n], i);
}

// Equal intervals between two quantiles of a sample. The end buckets take the tails.
template <class T>
struct Buckets {
  double low, density, last;

  Buckets(const Cloud<const T>& points, Index count) : last(count - 1) {
    constexpr Index kSample = 64;
    T sample[kSample];
    for (Index k = 0; k < kSample; ++k) sample[k] = *points.point(k * points.size() / kSample);
    std::sort(sample, sample + kSample);
    low = sample[1];
    density = count / (sample[kSample - 2] - low);
    if (!(density > 0 && density <= DBL_MAX)) density = 1;
  }

  Index of(T coordinate) const {
    return Index(lesser(last, greater(0.0, (coordinate - low) * density)));
  }
};

}  // namespace

template <class T>
Buffer<Sorted<T>> sort_points(const Cloud<const T>& points, int threads) {
  using Item = Sorted<T>;
  const Index size = points.size();
  Buffer<Item> sorted(size);
  Item* const items = sorted.data();
  const auto item = [](T coordinate, Index i) {
    return Item{Item::key_of(coordinate), typename Item::Key(i)};
  };
  if (size <= 1 << 15) {
    visit_points(points, 0, size, [&](T coordinate, Index i) { items[i] = item(coordinate, i); });
    radix_sort(items, Buffer<Item>(size).data(), size);
    return sorted;
  }

  const Index count = lesser<Index>(512, size >> 12), parts = threads;
  const Buckets<T> buckets(points, count);
  std::vector<Index> next(parts * count), starts(count + 1, size);
  const auto deal = [&](auto place) {
    parallel_for(parts, threads, [&](Index part) {
      visit_points(points, size * part / parts, size * (part + 1) / parts,
                   [&, buckets, mine = &next[part * count]](T coordinate, Index i) {
                     place(mine[buckets.of(coordinate)]++, coordinate, i);
                   });
    });
  };
  deal([](Index, T, Index) {});
  for (Index bucket = 0, total = 0; bucket < count; ++bucket) {
    starts[bucket] = total;
    for (Index part = 0; part < parts; ++part) {
      total += std::exchange(next[part * count + bucket], total);
    }
  }
  deal([&](Index position, T coordinate, Index i) { items[position] = item(coordinate, i); });
  parallel_for(count, threads, [&](Index bucket) {
    const Index length = starts[bucket + 1] - starts[bucket];
    radix_sort(items + starts[bucket], Buffer<Item>(length).data(), length);
  });
  return sorted;
}

template Buffer<Sorted<float>> sort_points(const Cloud<const float>&, int);
template Buffer<Sorted<double>> sort_points(const Cloud<const double>&, int);

}  // namespace kose
