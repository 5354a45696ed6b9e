"""What a new process sees."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import kose_ext as kose
from kose_ext import _lib

pytestmark = pytest.mark.slow


def python(code, **settings):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", code]
    result = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout.split()


def test_every_public_name_exists():
    assert all(getattr(kose, name) is not None for name in kose.__all__)
    assert not hasattr(kose, "kernel_scores")


def test_it_imports_without_its_docstrings():
    """As under -OO, but without compiling all of torch again."""
    code = """
import importlib.machinery, torch, tqdm
loader = importlib.machinery.SourceFileLoader
loader.get_code = lambda self, name: compile(self.get_source(name), self.path, "exec", optimize=2)
import kose_ext as kose
print(all(getattr(kose, name) for name in kose.__all__), kose.energy_score.__doc__)
"""
    assert python(code) == ["True", "None"]


def test_the_stub_matches_the_native_module():
    stub = ast.parse(Path(_lib.__file__).with_name("_native.pyi").read_text())
    declared = {
        f.name: len(f.args.posonlyargs) for f in stub.body if isinstance(f, ast.FunctionDef)
    }
    modules = [
        _lib.load(each) for each in (kose.build_info()["cpu"], "cuda") if _lib.is_built(each)
    ]
    members = [each for module in modules for each in vars(module).items() if each[0][0] != "_"]
    members = [(name, f) for name, f in members if not isinstance(f, type)]
    if not _lib.is_built("cuda"):
        steps = "centre_points", "tile_terms", "finish_products"
        for name in "mixed_pair_sums", "distances", *steps:
            del declared[name]
    assert declared == {name: f.__doc__.count("arg") for name, f in members}


def test_help_does_not_import_torch():
    code = """
import sys
from kose_ext.cli import main
try:
    main(["fit", "--help"])
except SystemExit:
    print("torch" in sys.modules)
"""
    assert python(code)[-1] == "False"


def test_eager_use_imports_nothing_heavy_and_writes_nothing(tmp_path):
    code = """
import sys, torch, kose_ext as kose
y = torch.randn(9, 2, requires_grad=True)
kose.nn.MMDLoss()(y, y + 1).backward()
kose.calibrate
print(*(name in sys.modules for name in ("torch._dynamo", "scipy", "matplotlib")))
"""
    assert python(code, HOME=str(tmp_path)) == ["False"] * 3
    assert not list(tmp_path.iterdir())


def test_first_use_inside_a_compiled_function():
    code = """
import torch, kose_ext as kose
f = torch.compile(lambda y: kose.crps(y, torch.tensor(1.0)), fullgraph=True, backend="aot_eager")
print(round(f(torch.tensor([0.0, 2, 6])).item(), 4))
"""
    assert python(code) == ["0.3333"]


def test_the_environment_picks_a_vector_set():
    lowest = kose.build_info()["cpu_sets"][-1]
    assert python("import kose_ext; print(kose_ext.build_info()['cpu'])", KOSE_CPU=lowest) == [
        lowest
    ]
    with pytest.raises(AssertionError, match="KOSE_CPU=mmx is not"):
        python("import kose_ext; kose_ext.crps", KOSE_CPU="mmx")


def test_a_build_for_another_processor_warns_and_still_works():
    code = """
import warnings, torch, kose_ext as kose
from kose_ext import _lib
_lib.is_built = lambda backend: False
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", RuntimeWarning)
    value = kose.crps(torch.tensor([0.0, 2, 6]), torch.tensor(1.0))
print(*("KOSE_CPU_SETS=all" in str(each.message) for each in caught))
print(kose.build_info()["cpu"], round(value.item(), 4))
model = kose.models.Queue(kose.models.Exponential(1), kose.models.Exponential(kose.Parameter()))
print(kose.calibrate(model, model.sample(100, {"service.rate": 2}, seed=0), seed=0).converged)
"""
    assert python(code) == ["True", "torch", "0.3333", "True"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_torchs_threads_are_the_only_ones():
    code = """
import os, kose_ext as kose, torch
def state():
    names = {line.split()[-1] for line in open("/proc/self/maps")}
    runtimes = {name for name in names if "omp" in os.path.basename(name)[:7]}
    return len(runtimes), len(os.listdir("/proc/self/task"))
torch.set_num_threads(3)
y = torch.zeros(3000, 3)
before = state()
kose.energy_score(y, y)
after = state()
torch.ones(10**6).exp()
print(before[0] == after[0] == 1, after[1] - before[1], state() == after)
"""
    assert python(code) == ["True", "2", "True"]
