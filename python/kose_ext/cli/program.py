"""A simulator that is a program: started once for each draw, with no shell."""

import contextlib
import json
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from argparse import Namespace
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import IO, Any

import numpy as np

from .._checks import whole_number
from ..calibration.core.problem import usual_draws
from ..calibration.core.space import Link
from ..models.black_box import BlackBox
from ..models.conditions import read_conditions
from ..models.failures import SimulatorError
from ..models.protocol import Request
from . import reaper
from .rows import Say

_FIELD = re.compile(r"\{([A-Za-z_][\w.]*)\}")
# Fortran writes D for an exponent, and drops the letter from one of three digits.
_FORTRAN = re.compile(r"(?<=[\d.])(?:[dD]|(?=[-+]\d{3}$))")
_END = 2**22  # bytes of its output, which hold the longest row that a file may have
_STDERR_LINES, _LONGEST_SHOWN = 5, 600
_TRIALS = 2, 32  # runs that should differ: at first, and for output that is nearly always the same


class ProgramError(RuntimeError):
    pass


def _written(value: Any) -> str:
    """With no exponent, which many programs would take for a flag after a minus sign. A whole
    number has no point, since the program may read an integer."""
    return np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)


def _end_of(file: IO[bytes]) -> list[str]:
    file.seek(max(0, file.seek(0, os.SEEK_END) - _END))
    return file.read().decode(errors="replace").strip().splitlines()


def _result(line: str) -> Any:
    if line[:1] in "{[":
        return json.loads(line)
    return [float(_FORTRAN.sub("e", each)) for each in re.split(r"\s*[;,\s]\s*", line)]


class Program:
    """`command` has a {name} for the seed and for each value, which go into its arguments."""

    def __init__(self, command: str, timeout: float | None) -> None:
        try:
            self.words = shlex.split(command)
        except ValueError as error:
            raise ValueError(f'Cannot use --run "{command:.200}": {error}.') from None
        if not self.words or not (timeout is None or timeout > 0):
            raise ValueError("--run needs a command, and --timeout a positive number of seconds.")
        if shell := {"|", "||", "&&", ";", ">", ">>", "<", "2>&1"} & set(self.words):
            raise ValueError(
                f"--run starts no shell, so {min(shell)} would not work. Put it in a script."
            )
        self.fields = tuple(dict.fromkeys(_FIELD.findall(" ".join(self.words))))
        self._timeout = None if timeout == math.inf else timeout
        self._reaper: subprocess.Popen[bytes] | None = None
        self._keys: set[str] | None = None  # of the first draw
        self._lock, self._stopped = threading.Lock(), False
        self._running: set[subprocess.Popen[bytes]] = set()

    def __getstate__(self) -> list[str | bytes]:
        """For a checkpoint's digest: the command, and the start of each file that it names."""
        found: list[str | bytes] = [*self.words]
        for path in filter(os.path.isfile, (shutil.which(each) or each for each in self.words)):
            with open(path, "rb") as file:
                found.append(file.read(_END))
        return found

    def _tell_reaper(self, line: str) -> None:
        if self._reaper is None:
            command = [sys.executable, "-IS", reaper.__file__]
            quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            self._reaper = subprocess.Popen(
                command, bufsize=0, stdin=subprocess.PIPE, start_new_session=True, **quiet
            )
        assert self._reaper.stdin is not None
        self._reaper.stdin.write(f"{line}\n".encode())

    @contextlib.contextmanager
    def _started(self, words: list[str], **files: Any) -> Iterator[subprocess.Popen[bytes]]:
        """In a session of its own, so that whatever it starts can be ended with it."""
        with self._lock:
            if self._stopped:
                raise ProgramError("it was stopped")
            process = subprocess.Popen(
                words, stdin=subprocess.DEVNULL, start_new_session=True, **files
            )
            self._running.add(process)
            self._tell_reaper(f"+{process.pid}")
        with process:
            try:
                yield process
            finally:
                with self._lock:
                    self._running.discard(process)
                    _end(process)
                    self._tell_reaper(f"-{process.pid}")

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            for each in self._running:
                _end(each)

    def close(self) -> None:
        if self._reaper is not None:
            self._reaper.communicate()

    def _draw(self, line: str) -> Any:
        found = _result(line)
        keys = set(found) if isinstance(found, dict) else set()
        with self._lock:
            self._keys = keys if self._keys is None else self._keys
        if keys != self._keys:  # as of {"error": 1}
            raise ValueError
        return found

    def __call__(self, seed: int, /, **values: Any) -> Any:
        values["seed"] = seed
        words = [_FIELD.sub(lambda found: _written(values[found[1]]), each) for each in self.words]
        with tempfile.TemporaryFile() as printed, tempfile.TemporaryFile() as said:
            try:
                with self._started(words, stdout=printed, stderr=said) as process:
                    process.wait(self._timeout)
                last = "".join(_end_of(printed)[-1:]).strip()
                if not process.returncode:
                    return self._draw(last)
                fault = f"ended with status {process.returncode}"
            except subprocess.TimeoutExpired:
                fault = f"took over {self._timeout:g} s"
            except OSError as error:
                fault = f"could not be started ({error.strerror})"
            except ValueError:
                wanted = (
                    "numbers or a JSON object" if self._keys is None else "a draw like its first"
                )
                fault = f'ended with the line "{last:.80}", and not with {wanted}'
            tail = "\n".join(_end_of(said)[-_STDERR_LINES:])
        raise ProgramError(
            f"`{shlex.join(words)}` {fault}"
            + f". Its stderr ended:\n{tail[-_LONGEST_SHOWN:]}\n" * bool(tail)
        )


