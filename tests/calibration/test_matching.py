"""Fixed kernels without gradients: their draws, and their sets."""

import math

import numpy as np
import pytest
import torch

import kose_ext as kose
from doubts import codes
from kose_ext import Parameter
from kose_ext.calibration.checks.simulator import stepped
from kose_ext.calibration.core.design import Design
from kose_ext.calibration.core.problem import Budget, Problem
from kose_ext.calibration.preparation import make_target
from kose_ext.models import Exponential, Gamma, Normal
from sampling import at_least, covered, plausible
from studies.black_boxes import CASES

pytestmark = pytest.mark.filterwarnings("ignore::kose_ext.CalibrationWarning")

DATA = 2 + np.random.default_rng(0).normal(size=400)
KERNELS = [kose.Riesz(), kose.Gaussian(1), kose.Laplacian(1), kose.InverseMultiquadric(1)]


def normal(n, rng, mu, s=1.0):
    return rng.normal(mu, s, n)


LOCATION = kose.BlackBox(normal, mu=Parameter(0.0))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "errors"), [("Inexact queue", [0.0443]), ("Gamma", [0.49, 0.355])]
)
def test_four_thousand_draws_cover(name, errors):
    case = CASES[name]
    study = kose.coverage_study(
        case.model(4000), case.target, 100, 60, theta_star=case.theta_star, seed=0
    )
    assert at_least(study.runs - study.failures, study.runs, 0.99)
    assert plausible(*covered(study), 0.95)
    assert list(study.std_errors.values()) == pytest.approx(errors, rel=0.3)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_an_inexact_model_gets_the_pathwise_fit(kernel):
    data = np.random.default_rng(0).lognormal(0, 0.6, 300)
    fit = kose.calibrate(CASES["Gamma"].model(), data, kernel, seed=0)
    exact = kose.calibrate(Gamma(Parameter(), Parameter()), data, kernel, seed=0)
    noise = np.sqrt((fit.simulation_covariance + exact.simulation_covariance).diagonal())
    assert (np.abs(fit._best.theta - exact._best.theta) < 4 * noise).all()
    # Each is known to a tenth, and the table's is a tenth larger.
    assert fit.std_errors == pytest.approx(
        {k: 1.1 * v for k, v in exact.std_errors.items()}, rel=0.45
    )
    assert fit.draws < 60_000
    # Each is from about a thousand draws, which put these quantiles within 3%.
    assert fit._record.model_quantiles[[50, 100, 150]] == pytest.approx(
        exact._record.model_quantiles[[50, 100, 150]], rel=4 * 0.03
    )


def test_a_black_box_keeps_to_its_budget_and_widens_its_set():
    data, fits = Exponential(2).sample(1000, seed=0), []
    for budget in 500, 2000:
        sizes = []

        def counted(n, rng, rate, sizes=sizes):
            sizes.append(n)
            return rng.exponential(1 / rate, n)

        model = kose.BlackBox(counted, budget=budget, rate=Parameter(5.0, lower=0))
        fits.append(fit := kose.calibrate(model, data, seed=0))
        str(fit)
        assert sum(sizes) == fit.draws <= budget
        assert "simulation_noise" in codes(fit)
    fits.append(kose.calibrate(Exponential(Parameter()), data, seed=0))
    noise = [each.simulation_covariance[0, 0] for each in fits]
    assert noise == sorted(noise, reverse=True)
    assert fits[0].std_errors["rate"] > 1.2 * fits[2].std_errors["rate"]


@pytest.mark.parametrize(
    ("location", "scale", "kernel"),
    [(1e6, 1, kose.Riesz()), (1e-6, 1e-7, kose.Riesz()), (-300, 10, kose.Gaussian())],
)
def test_parameters_of_any_size(location, scale, kernel):
    model = kose.BlackBox(normal, mu=Parameter(0.0), s=Parameter(1.0, lower=0))
    fit = kose.calibrate(model, location + scale * (DATA - 2), kernel, seed=0)
    assert {"mu": location, "s": scale} in fit.confidence_set(0.999)
    pathwise = kose.calibrate(Normal(Parameter(), Parameter()), DATA, kernel, seed=0)
    assert fit.std_errors["mu"] == pytest.approx(pathwise.std_errors["mean"] * scale, rel=0.3)


@pytest.mark.parametrize("s", [0.0, 0.01])
def test_a_simulator_with_little_or_no_noise(s):
    """Its estimate is the median, whose error is √(π / 2m)."""
    fit = kose.calibrate(kose.BlackBox(normal, mu=Parameter(0.0), s=s), DATA, seed=0)
    assert fit.theta["mu"] == pytest.approx(np.median(DATA), abs=0.06)
    assert fit.std_errors["mu"] == pytest.approx(math.sqrt(math.pi / 800), rel=0.35)


