"""A stand-in for a GPU. Its tensors are on a device of their own, keep their values on the CPU, and
refuse to mix with CPU tensors or to become NumPy arrays, as real ones do.

It cannot be taken out of a process again, so its tests run in one of their own.
"""

import contextlib
from unittest import mock

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from kose_ext._ops import dispatch
from kose_ext.calibration.objective import choice

aten = torch.ops.aten
backend_registration._setup_privateuseone_for_python_backend("standin")
torch.standin.get_amp_supported_dtype = lambda: [torch.float16]
GPU, CPU = torch.device("standin", 0), torch.device("cpu")
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# These need values on the host. So does indexing by a mask.
_READING = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select, aten.is_nonzero}


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        made = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device=GPU,
        )
        made.held = values
        return made

    @classmethod
    def __torch_dispatch__(cls, operator, types, arguments=(), options=None):
        raise RuntimeError("The stand-in's tensors work only within its mode.")

    def __repr__(self):
        return f"OnGpu({self.held})"

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a GPU tensor to numpy")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.cpu().tolist()


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        _Generator.places[self._cdata] = torch.device(device).type

    places = {}  # noqa: RUF012


def _held(given):
    return tree_map_only(OnGpu, lambda each: each.held, given)


def _check_devices(operator, arguments, options):
    if operator.overloadpacket in _INDEXING and isinstance(arguments[0], OnGpu):
        arguments = arguments[:1] + arguments[2:]  # the indices may be on the CPU
    tensors = [each for each in tree_leaves((arguments, options)) if isinstance(each, torch.Tensor)]
    takes_numbers = torch.Tag.pointwise in operator.tags or operator.overloadpacket in _INDEXING
    written = tensors[0] if operator._schema.is_mutable else None
    for each in tensors:
        if not isinstance(each, OnGpu) and (each.dim() or not takes_numbers or each is written):
            raise RuntimeError(f"Expected all tensors to be on the same device in {operator}")


class StandIn(TorchDispatchMode):
    """`reads` lists the operations that would have synchronised, and `kernels` our own calls."""

    def __init__(self):
        super().__init__()
        self.reads, self.kernels = [], []

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        options = dict(options or {})
        if operator.namespace == "kose_ext":
            with self:
                return operator._op_dk(
                    torch._C.DispatchKey.CompositeExplicitAutograd, *arguments, **options
                )
        from_gpu = any(isinstance(each, OnGpu) for each in tree_leaves((arguments, options)))
        to_gpu = from_gpu if options.get("device") is None else options["device"].type == GPU.type
        if operator is aten.copy_.default:
            to_gpu = isinstance(arguments[0], OnGpu)
        elif from_gpu and operator is not aten._to_copy.default:
            _check_devices(operator, arguments, options)
        generator = options.get("generator")
        if generator and (_Generator.places.get(generator._cdata) == GPU.type) != to_gpu:
            raise RuntimeError(f"The generator is on another device in {operator}")
        masks = operator is aten.index.Tensor and any(
            each is not None and each.dtype == torch.bool for each in arguments[1]
        )
        uploads = to_gpu and not from_gpu and operator is aten._to_copy.default
        if uploads or (from_gpu and (not to_gpu or masks or operator.overloadpacket in _READING)):
            self.reads.append(operator)

        plain = _held(options) | ({"device": CPU} if "device" in options else {})
        results = operator(*_held(arguments), **plain)
        if not to_gpu:
            return results
        results = tree_map_only(torch.Tensor, OnGpu, results)
        if not from_gpu:
            return results
        return return_and_correct_aliasing(operator, arguments, options, results)


class _Kernels:
    """The CPU's native operations, in the place of CUDA's."""

    def __init__(self, mode):
        self._mode = mode

    def __getattr__(self, name):
        if name == "shares_median":
            return dispatch._cpu.shares_median

        def operation(*arguments):
            tensors = [each for each in tree_leaves(arguments) if isinstance(each, torch.Tensor)]
            assert all(isinstance(each, OnGpu) for each in tensors), f"{name} got a CPU tensor"
            self._mode.kernels.append((name, tensors[0].dtype))
            with torch.utils._python_dispatch._disable_current_modes():
                return tree_map(OnGpu, getattr(dispatch._cpu, name)(*_held(arguments)))

        return operation


@contextlib.contextmanager
def gpu(backend=None):
    """Gives the mode. `backend` stands in for the CUDA kernels."""
    mode = StandIn()
    torch._C._set_only_lift_cpu_tensors(True)  # so that torch.tensor moves its values by dispatch
    with (
        mock.patch.object(choice, "_checked_device", torch.device),
        mock.patch.object(torch, "Generator", _Generator),
        mock.patch.object(dispatch, "_PORTABLE", backend or _Kernels(mode)),
        torch.autograd.set_multithreading_enabled(False),
        mode,
    ):
        yield mode
