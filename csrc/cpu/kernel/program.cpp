#include "cpu/kernel/program.h"

#include <algorithm>
#include <stdexcept>

namespace kose {
namespace {

constexpr Index kChunk = 16;  // vectors, over which the choice of a step's loop is spread

// The library's long functions are kept out of line, which halves the time to compile.
#define KOSE_CALLED(name)                                   \
  template <class... V>                                     \
  __attribute__((noinline)) auto name##_of(const V&... x) { \
    return xsimd::name(x...);                               \
  }
KOSE_CALLED(pow)
KOSE_CALLED(log)
KOSE_CALLED(log1p)
KOSE_CALLED(tanh)
KOSE_CALLED(sin)
KOSE_CALLED(cos)
#undef KOSE_CALLED

template <class V>
KOSE_INLINE V exp_of(V x) {
  const V found = Ops<V>::exp2(x * V(1 / kLn2));
  return XSIMD_WITH_AVX512F ? found : Ops<V>::select(x == x, found, x);
}

template <class V>
KOSE_INLINE V power_of(V base, V exponent) {
  using T = typename Ops<V>::Scalar;
  const bool usual = xsimd::all(base >= V(kSmallestNormal<T>) && base <= V(kLargestFinite<T>) &&
                                exponent == exponent);
  return usual ? Ops<V>::exp2(exponent * Ops<V>::log2(base)) : pow_of(base, exponent);
}

}  // namespace

Program::Program(const KernelSpec& kernel, const std::vector<double>& parameters, int learned)
    : steps_{{{Step::kConstant, 0, 0, 0}, 0, true}}, radial_(kernel.family == kRadial) {
  for (std::size_t k = 0; k + 3 < kernel.program.size(); k += 4) {
    const int* const given = &kernel.program[k];
    Node step{{given[0], given[1], given[2], given[3]}};
    if (step.code == Step::kParameter || step.code == Step::kConstant) {
      step.number = (step.code == Step::kConstant ? kernel.constants : parameters).at(step.a);
      step.moves = step.code == Step::kParameter && step.a < learned;
    } else {
      for (int operand : {step.a, step.b, step.c}) step.moves |= steps_.at(operand).moves;
      step.moves &= step.code != Step::kLess && step.code != Step::kAtMost;
    }
    steps_.push_back(step);
  }
  if (size() > kMostSteps) throw std::invalid_argument("A kernel's program is too long.");
  std::vector<bool> open(size());
  const auto opens = [&](int operand) { return !open[operand] && (open[operand] = true); };
  steps_.back().used = open.back() = true;
  for (int s = size() - 1; s >= 0; --s) {
    Node& step = steps_[s];
    step.moves &= open[s];
    if (!step.used || step.code <= Step::kConstant) continue;
    for (int operand : {step.a, step.b, step.c}) steps_[operand].used = true;
    if (!step.moves) continue;
    step.opens_a = step.code != Step::kWhere && opens(step.a);
    step.opens_b = opens(step.b), step.opens_c = opens(step.c);
  }
}

// Each step's values for one chunk, and the kernel's derivatives in them.
template <class T>
class Program::Registers {
  using V = Vec<T>;
  using O = Ops<V>;

 public:
  V values[kMostSteps][kChunk], slopes[kMostSteps][kChunk];

  KOSE_INLINE void forward(const Node step, int place, Index count) {
    const V *const a = values[step.a], *const b = values[step.b], *const c = values[step.c];
    V* const to = values[place];
#define KOSE_STEP(code, formula)                         \
  case Step::code:                                       \
    for (Index k = 0; k < count; ++k) to[k] = (formula); \
    return;
    switch (step.code) {
      KOSE_STEP(kAdd, a[k] + b[k])
      KOSE_STEP(kSubtract, a[k] - b[k])
      KOSE_STEP(kMultiply, a[k] * b[k])
      KOSE_STEP(kDivide, a[k] / b[k])
      KOSE_STEP(kPower, power_of(a[k], b[k]))
      KOSE_STEP(kExp, exp_of(a[k]))
      KOSE_STEP(kLog, log_of(a[k]))
      KOSE_STEP(kLog1p, log1p_of(a[k]))
      KOSE_STEP(kRoot, xsimd::sqrt(a[k]))
      KOSE_STEP(kAbs, O::abs(a[k]))
      KOSE_STEP(kTanh, tanh_of(a[k]))
      KOSE_STEP(kSin, sin_of(a[k]))
      KOSE_STEP(kCos, cos_of(a[k]))
      KOSE_STEP(kLess, O::keep(a[k] < b[k], V(1)))
      KOSE_STEP(kAtMost, O::keep(a[k] <= b[k], V(1)))
      KOSE_STEP(kWhere, O::select(a[k] != V(0), b[k], c[k]))
    }
#undef KOSE_STEP
  }

