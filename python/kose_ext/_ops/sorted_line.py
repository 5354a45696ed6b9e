"""Riesz with β = 1 on the line from torch's sort and scans, for devices other than the CPU."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .floats import accumulator
from .problems import Arrays, Pairs, Wanted
from .tiled import spoil

# A GPU scans each row with one block, so rows longer than the square of this are folded.
_FOLD = 256


def _running_sums(rows: Tensor) -> Tensor:
    """Element k is the sum of the first k. There may be more than are needed."""
    size = rows.shape[-1]
    if size < _FOLD**2:
        return pad(rows, (1, 0)).cumsum(-1)
    folded = pad(rows, (1, -(size + 1) % _FOLD)).unflatten(-1, (-1, _FOLD)).cumsum(-1)
    folded[..., 1:, :] += folded[..., :-1, -1:].cumsum(-2)
    return folded.flatten(-2)


def _balance(sources: Tensor, charges: Tensor, targets: Tensor) -> Tensor:
    """Σ_j charges[..., q, j] · sign(target - source_j), of shape (..., q, targets)."""
    ordered, order = sources.sort(stable=True)
    charges = charges.gather(-1, order.unsqueeze(-2).expand_as(charges))
    # Charges below and above are summed apart, so that a dominant one cannot swamp the rest. Doing
    # both at once also keeps the result repeatable: a GPU scans a lone row in an order that varies.
    running = _running_sums(torch.stack([charges, charges.flip(-1)]))
    below = torch.searchsorted(ordered, targets)
    above = ordered.shape[-1] - torch.searchsorted(ordered, targets, right=True)
    counts = torch.stack([below, above]).unsqueeze(-2).expand(*running.shape[:-1], -1)
    return torch.sub(*running.gather(-1, counts))


def pair_sums(pairs: Pairs, arrays: Arrays, wanted: Wanted) -> list[Tensor]:
    y, x = arrays[:2]
    assert y is not None
    n, wide = y.shape[-2], accumulator(y)
    line = (y if x is None else torch.cat([y, x], -2))[..., 0].contiguous()
    spans = [slice(0, n)] if x is None else [slice(0, n), slice(n, None)]
    z = line - line[..., :n].mean(-1, keepdim=True, dtype=wide)
    own = z.new_zeros(*z.shape[:-1], 2, z.shape[-1])  # each set's weights, and zero in the other
    for side, span in enumerate(spans):
        own[..., side, span] = 1 if (given := arrays[2 + side]) is None else given

    # For each source set, the balances of the weights and of their moments.
    balances = _balance(line, torch.cat([own, own * z.unsqueeze(-2)], -2), line)
    of_y, of_x = balances.unflatten(-2, (2, 2)).unbind(-2)
    sums = (0 * z).sum(-1)[..., None, None].expand_as(own).clone()  # NaN unless all are finite
    coefficients = (pairs.yy, pairs.yx), (pairs.yx, pairs.xx)
    for span, of_sources in zip(spans, coefficients, strict=False):
        for source, coefficient in zip((of_y, of_x), of_sources, strict=True):
            if coefficient:
                sums[..., span].add_(source[..., span], alpha=-coefficient / 2)
    field, moment = sums.unbind(-2)
    weights, potential = own.sum(-2), z * field - moment

    results = [(weights * potential).sum(-1) / 2]
    for side, span in enumerate(spans):
        if wanted[side]:
            results.append((weights[..., span] * field[..., span]).unsqueeze(-1))
    results += [potential[..., span] for side, span in enumerate(spans) if wanted[2 + side]]
    return [each.to(y.dtype, memory_format=torch.contiguous_format, copy=True) for each in results]


def contraction(pairs: Pairs, y: Tensor, x: Tensor, jacobian: Tensor) -> list[Tensor]:
    charges = jacobian[..., 0].to(accumulator(y))
    balance = _balance(y[..., 0].contiguous(), charges, x[..., 0].contiguous())
    return spoil([pairs.yx / 2 * balance], (y, x))
