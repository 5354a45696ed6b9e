"""Makes a function of tensors work under autograd, forward mode, torch.func and torch.compile.

An operation takes tensors (or None) that share their leading batch axes, then constants, and
returns a list of tensors with those batch axes. So one vmap rule serves them all. One that reduces
over the batch must not be used where `hidden_derivatives` holds.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import torch_internals
from .problems import Arrays, Wanted
from .registry import OPERATIONS
from .torch_internals import are_plain, hidden_derivatives

Maybe = Tensor | None
Tensors = Sequence[Any]  # which may be None
Constants = Sequence[Any]

_LIBRARY = torch.library.Library("kose_ext", "DEF")
_RESULTS, _PADDING = 5, torch.uint8
# Torch has this tag from 2.8.
_UNSAFE_IN_GRAPHS = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()


def placed(results: Arrays, places: Sequence[bool]) -> list[Maybe]:
    """The results in turn where `places` is true, and None elsewhere."""
    remaining = iter(results)
    return [next(remaining) if place else None for place in places]


def scale_saved(gradient: Tensor, upstream: Tensor) -> Tensor:
    """In backward, a saved gradient times an upstream gradient that has its leading axes."""
    # It may be overwritten if the graph is about to be freed, and nothing is tracing.
    reuses = not (
        torch.compiler.is_compiling()
        or torch_internals.keeps_graph()
        or torch.is_grad_enabled()
        or hidden_derivatives()
    ) and are_plain((gradient, upstream))
    if upstream.dim():
        upstream = upstream.reshape(*upstream.shape, *[1] * (gradient.dim() - upstream.dim()))
    elif reuses and upstream.is_cpu and upstream.item() == 1:
        return gradient
    return gradient.mul_(upstream) if reuses else gradient * upstream


class Operation:
    """Subclass with a `schema`, and call `apply`. The subclass becomes
    torch.ops.kose_ext.<name>."""

    name: ClassVar[str]
    schema: ClassVar[str]
    synchronises: ClassVar[bool] = False  # and so must be left out of a CUDA graph
    pads: ClassVar[bool] = True  # its results; one that no batched gradient reaches need not
    _tensors: ClassVar[int]
    _apply_plain: ClassVar[Any]
    _eager: ClassVar[Any]
    _transformable: ClassVar[Any]

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        raise NotImplementedError

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        """Empty tensors shaped like the results."""
        raise NotImplementedError

    @staticmethod
    def save(tensors: Arrays, outputs: Sequence[Tensor]) -> Arrays:
        """What the derivatives find in `saved`."""
        return tensors

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        """How many of the outputs, from the first, have derivatives."""
        return len(outputs)

    @staticmethod
    def backward(saved: Tensors, constants: Constants, grads: Tensors, needed: Wanted) -> Arrays:
        """Gradients for the leading inputs. At least one of `grads` is not None."""
        raise NotImplementedError

    @staticmethod
    def jvp(saved: Tensors, constants: Constants, tangents: Arrays) -> Arrays:
        """Tangents for the differentiable outputs."""
        raise NotImplementedError

    @classmethod
    def apply(cls, *arguments: Any) -> Sequence[Tensor]:
        if torch.compiler.is_compiling():
            from .traced import apply_in_graph

            return apply_in_graph(cls.name, *arguments)
        if torch_internals.in_transform():
            return cls._transformable.apply(*arguments)
        tensors = arguments[: cls._tensors]
        if hidden_derivatives() or not are_plain(tensors):
            return cls._eager.apply(*arguments)
        if torch.is_grad_enabled():
            for each in tensors:
                if each is not None and each.requires_grad:
                    return cls._apply_plain(*arguments)
        return cls.compute(*arguments)

    @classmethod
    def _run(cls, *arguments: Any) -> tuple[Tensor, ...]:
        if are_plain(arguments[: cls._tensors]):
            return tuple(cls.compute(*arguments))
        with torch_internals.below_autograd():
            results = getattr(torch.ops.kose_ext, cls.name)(*arguments)
        return tuple(each for each in results if each.dtype != _PADDING)

    @classmethod
    def _apply_as_operator(cls, *arguments: Any) -> Sequence[Tensor]:
        """A direct caller sees every output, so gets copies of those that backward may reuse."""
        if not (torch.is_grad_enabled() or hidden_derivatives()):  # as in a compiled graph
            return cls._run(*arguments)
        outputs = cls._eager.apply(*arguments)
        count = cls.differentiable(outputs)
        return *outputs[:count], *(each.clone() for each in outputs[count:])

    def __init_subclass__(cls) -> None:
        if not hasattr(cls, "schema"):  # a base for others
            return
        cls.name, signature = cls.schema.split("(", 1)
        cls._tensors = signature.count("Tensor")
        plain, cls._eager, cls._transformable = _functions(cls)
        cls._apply_plain = torch_internals.quick_apply(plain)
        OPERATIONS[cls.name] = cls
        results = f"({', '.join(['Tensor'] * _RESULTS)})" if cls.pads else "Tensor[]"
        tags = _UNSAFE_IN_GRAPHS if cls.synchronises else ()
        _LIBRARY.define(f"{cls.schema} -> {results}", tags=tags)
        functions = cls.compute, cls._apply_as_operator, cls.fake
        compute, apply, fake = map(_fixed_length, functions) if cls.pads else functions
        _LIBRARY.impl(cls.name, compute, "CompositeExplicitAutograd")
        _LIBRARY.impl(cls.name, apply, "Autograd")
        torch.library.register_fake(f"kose_ext::{cls.name}", fake, lib=_LIBRARY)


def _fixed_length(function: Callable[..., Sequence[Tensor]]) -> Callable[..., tuple[Tensor, ...]]:
    """Pads the results with empty tensors, since batched gradients cannot loop over an operator
    that returns a list."""

    def padded(*arguments: Any) -> tuple[Tensor, ...]:
        results = function(*arguments)
        padding = (results[0].new_empty(0, dtype=_PADDING) for _ in range(_RESULTS - len(results)))
        return *results, *padding

    return padded


def _functions(operation: type[Operation]) -> tuple[Any, Any, Any]:
    """Three autograd Functions, each of which costs more per call than the last: for plain tensors
    in reverse mode, for any in either mode, and for torch.func."""
    count = operation._tensors

    def save(ctx: Any, arguments: Sequence[Any], outputs: Sequence[Tensor]) -> Arrays:
        saved = operation.save(arguments[:count], outputs)
        ctx.save_for_backward(*saved)
        ctx.constants = arguments[count:]
        ctx.mark_non_differentiable(*outputs[operation.differentiable(outputs) :])
        ctx.set_materialize_grads(False)
        return saved

    def setup_context(ctx: Any, arguments: Sequence[Any], outputs: Sequence[Tensor]) -> None:
        ctx.save_for_forward(*save(ctx, arguments, outputs))
        ctx.outputs = len(outputs)

    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        outputs = operation._run(*arguments)
        setup_context(ctx, arguments, outputs)
        return outputs

    def forward_plain(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        outputs = tuple(operation.compute(*arguments))
        save(ctx, arguments, outputs)
        return outputs

    def backward(ctx: Any, *grads: Maybe) -> tuple[Maybe, ...]:
        needed = ctx.needs_input_grad
        if grads[0] is None and all(grad is None for grad in grads):
            return _padded((), len(needed))
        results = operation.backward(ctx.saved_tensors, ctx.constants, grads, needed[:count])
        return _padded(results, len(needed))

    def jvp(ctx: Any, *tangents: Maybe) -> tuple[Maybe, ...]:
        # Torch turns forward mode off here, which would make jacfwd(jacfwd(f)) silently zero. With
        # it back on, this level's own tangents must come off the saved tensors.
        with torch_internals.with_forward_mode():
            saved = [
                t if t is None else forward_ad.unpack_dual(t, level=0).primal
                for t in ctx.saved_tensors
            ]
            return _padded(operation.jvp(saved, ctx.constants, tangents[:count]), ctx.outputs)

    def vmap(info: Any, axes: Sequence[int | None], *arguments: Any) -> tuple[Any, Any]:
        def batched(tensor: Maybe, axis: int | None) -> Maybe:
            if tensor is None:
                return None
            if axis is None:
                return tensor.expand(info.batch_size, *tensor.shape)
            return tensor.movedim(axis, 0)

        outputs = operation.apply(*map(batched, arguments[:count], axes), *arguments[count:])
        return tuple(outputs), (0,) * len(outputs)

    def function(**methods: Any) -> type:
        methods.update(backward=backward, jvp=jvp)
        members = {name: staticmethod(method) for name, method in methods.items()}
        return type(operation.__name__, (torch.autograd.Function,), members)

    transformable = function(forward=operation._run, setup_context=setup_context, vmap=vmap)
    return function(forward=forward_plain), function(forward=forward), transformable


def _padded(results: Arrays, length: int) -> tuple[Maybe, ...]:
    return (*results, *[None] * (length - len(results)))
