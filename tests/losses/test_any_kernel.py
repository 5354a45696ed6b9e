"""Users' own kernels, squared distances and HSIC: all that runs on tiles of a matrix."""

import copy
import itertools
import math

import pytest
import torch
import torch.utils.checkpoint
from torch import func
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import kose_ext as kose
from kose_ext import reference
from kose_ext._losses import general
from kose_ext._ops import dispatch
from kose_ext._ops.portable import Portable
from kose_ext._pairs import distances, tiles


def rooted(squares, h):
    return torch.exp(-squares.sqrt() / h)


@pytest.fixture(params=["native", "one tile", "recomputed"])
def each_tiling(request, monkeypatch):
    changes = [(distances, "_MOST_GATHERED", 20)]
    if request.param != "native":
        changes.append((dispatch, "_cpu", Portable()))
    if request.param == "recomputed":
        changes += (tiles, "_MOST_KEPT", 0), (tiles, "_IN_A_TILE", 1), (tiles, "_LEAST_SIDE", 4)
    for change in changes:
        monkeypatch.setattr(*change)


def leaves(*shapes, dtype=torch.float64):
    return [torch.randn(each, dtype=dtype, requires_grad=True) for each in shapes]


def same(got, expected, given, tolerance=1e-10):
    assert_close(got.double(), expected.double(), rtol=tolerance, atol=tolerance, equal_nan=True)
    upstream = 0.5 + torch.rand_like(got)
    found, right = (torch.autograd.grad(a, given, upstream.to(a), True) for a in (got, expected))
    for a, b in zip(found, right, strict=True):
        assert_close(a, b, rtol=0, atol=tolerance * b.abs().max().item())


def test_a_cubic_kernels_known_value():
    x, y = torch.tensor([0.0, 1]), torch.tensor([1.0, 2])
    assert kose.mmd2(x, y, kose.Polynomial()).item() == pytest.approx(9.5)


@pytest.mark.parametrize("d", [1, 3, 9])
@pytest.mark.parametrize("name", ["mmd2", "kernel_score"])
def test_a_radial_function_gives_the_built_in_kernel(each_tiling, name, d):
    y, x = leaves((2, 11, d), (2, 6, d))
    x.detach()[0, 1] = y.detach()[0, 1] = y.detach()[0, 9]
    holed, side = x.clone(), "x" if name == "mmd2" else "sample"
    holed[1, 2, 0] = math.nan
    options = itertools.cycle(
        [
            (x, {"unbiased": 0.3, f"{side}_weights": torch.rand(2, 11)}),
            (holed, {"nan_policy": "omit", "case_weights": torch.rand(2)}),
            (holed, {"nan_policy": "mask", "coordinate_weights": torch.rand(d), "unbiased": False}),
        ]
    )
    for own, built_in in 3 * [
        (kose.Radial(lambda s, h: torch.exp(-s / (2 * h * h)), 1.5), kose.Gaussian(1.5)),
        (kose.Radial(lambda s: -s.sqrt() / 2), kose.Riesz()),
    ]:
        other, given = next(options)
        same(*(getattr(kose, name)(y, other, each, **given) for each in (own, built_in)), (y, x))


def test_parameters_for_each_entry_get_their_gradients(each_tiling):
    y, x, h, offset = leaves((3, 2, 9, 7), (1, 2, 5, 7), (3, 1), ())
    for kernel, given in [
        (kose.Radial(rooted, h.exp()), (y, x, h)),
        (kose.Polynomial(2, h, offset), (y, x, h, offset)),
        (kose.Dot(lambda products, a, b: torch.tanh(a * products + b), 0.1, h), (y, x, h)),
    ]:
        options = {"unbiased": 0.5, "reduction": "none", "coordinate_weights": torch.rand(7)}
        same(*(k.mmd2(y, x, kernel, dim=-2, **options) for k in (kose, reference)), given)


def test_the_linear_kernel_compares_means_and_weights_keep_the_origin():
    (x, y), weights = 5 + torch.randn(2, 20, 6, dtype=torch.float64), torch.rand(6).double()
    linear, options = kose.Dot(lambda products: products), {"coordinate_weights": weights}
    mean, other = x.mean(0), y.mean(0)
    assert_close(
        kose.kernel_score(x, y, linear, unbiased=False, **options),
        weights @ (mean * mean - 2 * mean * other),
    )


