"""The fused losses, under every algorithm and vector set, against their float64 twins."""

import functools
import itertools
import math

import pytest
import torch
from torch.testing import assert_close

import fused_cases
import kose_ext as kose
import twins
from kose_ext import reference
from kose_ext._losses import fused
from kose_ext._ops import dispatch
from kose_ext._ops.problems import ALGORITHMS, GAUSSIAN, LAPLACIAN, RIESZ, Inputs, Score
from kose_ext._speed.work import prepared, work_of

# (batch, n, m, d) that each algorithm can take, around the edges of its vectors, blocks and pieces.
SMALL = [(19, 2, 1, 1), (9, 7, 3, 2), (35, 5, 18, 7)]
LONG = [(2, 2, 1, 1031), (1, 5, 2, 20_000), (3, 14, 11, 640), (1, 3, 720, 400), (1, 130, 95, 70)]
SHAPES = {
    "crps lanes": [(37, 2, 1, 1), (48, 3, 1, 1), (2100, 4, 1, 1), (70, 7, 1, 1), (33, 18, 1, 1)],
    "pair lanes": [*SMALL, (600, 3, 2, 3)],
    "line": [(3, 2, 1, 1), (2, 41, 17, 1), (1, 431, 390, 1)],
    "narrow": [*SMALL[1:], (2, 67, 33, 3), (1, 3, 17_000, 4)],
    "wide": [*SMALL, (2, 70, 131, 19), (1, 3, 1200, 300)],
    "differences": [*SMALL[:2], *LONG],
    "products": [(19, 2, 1, 2), SMALL[1], *LONG],
}
ENERGY = kose.Riesz()
ROUNDING = {torch.float16: 2**-11, torch.bfloat16: 2**-8}  # of a gradient, as it is stored


def kernels(d):
    return [
        kose.Riesz(),
        kose.Gaussian([0.4 * d**0.5, d**0.5, 3 * d**0.5]),
        kose.Riesz(1.5),
        kose.Laplacian(1.3 * d),
        kose.Gaussian(),
        kose.Laplacian([0.5 * d, 2.0 * d]),
        kose.InverseMultiquadric(d**0.5, 1, times=(0.3, 2)),
        kose.InverseMultiquadric(0.8 * d**0.5),
        kose.InverseMultiquadric(power=1.7, times=(0.5, 1, 2)),
    ]


def points(batch, n, m, d, dtype=torch.float32):
    return torch.randn(batch, n, d).to(dtype), 0.3 + torch.randn(batch, m, d).to(dtype)


def results(loss, y, x, kernel, weights, upstream, options):
    y, x = y.detach().requires_grad_(), x.detach().requires_grad_()
    names = ("x", "y") if loss.__name__ == "mmd2" else ("sample", "observation")
    weights = {f"{name}_weights": each for name, each in zip(names, weights, strict=True)}
    value = loss(y, x, kernel, **weights, **options)
    return value.detach(), *torch.autograd.grad(value, (y, x), upstream.to(value.dtype))


def check(y, x, kernel=ENERGY, weights=(None, None), both=False, **options):
    """The terms are no smaller than the mean kernel value and its gradient, without the signs."""
    options = {"reduction": "none"} | options
    shape = torch.broadcast_shapes(y.shape[:-2], x.shape[:-2])
    upstream = 0.5 + torch.rand(shape if options["reduction"] == "none" else ())
    name, rest = "mmd2" if both else "kernel_score", (kernel, weights, upstream, options)
    got = results(getattr(kose, name), y, x, *rest)
    expected = results(getattr(reference, name), y.double(), x.double(), *rest)
    tolerance = twins.TOLERANCE[got[0].dtype]
    largest = max(each.nan_to_num(0, 0, 0).abs().max().item() for each in expected[1:])
    size = y.detach()[y.isfinite()].double().std().nan_to_num(0) * y.shape[-1] ** 0.5
    size = size.item() ** kernel.beta if isinstance(kernel, kose.Riesz) else 1
    assert_close(
        got[0].double(), expected[0], rtol=tolerance, atol=tolerance * size, equal_nan=True
    )
    for result, twin, given in zip(got[1:], expected[1:], (y, x), strict=True):
        assert result.dtype == given.dtype
        rtol = ROUNDING.get(given.dtype, twins.TOLERANCE.get(given.dtype))
        atol = tolerance * largest + 2**-25 * (given.dtype == torch.float16)
        assert_close(result.double(), twin, rtol=rtol, atol=atol, equal_nan=True)


