#!/usr/bin/env bash
# Checks the CUDA source against the oldest and newest toolkits that we claim, from PyPI. Run it
# through `make toolkits`. PyPI has the compiler only from 13, so for 12 the host compiler checks the
# source against the real headers, and no device code is made.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$PWD/build/toolkits

for version in 12.0 12.5; do
  [ -d "$work/$version" ] || pip install -q --target "$work/$version" \
    "nvidia-cuda-runtime-cu12==$version.*" "nvidia-cuda-nvcc-cu12==$version.*"
  for source in csrc/cuda/*.cu; do
    c++ -std=c++17 -fsyntax-only -w -Icsrc -x c++ - \
      -isystem "$work/$version"/nvidia/cuda_runtime/include \
      -isystem "$work/$version"/nvidia/cuda_nvcc/include <<END
#include <cuda_runtime.h>
#include <device_launch_parameters.h>
static_assert(CUDART_VERSION == ${version/./0}0);
// What nvcc itself declares.
#define __launch_bounds__(...)
#include <string>
#define __noinline__
void __syncthreads();
unsigned __ballot_sync(unsigned, int);
int __ffs(unsigned);
unsigned atomicAdd(unsigned*, unsigned);
template <class T> T __shfl_sync(unsigned, T, int);
template <class T> T __shfl_xor_sync(unsigned, T, int);
#include "$PWD/$source"
END
  done
  echo "The source suits the headers of CUDA $version."
done

pip install -q --upgrade --target "$work/newest" nvidia-cuda-nvcc nvidia-cuda-cccl
nvcc=$(echo "$work"/newest/nvidia/*/bin/nvcc)
for source in csrc/cuda/*.cu; do
  "$nvcc" -std=c++17 -O3 -arch=sm_120 -Werror all-warnings -Icsrc -c "$source" -o "$work/object.o"
done
echo "It compiles for sm_120 with nvcc $("$nvcc" --version | grep -o 'V[0-9][0-9.]*')."
