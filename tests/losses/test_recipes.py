"""The functions of docs/recipes.md give what they claim. test_documents.py runs the rest."""

import functools
import math
import os
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

import kose_ext as kose

PAGE = Path(__file__).parents[2] / "docs" / "recipes.md"


@functools.cache
def recipes():
    blocks = re.findall(r"^```python\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.S | re.M)
    names = {}
    exec("\n".join(blocks), names)
    return SimpleNamespace(**names)


def test_the_kernel_inception_distance_is_that_of_torchmetrics():
    kid = pytest.importorskip("torchmetrics.image.kid")
    real, generated = torch.rand(2, 80, 48, dtype=torch.float64)
    mean, deviation = recipes().kid(real, 1.1 * generated, subsets=3, size=80)
    assert_close(mean, kid.poly_mmd(real, 1.1 * generated))
    assert deviation < 1e-12


@pytest.mark.long
def test_the_threshold_weighted_crps_is_that_of_scoringrules():
    scoringrules = pytest.importorskip("scoringrules")
    ensemble, observation = torch.randn(30, 9).double(), torch.randn(30).double()
    expected = scoringrules.twcrps_ensemble(
        observation.numpy(), ensemble.numpy(), a=0.5, estimator="fair", backend="numpy"
    )
    got = recipes().threshold_weighted_crps(ensemble, observation, 0.5, reduction="none")
    assert_close(got, torch.from_numpy(expected))


def test_a_score_on_the_globe_does_not_depend_on_where_longitude_starts():
    own = recipes()
    options = {"dim": 1, "over": (3, 4), "case_weights": own.area, "nan_policy": "mask"}
    turned = (each.roll(77, -1) for each in (own.forecast, own.truth))
    assert_close(kose.energy_score(*turned, graph=own.globe, **options), own.local)


def test_the_variables_losses_average_to_the_whole():
    assert_close(torch.tensor(list(recipes().logged.values())).mean(), recipes().pointwise)


def test_the_witness_finds_the_rows_that_drifted():
    old, new = torch.randn(1000, 10), torch.randn(200, 10)
    new[:20] = 3 + new[:20] / 2
    found = recipes().witness(new, old, kose.Gaussian(2.0)).topk(20).indices
    assert sorted(found.tolist()) == list(range(20))


def test_a_stein_step_follows_its_definition():
    x, scores = torch.randn(2, 30, 2, dtype=torch.float64)
    deltas = x[:, None] - x
    gram = (-deltas.square().sum(-1) / 8).exp()
    direction = (gram @ scores + (gram[..., None] * deltas / 4).sum(1)) / 30
    assert_close(recipes().stein_step(x, scores, 2.0, 0.1), x + 0.1 * direction)


def masked_fields():
    """Most of the second half of the batch is missing."""
    forecast, truth = torch.randn(6, 4, 10).double(), torch.randn(6, 10).double()
    truth[3:, 2:] = math.nan
    return forecast, truth


def test_a_streaming_metric_is_that_of_all_the_batches():
    (forecast, truth), metric = masked_fields(), recipes().StreamingCRPS()
    for rows in slice(0, 1), slice(1, 4), slice(4, 6):
        metric.update(forecast[rows], truth[rows], dim=1, nan_policy="mask")
    assert_close(metric.compute(), kose.crps(forecast, truth, dim=1, nan_policy="mask"))


def _data_parallel(rank, forecast, truth):
    def gradient(model, loss, rows):
        model.zero_grad()
        loss(model(forecast[rows]), truth[rows]).backward()
        return next(model.parameters()).grad.clone()

    model, own = torch.nn.Linear(10, 10).double(), slice(3 * rank, 3 * rank + 3)
    plain = functools.partial(kose.crps, dim=1, nan_policy="mask")
    expected = gradient(model, plain, slice(None))
    shared = torch.nn.parallel.DistributedDataParallel(model)
    assert_close(gradient(shared, recipes().crps_over_ranks, own), expected)
    assert (gradient(shared, plain, own) - expected).norm() > 0.2 * expected.norm()


def _on_two_ranks(rank, store):
    from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh

    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    page = recipes()
    torch.manual_seed(0)
    _data_parallel(rank, *masked_fields())

    forecast, truth = torch.randn(5, 4, 12).double().requires_grad_(), torch.randn(5, 12).double()
    forecast.detach()[0, 1] = forecast.detach()[0, 0]
    for recipe, loss, axis in [
        (page.crps_of_split_members, kose.crps, 1),
        (page.energy_score_of_split_grid, kose.energy_score, 2),
    ]:
        own = forecast.detach().chunk(2, axis)[rank].contiguous().requires_grad_()
        got = recipe(own, truth if axis == 1 else truth.chunk(2, 1)[rank])
        expected = loss(forecast, truth, dim=1)
        assert_close(got, expected)
        (whole,) = torch.autograd.grad(expected, forecast)
        assert_close(torch.autograd.grad(got, own)[0], whole.chunk(2, axis)[rank])

    mesh = init_device_mesh("cpu", (2,))
    shards = [distribute_tensor(each.detach(), mesh, [Shard(0)]) for each in (forecast, truth)]
    got = page.crps_of_dtensors(shards[0].requires_grad_(), shards[1])
    expected = kose.crps(forecast, truth, dim=1)
    assert_close(got, expected)
    (gradient,) = torch.autograd.grad(got, shards[0])
    assert_close(gradient.full_tensor(), torch.autograd.grad(expected, forecast)[0])
    dist.destroy_process_group()


@pytest.mark.slow
@pytest.mark.skipif(not dist.is_available(), reason="torch was built without distributed")
def test_the_recipes_for_several_ranks(tmp_path):
    torch.multiprocessing.spawn(_on_two_ranks, (tmp_path / "store",), nprocs=2)
