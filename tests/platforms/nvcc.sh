#!/usr/bin/env bash
# Prints the path of conda-forge's nvcc of the given version, which it fetches the first time.
set -euo pipefail
folder=$(cd "$(dirname "$0")/../.." && pwd)/build/toolkits/nvcc-$1
if [ ! -x "$folder/bin/nvcc" ]; then
  if ! installer=$(command -v micromamba || command -v mamba || command -v conda); then
    echo "nvcc $1 comes from conda-forge. Install micromamba or conda first." >&2
    exit 1
  fi
  "$installer" create -q -y -p "$folder" -c conda-forge "cuda-nvcc=$1" >&2
fi
echo "$folder/bin/nvcc"
