"""Kernel scores and the Lindley recursion, differentiable and in linear memory."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ._docstrings import documented_like
from ._losses import neighbourhoods, variogram
from ._losses.arguments import Options, check_call
from ._losses.points import both_as_points
from ._losses.route import loss
from ._losses.tensors import check_queue
from ._ops import lindley as _lindley
from ._ops.graph_scores import CRPS, ENERGY, VARIOGRAM
from .graph import Graph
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
    keep: int | Sequence[int] | None = None,
    spread_weight: float = 1.0,
    parts: bool = False,
) -> Any:
    """The kernel score of samples y against observations x: E k(y, y′) − 2 E k(y, x).

    Lower is better. In expectation it is lowest when the samples come from the observations'
    distribution. It is differentiable, and its memory is linear in the number of points.

    Args:
        samples: The model's draws, of shape (..., n, d): n points with d coordinates each. Any
            leading axes are a batch of separate cases. A 1-D tensor is n points with d = 1.
        observations: The data, of shape (..., m, d) with as many axes as `samples`, or (m,). The
            batch axes broadcast.
        kernel: `Riesz`, `Gaussian`, `Laplacian`, `InverseMultiquadric` or `Polynomial`, or your own
            as a `Radial` or `Dot`. The default gives the energy score.
        dim: The axis of an ensemble's members, as another way to lay out the inputs. The samples
            may then have any shape. There is one observation for each case, shaped like the samples
            without that axis, or with 1 there.
        over: With `dim`, the axes of the samples that together make one point, such as latitude and
            longitude. The default is the last axis. The remaining axes are the batch.
        unbiased: True, the default, leaves each sample's pair with itself out of the mean. That is
            the U-statistic, or "fair" score. False counts those pairs, which gives the V-statistic.
            A number α between 0 and 1 gives α·U + (1 − α)·V.
        sample_weights: A weight for each sample, of shape (n,) or (..., n), and not negative. With
            `dim` they may also be shaped like the samples, with 1 on the `over` axes. They are
            scaled to sum to one in each case, and the U-statistic then divides by 1 − Σw².
        observation_weights: A weight for each observation, of shape (m,) or (..., m), and not
            negative. They are scaled to sum to one in each case.
        case_weights: A weight for each case, which broadcasts to the batch's shape. "mean" gives Σ
            w·score / Σ w. "sum" and "none" multiply each score by its weight.
        coordinate_weights: A weight for each coordinate, which broadcasts to the shape of one
            point. With more axes they differ by case, and broadcast to the shape of the samples
            without their members. The squared distance becomes Σ w·δ², and the Laplacian's distance
            Σ w·|δ|. They are used as they are, and not scaled to sum to one.
        slices: For the Riesz kernel only. Estimates the score without bias from projections on this
            many random directions, in time that is nearly linear in n + m.
        nan_policy: "propagate" gives NaN for a case that has a NaN or infinite coordinate, and
            "raise" makes that an error. "omit" leaves out the points that have a NaN. "mask" leaves
            out of a case the coordinates that are NaN in its observations. A case with nothing left
            to score drops out of the mean or sum.
        reduction: "mean", "sum" or "none", over the batch axes.
        keep: Axes of the cases that "mean" and "sum" leave, such as that of the variables. They are
            numbered as the samples have them, and the result has them in that order.
        spread_weight: Multiplies the term between the samples, which rewards their spread. The
            score is proper only at 1.
        parts: True returns the score together with the terms that it is made of.

    Returns:
        A scalar, or with `reduction="none"` a tensor of the batch's shape. Half-precision inputs
        give float32. With `parts=True` it is a `Parts`, the named tuple `(score, skill, spread,
        weight)`.

    Raises:
        ValueError: The shapes do not match, a weight is negative, an option has no such value, or
            there are fewer than two samples for the unbiased estimate.
        TypeError: An argument is of the wrong type.

    Warns:
        UserWarning: The call is valid but was probably meant otherwise. For example, "omit" has
            emptied whole cases whose NaNs look like a mask.

    Example:
        >>> import torch, kose_ext as kose
        >>> samples, observed = torch.tensor([0.0, 1.0]), torch.tensor([0.0])
        >>> kose.kernel_score(samples, observed, kose.Gaussian(1.0))
        tensor(-1.)
        >>> batch = torch.randn(8, 100, 3), torch.randn(8, 1, 3)
        >>> kose.kernel_score(*batch, reduction="none").shape
        torch.Size([8])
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
            keep,
        ),
    )


