"""What bench.losses times: each case's inputs, our loss, its peers and its target."""

import itertools
import math
import random
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

import kose_ext as kose
from kose_ext._speed import formulas
from kose_ext._speed.formulas import Loss

from . import peers

_LARGEST_TEMPORARY = 3e8  # elements; a peer that needs more cannot do the case
_MOST_PAIRS = 1e10
_MOST_WRITTEN_OUT = 40  # pairs; with more, a line for each is never the fastest

Makers = dict[str, Callable[[], Loss]]


class Case(NamedTuple):
    name: str
    target: float  # the least ratio of the fastest peer's time to ours
    inputs: Callable[[], tuple[Tensor, Tensor]]  # gradients are taken where they are required
    ours: Loss
    peers: Makers
    same_value: bool = True  # whether the peers compute what we do
    lean: bool = False  # whether memory is held to the gradients plus a tenth of the inputs
    operations: float = 0  # on single numbers, where arithmetic is what bounds us
    traffic: float = 0  # bytes that must be read and written, where memory is
    learned: tuple[Tensor, ...] = ()  # parameters that get gradients too
    shape: tuple[int, ...] = ()  # a loss's (batch, n, m, d)
    compiles: bool = False  # whether ours is compiled too
    peer_inputs: Callable[[Tensor], Tensor] | None = None  # makes the peers' from ours


def _normal(
    first: tuple[int, ...],
    second: tuple[int, ...],
    dtype: torch.dtype = torch.float32,
    both: bool = False,
    missing: float = 0.0,
) -> tuple[Tensor, Tensor]:
    y, x = torch.randn(first, dtype=dtype), torch.randn(second, dtype=dtype) + 0.5
    if missing:
        x[torch.rand(second) < missing] = math.nan
    return y.requires_grad_(), x.requires_grad_(both)


def _points(batch: tuple[int, ...], n: int, m: int, d: int, both: bool = False) -> partial:
    return partial(_normal, (*batch, n, d), (*batch, m, d), both=both)


def _eager(**losses: Loss) -> Makers:
    return {name.replace("_", " "): lambda loss=loss: loss for name, loss in losses.items()}


def _compiled(name: str, loss: Loss) -> Makers:
    return {f"compiled {name}": lambda: torch.compile(loss)}


def _score(
    name: str,
    target: float,
    n: int,
    m: int,
    d: int,
    batch: tuple[int, ...] = (),
    gaussian: bool = False,
) -> Case:
    h = math.sqrt(d) if gaussian else None
    ours = partial(kose.kernel_score, kernel=kose.Gaussian(h) if h else kose.Riesz())
    case = Case(name, target, _points(batch, n, m, d), ours, {}, shape=(math.prod(batch), n, m, d))
    pairs, found = math.prod(batch) * n * (n + m), case.peers
    if pairs * d <= _LARGEST_TEMPORARY:
        found |= _eager(broadcast=formulas.broadcast(h))
    if n == 32:  # the question there is the cost of a call, beside eager torch
        return case
    if pairs * d <= _LARGEST_TEMPORARY:
        found |= _compiled("broadcast", formulas.broadcast(h))
    if pairs <= _LARGEST_TEMPORARY:
        found |= _eager(cdist=formulas.cdist(h)) | _compiled("cdist", formulas.cdist(h))
        found["GeomLoss, tensorized"] = lambda: peers.geomloss(h, "tensorized")
    if pairs <= _MOST_PAIRS:
        found["KeOps"] = lambda: formulas.keops(h)
        found["GeomLoss, online"] = lambda: peers.geomloss(h, "online")
    if h is None and d == 1:
        found |= _eager(sort_formula=peers.sort_formula)
        if not batch:
            found |= _eager(sort_and_search=formulas.sort_and_search)
    return case


def _pairwise(name: str, target: float, n: int, d: int, gaussian: bool = False) -> Case:
    """n samples against n observations, with the operations that our inner loops take."""
    # A kernel value and its sum: 8 for a root, and 9 or 13 for an exponential, by vector set.
    kernel = 8 if not gaussian else 9 if kose.build_info()["cpu"] == "avx512" else 13
    # Half of the n² samples' pairs pull on both ends, and all n² others on one.
    distance = 2 * d if d <= 8 else d
    operations = n * n * (1.5 * (distance + kernel) + 2 * d)
    return _score(name, target, n, n, d, gaussian=gaussian)._replace(operations=operations)


