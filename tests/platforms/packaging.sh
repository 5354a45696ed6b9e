#!/usr/bin/env bash
# Installs the package in each way that a user might, in new environments outside the checkout, and
# runs the demo. Then it runs the loss tests with one wheel under each torch in TORCH_VERSIONS.
# It builds what is committed. Run it through `make packaging`.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone -q "$root" source

environment() {  # name, torch version
  python -m venv "$1"
  "$1/bin/pip" install -q "torch==$2"
}

demo() {  # environment, whether it should have CUDA
  "$1/bin/kose" demo | grep converged
  "$1/bin/kose" info | grep -E "^cuda +$2"
}

has_nvcc=$(command -v nvcc >/dev/null && echo True || echo False)
python -m build source --outdir dist >build.log  # the sdist, and then a wheel from it
environment wheel 2.13.0
wheel/bin/pip install -q dist/*.whl
demo wheel "$has_nvcc"

environment sdist 2.13.0
CUDACXX=/nonexistent/nvcc sdist/bin/pip install -q dist/*.tar.gz
demo sdist False

environment git 2.13.0
git/bin/pip install -q "git+file://$root"
demo git "$has_nvcc"

for version in ${TORCH_VERSIONS:-2.6.0 2.14.1}; do
  environment torch "$version"
  torch/bin/pip install -q dist/*.whl pytest hypothesis
  (cd source && ../torch/bin/pytest -q tests/losses --ignore tests/losses/test_other_libraries.py | tail -n 1)
  rm -rf torch
done
