"""The losses under each way that torch can differentiate, batch or compile them."""

import math

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional, gradcheck, gradgradcheck
from torch.testing import assert_close

import kose_ext as kose
from kose_ext import reference
from kose_ext._ops import dispatch
from kose_ext._ops.cpu import Cpu, State
from kose_ext._ops.portable import Portable
from kose_ext._ops.problems import Score
from kose_ext._ops.registry import OPERATIONS


def wide(z):
    """With enough coordinates for matrix products."""
    return torch.cat([z, z.sin(), z.cos()], -1)


def rooted(squares, h):
    return torch.exp(-squares.sqrt() / h)


# Each takes the module to use and one (2, 5, 2) tensor, from which it makes all its inputs.
LOSSES = {
    "energy": lambda k, z: k.energy_score(z[0], z[1, :3]),
    "energy-1.5": lambda k, z: k.energy_score(z[:, :3], z[:1, 3:], 1.5, unbiased=0.9),
    "crps": lambda k, z: k.crps(z[:, :4], z[:, 4], dim=1) ** 2,
    "weighted crps": lambda k, z: k.crps(z[0, :, 0], z[1, 0, 0], weights=z[0, :, 1].exp()),
    "laplacian": lambda k, z: k.kernel_score(z[0], z[1], kose.Laplacian([1.0, 2.0])),
    "weighted mmd": lambda k, z: k.mmd2(
        z[0], z[1], kose.Gaussian(1.0), x_weights=z[1, :, 0].exp(), y_weights=z[0, :, 1].exp()
    ),
    "learned bandwidth": lambda k, z: k.mmd2(z[0], z[1], kose.Gaussian(z[0, 0].exp())),
    "median": lambda k, z: k.mmd2(z[0], z[1], nan_policy="raise"),
    "omit": lambda k, z: k.energy_score(
        z[0].sqrt().detach() + z[0], z[1], nan_policy="omit", unbiased=False
    ),
    "multiquadric": lambda k, z: k.mmd2(
        z[0], z[1], kose.InverseMultiquadric(z[0, 0, 0].exp(), 1.5, times=(1, 3))
    ),
    "learned weights": lambda k, z: k.energy_score(
        z[:, :4], z[:, 4], dim=1, case_weights=z[:, 0, 0].exp(), coordinate_weights=z[0, 1].exp()
    ),
    "mask": lambda k, z: k.energy_score(
        z[:, :4],
        z[:, 4] + z.new_tensor([[0, math.nan], [math.nan, math.nan]]),
        1.5,
        dim=1,
        nan_policy="mask",
        case_weights=z.new_tensor([2, 3]),
        coordinate_weights=z.new_tensor([0.5, 3]),
    ),
    "parts": lambda k, z: sum(
        (times * each).sum()
        for times, each in enumerate(
            k.energy_score(z[:, :4], z[:, 4], dim=1, spread_weight=0.7, parts=True), 1
        )
    ),
    "radial": lambda k, z: k.kernel_score(
        wide(z[:, :3]), wide(z[:, 2:]), kose.Radial(rooted, z[:, 0, 0].exp()), unbiased=0.5
    ),
    "polynomial": lambda k, z: k.mmd2(
        z[0], z[1], kose.Polynomial(offset=z[0, 0, 0]), x_weights=z[1, :, 0].exp()
    ),
    "lindley": lambda k, z: k.lindley(z[0].T.exp(), z[1].T.exp() / 2).square().sum(),
    "two servers": lambda k, z: k.lindley(z[0].T.exp(), z[1].T.exp() / 9, servers=2).square().sum(),
}


def dual(f, z):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(z, z.cos()))).tangent


def in_inference_mode(f, z):
    with torch.inference_mode():
        return f(z.clone())


def checkpointed(f, z):
    from torch.utils.checkpoint import checkpoint

    z = z.clone().requires_grad_()
    return torch.autograd.grad(checkpoint(f, z, use_reentrant=False), z)


MODES = {
    "grad": lambda f, z: func.grad(f)(z),
    "jacrev": lambda f, z: func.jacrev(f)(z),
    "jacfwd": lambda f, z: func.jacfwd(f)(z),
    "jvp": lambda f, z: func.jvp(f, (z,), (z.cos(),)),
    "dual": dual,
    "vmap": lambda f, z: func.vmap(f, in_dims=1)(torch.stack([z, 2 * z], 1)),
    "vmap(grad)": lambda f, z: func.vmap(func.grad(f))(torch.stack([z, 2 * z])),
    "grad(vmap)": lambda f, z: func.grad(lambda t: func.vmap(f)(torch.stack([t, 2 * t])).sum())(z),
    "hessian": lambda f, z: func.hessian(f)(z),
    "jacrev(jacrev)": lambda f, z: func.jacrev(func.jacrev(f))(z),
    "jacrev(jacfwd)": lambda f, z: func.jacrev(func.jacfwd(f))(z),
    "jacfwd(jacfwd)": lambda f, z: func.jacfwd(func.jacfwd(f))(z),
    "hvp": lambda f, z: functional.hvp(f, z, z.cos()),
    "vectorised hessian": lambda f, z: functional.hessian(f, z, vectorize=True),
    "inference": in_inference_mode,
    "checkpoint": checkpointed,
}