def _members_last(name: str, target: float, batch: int, n: int) -> Case:
    case = _score(name, target, n, 1, 1, (batch,))
    return case._replace(ours=lambda y, x: kose.crps(y.squeeze(-1), x.view(-1)))


def samples() -> Iterator[Case]:
    """Two samples of one size, small ensembles with their members last, and the cost of a call."""
    yield _score("Riesz, d = 1, n = m = 5,000", 4, 5000, 5000, 1)
    yield _score("Riesz, d = 1, n = m = 10⁶", 4, 10**6, 10**6, 1)
    yield _score("Gaussian, d = 1, n = m = 5,000", 100, 5000, 5000, 1, gaussian=True)
    power = peers.broadcast_power(1.5)
    yield Case(
        "Riesz β = 1.5, d = 1, n = m = 5,000",
        25,
        _points((), 5000, 5000, 1),
        partial(kose.energy_score, beta=1.5),
        _eager(broadcast=power)
        | _compiled("broadcast", power)
        | {"KeOps": lambda: peers.keops_power(1.5)},
        shape=(1, 5000, 5000, 1),
    )
    yield _pairwise("Riesz, d = 3, n = m = 4,096", 25, 4096, 3)
    yield _pairwise("Gaussian, d = 3, n = m = 4,096", 40, 4096, 3, gaussian=True)
    yield _pairwise("Riesz, d = 32, n = m = 2,048", 4, 2048, 32)
    yield _pairwise("Gaussian, d = 32, n = m = 2,048", 4, 2048, 32, gaussian=True)
    yield _pairwise("Gaussian, d = 512, n = m = 1,024", 1.5, 1024, 512, gaussian=True)
    yield _members_last("CRPS, 100,000 ensembles of 16", 4, 100_000, 16)
    yield _score("Energy score, 4,096 ensembles of 16, d = 16", 3, 16, 1, 16, (4096,))
    yield Case(
        "`lindley`, 25,000 × 60",
        4,
        lambda: (torch.rand(25_000, 60).requires_grad_(), torch.rand(25_000, 60).requires_grad_()),
        kose.lindley,
        _eager(cumsum_and_cummin=formulas.lindley_by_scans, Python_loop=peers.lindley_by_loop)
        | _compiled("cumsum and cummin", formulas.lindley_by_scans),
        traffic=7 * 4 * 25_000 * 60,  # three arrays forward, and four backward
    )
    yield _score("Riesz, d = 1, n = m = 32", 1, 32, 32, 1)
    yield _score("Riesz, d = 3, n = m = 32", 1, 32, 32, 3)
    yield _score("Gaussian, d = 3, n = m = 32", 1, 32, 32, 3, gaussian=True)
    yield Case(
        "MMD², d = 3, n = m = 32",
        1,
        _points((), 32, 32, 3),
        partial(kose.mmd2, kernel=kose.Gaussian(3**0.5)),
        _eager(broadcast=peers.broadcast_mmd(3**0.5)),
        shape=(1, 32, 32, 3),
    )
    yield _members_last("CRPS, 32 ensembles of 32", 1, 32, 32)


def _name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def _field(n: int, dim: int, dtype: torch.dtype, missing: float = 0.0) -> partial:
    grid = 4, 500, 500
    return partial(_normal, (*grid[:dim], n, *grid[dim:]), grid, dtype, missing=missing)


def _against_the_plain_call(n: int, dim: int, dtype: torch.dtype) -> Iterator[Case]:
    plain, weights = partial(kose.crps, dim=dim), 1 + torch.arange(n) / n
    complete = cache(lambda like: like.nan_to_num())  # for the call without a policy
    for words, options, missing in [
        ('30% NaN, `"omit"`', {"nan_policy": "omit"}, 0.3),
        ('`"raise"`', {"nan_policy": "raise"}, 0.0),
        ("member weights", {"weights": weights}, 0.0),
    ]:
        name, inputs = f"CRPS, {n} members, {_name(dtype)}, {words}", _field(n, dim, dtype, missing)
        peer = _eager(our_plain_call=lambda y, x: plain(y, complete(x)))
        yield Case(
            name, 0.67, inputs, partial(plain, **options), peer, False, True, shape=(10**6, n, 1, 1)
        )


