// Runs a user's function on a row of ρ, a step at a time, and then its derivatives in reverse.
#pragma once

#include "common/kernel_spec.h"
#include "cpu/simd.h"

namespace kose {

class Program {
 public:
  Program() = default;
  // The first `learned` parameters get derivatives.
  Program(const KernelSpec&, const std::vector<double>& parameters, int learned);

  explicit operator bool() const { return !steps_.empty(); }
  int size() const { return int(steps_.size()); }

  // As `KernelTerms`.
  template <class T>
  void operator()(Vec<T>* rho, Vec<T>* value, Index count, const Vec<T>* charges,
                  Vec<T>* learned) const;

 private:
  struct Node : Step {
    double number = 0;   // of a parameter or a constant
    bool moves = false;  // whether a derivative passes through it
    bool used = false;   // whether the kernel's value depends on it
    // For each operand, whether this is the first to add to its derivative.
    bool opens_a = false, opens_b = false, opens_c = false;
  };
  template <class T>
  class Registers;

  std::vector<Node> steps_;  // after a place for ρ
  bool radial_ = false;
};

}  // namespace kose
