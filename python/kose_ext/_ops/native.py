"""Hands tensors to a native module. Every size that it is told is checked against them here."""

import math
import operator
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .._lib import structs
from .._lib.structs import Context
from .mixtures import one_at_a_time
from .problems import (
    FAMILIES,
    INDEX_LIMIT,
    MOST_ROW_TABLES,
    SERVER_LIMIT,
    TABLE_SEGMENTS,
    TABULATED,
    Arrays,
    Input,
    Pairs,
    Paths,
    Wanted,
    check_sizes,
)
from .scores import ScoreCall, addresses_of
from .torch_internals import is_lazy
from .uploads import uploaded


def whole(tensor: Tensor) -> Tensor:
    """The tensor with all its values in its own storage."""
    if is_lazy(tensor):
        return tensor.clone()
    reach = tensor.numel()
    if reach and not tensor.is_contiguous():
        reach = 1 + sum(map(operator.mul, tensor.shape, tensor.stride())) - sum(tensor.stride())
    end = (tensor.storage_offset() + reach) * tensor.element_size()
    if reach and tensor.untyped_storage().nbytes() < end:
        raise ValueError("A tensor's storage has been freed or shrunk; pass one that is whole.")
    return tensor


class _Invocation:
    """The arrays of one native call, which it keeps alive."""

    def __init__(self, like: Tensor) -> None:
        if like.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"The native kernels take float32 or float64, not {like.dtype}.")
        self.dtype, self.device = like.dtype, like.device
        self.is_double = like.dtype == torch.float64
        self.outputs: list[Tensor] = []
        self._inputs: list[Tensor] = []

    def read(
        self, tensor: Tensor | None, shape: Sequence[int], dtype: torch.dtype | None = None
    ) -> int:
        if tensor is None:
            return 0
        dtype = dtype or self.dtype
        if tensor.shape != shape or tensor.dtype != dtype or tensor.device != self.device:
            raise ValueError(
                f"Expected a {dtype} tensor of shape {tuple(shape)} on {self.device}, not a "
                f"{tensor.dtype} one of shape {tuple(tensor.shape)} on {tensor.device}."
            )
        tensor = whole(tensor).contiguous()
        self._inputs.append(tensor)
        return tensor.data_ptr()

    def write(self, shape: Sequence[int]) -> int:
        self.outputs.append(torch.empty(shape, dtype=self.dtype, device=self.device))
        return self.outputs[-1].data_ptr()


class _PairCall(_Invocation):
    def __init__(self, pairs: Pairs, arrays: Arrays) -> None:
        y, x = arrays[0], arrays[1]
        if y is None or y.dim() < 2 or (x is not None and x.dim() < 2):
            raise ValueError("Point sets must have the shape (..., points, d).")
        super().__init__(y)
        *batch, n, d = y.shape
        m = 0 if x is None else x.shape[-2]
        check_sizes(n, m, d)
        if pairs.family not in FAMILIES:
            raise ValueError(f"There is no kernel family {pairs.family}.")
        self.batch = tuple(batch)
        self.shapes = (*batch, n, d), (*batch, m, d), (*batch, n), (*batch, m)
        each = None if pairs.bandwidths is None else pairs.bandwidths.double()
        bandwidths = self.read(each, self.batch, torch.float64)
        self.pairs = structs.Pairs(math.prod(batch), n, m, d, *pairs[:5], bandwidths, pairs.power)
        self.arrays = self.read_all(arrays)
        self._given = [each is not None for each in arrays]

    def read_all(self, arrays: Arrays) -> structs.Arrays:
        return structs.Arrays._make(map(self.read, arrays, self.shapes))

    def write_all(self, wanted: Wanted) -> structs.Arrays:
        if any(want and not given for want, given in zip(wanted, self._given, strict=True)):
            raise ValueError("Only an array that is given can have a derivative.")
        pairs = zip(wanted, self.shapes, strict=True)
        return structs.Arrays._make([self.write(shape) if want else 0 for want, shape in pairs])


def _check_servers(servers: int) -> None:
    if not 1 <= servers < SERVER_LIMIT:
        raise ValueError(f"servers must be from 1 to {SERVER_LIMIT - 1}, not {servers}.")


def _row_numbers(
    call: _Invocation, numbers: Tensor | None, rows: int, least: int, most: int
) -> int:
    """Whole numbers that the native code uses as indices. They are checked on the host."""
    if numbers is None:
        return 0
    values = numbers.numpy()
    if not (rows and least <= values.min() <= values.max() <= most):
        raise ValueError(f"A row's number must be from {least} to {most}.")
    return call.read(uploaded(values, call.device, torch.float32), (rows,))


def _queue_input(call: _Invocation, source: Input, points: int) -> structs.Input:
    by_row = tuple(source.affine.shape[1:-1][:1])
    rows, width = math.prod(by_row), 2 + 3 * source.tangents
    affine = call.read(source.affine, (points, *by_row, width), torch.float32)
    if source.law not in range(3) or source.tangents < 0 or not rows:
        raise ValueError(f"{source} is not a queue's input.")
    if source.law != TABULATED:
        return structs.Input(source.law, source.tangents, rows, affine)
    if source.table is None:
        raise ValueError("A tabulated input needs its table.")
    by_point = source.row_tables is None and len(source.table) != 1
    tables = points if by_point else max(1, min(len(source.table), MOST_ROW_TABLES))
    table = call.read(source.table, (tables, 2, TABLE_SEGMENTS, 4))
    return structs.Input(
        *(source.law, source.tangents, rows, affine, table),
        table_stride=by_point * 8 * TABLE_SEGMENTS,
        row_tables=_row_numbers(call, source.row_tables, rows, 0, tables - 1),
        shape_moves=source.shape_moves,
    )


