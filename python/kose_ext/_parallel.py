"""Spreading tasks over a user's executor, and showing progress."""

import contextlib
import os
import socket
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")
Advance = Callable[[int], object]


def no_progress(count: int) -> None:
    """An `Advance` that shows nothing."""


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, title: str, unit: str, total: int | None
) -> Iterator[Advance]:
    """On stderr. By default only for work that lasts, in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield no_progress
        return
    from tqdm import tqdm

    delay, scale = 0 if wanted else 1, total is None or total > 9999
    with tqdm(
        desc=title, unit=unit, total=total, unit_scale=scale, delay=delay, leave=False
    ) as bar:
        yield bar.update


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _on_worker(home: tuple[str, int], task: Callable[..., Result], *arguments: Any) -> Result:
    # Workers already fill the cores. One thread also keeps a forked worker from waiting for ever on
    # OpenMP threads that were not forked with it.
    if _process() != home:
        torch.set_num_threads(1)
    return task(*arguments)


def run_tasks(
    task: Callable[..., Result], jobs: Sequence[tuple[Any, ...]], executor: Executor | None
) -> Iterator[Result]:
    """task(*job) for each job, in order. Each job carries its own seed, so where it runs cannot
    matter, and the jobs that a broken executor loses are run here."""
    futures: list[Future[Result]] = []
    done = 0
    try:
        if executor is not None:
            home = _process()
            futures.extend(executor.submit(_on_worker, home, task, *job) for job in jobs)
            for future in futures:
                yield future.result()
                done += 1
    except BrokenExecutor as error:
        warnings.warn(
            f"The executor broke ({error}), so the rest of the work runs in this process.",
            RuntimeWarning,
            stacklevel=2,
        )
    finally:
        for future in futures[done:]:
            future.cancel()
    for job in jobs[done:]:
        yield task(*job)
