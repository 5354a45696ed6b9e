"""The reasons why a confidence set may not cover."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Floats
from ...models.failures import Tally, counts_of, first_cause
from ..core.minimum import Minimum
from ..core.problem import Problem
from ..core.region import LEVEL
from ..core.sandwich import SIGNIFICANT
from ..core.scores import Target
from ..data.observations import far_value
from ..moments.targets import TargetWave
from .simulator import Failures

__all__ = ["CalibrationWarning"]

_NOISY = 0.5  # of a standard error: simulation noise then adds a tenth to an interval's width
_WEAK_LOG, _WEAK_LINEAR = 0.5, 1.0  # a standard error in w, over which the model is far from linear
_PRIVATE = " It first "  # what follows is the simulator's own words, which may hold anything


class CalibrationWarning(UserWarning):
    """A reason to doubt a fit or a prediction. It is issued, and also kept in the result's
    `warnings`.

    Args:
        code: A short name for the kind of doubt, such as "weakly_identified", for programs to test.
            The manual's page on warnings lists them all.
        message: The cause, and what to do about it.

    Example:
        >>> import kose_ext as kose
        >>> import warnings
        >>> model = kose.models.Exponential(kose.Parameter())
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", kose.CalibrationWarning)
        ...     fit = kose.calibrate(model, [0.3, 1.2, 0.7, 0.1, 2.5, 0.9], seed=0)
        >>> "few_observations" in [each.code for each in fit.warnings]
        True
    """

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code, self.message = code, message

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, CalibrationWarning) and self.args == other.args

    def __hash__(self) -> int:
        return hash(self.args)


def to_save(warning: CalibrationWarning) -> CalibrationWarning:
    """Without what it quotes of the simulator or the data."""
    if warning.code == "extreme_value":
        return CalibrationWarning(warning.code, "One value swamps all the others.")
    return CalibrationWarning(warning.code, warning.message.partition(_PRIVATE)[0])


class Findings(NamedTuple):
    """What the checks of the simulator found."""

    biased: Sequence[str]  # the parameters whose pathwise gradients are
    failures: Failures
    stepped: np.ndarray
    replaced: bool  # whether the default took the Fisher fit in place of the energy score's
    default: bool  # whether the default optimiser ran


def place(names: Sequence[str], theta: Floats) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, theta, strict=True))


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    return ", ".join(name for name, flag in zip(names, chosen, strict=True) if flag)


def _to_fix(names: Sequence[str], directions: Floats) -> str:
    """For each direction, the parameter that has the largest part in it."""
    from scipy import linalg

    chosen = linalg.qr(directions.T, mode="r", pivoting=True)[1][: directions.shape[1]]
    return " and ".join(names[k] for k in sorted(chosen))


def about_failures(tallies: Sequence[Tally]) -> Iterator[CalibrationWarning]:
    """Of draws that were made after the fit."""
    failed, draws = counts_of(tallies)
    if failed:
        yield CalibrationWarning(
            "failed_draws",
            f"The simulator failed in {failed:,} of {draws:,} draws, and those were left out. If "
            "it fails on extreme outputs, the result is biased: mend it there.",
        )


def _about_the_simulator(
    problem: Problem, minimum: Minimum, findings: Findings
) -> Iterator[CalibrationWarning]:
    names, (biased, failures, stepped, *_) = problem.model.parameter_names, findings
    failed, draws = counts_of(failures.near)
    cause, invalid_cause = (
        f"{_PRIVATE}{each.verb} {each.summary}." if each else ""
        for each in map(first_cause, failures)
    )
    if biased:
        yield CalibrationWarning(
            "biased_gradient",
            f"Autograd's gradients in {', '.join(biased)} disagree with differences of the score, "
            "as happens with branches, rounding or a detached tensor. The fit did without "
            "them, and stands. Wrap the simulator in kose.BlackBox to skip the check, or make "
            "it smooth.",
        )
    if failed:
        yield CalibrationWarning(
            "failed_draws",
            f"The simulator raised, or gave NaN or infinity, in {failed:,} of "
            f"{draws:,} draws around the estimate, and those were left out. If it "
            f"fails on extreme outputs, the fit is biased: mend it there.{cause}",
        )
    # No better fit lies where a queue is overloaded.
    if (failures.invalid or minimum.evidence.blocked) and not problem.model.why_invalid:
        yield CalibrationWarning(
            "invalid_simulations",
            "The simulator raised, or gave NaN or infinity, next to the estimate, so a better fit "
            "may lie where it cannot go. Mend it there, or exclude those values with "
            f"bounds.{invalid_cause}",
        )
    if stepped.any():
        yield CalibrationWarning(
            "acts_in_steps",
            f"The output changes in steps with {_listed(names, stepped)}: on the same random "
            "numbers, a move from the estimate changes no draw. So its interval is unbounded, and "
            "the other estimates may be off. For a whole number, pass integer=True to Parameter. "
            "Otherwise fix it, or smooth it.",
        )


def _about_the_search(
    minimum: Minimum, findings: Findings, more_draws: str
) -> Iterator[CalibrationWarning]:
    *_, replaced, default = findings
    if replaced:
        yield CalibrationWarning(
            "learned_kernel",
            "The energy score left a parameter unbounded or did not converge, so this is the fit "
            "under kose.Fisher(). If the model is wrong, the two aim at different parameters. Pass "
            "kose.Fisher() to go straight to it, or kose.Riesz() to keep the energy score "
            "(--kernel on the command line).",
        )
    if not minimum.evidence.converged:
        remedy = "Check the model and the data's units, or try other starts or tighter bounds."
        yield CalibrationWarning(
            "not_converged",
            "The search stopped where the score still falls, so the estimate is not to be trusted. "
            f"{remedy if default else 'Give it more steps, or use the default optimizer.'}"
            f"{more_draws}",
        )
    elif default and minimum.evidence.noise > _NOISY:
        yield CalibrationWarning(
            "simulation_noise",
            f"Simulation noise is {minimum.evidence.noise:.2g} times the data's own error, and the "
            f"set is widened to allow for it.{more_draws}",
        )


def _about_the_minimum(
    minimum: Minimum, names: Sequence[str], stepped: np.ndarray, more_draws: str
) -> Iterator[CalibrationWarning]:
    own = minimum.evidence
    # No fewer than one server, or none of a thing, is no arbitrary limit.
    on_bound = minimum.on_bound & ~(minimum.link.integer & np.isin(minimum.theta, (0, 1)))
    if on_bound.any():
        yield CalibrationWarning(
            "on_bound",
            f"The estimate of {_listed(names, on_bound)} is on a bound, where the theory "
            "behind the set does not hold. Widen the bound if it is arbitrary, or fix the value "
            "there.",
        )
    if own.moments.u.size and own.moments.slopes.sizes.min() < -SIGNIFICANT:
        yield CalibrationWarning(
            "hessian_not_positive",
            "The Hessian is not positive definite: this is a saddle or a slope, not a minimum, and "
            "the intervals along it are unbounded. Try other starts, or fix a parameter.",
        )
    if not own.converged:
        return
    unidentified = minimum.unbounded & ~stepped
    flat = minimum.flat if minimum.tangents is None else minimum.tangents
    if unidentified.any():
        yield CalibrationWarning(
            "unidentified",
            f"The data do not determine {_listed(names, unidentified)}: some change in them moves "
            "no observation's score beyond simulation noise, so their intervals are unbounded. Fix "
            f"{_to_fix(names, flat)}, try another kernel, or measure an output that "
            f"depends on them.{more_draws}",
        )
    errors = np.sqrt(minimum.data_covariance.diagonal())
    weak = errors > np.where(minimum.link.linear, _WEAK_LINEAR, _WEAK_LOG)
    weak &= not isinstance(own.wave, TargetWave)  # whose linear coordinates have no natural unit
    weak |= own.open_ended & (errors > errors.max() / 3)
    if (weak := weak & ~(unidentified | stepped | minimum.link.integer)).any():
        yield CalibrationWarning(
            "weakly_identified",
            f"The data barely determine {_listed(names, weak)}, so the ellipsoid may cover less "
            'often than it should. Use confidence_set(method="score") or more data, or fix '
            f"{_to_fix(names, (errors * weak)[:, None])}.",
        )


def about_the_rivals(
    rivals: Sequence[Minimum], names: Sequence[str]
) -> Iterator[CalibrationWarning]:
    places = "; ".join(place(names, each.theta) for each in rivals if each.competes(LEVEL))
    if places:
        yield CalibrationWarning(
            "competing_minima",
            f"The score is not significantly worse at {places}. The set is the union of the "
            "ellipsoids around each minimum. Rule one out with bounds, or collect more data.",
        )


def _about_the_data(minimum: Minimum, target: Target) -> Iterator[CalibrationWarning]:
    data, dependence = target.observations, target.dependence
    counted = data.recording.counted if data.recording else 0
    if far := far_value(data):
        yield CalibrationWarning("extreme_value", str(far))
    if counted > dependence.m:
        yield CalibrationWarning(
            "many_observations",
            f"The weights add up to {counted:,.0f}, and the fit took {dependence.m:,} in the same "
            "proportions. The estimate stands, and its errors are those of the smaller number.",
        )
    if target.m > 1 and dependence.worth < 10 * len(minimum.w) + 5:
        yield CalibrationWarning(
            "few_observations",
            f"The covariance rests on about {dependence.worth:.0f} independent observations "
            "or groups, too few for the set to be sure of its level. Collect more.",
        )


def _about_the_table(problem: Problem, best: Minimum) -> Iterator[CalibrationWarning]:
    """Where there is no simulator, so that the search could not follow the score."""
    theta, names = problem.runs.theta, problem.model.parameter_names
    beyond = (best.theta < theta.min(0)) | (best.theta > theta.max(0))
    if (beyond & ~best.on_bound).any() or not best.evidence.converged:
        where = f"in {_listed(names, beyond)}" if beyond.any() else "or between them"
        yield CalibrationWarning(
            "outside_the_runs",
            f"The best fit lies outside the runs, {where}. Make those that kose.suggest gives for "
            "this fit, and fit again with all of them.",
        )


def diagnose(problem: Problem, best: Minimum, findings: Findings) -> tuple[CalibrationWarning, ...]:
    spent = problem.budget.used >= 0.7 * problem.budget.limit  # the rest is held back for checks
    more_draws = " The budget ran out, so more runs may help." if spent else ""
    if problem.model.budget == 0:
        more_draws = (
            " The runs may be too few here: make those that kose.suggest gives for this fit."
        )
    return (
        *_about_the_simulator(problem, best, findings),
        *(() if problem.model.budget != 0 else _about_the_table(problem, best)),
        *_about_the_search(best, findings, more_draws),
        *_about_the_minimum(best, problem.model.parameter_names, findings.stepped, more_draws),
        *_about_the_data(best, problem.target),
    )
