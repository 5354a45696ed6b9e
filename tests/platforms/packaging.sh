#!/usr/bin/env bash
# Installs the package in each way that a user might, in new environments outside the checkout, and
# runs the demo. Then it runs the loss tests with one wheel under each torch in TORCH_VERSIONS.
# It builds what is committed. Run it through `make packaging`.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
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
python -m build source --outdir built >build.log  # the sdist, and then a wheel from it
auditwheel repair --wheel-dir dist built/*.whl 2>>build.log
mv built/*.tar.gz dist
ls dist
python -m zipfile -l dist/*.whl >contents
if grep '\.libs/' contents; then exit 1; fi  # no library, least of all OpenMP's, had to be bundled
for each in $([ "$(uname -m)" = x86_64 ] && echo sse2 avx2 avx512 || echo neon); do
  grep -q "_lib/$each/_native.*\.so" contents
done
environment wheel 2.13.0
wheel/bin/pip install -q dist/*.whl
demo wheel "$has_nvcc"

environment sdist 2.13.0
CUDACXX=/nonexistent/nvcc sdist/bin/pip install -q dist/*.tar.gz
demo sdist False
[ "$(find sdist -name '_native*.so' -path '*kose_ext*' | wc -l)" = 1 ]  # only this machine's set

environment git 2.13.0
git/bin/pip install -q "git+file://$root"
demo git "$has_nvcc"

for version in ${TORCH_VERSIONS:-2.6.0 2.14.1}; do
  environment torch "$version"
  torch/bin/pip install -q dist/*.whl pytest pytest-xdist hypothesis
  (cd source && ../torch/bin/pytest -q -n 2 -rfE tests/losses --ignore tests/losses/test_other_libraries.py | tail -n 9)
  rm -rf torch
done
echo "Packaging passed."
