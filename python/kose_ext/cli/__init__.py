"""The `kose` command. Nothing here imports torch until a command needs it."""

import sys
from collections.abc import Sequence

from .parser import BAD_INPUT, INTERRUPTED, parse_arguments

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command line, and returns its exit code."""
    options = parse_arguments(arguments)
    for stream in sys.stdout, sys.stderr:  # a console in a legacy code page has no Greek letters
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        from . import commands

        return commands.run(options)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    except (ValueError, TypeError, ImportError) as error:
        cause = str(error)
    except KeyboardInterrupt:
        return INTERRUPTED
    print(f"kose: error: {cause}", file=sys.stderr)
    return BAD_INPUT