  KOSE_INLINE void backward(const Node* steps, int place, Index count) {
    const Node step = steps[place];
    const V *const a = values[step.a], *const b = values[step.b];
    const V *const own = values[place], *const g = slopes[place];
#define KOSE_TO(operand, formula)                                                  \
  if (V* const to = slopes[step.operand]; steps[step.operand].moves) {             \
    for (Index k = 0; step.opens_##operand && k < count; ++k) to[k] = (formula);   \
    for (Index k = 0; !step.opens_##operand && k < count; ++k) to[k] += (formula); \
  }
    // clang-format off
    switch (step.code) {
      case Step::kAdd:      KOSE_TO(a, g[k]) KOSE_TO(b, g[k]) return;
      case Step::kSubtract: KOSE_TO(a, g[k]) KOSE_TO(b, -g[k]) return;
      case Step::kMultiply: KOSE_TO(a, g[k] * b[k]) KOSE_TO(b, g[k] * a[k]) return;
      case Step::kDivide:   KOSE_TO(a, g[k] / b[k]) KOSE_TO(b, -g[k] * own[k] / b[k]) return;
      case Step::kPower:    KOSE_TO(a, g[k] * by_base(a[k], b[k], own[k]))
                            KOSE_TO(b, g[k] * O::keep(a[k] != V(0), own[k] * log_of(a[k]))) return;
      case Step::kExp:      KOSE_TO(a, g[k] * own[k]) return;
      case Step::kLog:      KOSE_TO(a, g[k] / a[k]) return;
      case Step::kLog1p:    KOSE_TO(a, g[k] / (V(1) + a[k])) return;
      case Step::kRoot:     KOSE_TO(a, g[k] / (own[k] + own[k])) return;
      case Step::kAbs:      KOSE_TO(a, g[k] * O::sign(a[k])) return;
      case Step::kTanh:     KOSE_TO(a, g[k] * (V(1) - own[k] * own[k])) return;
      case Step::kSin:      KOSE_TO(a, g[k] * cos_of(a[k])) return;
      case Step::kCos:      KOSE_TO(a, -g[k] * sin_of(a[k])) return;
      case Step::kWhere:    KOSE_TO(b, O::keep(a[k] != V(0), g[k]))
                            KOSE_TO(c, O::keep(a[k] == V(0), g[k])) return;
    }
      // clang-format on
#undef KOSE_TO
  }

 private:
  static KOSE_INLINE V by_base(V base, V exponent, V power) {
    if (xsimd::all(base != V(0))) return exponent * power / base;
    return O::keep(exponent != V(0), exponent * pow_of(base, exponent - V(1)));
  }
};

template <class T>
void Program::operator()(Vec<T>* rho, Vec<T>* value, Index count, const Vec<T>* charges,
                         Vec<T>* learned) const {
  using V = Vec<T>;
  using O = Ops<V>;
  const Node* const steps = steps_.data();
  const int last = size() - 1;
  Registers<T> own;
  for (int s = 1; s <= last; ++s) {
    if (steps[s].code <= Step::kConstant)
      std::fill_n(own.values[s], lesser(count, kChunk), V(T(steps[s].number)));
  }
  if (!steps[0].moves) std::fill_n(own.slopes[0], kChunk, V(0));
  std::fill_n(own.slopes[last], kChunk, V(1));
  for (Index first = 0; first < count; first += kChunk) {
    const Index length = lesser(kChunk, count - first);
    const V *const given = own.values[0], *const charge = charges + first;
    for (Index k = 0; k < length; ++k) own.values[0][k] = rho[first + k];
    for (int s = 1; s <= last; ++s) {
      if (steps[s].used && steps[s].code > Step::kConstant) own.forward(steps[s], s, length);
    }
    for (int s = last; s > 0; --s) {
      if (steps[s].moves && steps[s].code > Step::kConstant) own.backward(steps, s, length);
    }
    // A function of the distance need have no derivative where that is zero.
    const V tie = radial_ ? V(0) : V(T(NAN));
    for (Index k = 0; k < length; ++k) {
      const auto counts = charge[k] != V(0);
      value[first + k] = O::keep(counts, own.values[last][k]);
      rho[first + k] = O::keep(counts && given[k] != tie, own.slopes[0][k]);
    }
    for (int s = 1; learned && s <= last; ++s) {
      if (steps[s].code != Step::kParameter || !steps[s].moves) continue;
      V sum = learned[steps[s].a];
      for (Index k = 0; k < length; ++k) {
        const V slope = own.slopes[s][k];
        sum += O::keep(charge[k] != V(0) && (given[k] != tie || slope == slope), charge[k] * slope);
      }
      learned[steps[s].a] = sum;
    }
  }
}

template void Program::operator()<float>(Vec<float>*, Vec<float>*, Index, const Vec<float>*,
                                         Vec<float>*) const;
template void Program::operator()<double>(Vec<double>*, Vec<double>*, Index, const Vec<double>*,
                                          Vec<double>*) const;

}  // namespace kose
