"""The permutation test: its statistic, its level and its power."""

import itertools
import math
import pickle

import numpy as np
import pytest
import scipy.stats
import torch

import kose_ext as kose
from kose_ext import reference
from kose_ext._losses import labelled_sums, permutations
from kose_ext._pairs import distances
from sampling import at_least, plausible

KERNELS = [
    kose.Gaussian(),
    kose.Riesz(),
    kose.Riesz(0.5),
    kose.Laplacian(times=(0.5, 2)),
    kose.InverseMultiquadric(torch.tensor([1.0, 4.0]), 1),
]


def agrees(x, y, kernel, tolerance=1e-6):
    got = kose.mmd_test(x, y, kernel, permutations=99, seed=1, scale=False)
    twin = reference.mmd_test(x.double(), y.double(), kernel, permutations=99, seed=1, scale=False)
    exact = reference.mmd2(x.double(), y.double(), kernel).item()
    size = x.double().std().item() ** kernel.beta if isinstance(kernel, kose.Riesz) else 1
    assert twin.statistic == pytest.approx(exact, rel=0, abs=1e-11 * size)
    assert got.statistic == pytest.approx(exact, rel=0, abs=tolerance * size)
    assert got.p_value == twin.p_value


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(labelled_sums, "_ROWS", 16)
    monkeypatch.setattr(labelled_sums, "_COLUMNS", 48)
    monkeypatch.setattr(distances, "_MOST_GATHERED", 2000)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("shape", [(2, 3, 1), (70, 43, 3), (12, 85, 6), (50, 46, 40)], ids=str)
def test_it_agrees_with_its_twin_and_with_mmd2(device, small_tiles, kernel, shape):
    n, m, d = shape
    agrees(torch.randn(n, d, device=device), 0.1 + torch.randn(m, d, device=device), kernel)


@pytest.mark.parametrize("kernel", KERNELS[:2], ids=repr)
@pytest.mark.parametrize(
    "spoil",
    [
        lambda z: z + 1e5,
        lambda z: z * 1e25,
        lambda z: z * 1e-25,
        lambda z: z[torch.randint(9, (len(z),))],
        lambda z: z + 1e3 * z[:, :1].sign(),
        lambda z: z.index_fill(0, torch.tensor(3), 1e9),
    ],
)
def test_awkward_points(small_tiles, kernel, spoil):
    agrees(*spoil(torch.randn(110, 12)).split([60, 50]), kernel, 1e-5)


def test_a_bandwidth_far_too_wide_still_sees_a_shift():
    x, y = torch.randn(100, 5), 1 + torch.randn(100, 5)
    with torch.autocast("cpu"):
        assert kose.mmd_test(x, y, kose.Gaussian(1e5), permutations=99).p_value == 0.01


def test_the_p_value_is_that_of_all_splits_even_with_ties():
    z = torch.tensor([0.0, 0, 1, 0, 1, 1, 2, 1, 1]).double() / 3
    kernel, count = kose.Gaussian(0.4), 20_000
    splits = [
        (list(c), [i for i in range(9) if i not in c]) for c in itertools.combinations(range(9), 4)
    ]
    found = torch.stack([reference.mmd2(z[a], z[b], kernel) for a, b in splits])
    exact = (found >= found[0] - 1e-12).double().mean().item()
    p_value = kose.mmd_test(z[:4].float(), z[4:].float(), kernel, permutations=count).p_value
    assert plausible(round(p_value * (count + 1)) - 1, count, exact)


@pytest.mark.parametrize(("n", "m", "ties"), [(20, 20, False), (4, 60, False), (9, 40, True)])
@pytest.mark.long
def test_it_keeps_its_level(n, m, ties):
    runs = 1000
    draws = torch.rand(runs, n + m, 2)
    draws = (draws < 0.1).float() if ties else draws
    kept = sum(kose.mmd_test(z[:n], z[n:], permutations=19).p_value > 0.05 for z in draws)
    assert (at_least if ties else plausible)(kept, runs, 0.95)


