import math

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import func
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import kose_ext as kose
from kose_ext._pairs import tiles

TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-11}


def dense(y, x, order=0.5, w=1.0, fair=0.0, u=None, v=None):
    """From the products of every two members' errors."""
    y, x = y.double(), x.double()

    def powers(z):
        lengths = (z.unsqueeze(-1) - z.unsqueeze(-2)).abs()
        return lengths.where(lengths > 0, 1) ** order * (lengths > 0)

    u, v = (torch.ones(a.shape[:-1]).double() if b is None else b for a, b in ((y, u), (x, v)))
    errors = powers(y).unsqueeze(-4) - powers(x).unsqueeze(-3)
    both = u.unsqueeze(-1) * u.unsqueeze(-2)
    others = both * (1 - torch.eye(y.shape[-2]))
    shares = (1 - fair) * both / both.sum((-2, -1), True)
    shares = shares + (fair * others / others.sum((-2, -1), True) if fair else 0)
    each = torch.einsum("...kl,...okij,...olij,...o->...ij", shares, errors, errors, v)
    return (w * each).sum((-2, -1)) / v.sum(-1)


def same(got, expected, leaves):
    upstream = 0.5 + torch.rand_like(expected)
    found, right = (
        (a, *torch.autograd.grad(a, leaves, upstream.to(a), True)) for a in (got, expected)
    )
    for a, b in zip(found, right, strict=True):
        assert_close(
            a.double(), b.double(), rtol=0, atol=TOLERANCE[got.dtype] * b.abs().max().item()
        )


def leaves(*shapes, dtype=torch.float64):
    return [torch.randn(each, dtype=dtype, requires_grad=True) for each in shapes]


@pytest.fixture(params=[False, True], ids=["whole", "in parts"])
def each_tiling(request, monkeypatch):
    if request.param:
        for name, value in ("_MOST_KEPT", 0), ("_IN_A_TILE", 1), ("_LEAST_SIDE", 3):
            monkeypatch.setattr(tiles, name, value)


@pytest.mark.parametrize(("unbiased", "expected"), [(False, 2), (True, 0), (0.25, 1.5)])
def test_known_values(each_backend, unbiased, expected):
    y, x = (torch.tensor(each, device=each_backend) for each in ([[0.0, 1], [0, 9]], [[0.0, 1]]))
    assert kose.variogram_score(y, x, unbiased=unbiased).item() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("dtype", TOLERANCE, ids=str)
@pytest.mark.parametrize(
    ("batch", "n", "d", "order"),
    [(3, 1, 2, 0.5), (2, 5, 16, 1), (2, 3, 17, 2), (1, 4, 131, 0.5), (5, 2, 33, 0.3)],
)
def test_values_and_gradients(each_backend, dtype, batch, n, d, order):
    y, x = leaves((batch, n, d), (batch, 1, d), dtype=dtype)
    y.detach()[0, 0, 1] = y.detach()[0, 0, 0]
    w, c, fair = torch.rand(d, d), torch.rand(d), 0.7 * (n > 1)
    for options, weights in ({}, 1.0), ({"pair_weights": w, "coordinate_weights": c}, w.double()):
        moved = y.to(each_backend), x.to(each_backend)
        got = kose.variogram_score(*moved, order, unbiased=fair, reduction="none", **options)
        weights = weights * c.double().outer(c.double()) if options else weights
        same(got.cpu(), dense(y, x, order, weights, fair), (y, x))


@pytest.mark.long
@pytest.mark.parametrize("order", [0.5, 1.0])
def test_it_is_that_of_scoringrules(order):
    scoringrules = pytest.importorskip("scoringrules")
    y, x, w = (np.random.default_rng(0).random(each) for each in ((7, 6, 5), (7, 5), (5, 5)))
    expected = scoringrules.vs_ensemble(
        x, y, np.tile(w, (7, 1, 1)), p=order, estimator="nrg", backend="numpy"
    )
    got = kose.variogram_score(y, x, order, pair_weights=w, dim=1, reduction="none")
    assert_close(got, torch.from_numpy(expected))


