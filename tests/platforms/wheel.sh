#!/usr/bin/env bash
# Leaves an sdist in dist/, and a manylinux wheel built from it. Run it through `make wheel`.
# Kernels from an nvcc 12 run on drivers for CUDA 12 and 13, and 12.9 knows the newest GPUs.
set -euo pipefail
cd "$(dirname "$0")/../.."
CUDACXX=$(bash tests/platforms/nvcc.sh 12.9)
export CUDACXX CUDAHOSTCXX=${CXX:-c++} KOSE_CUDA=ON KOSE_CPU_SETS=all KOSE_GPUS=all

rm -rf build/wheel
python -m build --outdir build/wheel
auditwheel repair --wheel-dir dist build/wheel/*.whl
mv build/wheel/*.tar.gz dist
ls dist
