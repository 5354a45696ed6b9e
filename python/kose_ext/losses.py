"""Kernel scores and the Lindley recursion, differentiable and in linear memory."""

import functools
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ._losses import pipeline, variogram
from ._losses.arguments import Options, check_queue
from ._losses.fused import loss
from ._ops import lindley as _lindley
from .kernels import AnyKernel, Gaussian, Riesz

__all__ = ["crps", "energy_score", "kernel_score", "lindley", "mmd2", "variogram_score"]

_RIESZ = Riesz()


def kernel_score(
    samples: Tensor,
    observations: Tensor,
    kernel: AnyKernel = _RIESZ,
    *,
    dim: int | None = None,
    over: int | Sequence[int] | None = None,
    unbiased: bool | float = True,
    sample_weights: Tensor | None = None,
    observation_weights: Tensor | None = None,
    case_weights: Tensor | None = None,
    coordinate_weights: Tensor | None = None,
    slices: int | None = None,
    nan_policy: str = "propagate",
    reduction: str = "mean",
    spread_weight: float = 1.0,
    parts: bool = False,
) -> Any:
    """The mean over i ≠ j of k(yᵢ, yⱼ), minus twice the mean of k(yⱼ, xᵢ). Lower is better.

    Args:
        samples: The model's draws y, of shape (..., n, d), or (n,) for d = 1.
        observations: The data x, of shape (..., m, d) with as many axes, or (m,). Batch axes
            broadcast.
        kernel: `Riesz`, `Gaussian`, `Laplacian` or `InverseMultiquadric`.
        dim: The axis of an ensemble's members. The samples may then have any shape, and the
            observation has theirs without that axis, or with 1 there.
        over: With `dim`, the axes of the samples that make one vector; by default the last. The
            other axes are the batch.
        unbiased: True for the U-statistic ("fair"), False for the V-statistic, which also counts
            i = j, or a fraction α for α·U + (1 − α)·V.
        sample_weights: (n,) or (..., n), not negative. They are normalised, and the U-statistic
            then divides by 1 − Σw².
        observation_weights: (m,) or (..., m), likewise.
        case_weights: Broadcasts to the batch, and multiplies each entry's score. A mean divides by
            their sum.
        coordinate_weights: Broadcasts to one vector. The squared distance is Σ w·δ², and the
            Laplacian's distance Σ w·|δ|. They are not normalised.
        slices: For `Riesz`, estimates the score without bias from this many random directions, in
            nearly linear time.
        nan_policy: "propagate" makes an entry with a NaN or infinite coordinate NaN, and "raise"
            refuses it. "omit" leaves out points with a NaN, and entries left with no observation.
            "mask" leaves out of an entry the coordinates that are NaN in its observations.
        reduction: "mean", "sum" or "none", over the batch axes.
        spread_weight: Multiplies the term between the samples. The score is proper only at 1.
        parts: True gives the named tuple `(score, skill, spread, weight)`, reduced alike. `skill`
            is −2 E k(y, x) and `spread` −2 E k(y, y′), which for `Riesz` are the mean distances.
            `weight` is what "mean" divides by, so that batches or ranks can be combined.

    Returns:
        A scalar, or with `reduction="none"` a tensor of the batch's shape; or four with `parts`.
    """
    given = (
        samples,
        observations,
        sample_weights,
        observation_weights,
        case_weights,
        coordinate_weights,
    )
    return loss(
        given,
        Options(
            "kernel_score",
            kernel,
            unbiased,
            nan_policy,
            reduction,
            dim,
            over,
            slices,
            spread_weight,
            parts,
        ),
    )


def energy_score(
    samples: Tensor,
    observations: Tensor,
    beta: float = 1.0,
    *,
    dim: int | None = None,
    over: int | Sequence[int] | None = None,
    unbiased: bool | float = True,
    sample_weights: Tensor | None = None,
    observation_weights: Tensor | None = None,
    case_weights: Tensor | None = None,
    coordinate_weights: Tensor | None = None,
    slices: int | None = None,
    nan_policy: str = "propagate",
    reduction: str = "mean",
    spread_weight: float = 1.0,
    parts: bool = False,
) -> Any:
    """E‖y − x‖^β − ½ E‖y − y′‖^β: `kernel_score` with `Riesz(beta)`, and with its arguments."""
    given = (
        samples,
        observations,
        sample_weights,
        observation_weights,
        case_weights,
        coordinate_weights,
    )
    kernel = _RIESZ if type(beta) is float and beta == 1 else Riesz(beta)
    return loss(
        given,
        Options(
            "kernel_score",
            kernel,
            unbiased,
            nan_policy,
            reduction,
            dim,
            over,
            slices,
            spread_weight,
            parts,
        ),
    )


