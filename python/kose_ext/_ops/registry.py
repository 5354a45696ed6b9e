"""Each `Operation` by name, which is how a compiled graph refers to one."""

from typing import Any

OPERATIONS: dict[str, Any] = {}
