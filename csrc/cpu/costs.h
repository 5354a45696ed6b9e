// Nanoseconds on two threads for each count of work in choice.cpp, by algorithm. Only their ratios
// matter. `python -m bench.costs --write csrc/cpu/costs.h` measures them and writes this file.
#pragma once

#include "cpu/problem.h"

namespace kose {

constexpr int kCounts = 8;

// clang-format off
constexpr double kCosts[kAlgorithms][kCounts] = {
#if XSIMD_WITH_AVX512F
    {0, 4.98, 0, 1.17, 0, 0, 0, 0},  // crps lanes
    {19.5, 6.33, 0, 0.339, 0.364, 0.114, 0.369, 0},  // pair lanes
    {1.02e+03, 28.2, 34.3, 0, 0, 0, 0, 0},  // line
    {1.66e+03, 1.66, 4.37, 0.311, 0.998, 0.662, 0, 0},  // narrow
    {3.9e+03, 4.41, 16.5, 1.47, 0.207, 0.337, 6.81, 0},  // wide
    {1.58e+03, 1.57, 3.45, 80.7, 0.425, 2.49, 0.236, 0.307},  // differences
    {1.91e+03, 7.07, 5.65, 99.8, 0.548, 2.44, 0.261, 0.151},  // products
#else  // measured with AVX2
    {0, 1.91, 0.0375, 0.831, 0, 0, 0, 0},  // crps lanes
    {10.8, 3.58, 0, 0.285, 0.244, 0, 0.106, 0},  // pair lanes
    {668, 20.1, 31.3, 0, 0, 0, 0, 0},  // line
    {1.08e+03, 0.751, 3.32, 0.31, 0.519, 0.813, 0, 0},  // narrow
    {2.29e+03, 3.78, 9.95, 0.904, 0.139, 0.325, 2.56, 0},  // wide
    {1.58e+03, 5.84, 1.35, 11.3, 0.4, 1.47, 0.197, 0.273},  // differences
    {1.89e+03, 11.1, 2.79, 7.86, 0.797, 0.437, 0.227, 0.123},  // products
#endif
};
// clang-format on

}  // namespace kose
