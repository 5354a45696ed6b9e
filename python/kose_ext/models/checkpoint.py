"""A file that keeps a simulator's calls as they come. docs/formats.md describes the format.

A fit is a function of its seed and its draws. So to resume, it starts again, and is handed the
saved draws in place of the calls that made them.
"""

import contextlib
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._checks import Floats
from .._columns import Names
from .failures import Cause

FORMAT, _KIND = 1, "kose-ext checkpoint"
# Marks the calls of a fit that this release would repeat. Those without it are the regression's.
_SOLVER = 2
_SAME_POINT = 1e-6  # relative: another machine rounds the optimiser's arithmetic differently
_SYNC_SECONDS = 1  # the most that a power cut loses; a killed process loses nothing written
_SAVED = "model", "data", "seed", "code"
_DAMAGE = ValueError, TypeError, LookupError, RecursionError, OverflowError


class Call(NamedTuple):
    point: Floats
    n: int
    seed: int
    conditions: tuple[float | str, ...] = ()  # in the order of the model's needs


class Outcome(NamedTuple):
    draws: Floats | None  # (n, d), with NaN for any that failed, or None if all of them raised
    names: Names | None = None
    cause: Cause | None = None
    retried: bool = False  # whether the whole call raised, and was made again in pieces
    shape: tuple[int, ...] = ()  # of one draw, if it has several axes


class Identity(NamedTuple):
    """What a checkpoint is for."""

    model: str
    data: str
    seed: int | None  # None takes the file's
    code: str  # if this differs, the simulator may yet be the same
    model_as_printed: str = ""  # by this NumPy, which is how some files have it


def _line(document: dict[str, Any]) -> bytes:
    return json.dumps(document, allow_nan=False, separators=(",", ":")).encode() + b"\n"


def _encoded(call: Call, outcome: Outcome) -> bytes:
    draws, names, cause, retried, shape = outcome
    document = {
        "solver": _SOLVER,
        "point": call.point.tolist(),
        "n": call.n,
        "seed": call.seed,
        "draws": None if draws is None else np.ma.masked_invalid(draws).tolist(),
    }
    extras: dict[str, Any] = {"names": names, "cause": cause and cause[:3], "retried": retried}
    extras |= {"conditions": call.conditions, "shape": shape}
    return _line(document | {key: value for key, value in extras.items() if value})


def _decoded(line: bytes) -> tuple[Call, Outcome, bool]:
    """With whether an earlier solver made it."""
    saved = json.loads(line)
    point, conditions = np.array(saved["point"], dtype=float), saved.get("conditions", ())
    conditions = tuple(each if isinstance(each, str) else float(each) for each in conditions)
    call = Call(point, int(saved["n"]), int(saved["seed"]), conditions)
    draws = None if saved["draws"] is None else np.array(saved["draws"], dtype=float)
    names = tuple(map(str, saved["names"])) if "names" in saved else None
    cause = Cause._make([*map(str, saved["cause"]), None]) if "cause" in saved else None
    if cause is None if draws is None else draws.ndim != 2 or len(draws) != call.n:
        raise ValueError("its draws are missing")
    shape = tuple(map(int, saved.get("shape", ())))
    return (
        call,
        Outcome(draws, names, cause, bool(saved.get("retried")), shape),
        "solver" not in saved,
    )


class Checkpoint:
    """Reads the file if it exists. Nothing is written before `writing`."""

    def __init__(self, path: str | os.PathLike[str], identity: Identity, fresh_seed: int) -> None:
        self.path, self._synced = Path(path), time.monotonic()
        self._file: BinaryIO | None = None
        self._calls: dict[int, list[tuple[Call, Outcome]]] = {}
        self.earlier: list[tuple[Call, Outcome]] = []  # in order: the calls of an earlier solver
        self._length = 0  # in bytes, of what is sound
        self.seed = fresh_seed if identity.seed is None else identity.seed
        self.same_code, self._identity = True, identity
        if self.path.exists():
            with self.path.open("rb") as file:
                self._read(file)

    def refusal(self, why: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {why}. It was left as it is. Give another path, or delete "
            "it to start afresh."
        )

    def _header(self) -> bytes:
        identity = self._identity._replace(seed=self.seed)._asdict()
        return _line({"kind": _KIND, "format": FORMAT, **{key: identity[key] for key in _SAVED}})

    def _check(self, header: bytes) -> None:
        try:
            saved = json.loads(header)
            if saved["kind"] != _KIND:
                raise ValueError
            newer = saved["format"] > FORMAT
            found = None if newer else Identity(*(saved[name] for name in _SAVED))
        except _DAMAGE:
            raise self.refusal("is not one that kose-ext wrote") from None
        if found is None:
            raise self.refusal(f"has format {saved['format']}, from a newer kose-ext")
        own = self._identity
        if found.model not in (own.model, own.model_as_printed):
            raise self.refusal(f"is for another model, {found.model}")
        if found.data != own.data:
            raise self.refusal("is for other data")
        if type(found.seed) is not int or own.seed not in (None, found.seed):
            raise self.refusal(f"is for another seed, {found.seed}")
        self.seed, self.same_code = found.seed, found.code == own.code

    def _read(self, file: BinaryIO) -> None:
        header, opening = file.readline(), _line({"kind": _KIND})[:-2]
        if not header.endswith(b"\n") and opening.startswith(header[: len(opening)]):
            return  # the first write was torn
        self._check(header)
        self._length, waiting = file.tell(), []
        for number, line in enumerate(file, 2):
            if not line.endswith(b"\n"):
                break
            try:
                waiting.append(_decoded(line))
            except _DAMAGE:
                if not file.readline():
                    break
                raise self.refusal(f"is damaged at line {number}") from None
            # Failures at the very end may be the outage that stopped the fit, so are tried again.
            if (draws := waiting[-1][1].draws) is not None and np.isfinite(draws).any():
                for call, outcome, earlier in waiting:
                    self._calls.setdefault(call.seed, []).append((call, outcome))
                    self.earlier += [(call, outcome)] * earlier
                self._length, waiting = file.tell(), []

    def saved(self) -> Iterator[tuple[Call, Outcome]]:
        """The calls that were read, latest first."""
        return (each for calls in reversed(self._calls.values()) for each in calls)

    def find(self, call: Call) -> Outcome | None:
        for saved, outcome in self._calls.get(call.seed, ()):
            if saved[1:] == call[1:] and np.allclose(saved.point, call.point, _SAME_POINT, atol=0):
                return outcome
        return None

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Drops a torn end. A path that cannot be written fails here, before any simulation."""
        with self.path.open("ab") as self._file:
            self._file.truncate(self._length)
            if not self._length:
                self._write(self._header())
            try:
                yield
            finally:
                os.fsync(self._file.fileno())

    def _write(self, line: bytes) -> None:
        assert self._file is not None
        self._file.write(line)
        self._file.flush()
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def add(self, call: Call, outcome: Outcome) -> None:
        self._write(_encoded(call, outcome))