def _end(process: subprocess.Popen[bytes]) -> None:
    """Until it has been waited for, its id cannot have gone to another process."""
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)


def boxed(program: Program | None, given: Mapping[str, Any], budget: int | None) -> BlackBox:
    """With a value or a marker for each of its fields. Without a program, it runs elsewhere."""
    if program is None:
        model = BlackBox(None)
        model._set_up(None, None, dict(given))
        return model
    if lacking := [name for name in program.fields if name not in {"seed", *given}]:
        raise ValueError(
            f'--run has {{{lacking[0]}}}. Say what it is, as in --parameter "{lacking[0]}=?1[0:]".'
        )
    if unused := [name for name in given if name not in program.fields or name == "seed"]:
        raise ValueError(
            f"--parameter {unused[0]} needs a {{{unused[0]}}} in --run, and another name than seed."
        )
    model = BlackBox.from_run(program)
    model._set_up(program, budget, dict(given))  # whose names may be those of its own arguments
    return model


@contextlib.contextmanager
def workers(program: Program | None, options: Namespace) -> Iterator[Executor | None]:
    """Threads that each wait for a run. No run outlives them."""
    if program is None:
        yield None
        return
    pool = ThreadPoolExecutor(whole_number("--workers", options.workers or 1))
    try:
        yield pool
    finally:
        program.stop()
        pool.shutdown(cancel_futures=True)
        program.close()


def try_out(
    model: BlackBox,
    conditions: Any,
    rows: int | None,
    pool: Executor | None,
    options: Namespace,
    say: Say,
) -> None:
    """Runs it at its start and the first row's conditions, and says how long a fit will take.
    Targets have no `rows`, and their model need not be random."""
    link, starts = Link.of(model.unknowns), np.array([each.start for each in model.unknowns])
    point = link.rounded(np.where(np.isnan(starts), link.theta(np.zeros(len(starts))), starts))
    first = read_conditions(model.needs, {name: each[:1] for name, each in conditions.items()})
    count, seconds = options.workers or 1, 0.0
    for n in _TRIALS:
        started = time.perf_counter()
        try:
            draws = model.draw(Request(point[None], n, n, executor=pool, conditions=first))[0]
        except SimulatorError as error:
            raise ValueError(
                f"The program failed on a trial run: {error.__cause__}".strip()
            ) from None
        seconds = seconds or (time.perf_counter() - started) / -(-n // count)
        if rows is None or not (draws == draws[0]).all():
            break
    else:
        raise ValueError(
            f"The program gave the same output in {n} runs, whatever the seed. Pass it {{seed}} in "
            "--run, and have it take all its random numbers from that."
        )
    if rows is None:
        say(f"A run takes {seconds:.2g} s. --budget limits their number.")
        return
    runs = min(
        usual_draws(rows, len(model.parameter_names), bool(first)),
        model.most_draws(rows if first else 1),
    )
    say(
        f"A run takes {seconds:.2g} s. A fit takes about {runs:,} runs, which is "
        f"{_duration(runs * seconds / count)} on {count} worker{'s' * (count > 1)}. "
        "--budget limits them."
    )


def _duration(seconds: float) -> str:
    units = (86_400, "days"), (3600, "hours"), (60, "minutes")
    size, name = next((each for each in units if seconds >= 2 * each[0]), (1, "seconds"))
    return f"{seconds / size:,.0f} {name}"
