"""Where results go: no file in use is overwritten, and no closed pipe loses a result."""

import contextlib
import csv
import io
import os
import re
import shlex
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

from .._files import is_read_only, is_stream, write_atomically

_PICTURES = ".png", ".pdf", ".svg", ".jpg", ".jpeg"
# How each kind of result begins.
_FIT = re.compile(rb'\{\s*"format":\s*\d+,\s*"theta"')
_TABLE = re.compile(
    rb'[^\n]*("prediction","[\d.]+% low","[\d.]+% high"|"low","high","verdict")\r?\n'
)
_PICTURE = re.compile(rb"\x89PNG|%PDF|\xff\xd8\xff|(?s:<\?xml.*<svg)")
_BEGINNING = 2**16  # bytes


class _Patient:
    """A stream that drops what its reader has stopped reading, as `head` does."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextlib.contextmanager
    def _dropping(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            nowhere = os.open(os.devnull, os.O_WRONLY)
            os.dup2(nowhere, self._stream.fileno())
            os.close(nowhere)

    def write(self, text: str) -> int:
        with self._dropping():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._dropping():
            self._stream.flush()


@contextlib.contextmanager
def patient_streams() -> Iterator[None]:
    out, error = streams = _Patient(sys.stdout), _Patient(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(error):
        try:
            yield
        finally:
            for each in streams:
                each.flush()


def say(text: str) -> None:
    print(f"kose: {text}", file=sys.stderr)


def _in_use(options: Namespace) -> list[Path]:
    """The data or the fit, a model's source, and any file that a program's command names."""
    words = [getattr(options, "file", None), (getattr(options, "model", None) or "").strip()]
    words = [
        *getattr(options, "runs", ()),
        *(getattr(options, k, None) for k in ("fit", "conditions")),
        *words,
    ]
    words.append(words[-1] and words[-1].rpartition(":")[0])
    with contextlib.suppress(ValueError):  # which is reported where the command is read
        words += (
            k for each in shlex.split(getattr(options, "run", None) or "") for k in each.split("=")
        )
    return [Path(each) for each in words if each and os.path.isfile(each)]


def _check_kind(flag: str, path: Path, options: Namespace) -> None:
    if flag == "checkpoint" or options.overwrite or not path.exists():
        return
    if options.command in ("suggest", "sample") and path.stat().st_size:  # it may hold results
        raise ValueError(f"--out {path} exists. Choose another name, or give --overwrite.")
    kind = _PICTURE if flag == "plot" else _TABLE if options.command == "predict" else _FIT
    with path.open("rb") as file:
        beginning = file.read(_BEGINNING)
    if beginning and not kind.match(beginning):
        raise ValueError(
            f"--{flag} {path} would replace a file of another kind. Choose another name, or give "
            "--overwrite."
        )


def check_outputs(options: Namespace) -> None:
    """Before the work, so that none of it is lost to a mistyped path."""
    taken = _in_use(options)
    for flag in "checkpoint", "out", "plot":
        if (given := getattr(options, flag, None)) is None:
            continue
        path = Path(given)
        if is_read_only(path):
            raise ValueError(f"--{flag} {given} is read-only. Choose another name.")
        if is_stream(path):
            if flag == "checkpoint":
                raise ValueError(f"--checkpoint {given} must be a plain file, to be read again.")
            continue
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"--{flag} {given} must name a file in a folder that can be written.")
        if any(
            path.resolve() == each.resolve()
            or (path.exists() and each.exists() and path.samefile(each))
            for each in taken
        ):
            raise ValueError(
                f"--{flag} {given} would overwrite a file in use. Choose another name."
            )
        _check_kind(flag, path, options)
        taken.append(path)
    if getattr(options, "plot", None):
        if Path(options.plot).suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot {options.plot} must end in one of {', '.join(_PICTURES)}.")
        os.environ["MPLBACKEND"] = "agg"  # no window is wanted
        from ..calibration.report import plots  # noqa: F401


def write_table(path: str | None, rows: Sequence[Sequence[Any]]) -> None:
    """As CSV, or with no path to stdout. Text that a spreadsheet would run as a formula gets an
    apostrophe."""
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(
        [f"'{k}" if isinstance(k, str) and k.lstrip()[:1] in tuple("=+-@") else k for k in row]
        for row in rows
    )
    if path is None:
        print(text.getvalue(), end="")
        return
    # Excel needs the mark to read anything but ASCII.
    write_atomically(path, "\ufeff" * (not text.getvalue().isascii()) + text.getvalue())