@pytest.fixture
def z(device):
    z = torch.randn(2, 5, 2, dtype=torch.float64)
    z[0, 0] = z[0, 0].abs()
    return z.to(device)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("loss", LOSSES)
def test_transforms_agree_with_plain_torch(z, loss, mode):
    got, expected = (MODES[mode](lambda t, k=k: LOSSES[loss](k, t), z) for k in (kose, reference))
    assert_close(got, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("loss", [name for name in LOSSES if name not in ("median", "omit")])
def test_gradcheck(z, loss):
    def f(t):
        return LOSSES[loss](kose, t)

    z.requires_grad_()
    assert gradcheck(f, z, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(f, z, check_fwd_over_rev=True, check_batched_grad=True)


@pytest.mark.parametrize("outer", [func.jacrev, func.jacfwd])
@pytest.mark.parametrize("inner", [func.hessian, lambda f: func.jacrev(func.grad(f))])
def test_third_derivatives_raise(z, outer, inner):
    with pytest.raises(NotImplementedError, match="Third derivatives"):
        outer(inner(lambda t: LOSSES["energy"](kose, t)))(z)


def value_and_gradient(f, z):
    z = z.clone().requires_grad_()
    value = f(z)
    return value, *torch.autograd.grad(value, z)


@pytest.mark.parametrize("dynamic", [None, pytest.param(True, marks=pytest.mark.long)])
@pytest.mark.parametrize("loss", LOSSES)
def test_full_graph_compilation(z, loss, dynamic):
    torch.compiler.reset()

    def f(t):
        return LOSSES[loss](kose, t)

    compiled = torch.compile(f, fullgraph=True, dynamic=dynamic, backend="aot_eager")
    assert_close(value_and_gradient(compiled, z), value_and_gradient(f, z))


@pytest.mark.long
def test_inductor_with_changing_sizes(device):
    torch.compiler.reset()
    module = kose.nn.MMDLoss()

    def f(t):
        waits = kose.lindley(t.exp(), t.flip(0).exp())
        return module(2 * t, waits) + kose.crps(waits, t[:, 0]) + kose.energy_score(t, waits, 1.5)

    compiled = torch.compile(f, fullgraph=True, dynamic=True)
    with torch._dynamo.config.patch(cache_size_limit=2):
        for n in 7, 12, 31, 40:
            t = torch.randn(n, 3, device=device)
            assert_close(value_and_gradient(compiled, t), value_and_gradient(f, t))


@pytest.mark.parametrize("mode", ["grad", "jvp", "vmap", "hessian", "dual"])
def test_transforms_inside_a_compiled_graph(z, mode):
    torch.compiler.reset()

    def f(t):
        return MODES[mode](lambda s: kose.energy_score(s[0], s[1]), t)

    assert_close(torch.compile(f, fullgraph=True, backend="aot_eager")(z), f(z))


def test_a_compiled_check_still_raises():
    torch.compiler.reset()
    f = torch.compile(
        lambda y: kose.crps(y, y[0], nan_policy="raise"), fullgraph=True, backend="aot_eager"
    )
    with pytest.raises(ValueError, match="NaN"):
        f(torch.tensor([1.0, torch.nan]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("shape", [(40, 3, 1), (2, 4, 300), (1, 70, 5)], ids=str)
def test_backward_twice_and_with_any_upstream_gradient(dtype, shape):
    """Backward may hand over, scale or redo a gradient that forward has saved."""
    y, x = torch.randn(shape).to(dtype).requires_grad_(), torch.randn(shape[0], 1, shape[2])
    exact = func.grad(reference.energy_score)(y.detach().double(), x.double())
    for last in 1.0, 3.0:
        loss = kose.energy_score(y, x)
        for upstream, again in (1.0, True), (3.0, True), (last, False):
            (got,) = torch.autograd.grad(loss, y, torch.tensor(upstream), retain_graph=again)
            rtol = max(1e-5, torch.finfo(dtype).eps / 2)  # one rounding
            assert_close(got.double(), upstream * exact, rtol=rtol, atol=1e-5 * exact.abs().max())
            got.zero_()


def test_one_input_made_from_the_other(z):
    def loss(k):
        return functional.hessian(lambda t: k.mmd2(t, t.sin(), kose.Gaussian(1.0)), z[0])

    assert_close(loss(kose), loss(reference))


@pytest.mark.parametrize("reduction", ["mean", "none"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.filterwarnings("ignore:nan_policy=.omit. left out")
def test_inductor_with_members_on_a_middle_axis(dtype, reduction):
    torch.compiler.reset()
    z, weights = torch.randn(3, 4, 5, 16).to(dtype), torch.rand(4)
    x = torch.randn(3, 5, 16).where(torch.rand(3, 5, 16) < 0.7, torch.nan)

    def f(t):
        options = {"nan_policy": "omit", "reduction": reduction}
        first = kose.crps(t, x, dim=1, weights=weights, **options)
        second = kose.energy_score(t.permute(3, 0, 1, 2), x.permute(2, 0, 1)[:, :, None], **options)
        return first.nansum() + second.nansum()

    compiled = torch.compile(f, fullgraph=True)
    assert_close(value_and_gradient(compiled, z), value_and_gradient(f, z), rtol=1e-2, atol=1e-3)


@pytest.mark.slow
def test_inductor_on_the_torch_sort_path(monkeypatch):
    monkeypatch.setattr(dispatch, "_cpu", Portable())
    torch.compiler.reset()
    z, x, weights = torch.randn(2000, 16), torch.randn(16), torch.rand(2000, 16)

    def f(t):
        return kose.crps(t, x, dim=0, weights=weights)

    assert_close(value_and_gradient(torch.compile(f, fullgraph=True), z), value_and_gradient(f, z))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_a_jit_trace_follows_its_inputs():
    y, x = torch.randn(2, 5, 3)
    traced = torch.jit.trace(lambda a, b: kose.energy_score(a, b), (y, x))
    assert_close(traced(x, 2 * y), kose.energy_score(x, 2 * y))


def test_meta_tensors():
    y = torch.empty(4, 5, 3, device="meta")
    assert kose.energy_score(y, y, reduction="none").shape == (4,)
    assert kose.lindley(y, y).shape == y.shape


@pytest.mark.parametrize("parts", [False, True])
def test_an_exported_loss_runs_on_other_strides_and_without_kernels(parts, monkeypatch):
    class Loss(torch.nn.Module):
        def forward(self, y):
            found = kose.energy_score(y, y[:, 0].detach().sin(), dim=1, over=(2, 3), parts=parts)
            return found.score + 2 * found.spread if parts else found

    y = torch.randn(2, 3, 4, 5)
    exported, expected = torch.export.export(Loss(), (y,)), value_and_gradient(Loss(), y)
    assert "kose_ext.score" in str(exported.graph)
    for each in y, y.mT.contiguous().mT, y.repeat(1, 1, 1, 2)[..., :5]:
        assert_close(value_and_gradient(exported.module(), each), expected)
    monkeypatch.setattr(dispatch, "_cpu", Portable())
    assert_close(value_and_gradient(exported.module(), y), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("name", ["crps", "energy_score"])
def test_a_compiled_step_takes_one_pass_and_may_be_retained(name, dtype, monkeypatch):
    torch.compiler.reset()
    y, x, weights = torch.randn(3, 4, 50).to(dtype), torch.randn(3, 50), torch.rand(3, 1, 1)

    def f(t):
        return 3 * getattr(kose, name)(t, x, dim=1, case_weights=weights)

    compiled, calls, run = torch.compile(f, fullgraph=True), [], Cpu.score
    expected = value_and_gradient(f, y)
    value = compiled(leaf := y.clone().requires_grad_())
    for again in True, True, False:
        (found,) = torch.autograd.grad(value, leaf, retain_graph=again)
        assert torch.equal(found, expected[1])
        found.zero_()
    monkeypatch.setattr(Cpu, "score", lambda *given: calls.append(1) or run(*given))
    assert_close(value_and_gradient(compiled, y), expected, rtol=0, atol=0)
    assert len(calls) == 1


# In torch 2.14, opcheck itself looks at the .grad of the copies that it makes.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
@pytest.mark.parametrize("name", sorted(OPERATIONS))
def test_opcheck(device, name):
    if name in ("hsic", "variogram") and not torch.ones(1, device=device).is_cpu:
        pytest.skip("only the CPU has this operator")

    def new(*shape, grad=True):
        return torch.rand(shape, dtype=torch.float64, device=device).requires_grad_(grad)

    def arrays(grad):
        return [new(*shape, grad=grad) for shape in [(2, 5, 3), (2, 4, 3), (2, 5), (2, 4)]]

    terms = 1, 0.7, 1.0, -2.0, 1.0, 0.0, 0.0, [1.0, 2.0], 15
    score = *Score("kernel_score", 1, [0.7, 2.0], 1.0, "omit", "mean", 0, [], 0.5, True), [1, 1, 0]
    kernel, (y, x, *_) = (1, [0.7], [], 0.0, []), arrays(True)
    state, upstream = new(len(State._fields), grad=False), new(grad=False)
    given = *arrays(True)[:2], *arrays(False)[2:], new(2, grad=False), new(3, grad=False), None
    graph = kose.Graph.patches([3], 3)._on(y.device, y.dtype)
    rule = 0, 1.0, 1.0, 1.0, "mask", "mean", False, 1
    on_graph = new(2, 5, 3), new(2, 1, 3), new(5, 1, grad=False), None, *graph
    ends = upstream + 1, upstream, None, None
    arguments = {
        "graph_score": (*on_graph, *rule, [0, 0]),
        "graph_gradient": (
            *(a if a is None else a.detach() for a in on_graph),
            *ends,
            *rule,
            [1, 1],
        ),
        "score": (*given, *score),
        "raising_score": (*given, *score[:4], "raise", *score[5:]),
        "score_gradient": (*arrays(False), *[None] * 3, state, upstream, None, None, *score),
        "hsic": (
            y,
            None,
            new(2, 5, 2),
            new(2, 1),
            None,
            *kernel,
            1,
            [],
            [],
            0.0,
            [],
            True,
            [1, 0, 1, 1],
        ),
        "point_sums": (y, x, new(2, 4, 2), None, None, *kernel, [0] * 4),
        "variogram": (y, new(2, 1, 3), None, None, None, 0.5, 0.0, [1, 1, 0, 0]),
        "pair_sums": (*arrays(True), None, *terms),
        "pair_gradient": (*arrays(True), None, *arrays(False), *terms),
        "pair_curvature": (*arrays(False), None, *arrays(True), *terms),
        "squared_distances": tuple(arrays(True)[:2]),
        "pair_inner": (*arrays(True)[:2], *arrays(True)[:2], new(2, 5, 4, grad=False) < 0.3),
        "pair_pull": (new(2, 5, 4), *arrays(True)[:2], new(2, 5, 4, grad=False) < 0.3, True, True),
        "no_third_order": (new(3, grad=False),),
        "lindley": (new(3, 6), new(3, 6), 2),
        "lindley_tangent": (new(3, 6, grad=False), new(3, 6), new(3, 6), 1),
        "lindley_adjoint": (new(3, 6, grad=False), new(3, 6), 1),
        "advise": (new(2, 5, 3, grad=False), "omitted", "observations"),
        "require": (new(3, grad=False) < 2, "never"),
        "demand": (new(3, grad=False) < 2, "never"),
        "median_bandwidth": (new(2, 5, 3, grad=False), new(2, 5, grad=False) < 2, 1),
    }[name]
    report = torch.library.opcheck(getattr(torch.ops.kose_ext, name).default, arguments)
    assert set(report.values()) == {"SUCCESS"}


def _train_in_parallel(rank, folder):
    from torch import distributed

    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    network, inputs = _network_and_inputs()
    parallel = torch.nn.parallel.DistributedDataParallel(network)
    for _ in range(2):  # a parameter left without a gradient would fail the second step
        parallel.zero_grad()
        parallel(inputs[rank]).backward()
    torch.save([p.grad for p in network.parameters()], f"{folder}/{rank}.pt")
    distributed.destroy_process_group()


class _Scored(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 2)
        self.loss = kose.nn.KernelScoreLoss(kose.Gaussian(torch.nn.Parameter(torch.tensor(1.5))))

    def forward(self, z):
        return self.loss(self.layer(z), z)


def _network_and_inputs():
    torch.manual_seed(1)
    return _Scored(), torch.randn(2, 9, 2)


def test_distributed_data_parallel(tmp_path, monkeypatch):
    import socket

    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback)
    torch.multiprocessing.spawn(_train_in_parallel, (tmp_path,), nprocs=2)
    network, inputs = _network_and_inputs()
    network(inputs).backward()
    expected = [p.grad for p in network.parameters()]
    assert len(expected) == 3
    for rank in 0, 1:
        assert_close(torch.load(tmp_path / f"{rank}.pt"), expected)


@pytest.mark.skipif(not hasattr(torch.compiler, "is_exporting"), reason="torch 2.6 cannot tell")
def test_an_exported_median_takes_any_number_of_rows():
    rows = torch.export.Dim("rows", min=2, max=4096)
    module, given = kose.nn.MMDLoss(), (torch.randn(9, 3), torch.randn(9, 3))
    exported = torch.export.export(module, given, dynamic_shapes=({0: rows}, {0: rows})).module()
    for n in 2, 30, 700:
        x, y = torch.randn(2, n, 3)
        got, expected = (
            value_and_gradient(lambda t, f=f, y=y: f(t, y), x) for f in (exported, module)
        )
        assert_close(got, expected)