@documented_like(kernel_score, "Returns", "Raises", "Warns")
def energy_score(
    samples: Tensor,
    observations: Tensor,
    beta: float = 1.0,
    *,
    dim: int | None = None,
    over: int | Sequence[int] | None = None,
    graph: Graph | None = None,
    unbiased: bool | float = True,
    sample_weights: Tensor | None = None,
    observation_weights: Tensor | None = None,
    case_weights: Tensor | None = None,
    coordinate_weights: Tensor | None = None,
    slices: int | None = None,
    nan_policy: str = "propagate",
    reduction: str = "mean",
    keep: int | Sequence[int] | None = None,
    spread_weight: float = 1.0,
    parts: bool = False,
) -> Any:
    """The energy score of samples y against observations x: E‖y − x‖^β − ½ E‖y − y′‖^β.

    It is the CRPS for vectors, and the `kernel_score` of `Riesz(beta)`. Lower is better. By default
    it is the unbiased, or "fair", estimate.

    Args:
        beta: The power of the distance, above 0 and at most 2. At 2 only the means are compared.
        graph: Makes the score local. A point's coordinates, flattened, are the graph's nodes, and
            each node i is a case, with the distance √(Σⱼ wᵢⱼ δⱼ²) over its neighbours j. The case
            weights, and a result that is not reduced, are then shaped like one member.

    Example:
        >>> import torch, kose_ext as kose
        >>> members = torch.tensor([[3.0, 4.0], [3.0, -4.0]])
        >>> kose.energy_score(members, torch.zeros(1, 2))
        tensor(1.)
        >>> forecast = torch.randn(2, 4, 91, 180)  # case, member, latitude, longitude
        >>> truth = torch.randn(2, 91, 180)
        >>> kose.energy_score(forecast, truth, dim=1, over=(2, 3), reduction="none").shape
        torch.Size([2])
    """
    given = (
        samples,
        observations,
        sample_weights,
        observation_weights,
        case_weights,
        coordinate_weights,
    )
    kernel = _RIESZ if type(beta) is float and beta == 1 else Riesz(beta)
    rest: Any = reduction, dim, over, slices, spread_weight, parts, keep
    options = Options("kernel_score", kernel, unbiased, nan_policy, *rest)
    if graph is None:
        return loss(given, options)
    return neighbourhoods.loss(ENERGY, float(beta), graph, given, options)


def crps(
    ensemble: Tensor,
    observation: Tensor | float,
    *,
    dim: int = -1,
    over: int | Sequence[int] | None = None,
    graph: Graph | None = None,
    unbiased: bool | float = True,
    weights: Tensor | None = None,
    case_weights: Tensor | None = None,
    nan_policy: str = "propagate",
    reduction: str = "mean",
    keep: int | Sequence[int] | None = None,
    spread_weight: float = 1.0,
    parts: bool = False,
) -> Any:
    """The continuous ranked probability score of ensembles: E|y − x| − ½ E|y − y′|.

    Here y and y′ are members, and x is the observation. Each position along the other axes is one
    case. Lower is better. By default it is the unbiased, or "fair", estimate, which does not reward
    a small ensemble for being too narrow.

    Args:
        ensemble: A tensor of any shape, with n members along `dim`.
        observation: Shaped like `ensemble` without `dim`, or with 1 there. An ensemble is shared
            along its axes of size 1, and a 1-D one by observations of any shape, or by a number.
        dim: The axis of the members.
        over: With `graph`, the axes that are its nodes once flattened. The default is the last.
        graph: Scores differences in place of values. Node i gets Σⱼ wᵢⱼ times the CRPS of yⱼ − yᵢ,
            over its neighbours j.
        unbiased: True averages |y − y′| over the n(n − 1) pairs of different members. False
            averages it over all n² pairs. A number α between 0 and 1 mixes the two, with α on the
            first, which is the "almost fair" CRPS.
        weights: A weight for each member, of shape (n,) or shaped like `ensemble`, and not
            negative. They are scaled to sum to one in each case.
        case_weights: A weight for each case, such as a grid cell's area. It broadcasts to the shape
            of `ensemble` without `dim`. "mean" gives Σ w·score / Σ w. "sum" and "none" multiply
            each score by its weight.
        nan_policy: "propagate" gives NaN for a case that has a NaN or an infinity, and "raise"
            makes that an error. "mask" leaves out the cases whose observation is NaN. "omit" leaves
            out those, and also members that are NaN.
        reduction: "mean", "sum" or "none", over the cases.
        keep: Axes of the cases that "mean" and "sum" leave, such as that of the variables. They are
            numbered as the ensemble has them, and the result has them in that order.
        spread_weight: Multiplies the term between the members, which rewards their spread. The
            score is proper only at 1.
        parts: True returns the score together with the terms that it is made of.

    Returns:
        A scalar, or with `reduction="none"` a score for each case. Half-precision inputs give
        float32. With `parts=True` it is a `Parts`, the named tuple `(score, skill, spread,
        weight)`.

    Raises:
        ValueError: The shapes do not match, a weight is negative, an option has no such value, or
            there is only one member for the unbiased estimate.
        TypeError: An argument is of the wrong type.

    Example:
        >>> import torch, kose_ext as kose
        >>> kose.crps(torch.tensor([0.0, 2.0, 6.0]), 1.0)
        tensor(0.3333)

        Weighted by the area at each latitude, and with no observations over land:

        >>> forecast = torch.randn(8, 91, 180, requires_grad=True)  # member, latitude, longitude
        >>> truth = torch.randn(91, 180)
        >>> truth[30:50, 20:70] = torch.nan
        >>> area = torch.linspace(-90, 90, 91).deg2rad().cos().unsqueeze(1)
        >>> kose.crps(forecast, truth, dim=0, case_weights=area, nan_policy="mask").backward()
        >>> forecast.grad.shape
        torch.Size([8, 91, 180])
    """
    given = ensemble, observation, weights, None, case_weights, None
    if graph is None and over is not None:
        raise ValueError("crps takes over only with a graph. For whole vectors, use energy_score.")
    rest: Any = reduction, dim, () if graph is None else over, None, spread_weight, parts, keep
    options = Options("crps", _RIESZ, unbiased, nan_policy, *rest)
    if graph is None:
        return loss(given, options)
    return neighbourhoods.loss(CRPS, 1.0, graph, given, options)


