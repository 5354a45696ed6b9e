"""The calls that are one step off the plain one stay fused, and give the dense formula's result."""

import itertools
import math
import random

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import kose_ext as kose
from kose_ext import reference
from kose_ext._losses import general, shared
from kose_ext._pairs import hsic, program

NAN = math.nan


@pytest.fixture
def only_fused(monkeypatch):
    for module, name in (general, "on_tiles"), (general, "on_pair_sums"), (hsic, "on_tiles"):
        monkeypatch.setattr(module, name, None)


def leaves(*shapes, dtype=torch.float64):
    return [torch.randn(each, dtype=dtype, requires_grad=True) for each in shapes]


def agree(call, given, tolerance=1e-9):
    """`call` takes the module. Each of its results gets a random upstream gradient."""
    ours, theirs = ([a] if torch.is_tensor(a := call(k)) else a[:3] for k in (kose, reference))
    upstreams = [torch.randn_like(each) for each in ours]
    assert_close(ours, theirs, rtol=tolerance, atol=tolerance, equal_nan=True)
    found, right = (torch.autograd.grad(a, given, upstreams, True) for a in (ours, theirs))
    for a, b in zip(found, right, strict=True):
        assert_close(a, b, rtol=0, atol=tolerance * (1e-3 + b.abs().max().item()))


