"""Scores on a graph, beside a dense formula that takes one node at a time."""

import math
import pickle

import pytest
import torch

import kose_ext as kose

SCORES = "energy_score", "crps", "variogram_score"


def random_graph(nodes, edges, reach=None):
    """The last node is isolated, one edge is repeated, and one is a loop."""
    i = torch.randint(nodes - 1, (edges,))
    j = (i + torch.randint(-(reach or nodes), (reach or nodes) + 1, (edges,))).clamp(0, nodes - 2)
    i[1], j[1], j[2] = i[0], j[0], i[2]
    return kose.Graph(torch.stack([j, i]), torch.rand(edges) + 0.1, nodes=nodes)


def one_node(name, y, x, w, u, power, fair, policy):
    """Of the values or differences on its edges, (n, edges) and (edges,). The two terms, or None
    if it drops out."""
    if policy == "mask":
        there = ~x.isnan()
        if len(x) and not there.any():
            return None
        y, x, w = y[:, there], x[there], w[there]
    if policy == "omit":
        if x.isnan().any():
            return None
        y, u = y[~y.isnan().any(1)], u[~y.isnan().any(1)]
    if len(u) <= bool(fair) or not (y.isfinite().all() and x.isfinite().all()):
        return (torch.tensor(math.nan, dtype=y.dtype),) * 2
    u, off = u / u.sum(), 1 - torch.eye(len(u), dtype=y.dtype)
    pairs = u[:, None] * u
    pairs = (1 - fair) * pairs + (fair and fair * pairs * off / (pairs * off).sum())

    def raised(sizes, power):
        return (sizes.where(sizes > 0, 1) ** power).where(sizes > 0, 0)

    def distance(deltas):
        if name == "crps":
            return deltas.abs() @ w
        return raised(deltas.square() @ w, power / 2)

    if name == "variogram_score":
        errors = raised(y.abs(), power) - raised(x.abs(), power)
        return torch.einsum("ab,ae,be,e", pairs, errors, errors, w), 0 * w.sum()
    return u @ distance(y - x), (pairs * distance(y[:, None] - y)).sum()


def dense(name, y, x, graph, u, power, fair, policy):
    """(2, cases, nodes) from y (cases, n, nodes), and which nodes are kept."""
    found, kept = [], []
    for case in range(len(y)):
        for i in range(graph.nodes):
            own = graph.edges[1] == i
            j = graph.edges[0, own]
            a, b = (
                z[..., j] - (0 if name == "energy_score" else z[..., [i]])
                for z in (y[case], x[case])
            )
            each = one_node(name, a, b, graph.weights[own], u, power, fair, policy)
            kept.append(each is not None)
            found.append(y.new_zeros(2) if each is None else torch.stack(each))
    return torch.stack(found).T.reshape(2, len(y), -1), torch.tensor(kept).view(len(y), -1)


def scored(name, y, x, power=None, u=None, **options):
    options["weights" if name == "crps" else "sample_weights"] = u
    return getattr(kose, name)(y, x, *[power] * (name != "crps" and bool(power)), **options)


def agrees(got, expected, dtype):
    size = float(expected.detach().nan_to_num().abs().max())
    tolerance = 2e-5 if dtype == torch.float32 else 1e-11
    torch.testing.assert_close(
        got.cpu().double(), expected, rtol=0, atol=tolerance * size, equal_nan=True
    )


