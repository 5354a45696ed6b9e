"""The choice of a CPU module and of those to build, and that they agree."""

import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

from kose_ext import _lib
from kose_ext._ops import dispatch, vector_sets

ALL = ["avx512", "avx2", "sse2"]


@pytest.mark.parametrize(
    ("built", "processor", "torchs", "named", "chosen", "warns"),
    [
        (ALL, ALL, ALL, "", "avx512", False),
        (ALL, ALL, ALL[1:], "", "avx2", False),
        (ALL, ALL, ALL, "sse2", "sse2", False),
        (["avx512"], ALL, ALL[1:], "", "avx512", False),
        (["avx512"], ALL, ALL, "avx2", "avx512", True),
        (["avx512"], ALL[1:], ALL[1:], "", None, True),
        (["avx2"], ALL, ALL, "", "avx2", False),
        (["sse2"], ALL, ALL, "", "sse2", True),
        (["sse2"], ALL[2:], ALL[2:], "", "sse2", False),
    ],
)
def test_the_module_that_is_loaded(monkeypatch, built, processor, torchs, named, chosen, warns):
    monkeypatch.setattr(_lib, "is_built", built.__contains__)
    monkeypatch.setattr(vector_sets, "_processors_sets", lambda: processor)
    monkeypatch.setattr(vector_sets, "_torchs_sets", lambda: torchs)
    monkeypatch.setenv("KOSE_CPU", named)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert vector_sets.chosen_set() == chosen
    assert len(caught) == warns


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cmake"), reason="reads /proc")
@pytest.mark.parametrize(
    ("command", "count"),
    [
        (["pip", "install", "."], 1),
        (["/bin/pip3.11", "-q", "install", "-e", "."], 1),
        (["uv", "pip", "install", "."], 1),
        (["pip", "wheel", "."], 3),
        (["uv", "build"], 3),
    ],
)
def test_only_an_install_leaves_sets_out(monkeypatch, command, count):
    monkeypatch.delenv("KOSE_CPU_SETS", raising=False)
    script = Path(__file__).parents[2] / "cmake/vector_sets.cmake"
    cmake = ["cmake", "-DCMAKE_SYSTEM_PROCESSOR=x86_64", "-DCMAKE_CXX_COMPILER=c++"]
    cmake += ["-DCMAKE_POLICY_DEFAULT_CMP0057=NEW", "-P", str(script)]
    parent = [sys.executable, "-c", f"import subprocess; subprocess.run({cmake}, check=True)"]
    said = subprocess.check_output([*parent, *command], text=True)
    assert len(said.split()[-1].split(";")) == count


@pytest.mark.long
@pytest.mark.parametrize("lower", dispatch.vector_sets()[1:])
def test_a_lower_set_gives_the_same_results(monkeypatch, tmp_path, lower):
    """By the script that `make neon` runs."""
    script, path = Path(__file__).with_name("same_results.py"), tmp_path / "results.pt"
    monkeypatch.delenv("KOSE_CPU", raising=False)
    subprocess.run([sys.executable, script, "write", path], check=True)
    monkeypatch.setenv("KOSE_CPU", lower)
    said = subprocess.check_output([sys.executable, script, "compare", path], text=True)
    assert f"results of {lower} agree" in said
