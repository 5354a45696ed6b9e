"""Steps that look at values and may raise. As operations, they work under vmap and compile too."""

from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor

from .operation import Maybe, Operation


def require(condition: Tensor, message: str) -> Tensor:
    """Raises ValueError unless all of `condition` holds, and returns it.

    Use the result, or a compiler will drop the check.
    """
    return _Require.apply(condition, message)[0]


class Inspection:
    """For an operation that reads values back from their device, and has no derivative."""

    synchronises: ClassVar[bool] = True

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 0

    @staticmethod
    def jvp(
        saved: Sequence[Any], constants: Sequence[Any], tangents: Sequence[Maybe]
    ) -> Sequence[Maybe]:
        return ()


class _Require(Inspection, Operation):
    schema = "require(Tensor condition, str message)"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        condition, message = arguments
        if not condition.all():
            raise ValueError(message)
        return [condition.new_ones(condition.shape)]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return [arguments[0].new_empty(arguments[0].shape)]
