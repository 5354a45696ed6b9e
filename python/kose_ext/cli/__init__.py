"""The `kose` command. Nothing here imports torch until a command needs it."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator, Sequence

from .outputs import patient_streams
from .parser import BAD_INPUT, INTERRUPTED, parse_arguments

__all__ = ["main"]


@contextlib.contextmanager
def _interrupted_when_told_to_end() -> Iterator[None]:
    """So that a scheduler's signal, like Ctrl-C, ends the programs that were started."""
    usual = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if usual := usual and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        if usual:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command line, and returns its exit code."""
    options = parse_arguments(arguments)
    for stream in sys.stdout, sys.stderr:  # a console in a legacy code page has no Greek letters
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    with patient_streams(), _interrupted_when_told_to_end():
        try:
            from . import commands

            return commands.run(options)
        except OSError as error:
            cause = f"{error.filename}: {error.strerror}." if error.filename else str(error)
        except (ValueError, TypeError, ImportError) as error:
            cause = str(error)
        except MemoryError as error:
            cause = f"There is not enough memory ({error}). Ask for less."
        except KeyboardInterrupt:
            return INTERRUPTED
        print(f"kose: error: {cause}", file=sys.stderr)
    return BAD_INPUT