@pytest.mark.parametrize("family", [kose.Gaussian, kose.InverseMultiquadric, kose.Laplacian])
@pytest.mark.parametrize(("size", "offset"), [(1, 0), (1, 1e4), (1e25, 0), (1e-25, 0)])
def test_learned_bandwidths_share_their_distances(each_tiling, monkeypatch, family, size, offset):
    y, x = (size * spread * torch.randn(2, n, 400) + offset for n, spread in ((10, 1), (7, 3)))
    y, x = y.requires_grad_(), x.requires_grad_()  # unlike, so that the terms do not cancel
    h = (
        torch.tensor([9.0, 30, 90])
        .mul(size * (20 if family is kose.Laplacian else 1))
        .requires_grad_()
    )
    expected = reference.mmd2(y.double(), x.double(), family(h.double(), times=(1, 2)))
    monkeypatch.setattr(general, "pair_sums", None)
    same(kose.mmd2(y, x, family(h, times=(1, 2))), expected, (y, x, h), 1e-5)


@pytest.mark.parametrize("name", ["mmd2", "kernel_score"])
@pytest.mark.parametrize(("n", "m", "d"), [(2, 2, 1), (17, 70, 3), (40, 33, 150), (3, 1100, 2)])
def test_learned_bandwidths_with_weights_on_each_vector_set(cpu_kernels, name, n, m, d):
    y, x, h, u = leaves((2, n, d), (2, m, d), (3,), (2, n))
    options = {"x_weights" if name == "mmd2" else "sample_weights": u.exp(), "reduction": "none"}
    for more, given in ({}, (y, x, h, u)), ({"parts": True}, (y, h)):
        if not (more and name == "mmd2"):
            kernel = kose.Gaussian(d**0.5 * h.exp())
            found = (getattr(k, name)(y, x, kernel, **options, **more) for k in (kose, reference))
            same(*(each.spread if more else each for each in found), given)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_an_entry_that_is_not_finite_is_nan(each_tiling, bad):
    y, x = torch.randn(2, 2, 6, 8)
    y[1, 0, 3] = bad
    y.requires_grad_()
    kernels = kose.Radial(rooted, 1), kose.Polynomial(), kose.Gaussian(H * torch.ones(3))
    for value in *(kose.mmd2(y, x, each, reduction="none") for each in kernels), kose.hsic(y, x):
        assert value.isnan().tolist() == [False, True]
        (gradient,) = torch.autograd.grad(value.sum(), y)
        assert gradient[0].isfinite().all()
        assert gradient[1].isnan().all()


def test_a_parameter_under_a_root_has_a_gradient_at_distance_zero(each_tiling):
    y, x, h = leaves((9, 6), (5, 6), ())
    x.detach()[0] = y.detach()[0]
    inside = kose.Radial(lambda s, h: h * torch.exp(-(s / h**2).sqrt()), h.exp())
    outside = kose.Radial(lambda s, h: h * rooted(s, h), h.exp())
    same(*(kose.mmd2(y, x, each, unbiased=False) for each in (inside, outside)), (y, x, h))


def test_a_kernel_that_is_infinite_at_zero_leaves_out_the_self_pairs(each_tiling):
    y, x, power = leaves((9, 6), (5, 6), ())
    got = kose.kernel_score(y, x, kose.Radial(lambda s, p: s**-p, power.exp()))
    within, between = (each ** (-2 * power.exp()) for each in (torch.pdist(y), torch.cdist(y, x)))
    same(got, within.mean() - 2 * between.mean(), (y, x, power))


@pytest.mark.parametrize("many", [0, 1], ids=["in float64", "one by one"])
def test_tight_clusters_keep_their_digits(each_tiling, monkeypatch, many):
    monkeypatch.setattr(distances, "_MANY_CLOSE", many)
    z = 1e3 * torch.randn(3, 40).repeat(9, 1) + 1e-2 * torch.randn(27, 40)
    z[7] = z[2]
    y, x = z[:15].clone().requires_grad_(), z[15:].clone().requires_grad_()
    kernel = kose.Radial(rooted, 0.1)
    for other, given in (x, (y, x)), (x.detach(), (y,)):
        expected = reference.kernel_score(y.double(), other.double(), kernel)
        same(kose.kernel_score(y, other, kernel), expected, given, 1e-5)


def test_it_works_under_a_checkpoint_and_twice():
    y, x, h = leaves((3, 9, 6), (3, 5, 6), (3,))

    def loss(y):
        return kose.mmd2(y, x, kose.Radial(rooted, h.exp())) + kose.hsic(y, y.sin()).sum()

    value = torch.utils.checkpoint.checkpoint(loss, y, use_reentrant=False)
    for _ in range(2):
        same(value, loss(y), (y, x, h))
    with torch.inference_mode():
        assert_close(loss(y), value)


