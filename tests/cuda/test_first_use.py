"""What a build asks for, and what a first call says, under each kind of driver."""

import json
import runpy
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import kose_ext as kose
from kose_ext._ops import cuda, cuda_checks, dispatch, driver
from kose_ext._ops.portable import Portable

CPU, GPU = torch.device("cpu"), torch.device("cuda", 63)
BACKEND = Path(__file__).parents[2] / "cmake" / "build_backend.py"
REFUSED = "CUDA refused a kose-ext kernel: "


@pytest.fixture
def machine(monkeypatch):
    """Sets the driver's version as its library gives it, the build's, and each check's outcome."""

    def set_up(has, nvcc, outcomes=()):
        def get_version(pointer):
            pointer._obj.value = has
            return 0

        library = mock.Mock(return_value=mock.Mock(cuDriverGetVersion=get_version))
        library.side_effect = None if has else OSError
        monkeypatch.setattr(driver.ctypes, "CDLL", library)
        monkeypatch.setattr(cuda, "module", lambda: nvcc and object())
        monkeypatch.setattr(cuda_checks, "nvcc_version", lambda: nvcc)
        monkeypatch.setattr(cuda_checks, "disagreement", mock.Mock(side_effect=outcomes))

    yield set_up
    dispatch._for_gpu.cache_clear()


@pytest.mark.parametrize(
    ("has", "nvcc", "words"),
    [
        (None, None, "No NVIDIA driver"),
        (11080, (12, 0), "driver 525"),
        (12040, (13, 0), r"CUDA 12.4.*nvcc 13.0.*580.*cuda-nvcc<12.5' .*pip install"),
        (12040, None, r"built without.*cuda-nvcc<12.5' .*pip install"),
        (13010, None, r"built without.*run: KOSE_CUDA=ON pip install"),
    ],
)
def test_what_is_missing_is_said_once_with_its_remedy(machine, has, nvcc, words):
    machine(has, nvcc, [RuntimeError(REFUSED + "CUDA driver version is insufficient")])
    with pytest.warns(RuntimeWarning, match=words) as caught:
        backends = [dispatch.backend_for(GPU) for _ in range(2)]
    assert len(caught) == 1
    assert all(isinstance(each, Portable) for each in backends)
    assert kose.build_info()["cuda_problem"] in str(caught[0].message)


@pytest.mark.parametrize(
    ("outcome", "words"),
    [
        ("tiles", "tiles kernel disagrees"),
        (RuntimeError(REFUSED + "no kernel image is available"), "for this GPU"),
    ],
)
def test_a_lasting_fault_turns_the_kernels_off(machine, outcome, words):
    machine(12000, (12, 9), [outcome])
    assert kose.build_info()["cuda_problem"] is None
    with pytest.warns(RuntimeWarning, match=words):
        assert isinstance(dispatch.backend_for(GPU), Portable)


@pytest.mark.parametrize(
    "error",
    [torch.OutOfMemoryError("CUDA out of memory."), RuntimeError(REFUSED + "device is busy")],
)
def test_any_other_error_is_raised_and_the_check_runs_again(machine, error):
    machine(13000, (13, 0), [error, None])
    with pytest.raises(type(error)):
        dispatch.backend_for(GPU)
    assert isinstance(dispatch.backend_for(GPU), cuda.Cuda)


def test_a_first_call_inside_a_capture_says_to_call_before(machine, monkeypatch):
    machine(13000, (13, 0), [None])
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", mock.Mock(side_effect=[1, 0]))
    with pytest.raises(RuntimeError, match="before the capture"):
        dispatch.backend_for(GPU)
    assert isinstance(dispatch.backend_for(GPU), cuda.Cuda)


def test_the_check_is_small_and_finds_a_wrong_kernel():
    class Wrong(Portable):
        def contraction(self, *arguments):
            return [1.01 * each for each in super().contraction(*arguments)]

    class Counting(TorchDispatchMode):
        operators = 0

        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            self.operators += 1
            return function(*arguments, **(options or {}))

    with Counting() as count:
        assert cuda_checks.disagreement(dispatch.backend_for(CPU), CPU) is None
    assert count.operators < 3000
    assert cuda_checks.disagreement(Wrong(), CPU) == "contraction"


@pytest.mark.parametrize(
    ("has", "nvcc", "wanted", "fetched"),
    [
        (13010, None, "", True),
        (13010, None, "off", False),
        (13010, "/bin/nvcc", "", False),
        (12090, None, "", False),
        (None, None, "", False),
    ],
)
def test_a_build_fetches_nvcc_only_where_it_suits(machine, monkeypatch, has, nvcc, wanted, fetched):
    asks = runpy.run_path(str(BACKEND))["get_requires_for_build_wheel"]
    machine(has, None)
    monkeypatch.setattr("scikit_build_core.build.get_requires_for_build_wheel", lambda _: ["ninja"])
    monkeypatch.setattr("shutil.which", lambda *_, **__: nvcc)
    monkeypatch.setenv("KOSE_CUDA", wanted)
    monkeypatch.delenv("CUDACXX", raising=False)
    assert asks() == ["ninja", *[driver.PACKAGED_NVCC] * fetched]


@pytest.mark.parametrize(
    ("origin", "source"),
    [
        ({"url": "file:///a b", "dir_info": {}}, "'file:///a b'"),
        ({"url": "file:///a", "vcs_info": {"vcs": "git", "commit_id": "c0"}}, "git+file:///a@c0"),
        ({"url": "file:///a.whl", "archive_info": {}}, "PATH_TO_ITS_SOURCE"),
    ],
)
def test_the_remedy_names_the_installations_own_source(monkeypatch, origin, source):
    installed = mock.Mock(read_text=lambda _: json.dumps(origin))
    monkeypatch.setattr(driver.metadata, "distribution", lambda _: installed)
    assert driver.rebuilding((13, 0)).endswith(f"--no-cache-dir {source}")