@pytest.mark.parametrize("policy", ["propagate", "mask", "omit"])
@pytest.mark.parametrize("name", SCORES)
def test_each_score_and_its_gradients(each_backend, name, policy):
    settings = [
        (2, 3, 1.0, 1.0, "mean", torch.float32),
        (5, 17, 0.5, 0.0, "none", torch.float32),
        (4, 2, 1.5, 0.7, "sum", torch.float64),
        (8, 1, 0.5, 1.0, "mean", torch.float64),
    ]
    for n, cases, power, fair, reduction, dtype in settings:
        graph, weighted = random_graph(9, 25), n in (4, 5)
        y, x = torch.randn(cases, n, 9, dtype=dtype) + 5, torch.randn(cases, 9, dtype=dtype) + 5
        u, w = torch.rand(n) + 0.1 if weighted else torch.ones(n), torch.rand(cases, 9).double()
        y[0, 1] = y[0, 0]
        if policy != "propagate":
            x[0, graph.edges[0, 0]] = y[0, :, graph.edges[0, 0]] = math.nan
        if policy == "omit" and n > 2:
            y[-1, 2, graph.edges[0, 3]] = math.nan
        wide = [each.double().requires_grad_() for each in (y, x)]
        (skill, spread), kept = dense(name, *wide, graph, u.double(), power, fair, policy)
        expected = ((skill - spread / 2) * w).where(kept, math.nan)
        if reduction != "none":
            expected = expected[kept].sum() / (w[kept].sum() if reduction == "mean" else 1)

        leaves = [each.to(each_backend).requires_grad_() for each in (y, x)]
        options = {"unbiased": fair, "nan_policy": policy, "reduction": reduction, "dim": 1}
        got = scored(
            name, *leaves, power, u if weighted else None, graph=graph, case_weights=w, **options
        )
        agrees(got, expected, dtype)
        upstream = torch.randn(expected.shape).double()
        found = torch.autograd.grad(got, leaves, upstream.to(got))
        for a, b in zip(found, torch.autograd.grad(expected, wide, upstream), strict=True):
            agrees(a, b, dtype)


@pytest.mark.parametrize("name", SCORES)
def test_a_nan_spoils_only_the_nodes_that_see_it(each_backend, name):
    graph = kose.Graph.patches([9], 3)
    for bad in math.nan, math.inf:
        y, x = torch.randn(3, 9, device=each_backend), torch.randn(9, device=each_backend)
        y[1, 4] = bad
        found = scored(name, y.requires_grad_(), x, dim=0, graph=graph, reduction="none")
        assert found.isnan().nonzero().flatten().tolist() == [3, 4, 5]
        with pytest.raises(ValueError, match="NaN or infinite"):
            scored(name, y, x, dim=0, graph=graph, nan_policy="raise")


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)
def test_layouts_long_graphs_and_halves_agree_with_the_twin(device, name, dtype):
    """A learned weight takes the twin. The CPU cuts this graph into several ranges."""
    graph = random_graph(30 * 40, 4000, reach=20)
    learned = kose.Graph(graph.edges, graph.weights.clone().requires_grad_(), nodes=graph.nodes)
    area = torch.rand(30, 1)
    for shape, dim, over in [
        ((2, 3, 30, 40, 16), 1, (2, 3)),
        ((3, 19, 30, 40), 0, (2, 3)),
        ((30, 40, 5, 2), 3, (0, 1)),
    ]:
        y = torch.randn(shape).to(dtype)
        x, w = torch.randn_like(y.select(dim, 0)), area[..., None] if dim else area
        options = {"dim": dim, "over": over, "case_weights": w, "reduction": "sum"}
        wide, leaf = y.double().requires_grad_(), y.to(device).requires_grad_()
        expected = scored(name, wide, x.double(), graph=learned, **options)
        got = scored(name, leaf, x.to(device), graph=graph, **options)
        agrees(got, expected, torch.float32)
        (found,), (twin,) = torch.autograd.grad(got, leaf), torch.autograd.grad(expected, wide)
        assert found.stride() == y.stride()
        room = 1e-5 * float(twin.abs().max())
        torch.testing.assert_close(
            found.cpu().double(), twin, rtol=torch.finfo(dtype).eps, atol=room
        )


@pytest.mark.parametrize("name", SCORES[:2])
@pytest.mark.parametrize("keep", [None, 2, (0, -1)])
def test_parts_and_kept_axes(each_backend, name, keep):
    graph, w = kose.Graph.patches([6], 3), torch.rand(6).double()
    y, x = torch.randn(2, 3, 4, 6).double(), torch.randn(2, 4, 6).double()
    x[0, 1, :3] = math.nan
    wide = y.clone().requires_grad_()
    terms, kept = dense(
        name,
        wide.transpose(1, 2).flatten(0, 1),
        x.flatten(0, 1),
        graph,
        y.new_ones(3),
        1,
        1,
        "mask",
    )
    axes = {None: (0, 1, 2), 2: (0, 2), (0, -1): (1,)}[keep]
    total = (kept * w).view(2, 4, 6).sum(axes)
    skill, spread = ((each * w).view(2, 4, 6).sum(axes) / total for each in terms)
    expected = torch.stack([skill - 0.4 * spread, skill, spread, total])

    leaf = y.to(each_backend).requires_grad_()
    options = {"case_weights": w, "nan_policy": "mask", "spread_weight": 0.8, "keep": keep}
    got = torch.stack(scored(name, leaf, x.to(leaf), dim=1, graph=graph, parts=True, **options))
    agrees(got, expected, torch.float64)
    upstream = torch.randn_like(expected)
    (found,) = torch.autograd.grad(got, leaf, upstream.to(got))
    agrees(found, torch.autograd.grad(expected, wide, upstream)[0], torch.float64)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_units(each_backend, scale):
    graph, (x, *y) = kose.Graph.patches([8], 3), torch.randn(4, 8, device=each_backend)
    y = torch.stack(y).requires_grad_()
    plain, scaled = (kose.energy_score(y * a, x * a, dim=0, graph=graph) for a in (1, scale))
    torch.testing.assert_close(scaled / scale, plain)
    torch.testing.assert_close(
        torch.autograd.grad(scaled, y)[0] / scale, torch.autograd.grad(plain, y)[0]
    )


