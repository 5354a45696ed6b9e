"""Calibrates a Ciw call centre whose callers may hang up, from a function that makes one run.

python examples/ciw_call_centre.py [checkpoint file]

With a file, stop it at any time and run it again: it goes on from where it was.
"""

import sys

import ciw
import numpy as np

import kose_ext as kose

TRUTH = {"service_time": 2.0, "patience": 3.0}


def one_spell(seed: int, service_time: float, patience: float, agents: int) -> dict[str, float]:
    """Twenty callers, about one a minute: their mean wait, and how many hung up."""
    ciw.seed(seed)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1.0)],
        service_distributions=[ciw.dists.Exponential(1 / service_time)],
        reneging_time_distributions=[ciw.dists.Exponential(1 / patience)],
        number_of_servers=[agents],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(20, method="Finish")
    records = simulation.get_all_records()
    waits = [each.waiting_time for each in records]
    # In units of ten seconds, the waits vary about as much as the count does.
    return {
        "wait": 6 * float(np.mean(waits)),
        "hung_up": sum(each.record_type == "renege" for each in records),
    }


model = kose.BlackBox.from_run(
    one_spell,
    budget=4000,
    service_time=kose.Parameter(5.0, lower=0),
    patience=kose.Parameter(1.0, lower=0),
    agents=2,
)

if __name__ == "__main__":
    data = [one_spell(seed, **TRUTH, agents=2) for seed in range(100)]
    print(kose.calibrate(model, data, seed=0, checkpoint=sys.argv[1] if sys.argv[1:] else None))