def crps(
    ensemble: Tensor,
    observation: Tensor | float,
    *,
    dim: int = -1,
    unbiased: bool | float = True,
    weights: Tensor | None = None,
    case_weights: Tensor | None = None,
    nan_policy: str = "propagate",
    reduction: str = "mean",
    spread_weight: float = 1.0,
    parts: bool = False,
) -> Any:
    """The continuous ranked probability score E|y − x| − ½ E|y − y′| of each ensemble.

    Args:
        ensemble: Any shape, with the members along `dim`.
        observation: Shaped like `ensemble` without `dim`, or with 1 there.
        weights: One for each member, or shaped like `ensemble`.
        case_weights: Broadcasts to the ensemble's shape without `dim`: an area weight, say.

    The other arguments are those of `kernel_score`.
    """
    given = ensemble, observation, weights, None, case_weights, None
    return loss(
        given,
        Options(
            "crps", _RIESZ, unbiased, nan_policy, reduction, dim, (), None, spread_weight, parts
        ),
    )


def variogram_score(
    ensemble: Tensor,
    observation: Tensor,
    order: float = 0.5,
    *,
    pair_weights: Tensor | None = None,
    dim: int | None = None,
    over: int | Sequence[int] | None = None,
    unbiased: bool | float = False,
    sample_weights: Tensor | None = None,
    observation_weights: Tensor | None = None,
    case_weights: Tensor | None = None,
    coordinate_weights: Tensor | None = None,
    nan_policy: str = "propagate",
    reduction: str = "mean",
) -> Tensor:
    """Scheuerer and Hamill's (2015) score of how an ensemble's coordinates vary together.

    It is the sum over ordered pairs of coordinates of w (E|yᵢ − yⱼ|^order − |xᵢ − xⱼ|^order)²,
    where E is the mean over the members. Lower is better. It sees a wrong correlation far better
    than the energy score does, and does not see a bias that all the coordinates share.

    Args:
        ensemble: The members y, (..., n, d), or any shape with `dim`.
        observation: x, (..., 1, d), or with `dim` the ensemble's shape without that axis. Several,
            (..., m, d), give the mean of their scores.
        order: Positive. ½ and 1 are the quickest.
        pair_weights: w, (d, d) and not negative; by default ones. With a sparse tensor or SciPy
            array, only its pairs are visited. A vector's axes are numbered as by `flatten`.
        unbiased: False is the usual score. True takes out the sampling variance of the members'
            mean, so that small ensembles are not favoured for being narrow. It can be negative.
        coordinate_weights: Broadcasts to one vector. A pair's weight is multiplied by both of its.
        nan_policy: "mask" leaves out the pairs of a coordinate that is NaN in the observation.

    The other arguments are those of `kernel_score`.

    Returns:
        A scalar, or with `reduction="none"` a tensor of the batch's shape.

    >>> variogram_score(torch.tensor([[0.0, 1], [0, 9]]), torch.tensor([[0.0, 1]]))
    tensor(2.)
    """
    weights = sample_weights, observation_weights, case_weights, coordinate_weights
    return pipeline.loss(  # type: ignore[return-value]
        functools.partial(variogram.loss, variogram.check_order(order), pair_weights),
        (ensemble, observation, *weights),
        Options("variogram_score", _RIESZ, unbiased, nan_policy, reduction, dim, over),
    )


def mmd2(
    x: Tensor,
    y: Tensor,
    kernel: AnyKernel = Gaussian(),
    *,
    unbiased: bool | float = True,
    x_weights: Tensor | None = None,
    y_weights: Tensor | None = None,
    case_weights: Tensor | None = None,
    coordinate_weights: Tensor | None = None,
    slices: int | None = None,
    nan_policy: str = "propagate",
    reduction: str = "mean",
) -> Tensor:
    """The squared maximum mean discrepancy E k(x, x′) + E k(y, y′) − 2 E k(x, y).

    It is neither halved nor rooted. The unbiased estimate can be negative, and the V-statistic
    never is. A median bandwidth is taken over both samples.

    Shapes and options are those of `kernel_score` without `dim`. "mask" leaves out the coordinates
    that are NaN in either sample.
    """
    given = x, y, x_weights, y_weights, case_weights, coordinate_weights
    return loss(given, Options("mmd2", kernel, unbiased, nan_policy, reduction, slices=slices))


def lindley(service: Tensor, interarrival: Tensor, *, servers: int = 1) -> Tensor:
    """Waits in a first-come, first-served queue that starts empty, along the last axis.

    With one server, w[j] = max(0, w[j−1] + service[j] − interarrival[j]) from w[−1] = 0. So w[j] is
    the wait of the customer who arrives after gap j, service[j] belongs to the customer before, and
    the first customer's zero is not returned. With more, each customer takes the first server to
    come free. A NaN spoils the waits from its place on.

    Args:
        service: (..., customers).
        interarrival: (..., customers). Batch axes broadcast.
    """
    service, gaps, dtype = check_queue(service, interarrival, servers)
    return _lindley.lindley(service, gaps, int(servers)).to(dtype)
