"""Reads a loss's shapes: which axes hold the batch, the points and one vector's coordinates."""

import numbers
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._ops.problems import Score

CASE_WEIGHTS_HINT = " To weight whole cases (by area, say), pass case_weights."


def broadcast(first: Any, second: Any) -> list[int] | None:
    """The shape that two broadcast to, or None. torch.broadcast_shapes is slow to first use."""
    length = max(len(first), len(second))
    first, second = ([1] * (length - len(each)) + list(each) for each in (first, second))
    if any(a != b and a != 1 and b != 1 for a, b in zip(first, second, strict=True)):
        return None
    return [b if a == 1 else a for a, b in zip(first, second, strict=True)]


def _fits(shape: Sequence[int], target: Sequence[int]) -> bool:
    return broadcast(shape, target) == list(target)


def fitted(name: str, weights: Tensor, target: Sequence[int], what: str) -> Tensor:
    if not _fits(weights.shape, target):
        raise ValueError(
            f"{name} has shape {tuple(weights.shape)}, which does not broadcast to the shape of "
            f"{what}, {tuple(target)}. Axes match from the right, so add any that are missing "
            "with unsqueeze."
        )
    return weights


def point_sets(names: Sequence[str], y: Tensor, x: Tensor) -> tuple[Tensor, Tensor, list[int]]:
    """As (..., n, d) and (..., m, d), and the shape that their batch axes broadcast to."""
    given = first, second = y.shape, x.shape
    if len(first) == 1 and len(second) == 1:
        y, x = y.unsqueeze(-1), x.unsqueeze(-1)
        first, second = y.shape, x.shape
    if len(first) != len(second) or len(first) < 2 or first[-1] != second[-1]:
        problem = (
            "They must be (..., n, d) and (..., m, d), with equally many axes, or both 1-D. Use "
            "unsqueeze(-2) for one observation per batch entry, unsqueeze(0) to share points "
            "across the batch, or unsqueeze(-1) for d = 1."
        )
        if names[0] in ("samples", "ensemble"):
            problem += " Or name the members' axis with dim."
    elif first[-2] == 0 or second[-2] == 0 or first[-1] == 0:
        problem = "Each needs at least one point, with at least one coordinate."
    elif first[:-2] == second[:-2]:
        return y, x, list(first[:-2])
    elif (batch := broadcast(first[:-2], second[:-2])) is None:
        problem = "Their batch axes, all but the last two, must be equal or of length 1."
    else:
        return y, x, batch
    raise ValueError(
        f"{names[0]} has shape {tuple(given[0])} and {names[1]} {tuple(given[1])}. {problem}"
    )


def check_not_an_ensemble(names: Sequence[str], y: Sequence[int], x: Sequence[int]) -> None:
    """Of shapes whose batch axes broadcast. Fields with 1 on the members' axis do so too."""
    differing = [k for k in range(len(y) - 2) if y[k] != x[k]]
    if len(differing) == 1 and x[differing[0]] == 1 and y[-2] == x[-2]:
        k = differing[0]
        raise ValueError(
            f"{names[0]} has shape {tuple(y)} and {names[1]} {tuple(x)}, which can be read in two "
            f"ways. If axis {k} holds an ensemble's members, pass dim={k}, and as over the axes of "
            f"one field. If axis -2 does, and the cases share their {names[1]}, expand that to the "
            "same shape."
        )


def _weighs(shape: Sequence[int], points: Sequence[int]) -> bool:
    """Whether weights of this shape suit points that are laid out as (..., n)."""
    return len(shape) in (1, len(points)) and shape[-1] == points[-1] and _fits(shape, points)


def _refuse_weights(name: str, weights: Tensor, n: int, each: Sequence[int]) -> ValueError:
    return ValueError(
        f"{name} has shape {tuple(weights.shape)}, but needs one weight for each point: ({n},) or "
        f"{tuple(each)}.{CASE_WEIGHTS_HINT if len(each) > 1 else ''}"
    )


def for_points(name: str, weights: Tensor | None, shape: Sequence[int]) -> Tensor | None:
    if weights is not None and not _weighs(weights.shape, shape):
        raise _refuse_weights(name, weights, shape[-1], shape)
    return weights


