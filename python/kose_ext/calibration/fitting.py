"""The steps of a fit: a source of moments, the search for minima, and the checks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import subseed
from .checks import simulator
from .checks.exactness import Inexactness, inexactness
from .checks.gradients import biased_gradients
from .checks.one_curve import check_not_one_curve
from .checks.warnings import Findings, diagnose
from .core.minimum import Minimum
from .core.problem import InvalidSimulation, Problem
from .core.region import LEVEL
from .core.search import Search
from .core.solve import Source
from .core.starts import screen
from .data.observations import far_value
from .methods.paper import Adam, Optimizer, run_adam, run_fixed_sample
from .methods.trajectory import SeriesWave, about_the_curve, typicality
from .methods.valley import follow_valley
from .moments.fisher import Fisher, learned_by
from .moments.gradient import Gradients
from .moments.kernel import KernelWave
from .moments.tabled import Tabled
from .moments.targets import Published, Targets
from .report.outputs import misfit
from .report.record import Record
from .report.summary import SIGNIFICANT

_FOR_CHECKS = 0.04  # of a budget


class Solution(NamedTuple):
    source: Source
    minima: list[Minimum]  # best first
    stepped: np.ndarray  # the parameters that the simulator rounds
    replaced: bool = False  # whether the default took the Fisher fit in place of the energy score's
    biased: Sequence[str] = ()  # the parameters whose pathwise gradients are, so none were used

    def inexactness(self, seed: int) -> Inexactness:
        if isinstance(self.source, Targets):
            return Inexactness(math.nan, misfit(self.minima[0]))
        if (target := self.source.problem.target).m == 1:
            return typicality(target, self.minima[0].sample)
        return inexactness(target, self.minima[0], subseed(seed, "exactness"))


def _undetermined(minima: list[Minimum]) -> np.ndarray:
    return np.any([each.unbounded for each in minima if each.competes(LEVEL)], 0)


def _solved(source: Source, optimizer: Optimizer | None, may_switch: bool) -> Solution:
    """`may_switch` lets it take the Fisher fit, if that determines more and loses nothing."""
    problem, stepped = source.problem, np.zeros(source.problem.p, bool)
    if optimizer is not None and problem.link.integer.any():
        raise ValueError(
            f"{optimizer} follows a gradient, which an integer parameter lacks. Use the default "
            "optimizer."
        )
    if isinstance(optimizer, Adam):
        return Solution(source, [run_adam(optimizer, source)], stepped)
    if optimizer is not None:
        return Solution(source, run_fixed_sample(optimizer, source), stepped)
    search = Search(source)
    left = problem.budget.remaining
    if search.leader and isinstance(source, Tabled | Targets):
        with problem.budget.keeping(max(0.6 * left, min(left - 16, 500 * problem.p))):
            stepped = simulator.stepped(problem, search.leader)
    with problem.budget.keeping(left - problem.budget.remaining if stepped.any() else 0):
        minima = search.minima(source)
    if stepped.any() and minima[0].evidence.converged:  # the leader may have been on a plateau
        stepped = simulator.stepped(problem, minima[0].design.moved(minima[0].w), stepped)
    # With gradients, a flat direction is the model's own, and no noise.
    sure = isinstance(source, Gradients) and minima[0].evidence.converged
    before = _undetermined(minima)
    if may_switch and before.any() and not (sure or minima[0].evidence.blocked):
        search.restart()
        after = _undetermined(others := search.minima(fisher := Tabled(problem)))
        if (before & ~after).any() and not (after & ~before).any():
            return Solution(fisher, others, stepped, True)
    return Solution(source, minima, stepped)


def solve(problem: Problem, how: Optimizer | Fisher | None, may_switch: bool = False) -> Solution:
    """By pathwise gradients if the model has them, and they are right at the start and the end: a
    branch that the start never takes may matter at the estimate."""
    if isinstance(problem.target, Published):
        return _solved(Targets(problem), None, False)
    if problem.target.m == 1:
        return _solved(Tabled(problem, SeriesWave, SeriesWave), None, False)
    if isinstance(how, Fisher):
        return _solved(Tabled(problem, given=learned_by(how)), None, False)
    start, biased = problem.starting_points[0], None
    if not len(problem.runs) and problem.model.budget is None:  # nothing can be tried there
        start = screen(problem, problem.target, 16, 1)[0].theta
    trial = problem.apart("trial").request(start[None], 64, problem.seed)
    smooth = not problem.link.integer.any() and problem.model.has_jacobian(trial)
    if smooth and (biased := biased_gradients(problem, start, 2048)) is None:
        found = _solved(Gradients(problem), how, may_switch)
        if (biased := biased_gradients(problem, found.minima[0].theta, 8192)) is None:
            return found
    return _solved(Tabled(problem, KernelWave), how, may_switch)._replace(biased=biased or [])


def fit(
    problem: Problem, how: Optimizer | Fisher | None, seed: int, may_switch: bool
) -> tuple[Record, Solution]:
    budget, optimizer = problem.budget, None if isinstance(how, Fisher) else how
    with budget.keeping(0.98 * budget.remaining):  # before the budget is wasted on it
        simulator.check_seed(problem, problem.starting_points[0])
    with budget.keeping(_FOR_CHECKS * budget.remaining):
        source, minima, stepped, replaced, biased = found = solve(problem, how, may_switch)
    best, problem.target.dependence = minima[0], minima[0].evidence.dependence
    cause = problem.model.why_invalid or far_value(problem.target.observations)
    if cause and best.evidence.blocked and not best.evidence.converged:
        raise InvalidSimulation
    failures = simulator.check_failures(problem, best)
    simulator.check_seed(problem, best.theta)
    check_not_one_curve(problem, best.theta)
    if optimizer is None:  # the paper's estimates are not where the score test is centred
        minima = [follow_valley(each) for each in minima]
    findings = Findings(biased, failures, stepped, replaced, optimizer is None)
    doubts = diagnose(problem, minima[0], findings)
    minima = [each.freeing(stepped) for each in minima]
    found = found._replace(minima=minima)
    curve = problem.target.m == 1 and not isinstance(source, Targets)
    if curve and (chance := found.inexactness(seed).p_value) < SIGNIFICANT:
        doubts += (about_the_curve(chance),)
    return Record.of(source, optimizer, seed, minima, doubts), found