def _scaled(n: int, dtype: torch.dtype) -> Iterator[Case]:
    """Where the upstream gradient is not 1, as when gradients are accumulated."""
    peer, ours = formulas.written_out_crps(0), partial(kose.crps, dim=0)
    case = Case(
        f"CRPS, {n} members, {_name(dtype)}, loss scaled",
        1,
        _field(n, 0, dtype),
        lambda y, x: 3 * ours(y, x),
        _compiled("pairs", lambda y, x: 3 * peer(y, x)),
        lean=True,
        shape=(10**6, n, 1, 1),
    )
    yield case
    if dtype == torch.bfloat16:  # whose gradients are made for the scale of the step before

        def changing(loss: Loss) -> Loss:
            scales = itertools.cycle((3, 5))
            return lambda y, x: next(scales) * loss(y, x)

        yield case._replace(
            name=f"{case.name} anew each step",
            ours=changing(ours),
            peers={"compiled pairs": lambda: changing(torch.compile(peer))},
            same_value=False,
        )


def fields() -> Iterator[Case]:
    """The CRPS of 10⁶ points."""
    for dtype in torch.float32, torch.bfloat16:
        for n, dim in (2, 0), (2, 1), (4, 0), (4, 1), (8, 0), (8, 1):
            name = f"CRPS, {n} members on axis {dim}, {_name(dtype)}"
            peer, ours = formulas.written_out_crps(dim), partial(kose.crps, dim=dim)
            case = Case(
                name,
                1,
                _field(n, dim, dtype),
                ours,
                _compiled("pairs", peer),
                lean=True,
                shape=(10**6, n, 1, 1),
            )
            yield case
            yield case._replace(name=f"{name}, against eager", target=3, peers=_eager(pairs=peer))
        yield from _against_the_plain_call(2, 0, dtype)
        yield from _against_the_plain_call(8, 1, dtype)
        yield from _scaled(2, dtype)
        yield from _scaled(8, dtype)


def _globe(n: int, missing: float = 0.0) -> partial:
    return partial(_normal, (2, n, 8, 181, 360), (2, 8, 181, 360), missing=missing)


def options() -> Iterator[Case]:
    """Area weights, masks, and the inverse multiquadric."""
    area = torch.linspace(-90, 90, 181).deg2rad().cos().unsqueeze(1)
    axes = {"dim": 1, "over": (3, 4)}
    ours = partial(kose.energy_score, **axes, coordinate_weights=area, nan_policy="mask")
    pairs, gram = (formulas.weighted_energy(area, gram) for gram in (False, True))
    name = "Energy score, area-weighted and masked"
    eager = _eager(pairs=pairs, one_Gram_matrix=gram)
    case = Case(name, 2, _globe(4, 0.3), ours, eager, shape=(16, 4, 1, 181 * 360))
    yield case
    yield case._replace(name=f"{name}, against compiled", target=1, peers=_compiled("pairs", pairs))
    plain = partial(kose.crps, dim=1)
    for n in 2, 4, 8:
        ours, peer = partial(plain, case_weights=area), _eager(our_plain_call=plain)
        name, shape = f"CRPS, {n} members, area weights", (16 * 181 * 360, n, 1, 1)
        yield Case(name, 0.84, _globe(n), ours, peer, False, True, shape=shape)
    for n, d in (100, 8), (512, 64):
        bandwidths = [math.sqrt(2 * d * each) for each in (0.1, 0.2, 0.5, 1, 2, 5, 10)]
        yield Case(
            f"MMD², inverse multiquadric, seven bandwidths, {n} × {d}",
            1,
            _points((), n, n, d),
            partial(kose.mmd2, kernel=kose.InverseMultiquadric(bandwidths, 1)),
            _eager(one_Gram_matrix=formulas.gram_mmd(bandwidths, multiquadric=True)),
            shape=(1, n, n, d),
        )


def _weather(n: int, missing: float = 0.0, channels_last: bool = False) -> tuple[Tensor, Tensor]:
    y, x = _normal((2, n, 20, 90, 180), (2, 20, 90, 180), missing=missing)
    if channels_last:  # as a convolution leaves them
        y, x = (each.detach().movedim(-3, -1).contiguous().movedim(-1, -3) for each in (y, x))
    return y.requires_grad_(), x


def _contiguous(tensor: Tensor) -> Tensor:
    return tensor.detach().contiguous().requires_grad_(tensor.requires_grad)


