"""Counts, without a GPU, what each fused loss and an MMD of long features would ask of one.

    python tests/cuda/cuda_counts.py

The tensors have shapes and no values. Torch's operations are counted as they are dispatched, and
our own kernels from the plan that the compiled CUDA module gives. It is the second step that is
counted, forward and backward.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import kose_ext as kose
from kose_ext._lib.structs import Context, Slots
from kose_ext._ops import cuda, dispatch
from kose_ext._ops.portable import Portable
from kose_ext._speed import timing

aten = torch.ops.aten
_ALLOCATING = {aten.empty, aten.empty_like, aten.new_empty, aten.empty_strided}
_READING = {aten.item, aten._local_scalar_dense, aten.is_nonzero, aten.equal, aten.nonzero}
_ALIGNED = 256  # an address, as torch's allocator gives them
# The kernels that go through the whole of the call's tensors. The rest touch only scratch memory.
_PASSES = {"crps", "crps gradients", "energy distances", "energy gradients"}
GLOBE, PLACES = (721, 1440), {"first": 0, "second": 1, "last": -1}


class Counts(NamedTuple):
    launches: int
    synchronisations: int
    traffic: float  # bytes, over those of reading the inputs once and writing the gradient
    memory: float  # all that is allocated beside the gradient, over the inputs


class _Counter(TorchDispatchMode):
    def __init__(self, processors: int) -> None:
        super().__init__()
        self.processors = processors
        self.start()

    def start(self) -> None:
        self.launches = self.reads = self.uploads = self.moved = self.allocated = 0
        self.kernels: list[tuple[str, int]] = []  # our own, with their blocks
        self.operators: set[Any] = set()

    def __torch_dispatch__(
        self, operator: Any, _: Any, given: Any = (), options: Any = None
    ) -> Any:
        if operator.namespace == "kose_ext":
            with self:
                key = torch._C.DispatchKey.CompositeExplicitAutograd
                return operator._op_dk(key, *given, **options or {})
        self.operators.add(operator.overloadpacket)
        if operator.overloadpacket in _READING and given[0].is_meta:
            self.reads += 1
            if operator.overloadpacket == aten.nonzero:
                return given[0].new_empty(0, given[0].dim(), dtype=torch.int64)
            return True if given[0].dtype == torch.bool else 1.0
        results = operator(*given, **options or {})
        if not any(each.is_meta for each in tree_leaves(results) if isinstance(each, Tensor)):
            return results
        self.uploads += operator.overloadpacket == aten._to_copy and given[0].is_cpu
        if not (operator.is_view or operator.overloadpacket == aten._unsafe_view):
            self.allocated += _bytes(results)
            if operator.overloadpacket not in _ALLOCATING:
                self.launches, self.moved = self.launches + 1, self.moved + _bytes((given, results))
        return results


def _bytes(tensors: Any) -> int:
    return sum(each.nbytes for each in tree_leaves(tensors) if isinstance(each, Tensor))


class _Planner(cuda.Cuda):
    """It notes what the real module would launch."""

    def __init__(self, counter: _Counter) -> None:
        super().__init__(cuda.module())
        self._counter, self._bytes = counter, 0

    def score(self, call: Any, arrays: Any, guess: float = 1.0) -> None:
        self._bytes = _bytes(arrays)
        addresses = Slots._make(_ALIGNED * (a is not None) for a in Slots(*arrays))
        self._run("score", call, call.prepared, addresses, guess)

    def _run(self, name: str, call: Any, *arguments: Any) -> None:
        if name == "graph_score":  # whose last two are its arrays' layouts and addresses
            arguments = *arguments[:-1], Slots._make(_ALIGNED * bool(a) for a in arguments[-2])
        context = Context(call.is_double, processors=self._counter.processors)
        scratch, launches = getattr(self.module, name)(context, *arguments)
        self._counter.kernels += launches
        self._counter.launches += len(launches)
        self._counter.allocated += scratch
        self._counter.moved += 2 * scratch + self._bytes * sum(a in _PASSES for a, _ in launches)


class Step(NamedTuple):
    name: str
    loss: Callable[..., Tensor]
    shape: tuple[int, ...]  # the observations'
    members: int
    weights: dict[str, tuple[int, ...]]
    nan_policy: str
    most_launches: int


def steps(members: int = 4) -> Iterator[Step]:
    weights = {"case_weights": (10**7,)}
    yield Step(
        '`crps`, 2 × 40 million, case weights, `"omit"`',
        kose.crps,
        (4, 10**7),
        2,
        weights,
        "omit",
        4,
    )
    area, shape = (GLOBE[0], 1), (8, 70, *GLOBE)
    yield Step(
        "The weather recipe's `crps`", kose.crps, shape, members, {"case_weights": area}, "mask", 4
    )
    weights = {"coordinate_weights": area}
    yield Step("Its `energy_score`", kose.energy_score, shape, members, weights, "mask", 5)


def second_step(
    step: Callable[[], object], kernels: bool = True, processors: int = 132
) -> _Counter:
    counter = _Counter(processors)
    backend = _Planner(counter) if kernels else Portable()
    with mock.patch.object(dispatch, "_PORTABLE", backend), counter:
        for _ in range(2):
            counter.start()
            step()
    return counter


MMD_KERNELS = {
    "One bandwidth": kose.Gaussian(45.0),
    "The median": kose.Gaussian(),
    "Five multiples of the median": kose.Gaussian(times=(0.25, 0.5, 1, 2, 4)),
    "Riesz": kose.Riesz(),
}


def mmd_counted(kernel: Any, kernels: bool, n: int = 256, d: int = 2048) -> tuple[int, int]:
    """Launches and synchronisations, with both gradients and no close pair."""
    y, x = (torch.empty(n, d, device="meta", requires_grad=True) for _ in range(2))
    counter = second_step(lambda: torch.autograd.grad(kose.mmd2(y, x, kernel), (y, x)), kernels)
    return counter.launches, counter.reads


def counted(step: Step, dtype: torch.dtype, place: int) -> Counts:
    place, shape = place % (len(step.shape) + 1), step.shape
    y = torch.empty((*shape[:place], step.members, *shape[place:]), dtype=dtype, device="meta")
    x = torch.empty(shape, dtype=dtype, device="meta")
    weights = {name: torch.empty(each, device="meta") for name, each in step.weights.items()}
    options = {"dim": place, "nan_policy": step.nan_policy, **weights}
    if step.loss is kose.energy_score:
        options["over"] = [k for k in range(y.dim()) if k != place][-2:]
    counter = second_step(
        lambda: torch.autograd.grad(step.loss(y.requires_grad_(), x, **options), y)
    )
    inputs = _bytes((y, x, weights))
    memory = (counter.allocated - y.nbytes) / inputs
    return Counts(counter.launches, counter.reads, counter.moved / (inputs + y.nbytes), memory)


def main() -> None:
    titles = ["Launches", "Synchronisations", "Bytes over the minimum", "Extra memory"]
    print(timing.header(["The worst, with members first, second or last", *titles]))
    for step, dtype in itertools.product(steps(), (torch.float32, torch.bfloat16)):
        worst = Counts(*map(max, *(counted(step, dtype, each) for each in PLACES.values())))
        memory = f"{math.ceil(1e4 * worst.memory) / 100}%"
        name = f"{step.name}, {str(dtype).removeprefix('torch.')}"
        print(timing.row([name, *worst[:2], f"{worst.traffic:.2f}", memory]))
    titles = ["Launches", "Synchronisations"]
    print(
        "\n" + timing.header(["MMD² of 256 × 2,048", *titles, *(f"{a} in torch" for a in titles)])
    )
    for name, kernel in MMD_KERNELS.items():
        print(timing.row([name, *mmd_counted(kernel, True), *mmd_counted(kernel, False)]))


if __name__ == "__main__":
    main()
