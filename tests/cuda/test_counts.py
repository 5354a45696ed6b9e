"""What a step of the fused losses asks of a GPU, which can be counted without one."""

import cuda_counts
import pytest
import torch

import kose_ext as kose
from kose_ext._losses import plans
from kose_ext._ops import cuda
from kose_ext._speed import cases, steps

pytestmark = pytest.mark.skipif(cuda.module() is None, reason="the CUDA kernels were not built")


@pytest.mark.parametrize("members", [2, 4, 16])
@pytest.mark.parametrize("place", cuda_counts.PLACES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_step_is_two_passes_and_never_waits(dtype, place, members):
    for step in cuda_counts.steps(members):
        counts = cuda_counts.counted(step, dtype, cuda_counts.PLACES[place])
        assert counts.launches == step.most_launches
        assert counts.synchronisations == 0
        assert 1.4 < counts.traffic <= 1.7
        assert 0 <= counts.memory <= 0.01


@pytest.mark.parametrize("kernel", cuda_counts.MMD_KERNELS.values(), ids=repr)
def test_an_mmd_of_long_features_takes_few_launches(kernel):
    launches, reads = cuda_counts.mmd_counted(kernel, kernels=True)
    assert launches == (13 if getattr(kernel, "bandwidth", None) == "median" else 11)
    assert reads == 0
    assert cuda_counts.mmd_counted(kernel, kernels=False)[0] > launches


@pytest.mark.parametrize(
    "case",
    [a for a in cases.matching("^(?!Random)", torch.device("meta")).values() if a.captures],
    ids=lambda a: a.name,
)
def test_the_losses_that_the_check_captures_never_wait(case):
    inputs = [torch.empty(each, dtype=case.dtype, device="meta") for each in case.shapes]
    counts = cuda_counts.second_step(lambda: steps.step_of(case.ours, case.gradients)(*inputs))
    assert counts.launches > 0
    assert counts.reads == 0


@pytest.mark.parametrize("loss", [kose.energy_score, kose.crps, kose.variogram_score])
def test_a_step_on_a_graph_takes_six_launches_and_never_waits(loss):
    y = torch.empty(2, 4, 16, 30, 40, dtype=torch.bfloat16, device="meta", requires_grad=True)
    x, area = y.new_empty(2, 16, 30, 40), torch.empty(30, 1, device="meta")
    options = {"graph": kose.Graph.patches((30, 40), 3), "nan_policy": "mask", "over": (3, 4)}
    counts = cuda_counts.second_step(
        lambda: torch.autograd.grad(loss(y, x, dim=1, case_weights=area, **options), y)
    )
    assert counts.launches == 6  # of which one spreads the areas over the nodes
    assert counts.kernels[-1][0] == "graph gradients"
    assert counts.reads == counts.uploads == 0


@pytest.mark.parametrize("room", range(3))
def test_a_full_cache_keeps_the_plans_of_the_latest_step(monkeypatch, room):
    full = type(plans._plans).fromkeys(range(plans._MOST_PLANS - room))
    monkeypatch.setattr(plans, "_plans", full)
    step = next(cuda_counts.steps())
    assert cuda_counts.counted(step, torch.float32, 0)[:2] == (step.most_launches, 0)


def test_a_copy_and_a_read_would_be_counted():
    def careless(y, x, **options):
        value = kose.crps(2 * y, x, **options)
        return value * value.item()

    counts = cuda_counts.counted(
        next(cuda_counts.steps())._replace(loss=careless), torch.float32, 0
    )
    assert counts.launches > 4
    assert counts.synchronisations == 1
    assert counts.traffic > 2
    assert counts.memory > 0.5
