"""What bench.losses times of the kernels that have no native code."""

from collections.abc import Iterator
from functools import partial

import torch

import kose_ext as kose
from kose_ext._speed import formulas

from . import peers
from .loss_cases import Case, Loss


def _case(name: str, target: float, shapes: tuple, ours: Loss, peer: Loss, both: bool) -> Case:
    def inputs() -> tuple[torch.Tensor, torch.Tensor]:
        y, x = (torch.randn(each) for each in shapes)
        return y.requires_grad_(), x.requires_grad_(both)

    makers = {"Gram matrices": lambda: peer, "compiled Gram matrices": lambda: torch.compile(peer)}
    return Case(name, target, inputs, ours, makers)


def cases() -> Iterator[Case]:
    for n, d, target in (256, 2048, 2), (64, 128, 1):
        h = (d**0.5 * torch.logspace(-1, 1, 5, 2)).requires_grad_()
        name, ours = (
            f"MMD², five learned bandwidths, {n} × {d:,}",
            partial(kose.mmd2, kernel=kose.Gaussian(h)),
        )
        yield _case(name, target, [(n, d)] * 2, ours, formulas.gram_mmd(h), True)._replace(
            learned=(h,)
        )
    ours, peer = partial(kose.mmd2, kernel=kose.Polynomial()), formulas.kernel_inception_distance
    yield _case(
        "Kernel inception distance, 1,000 × 2,048", 1.3, [(1000, 2048)] * 2, ours, peer, True
    )
    h = 50 + 50 * torch.rand(64)
    ours = partial(kose.kernel_score, kernel=kose.Radial(lambda s, h: torch.exp(-s.sqrt() / h), h))
    shapes = (64, 4, 3072), (64, 1, 3072)
    yield _case("`Radial`, 64 groups of 4 × 3,072", 2, shapes, ours, peers.rooted_score(h), False)
    for n, target in (2048, 3), (256, 1):
        kernel = kose.Gaussian(32**0.5)
        ours = partial(kose.hsic, kernel_x=kernel, kernel_y=kernel, unbiased=False)
        yield _case(
            f"HSIC, {n:,} × 32", target, [(n, 32)] * 2, ours, formulas.gaussian_hsic(32**0.5), True
        )
    shapes = (200, 20, 100), (200, 1, 100)
    case = _case("Variogram, 200 cases of 20 × 100", 3, shapes, kose.variogram_score, None, False)
    forms = {"broadcast": formulas.variogram(False), "listed pairs": formulas.variogram(True)}
    makers = {name: lambda each=each: each for name, each in forms.items()}
    makers |= {f"compiled {name}": partial(torch.compile, each) for name, each in forms.items()}
    yield case._replace(peers=makers)