@documented_like(kernel_score, "Raises")
def variogram_score(
    ensemble: Tensor,
    observation: Tensor,
    order: float = 0.5,
    *,
    pair_weights: Tensor | None = None,
    graph: Graph | None = None,
    dim: int | None = None,
    over: int | Sequence[int] | None = None,
    unbiased: bool | float = False,
    sample_weights: Tensor | None = None,
    observation_weights: Tensor | None = None,
    case_weights: Tensor | None = None,
    coordinate_weights: Tensor | None = None,
    nan_policy: str = "propagate",
    reduction: str = "mean",
    keep: int | Sequence[int] | None = None,
) -> Tensor:
    """Scheuerer and Hamill's (2015) score of how an ensemble's coordinates vary together.

    It is the sum over ordered pairs of coordinates i, j of wᵢⱼ (E|yᵢ − yⱼ|^order − |xᵢ −
    xⱼ|^order)², where E is the mean over the members. Lower is better. It sees a wrong correlation
    far better than the energy score does, but cannot see a bias that all the coordinates share.

    Args:
        ensemble: The members y, of shape (..., n, d), or of any shape with `dim`.
        observation: The observed x, of shape (..., 1, d), or with `dim` the ensemble's shape
            without that axis. Several, of shape (..., m, d), give the mean of their scores.
        order: A positive power. ½ and 1 are the quickest.
        pair_weights: The weights w, of shape (d, d) and not negative. The default is ones. With a
            sparse tensor or SciPy array, only the pairs that it lists are visited. If a point has
            several axes, its coordinates are numbered as by `flatten`.
        graph: In place of `pair_weights`. The coordinates are its nodes, and each node i is a case,
            with the sum over its neighbours j. The case weights, and a result that is not reduced,
            are then shaped like one member.
        unbiased: False, the default, is the usual score. True takes out the sampling variance of
            the members' mean, so that small ensembles are not rewarded for being narrow. It can
            then be negative.
        sample_weights: A weight for each member, of shape (n,) or (..., n), and not negative. They
            are scaled to sum to one in each case.
        coordinate_weights: A weight for each coordinate, which broadcasts to the shape of one
            point. A pair's weight is multiplied by those of both its coordinates.

    Returns:
        A scalar, or with `reduction="none"` a tensor of the batch's shape.

    Example:
        >>> import torch, kose_ext as kose
        >>> kose.variogram_score(torch.tensor([[0.0, 1], [0, 9]]), torch.tensor([[0.0, 1]]))
        tensor(2.)
    """
    weights = sample_weights, observation_weights, case_weights, coordinate_weights
    given: Any = ensemble, observation, *weights
    rest: Any = reduction, dim, over, None, 1.0, False, keep
    options = Options("variogram_score", _RIESZ, unbiased, nan_policy, *rest)
    order = variogram.check_order(order)
    found: Any
    if graph is None:
        found = variogram.loss(order, pair_weights, check_call(given, options))
    elif pair_weights is None:
        found = neighbourhoods.loss(VARIOGRAM, order, graph, given, options)
    else:
        raise ValueError("Pass a graph or pair_weights, not both. A graph has its own weights.")
    return found


