// A kernel as a function chosen at run time. Algorithms that store their distances call it on a row
// at a time, and so are compiled once for each metric.
#pragma once

#include <vector>

#include "common/frame.h"
#include "common/kernels.h"
#include "cpu/kernel/program.h"

namespace kose {

constexpr double kMedian = 0;  // as a bandwidth that is still to be found

// Thrown for weights or a bandwidth that are unusable, or a median with no two different points.
struct Refusal {};

// What a kernel has beyond `Pairs`: a user's program, or several bandwidths, each with its rate as
// a multiple of the rate at `Pairs::parameter`.
class Profile {
 public:
  Profile() = default;
  // With one entry's parameters, which may be `learned`. It sets the kernel in `pairs`.
  Profile(const KernelSpec&, const std::vector<double>& parameters, bool learned, Pairs& pairs);

  int mixed() const { return int(wide_.size()); }  // how many kernels are added up, or 0
  int learned() const { return learned_; }
  const Program& program() const { return program_; }
  // Whether `KernelTerms` must be told what each pair counts for.
  bool charged() const { return program_ || learned_; }
  // What turns a sum of `KernelTerms` into the derivative in that parameter.
  double learned_factor(int q, const Frame& frame) const {
    return program_ ? 1 : -frame.gradient / frame.scale * wide_[q] / bandwidths_[q];
  }

  template <class T>
  const T* ratios() const {
    if constexpr (sizeof(T) == 4) {
      return narrow_.data();
    } else {
      return wide_.data();
    }
  }

 private:
  void add_multiple(double times, int family);  // of the bandwidth

  std::vector<double> bandwidths_, wide_;
  std::vector<float> narrow_;
  Program program_;
  int learned_ = 0;
};

template <class V, class Kernel>
struct Mixed : Kernel {  // whose own rate is 1
  V common_rate;
  const typename Ops<V>::Scalar* ratios;
  int count;

  KOSE_INLINE Mixed(V rate, double power, const Profile& profile)
      : Kernel(V(1), power),
        common_rate(rate),
        ratios(profile.ratios<typename Ops<V>::Scalar>()),
        count(profile.mixed()) {}

  KOSE_INLINE Terms<V> operator()(V rho) const {
    const V scaled = common_rate * rho;
    Terms<V> sum{V(0), V(0)};
    for (int q = 0; q < count; ++q) {
      const V ratio(ratios[q]);
      const Terms<V> terms = Kernel::operator()(scaled * ratio);
      sum = {sum.value + terms.value, Ops<V>::fma(ratio, terms.slope, sum.slope)};
    }
    return sum;
  }
};

template <class Kernel, class V>
KOSE_INLINE Kernel make_kernel(V rate, double power, const Profile& profile) {
  if constexpr (std::is_constructible_v<Kernel, V, double, const Profile&>) {
    return Kernel(rate, power, profile);
  } else {
    return Kernel(rate, power);
  }
}

// Calls run(Tag<Kernel>) with the mixture of the family's kernels.
template <class V, class Run>
void with_mixed_kernel(const Pairs& pairs, Run run) {
  with_scaled_kernel<V>(pairs,
                        [&](auto tag) { run(Tag<Mixed<V, typename decltype(tag)::type>>{}); });
}

template <class T>
class KernelTerms {
 public:
  KernelTerms(const Pairs&, const Profile&);

  // Replaces each of `count` vectors of ρ with its slope, and gives its value. A charged profile
  // needs the `charges` that the pairs count for. Where one is zero, a program's terms are too. The
  // charges times the derivatives in the parameters are added to any `learned`.
  void operator()(const Vec<T>& rate, Vec<T>* rho, Vec<T>* value, Index count,
                  const Vec<T>* charges = nullptr, Vec<T>* learned = nullptr) const {
    if (profile_.program())
      return profile_.program().operator()<T>(rho, value, count, charges, learned);
    if (learned) return learn_(rate, power_, profile_, rho, value, count, charges, learned);
    apply_(rate, power_, profile_, rho, value, count);
  }

  // What `Coefficients::self_pairs` is to be multiplied by, and its derivatives in any `learned`.
  double at_zero(double* learned) const;

 private:
  void (*apply_)(const Vec<T>&, double, const Profile&, Vec<T>*, Vec<T>*, Index) = nullptr;
  void (*learn_)(const Vec<T>&, double, const Profile&, Vec<T>*, Vec<T>*, Index, const Vec<T>*,
                 Vec<T>*) = nullptr;
  const double power_;
  const bool radial_;
  const Profile& profile_;
};

// Sums of the derivatives in a kernel's parameters: in vector lanes, and then in double.
template <class T>
class LearnedSums {
 public:
  explicit LearnedSums(const Profile& profile) : lanes_(profile.learned(), Vec<T>(0)) {}

  Vec<T>* lanes() { return lanes_.empty() ? nullptr : lanes_.data(); }

  // Moves them into a row of (rows, parameters).
  void spill(std::vector<double>& totals, Index row, double times) {
    for (std::size_t q = 0; q < lanes_.size(); ++q) {
      totals[row * lanes_.size() + q] += times * xsimd::reduce_add(lanes_[q]);
      lanes_[q] = Vec<T>(0);
    }
  }

 private:
  std::vector<Vec<T>> lanes_;
};

// Adds up those rows into the derivatives, where they are wanted.
void gather_learned(const std::vector<double>& totals, const Profile&, const Frame&, double* to);

// Calls run(Tag<Metric>), where the metric may be `Inner`.
template <class V, class Run>
void with_any_metric(const Pairs& pairs, Run run) {
  pairs.family == kDot ? run(Tag<Inner>{}) : with_metric<V>(pairs, run);
}

}  // namespace kose