@pytest.mark.parametrize("alone", [False, True])
def test_close_points_far_from_the_origin_keep_their_digits(alone):
    x = 1e3 * torch.randn(2, 5, 40).repeat(1, 6, 1) + 1e-2 * torch.randn(2, 30, 40) + 1e4
    x[:, 7] = x[:, 2]
    x, y = x.requires_grad_(), x.detach()[:, 3:20].clone().requires_grad_()
    with torch.autocast("cpu"):
        got = kose.squared_distances(x, None if alone else y)
    exact = (x.double()[:, :, None] - (x if alone else y).double()[:, None]).square().sum(-1)
    assert_close(got.double(), exact, rtol=1e-5, atol=0)
    roots = (each.where(exact > 0, 1).sqrt() for each in (got, exact))
    same(*roots, [x] if alone else [x, y], 1e-5)


def test_squared_distances_take_weights_batches_and_any_dtype():
    x, y, weights = torch.randint(9, (3, 1, 4, 6)), torch.randint(9, (1, 2, 5, 6)), torch.arange(6)
    exact = (x[..., None, :] - y[..., None, :, :]).square() @ weights
    assert_close(kose.squared_distances(x, y, coordinate_weights=weights), exact.double())
    assert kose.squared_distances(x.half()).dtype == torch.float32
    assert kose.squared_distances(x[:0].float()).shape == (0, 1, 4, 4)


@pytest.mark.parametrize("alone", [False, True])
def test_every_derivative_of_the_distances(alone):
    x, y = leaves((2, 4, 5), (2, 3, 5))
    x.detach()[:, 1] = y.detach()[:, 2] = x.detach()[:, 0] + 0.01
    given = (x,) if alone else (x, y)

    def f(*points):
        return kose.squared_distances(*points).add(1).log()

    assert gradcheck(f, given, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(f, given, check_fwd_over_rev=True, check_batched_grad=True)
    plain = lambda a: (a[:, None] - a).square().sum(-1).add(1).log().sum()  # noqa: E731
    for third in (
        lambda g: func.jacfwd(func.hessian(g)),
        lambda g: func.jacrev(func.jacrev(func.jacfwd(g))),
    ):
        assert_close(third(lambda a: f(a).sum())(x[0].detach()), third(plain)(x[0].detach()))


def dense_hsic(x, y, of_x, of_y, unbiased):
    """From the doubly centred matrices, or for the unbiased form Székely and Rizzo's U-centred."""
    n = x.shape[-2]

    def centred(k):
        if not unbiased:
            return k - k.mean(-1, keepdim=True) - k.mean(-2, keepdim=True) + k.mean((-2, -1), True)
        k = k * (off := 1 - torch.eye(n))
        margins = k.sum(-1, keepdim=True) + k.sum(-2, keepdim=True)
        return off * (k - margins / (n - 2) + k.sum((-2, -1), True) / ((n - 1) * (n - 2)))

    return (centred(of_x(x)) * centred(of_y(y))).sum((-2, -1)) / (n * (n - 3 * unbiased))


@pytest.mark.parametrize("unbiased", [True, False])
def test_hsic(each_tiling, unbiased):
    x, y, h = leaves((2, 13, 6), (2, 13, 2), ())

    def median_gaussian(a):
        median = torch.stack([torch.pdist(each.detach()).quantile(0.5) for each in a])
        return torch.exp(-((torch.cdist(a, a) / median[:, None, None]) ** 2))

    for kernels, twins, given in [
        ((), (median_gaussian, median_gaussian), (x, y)),
        (
            (kose.Polynomial(), kose.Laplacian(h.exp())),
            (
                lambda a: (a @ a.mT / 6 + 1) ** 3,
                lambda a: torch.exp(-torch.cdist(a, a, 1) / h.exp()),
            ),
            (x, y, h),
        ),
        (
            (kose.Riesz(), kose.InverseMultiquadric(2, 1)),
            (lambda a: -torch.cdist(a, a) / 2, lambda a: 1 / (1 + torch.cdist(a, a) ** 2 / 4)),
            (x, y),
        ),
    ]:
        same(
            kose.hsic(x, y, *kernels, unbiased=unbiased), dense_hsic(x, y, *twins, unbiased), given
        )


def test_hsic_under_the_riesz_kernel_is_a_distance_covariance():
    dcor, (x, y) = pytest.importorskip("dcor"), torch.randn(2, 30, 3, dtype=torch.float64)
    ours = 4 * kose.hsic(x, y, kose.Riesz(), kose.Riesz())
    assert ours.item() == pytest.approx(dcor.u_distance_covariance_sqr(x.numpy(), y.numpy()))


@pytest.mark.long
@pytest.mark.parametrize("unbiased", [True, False])
def test_hsic_is_that_of_hyppo_once_normalised(unbiased):
    independence, kernel = pytest.importorskip("hyppo.independence"), kose.Gaussian(2)
    x = torch.randn(40, 3, dtype=torch.float64)
    y = x.square() + torch.randn_like(x)
    both, *own = (
        kose.hsic(*a, kernel, kernel, unbiased=unbiased) for a in ((x, y), (x, x), (y, y))
    )
    theirs = independence.Hsic("gaussian", bias=not unbiased, gamma=1 / 8)
    # Their biased statistic is a root, as a distance correlation is.
    normalised = (both / math.sqrt(own[0] * own[1])) ** (1 if unbiased else 0.5)
    assert normalised.item() == pytest.approx(theirs.statistic(x.numpy(), y.numpy()))


@pytest.mark.parametrize(
    "loss",
    [
        lambda z: kose.hsic(
            z, z[:, :2].sin(), kose.Gaussian(2), kose.Radial(rooted, z[0, 0].exp())
        ),
        lambda z: kose.mmd2(z[:5], z[5:], kose.Polynomial(), x_weights=z[:5, 0].exp()),
    ],
)
def test_recomputed_tiles_under_every_transform(monkeypatch, loss):
    z = torch.randn(9, 5, dtype=torch.float64)

    def twice(t):
        (first,) = torch.autograd.grad(loss(t := t.clone().requires_grad_()), t, create_graph=True)
        return torch.autograd.grad(first.square().sum(), t)

    def compiled(t):
        torch.compiler.reset()
        value = torch.compile(loss, fullgraph=True, backend="aot_eager")(
            t := t.clone().requires_grad_()
        )
        return torch.autograd.grad(value, t)

    modes = [func.grad(loss), func.hessian(loss), func.jacrev(func.grad(loss)), twice, compiled]
    modes.append(lambda t: func.vmap(func.grad(loss))(torch.stack([t, 2 * t])))
    expected = [each(z) for each in modes]
    assert_close(
        torch.autograd.grad(loss(leaf := z.clone().requires_grad_()), leaf)[0], expected[0]
    )
    monkeypatch.setattr(dispatch, "_cpu", Portable())
    for name, value in ("_MOST_KEPT", 0), ("_IN_A_TILE", 1), ("_LEAST_SIDE", 5):
        monkeypatch.setattr(tiles, name, value)
    assert_close([each(z) for each in modes], expected)


@pytest.mark.parametrize("native", [True, False])
def test_no_tile_is_kept_for_backward(monkeypatch, native):
    if not native:
        monkeypatch.setattr(dispatch, "_cpu", Portable())
    (x, y), saved = leaves((2000, 8), (2000, 8), dtype=torch.float32), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda a: saved.append(a.numel()) or a, lambda a: a
    ):
        kose.hsic(x, y) + kose.mmd2(x, y, kose.Polynomial())
    assert sum(saved) < 40 * x.numel()  # a matrix has 250 times as many