def cases(algorithm, dtype=torch.float32):
    """Each shape with a kernel, in turn, as the keywords of `check`."""
    for k, shape in enumerate(SHAPES[algorithm]):
        y, x = points(*shape, dtype)
        kernel = kose.Riesz() if algorithm == "crps lanes" else kernels(shape[-1])[k % 4]
        yield {"y": y, "x": x, "kernel": kernel}


def test_the_shapes_reach_their_algorithm(cpu_kernels):
    score = Score("kernel_score", RIESZ, [1.0], 1.0, "propagate", "sum")
    for k, algorithm in enumerate(ALGORITHMS):
        for shape in SHAPES[algorithm]:
            arguments = prepared(cpu_kernels, score, Inputs(*points(*shape)), [None, None])
            assert work_of(cpu_kernels, *arguments)[k]


@pytest.mark.parametrize("dtype", twins.DTYPES, ids=str)
def test_every_kernel_and_estimator(each_algorithm, dtype):
    options = itertools.cycle(itertools.product([True, False, 0.9], ["none", "mean", "sum"]))
    for shape in SHAPES[each_algorithm]:
        y, x = points(*shape, dtype)
        for k, kernel in enumerate(
            kernels(shape[-1])[: 1 if each_algorithm == "crps lanes" else None]
        ):
            unbiased, reduction = next(options)
            both = k % 3 == 1 and 1 < shape[2] < 200
            if both or shape[2] > 1 or getattr(kernel, "bandwidth", 0) != "median":
                check(y, x, kernel, both=both, unbiased=unbiased, reduction=reduction)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_is_read_and_written_as_it_is(each_algorithm, dtype):
    for case in cases(each_algorithm, dtype):
        check(**case)
        check(**case | {"x": case["x"].float()})
        check(**case | {"x": case["x"].double()})


def laid_out(tensor, order, gap):
    """The same values with their axes in this order in memory, and gaps after each row."""
    padded = torch.nn.functional.pad(tensor.permute(order), (0, gap), value=math.nan)
    return padded[..., : tensor.shape[order[-1]]].permute(*map(order.index, range(tensor.dim())))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_any_layout(each_algorithm, dtype):
    _, n, m, d = SHAPES[each_algorithm][1]
    d = min(d, 600)
    y, x = torch.randn(3, 37, n, d).to(dtype), torch.randn(3, 37, m, d).to(dtype)
    orders = list(itertools.permutations(range(4)))
    for k, order in enumerate(orders[:: 1 if d * n < 30 else 5]):
        check(laid_out(y, order, k % 2), laid_out(x, orders[-1 - k] if k % 3 else order, 0))
    check(y[:1], x[:, :1])
    check(y[:, ::2], x[:, 1:2].expand(-1, 19, -1, -1))


@pytest.mark.filterwarnings("ignore:nan_policy=.omit. left out")
def test_weights_and_missing_points(each_algorithm):
    for case in cases(each_algorithm):
        y, x = case["y"], case["x"]
        u, v = (torch.rand(each.shape[:-1]) + 0.1 for each in (y, x))
        v = None if x.shape[-2] == 1 else v  # a lone observation's would have no effect
        check(**case, weights=(u, v), unbiased=0.5)
        check(**case, weights=(1e-30 * u[0], None))
        check(**case, weights=(u.double() ** 60, None))  # beyond float32's range
        for each, share in (x, 0.3), (y, 0.1):
            each[..., -1][torch.rand(each.shape[:-1]) < share] = math.nan
            check(**case, nan_policy="omit")
            check(**case | {"y": y.bfloat16()}, nan_policy="omit", unbiased=False, reduction="mean")
            check(**case, weights=(u, v), nan_policy="omit", unbiased=False, reduction="mean")
            check(**case, weights=(u[0], None), nan_policy="omit", reduction="sum")
        if 1 < x.shape[1] < 200:
            check(**case, weights=(u, v), nan_policy="omit", both=True)