def test_every_weight_and_its_gradient(each_tiling):
    y, x, *logs = leaves((2, 4, 7), (2, 3, 7), (2, 4), (3,), (7, 7), (7,), (2,))
    u, v, w, c, cases = (each.exp() for each in logs)
    weights = {"sample_weights": u, "observation_weights": v, "coordinate_weights": c}
    for pairs in w * (w > 1), (w * (w > 1)).to_sparse():
        got = kose.variogram_score(
            y, x, pair_weights=pairs, case_weights=cases, unbiased=0.6, **weights
        )
        each = dense(y, x, 0.5, w * (w > 1) * c.outer(c), 0.6, u, v.expand(2, 3))
        same(got, each @ cases / cases.sum(), (y, x, *logs))


def test_sparse_weights_on_a_field_too_large_for_dense_ones():
    y, x = torch.randn(3, 400, 500, dtype=torch.float64), torch.randn(400, 500, dtype=torch.float64)
    below = scipy.sparse.eye(x.numel(), k=500)
    errors = y.diff(dim=1).abs().sqrt().mean(0) - x.diff(dim=0).abs().sqrt()
    got = kose.variogram_score(y, x, pair_weights=below, dim=0, over=(1, 2))
    assert_close(got, errors.square().sum())


def test_missing_values(each_backend):
    y, x = (torch.randn(3, size, 6, dtype=torch.float64, device=each_backend) for size in (4, 1))
    holed_y, holed_x = y.clone(), x.clone()
    holed_y[0, 1, 2] = holed_x[1, 0, 0] = math.nan

    def each(y, x, **options):
        y = y.clone().requires_grad_()
        value = kose.variogram_score(y, x, unbiased=True, reduction="none", **options)
        return value, *torch.autograd.grad(value.nansum(), y)

    value, gradient = each(holed_y, holed_x)
    assert value.isnan().tolist() == gradient.isnan().flatten(1).all(1).tolist() == [1, 1, 0]
    value, gradient = each(y, holed_x, nan_policy="mask")
    assert_close((value[1], gradient[1, :, 1:]), each(y[1, :, 1:], x[1, :, 1:]))
    assert not gradient[1, :, 0].any()
    value, gradient = each(holed_y, x, nan_policy="omit")
    assert_close((value[0], gradient[0, [0, 2, 3]]), each(y[0, [0, 2, 3]], x[0]))


def test_every_derivative_and_a_compiler(each_tiling):
    def loss(y, x):
        return kose.variogram_score(y, x, unbiased=True)

    y, x = leaves((2, 3, 5), (2, 1, 5))
    assert gradcheck(loss, (y, x), check_forward_ad=True)
    assert gradgradcheck(loss, (y, x))
    expected = torch.autograd.grad(loss(y, x), y)[0]
    assert_close(func.vmap(func.grad(loss))(y, x) / 2, expected)
    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_close(torch.autograd.grad(compiled(y, x), y)[0], expected)


def test_no_array_of_members_by_pairs_is_kept(each_backend):
    """Beyond the 2²⁵ numbers that a GPU may keep."""
    y, saved = torch.randn(20, 10, 400, device=each_backend, requires_grad=True), {}

    def note(tensor):
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda a: a):
        kose.variogram_score(y, y.detach()[:, :1] + 1)
    assert y.nbytes <= sum(saved.values()) < 4 * y.nbytes


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"order": 0}, "positive"),
        ({"order": torch.tensor(0.5)}, "plain number"),
        ({"pair_weights": torch.ones(3)}, r"\(3,\).*\(3, 3\)"),
        ({"pair_weights": -torch.ones(3, 3)}, "not negative"),
        ({"pair_weights": (-torch.eye(3)).to_sparse()}, "not negative"),
        ({"dim": 0, "over": ()}, "only one"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        kose.variogram_score(torch.randn(4, 3), torch.randn(1, 3), **options)
