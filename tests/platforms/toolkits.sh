#!/usr/bin/env bash
# Compiles the CUDA source with the oldest and the newest nvcc that we claim. Run it through
# `make toolkits`.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$PWD/build/toolkits

compile() {  # nvcc, architecture
  printf '%s\n' csrc/cuda/*.cu | xargs -P 2 -I SOURCE \
    "$1" -ccbin c++ -std=c++17 -O3 -arch="$2" -Werror all-warnings -Icsrc -c SOURCE -odir "$work"
  echo "It compiles for $2 with nvcc $("$1" --version | grep -o 'V[0-9][0-9.]*')."
}

oldest=$(bash tests/platforms/nvcc.sh 12.0)
compile "$oldest" sm_75
pip install -q --upgrade --target "$work/newest" nvidia-cuda-nvcc nvidia-cuda-cccl
compile "$work"/newest/nvidia/*/bin/nvcc sm_120
