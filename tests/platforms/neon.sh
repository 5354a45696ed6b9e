#!/usr/bin/env bash
# Cross-compiles the NEON kernels, and runs them under qemu with Debian's arm64 Python and PyPI's ARM
# torch, against this machine's results. Any arguments then go to pytest there, which is very slow.
# Run it through `make neon`. It needs `apt-get install g++-aarch64-linux-gnu qemu-user`, and itself
# installs nothing outside build/.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$PWD/build/neon
root=$work/root site=$work/site

if [ ! -e "$work/ready" ]; then
  mkdir -p "$work"/{lists,debs}/partial "$root"
  touch "$work/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=true
    -o Dir::State::lists="$work/lists" -o Dir::State::status="$work/status"
    -o Dir::Cache="$work" -o Dir::Cache::archives="$work/debs")
  "${apt[@]}" update
  "${apt[@]}" install -y --download-only --no-install-recommends python3 libpython3-dev libstdc++6
  for each in "$work"/debs/*.deb; do dpkg-deb -x "$each" "$root"; done
  cat >"$work/python" <<END
#!/bin/sh
PYTHONPATH=$site exec qemu-aarch64 -cpu cortex-a72 -L $root $root/usr/bin/python3 "\$@"
END
  chmod +x "$work/python"
  pip=(pip install -q --upgrade --target "$site" --only-binary :all:
    --python-version "$("$work/python" -c 'import sys; print(*sys.version_info[:2], sep=".")')"
    --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64)
  # Later torch wheels for ARM need CUDA's libraries. Pip would choose x86's dependencies.
  "${pip[@]}" --no-deps torch==2.9.1 pythran==0.18.1
  "${pip[@]}" numpy scipy tqdm sympy networkx jinja2 fsspec filelock typing_extensions pytest hypothesis
  touch "$work/ready"
fi

cmake -S . -B "$work/cmake" -G Ninja -DCMAKE_BUILD_TYPE=Release -DKOSE_CUDA=OFF -DKOSE_CPU_SETS=all \
  -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
  -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DCMAKE_CXX_FLAGS="-idirafter $root/usr/include" \
  -DPython_EXECUTABLE="$work/python" -DPython_INCLUDE_DIR="$(echo "$root"/usr/include/python3.*)" \
  -Dpybind11_DIR="$(python -m pybind11 --cmakedir)" >/dev/null
cmake --build "$work/cmake"
rm -rf "$site/kose_ext"
cp -r python/kose_ext "$site"
cmake --install "$work/cmake" --prefix "$site" >/dev/null

python tests/platforms/same_results.py write "$work/x86.pt"
"$work/python" tests/platforms/same_results.py compare "$work/x86.pt"
if [ $# -gt 0 ]; then "$work/python" -m pytest -q -p no:cacheprovider "$@"; fi