def test_groups_and_lags_widen_the_set():
    data = DATA[:100].repeat(4)
    for options in {}, {"groups": np.arange(400) // 4}, {"lags": 12}:
        fit = kose.calibrate(LOCATION, data, seed=0, **options)
        pathwise = kose.calibrate(Normal(Parameter(), 1), data, seed=0, **options)
        assert fit.std_errors["mu"] == pytest.approx(pathwise.std_errors["mean"], rel=0.25)
        assert fit.std_errors["mu"] > 1.5 * 400**-0.5


def test_the_other_sets_and_optimisers_still_serve_a_black_box():
    fit = kose.calibrate(LOCATION, DATA, seed=0)
    assert fit.confidence_set(method="score").intervals["mu"] == pytest.approx(
        fit.confidence_set().intervals["mu"], abs=0.05
    )
    budgeted = kose.BlackBox(normal, budget=200_000, mu=Parameter(0.0))
    for optimizer in kose.Adam(100, average=20), kose.FixedSample(400):
        other = kose.calibrate(budgeted, DATA, seed=0, optimizer=optimizer)
        assert other.draws <= 200_000
        assert fit.theta in other.confidence_set(0.999)
        assert other.std_errors["mu"] < 0.1


def counts_below(n, rng, t):
    return (rng.binomial(8, 0.5, (n, 10)) / 8 < t).sum(1)


def torch_counts_below(n, t):
    return ((torch.rand(n, 10, 8) < 0.5).sum(-1) / 8 < t).sum(1)


def without_common_numbers(n, rng, t):
    return counts_below(n, np.random.default_rng([rng.integers(2**62), hash(t)]), t)


SHARE = Parameter(0.5, lower=0, upper=1)


def test_a_suspect_of_steps_is_not_cleared_for_want_of_draws():
    model = kose.BlackBox(counts_below, t=SHARE)
    target = make_target(
        model, counts_below(300, np.random.default_rng(0), 0.3), kose.Riesz(), None
    )
    problem = Problem(model, target, Budget(limit=20), 0)
    design = Design.first(problem.link, np.array([0.3]), np.array([False]))
    assert stepped(problem, design, np.array([True])).all()


@pytest.mark.parametrize(
    "model",
    [
        kose.BlackBox(counts_below, t=SHARE),
        kose.BlackBox(counts_below, budget=4000, t=SHARE),
        kose.BlackBox(without_common_numbers, t=SHARE),
        kose.Model(torch_counts_below, t=SHARE),
    ],
    ids=["default", "small budget", "no common numbers", "torch"],
)
def test_a_parameter_that_acts_in_steps(model):
    for seed in range(3):
        fit = kose.calibrate(model, counts_below(300, np.random.default_rng(seed), 0.3), seed=seed)
        low, high = fit.confidence_set().intervals["t"]
        named = any("with t" in w.message for w in fit.warnings if w.code == "acts_in_steps")
        assert named or (low <= 0.25 and high >= 0.375)


@pytest.mark.parametrize(
    "simulate", [lambda n, rng, p: rng.random(n) < p, lambda n, rng, p: rng.poisson(p, n)]
)
def test_discrete_output_is_not_taken_for_steps(simulate):
    model = kose.BlackBox(simulate, budget=4000, p=SHARE)
    for seed in range(10):
        fit = kose.calibrate(model, model.sample(100, {"p": 0.1}, seed=seed), seed=seed)
        assert "acts_in_steps" not in codes(fit)


@pytest.mark.parametrize("form", ["black box", "torch"])
def test_the_parameter_to_fix_is_named(form):
    def formula(first, second, a, b, w):
        return {"x": a * w**0.2 * first, "y": b * w**-0.2 * second}

    unknowns = {name: Parameter(1.0, lower=0) for name in "abw"}
    model = kose.BlackBox(lambda n, rng, **t: formula(*rng.gamma(4, size=(2, n)), **t), **unknowns)
    data = model.sample(200, {"a": 1, "b": 1, "w": 1}, seed=0)
    if form == "torch":
        model = kose.Model(
            lambda n, **t: formula(*-torch.rand(2, n, 4).log().sum(-1), **t), **unknowns
        )
    fit = kose.calibrate(model, data, seed=0)
    assert set(fit.std_errors.values()) == {math.inf}
    assert any("Fix w," in each.message for each in fit.warnings)


def test_a_weak_parameter_does_not_cost_the_others_their_errors_unsaid():
    def ricker(n, rng, log_r, noise, scale):
        size, seen = np.ones(n), []
        for _ in range(10):
            size = size * np.exp(log_r - size + noise * rng.normal(size=n))
            seen.append(rng.poisson(np.minimum(scale * size, 1e9)))
        return np.column_stack(seen[5:])

    starts = {"log_r": 3.0, "noise": 0.5, "scale": 5.0}
    unknowns = {name: Parameter(start, lower=0) for name, start in starts.items()}
    model = kose.BlackBox(ricker, budget=30_000, **unknowns)
    data = ricker(100, np.random.default_rng(0), 3.8, 0.3, 10)
    fits = [kose.calibrate(model, data, seed=seed) for seed in range(5)]
    assert sum(each.converged for each in fits) >= 3  # about one in six runs out of budget
    for fit in fits:
        named = any("fix noise" in each.message.lower() for each in fit.warnings)
        assert named or not fit.converged or all(map(math.isfinite, fit.std_errors.values()))
        assert {"log_r": 3.8, "noise": 0.3, "scale": 10} in fit.confidence_set(0.999)