@documented_like(kernel_score, "Raises", "Warns")
def mmd2(
    x: Tensor,
    y: Tensor,
    kernel: AnyKernel = Gaussian(),
    *,
    dim: int | None = None,
    over: int | Sequence[int] | None = None,
    unbiased: bool | float = True,
    x_weights: Tensor | None = None,
    y_weights: Tensor | None = None,
    case_weights: Tensor | None = None,
    coordinate_weights: Tensor | None = None,
    slices: int | None = None,
    nan_policy: str = "propagate",
    reduction: str = "mean",
) -> Tensor:
    """The squared maximum mean discrepancy of two samples: E k(x, x′) + E k(y, y′) − 2 E k(x, y).

    Its expectation is zero if they come from one distribution. It is neither halved nor rooted.

    Args:
        x: One sample, of shape (..., n, d). Any leading axes are a batch of separate cases. A 1-D
            tensor is n points with d = 1.
        y: The other, of shape (..., m, d) with as many axes, or (m,). The batch axes broadcast.
        kernel: `Gaussian`, `Laplacian`, `InverseMultiquadric`, `Riesz` or `Polynomial`, or your own
            as a `Radial` or `Dot`. A median bandwidth is taken over both samples together.
        dim: The axis of the points, which inputs of more than three axes must name.
        over: With `dim`, the axes that together make one point, such as (1, 2, 3) for images. The
            default is the last axis. The remaining axes are the batch.
        unbiased: True, the default, leaves out each point's pair with itself. That U-statistic can
            be negative. False gives the V-statistic, which never is. A number α between 0 and 1
            gives α·U + (1 − α)·V.
        x_weights: A weight for each point of x, of shape (n,) or (..., n), and not negative. They
            are scaled to sum to one in each case.
        y_weights: The same for y, of shape (m,) or (..., m).
        nan_policy: "propagate" gives NaN for a case that has a NaN or infinite coordinate, and
            "raise" makes that an error. "omit" leaves out the points that have a NaN. "mask" leaves
            out of a case the coordinates that are NaN in either sample.

    Returns:
        A scalar, or with `reduction="none"` a tensor of the batch's shape.

    Example:
        >>> import torch, kose_ext as kose
        >>> x, y = torch.zeros(5, 2), torch.ones(7, 2)
        >>> kose.mmd2(x, y, kose.Gaussian(1.0))  # 2 − 2/e
        tensor(1.2642)
    """
    x, y, coordinate_weights = both_as_points(x, y, coordinate_weights, dim, over)
    given = x, y, x_weights, y_weights, case_weights, coordinate_weights
    return loss(given, Options("mmd2", kernel, unbiased, nan_policy, reduction, slices=slices))


def lindley(service: Tensor, interarrival: Tensor, *, servers: int = 1) -> Tensor:
    """The waits in a first-come, first-served queue that starts empty.

    With one server, w[j] = max(0, w[j−1] + service[j] − interarrival[j]) from w[−1] = 0. So w[j] is
    the wait of the customer who arrives after gap j, and service[j] belongs to the customer before.
    The first customer never waits, and that zero is not returned. The waits are differentiable in
    both inputs. A NaN makes every wait from its place on NaN.

    Args:
        service: The service times, of shape (..., customers). Any leading axes are separate queues.
        interarrival: The gaps between arrivals, of shape (..., customers). The leading axes
            broadcast.
        servers: How many there are, up to 4,095. Each customer takes the first to come free.

    Returns:
        The waits, of shape (..., customers).

    Raises:
        ValueError: The shapes do not match, or `servers` is out of range.

    Example:
        >>> import torch, kose_ext as kose
        >>> kose.lindley(torch.tensor([3.0, 1, 4]), torch.tensor([2.0, 5, 1]))
        tensor([1., 0., 3.])
    """
    service, gaps, dtype = check_queue(service, interarrival, servers)
    return _lindley.lindley(service, gaps, int(servers)).to(dtype)
