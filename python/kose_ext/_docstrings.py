"""Lets functions that share arguments share their descriptions, and still show them in `help`."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

_Documented = TypeVar("_Documented")
_SECTIONS = "Args", "Attributes", "Returns", "Raises", "Warns", "Example"


def sections_of(documented: Any) -> dict[str, str]:
    """The body under each heading of a docstring. What comes before them is under ""."""
    headings = rf"\n\n({'|'.join(_SECTIONS)}):\n"
    summary, *rest = re.split(headings, inspect.cleandoc(documented.__doc__ or ""))
    return {"": summary, **dict(zip(rest[::2], rest[1::2], strict=True))}


def entries_of(section: str) -> dict[str, str]:
    """The lines of each `name: description`, by name."""
    found = re.finditer(r"^ {4}\**(\w+): .*(?:\n {8}.*)*", section, re.MULTILINE)
    return {each[1]: each[0] for each in found}


def documented_like(source: Any, *sections: str) -> Callable[[_Documented], _Documented]:
    """Takes from `source` the arguments that a docstring leaves out, and the sections named."""

    def complete(target: Any) -> Any:
        own, theirs = sections_of(target), sections_of(source)
        if "Args" not in theirs:  # Python was run with -OO, which removes docstrings
            return target
        entries = entries_of(theirs["Args"]) | entries_of(own.get("Args", ""))
        names = inspect.signature(target).parameters
        own["Args"] = "\n".join(entries[name] for name in names if name in entries)
        own |= {name: theirs[name] for name in sections}
        parts = (f"{name}:\n{own[name]}" for name in _SECTIONS if name in own)
        target.__doc__ = "\n\n".join([own[""], *parts])
        return target

    return complete
