"""Tables whose columns may have names: frames, dicts of columns and lists of dicts."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor

Names = tuple[str, ...]


def _plain(values: Any) -> Any:
    return values.detach().cpu() if isinstance(values, Tensor) else values


def element_name(name: object, index: tuple[int, ...]) -> str:
    """Such as "w[0]", or "w" for a scalar's empty index."""
    return f"{name}{list(index) if index else ''}"


def names_of(arrays: Mapping[Any, Any]) -> Names:
    """An entry with several values in a row has columns "name[0]", "name[1]" and so on."""
    return tuple(
        element_name(name, index)
        for name, each in arrays.items()
        for index in np.ndindex(tuple(each.shape[1:]))
    )


def real_tensors(output: Any, source: str, remedy: str) -> Iterator[Tensor]:
    """The tensor that a user's function returned, or each in its dict."""
    for each in output.values() if isinstance(output, Mapping) and output else [output]:
        if not isinstance(each, Tensor) or each.is_complex():
            raise TypeError(
                f"{source} returned {type(each).__name__}, not a tensor of real numbers. {remedy}"
            )
        yield each


def _joined(columns: Mapping[Any, Any]) -> tuple[np.ndarray, Names]:
    arrays = {name: np.asanyarray(_plain(each)) for name, each in columns.items()}
    if len({each.shape[:1] for each in arrays.values()}) != 1 or any(
        each.ndim == 0 for each in arrays.values()
    ):
        shapes = {name: each.shape for name, each in arrays.items()}
        raise ValueError(f"its entries need one row for each observation, but have shapes {shapes}")
    flat = [each.reshape(len(each), int(np.prod(each.shape[1:]))) for each in arrays.values()]
    join = np.ma.concatenate if any(map(np.ma.isMaskedArray, flat)) else np.concatenate
    return join(flat, 1), names_of(arrays)


def as_row(values: Any) -> Any:
    """One observation, as a dict if its values have names, as a named tuple's or a series' do."""
    if hasattr(values, "_asdict"):
        return values._asdict()
    named = hasattr(values, "keys") and all(isinstance(key, str) for key in values.keys())  # noqa: SIM118
    return dict(values) if named else values


def unlabelled(table: Any) -> tuple[Any, Names | None]:
    """The values, as `numpy.asarray` takes them, and the columns' names if they have any."""
    if isinstance(table, list | tuple) and table and isinstance(table[0], Mapping):
        keys = table[0].keys()
        if not all(isinstance(row, Mapping) and row.keys() == keys for row in table):
            raise ValueError(f"every row needs the keys of the first, {list(keys)}")
        table = {key: [_plain(row[key]) for row in table] for key in keys}
    if isinstance(table, Mapping):
        return _joined(table)
    names = tuple(getattr(table, "columns", ()))
    named = names and all(isinstance(each, str) for each in names) and len(set(names)) == len(names)
    return table, names if named else None


def order_of(names: Names, wanted: Names) -> list[int]:
    """Where each wanted column is among a simulator's."""
    if set(names) != set(wanted):
        raise ValueError(
            f"The simulator's columns are {list(names)}, where {list(wanted)} are expected. Give "
            "its output and the data the same names, or pass a plain array to match by position."
        )
    return [names.index(each) for each in wanted]


def check_axes(shape: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    """Of one draw and one observation. A flat one is read as the other is, last axis first."""
    own, other = ([size for size in each if size > 1] for each in (shape, wanted))
    if min(len(own), len(other)) > 1 and own != other:
        raise ValueError(
            f"One draw has shape {shape}, and one observation {wanted}. Give them the same axes, "
            "in the same order."
        )