class Native:
    """The operations that every native module has. Each returns a list of new tensors."""

    def __init__(self, module: ModuleType) -> None:
        self.module = module

    def _run(self, name: str, call: _Invocation | ScoreCall, *arguments: Any) -> Any:
        # Asking for the thread count is also what applies it to a new thread.
        context = Context(call.is_double, torch.get_num_threads())
        return getattr(self.module, name)(context, *arguments)

    def scores_graphs(self) -> bool:
        return True

    def score(self, call: ScoreCall, arrays: Arrays, guess: float = 1.0) -> None:
        """A fused loss, forward or backward. The arrays must be `whole`, and lie as the call's."""
        self._run("score", call, call.prepared, addresses_of(arrays), guess)

    def _run_pairs(self, name: str, call: _PairCall, *arguments: Any) -> list[Tensor]:
        if call.pairs.batch:
            self._run(name, call, call.pairs, call.arrays, *arguments)
        return call.outputs

    @one_at_a_time
    def pair_sums(self, pairs: Pairs, arrays: Arrays, wanted: Wanted) -> list[Tensor]:
        """S, then its wanted gradients."""
        call = _PairCall(pairs, arrays)
        value = call.write(call.batch)
        return self._run_pairs("pair_sums", call, call.write_all(wanted), value)

    @one_at_a_time
    def curvature(
        self, pairs: Pairs, arrays: Arrays, tangents: Arrays, wanted: Wanted
    ) -> list[Tensor]:
        """The wanted parts of the Hessian of S times `tangents`."""
        call = _PairCall(pairs, arrays)
        moves = call.read_all(tangents)
        return self._run_pairs("curvature", call, moves, call.write_all(wanted))

    @one_at_a_time
    def contraction(self, pairs: Pairs, y: Tensor, x: Tensor, jacobian: Tensor) -> list[Tensor]:
        """yx Σ_j ∇_y k(y_j, x_i) · jacobian[..., q, j, :], of shape (..., p, m)."""
        call = _PairCall(pairs, (y, x, None, None))
        count = jacobian.shape[-3]
        tangents = call.read(jacobian, (*call.batch, count, *y.shape[-2:]))
        out = call.write((*call.batch, count, x.shape[-2]))
        return self._run_pairs("contraction", call, tangents, count, out) if out else call.outputs

    def _scan(
        self, name: str, servers: int, inputs: Sequence[Tensor], written: Wanted
    ) -> list[Tensor]:
        _check_servers(servers)
        call, shape = _Invocation(inputs[0]), inputs[0].shape
        rows = structs.Rows(math.prod(shape[:-1]), shape[-1], servers)
        addresses = [call.read(each, shape) for each in inputs]
        addresses += [call.write(shape) if each else 0 for each in written]
        if inputs[0].numel():
            self._run(name, call, rows, *addresses)
        return call.outputs

    def lindley(self, service: Tensor, gaps: Tensor, servers: int) -> list[Tensor]:
        """The waits, then the route unless there is one server, whose waits are their own."""
        return self._scan("lindley", servers, (service, gaps), (True, servers > 1))

    def lindley_tangent(
        self, route: Tensor, d_service: Tensor, d_gaps: Tensor, servers: int
    ) -> list[Tensor]:
        return self._scan("lindley_tangent", servers, (route, d_service, d_gaps), (True,))

    def lindley_adjoint(self, route: Tensor, g_waits: Tensor, servers: int) -> list[Tensor]:
        return self._scan("lindley_adjoint", servers, (route, g_waits), (True, True))

    def simulate_queue(
        self, paths: Paths, arrival: Input, service: Input, patience: Input | None = None
    ) -> list[Tensor]:
        """Values (points, runs, d) and their Jacobian (points, tangents, runs, d). With `patience`
        there are no tangents, and the second is (points, 1, runs, d): who left, or their share."""
        _check_servers(paths.servers)
        if min(paths.runs, paths.customers, paths.burn_in + 1) < 1 or (
            max(paths.runs, paths.burn_in + paths.customers) >= INDEX_LIMIT
        ):
            raise ValueError(f"A queue needs from 1 to 2**31 - 1 runs and customers: {paths}.")
        call, points = _Invocation(arrival.affine), len(arrival.affine)
        inputs = [_queue_input(call, each, points) for each in (arrival, service)]
        inputs.append(structs.Input() if patience is None else _queue_input(call, patience, points))
        channels = arrival.tangents + service.tangents
        if patience is not None and channels + patience.tangents:
            raise ValueError("A queue with patience has no tangents.")
        channels += patience is not None
        d = paths.customers if paths.keep_waits else 1
        out = call.write((points, paths.runs, d)), call.write((points, channels, paths.runs, d))
        rows = 1 if paths.row_servers is None else len(paths.row_servers)
        row_servers = _row_numbers(call, paths.row_servers, rows, 1, paths.servers)
        if points:
            queue = structs.Queue(points, *paths[:6], rows, row_servers, paths.first_block)
            self._run("simulate_queue", call, queue, *inputs, *out)
        return call.outputs
