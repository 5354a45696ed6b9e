"""The G/G/c queue, on the fused native path."""

import numpy as np
import torch
from torch import Tensor

from .._checks import Floats, whole_number
from .._ops.dispatch import backend_for
from .._ops.problems import SERVER_LIMIT, Paths
from .distributions import Distribution, durations
from .protocol import Request, Simulator, describe, prefixed

__all__ = ["Queue"]


class Queue(Simulator):
    """A first-come, first-served queue that starts empty.

    One draw runs `kose.lindley` for `burn_in + customers` customers and keeps the last `customers`
    waits: their mean, or with `output="waits"` all of them. It is computed in float32.

    Args:
        arrival: The distribution of the gaps between arrivals. Its unknowns are named like
            "arrival.rate".
        service: The distribution of the service times, likewise.
    """

    def __init__(
        self,
        arrival: Distribution,
        service: Distribution,
        servers: int = 1,
        customers: int = 50,
        burn_in: int = 10,
        output: str = "mean",
    ) -> None:
        self.arrival, self.service = durations("arrival", arrival), durations("service", service)
        self.servers = whole_number("servers", servers)
        self.customers = whole_number("customers", customers)
        self.burn_in = whole_number("burn_in", burn_in, least=0)
        if self.servers >= SERVER_LIMIT:
            raise ValueError(f"servers must be below {SERVER_LIMIT}, not {servers}.")
        if output not in ("mean", "waits"):
            raise ValueError(f'output must be "mean" or "waits", not {output!r}.')
        self.output = output
        self._unknowns = prefixed("arrival", self.arrival) + prefixed("service", self.service)

    def _parts(self, points: Floats) -> list[tuple[Distribution, Floats]]:
        split = len(self.arrival.unknowns)
        return [(self.arrival, points[..., :split]), (self.service, points[..., split:])]

    def _simulate(self, request: Request, tangents: bool) -> list[Tensor]:
        paths = Paths(
            request.n,
            self.burn_in,
            self.customers,
            self.servers,
            self.output == "waits",
            request.seed,
        )
        arrival, service = (
            distribution._input(points, tangents, request.device, torch.float32)
            for distribution, points in self._parts(request.points)
        )
        return backend_for(arrival.affine.device).simulate_queue(paths, arrival, service)

    def draw(self, request: Request) -> Tensor:
        return self._simulate(request, False)[0]

    def draw_with_jacobian(self, request: Request) -> tuple[Tensor, Tensor]:
        draws, jacobian = self._simulate(request, True)
        return draws, jacobian

    def _scalar(self, draws: Tensor) -> bool:
        return self.output == "mean"

    def _check(self, point: Floats) -> None:
        for distribution, own in self._parts(point):
            distribution._check(own)

    def guess(self, data: Floats) -> Floats:
        # Half-busy servers make a customer wait for about one service time.
        load = 0.5 * self.servers
        gap, service = self.arrival._known_mean(), self.service._known_mean()
        service = service or (gap * load if gap else float(np.abs(data).mean()))
        return np.concatenate(
            [self.arrival._with_mean(service / load), self.service._with_mean(service)]
        )

    def __repr__(self) -> str:
        names = "arrival", "service", "servers", "customers", "burn_in", "output"
        return describe(self, {name: getattr(self, name) for name in names})