FUNCTIONS = {
    "exp": lambda s, h: torch.exp(-s / (2 * h * h)),
    "Matérn": lambda s, h: (1 + (r := (3 * s).sqrt() / h)) * (-r).exp(),
    "powers": lambda s, h: (1 + s / h) ** -h + (s + 1) ** -3 + h**-s - (s + h) ** 1.5 / 9,
    "logs": lambda s, h: torch.log1p(s * h) - (2 + s).log() + (h + s).rsqrt() + 2 / (1 + s),
    "waves": lambda s, h: torch.cos(s / h) * s.sin().abs() + torch.tanh(h - s) + torch.exp2(-s),
    "cut off": lambda s, h: (1 - s / 9 / h).clamp(min=0) ** 4 + torch.relu(h - s).square(),
    "branches": lambda s, h: torch.where(s < 4 * h, s * h, 1.0) + s.where(s >= 3, h) - (h > s) * s,
    "mixture": lambda s, h: sum(torch.exp(-s / (h * k)) for k in np.array([1.0, 2, 4])) / 3,
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_each_step_of_a_program(cpu_kernels, only_fused, name, dtype, tolerance):
    y, x, h = leaves((2, 40, 3), (2, 21, 3), (2,), dtype=dtype)
    kernel = kose.Radial(FUNCTIONS[name], 1 + h.sigmoid())
    agree(lambda k: k.mmd2(y, x, kernel, reduction="none"), (y, x, h), tolerance)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_program_has_second_derivatives(name):
    y, x, h = leaves((6, 2), (4, 2), ())

    def slope(module):
        value = module.kernel_score(y, x, kose.Radial(FUNCTIONS[name], 1 + h.sigmoid()))
        return torch.autograd.grad(value, y, create_graph=True)[0]

    agree(slope, (y, x, h))


@pytest.mark.parametrize(
    "function",
    [torch.erfc, lambda s: s.double().exp(), lambda s: sum(s / k for k in range(1, 99)).exp()],
)
def test_what_cannot_be_recorded_takes_the_tiles(function):
    assert program.recorded(function, [], torch.float64) is None
    y, x = leaves((9, 2), (5, 2))
    agree(lambda k: k.mmd2(y / 9, x / 9, kose.Radial(function)), (y, x))


def test_a_closure_is_read_again_in_every_call():
    (y, x), scale = torch.randn(2, 9, 2), [1.0]
    kernel = kose.Radial(lambda s: torch.exp(-s / 2 / scale[0] ** 2))
    for scale[0] in 1.0, 3.0, torch.tensor(2.0):
        assert_close(kose.mmd2(y, x, kernel), kose.mmd2(y, x, kose.Gaussian(float(scale[0]))))


def _kernels(h, d):
    size = d**0.5 * (1 + h.sigmoid())
    yield kose.Radial(FUNCTIONS["Matérn"], size[0])
    yield kose.Radial(lambda s, a: a * torch.exp(-s / d), h[1])
    yield kose.Polynomial(3, h[0].sigmoid() / d, h[1])
    yield kose.Gaussian(size[None])
    yield kose.Laplacian(d**0.5 * size[:1], times=(1, 3))
    yield kose.InverseMultiquadric(size[0], 0.8)


@pytest.mark.parametrize("shape", [(40, 5, 3, 2), (2, 70, 45, 3), (2, 37, 150, 20), (3, 9, 6, 1)])
def test_learned_kernels_by_every_algorithm(algorithms_for, only_fused, shape):
    (batch, n, m, d), choose = shape, random.Random(str(shape)).choice
    y, x, h = leaves((batch, n, d), (batch, m, d), (2,))
    holes = torch.ones(batch, m, d)
    holes[0, 1, 0] = NAN
    for _, kernel in itertools.product(algorithms_for(*shape), _kernels(h, d)):
        policy, name = choose(["propagate", "omit"]), choose(["mmd2", "kernel_score"])
        options = {
            "unbiased": choose([True, False, 0.6]),
            "reduction": choose(["mean", "sum", "none"]),
            "nan_policy": policy,
            "case_weights": choose([None, torch.rand(batch)]),
            "coordinate_weights": choose([None, torch.rand(d)]),
            "x_weights" if name == "mmd2" else "sample_weights": choose([None, torch.rand(n)]),
        }
        if name == "kernel_score":
            options |= {"parts": choose([True, False]), "spread_weight": choose([1.0, 0.7])}
        other = x + (holes - 1) if policy == "omit" else x
        agree(lambda k: getattr(k, name)(y, other, kernel, **options), (y, x, h))  # noqa: B023


def test_a_programs_gradients_do_not_depend_on_the_threads(threads):
    found = []
    for d, count in itertools.product((3, 20), (1, 2)):
        torch.manual_seed(0)
        (y, x, h), _ = leaves((900, d), (700, d), (), dtype=torch.float32), threads(count)
        kernel = kose.Radial(FUNCTIONS["exp"], 3 + h)
        value = kose.mmd2(y, x, kernel) + kose.hsic(y, y.flip(0), kernel)
        found.append(torch.autograd.grad(value, (y, x, h)))
    assert_close(found[::2], found[1::2], rtol=0, atol=0)


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("policy", ["propagate", "omit", "mask"])
def test_case_weights_and_parts_get_their_gradients(only_fused, reduction, policy):
    y, x, w = leaves((7, 5, 20, 3), (7, 20, 3), (20,))
    x = x + torch.where((torch.arange(20) == 4)[:, None] & (policy != "propagate"), NAN, 0)
    options = {"nan_policy": policy, "reduction": reduction, "dim": 1, "spread_weight": 0.8}
    for parts, weights in itertools.product((False, True), (w.exp(), w.detach().exp())):
        given, more = (y, w) if weights.requires_grad else (y,), {"parts": parts, **options}
        agree(lambda k: k.energy_score(y, x, case_weights=weights, **more), given)  # noqa: B023
        agree(lambda k: k.crps(y, x, case_weights=weights[:, None], **more), given)  # noqa: B023


@pytest.mark.parametrize("reduction", ["mean", "none"])
@pytest.mark.parametrize("part", ["skill", "spread"])
@pytest.mark.parametrize("shape", [(30, 4, 1), (2, 300, 1), (2, 90, 3), (2, 90, 30), (2, 3, 900)])
def test_the_gradient_of_one_part_alone(only_fused, reduction, part, shape):
    y, x = leaves(shape, (shape[0], 1, shape[2]))
    options = {"parts": True, "reduction": reduction, "coordinate_weights": torch.rand(shape[2])}
    agree(lambda k: getattr(k.energy_score(y, x, **options), part) + 0 * x.sum(), (y, x))


def test_a_dropped_case_has_no_gradient_in_its_skill():
    y, x = torch.randn(2, 3, requires_grad=True), torch.tensor([0, NAN])
    for create_graph in False, True:
        skill = kose.crps(y, x, nan_policy="omit", parts=True).skill
        assert torch.autograd.grad(skill, y, create_graph=create_graph)[0][1].tolist() == [0] * 3


def test_the_median_of_a_subsample_is_passed_in(only_fused):
    y, x = leaves((2, 600, 2), (2, 500, 2))
    agree(
        lambda k: k.mmd2(y * torch.tensor([[[1]], [[9]]]), x, kose.Gaussian(times=(1, 2))), (y, x)
    )


@pytest.mark.parametrize("pooled", [False, True])
def test_a_shared_ensemble(device, monkeypatch, pooled):
    monkeypatch.setattr(shared, "_LEAST_WORK", 0 if pooled else math.inf)
    y, x = (each.to(device) for each in leaves((3, 1, 40, 2), (3, 6, 4, 2)))
    holed, each = x.clone(), {"reduction": "none"}
    holed[1, 2, :, 0], holed[2, 3, 0, 0] = NAN, NAN
    u, kernel = torch.rand(40).to(device), kose.Gaussian([1, 2])
    agree(lambda k: k.kernel_score(y, x, kernel, sample_weights=u, **each), (y, x))
    agree(lambda k: k.energy_score(y, holed, nan_policy="omit", parts=True, unbiased=0.5), (y, x))
    assert kose.energy_score(y, holed, **each).isnan().sum() == 2
    agree(lambda k: k.kernel_score(y, x, kernel, sample_weights=u), (y, x))
    members, observed = y[0, 0, :, 0], holed[..., 0, 0]
    whole = members.expand(3, 6, 40)
    for ensemble in members, members[None, None], whole[:, :1]:
        found = kose.crps(ensemble, observed, nan_policy="mask", **each)
        assert_close(found, kose.crps(whole, observed, nan_policy="mask", **each), equal_nan=True)


def test_a_shared_ensembles_spread_is_computed_once():
    members, observed = torch.linspace(0, 1, 50_000), torch.full((100_000,), 2.0)
    for reduction in "mean", "none":
        found = kose.crps(members, observed, reduction=reduction)
        assert_close(found, torch.full_like(found, 1.5 - 1 / 6), rtol=1e-4, atol=0)


@pytest.mark.parametrize("natively", [True, False])
def test_linear_cka_does_not_depend_on_the_features_mean(natively):
    x, y = torch.randn(2, 256, 4096)
    y, linear = x + y, kose.Dot((lambda p: p) if natively else torch.clone)

    def cka(a, b):
        both, *own = (kose.hsic(*each, linear, linear) for each in ((a, b), (a, a), (b, b)))
        return both / (own[0] * own[1]).sqrt()

    values = [cka(a := (x + mean).requires_grad_(), y + mean) for mean in (0, 10)]
    assert values[1].item() == pytest.approx(values[0].item(), rel=1e-3)
    assert values[0].item() == pytest.approx(0.5, abs=0.02)
    (found,) = torch.autograd.grad(values[1], a)
    (right,) = torch.autograd.grad(cka(a := x.double().requires_grad_(), y.double()), a)
    assert (found - right).norm() < 0.01 * right.norm()


@pytest.mark.parametrize("exponent", [-80, 70])
def test_hsic_is_in_proportion_to_the_scale(each_backend, exponent):
    x, y = torch.randn(2, 30, 6, device=each_backend)
    plain, scaled = (
        kose.hsic(a, x + y, kose.Riesz(), kose.Riesz()) for a in (x, x * 2.0**exponent)
    )
    assert_close(scaled * 2.0**-exponent, plain)


@pytest.mark.parametrize(
    "kernel",
    [kose.Radial(lambda s: -s.log()), kose.Dot(torch.sqrt), kose.Dot(lambda p: p.clone().sqrt())],
)
@pytest.mark.parametrize("create_graph", [False, True])
def test_rows_that_are_left_out_reach_no_function(kernel, create_graph):
    y, x = (1 + torch.rand(n, 3, dtype=torch.float64) for n in (7, 5))
    holed = torch.cat([y, torch.full((2, 3), NAN)]).requires_grad_()
    found = kose.mmd2(holed, x, kernel, nan_policy="omit")
    assert_close(found, expected := kose.mmd2(y.requires_grad_(), x, kernel))
    (gradient,) = torch.autograd.grad(found, holed, create_graph=create_graph)
    assert_close(gradient, torch.cat([*torch.autograd.grad(expected, y), torch.zeros(2, 3)]))


def test_a_function_that_is_not_elementwise_is_refused():
    y, x = torch.randn(2, 9, 2)
    for function in lambda s: torch.exp(-s / s.mean()), lambda s: s.softmax(-1):

        def loss(y, function=function):
            return kose.mmd2(y, x, kose.Radial(function))

        for call in loss, torch.func.grad(loss):
            with pytest.raises(ValueError, match="each element"):
                call(y)


@pytest.mark.parametrize("module", [kose, reference])
def test_the_weights_of_what_is_left_out_may_be_nan(device, module):
    members = torch.tensor([1, 2, 4, NAN], device=device)
    for _ in range(2):
        found = module.crps(members, 0, weights=members.sigmoid(), nan_policy="omit")
        assert found.item() == pytest.approx(1.4587, abs=1e-4)
    y, x = torch.randn(4, 40, 70, device=device), torch.randn(40, 70, device=device)
    areas, there = torch.rand(40, 1, device=device), torch.arange(40, device=device) % 3 > 0
    x[~there], areas[~there] = NAN, NAN
    for loss, weights in (module.crps, areas), (module.energy_score, areas[:, 0]):
        own = y.clone().requires_grad_()
        found = loss(own, x, dim=0, case_weights=weights, nan_policy="mask")
        expected = loss(own[:, there], x[there], dim=0, case_weights=weights[there])
        assert_close(found, expected)
        assert_close(*(torch.autograd.grad(each, own) for each in (found, expected)))
    with pytest.raises(ValueError, match="weights must be finite"):
        module.crps(members[:3], 0, weights=members[1:], nan_policy="omit")
    with pytest.raises(ValueError, match="case_weights must be finite"):
        module.crps(y[:, :7], x[:7], dim=0, case_weights=areas[1:8], nan_policy="mask")


def test_frames_are_matched_by_their_columns():
    pandas = pytest.importorskip("pandas")
    a = pandas.DataFrame(np.random.default_rng(0).normal([0, 5], 1, (60, 2)), columns=["u", "v"])
    first, second = a[:30], a[30:]
    for call in lambda *z: kose.mmd_test(*z, seed=0), lambda *z: kose.mmd2(*z).item():
        assert call(first, second[["v", "u"]]) == call(first.to_numpy(), second.to_numpy())
        with pytest.raises(ValueError, match="other labels"):
            call(first, second.rename(columns={"u": "w"}))
    assert kose.hsic(a.u, a.v[::-1]) == kose.hsic(a.u.to_numpy(), a.v.to_numpy())
    assert kose.crps(a, a.u[::-1]) == kose.crps(a.to_numpy(), a.u.to_numpy())


def test_labelled_arrays_are_matched_by_name():
    xarray, rng = pytest.importorskip("xarray"), np.random.default_rng(0)
    lat = {"lat": [10, 20, 30]}
    y = xarray.DataArray(rng.normal(size=(3, 3, 3)), lat, ("member", "lat", "lon"))
    x = xarray.DataArray(rng.normal(size=(3, 3)), lat, ("lat", "lon"))
    expected = kose.crps(y.values, x.values, dim=0, case_weights=y.lat.values[:, None])
    for options in {}, {"dim": "member"}, {"dim": 0}:
        assert kose.crps(y, x[::-1].T, case_weights=y.lat[::-1], **options) == expected
    found = kose.energy_score(y, x.T, over=("lat", "lon"))
    assert found == kose.energy_score(y.values, x.values, dim=0, over=(1, 2))
    with pytest.raises(ValueError, match="same names"):
        kose.crps(y, x.rename(lon="x"))


@pytest.mark.parametrize(
    "loss",
    [
        lambda y, x, a: kose.mmd2(y, x, kose.Gaussian(a)),
        lambda y, x, a: kose.energy_score(y, x, spread_weight=a),
        lambda y, x, a: kose.energy_score(y, x, unbiased=a),
    ],
)
def test_a_number_that_changes_at_each_step_takes_two_graphs(loss):
    torch.compiler.reset()
    (y, x), graphs = torch.randn(2, 6, 3), []
    compiled = torch.compile(loss, fullgraph=True, backend=lambda g, _: graphs.append(g) or g)
    aot = torch.compile(lambda *given: loss(*given), fullgraph=True, backend="aot_eager")
    with torch._dynamo.config.patch(recompile_limit=3):
        for a in 0.9, 0.8, 0.7, 0.6, 0.5:
            assert_close([compiled(y, x, a), aot(y, x, a)], [loss(y, x, a)] * 2)
    assert len(graphs) <= 2


def test_the_small_ones():
    points = torch.tensor([0, 1000, 1000.0001])
    found = kose.squared_distances(points, coordinate_weights=torch.tensor([0.7]))[1, 2]
    assert found.item() == pytest.approx(0.7 * points.double().diff()[1].item() ** 2, rel=1e-6)
    for _ in range(20):
        y = torch.randn(9, 4)
        assert kose.mmd2(y, y.flip(0), kose.Polynomial(), unbiased=False) >= 0
    kose.crps(y, y[:, 0], dim=1)
    with pytest.raises(TypeError, match="whole numbers"):
        kose.crps(y, y[:, 0], dim=1.0)
    module = kose.nn.CRPSLoss(case_weights=torch.full((9,), 1e9)).half()
    assert_close(module(y, y[:, 0]), kose.crps(y, y[:, 0]))
