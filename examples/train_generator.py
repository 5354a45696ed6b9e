"""Trains a small network to turn noise into points on a ring, by the energy score alone."""

import math

import torch

import kose_ext as kose


def ring(n: int) -> torch.Tensor:
    angle = 2 * math.pi * torch.rand(n)
    return 3 * torch.stack([angle.cos(), angle.sin()], 1) + 0.1 * torch.randn(n, 2)


torch.manual_seed(0)
layers = [torch.nn.Linear(4, 64), torch.nn.ReLU(), torch.nn.Linear(64, 64), torch.nn.ReLU()]
network = torch.nn.Sequential(*layers, torch.nn.Linear(64, 2))
optimizer, loss = torch.optim.Adam(network.parameters(), 3e-3), kose.nn.EnergyScoreLoss()

for _ in range(1500):
    optimizer.zero_grad()
    loss(network(torch.randn(512, 4)), ring(512)).backward()
    optimizer.step()

with torch.no_grad():
    radii = network(torch.randn(5000, 4)).norm(dim=1)
print(f"Radius {radii.mean():.2f} ± {radii.std():.2f}; the data's is 3.00 ± 0.10.")
