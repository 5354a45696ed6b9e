"""Calibrates a SimPy simulator as a black box, beside the built-in queue that does the same."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import simpy

import kose_ext as kose
from kose_ext.models import Exponential, Gamma, Queue

CUSTOMERS = 10


def mean_wait(rng: np.random.Generator, rate: float) -> float:
    environment, waits = simpy.Environment(), []
    server = simpy.Resource(environment)

    def customer(arrival: float, service: float) -> Iterator[simpy.Event]:
        yield environment.timeout(arrival)
        with server.request() as turn:
            yield turn
            waits.append(environment.now - arrival)
            yield environment.timeout(service)

    gaps, services = rng.exponential(size=(2, CUSTOMERS + 1))
    for arrival, service in zip(gaps.cumsum().tolist(), (services / rate).tolist(), strict=True):
        environment.process(customer(arrival, service))
    environment.run()
    return sum(waits) / CUSTOMERS  # the first customer never waits, and is not counted


def simulate(n: int, rng: np.random.Generator, rate: float) -> list[float]:
    return [mean_wait(rng, rate) for _ in range(n)]


model = kose.BlackBox(simulate, rate=kose.Parameter(5.0, lower=0))
built_in = Queue(Exponential(1.0), Exponential(kose.Parameter()), customers=CUSTOMERS, burn_in=0)
data = Queue(Exponential(1.0), Gamma(0.6, 1.2), customers=CUSTOMERS, burn_in=0).sample(200, seed=0)

if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        fit = kose.calibrate(model, data, seed=0, executor=pool)
    print(fit)
    print("The built-in queue gives", kose.calibrate(built_in, data, seed=0).theta)
