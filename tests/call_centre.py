"""Simulated hours of a call centre, in the form of the file that docs/staffing.md reads."""

import numpy as np
import pandas

from kose_ext import Condition
from kose_ext.models import Exponential, Queue

SERVICE, PATIENCE = 205, 303


def hours(days=30):
    rng, count = np.random.default_rng(0), 5 * days
    agents = rng.integers(2, 10, count)
    table = pandas.DataFrame(
        {
            "day": [f"day {k // 5:02}" for k in range(count)],
            "hour": 8 + np.arange(count) % 5,
            "calls_per_s": agents / SERVICE * rng.uniform(0.6, 1.3, count),
            "agents": agents,
        }
    )
    arrival, service = Exponential(Condition("calls_per_s")), Exponential(mean=SERVICE)
    outputs, patience = ("mean", "abandoned"), Exponential(mean=PATIENCE)
    real = Queue(arrival, service, Condition("agents"), 100, 50, outputs, patience=patience)
    table[["mean_wait_s", "abandoned"]] = real.sample(count, conditions=table, seed=0).numpy()
    return table
