"""The table of calls that `python -m bench` and `kose check` time."""

import itertools
import math
import random
import re
from collections.abc import Iterator
from functools import cache, partial

import torch
from torch import Tensor

from ..kernels import Gaussian, Polynomial, Radial, Riesz
from ..losses import crps, energy_score, kernel_score, lindley, mmd2, variogram_score
from ..pairwise import hsic
from . import formulas, local, procedures
from .case import Case, Loss

RANDOM, _RANDOM_SHAPES = "Random shapes", 60
_FIELD, _GLOBE = (4, 500, 500), (8, 181, 360)
_EVERYWHERE = (
    "clustered",
    "CRPS, 100,000 ensembles",
    "area-weighted and masked",
    "MMD², median",
    "`lindley`, (25,000|4) rows",
    "Experiment 2",
)
# A dozen rows for each kind of device. A GPU is done with small calls before the next is launched.
DOZEN = {
    device: "|".join([*(f"{each}$" for each in rows), *_EVERYWHERE])
    for device, rows in {
        "cpu": [
            "Riesz, d = 1, n = 10,000",
            "Riesz, d = 3, n = 10,000",
            "Gaussian, d = 32, n = 10,000",
            "Gaussian, d = 512, n = 1,000",
            "4 members × 10⁶, float32",
        ],
        "cuda": [
            "Riesz, d = 1, n = 100,000",
            "Riesz, d = 3, n = 100,000",
            "Gaussian, d = 32, n = 10,000",
            "Gaussian, d = 512, n = 10,000",
            "2 members × 2·10⁷",
        ],
    }.items()
}


def _u_statistic(n: int, d: int, gaussian: bool) -> Case:
    h = math.sqrt(d) if gaussian else None
    peers: list[Loss] = [formulas.blocked(formulas.cdist_total(h), h)]
    if d <= 3:
        peers.append(formulas.blocked(formulas.broadcast_total(h), h))
    if n <= 1000:
        peers = [formulas.cdist(h), *[formulas.broadcast(h)] * (d <= 3)]
    sorts = d == 1 and not gaussian
    return Case(
        f"{'Gaussian' if gaussian else 'Riesz'}, d = {d}, n = {n:,}",
        [(n, d)] * 2,
        partial(kernel_score, kernel=Gaussian(h) if h else Riesz()),
        [formulas.sort_and_search] if sorts else peers,
        partial(formulas.keops, h) if d <= 32 and not sorts else None,
        flops=0 if d == 1 else 7 * n * n * d,
        large=n > 10_000 and not sorts,
    )


