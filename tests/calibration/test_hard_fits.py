"""Well-posed fits that are easy to get wrong."""

import tracemalloc

import numpy as np
import pytest
import torch
from scipy import optimize, signal

import kose_ext as kose
from kose_ext import Condition, Parameter
from kose_ext.calibration.data.dependence import Dependence
from kose_ext.models import Normal
from sampling import at_least
from studies.ordinary import MIXED, MIXTURE, persistent
from studies.problems import PROBLEMS, black_box

pytestmark = pytest.mark.filterwarnings("ignore::kose_ext.CalibrationWarning")

NOISE = np.random.default_rng(0).normal(size=200)
NORMALS = {
    "built in": Normal,
    "torch": lambda mean, sd: kose.Model(
        lambda n, mean, sd: mean + sd * torch.randn(n, dtype=torch.float64), mean=mean, sd=sd
    ),
    "black box": lambda mean, sd: kose.BlackBox(
        lambda n, rng, mean, sd: rng.normal(mean, sd, n), mean=mean, sd=sd
    ),
}


@pytest.mark.parametrize("form", NORMALS)
@pytest.mark.parametrize(
    ("mean", "sd", "start", "bounds"),
    [
        (40, 5, 30.0, {"lower": -1e5, "upper": 1e5}),
        (50, 0.005, 50.0, {"lower": 0}),
        (50, 0.05, 30.0, {"upper": 1000}),
        (50, 2, 30.0, {"lower": 0}),
    ],
)
def test_remote_bounds_change_nothing(form, mean, sd, start, bounds):
    models = (
        NORMALS[form](Parameter(start, **each), Parameter(1.0, lower=0)) for each in (bounds, {})
    )
    fit, free = (kose.calibrate(each, mean + sd * NOISE, seed=0) for each in models)
    assert not fit.warnings
    # Each has simulation noise of up to a quarter of a standard error, or 0.02 sd.
    assert fit.theta == pytest.approx(free.theta, abs=0.08 * sd)
    assert fit.std_errors == pytest.approx(free.std_errors, rel=0.35)


def test_a_mixture_in_torch():
    fit = kose.calibrate(MIXTURE, MIXTURE.sample(272, MIXED, seed=0), seed=0)
    assert fit.converged
    assert MIXED in fit.confidence_set(0.999)
    assert max(fit.std_errors["a"], fit.std_errors["b"]) < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_a_curve_without_noise_gets_least_absolute_deviations(seed):
    t, unknowns = np.linspace(0, 8, 80), {name: Parameter(1.0, lower=0) for name in "ak"}
    data = 5 * np.exp(-0.4 * t) + 0.2 * np.random.default_rng(seed).normal(size=80)
    model = kose.Model(lambda n, t, a, k: a * torch.exp(-k * t), t=Condition("t"), **unknowns)
    fit = kose.calibrate(model, data, conditions={"t": t}, seed=seed)
    least = optimize.fmin(lambda v: np.abs(data - v[0] * np.exp(-v[1] * t)).sum(), [5, 0.4], disp=0)
    assert not fit.warnings
    # The errors of that estimator are 0.25 (JᵀJ)^(−1/2). A quadratic smooths the loss's kinks,
    # which moves its minimum by up to one of them.
    errors = np.array([0.088, 0.0103])
    assert (np.abs(list(fit.theta.values()) - least) < errors).all()
    assert list(fit.std_errors.values()) == pytest.approx(errors, rel=0.5)


def test_a_seed_that_is_ignored():
    def fitted(simulate):
        model = kose.BlackBox(simulate, mean=Parameter(1.0, lower=0))
        return kose.calibrate(model, np.random.default_rng(0).exponential(0.7, 100), seed=0)

    with pytest.raises(ValueError, match="from the rng"):
        fitted(lambda n, rng, mean: np.random.default_rng(42).exponential(mean, n))
    assert {"mean": 0.7} in fitted(lambda n, rng, mean: rng.exponential(mean, n)).confidence_set(
        0.999
    )
    median = fitted(lambda n, rng, mean: np.full(n, mean)).theta["mean"]  # with no randomness
    assert median == pytest.approx(0.7 * np.log(2), abs=0.2)


@pytest.mark.parametrize(
    ("make", "simulate", "options"),
    [
        (kose.BlackBox.from_run, lambda seed, a: np.random.default_rng(1).normal(a), {}),
        (kose.Model, lambda n, a: a + torch.randn(n, generator=torch.Generator()), {}),
        (
            kose.BlackBox,
            lambda n, rng, a: np.random.default_rng(1).normal(a, 1, (n, 20)),
            {"trajectory": True},
        ),
    ],
    ids=["single runs", "torch", "trajectory"],
)
def test_every_kind_of_simulator_must_use_its_seed(make, simulate, options):
    data = np.random.default_rng(0).normal(size=20)
    with pytest.raises(ValueError, match="whatever the seed"):
        kose.calibrate(make(simulate, a=Parameter(1.0)), data, seed=0, **options)


def test_rare_events_are_not_taken_for_an_ignored_seed():
    model = kose.BlackBox(lambda n, rng, p: rng.random(n) < p, p=Parameter(0.1, lower=0, upper=1))
    for seed in range(5):
        assert (kose.calibrate(model, np.arange(300) % 50 == 0, seed=seed)).converged


@pytest.mark.long
def test_exactness_keeps_its_level_under_windows():
    model, runs = kose.Model(persistent, mean=Parameter(0.0), sd=Parameter(1.0, lower=0)), 40
    shocks = np.random.default_rng(0).normal(size=(runs, 700)) * (1 - 0.95**2) ** 0.5
    series = signal.lfilter([1], [1, -0.95], shocks)[:, 200:]
    fits = (kose.calibrate(model, each, window=2, seed=0) for each in series)
    assert at_least(sum(not fit.inexactness.p_value < 0.05 for fit in fits), runs, 0.95)


def test_every_user_of_dependence_has_one_estimate_of_it():
    rng, dependence = np.random.default_rng(0), Dependence(300, 1, lags=40)
    values = signal.lfilter([1], [1, -0.9], rng.normal(size=300))
    sums = [dependence.multipliers(rng) @ values for _ in range(4000)]
    expected = 300 * dependence.covariance(values[:, None])[0, 0]
    assert np.var(sums) == pytest.approx(expected, rel=3.1 * (2 / 4000) ** 0.5)


def test_vector_output_needs_little_memory_for_more_rows():
    model = kose.BlackBox(lambda n, rng, mean: rng.normal(mean, 1, (n, 5)), mean=Parameter(0.0))
    tracemalloc.start()
    fit = kose.calibrate(model, model.sample(5000, {"mean": 1}, seed=0), seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert {"mean": 1} in fit.confidence_set(0.999)
    assert peak < 150e6


@pytest.mark.parametrize("seed", [7, 15])
def test_the_wall_of_a_curved_valley_is_not_taken_for_curvature(seed):
    """On these data the search ends far along the valley, where that would give tiny errors."""
    problem = PROBLEMS["A branching population"]
    fit = kose.calibrate(black_box(problem, {}), problem.data(seed)[0], seed=seed)
    assert problem.truth in fit.confidence_set(0.9999)