@pytest.mark.parametrize("name", SCORES)
def test_other_derivatives_and_the_compiler(name):
    graph = kose.Graph.patches((2, 3), 3)
    y, x = torch.randn(3, 2, 3).double().requires_grad_(), torch.randn(2, 3).double()
    weights, w = (torch.rand(a).double().add(0.1).requires_grad_() for a in (len(graph.weights), 3))

    def loss(y, graph=graph, w=None):
        return scored(name, y, x, dim=0, over=(1, 2), graph=graph, case_weights=w)

    assert torch.autograd.gradgradcheck(loss, y)
    assert torch.autograd.gradcheck(
        lambda y, a, w: loss(y, kose.Graph(graph.edges, a), w), (y, weights, w)
    )
    (expected,) = torch.autograd.grad(3 * loss(y), y)
    torch.testing.assert_close(3 * torch.func.grad(loss)(y), expected)
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    fresh = kose.Graph.patches((2, 3), 3)
    for each in graph, fresh:
        torch.testing.assert_close(torch.autograd.grad(3 * compiled(y, each), y)[0], expected)


@pytest.mark.parametrize("name", SCORES)
def test_threads_change_no_bit(name):
    graph, y, x = random_graph(3000, 9000, 9), torch.randn(4, 20, 3000), torch.randn(20, 3000)
    before, found = torch.get_num_threads(), []
    for threads in 1, 3:
        torch.set_num_threads(threads)
        value = scored(name, y.requires_grad_(), x, dim=0, graph=graph)
        found.append([value, *torch.autograd.grad(value, y)])
    torch.set_num_threads(before)
    torch.testing.assert_close(*found, rtol=0, atol=0)


def test_patches_are_windows():
    graph = kose.Graph.patches((3, 5), (3, 5), wrap=-1)
    of = [sorted(graph.edges[0, graph.edges[1] == i].tolist()) for i in range(15)]
    assert of[0] == list(range(10))
    assert of[7] == list(range(15))
    torch.testing.assert_close(graph.edges[1].bincount(graph.weights), torch.ones(15).double())
    flat = kose.Graph.patches((3, 2), 7)
    assert flat.edges.shape == (2, 36)


def test_the_modules_take_a_graph_and_are_pickled():
    graph, y, x = kose.Graph.patches([7], 3), torch.randn(4, 2, 7), torch.randn(2, 7)
    for name, module in ("energy_score", kose.nn.EnergyScoreLoss), ("crps", kose.nn.CRPSLoss):
        loss = pickle.loads(pickle.dumps(module(dim=0, graph=graph, keep=1)))
        assert loss(y, x).equal(scored(name, y, x, dim=0, graph=graph, keep=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kose.Graph([[0, 1], [1, 2], [2, 0]]), "Transpose"),
        (lambda: kose.Graph([[0, 5], [1, 2]], nodes=3), "the nodes are 0 to 2"),
        (lambda: kose.Graph([[0], [1]], [-1.0]), "not negative"),
        (lambda: kose.Graph.patches((4, 4), 2), "odd"),
        (lambda: kose.Graph.patches((4, 4), 5, wrap=0), "overlap"),
        (lambda: kose.crps(torch.ones(3, 4), torch.ones(4), dim=0, over=1), "only with a graph"),
        (
            lambda: kose.crps(torch.ones(3, 4), torch.ones(4), dim=0, graph=kose.Graph([[0], [1]])),
            "has 2 nodes",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
