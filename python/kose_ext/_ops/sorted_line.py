"""Riesz with β = 1 on the line from torch's sort and scans, for devices other than the CPU."""

import torch
from torch import Tensor

from .problems import Arrays, Pairs, Wanted
from .tiled import accumulator, blocks, spoil


def _balance(sources: Tensor, charges: Tensor, targets: Tensor) -> Tensor:
    """Σ_j charges[..., q, j] · sign(target - source_j), of shape (..., q, targets)."""
    ordered, order = sources.sort(stable=True)
    charges = charges.gather(-1, order.unsqueeze(-2).expand_as(charges))
    # Charges below and above are summed apart, so that a dominant one cannot swamp the rest. Doing
    # both at once also keeps the result repeatable: a GPU scans a lone row in an order that varies.
    running = torch.nn.functional.pad(torch.stack([charges, charges.flip(-1)]).cumsum(-1), (1, 0))
    below = torch.searchsorted(ordered, targets)
    above = ordered.shape[-1] - torch.searchsorted(ordered, targets, right=True)
    counts = torch.stack([below, above]).unsqueeze(-2).expand(*running.shape[:-1], -1)
    return torch.sub(*running.gather(-1, counts))


def pair_sums(pairs: Pairs, arrays: Arrays, wanted: Wanted) -> list[Tensor]:
    y = arrays[0]
    assert y is not None
    wide = accumulator(y)
    centre = y[..., 0].to(wide).mean(-1, keepdim=True)
    sets = {}
    for side, points in enumerate(arrays[:2]):
        if points is not None:
            line, weights = points[..., 0].contiguous(), arrays[2 + side]
            z = line.to(wide) - centre
            sets[side] = line, z, torch.ones_like(z) if weights is None else weights.to(wide)
    fields = {side: torch.zeros_like(z) for side, (_, z, _) in sets.items()}
    potentials = {side: torch.zeros_like(z) for side, (_, z, _) in sets.items()}
    for row, column, coefficient in blocks(pairs, arrays):
        (targets, z, _), (sources, source_z, weights) = sets[row], sets[column]
        charges = torch.stack([weights, weights * source_z], -2)
        weight, moment = (-coefficient / 2 * _balance(sources, charges, targets)).unbind(-2)
        fields[row] += weight
        potentials[row] += z * weight - moment
    value = torch.stack([(sets[side][2] * potentials[side]).sum(-1) / 2 for side in sets]).sum(0)
    gradients = [(sets[side][2] * fields[side]).unsqueeze(-1) for side in sets if wanted[side]]
    results = [value, *gradients, *(potentials[side] for side in sets if wanted[2 + side])]
    return spoil(results, arrays)


def contraction(pairs: Pairs, y: Tensor, x: Tensor, jacobian: Tensor) -> list[Tensor]:
    charges = jacobian[..., 0].to(accumulator(y))
    balance = _balance(y[..., 0].contiguous(), charges, x[..., 0].contiguous())
    return spoil([pairs.yx / 2 * balance], (y, x))
