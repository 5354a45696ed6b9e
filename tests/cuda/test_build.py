"""What can be checked of the real CUDA build without a GPU."""

import os
import re
import shutil
from collections import Counter

import cuda_loops
import cuda_paths
import cuda_resources
import pytest
import torch

import kose_ext as kose
from kose_ext._lib.structs import Context, Rows
from kose_ext._ops import cuda, dispatch

# Instructions for each byte where they are over the target of 10, as docs/cuda-kernels.md says.
MISSED = {("crps", "bfloat16", 16): 13.1, ("energy_score", "bfloat16", 16): 14}
needs_nvcc = pytest.mark.skipif(
    not shutil.which("nvcc"), reason="no nvcc: the kernels were not compiled"
)


@pytest.mark.long
@needs_nvcc
@pytest.mark.slow
@pytest.mark.parametrize("architecture", [75, 90])
def test_float32_pairwise_kernels_do_not_spill(architecture):
    usages = cuda_resources.compile_all(architecture)
    assert {"tile_gradients", "narrow, d ≤ 8", "curvature"} <= {each.kernel for each in usages}
    assert cuda_resources.spilling(usages) == []


needs_nvdisasm = pytest.mark.skipif(not cuda_loops.nvdisasm(), reason="no nvdisasm")


@needs_nvcc
@needs_nvdisasm
@pytest.mark.slow
def test_the_inner_loops_are_short(tmp_path):
    usages = cuda_resources.compile_all(80, tmp_path, "pairs_ensembles", "matrix_tiles")
    assert cuda_resources.spilling(usages) == []
    counts = {each[:2]: each.instructions for each in cuda_loops.count_all(tmp_path)}
    for function in "Riesz, β = 1", "Gaussian", "Laplacian":
        assert 5 < counts["ensemble, d ≤ 1", function] < 30
    for step in "tile distances", "tile gradients":  # a difference and a product cannot take less
        assert 2 < counts[step, "Euclidean"] < 2.3


@needs_nvcc
@needs_nvdisasm
@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("architecture", [80, 90])
def test_a_pair_of_short_points_takes_few_instructions(tmp_path, architecture):
    usages = cuda_resources.compile_all(architecture, tmp_path, "pairs_narrow")
    assert cuda_resources.spilling(usages) == []
    # The longest of each, since there is also a loop that makes no gradient.
    counts = {each[:2]: each.instructions for each in sorted(cuda_loops.count_all(tmp_path))}
    for function in "Riesz, β = 1", "Gaussian":  # a coordinate cannot take less than three
        assert 9 < counts["narrow, d ≤ 3", function] <= 17
        assert 96 < counts["narrow, d ≤ 32", function] <= 125


@needs_nvcc
@needs_nvdisasm
@pytest.mark.slow
@pytest.mark.long
def test_the_fused_losses_take_few_instructions_a_byte(tmp_path):
    assert cuda_resources.spilling(cuda_resources.compile_all(80, tmp_path)) == []
    for each in cuda_paths.count_all(tmp_path):
        pairs = each.members * (each.members + 1) / 2
        assert each.instructions > 5 * pairs  # or the count has missed some of the work
        assert each.per_byte <= MISSED.get(each[:3], 10), each


def test_no_two_headers_of_a_module_define_one_name():
    """The linker would merge their members without a word."""
    for backend in "cpu", "cuda":
        folders = (cuda_resources.SOURCES / each for each in ("common", backend))
        text = "".join(
            each.read_text("utf-8") for folder in folders for each in folder.rglob("*.*h")
        )
        names = Counter(re.findall(r"^(?:struct|class) (\w+) [:{]", text, re.M))
        assert len(names) > 30
        assert [name for name, count in names.items() if count > 1] == []


def test_a_spill_would_be_noticed():
    report = """Compiling entry function '_Z11tile_kernelIfiEvv' for 'sm_80'
        8 bytes stack frame, 4 bytes spill stores, 12 bytes spill loads
        Used 255 registers, used 1 barriers, 512 bytes smem"""
    assert cuda_resources.spilling(cuda_resources.parse(report)) == [
        ("tile", "float32", 255, 512, 16, 128)
    ]


@needs_nvcc
@pytest.mark.skipif(os.environ.get("KOSE_CUDA", "").upper() == "OFF", reason="CUDA is switched off")
def test_the_build_found_nvcc():
    assert kose.build_info()["cuda"]
    assert int(kose.build_info()["nvcc"].partition(".")[0]) >= 12


@pytest.mark.skipif(
    cuda.module() is None or torch.cuda.is_available(), reason="needs CUDA and no GPU"
)
def test_without_a_driver_a_launch_is_an_error():
    with pytest.raises(RuntimeError, match="CUDA refused"):
        cuda.module().lindley(Context(False, scratch=16), Rows(1, 1, 1), 0, 0, 0, 0)


@pytest.mark.gpu
@pytest.mark.hardware("the emulator has one device and no streams")
@pytest.mark.parametrize("index", [0, 1])
def test_work_stays_on_the_tensors_device_and_stream(index):
    if index >= torch.cuda.device_count():
        pytest.skip("needs a second GPU")
    device = torch.device("cuda", index)
    assert isinstance(dispatch.backend_for(device), cuda.Cuda)
    y = torch.randn(3000, 3)
    expected, stream = kose.energy_score(y, y + 1), torch.cuda.Stream(device)
    with torch.cuda.stream(stream), torch.cuda.device(0):
        moved = y.to(device)
        torch.cuda._sleep(10**7)
        got = [kose.energy_score(moved, moved + 1) for _ in range(2)]
    stream.synchronize()
    assert got[0].device == device
    assert got[0] == got[1]
    torch.testing.assert_close(got[0].cpu(), expected)
