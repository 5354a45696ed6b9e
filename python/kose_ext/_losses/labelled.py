"""Data frames and xarray's arrays, which are matched by their labels and not by position."""

from typing import Any

import numpy as np

Labels = dict[Any, Any]  # for each axis by name, its index or None


def is_labelled(value: Any) -> bool:
    return hasattr(value, "to_numpy")


def _labels(value: Any) -> Labels:
    if hasattr(value, "dims"):
        return {name: value.indexes.get(name) for name in value.dims}
    found = {"rows": getattr(value, "index", None)}
    return found | {"columns": value.columns} if hasattr(value, "columns") else found


def _order(name: str, axis: Any, own: Any, wanted: Any) -> Any:
    if own is None or wanted is None or (own := list(own)) == (wanted := list(wanted)):
        return slice(None)
    places = {label: k for k, label in enumerate(own)}
    if not len(places) == len(own) == len(wanted) or places.keys() != set(wanted):
        raise ValueError(
            f"{name} has other labels along {axis!r} than the first argument: {own[:4]} against "
            f"{wanted[:4]}. Select the same, or pass .to_numpy() to match them by position."
        )
    return [places[label] for label in wanted]


def axis_names(value: Any) -> list[Any]:
    return list(_labels(value)) if is_labelled(value) else []


def numbered(names: list[Any], axes: Any) -> Any:
    """One axis or several, with any that are given by name as numbers."""
    if isinstance(axes, tuple | list):
        return tuple(numbered(names, each) for each in axes)
    return names.index(axes) if isinstance(axes, str) and axes in names else axes


def paired(first: Any, value: Any) -> Any:
    """With its rows in the order of the first's."""
    if not is_labelled(value):
        return value
    (axis, wanted), (_, own) = (next(iter(_labels(each).items())) for each in (first, value))
    return np.asarray(value.to_numpy())[_order("y", axis, own, wanted)]


def like(first: Any, name: str, value: Any, free: Any = None) -> Any:
    """The value as an array with the first's axes, in their order and with 1 for any that it lacks.
    The axis called `free` has labels of its own. What has no labels is left as it is."""
    if not is_labelled(value) or not is_labelled(first):
        return value
    axes, own, array = _labels(first), _labels(value), np.asarray(value.to_numpy())
    if own.keys() - axes.keys():
        raise ValueError(
            f"{name} has the axes {list(own)}, and the first argument {list(axes)}. Give them the "
            "same names, or pass .to_numpy() to match them by position."
        )
    for k, (axis, labels) in enumerate(own.items()):
        if axis != free:
            array = array[(slice(None),) * k + (_order(name, axis, labels, axes[axis]),)]
    array = array.transpose([list(own).index(axis) for axis in axes if axis in own])
    return array[tuple(slice(None) if axis in own else None for axis in axes)]
