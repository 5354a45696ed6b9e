// Nanoseconds on two threads for each count of work in choice.cpp, by algorithm. Only their ratios
// matter. `python -m bench.costs --write csrc/cpu/costs.h` measures them and writes this file.
#pragma once

#include "cpu/problem.h"

namespace kose {

constexpr int kCounts = 7;

// clang-format off
constexpr double kCosts[kAlgorithms][kCounts] = {
#if XSIMD_WITH_AVX512F
    {0, 3.03, 0, 1.44, 0, 0, 0},  // crps lanes
    {16.8, 7.73, 0, 0.426, 0.507, 0, 0.332},  // pair lanes
    {1.29e+03, 31.2, 0, 42.1, 0, 0, 0},  // line
    {1.88e+03, 1.89, 8.36, 0.307, 1.39, 0.568, 0},  // narrow
    {6.03e+03, 6.39, 13.7, 1.73, 0.296, 0.392, 4.76},  // wide
    {2.65e+03, 85.4, 2.31, 1.09, 0.408, 0.814, 0.329},  // differences
    {4.53e+03, 103, 9.11, 1.97, 0.215, 0.304, 0.226},  // products
#else  // measured with AVX2
    {0, 2.58, 0.222, 1.33, 0, 0, 0},  // crps lanes
    {19.7, 5.33, 0, 0.414, 0.362, 0, 0.17},  // pair lanes
    {889, 28.5, 0.156, 51.5, 0, 0, 0},  // line
    {2e+03, 1.04, 3.99, 0.51, 0.884, 1.06, 0},  // narrow
    {5.39e+03, 5.28, 13.1, 1.47, 0.213, 0.533, 4.07},  // wide
    {2.12e+03, 111, 0.855, 0.967, 0.457, 0.561, 0.437},  // differences
    {4.17e+03, 89.6, 6.18, 1.49, 0.104, 0.234, 0.235},  // products
#endif
};
// clang-format on

}  // namespace kose