@pytest.mark.filterwarnings("ignore:nan_policy=.omit. left out")
def test_coordinate_weights_and_masks(each_algorithm):
    for case in cases(each_algorithm):
        y, x = case["y"] + 1000, case["x"] + 1000
        case |= {"y": y, "x": x}
        weights = torch.rand(y.shape[-1]).double() + 0.1
        weights[1::3] = 0
        check(**case, coordinate_weights=weights)
        check(
            **case | {"y": (y - 1000).half(), "x": (x - 1000).bfloat16()},
            coordinate_weights=weights,
            reduction="sum",
        )
        x[:, -1, 2::5] = y[:, 0, 2::10] = x[1::4] = math.nan
        check(**case, nan_policy="mask", reduction="mean", unbiased=0.5)
        check(**case | {"y": y.mT.contiguous().mT}, coordinate_weights=weights, nan_policy="mask")
        check(**case, coordinate_weights=weights, nan_policy="omit", unbiased=False)
        if 1 < x.shape[1] < 200:
            y[:, 1, 1::7] = math.nan
            check(**case, coordinate_weights=weights, nan_policy="mask", both=True)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_coordinate_spoils_its_entry_or_raises(each_algorithm, bad):
    for case, side in itertools.product(cases(each_algorithm), "yx"):
        case = case | {side: case[side].clone()}
        case[side][0, -1, -1] = bad
        rest = case["kernel"], (None, None), torch.ones(len(case["y"])), {"reduction": "none"}
        for result in results(kose.kernel_score, case["y"], case["x"], *rest):
            assert result[0].isnan().all()
            assert result[1:].isfinite().all()
        with pytest.raises(ValueError, match="samples has" if side == "y" else "observations has"):
            kose.kernel_score(*case.values(), nan_policy="raise")


@pytest.mark.parametrize("bad", [-1e-60, math.nan, math.inf])
def test_one_bad_weight_among_many_is_refused(each_algorithm, bad):
    y, x, kernel = next(cases(each_algorithm)).values()
    weights = torch.ones(y.shape[:-1], dtype=torch.float64)
    weights[-1, 1:] = bad
    x[-1] = math.nan  # even in an entry that drops out
    with pytest.raises(ValueError, match="sample_weights must be finite"):
        kose.kernel_score(y, x, kernel, sample_weights=weights, nan_policy="omit")


@pytest.mark.parametrize("side", [0, 1])
def test_an_entry_with_no_weight_is_nan_unless_its_case_weight_is_zero(each_algorithm, side):
    y, x, kernel = next(cases(each_algorithm)).values()
    y, x = (torch.cat([each, each + 1]).requires_grad_() for each in (y, x))
    weights, counts = torch.rand((y, x)[side].shape[:-1]) + 0.1, torch.ones(len(y))
    weights = weights if weights.shape[-1] > 1 else torch.ones_like(weights)
    weights[0], counts[0] = 0, 0
    name = ("sample_weights", "observation_weights")[side]
    rest = kose.kernel_score(y[1:], x[1:], kernel, **{name: weights[1:]})
    for losses in kose, reference:
        score = functools.partial(losses.kernel_score, y, x, kernel, **{name: weights})
        assert score().isnan()
        assert score(reduction="none", case_weights=counts).isnan().equal(counts == 0)
        got = score(case_weights=counts)
        assert_close(*((a, torch.autograd.grad(a, (y, x), None, True)) for a in (got, rest)))


@pytest.mark.parametrize("scale", [1e-25, 1e-6, 1e25, 1e37])
def test_any_magnitude(each_algorithm, scale):
    for shape in SHAPES[each_algorithm][1:3]:
        scale = min(scale, 1e37 / shape[-1] ** 0.5)
        y, x = (scale * each for each in points(*shape))
        check(y, x)
        if each_algorithm != "crps lanes" and scale < 1e30 and shape[2] > 1:
            check(y, x, kose.Gaussian(), both=True)


def test_bandwidths_far_apart_and_an_outlier_beside_the_median(each_algorithm):
    y, x = points(*SHAPES[each_algorithm][1][:2], 6, 3)
    check(y, x, kose.Gaussian([1e-30, 1, 1e30]), both=True)
    check(y, x, kose.Gaussian([1e-6, 1, 1e6]), both=True)
    x[:, 0] = 1e30
    check(y, x, kose.Gaussian(), both=True)


def test_an_upstream_gradient_of_zero_or_nan(each_algorithm):
    y, x = points(20, *SHAPES[each_algorithm][0][1:])
    x[0], upstream = math.nan, torch.ones(20)
    upstream[0], upstream[1] = math.nan, 0
    for dtype in torch.float32, torch.bfloat16:
        rest = kose.Riesz(), (None, None), upstream, {"reduction": "none", "nan_policy": "omit"}
        for gradient in results(kose.kernel_score, y.to(dtype), x, *rest)[1:]:
            assert not gradient[:2].any()
            assert gradient.isfinite().all()