def compiled() -> Iterator[Case]:
    """Our own losses under `torch.compile`, and on `channels_last` fields."""
    area = torch.linspace(-89, 89, 90).deg2rad().cos().unsqueeze(1)
    crps = partial(kose.crps, dim=1, case_weights=area)
    energy = partial(kose.energy_score, dim=1, over=(3, 4), coordinate_weights=area)
    points = formulas.written_out_crps(1, area)
    for n, target in (2, 1), (4, 1.3), (8, 1.3):
        name, shape = f"Compiled CRPS, {n} members", (40 * 90 * 180, n, 1, 1)
        case = Case(name, target, partial(_weather, n), crps, _compiled("pairs", points), lean=True)
        case = case._replace(shape=shape, compiles=True)
        yield case
        eager = {"target": 0.67, "peers": _eager(our_eager_call=crps)}
        yield case._replace(name=f"{name}, against our eager", **eager)
        yield case._replace(
            name=f"CRPS, {n} members, `channels_last`",
            target=0.8,
            inputs=partial(_weather, n, channels_last=True),
            peers=_eager(contiguous=crps),
            peer_inputs=_contiguous,
            compiles=False,
        )
    case = Case(
        "Compiled energy score, 4 members",
        0.67,
        partial(_weather, 4),
        energy,
        _eager(our_eager_call=energy),
    )
    case = case._replace(shape=(40, 4, 1, 90 * 180), compiles=True)
    yield case
    yield case._replace(
        name="Energy score, 4 members, `channels_last`",
        target=0.8,
        inputs=partial(_weather, 4, channels_last=True),
        peers=_eager(contiguous=energy),
        peer_inputs=_contiguous,
        compiles=False,
    )


def _energy(name: str, target: float, batch: int, n: int, m: int, d: int) -> Case:
    found = _eager(cdist=formulas.cdist(None), two_Gram_matrices=formulas.two_grams)
    if m <= 4 * n:  # beyond that it is mostly the observations' own, which is not needed
        found |= _eager(one_Gram_matrix=peers.one_gram)
    if n * (n - 1) // 2 + n * m <= _MOST_WRITTEN_OUT:
        found |= _eager(norms_of_differences=formulas.written_out_norms)
    if batch * n * (n + m) * d <= _LARGEST_TEMPORARY / 10:
        found |= _eager(broadcast=formulas.broadcast(None))
    return Case(
        name, target, _points((batch,), n, m, d), kose.energy_score, found, shape=(batch, n, m, d)
    )


def vectors() -> Iterator[Case]:
    """Few long vectors, and batches of features."""
    for name, batch, n, d in [
        ("2 members, d = 10⁶", 1, 2, 10**6),
        ("batch 8, 4 members, d = 10⁵", 8, 4, 10**5),
        ("batch 256, 2 members, d = 3,072", 256, 2, 3072),
    ]:
        yield _energy(f"Energy score, {name}", 2, batch, n, 1, d)._replace(lean=True)
    for n, d in (64, 256), (512, 2048):
        five = [math.sqrt(d) * 2**power for power in (-1, -0.5, 0, 0.5, 1)]
        for words, bandwidths in ("five bandwidths", five), ("median bandwidth", None):
            yield Case(
                f"MMD², {words}, {n} × {d:,}",
                1.3,
                _points((), n, n, d, both=True),
                partial(kose.mmd2, kernel=kose.Gaussian(bandwidths or "median")),
                _eager(one_Gram_matrix=formulas.gram_mmd(bandwidths)),
                shape=(1, n, n, d),
            )


def random_shapes(seed: int) -> Iterator[tuple[int, int, int, int]]:
    """Log-uniform (batch, n, m, d), less those that the peers need seconds or gigabytes for."""
    generator = random.Random(seed)
    while True:
        batch, n, m, d = (
            round(math.exp(generator.uniform(math.log(low), math.log(high))))
            for low, high in [(1, 4096), (2, 2048), (1, 2048), (1, 65536)]
        )
        pairs = batch * n * (n + m)
        if pairs <= 1e7 and batch * (n + m) * d <= 1e7 and pairs * d <= 2e9:
            yield batch, n, m, d


def sweep(seed: int, count: int) -> Iterator[Case]:
    for _, shape in zip(range(count), random_shapes(seed), strict=False):
        yield _energy(str(shape), 1.3, *shape)


GROUPS = {
    "samples": samples,
    "fields": fields,
    "vectors": vectors,
    "options": options,
    "compiled": compiled,
}
