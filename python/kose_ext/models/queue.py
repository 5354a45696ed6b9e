"""The G/G/c queue, on the fused native path."""

import math

import numpy as np
import torch
from torch import Tensor

from .._checks import Floats, whole_number
from .._ops.dispatch import backend_for
from .._ops.problems import SERVER_LIMIT, Paths
from .distributions import Distribution, durations
from .parameter import Parameter, Support, Unknown, built_in_argument
from .protocol import Request, Simulator, describe, prefixed

__all__ = ["Queue"]

_SERVERS = Support(1, SERVER_LIMIT - 1, closed=True)


def _checked_servers(servers: int | Parameter) -> tuple[int | Parameter, tuple[Unknown, ...]]:
    """With the unknown that it is, if any."""
    if not isinstance(servers, Parameter):
        if (count := whole_number("servers", servers)) >= SERVER_LIMIT:
            raise ValueError(f"servers must be below {SERVER_LIMIT}, not {servers}.")
        return count, ()
    unknown = built_in_argument("servers", servers, _SERVERS)
    if not (isinstance(unknown, Unknown) and unknown.integer):
        raise TypeError(
            "servers must be a whole number, or an unknown one such as "
            f"Parameter(lower=1, upper=12, integer=True), not {servers!r}."
        )
    return servers, (unknown,)


class Queue(Simulator):
    """A first-come, first-served queue that starts empty.

    One draw runs `kose.lindley` for `burn_in + customers` customers and keeps the last `customers`
    waits: their mean, or with `output="waits"` all of them. It is computed in float32.

    Args:
        arrival: The distribution of the gaps between arrivals. Its unknowns are named like
            "arrival.rate".
        service: The distribution of the service times, likewise.
        servers: A number, or a `Parameter` with `integer=True`.
    """

    def __init__(
        self,
        arrival: Distribution,
        service: Distribution,
        servers: int | Parameter = 1,
        customers: int = 50,
        burn_in: int = 10,
        output: str = "mean",
    ) -> None:
        self.arrival, self.service = durations("arrival", arrival), durations("service", service)
        self.servers, self._servers = _checked_servers(servers)
        self.customers = whole_number("customers", customers)
        self.burn_in = whole_number("burn_in", burn_in, least=0)
        if output not in ("mean", "waits"):
            raise ValueError(f'output must be "mean" or "waits", not {output!r}.')
        self.output = output
        self._unknowns = prefixed("arrival", self.arrival) + prefixed("service", self.service)
        self._unknowns += self._servers

    def _parts(self, points: Floats) -> list[tuple[Distribution, Floats]]:
        split, end = len(self.arrival.unknowns), len(self._unknowns) - len(self._servers)
        return [(self.arrival, points[..., :split]), (self.service, points[..., split:end])]

    def _servers_at(self, point: Floats) -> int:
        return round(point[-1]) if isinstance(self.servers, Parameter) else self.servers

    def _simulate(self, request: Request, tangents: bool) -> list[Tensor]:
        """At points that have one number of servers."""
        paths = Paths(
            request.n,
            self.burn_in,
            self.customers,
            self._servers_at(request.points[0]),
            self.output == "waits",
            request.seed,
        )
        arrival, service = (
            distribution._input(points, tangents, request.device, torch.float32)
            for distribution, points in self._parts(request.points)
        )
        return backend_for(arrival.affine.device).simulate_queue(paths, arrival, service)

    def draw(self, request: Request) -> Tensor:
        parts = request.points[:, None] if self._servers else [request.points]
        draws = [self._simulate(request._replace(points=each), False)[0] for each in parts]
        return torch.cat(draws) if self._servers else draws[0]

    def draw_with_jacobian(self, request: Request) -> tuple[Tensor, Tensor]:
        draws, jacobian = self._simulate(request, True)
        return draws, jacobian

    def _scalar(self, draws: Tensor) -> bool:
        return self.output == "mean"

    def _check(self, point: Floats) -> None:
        for distribution, own in self._parts(point):
            distribution._check(own)
        if self._servers:
            _SERVERS.check("servers", point[-1])

    def guess(self, data: Floats) -> Floats:
        # Half-busy servers make a customer wait for about one service time.
        servers = [
            round(math.sqrt(each.lower * each.upper)) if math.isnan(each.start) else each.start
            for each in self._servers
        ]
        load = 0.5 * self._servers_at(np.array(servers))
        gap, service = self.arrival._known_mean(), self.service._known_mean()
        service = service or (gap * load if gap else float(np.abs(data).mean()))
        return np.concatenate(
            [self.arrival._with_mean(service / load), self.service._with_mean(service), servers]
        )

    def __repr__(self) -> str:
        names = "arrival", "service", "servers", "customers", "burn_in", "output"
        return describe(self, {name: getattr(self, name) for name in names})
