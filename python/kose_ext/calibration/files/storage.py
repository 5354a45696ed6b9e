"""A fit as strict JSON. docs/formats.md describes the format."""

import dataclasses
import json
import math
from dataclasses import replace
from types import UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin

import numpy as np

from ... import kernels
from ..._checks import Floats
from ..checks.exactness import Inexactness
from ..checks.warnings import CalibrationWarning, to_save
from ..core.minimum import Minimum
from ..moments.fisher import Fisher, Learned, holding, learned_by
from ..report.data_facts import ByRow
from ..report.outputs import Output
from ..report.record import Record
from ..report.scores import Scores
from .migrations import FORMAT, upgraded
from .withholding import binned

_KERNELS: dict[str, Any] = {name: getattr(kernels, name) for name in kernels.__all__}
_FLAGS = "linear", "integer", "fixed", "shares"
_MAY_BE_INFINITE = {"lower", "upper", "limits", "loss", "optimal_share", "fisher_errors"}
_MAY_BE_INFINITE |= {each.name for each in dataclasses.fields(ByRow) + dataclasses.fields(Output)}
_NOT_FINITE = {"Infinity", "-Infinity", "NaN"}
_KEYS = {"link": "chart"}  # where a field has another name in the file
_AGREEMENT = 1e-9  # relative, of the stated result with the rest: machines round differently


class Saved(NamedTuple):
    record: Record
    inexactness: Inexactness
    scores: Scores | None = None  # which the first release did not keep