class Axes:
    """The parts that `dim` and `over` give to an ensemble's axes."""

    def __init__(self, names: Sequence[str], shape: Sequence[int], dim: Any, over: Any) -> None:
        self._names, self._shape, self._dim = names, tuple(shape), dim
        self._member = self._axis("dim", dim)
        rank = len(shape)
        if over is None and rank > 1 and self._member == rank - 1:
            raise ValueError(
                f"{self._words()}, which is also the axis that makes a vector by default. Pass "
                f"over={rank - 2} for vectors of {shape[-2]} coordinates, or over=() to score "
                "each number alone."
            )
        if over is None:
            over = [-1] if rank > 1 else []
        listed = over if isinstance(over, (tuple, list, range)) else [over]
        self._listed = [self._axis("over", each) for each in listed]
        if len({self._member, *self._listed}) <= len(self._listed):
            raise ValueError(f"over={over} and dim={dim} must name different axes, each once.")
        self._over = sorted(self._listed)
        self.roles = self._member, self._listed
        self._batch = [k for k in range(rank) if k != self._member and k not in self._over]
        self.vector = [shape[k] for k in self._over]

    def _axis(self, name: str, axis: Any) -> int:
        if isinstance(axis, bool) or not isinstance(axis, (int, numbers.Integral)):
            raise TypeError(f"{name} must name axes by whole numbers, not {axis!r}.")
        if not -len(self._shape) <= int(axis) < len(self._shape):
            raise ValueError(f"{name}={axis} is no axis of an ensemble of shape {self._shape}.")
        return int(axis) % len(self._shape)

    def _words(self) -> str:
        return f"{self._names[0]} has shape {self._shape} with its members along dim={self._dim}"

    def arranged(self, tensor: Tensor) -> Tensor:
        """A view of one that has the ensemble's axes, as (..., members, *vector)."""
        view = tensor.permute([*self._batch, self._member, *self._over])
        return view if self._over else view.unsqueeze(-1)

    def for_observations(self, shape: Sequence[int]) -> list[int]:
        """The ensemble's shape, once it is shared along any batch axes of size 1."""
        if len(shape) == len(self._shape) - 1:
            shape = (*shape[: self._member], 1, *shape[self._member :])
        grows = self._batch if len(shape) == len(self._shape) else []
        return [shape[k] if k in grows and a == 1 else a for k, a in enumerate(self._shape)]

    def observed(self, observation: Tensor) -> Tensor:
        before, after = self._shape[: self._member], self._shape[self._member + 1 :]
        if observation.shape == (*before, *after):
            return self.arranged(observation.unsqueeze(self._member))
        if observation.shape == (*before, 1, *after):
            return self.arranged(observation)
        raise ValueError(
            f"{self._words()}, so {self._names[1]} must have shape {(*before, *after)} or "
            f"{(*before, 1, *after)}, not {tuple(observation.shape)}. Expand or reshape it, or "
            "name the members' axis with dim."
        )

    def for_members(self, name: str, weights: Tensor | None) -> Tensor | None:
        """As (..., members), from there, or from where the ensemble has its members."""
        if weights is None or weights.dim() < 2:
            return weights
        n = self._shape[self._member] if name == self._names[2] else 1
        last = [*(self._shape[k] for k in self._batch), n]
        kept = [
            1 if k in self._over else n if k == self._member else size
            for k, size in enumerate(self._shape)
        ]
        if weights.dim() == len(kept) and _fits(weights.shape, kept):
            if weights.shape[self._member] == n:
                return self.arranged(weights).flatten(len(self._batch))
        elif weights.dim() == len(last) and self._over:
            place = len([k for k in self._batch if k < self._member])
            moved = weights.movedim(place, -1)
            readings = [each for each in (moved, weights) if _weighs(each.shape, last)]
            if len(readings) == 2 and place != len(self._batch) and n > 1:
                raise ValueError(
                    f"{self._words()}, so {name} of shape {tuple(weights.shape)} could have its "
                    f"members on axis {place}, like the ensemble, or on its last axis. Give it the "
                    f"ensemble's axes: {tuple(kept)}."
                )
            if readings:
                return readings[0]
        raise _refuse_weights(name, weights, n, kept)

    def for_cases(self, weights: Tensor | None) -> Tensor | None:
        """Drops the members' and the vector's axes, if it has kept them at size 1."""
        if weights is None or weights.dim() != len(self._shape):
            return weights
        if any(weights.shape[k] != 1 for k in [self._member, *self._over]):
            return weights
        return weights.reshape([weights.shape[k] for k in self._batch])

    def kept(self, keep: Any, among_nodes: bool = False) -> list[int]:
        """The places of these axes of the ensemble, among those of the cases."""
        listed = [] if keep is None else keep if isinstance(keep, (tuple, list, range)) else [keep]
        axes = sorted([self._axis("keep", each) for each in listed])
        cases = sorted(self._batch + self._over) if among_nodes else self._batch
        if len(set(axes)) < len(axes) or any(k not in cases for k in axes):
            raise ValueError(
                f"{self._words()}, so its cases lie along the axes {tuple(cases)}. keep={keep} "
                "must name some of those, each once."
            )
        return [cases.index(k) for k in axes]

    def without_members(self) -> list[int]:
        return [size for k, size in enumerate(self._shape) if k != self._member]

    def as_observation(self, weights: Tensor) -> Tensor:
        """Drops the members' axis, if it has kept that at size 1."""
        has_it = weights.dim() == len(self._shape) and weights.shape[self._member] == 1
        return weights.squeeze(self._member) if has_it else weights

    def by_case(self, weights: Tensor) -> Tensor:
        """From a shape that broadcasts to one member's, to (..., 1, *vector)."""
        weights = weights[(None,) * (len(self._shape) - 1 - weights.dim())]
        return self.arranged(weights.unsqueeze(self._member))

    def by_node(self, weights: Tensor) -> Tensor:
        """The same, with one axis for the vector."""
        found = self.by_case(weights)
        found = found.expand(*found.shape[: len(self._batch) + 1], *self.vector)
        return found.flatten(len(self._batch) + 1)

    def from_nodes(self, values: Tensor) -> Tensor:
        """From (..., 1, nodes) to the shape of one member."""
        places = [k - (k > self._member) for k in self._batch + self._over]
        return (
            values.squeeze(-2).unflatten(-1, self.vector).movedim(list(range(len(places))), places)
        )

    def for_coordinates(self, weights: Tensor | None) -> Tensor | None:
        """With its axes in the ensemble's order, which need not be that of `over`. With more axes
        than a vector, they differ by case."""
        if weights is not None and weights.dim() > max(1, len(self._over)):
            cases, weights = self.without_members(), self.as_observation(weights)
            return self.by_case(fitted("coordinate_weights", weights, cases, "one member"))
        listed = [self._shape[k] for k in self._listed]
        if weights is None or self._listed == self._over or not _fits(weights.shape, listed):
            return weights
        if weights.numel() > 1 and _fits(weights.shape, self.vector):
            raise ValueError(
                f"coordinate_weights of shape {tuple(weights.shape)} could follow the axes "
                f"{tuple(self._listed)}, as over lists them, or {tuple(self._over)}, as the "
                "ensemble has them. List over in rising order, and the weights' axes likewise."
            )
        return weights.expand(listed).permute([self._listed.index(k) for k in self._over])


def lie_as_vectors(tensors: Sequence[Any], score: Score) -> bool:
    """Whether one stride leads through each one's vectors, in the order of the first's memory."""
    first = tensors[0]
    axes: list[int] = []
    for axis in range(-score.vector_axes(), 0):  # a compiler cannot sort symbolic strides
        place = len(axes)
        while place and first.stride(axes[place - 1]) < first.stride(axis):
            place -= 1
        axes.insert(place, axis)
    for each in tensors:
        steps = [(each.shape[k], each.stride(k)) for k in axes if each.shape[k] != 1]
        for k in range(1, len(steps)):
            if steps[k - 1][1] != steps[k][0] * steps[k][1]:
                return False
    return True


def as_vectors(points: Tensor, score: Score) -> Tensor:
    return points.flatten(-score.vector_axes())
