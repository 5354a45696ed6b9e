"""The reasons why a confidence set may not cover."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .dependence import Dependence, serial_correlation
from .refinement import NOISE_LIMIT
from .site import Outcome

__all__ = ["CalibrationWarning"]

COMPETING = 0.025  # the one-sided p-value above which a 95% set takes in another minimum
_WEAK = 0.5  # a standard error, in the chart's units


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


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    return ", ".join(name for name, flag in zip(names, chosen, strict=True) if flag)


def biased_gradient(names: Sequence[str]) -> CalibrationWarning:
    return CalibrationWarning(
        "biased_gradient",
        f"Autograd's gradients in {', '.join(names)} disagree with differences of the score, as "
        "happens with branches, rounding or a detached tensor. The fit used differences instead, "
        "and stands. Wrap the simulator in kose.BlackBox to skip the check, or make it smooth.",
    )


def _about_the_search(outcome: Outcome, default: bool) -> Iterator[CalibrationWarning]:
    if outcome.site.invalid:
        yield CalibrationWarning(
            "invalid_simulations",
            "The simulator returned NaN or infinite values next to the estimate, so a better fit "
            "may lie where it cannot go. Mend it there, or exclude those values with bounds.",
        )
    if not outcome.converged:
        remedy = "Check the model and the data's units, or try other starts or tighter bounds."
        yield CalibrationWarning(
            "not_converged",
            "The optimiser stopped where the score still falls, so the estimate and its set are "
            "not to be trusted. "
            f"{remedy if default else 'Give it more steps, or use the default optimizer.'}",
        )
    elif default and outcome.noise_ratio > 1.5 * NOISE_LIMIT:
        yield CalibrationWarning(
            "simulation_noise",
            f"The draws ran out with simulation noise at {outcome.noise_ratio:.2g} standard "
            "errors. The set is widened to allow for it. For a BlackBox, a larger budget would "
            "narrow it.",
        )


def _about_the_minimum(outcome: Outcome, names: Sequence[str]) -> Iterator[CalibrationWarning]:
    minimum, sandwich = outcome.minimum, outcome.sandwich
    if minimum.on_bound.any():
        yield CalibrationWarning(
            "on_bound",
            f"The estimate of {_listed(names, minimum.on_bound)} is on a bound, where the theory "
            "behind the set does not hold. Widen the bound if it is arbitrary, or fix the value "
            "there.",
        )
    if sandwich.indefinite:
        yield CalibrationWarning(
            "hessian_not_positive",
            "The Hessian is not positive definite: this is a saddle or a slope, not a minimum, and "
            "the intervals along it are unbounded. Try other starts, or fix a parameter.",
        )
    silent = np.linalg.norm(sandwich.silent, axis=1) > 0.02
    if silent.any():
        yield CalibrationWarning(
            "unidentified",
            f"The data do not determine {_listed(names, silent)}: some change in them moves no "
            "observation's score beyond simulation noise, so their intervals are unbounded. Fix "
            "one of them, try another kernel, or measure an output that depends on them.",
        )
    if not outcome.converged:
        return
    errors = np.sqrt(minimum.data_covariance.diagonal())
    weak = minimum.unbounded | (errors > _WEAK * np.where(minimum.chart.linear, 2, 1))
    weak = (weak | (outcome.open_valley & (errors > errors.max() / 3))) & ~silent
    if weak.any():
        yield CalibrationWarning(
            "weakly_identified",
            f"The data barely determine {_listed(names, weak)}, so the ellipsoid may cover less "
            "often "
            'than it should. Use confidence_set(method="score"), more data, or fewer unknowns.',
        )


def diagnose(
    outcomes: Sequence[Outcome], names: Sequence[str], dependence: Dependence, default: bool
) -> list[CalibrationWarning]:
    """`default` says whether the default optimiser ran."""
    best = outcomes[0]
    found = [*_about_the_search(best, default), *_about_the_minimum(best, names)]
    rivals = [each.minimum for each in outcomes[1:] if each.minimum.p_value > COMPETING]
    if rivals:
        places = "; ".join(
            ", ".join(
                f"{name} = {value:.4g}" for name, value in zip(names, each.theta, strict=True)
            )
            for each in rivals
        )
        found.append(
            CalibrationWarning(
                "competing_minima",
                f"The score is not significantly worse at {places}. The set is the union of the "
                "ellipsoids around each minimum. Rule one out with bounds, or collect more data.",
            )
        )
    seen = np.linalg.norm(best.sandwich.live, axis=1) > 0.02
    if seen.any() and not dependence.allowed_for:
        correlation = serial_correlation(best.survey.influence[:, seen])
        if correlation is not None:
            found.append(
                CalibrationWarning(
                    "serial_dependence",
                    f"Successive rows are correlated (lag 1: {correlation:.2f}), so the standard "
                    "errors are too small, unless the rows were merely sorted. Pass groups= or "
                    "lags= (--group or --lags on the command line).",
                )
            )
    if dependence.dof < 10 * len(names) + 4:
        found.append(
            CalibrationWarning(
                "few_observations",
                f"The covariance rests on about {dependence.dof + 1:.0f} independent observations "
                "or groups, too few for the set to be sure of its level. Collect more.",
            )
        )
    return found
