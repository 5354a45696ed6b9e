"""The part of a fit that is plain data, and so can be saved."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from importlib import metadata

import numpy as np

from ..._checks import Floats, subseed
from ...kernels import Kernel, Riesz
from ..checks.warnings import CalibrationWarning
from ..core.minimum import Minimum
from ..core.region import LEVEL, Ellipsoids, ellipsoids
from ..core.sandwich import sandwich
from ..core.solve import Source
from ..data.table import Recording
from ..methods.paper import FixedSample, Optimizer, optimal_share
from ..moments.fisher import Fisher, holding
from ..moments.gradient import Gradients
from ..moments.kernel import KernelWave
from ..moments.tabled import Tabled
from ..moments.targets import Targets
from .data_facts import PLOTTED_COLUMNS, ByRow, Form, marginals
from .outputs import Output, name_of, outputs_of

TRAJECTORY, TARGETS = "one trajectory", "targets"
_POINTS_AHEAD = 16  # pairs for each unknown, that show the shape of a design


@functools.cache
def versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("kose-ext", "torch", "numpy", "scipy")}


@dataclass(frozen=True)
class EstimatedInput:
    """An `Estimate` in the model, by the first place that holds it."""

    name: str
    value: float
    std_error: float


def _ahead(minimum: Minimum) -> Floats:
    design = minimum.evidence.ahead or minimum.design.moved(minimum.w)
    if not design.k:
        return design.theta[None]
    return design.points(_POINTS_AHEAD * design.k, np.random.default_rng(0))


@dataclass(frozen=True)
class Record:
    names: tuple[str, ...]
    minima: tuple[Minimum, ...]  # best first
    converged: bool
    warnings: tuple[CalibrationWarning, ...]
    model: str
    kernel: Kernel | Fisher
    optimizer: str
    # "pathwise", "matching", TRAJECTORY, TARGETS, or the older "differences" and "regression"
    gradients: str
    seed: int
    observations: int
    dependence: str
    draws: int
    optimal_share: float | None  # only from FixedSample
    paths: tuple[Floats, ...]  # (steps, p) to each minimum
    data_quantiles: Floats  # (levels, columns), at evenly spaced mid-levels
    model_quantiles: Floats
    versions: dict[str, str]
    form: Form = field(default_factory=Form)
    by_row: ByRow | None = None  # only under conditions
    fisher_errors: Floats | None = None  # that `Fisher()` would give, if the solver knew them
    recording: Recording | None = None
    inputs: tuple[EstimatedInput, ...] | None = None  # in the order of each minimum's effects
    binned: bool = False  # whether the data's quantiles and rows are only those of bins
    outputs: dict[str, Output] = field(default_factory=dict)  # worst first
    plotted: tuple[int, ...] = ()  # the columns of the quantiles and rows, if not the first
    ahead: tuple[Floats, ...] = ()  # (points, p) on the next design of each minimum that competes

    @classmethod
    def of(
        cls,
        source: Source,
        optimizer: Optimizer | None,
        seed: int,
        minima: Sequence[Minimum],
        warnings: tuple[CalibrationWarning, ...],
    ) -> "Record":
        problem, target, best = source.problem, source.problem.target, minima[0]
        wave, form, single = best.evidence.wave, Form.of(problem), target.m == 1
        fisher = isinstance(source, Tabled) and source.kind is not KernelWave
        method = "pathwise" if isinstance(source, Gradients) else "matching"
        share = fisher_errors = by_row = None
        if isinstance(optimizer, FixedSample):
            share = optimal_share(best, target.all_rows.whole(optimizer.n), target.m)
        if isinstance(wave, KernelWave) and isinstance(target.kernel, Riesz):
            under_fisher = sandwich(target, wave, wave.guide, plain=True)
            fisher_errors = np.sqrt(under_fisher.natural_covariance().diagonal())
        outputs, published = outputs_of(problem, best), isinstance(source, Targets)
        every = range(target.series_shape[1] if single else target.d)
        plotted = list(dict.fromkeys([*outputs, *every]))[:PLOTTED_COLUMNS]
        if (single and not published) or problem.model.needs:
            by_row = ByRow.of(target, best.sample, form, plotted, subseed(seed, "ranks"))
        quantiles = marginals(target, best.sample, plotted)
        of_data, of_model = (form.unscaled(each, plotted) for each in quantiles)
        method = TARGETS if published else TRAJECTORY if single else method
        competing = itertools.takewhile(lambda each: each.competes(LEVEL), minima)
        return cls(
            names=problem.model.parameter_names,
            minima=tuple(
                replace(each, loss=math.nan) if method == TRAJECTORY else each for each in minima
            ),
            converged=best.evidence.converged,
            warnings=warnings,
            model=repr(problem.model),
            kernel=holding(wave.learned()) if fisher else target.kernel,
            optimizer="default" if optimizer is None else repr(optimizer),
            gradients=method,
            seed=seed,
            observations=target.m,
            dependence=f"of {form.window:,} steps"
            if method == TRAJECTORY
            else target.dependence.description,
            draws=problem.budget.used,
            optimal_share=share,
            paths=tuple(np.array([*each.design.path, each.theta]) for each in minima),
            data_quantiles=of_data,
            model_quantiles=of_model,
            versions=versions(),
            form=form,
            by_row=by_row,
            fisher_errors=fisher_errors,
            recording=target.observations.recording,
            outputs={name_of(problem, k): each for k, each in outputs.items()},
            plotted=tuple(plotted),
            ahead=tuple(map(_ahead, competing)) if best.design.k or best.evidence.converged else (),
        )

    @property
    def trajectory(self) -> bool:
        return self.gradients == TRAJECTORY

    @property
    def lone(self) -> str | None:
        """What it was fitted to, if that was not rows."""
        return self.gradients if self.gradients in (TRAJECTORY, TARGETS) else None

    @property
    def scoring_kernel(self) -> Kernel:
        """That of the loss, and of any comparison."""
        return Riesz() if isinstance(self.kernel, Fisher) else self.kernel

    def by_name(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def point(self, theta: Floats) -> dict[str, float]:
        """By name, with an `int` for each whole number."""
        pairs = zip(self.by_name(theta).items(), self.minima[0].link.integer, strict=True)
        return {name: round(value) if whole else value for (name, value), whole in pairs}

    def columns(self, theta: Floats) -> dict[str, np.ndarray]:
        """Of points (n, p), by name."""
        parts = zip(self.names, theta.T, self.minima[0].link.integer, strict=True)
        return {name: each.astype(int if whole else float) for name, each, whole in parts}

    @property
    def std_errors(self) -> Floats:
        """A whole number that is held in each part of the set has its error from their range."""
        best = self.minima[0]
        own, whole = np.sqrt(best.natural_covariance().diagonal()), best.held & best.link.integer
        if whole.any():
            ends = np.array(list(self.default_set(rank=1).intervals.values()))
            own[whole] = np.ptp(ends[whole], axis=1) / 4
        return own

    @property
    def rivals(self) -> list[Minimum]:
        """The other minima that the default 95% set takes in."""
        return [each for each in self.minima[1:] if each.competes(LEVEL)]

    def default_set(self, level: float = LEVEL, rank: int | None = None) -> Ellipsoids:
        return Ellipsoids(self.names, level, "ellipsoid", ellipsoids(self.minima, level, rank))