def _clustered(*samples: Tensor) -> list[Tensor]:
    """Ten tight clusters, within which a Gram matrix loses the distances."""
    centres = samples[0][:10].repeat(len(samples[0]) // 10, 1)
    return [centres + 0.01 * each for each in samples]


def _samples() -> Iterator[Case]:
    for gaussian, d, n in itertools.product((False, True), (1, 3, 32, 512), (10**3, 10**4, 10**5)):
        yield _u_statistic(n, d, gaussian)
    yield _u_statistic(32, 3, False)
    yield _u_statistic(2000, 512, False)._replace(
        name="Riesz, d = 512, n = 2,000, clustered",
        peers=[formulas.cdist(None)],
        prepare=_clustered,
    )


def _masked(ensemble: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    return ensemble, truth.where(truth < 1, math.nan)  # 31% of it


def _rescaled(loss: Loss) -> Loss:
    """As under a gradient scaler whose scale changes at every step."""
    scales = itertools.cycle((3, 5))
    return formulas.Around(lambda inner, y, x: next(scales) * inner(y, x), loss)


def _fields(device: torch.device) -> Iterator[Case]:
    ours, peer = partial(crps, dim=0), formulas.written_out_crps(0)
    for n, dtype in itertools.product((2, 4, 8), (torch.float32, torch.bfloat16)):
        name = f"CRPS, {n} members × 10⁶, {str(dtype).removeprefix('torch.')}"
        yield (case := Case(name, ((n, *_FIELD), _FIELD), ours, [peer], dtype=dtype))
        if (n, dtype) == (2, torch.bfloat16):
            name += ", a changing loss scale"
            yield case._replace(
                name=name, ours=_rescaled(ours), peers=[_rescaled(peer)], exact=False
            )
    yield Case("CRPS, 2 members × 2·10⁷", ((2, 2 * 10**7), (2 * 10**7,)), ours, [peer])

    area = torch.linspace(-89, 89, _GLOBE[1]).deg2rad().cos().unsqueeze(1).to(device)
    shapes = (2, 4, *_GLOBE), (2, *_GLOBE)
    yield Case(
        "CRPS, 4 members × 10⁶, area weights",
        shapes,
        partial(crps, dim=1, case_weights=area),
        [formulas.written_out_crps(1, area)],
    )
    yield Case(
        "Energy score, 4 members × 10⁶, area-weighted and masked",
        shapes,
        partial(energy_score, dim=1, over=(3, 4), coordinate_weights=area, nan_policy="mask"),
        [formulas.weighted_energy(area, gram) for gram in (False, True)],
        prepare=_masked,
    )


def _energy(name: str, batch: int, n: int, m: int, d: int) -> Case:
    peers = [formulas.two_grams, formulas.cdist(None)]
    if n * (n - 1) // 2 + n * m <= 40:  # with more pairs, a line for each is never the fastest
        peers.append(formulas.written_out_norms)
    if batch * n * (n + m) * d <= 3e7:
        peers.append(formulas.broadcast(None))
    return Case(name, ((batch, n, d), (batch, m, d)), energy_score, peers)


def _ensembles() -> Iterator[Case]:
    yield Case("CRPS, 797 ensembles of 5", ((797, 5), (797,)), crps, [formulas.written_out_crps(1)])
    yield Case(
        "CRPS, 100,000 ensembles of 16",
        ((100_000, 16, 1), (100_000, 1, 1)),
        lambda y, x: crps(y.squeeze(-1), x.view(-1)),
        [formulas.broadcast(None)],
    )
    for batch, n, d in (1, 2, 10**6), (8, 4, 10**5), (4096, 16, 16):
        yield _energy(f"Energy score, batch {batch:,}, {n} members, d = {d:,}", batch, n, 1, d)
    shapes = (20_000, 8), (20_000,), (20_000,)
    yield Case("CRPS, 20,000 ensembles of 8", shapes[:2], crps, [formulas.written_out_crps(1)])
    yield Case(
        "CRPS, 20,000 ensembles of 8, learned case weights",
        shapes,
        lambda y, x, w: crps(y, x, case_weights=w),
        [lambda y, x, w: formulas.written_out_crps(1, w)(y, x)],
        prepare=lambda y, x, w: (y, x, w.exp()),
        gradients=3,
    )
    yield Case(
        "CRPS, 20,000 ensembles of 8, by its parts",
        shapes[:2],
        lambda y, x: (parts := crps(y, x, parts=True)).skill - parts.spread / 2,
        [formulas.written_out_crps(1)],
    )
    yield Case(
        "CRPS, 500 observations of one ensemble of 1,000",
        ((1000,), (500,)),
        crps,
        [lambda y, x: formulas.sort_and_search(y[:, None], x[:, None])],
    )
    yield Case(
        "Variogram score, batch 200, 20 members, d = 100",
        ((200, 20, 100), (200, 1, 100)),
        variogram_score,
        [formulas.variogram(halved=True), formulas.variogram(halved=False)],
    )
    yield Case(
        "`Radial`, batch 64, 4 members, d = 3,072",
        ((64, 4, 3072), (64, 1, 3072)),
        partial(kernel_score, kernel=Radial(formulas.rooted)),
        [formulas.rooted_score],
        captures=False,
    )


def _features() -> Iterator[Case]:
    n, d = 512, 2048
    five = [math.sqrt(d) * 2**power for power in (-1, -0.5, 0, 0.5, 1)]
    for words, kernel, peer in [
        ("five bandwidths", Gaussian(five), formulas.gram_mmd(five)),
        ("median bandwidth", Gaussian(), formulas.gram_mmd(None)),
        ("polynomial kernel", Polynomial(), formulas.kernel_inception_distance),
    ]:
        ours = partial(mmd2, kernel=kernel)  # type: ignore[arg-type]
        name = f"MMD², {words}, 512 × 2,048"
        yield Case(name, [(n, d)] * 2, ours, [peer], gradients=2, flops=12 * n * n * d)
    for n, d in (64, 128), (256, 2048):
        bandwidths = torch.tensor(five) * math.sqrt(d / 2048)
        yield Case(
            f"MMD², five learned bandwidths, {n} × {d:,}",
            ((n, d), (n, d), (5,)),
            lambda y, x, h: mmd2(y, x, Gaussian(h)),
            [lambda y, x, h: formulas.gram_mmd(h)(y, x)],
            prepare=partial(lambda h, y, x, _: (y, x, h), bandwidths),
            gradients=3,
            flops=12 * n * n * d,
            captures=False,
        )
    for n, d in (128, 32), (2048, 3):
        own = Radial(lambda squared, h: torch.exp(-squared / (2 * h * h)), d**0.5)
        for name, kernel in ("Gaussian", Gaussian(d**0.5)), ("the same as a `Radial`", own):
            yield Case(
                f"MMD², {n:,} × {d}, {name}",
                [(n, d)] * 2,
                partial(mmd2, kernel=kernel),
                [formulas.gram_mmd([d**0.5])],
                gradients=2,
                captures=kernel is not own,
            )
    each = Gaussian(32**0.5)
    for n in 256, 2048:
        yield Case(
            f"HSIC, {n:,} × 32",
            [(n, 32)] * 2,
            partial(hsic, kernel_x=each, kernel_y=each, unbiased=False),
            [formulas.gaussian_hsic(32**0.5)],
            gradients=2,
            captures=False,
        )


def _queues() -> Iterator[Case]:
    for shape in (25_000, 60), (4, 10**6), (8, 250_000), (1, 2 * 10**6):
        name = f"`lindley`, {shape[0]:,} row{'s' * (shape[0] > 1)} of {shape[1]:,}"
        yield Case(name, [shape] * 2, lindley, [formulas.lindley_by_scans], gradients=2)
    yield from procedures.fits()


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


@cache
def groups(device: torch.device, seed: int = 0) -> dict[str, list[Case]]:
    shapes = itertools.islice(random_shapes(seed), _RANDOM_SHAPES)
    return {
        "Two samples": [*_samples()],
        "Fields": [*_fields(device), *local.kept_axes()],
        "Graphs": [*local.on_graphs(device)],
        "Ensembles": [*_ensembles()],
        "Features": [*_features(), *local.kernel_sums(), *procedures.permutation_tests()],
        "Queues": [*_queues()],
        RANDOM: [_energy(str(each), *each)._replace(compiles=False) for each in shapes],
    }


def matching(pattern: str, device: torch.device, seed: int = 0) -> dict[str, Case]:
    """The cases in whose "group: name" a regular expression is found."""
    titled = {
        f"{k}: {case.name}": case for k, each in groups(device, seed).items() for case in each
    }
    return {title: case for title, case in titled.items() if re.search(pattern, title, re.I)}
