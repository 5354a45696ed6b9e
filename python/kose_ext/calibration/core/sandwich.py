"""From the moments at a point to its covariance, H⁻¹ Σ̂ H⁻¹ / m, and its flat directions."""

import math

import numpy as np

from ..._checks import TINY, Floats
from ..data.dependence import Dependence, products
from .design import Design
from .minimum import Evidence, Minimum
from .moments import ROUNDING, Moments, Slopes, Wave, excess, whitening
from .scores import Target
from .space import INVOLVED, Link, orthonormal

# Standard errors of its own, for a slope to be followed, and for anything else to count. A wave
# that no budget kept small is the last of many that tested the slope, so it asks for twice that.
VISIBLE, SIGNIFICANT = 2.5, 3.5
# Of a design's width: a part in a flat direction that is known no better may be real.
_UNSURE = 0.15
_MODELS_ROWS = 10  # for each unknown: how many rows the model's own spread counts as


def _row_covariance(
    target: Target, dependence: Dependence, moments: Moments, gain: Floats, prior: float
) -> Floats:
    """Σ̂, along the axes of a `gain`.

    Few rows often show too little spread, and then miss by most. So where the model's own draws
    spread more than the rows do, they count as `prior` more rows.
    """
    m, j = target.m, len(gain)
    sigma = np.zeros((j, j))
    if m > 1:
        sigma = dependence.covariance(np.einsum("ik,jk->ij", moments.rows, gain))
    if target.conditional and m > 1:
        sigma *= (m - 1) / (m - j)  # as in any regression, fitting shrinks the residuals
        if moments.is_gradient:  # each row's own noise counts as simulation noise
            # If that is most of Σ̂, the rest is too uncertain to trust, so a quarter always stays.
            sigma = sigma / 4 + excess(3 * sigma / 4, gain @ moments.row_noise @ gain.T)
    return sigma + excess(gain @ moments.spread @ gain.T, sigma) * prior / (prior + m - 1)


def _flat(design: Design, moments: Moments, seen: Slopes, lost: Slopes) -> tuple[Floats, Floats]:
    """The axes of the parameters that have a part in the `lost` directions, and those directions.
    Noise turns them towards the `seen` ones, so a part counts unless it is surely small."""
    directions, widths = design.shape @ lost.axes, design.widths + design.held
    shares = design.shape @ seen.axes @ seen.gain @ moments.slope_errors @ lost.axes
    parts = np.linalg.norm(directions, axis=1) / widths
    turns = np.sqrt(np.square(shares).sum((0, 2))) / widths
    real = (parts > np.maximum(SIGNIFICANT * turns, INVOLVED)) | (turns > _UNSURE)
    real[np.argsort(-parts)[: lost.sizes.size]] = True
    return np.eye(len(real))[:, real], orthonormal(directions * real[:, None])


def _edge_variance(link: Link, w: Floats, rates: Floats, variances: Floats) -> Floats:
    """What to add for a parameter next to its bound, such as the chance of a rare event.

    There the estimate's variance grows at some rate with the distance from the bound. Taking it at
    an interval's far end, as Wilson does, would add so much.
    """
    added, room = np.square(2 * rates), np.minimum(w - link.box[0], link.box[1] - w)
    return added * link.linear * (room < 2 * np.sqrt(variances + added))


def _dof(dependence: Dependence, influence: Floats, prior: float) -> float:
    """Of Σ̂. By Edgeworth's expansion, the rows' skewness γ costs a 95% t interval about as much
    coverage as adding γ² / m to one over it would."""
    if (m := len(influence)) == 1:
        return prior**2
    skewness = ((influence / (influence.std(0) + TINY)) ** 3).mean(0)
    return 1 / (1 / dependence.dof + np.square(skewness).sum() / max(1, len(skewness)) / m)


def _rounding(design: Design, w: Floats, covariance: Floats) -> Floats:
    """The step to whole values of any integers that moved freely, which the others follow."""
    link, whole = design.link, design.link.integer & ~design.held
    steps, spread = link.locate(link.rounded(link.theta(w))) - w, covariance[:, whole]
    return np.where(
        link.integer, steps * whole, spread @ np.linalg.pinv(spread[whole]) @ steps[whole]
    )


def sandwich(target: Target, wave: Wave, moments: Moments, plain: bool = False) -> Minimum:
    """The minimum, if it is where these moments hold. `plain` leaves Σ̂ as the paper has it."""
    design, slopes, m = wave.design, moments.slopes, target.m
    counts = slopes.sizes > VISIBLE * (2 if wave.size >= wave.enough else 1)
    seen = slopes.only(counts)
    lost = slopes.only(~counts)
    w = design.link.clip(design.at(moments.u))
    onto, gain, prior = design.shape @ seen.axes, seen.gain, _MODELS_ROWS * design.k * (not plain)

    # All of this is along the seen axes, until `onto` takes it to the link's coordinates.
    influence = np.einsum("ik,jk->ij", moments.rows.mean(0) - moments.rows, gain)
    dependence = target.observations.dependence
    dependence = dependence.given(influence) if counts.any() else dependence
    of_data = (
        _row_covariance(target, dependence, moments, gain, prior) / m if counts.any() else np.eye(0)
    )
    covariance, noise = onto @ of_data @ onto.T, onto @ gain @ moments.noise @ gain.T @ onto.T
    if not plain and design.link.linear.any():
        rates = (wave.variance_slopes(onto @ gain) @ design.rate).diagonal() / m
        covariance += np.diag(_edge_variance(design.link, w, rates, covariance.diagonal()))

    def ratio(errors: Floats) -> float:
        """Of simulation noise to the standard error: the worst parameter's, or the axes' mean."""
        along = errors @ gain.T
        each = np.square(along @ onto.T).sum(0) / (covariance.diagonal() + TINY)
        joint = np.square(along @ whitening(of_data).T).sum() / max(1, len(gain))
        return math.sqrt(max(joint, each.max()))

    # Satterthwaite's rule, over the data, the simulation noise and the slope's own error.
    share = float(np.max(noise.diagonal() / (covariance + noise + TINY).diagonal()))
    by_data = 1 / _dof(dependence, influence, _MODELS_ROWS)
    parts = (1 - share) ** 2 * by_data + share**2 / max(1, len(moments.errors) - 1)
    dof = 1 / max(by_data, parts + 2 / seen.sizes.min(initial=np.inf) ** 2)

    # Without a score to curve, the statistics' information stands for the Hessian.
    curvature = moments.slope
    if not moments.is_gradient:
        root = whitening(gain @ moments.spread @ gain.T) @ seen.axes.T
        curvature = root.T @ root
    hessian, rounding = design.rate.T @ curvature @ design.rate, _rounding(design, w, covariance)
    flat, tangents = _flat(design, moments, seen, lost)
    evidence = Evidence(
        wave=wave,
        moments=moments,
        dependence=dependence,
        influence=np.einsum("ij,pj->ip", influence, onto),
        level_noise=ratio(moments.errors),
        common_noise=ratio(moments.common),
        slope_error=1 / max(1, slopes.sizes.min(initial=1 / ROUNDING)),
    )
    return Minimum(
        link=design.link,
        w=design.link.clip(w + rounding),
        hessian=hessian,
        sigma=m * hessian @ covariance @ hessian,
        data_covariance=covariance,
        noise_covariance=noise + products(rounding[None], rounding[None]),
        flat=flat,
        dof=dof,
        tangents=tangents if tangents.shape[1] < flat.shape[1] else None,
        found=evidence,
    )