def test_the_thread_count_cannot_change_a_result(each_algorithm, threads):
    batch, n, m, d = SHAPES[each_algorithm][-1]
    y, x = points(100 * batch if "lanes" in each_algorithm else batch, n, m, d)
    found = []
    for count in 1, 2, 3:
        threads(count)
        found.append(results(kose.kernel_score, y, x, kose.Riesz(), [None] * 2, torch.ones(()), {}))
    for first, *others in zip(*found, strict=True):
        assert all(torch.equal(first, other) for other in others)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("step", [1, 2])
def test_every_half_is_read_and_rounded_as_torch_does(cpu_kernels, dtype, step):
    every = torch.arange(-(2**15), 2**15).short().view(dtype).repeat_interleave(step)[::step]
    got = kose.crps(every[None], torch.zeros(2**16), dim=0, unbiased=False, reduction="none")
    assert_close(
        got, every.float().abs().where(every.isfinite(), math.nan), rtol=0, atol=0, equal_nan=True
    )

    # Each half, the ties between neighbours, and what lies just to either side of those.
    halves = every.float().nan_to_num(0, 0, 0)
    ties = halves / 2 + halves.roll(1) / 2
    upstream = torch.cat([halves, ties, ties.nextafter(halves), ties.nextafter(0 * halves)])
    upstream = torch.cat([upstream, torch.tensor([65520, 1e30, -math.inf, math.nan])])
    members = torch.ones(len(upstream), step, dtype=dtype, requires_grad=True)
    values = kose.crps(members, torch.zeros(len(upstream)), unbiased=False, reduction="none")
    (gradient,) = torch.autograd.grad(values, members, upstream)
    expected = (upstream / step).to(dtype)
    assert_close(gradient[:-2, 0], expected[:-2], rtol=0, atol=0)
    assert not gradient[-2:].isfinite().any()


def test_fields_in_every_layout(cpu_kernels):
    fused_cases.check_crps("cpu")
    fused_cases.check_energy("cpu")


@pytest.mark.parametrize("dtype", twins.DTYPES, ids=str)
def test_the_parts_and_the_spreads_weight(each_algorithm, dtype):
    options = itertools.cycle(itertools.product([0, 0.5, 2], ["none", "mean"], [True, 0.5]))
    for case, weighted in itertools.product(cases(each_algorithm, dtype), [False, True]):
        (y, x, kernel), (spread_weight, how, fair) = case.values(), next(options)
        given = {"spread_weight": spread_weight, "reduction": how, "unbiased": fair}
        check(y, x, kernel, **given)
        given |= {"parts": True, "case_weights": torch.rand(len(y))}
        given["sample_weights"] = torch.rand(y.shape[1]) if weighted else None
        expected = reference.kernel_score(y.double(), x.double(), kernel, **given)
        tolerance = twins.TOLERANCE[dtype] * expected.skill.abs().max().item()
        for got, twin in zip(kose.kernel_score(y, x, kernel, **given), expected, strict=True):
            assert_close(got.double(), twin, rtol=twins.TOLERANCE[dtype], atol=tolerance)


@pytest.mark.parametrize("family", [GAUSSIAN, LAPLACIAN])
@pytest.mark.parametrize("dtype", twins.DTYPES, ids=str)
def test_the_median_distance(each_backend, family, dtype):
    backend = dispatch.backend_for(each_backend)
    for n, d in (1, 3), (2, 1), (3, 2), (45, 5), (46, 600), (300, 1), (1024, 70):
        twins.check_medians(backend, family, n, d, dtype, each_backend)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda y, x, u: (y, x[..., :2], u),
        lambda y, x, u: (y, x[:1], u),
        lambda y, x, u: (y, x.long(), u),
        lambda y, x, u: (y[:, :0], x, None),
        lambda y, x, u: (y, x.to("meta"), u),
        lambda y, x, u: (y, x, u[:, :2]),
        lambda y, x, u: (y[:, ::2], x, (y.untyped_storage().resize_(100), None)[1]),
    ],
)
def test_arrays_that_do_not_fit_never_reach_the_native_code(cpu_kernels, spoil):
    score = Score("kernel_score", RIESZ, [1.0], 1.0, "propagate", "sum")
    arrays = *spoil(*points(2, 5, 4, 3), torch.ones(2, 5)), *[None] * 4
    with pytest.raises((ValueError, RuntimeError), match=r"Expected|needs|must be|storage|size"):
        fused._FusedScore.compute(*arrays, *score, [False] * 3)