@pytest.mark.parametrize("kernel", [kose.Radial(rooted, 2.0), kose.Polynomial()], ids=repr)
def test_the_permutation_test(kernel):
    x, y = torch.randn(300, 6).double(), 0.1 + torch.randn(40, 6).double()
    got, twin = (k.mmd_test(x, y, kernel, permutations=49, seed=0) for k in (kose, reference))
    assert got.statistic == pytest.approx(kose.mmd2(x, y, kernel).item())
    assert_close(got.null, twin.null)


def test_a_module_owns_its_kernels_parameters():
    module = kose.nn.MMDLoss(kose.Radial(rooted, torch.nn.Parameter(torch.tensor(2.0))))
    other, (x, y) = copy.deepcopy(module), torch.randn(2, 8, 6)
    other.load_state_dict({"kernel_parameter_0": torch.tensor(5.0)})
    assert_close(other(x, y), kose.mmd2(x, y, kose.Radial(rooted, 5)))
    module(x, y).backward()
    assert module.kernel_parameter_0.grad != 0


X, H = torch.arange(12.0).view(6, 2), torch.ones((), requires_grad=True)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: kose.Radial("exp"), "callable"),
        (lambda: kose.Dot(torch.exp, [1, 2]), "a number or a tensor"),
        (lambda: kose.Polynomial(2.5), "whole number"),
        (lambda: kose.mmd2(X, X, kose.Radial(rooted, torch.ones(6))), r"\(6,\).*batch"),
        (lambda: kose.mmd2(X, X, kose.Radial(torch.sum)), "each element"),
        (lambda: kose.mmd2(X, X, kose.Radial(lambda s: s / H)), "as a parameter"),
        (lambda: kose.mmd2(X, X, kose.Polynomial(), slices=3), "Riesz"),
        (lambda: kose.hsic(X, X[:5]), "same batch and rows"),
        (lambda: kose.hsic(X[:3], X[:3]), "unbiased=False"),
        (
            lambda: kose.calibrate(
                kose.models.Normal(kose.Parameter(), 1), X[:, 0], kose.Polynomial()
            ),
            "only the losses",
        ),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
