// A kernel as a whole loss describes it.
#pragma once

#include <vector>

#include "common/backend.h"

namespace kose {

// A step of a user's function, which python/kose_ext/_pairs/program.py records. It makes a value
// from three earlier ones, which may repeat. Value 0 is ρ, and the last is the kernel's.
struct Step {
  // clang-format off
  enum Code : int {
    kParameter, kConstant,  // whose number is `a`
    kAdd, kSubtract, kMultiply, kDivide, kPower, kExp, kLog, kLog1p, kRoot, kAbs, kTanh, kSin, kCos,
    kLess, kAtMost, kWhere
  };
  // clang-format on
  int code, a, b, c;
};
constexpr int kMostSteps = 96;

struct KernelSpec {
  int family;
  // β, or the bandwidths to average over, or none for the median; or those of the program.
  std::vector<double> constants;
  // How many numbers an array has for each entry: the program's parameters, or else bandwidths in
  // place of the constants.
  int parameters;
  std::vector<double> times;  // the multiples of the median to average over, if any
  double power;               // the inverse multiquadric's
  std::vector<int> program;   // the four numbers of each step
  bool definite;              // whether a squared MMD is known not to be negative
};

}  // namespace kose
