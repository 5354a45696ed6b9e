"""Every use of torch that its documentation does not promise. Look here when torch changes."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

_PLAIN = (Tensor, torch.nn.Parameter)
is_exporting = getattr(torch.compiler, "is_exporting", lambda: False)  # which old versions lack


def in_transform() -> bool:
    """Whether one of torch.func's is under way."""
    return torch._C._are_functorch_transforms_active()


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def hidden_derivatives() -> bool:
    """Whether a derivative may be under way that `requires_grad` does not show."""
    return forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active()


def are_plain(tensors: Sequence[Tensor | None]) -> bool:
    """Whether they hold their own data and nothing is tracing. Such calls skip the dispatcher,
    which is slower than a small kernel."""
    for each in tensors:
        if each is not None and (
            type(each) not in _PLAIN
            or not torch._C._has_storage(each)
            or each.is_meta
            or torch._is_functional_tensor(each)
        ):
            return False
    return not (torch._C._len_torch_dispatch_stack() or torch._C._get_tracing_state())


def is_readable(tensor: Tensor) -> bool:
    """Whether Python can look at its values at no cost, and branch on them."""
    if torch.compiler.is_compiling() or hidden_derivatives():
        return False
    return tensor.is_cpu and are_plain([tensor])


def is_symbolic(number: Any) -> bool:
    """Whether a compiler has seen this float change, and so no longer takes it for a constant."""
    if not (torch.compiler.is_compiling() and isinstance(number, float)):
        return False
    from torch.fx.experimental import symbolic_shapes

    has_static_value = getattr(symbolic_shapes, "has_static_value", None)  # from torch 2.7
    return has_static_value is not None and not has_static_value(number)


def is_lazy(tensor: Tensor) -> bool:
    """Lazily negated tensors and autograd's lazy zeros do not hold their values."""
    return tensor.is_neg() or tensor._is_zerotensor()


def is_differentiated(upstream: Tensor) -> bool:
    """In backward, whether its results may need derivatives, or are batched."""
    batched = torch._C._functorch.is_legacy_batchedtensor(upstream)
    return torch.is_grad_enabled() or hidden_derivatives() or batched


def keeps_graph() -> bool:
    """In backward, whether it may be run again."""
    return torch._C._autograd._get_current_graph_task_keep_graph()


def quick_apply(function: Any) -> Callable[..., Any]:
    """Function.apply only unwraps what torch.func has left behind, and then calls this."""
    return super(torch.autograd.Function, function).apply


def below_autograd() -> Any:
    return torch._C._AutoDispatchBelowAutograd()


@contextlib.contextmanager
def with_autograd() -> Iterator[None]:
    """Even within an operator's kernel."""
    key = torch._C.DispatchKey.AutogradFunctionality
    with torch._C._SetExcludeDispatchKeyGuard(key, False), torch.enable_grad():
        yield


def with_forward_mode() -> Any:
    return forward_ad._set_fwd_grad_enabled(True)
