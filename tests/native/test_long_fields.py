"""The CPU's algorithm for a few long points that are weighted, masked or `channels_last`."""

import itertools
import math

import pytest
import torch
from torch.testing import assert_close

import fused_cases
import kose_ext as kose
from kose_ext import reference
from kose_ext._ops.problems import ALGORITHMS

DTYPES = torch.float32, torch.bfloat16, torch.float64, torch.float16


@pytest.fixture
def streaming(cpu_kernels):
    """On short points too."""
    cpu_kernels.module.force_algorithm(len(ALGORITHMS))
    yield
    cpu_kernels.module.force_algorithm(-1)


def channels_last(tensor):
    return tensor.movedim(-2, -1).contiguous().movedim(-1, -2)


def fields(n, channels, d, dtype=torch.float32):
    """(batch, members, channels, d), and the truth."""
    return torch.randn(2, n, channels, d).to(dtype), torch.randn(2, channels, d).to(dtype)


def test_every_layout_and_policy(streaming):
    fused_cases.check_energy("cpu")


@pytest.mark.parametrize("channels", [1, 2, 3, 7, 16, 20, 35])
def test_channels_around_the_edges_of_vectors_runs_and_parts(streaming, channels):
    turns = itertools.product([(2, 1.0), (5, 0.5), (11, 1.0)], ["mean", "none", "sum"])
    ways = itertools.cycle([(True, True), (True, False), (False, True), (True, True)])
    sizes = itertools.cycle([5, 16, 129, 1041, 36_000 // channels])
    for ((n, beta), how), dtype in zip(turns, itertools.cycle(DTYPES)):
        y, x = fields(n, channels, d := next(sizes), dtype)
        x[torch.rand(x.shape) < 0.2], x[1, 0] = math.nan, math.nan
        pairs = zip((y, x), next(ways), strict=True)
        options = {"coordinate_weights": torch.rand(d).round(decimals=1), "nan_policy": "mask"}
        options |= {"case_weights": 1 + torch.rand(channels), "beta": beta, "reduction": how}
        given = (channels_last(each) if last else each for each, last in pairs)
        fused_cases.check("energy_score", *given, "cpu", unbiased=0.9, **options)


@pytest.mark.parametrize("policy", ["propagate", "omit"])
def test_an_unusual_channel_leaves_its_neighbours_alone(cpu_kernels, policy):
    y, x = fields(4, 7, 300)
    y[0, 1, 0, 17], y[0, 2, 1, 299], y[0, 1, 2], y[0, :, 3] = (
        math.nan,
        math.inf,
        y[0, 0, 2],
        x[0, 3],
    )
    for channel, size in (4, 1e25), (5, 1e-25):
        y[0, :, channel] *= size
        x[0, channel] *= size
    y, x = (channels_last(each).requires_grad_() for each in (y, x))
    options = {"dim": 1, "nan_policy": policy, "reduction": "none"}
    got, expected = (
        kose.energy_score(y, x, **options),
        reference.energy_score(y.double(), x.double(), **options),
    )
    assert_close(got.double(), expected, rtol=1e-5, atol=0, equal_nan=True)
    found, right = (torch.autograd.grad(a, y, torch.ones_like(a))[0] for a in (got, expected))
    finite = expected.isfinite()
    assert_close(found.transpose(1, 2)[finite], right.transpose(1, 2)[finite], rtol=0, atol=1e-6)
    assert found.transpose(1, 2)[~finite].isnan().all()


def test_several_observations_and_only_their_gradient(streaming):
    y, x = torch.randn(3, 4, 500), torch.randn(3, 3, 500)
    x[0, 2, ::7] = math.nan
    options = {"nan_policy": "mask", "coordinate_weights": torch.rand(500)}
    got, expected = (k.energy_score(y, x.requires_grad_(), **options) for k in (kose, reference))
    assert_close(got, expected)
    assert_close(torch.autograd.grad(got, x), torch.autograd.grad(expected, x), rtol=0, atol=1e-7)


def test_close_members_lose_nothing_to_the_weights(cpu_kernels):
    y, x = fields(4, 3, 400)
    fused_cases.check("energy_score", 280 + 1e-3 * y, x, "cpu", coordinate_weights=torch.rand(400))


def test_threads_change_nothing(cpu_kernels, threads):
    y, x = (channels_last(each[:1]) for each in fields(3, 5, 50_000))
    found = []
    for count in 1, 2, 3:
        threads(count)
        value = kose.energy_score(y.requires_grad_(), x, dim=1)
        found.append((value, *torch.autograd.grad(value, y)))
    assert_close(found[1:], found[:1] * 2, rtol=0, atol=0)
