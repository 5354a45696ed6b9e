"""The reasons why a confidence set may not cover."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._checks import Floats
from ..data.dependence import Dependence, serial_correlation
from ..objective.objective import Objective
from .confidence import LEVEL
from .estimate import Estimate
from .minimum import Minimum
from .sandwich import involved
from .valley import Checked

__all__ = ["CalibrationWarning"]

_NOISY = 0.3  # of a standard error: half as much again as the default optimiser aims for
_WEAK_LOG, _WEAK_LINEAR = 0.5, 1.0  # a standard error in w, over which the model is far from linear
_ALONG_VALLEY = 1 / 3  # of the largest standard error, for a parameter to share its weakness
_DOF_PER_UNKNOWN, _DOF_BESIDES = 10, 4  # with fewer, sets cover visibly less than they should


class CalibrationWarning(UserWarning):
    """A reason to doubt a fit: `code` is for programs, and `message` gives the cause and remedy."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code, self.message = code, message

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, CalibrationWarning) and self.args == other.args

    def __hash__(self) -> int:
        return hash(self.args)


def place(names: Sequence[str], theta: Floats) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, theta, strict=True))


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    return ", ".join(name for name, flag in zip(names, chosen, strict=True) if flag)


def _biased_gradient(names: Sequence[str]) -> CalibrationWarning:
    return CalibrationWarning(
        "biased_gradient",
        f"Autograd's gradients in {', '.join(names)} disagree with differences of the score, as "
        "happens with branches, rounding or a detached tensor. The fit used differences instead, "
        "and stands. Wrap the simulator in kose.BlackBox to skip the check, or make it smooth.",
    )


def _about_the_search(minimum: Minimum, default: bool) -> Iterator[CalibrationWarning]:
    if minimum.met_invalid:
        yield CalibrationWarning(
            "invalid_simulations",
            "The simulator returned NaN or infinite values next to the estimate, so a better fit "
            "may lie where it cannot go. Mend it there, or exclude those values with bounds.",
        )
    if not minimum.converged:
        remedy = "Check the model and the data's units, or try other starts or tighter bounds."
        yield CalibrationWarning(
            "not_converged",
            "The optimiser stopped where the score still falls, so the estimate and its set are "
            "not to be trusted. "
            f"{remedy if default else 'Give it more steps, or use the default optimizer.'}",
        )
    elif default and minimum.noise_ratio > _NOISY:
        yield CalibrationWarning(
            "simulation_noise",
            f"The draws ran out with simulation noise at {minimum.noise_ratio:.2g} standard "
            "errors. The set is widened to allow for it. For a BlackBox, a larger budget would "
            "narrow it.",
        )


def _about_the_minimum(
    minimum: Minimum, checked: Checked, names: Sequence[str]
) -> Iterator[CalibrationWarning]:
    estimate, sandwich = checked.estimate, minimum.sandwich
    if estimate.on_bound.any():
        yield CalibrationWarning(
            "on_bound",
            f"The estimate of {_listed(names, estimate.on_bound)} is on a bound, where the theory "
            "behind the set does not hold. Widen the bound if it is arbitrary, or fix the value "
            "there.",
        )
    if sandwich.indefinite:
        yield CalibrationWarning(
            "hessian_not_positive",
            "The Hessian is not positive definite: this is a saddle or a slope, not a minimum, and "
            "the intervals along it are unbounded. Try other starts, or fix a parameter.",
        )
    unidentified = involved(sandwich.unidentified)
    if unidentified.any():
        yield CalibrationWarning(
            "unidentified",
            f"The data do not determine {_listed(names, unidentified)}: some change in them moves "
            "no observation's score beyond simulation noise, so their intervals are unbounded. Fix "
            "one of them, try another kernel, or measure an output that depends on them.",
        )
    if not minimum.converged:
        return
    errors = np.sqrt(estimate.data_covariance.diagonal())
    weak = estimate.unbounded | (errors > np.where(estimate.link.linear, _WEAK_LINEAR, _WEAK_LOG))
    weak = (weak | (checked.open_ended & (errors > _ALONG_VALLEY * errors.max()))) & ~unidentified
    if weak.any():
        yield CalibrationWarning(
            "weakly_identified",
            f"The data barely determine {_listed(names, weak)}, so the ellipsoid may cover less "
            'often than it should. Use confidence_set(method="score"), more data, or fewer '
            "unknowns.",
        )


def _about_the_rivals(
    rivals: Sequence[Estimate], names: Sequence[str]
) -> Iterator[CalibrationWarning]:
    places = "; ".join(place(names, each.theta) for each in rivals if each.competes(LEVEL))
    if places:
        yield CalibrationWarning(
            "competing_minima",
            f"The score is not significantly worse at {places}. The set is the union of the "
            "ellipsoids around each minimum. Rule one out with bounds, or collect more data.",
        )


def _about_the_data(minimum: Minimum, dependence: Dependence) -> Iterator[CalibrationWarning]:
    seen = involved(minimum.sandwich.identified)
    if seen.any() and not dependence.allowed_for:
        correlation = serial_correlation(minimum.row_gradients[:, seen])
        if correlation is not None:
            yield CalibrationWarning(
                "serial_dependence",
                f"Successive rows are correlated (lag 1: {correlation:.2f}), so the standard "
                "errors are too small, unless the rows were merely sorted. Pass groups= or "
                "lags= (--group or --lags on the command line).",
            )
    if dependence.dof < _DOF_PER_UNKNOWN * len(seen) + _DOF_BESIDES:
        yield CalibrationWarning(
            "few_observations",
            f"The covariance rests on about {dependence.dof + 1:.0f} independent observations "
            "or groups, too few for the set to be sure of its level. Collect more.",
        )


def diagnose(
    objective: Objective,
    best: Minimum,
    checked: Sequence[Checked],
    biased: Sequence[str],
    default: bool,
) -> tuple[CalibrationWarning, ...]:
    """`biased` names the parameters whose pathwise gradients were, and `default` says whether the
    default optimiser ran."""
    names = objective.model.parameter_names
    return (
        *([_biased_gradient(biased)] if biased else []),
        *_about_the_search(best, default),
        *_about_the_minimum(best, checked[0], names),
        *_about_the_rivals([each.estimate for each in checked[1:]], names),
        *_about_the_data(best, objective.target.dependence),
    )
