"""Experiment 4: the confidence sets, and the paths of the two optimisers."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import kose_ext as kose
from kose_ext.calibration.run import quiet_fit

from ..coverage import KERNELS
from ..experiments import LAMBDA, MU, experiment
from .cells import optimum

_STYLES = {"default": ("#0072b2", "ellipsoid"), "Adam, paper's set": ("#d55e00", "paper")}


def draw(path: Path, kernels: tuple[str, ...]) -> None:
    cases = [(kernel, shape) for kernel in kernels for shape in (1.0, 0.6)]
    figure = Figure(figsize=(3.4 * len(cases), 6), layout="constrained")
    for (kernel, shape), (sets, paths) in zip(cases, figure.subplots(2, len(cases)).T, strict=True):
        setting, star = experiment(4, shape), optimum(4, shape, kernel, 1)
        data = setting.target.sample(1000, seed=0)
        for (name, (colour, method)), optimizer in zip(
            _STYLES.items(), (None, kose.Adam(800)), strict=True
        ):
            fit = quiet_fit(setting.model, data, KERNELS[kernel], seed=0, optimizer=optimizer)
            part = fit.confidence_set(method=method)._parts[0]
            if not part.unbounded.any():
                for outline in part.shadow([0, 1]):
                    sets.fill(*outline.T, color=colour, linewidth=0.6)
            label = name + ": unbounded" * bool(part.unbounded.any())
            sets.plot(
                fit.theta[LAMBDA],
                fit.theta[MU],
                "o",
                color=colour,
                markeredgecolor="white",
                label=label,
            )
            steps = fit._record.paths[0]
            paths.plot(np.arange(1, len(steps) + 1), steps[:, 1], color=colour)
        sets.plot(star[LAMBDA], star[MU], "k*", markersize=9, label="θ*")
        sets.set(title=f"{kernel.title()}, a = {shape:g}", xlabel="λ", ylabel="μ")
        sets.legend(frameon=False, fontsize="small")
        paths.axhline(star[MU], color="black", linewidth=0.8)
        paths.set(xlabel="step", ylabel="μ", xscale="log", yscale="log")
    figure.savefig(path, dpi=90)