def strict(value: Any) -> Any:
    """Plain JSON types. Numbers that JSON lacks become the strings that `float` reads."""
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.name != "found")
        return {_KEYS.get(name, name): strict(getattr(value, name)) for name in names}
    if isinstance(value, CalibrationWarning):
        return {"code": value.code, "message": value.message}
    if isinstance(value, np.ndarray | np.generic):
        return strict(value.tolist())
    if isinstance(value, dict):
        return {key: strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [strict(each) for each in value]
    return json.dumps(value) if isinstance(value, float) and not math.isfinite(value) else value


def _kernel_entry(kernel: kernels.Kernel | Fisher) -> dict[str, Any]:
    if isinstance(kernel, Fisher):
        return {"name": "Fisher", "learned": learned_by(kernel)}
    return {"name": type(kernel).__name__, **kernels.arguments_of(kernel)}


def to_json(saved: Saved, data: bool) -> str:
    """Without `data`, it holds no observed value."""
    record, inexactness, scores = saved
    if not data:
        record, scores = binned(record), scores and scores.pool()
    document = strict(
        {
            "format": FORMAT,
            "theta": record.point(record.minima[0].theta),
            "std_errors": record.by_name(record.std_errors),
            **{field.name: getattr(record, field.name) for field in dataclasses.fields(record)},
            "warnings": [*map(to_save, record.warnings)],
            "kernel": _kernel_entry(record.kernel),
            "inexactness": inexactness._asdict(),
            "scores": scores,
        }
    )
    members = (
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in document.items()
    )
    return "{\n" + ",\n".join(members) + "\n}\n"


def _typed(value: Any, kind: type) -> Any:
    if type(value) is not kind:
        raise ValueError(f"{value!r} stands where a {kind.__name__} should")
    return value


def _array(saved: Any) -> np.ndarray:
    """Of flags, or else of numbers."""
    cells = np.array(saved, dtype=object)
    if cells.size and all(type(each) is bool for each in cells.flat):
        return cells.astype(bool)
    for cell in cells.flat:
        if not (type(cell) in (int, float) and math.isfinite(cell)) and cell not in _NOT_FINITE:
            raise ValueError(f"{cell!r} stands where a number should")
    return cells.astype(float)


def _kernel(saved: Any) -> kernels.Kernel | Fisher:
    arguments = dict(saved)
    if (name := arguments.pop("name")) != "Fisher":
        return _KERNELS[name](**arguments)
    if learned := _read(Learned | None, saved["learned"]):
        # Arrays of the wrong shape fail here, and not in a later fit.
        conditions = np.zeros((1, len(learned.conditions))) if learned.conditions else None
        learned(learned.divisors[None], np.zeros(1, int), conditions).reshape(-1)[0]
    return holding(learned)


def _read(kind: Any, saved: Any, name: str = "") -> Any:
    """The inverse of `strict`, by the types that the dataclasses give their fields."""
    # A NumPy may define `NDArray` by an alias, whose origin is not `ndarray`.
    origin, parts = np.ndarray if kind == Floats else get_origin(kind) or kind, get_args(kind)
    if name == "kernel":
        return _kernel(saved)
    if origin in (UnionType, Union):
        return None if saved is None else _read(parts[0], saved, name)
    if dataclasses.is_dataclass(origin) and isinstance(origin, type):
        fields = (each for each in dataclasses.fields(origin) if each.name != "found")
        return origin(
            **{k.name: _read(k.type, saved[_KEYS.get(k.name, k.name)], k.name) for k in fields}
        )
    if origin is CalibrationWarning:
        return CalibrationWarning(_typed(saved["code"], str), _typed(saved["message"], str))
    if origin is tuple:
        return tuple(_read(parts[0], each, name) for each in _typed(saved, list))
    if origin is dict:
        return {key: _read(parts[1], each, name) for key, each in _typed(saved, dict).items()}
    if origin not in (float, np.ndarray):
        return _typed(saved, origin)
    found = _array(saved)
    if name not in _MAY_BE_INFINITE and not np.isfinite(found).all():
        raise ValueError(f'"{name}" is not finite')
    if (found.dtype == bool) != (name in _FLAGS) and found.size:
        raise ValueError(f'"{name}" holds values of the wrong type')
    found = found.astype(bool if name in _FLAGS else int if name == "groups" else float)
    return found if origin is np.ndarray else float(found.reshape(()))


def _shaped(shape: tuple[int | None, ...], *arrays: np.ndarray | None) -> None:
    for each in arrays:
        if each is not None and (
            each.ndim != len(shape)
            or any(a not in (None, b) for a, b in zip(shape, each.shape, strict=True))
        ):
            raise ValueError(f"an array has shape {each.shape}")


def _minimum(own: Minimum, p: int, inputs: int) -> Minimum:
    _shaped((p,), own.w, *vars(own.link).values(), own.ties.fixed if own.ties else None)
    _shaped((p, p), own.hessian, own.sigma, own.data_covariance, own.noise_covariance)
    _shaped((p, None), own.flat, own.tangents)
    _shaped((2, p), own.ends)
    _shaped((p, inputs), own.ties.effects if own.ties else None)
    link = own.link
    sound = (link.lower < link.upper) & (link.units > 0) & (own.covariance.diagonal() >= 0)
    if not (sound.all() and own.dof > 0 and own.flat.shape[1] <= p):
        raise ValueError("a minimum holds impossible values")
    return replace(own, ties=own.ties and replace(own.ties, shares=own.ties.shares.reshape(-1, p)))


def _record(saved: Any) -> Record:
    record = _read(Record, saved)
    p, rows, divisors = len(record.names), record.by_row, record.form.divisors
    _shaped((None, p), *record.paths, *record.ahead)
    _shaped((p,), record.fisher_errors)
    _shaped((None, None), record.data_quantiles, rows and rows.observed)
    _shaped(record.data_quantiles.shape, record.model_quantiles)
    _shaped(rows.observed.shape if rows else (), *(vars(rows).values() if rows else ()))
    _shaped((2, None), record.recording and record.recording.limits)
    names = len(record.form.scored or ()) or math.inf
    if len(record.ahead) > len(record.minima) or not all(0 <= k < names for k in record.plotted):
        raise ValueError("it names a minimum or a column that it lacks")
    if divisors is not None and not (divisors.ndim == 1 and (divisors > 0).all()):
        raise ValueError("a divisor is not positive")
    minima = (_minimum(each, p, len(record.inputs or ())) for each in record.minima)
    return replace(record, minima=tuple(minima))


def _whole(saved: Any) -> Saved:
    record, scores = _record(saved), _read(Scores | None, saved["scores"])
    best, errors = record.minima[0], np.sqrt(record.minima[0].natural_covariance().diagonal())
    for name, values in ("theta", best.theta), ("std_errors", errors):
        stated = _array([saved[name][each] for each in record.names])
        close = np.isclose(stated, values, _AGREEMENT, 0) | (best.link.integer & (name != "theta"))
        if not close.all() or best.p_value != 1:
            raise ValueError(f'"{name}" does not agree with the rest')
    if scores:
        _shaped((len(scores.totals),), scores.totals, scores.groups)
    measures = (
        float(_array(saved["inexactness"][name]).reshape(())) for name in Inexactness._fields
    )
    return Saved(record, Inexactness(*measures), scores)


def from_fields(fields: dict[str, Any]) -> Saved:
    """Of a record that was pickled as objects."""
    saved = upgraded(strict(fields | {"kernel": _kernel_entry(fields["kernel"])}))
    return Saved(_record(saved), Inexactness(**fields["inexactness"]))


def from_json(raw: str | bytes, source: object) -> Saved:
    try:
        saved = json.loads(raw)
        version = _typed(saved["format"], int)
        if 1 <= version <= FORMAT:
            return _whole(upgraded(saved))
        if version < 1:
            raise ValueError(f"there is no format {version}")
    except (ValueError, TypeError, LookupError, RecursionError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{source} is damaged, or is not a fit that kose-ext saved: {cause}. Restore it from a "
            "copy, or calibrate again."
        ) from None
    raise ValueError(
        f"{source} has format {version}, from a newer kose-ext; this one reads up to format "
        f"{FORMAT}. Upgrade kose-ext to open it."
    )
