"""Calibrates a simulator written in torch: a machine and a packer, seen only by total time."""

import torch

import kose_ext as kose


def time_in_system(n: int, rate: torch.Tensor, packing: torch.Tensor) -> torch.Tensor:
    """The 20th job's wait and service at one machine, plus a fixed time to pack it."""
    service, gaps = torch.empty(2, n, 20).exponential_()
    service = service / rate
    return kose.lindley(service[:, :-1], gaps[:, :-1])[:, -1] + service[:, -1] + packing


model = kose.Model(
    time_in_system, rate=kose.Parameter(1.0, lower=0), packing=kose.Parameter(1.0, lower=0)
)

if __name__ == "__main__":
    data = model.sample(1000, {"rate": 1.8, "packing": 0.5}, seed=0)  # stands in for measurements
    fit = kose.calibrate(model, data, seed=0)
    print(fit)
