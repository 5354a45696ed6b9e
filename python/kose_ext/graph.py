"""The neighbourhoods that a local score is taken on."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ._checks import whole_number

__all__ = ["Graph"]

_MOST = 2**31 - 2  # nodes, or edges


class Graph:
    """Gives each node its neighbours, for `energy_score`, `crps` and `variogram_score`.

    Make it once, and pass it as their `graph`. It is sorted on the CPU, and copied to a tensor's
    device when first needed there.

    Args:
        edges: Whole numbers of shape (2, E). Each column is one edge, with the neighbour j above
            its node i. An edge counts for i alone, so list both directions if you mean both. One
            that is listed twice counts twice.
        weights: A weight for each edge, of shape (E,) and not negative. The default is ones. They
            are copied, unless they require a gradient.
        nodes: How many there are. The default is one more than the largest in `edges`.

    Attributes:
        edges: As given, in int64.
        weights: As given, or ones.
        nodes: How many there are.

    Raises:
        ValueError: A shape is wrong, an edge names no node, or a weight is negative.
        TypeError: The edges are not whole numbers.

    Example:
        >>> import torch, kose_ext as kose
        >>> path = kose.Graph([[1, 0, 2, 1], [0, 1, 1, 2]])
        >>> members, observed = torch.tensor([[0.0, 1, 1], [0, 1, 1]]), torch.tensor([0.0, 1, 4])
        >>> kose.crps(members, observed, dim=0, graph=path, reduction="none")
        tensor([0., 3., 3.])
    """

    def __init__(
        self,
        edges: Tensor | Sequence[Sequence[int]],
        weights: Tensor | Sequence[float] | None = None,
        *,
        nodes: int | None = None,
    ) -> None:
        edges = torch.as_tensor(edges, device="cpu")
        if edges.numel() and (edges.is_floating_point() or edges.dtype == torch.bool):
            raise TypeError(f"edges must number the nodes by whole numbers, not {edges.dtype}.")
        if edges.dim() != 2 or len(edges) != 2 or edges.shape[1] > _MOST:
            raise ValueError(
                f"edges has shape {tuple(edges.shape)}, but must be (2, E), with each neighbour "
                "above its node. Transpose a list of pairs."
            )
        self.edges, count = edges.to(torch.int64, copy=True), edges.shape[1]
        least, largest = map(int, self.edges.aminmax()) if count else (0, 0)
        self.nodes = whole_number("nodes", largest + 1 if nodes is None else nodes, 1, _MOST)
        if least < 0 or largest >= self.nodes:
            raise ValueError(
                f"edges has the numbers {least} to {largest}, but the nodes are 0 to "
                f"{self.nodes - 1}."
            )
        if not (isinstance(weights, Tensor) and weights.requires_grad):
            given = torch.ones(count) if weights is None else weights
            weights = torch.as_tensor(given, dtype=torch.float64, device="cpu").clone()
        if weights.shape != (count,) or not ((weights >= 0) & (weights < math.inf)).all():
            raise ValueError(
                f"weights must be finite and not negative, with one for each of the {count} edges. "
                f"They have shape {tuple(weights.shape)}."
            )
        self.weights = weights

        # The layout of `GraphLoss` in csrc/common/graph.h.
        ends, own = self.edges, self.edges.flip(0)
        self._order = own.argsort(stable=True)
        starts = [each.bincount(minlength=self.nodes).cumsum(0) for each in own]
        padded = [torch.nn.functional.pad(each, (1, 0)) for each in starts]
        self._table = torch.cat([*padded, *ends.gather(1, self._order)]).int()
        self._reach = int((ends[0] - ends[1]).abs().max()) if count else 0
        self._copies: dict[tuple[torch.device, torch.dtype], tuple[Tensor, Tensor]] = {}

    @classmethod
    def patches(
        cls, shape: Sequence[int], size: int | Sequence[int], *, wrap: int | Sequence[int] = ()
    ) -> "Graph":
        """Gives each cell of a grid the window around it, itself included.

        A window's weights are equal, and sum to one. At a border it is cut short.

        Args:
            shape: The grid's. Its cells are numbered as by `flatten`.
            size: The window's side, an odd number, or one for each axis.
            wrap: The grid's axes that close on themselves, such as longitude.

        Returns:
            A graph whose nodes are the cells.

        Raises:
            ValueError: A size is even, or is longer than an axis that wraps.

        Example:
            >>> import kose_ext as kose
            >>> kose.Graph.patches((4, 8), 3, wrap=1)
            Graph(32 nodes, 240 edges)
        """
        shape = [whole_number("shape", each) for each in shape]
        sizes = list(size) if isinstance(size, Sequence) else [size] * len(shape)
        wraps = [
            whole_number("wrap", each, -len(shape), len(shape) - 1) % len(shape)
            for each in (wrap if isinstance(wrap, Sequence) else [wrap])
        ]
        if len(sizes) != len(shape) or any(whole_number("size", each) % 2 == 0 for each in sizes):
            raise ValueError(f"size must be odd, or {len(shape)} odd numbers, not {size}.")
        if any(sizes[k] > shape[k] for k in wraps):
            raise ValueError(f"A window of size {size} would overlap itself on a grid of {shape}.")
        cells, found = torch.arange(math.prod(shape), device="cpu").view(shape), []
        for shifts in itertools.product(*(range(-(each // 2), each // 2 + 1) for each in sizes)):
            pairs = torch.stack([cells.roll([-a for a in shifts], list(range(len(shape)))), cells])
            for k, shift in enumerate(shifts):
                if k not in wraps:
                    inside = max(0, shape[k] - abs(shift))
                    pairs = pairs.narrow(1 + k, shape[k] - inside if shift < 0 else 0, inside)
            found.append(pairs.flatten(1))
        edges = torch.cat(found, 1)
        return cls(edges, 1 / edges[1].bincount().double()[edges[1]], nodes=cells.numel())

    def _on(self, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The table, and the weights in its two orders."""
        if (found := self._copies.get((device, dtype))) is not None:
            return found
        if torch.compiler.is_compiling() or self.weights.requires_grad:
            return self._copied(device, dtype)
        with torch.inference_mode(False):  # or a later call could not save them for backward
            found = self._copied(device, dtype)
        if all(type(each) is Tensor for each in found):  # and not a tracer's
            self._copies[device, dtype] = found
        return found

    def _copied(self, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        order = self._order.to(self.weights.device)
        return self._table.to(device), self.weights[order].to(device, dtype)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_copies": {}}

    def __repr__(self) -> str:
        return f"Graph({self.nodes:,} nodes, {self.edges.shape[1]:,} edges)"