def test_seeds():
    x, y = torch.randn(2, 30)
    state = torch.get_rng_state()
    assert kose.mmd_test(x, y, seed=3) == kose.mmd_test(x.requires_grad_(), y, seed=3)
    assert torch.equal(state, torch.get_rng_state())
    first, second = kose.mmd_test(x, y), kose.mmd_test(x, y)
    torch.set_rng_state(state)
    assert second != first == kose.mmd_test(x, y)


def test_the_default_agrees_with_its_twin(device):
    x, y = torch.randn(2, 60, 3, dtype=torch.float64, device=device)
    got, twin = (k.mmd_test(x, 1.2 * y, permutations=99, seed=0) for k in (kose, reference))
    torch.testing.assert_close(got.null, twin.null)
    assert got.p_value == twin.p_value == (1 + (got.null >= got.statistic).sum().item()) / 100


def test_equal_points_show_no_difference():
    assert kose.mmd_test(torch.ones(5, 2), torch.ones(3, 2, dtype=torch.int64)) == (0, 1)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (torch.ones(1, 2), {}, "at least two"),
        (torch.ones(3, 5, 2), {}, "flatten"),
        (torch.full((5, 2), math.nan), {}, "x has NaN"),
        (torch.ones(5, 2), {"permutations": 0}, "permutations must be at least 1"),
        (torch.ones(5, 2), {"permutations": 10**10}, "permutations .* must be at most"),
        (torch.ones(5, 2), {"seed": -1}, "seed must be at least 0"),
    ],
)
def test_bad_input(x, options, message):
    with pytest.raises(ValueError, match=message):
        kose.mmd_test(x, torch.randn(x.shape), **options)


@pytest.mark.parametrize("kernel", [kose.Gaussian(), kose.Laplacian(), kose.InverseMultiquadric()])
@pytest.mark.parametrize("d", [3, 12])
@pytest.mark.parametrize("fill", [1e20, 9.96921e36])
def test_a_fill_value_does_not_set_the_scale(kernel, d, fill):
    x, y = torch.randn(200, d), 0.3 + torch.randn(200, d)
    x[5, 1] = fill
    exact = reference.mmd2(x.double(), y.double(), kernel).item()
    assert kose.mmd_test(x, y, kernel, permutations=9, scale=False).statistic == pytest.approx(
        exact, abs=1e-6
    )


def test_mixed_units():
    incomes = 50_000 + 15_000 * torch.randn(2, 300)
    flags = torch.rand(2, 300) < torch.tensor([[0.1], [0.9]])
    x, y = torch.stack([incomes, flags, 0 * incomes], -1)
    assert kose.mmd_test(x, y).p_value == kose.mmd_test(x, y, kose.Riesz()).p_value == 0.001
    result = kose.mmd_test(x, y, kose.Gaussian(), scale=True)
    spreads = torch.cat([x, y]).std(0).clamp(min=1e-9)
    assert result.p_value == 0.001
    assert result.statistic == pytest.approx(kose.mmd2(x / spreads, y / spreads).item(), abs=1e-6)


@pytest.mark.parametrize("kernel", KERNELS[:2], ids=repr)
def test_the_permutations_statistics(kernel):
    x, y = 1e4 + torch.randn(700).round(decimals=1), 1e4 + torch.randn(450)
    statistic, p_value = result = kose.mmd_test(x, y, kernel, permutations=299, seed=0)
    twin = reference.mmd_test(x.double(), y.double(), kernel, permutations=299, seed=0)
    torch.testing.assert_close(result.null, twin.null, rtol=0, atol=1e-7)
    assert p_value == (1 + (twin.null >= statistic).sum().item()) / 300
    assert torch.equal(pickle.loads(pickle.dumps(result)).null, result.null)


@pytest.mark.parametrize("keys", [permutations._KEYS, 4], ids=["no ties", "many ties"])
def test_every_labelling_is_as_likely_as_any_other(monkeypatch, keys):
    monkeypatch.setattr(permutations, "_KEYS", keys)
    observed = np.arange(6) < 2
    labels = permutations._labellings(observed, 30_000, np.random.default_rng(0)).in_first
    assert labels[0].tolist() == observed.tolist()
    assert (labels.sum(1) == 2).all()
    counts = labels[1:].unique(dim=0, return_counts=True)[1]
    assert len(counts) == math.comb(6, 2)
    assert scipy.stats.chisquare(counts).pvalue > 1e-4
