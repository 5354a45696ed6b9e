"""The calls that `kose check` times. Most have the shapes of rows in docs/benchmarks.md."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import Gaussian, Polynomial, Riesz
from ..losses import crps, energy_score, kernel_score, lindley, mmd2, variogram_score
from ..pairwise import hsic
from . import formulas
from .formulas import Loss

_FIELD, _GLOBE = (4, 500, 500), (8, 181, 360)
_MISSING = 0.3  # the share of NaN in a masked case's observations


class Case(NamedTuple):
    name: str
    shapes: tuple[tuple[int, ...], tuple[int, ...]]
    ours: Loss
    formulas: tuple[Loss, ...]  # in torch; the first, in float64, gives the right answer
    keops: Callable[[], Loss] | None = None
    dtype: torch.dtype = torch.float32
    both: bool = False  # whether the second argument gets a gradient too
    masked: bool = False
    captures: bool = True  # False if it reads a value back, which a CUDA graph cannot do

    def inputs(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The same values on every device."""
        generator = torch.Generator().manual_seed(0)
        first, second = (torch.randn(each, generator=generator) for each in self.shapes)
        second += 0.5
        if self.masked:
            second[torch.rand(second.shape, generator=generator) < _MISSING] = math.nan
        return first.to(device, self.dtype), second.to(device, self.dtype)


def _fields(device: torch.device) -> Iterator[Case]:
    plain = partial(crps, dim=0), (formulas.written_out_crps(0),)
    for n, dtype in (2, torch.float32), (8, torch.float32), (4, torch.bfloat16):
        name = f"CRPS, {n} members × 10⁶, {str(dtype).removeprefix('torch.')}"
        yield Case(name, ((n, *_FIELD), _FIELD), *plain, dtype=dtype)
    # A GPU is done with the others in less time than it takes to launch them.
    yield Case("CRPS, 2 members × 2·10⁷", ((2, 2 * 10**7), (2 * 10**7,)), *plain)

    area = torch.linspace(-89, 89, _GLOBE[1]).deg2rad().cos().unsqueeze(1).to(device)
    shapes = (2, 4, *_GLOBE), (2, *_GLOBE)
    yield Case(
        "CRPS, 4 members × 10⁶, area weights",
        shapes,
        partial(crps, dim=1, case_weights=area),
        (formulas.written_out_crps(1, area),),
    )
    yield Case(
        "Energy score, the same fields, area-weighted and masked",
        shapes,
        partial(energy_score, dim=1, over=(3, 4), coordinate_weights=area, nan_policy="mask"),
        (formulas.weighted_energy(area, gram=False), formulas.weighted_energy(area, gram=True)),
        masked=True,
    )


def _ensembles() -> Iterator[Case]:
    for batch, n, d in (1, 2, 10**6), (8, 4, 10**5), (4096, 16, 16):
        by_pairs = formulas.written_out_norms if n <= 4 else formulas.broadcast(None)
        yield Case(
            f"Energy score, batch {batch:,}, {n} members, d = {d:,}",
            ((batch, n, d), (batch, 1, d)),
            energy_score,
            (by_pairs, formulas.two_grams),
        )
    yield Case(
        "Variogram score, batch 200, 20 members, d = 100",
        ((200, 20, 100), (200, 1, 100)),
        variogram_score,
        (formulas.variogram(halved=True), formulas.variogram(halved=False)),
    )


def _samples() -> Iterator[Case]:
    yield Case(
        "Riesz, d = 1, n = m = 5,000",
        ((5000, 1), (5000, 1)),
        energy_score,
        (formulas.sort_and_search,),
        partial(formulas.keops, None),
    )
    for n, d, h in [
        (32, 3, None),
        (4096, 3, None),
        (4096, 3, 3**0.5),
        (2048, 32, None),
        (1024, 512, 512**0.5),
    ]:
        yield Case(
            f"{'Gaussian' if h else 'Riesz'}, d = {d}, n = m = {n:,}",
            ((n, d), (n, d)),
            partial(kernel_score, kernel=Gaussian(h) if h else Riesz()),
            (formulas.cdist(h), *([formulas.broadcast(h)] if d <= 8 else [])),
            partial(formulas.keops, h),
        )


def _features() -> Iterator[Case]:
    shapes = (512, 2048), (512, 2048)
    five = [math.sqrt(2048) * 2**power for power in (-1, -0.5, 0, 0.5, 1)]
    for words, kernel, formula in [
        ("five bandwidths", Gaussian(five), formulas.gram_mmd(five)),
        ("median bandwidth", Gaussian(), formulas.gram_mmd(None)),
        ("polynomial kernel", Polynomial(), formulas.kernel_inception_distance),
    ]:
        ours = partial(mmd2, kernel=kernel)  # type: ignore[arg-type]
        yield Case(f"MMD², {words}, 512 × 2,048", shapes, ours, (formula,), both=True)
    kernel = Gaussian(32**0.5)
    yield Case(
        "HSIC, 2,048 × 32",
        ((2048, 32), (2048, 32)),
        partial(hsic, kernel_x=kernel, kernel_y=kernel, unbiased=False),
        (formulas.gaussian_hsic(32**0.5),),
        both=True,
        captures=False,
    )


def cases(device: torch.device) -> Iterator[Case]:
    yield from _fields(device)
    yield from _ensembles()
    yield from _samples()
    yield from _features()
    shapes = (25_000, 60), (25_000, 60)
    yield Case("`lindley`, 25,000 × 60", shapes, lindley, (formulas.lindley_by_scans,), both=True)
