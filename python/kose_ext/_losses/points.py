"""Samples whose points lie along any axis, for the losses that compare two of a kind."""

from typing import Any

from torch import Tensor

from . import labelled
from .shapes import Axes, fitted
from .tensors import check_tensor

_PLAIN_AXES = 3  # a batch, the points and their coordinates; with more, they may be images


def _axes(name: str, sample: Tensor, dim: Any, over: Any) -> Axes:
    """Axes in `over` that a sample lacks are passed over, as for images beside their labels."""
    if over is not None:
        listed = over if isinstance(over, (tuple, list, range)) else [over]
        over = [k for k in listed if not isinstance(k, int) or k < sample.dim()]
    return Axes((name,), sample.shape, dim, over)


def as_points(name: str, sample: Any, dim: Any, over: Any) -> Any:
    """(..., n, d)."""
    if dim is not None:
        sample = check_tensor(name, sample, may_be_complex=True)
        axes = _axes(name, sample, dim, over)
        return axes.arranged(sample).flatten(-max(1, len(axes.vector)))
    if over is not None:
        raise ValueError("over needs dim, the axis that the points lie along. Pass both.")
    if (rank := len(getattr(sample, "shape", ()))) > _PLAIN_AXES:
        raise ValueError(
            f"{name} has shape {tuple(sample.shape)}, so name the axis of its points. If each "
            f"{name}[i] is one point, such as an image, pass dim=0 and "
            f"over={tuple(range(1, rank))}. For a batch of samples (..., n, d), pass dim=-2."
        )
    return sample


def _for_coordinates(weights: Any, sample: Any, dim: Any, over: Any) -> Any:
    """Coordinate weights, as (d,)."""
    if weights is None or dim is None:
        return weights
    axes = _axes("x", check_tensor("x", sample, may_be_complex=True), dim, over)
    own = axes.for_coordinates(check_tensor("coordinate_weights", weights))
    assert own is not None
    return fitted("coordinate_weights", own, axes.vector, "one point").expand(axes.vector).flatten()


def both_as_points(
    x: Any, y: Any, weights: Any, dim: Any, over: Any, paired: bool = False
) -> tuple[Any, Any, Any]:
    """Two samples, and their coordinate weights. Those that are `paired` have other columns."""
    if not isinstance(x, Tensor) and (names := labelled.axis_names(x)):
        dim, over = labelled.numbered(names, dim), labelled.numbered(names, over)
        free = names[max(-2, -len(names)) if dim is None else dim]
        x, y = x.to_numpy(), labelled.paired(x, y) if paired else labelled.like(x, "y", y, free)
    own = as_points("x", x, dim, over), as_points("y", y, dim, over)
    return *own, _for_coordinates(weights, x, dim, over)
