"""Fits to published targets, beside weighted least squares."""

import math
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import kose_ext as kose
from kose_ext import Estimate, Parameter

pytestmark = pytest.mark.filterwarnings("ignore::kose_ext.CalibrationWarning")
TIMES = np.arange(1.0, 13)


def growth(n, rng, height, rate, middle, noise=0.0):
    curve = height / (1 + np.exp(-rate * (TIMES - middle)))
    return {"size": curve + noise * rng.normal(size=(n, len(TIMES)))}


def unknowns():
    return {name: Parameter(lower=0, upper=top) for name, top in UPPER.items()}


UPPER, TRUTH, ERROR = {"height": 500, "rate": 5, "middle": 20}, (80.0, 0.7, 6.0), 2.0


def published(shifts=0.0):
    """The errors are a fixed pattern of the right size, so no verdict rests on luck."""
    exact = growth(1, np.random.default_rng(), *TRUTH)["size"][0]
    return {"size": Estimate(exact + ERROR * (np.resize([0.8, -1.1, 0.3], 12) + shifts), ERROR)}


def least_squares(targets):
    def gaps(theta):
        return (
            growth(1, np.random.default_rng(), *theta)["size"][0] - targets["size"].value
        ) / ERROR

    found = optimize.least_squares(gaps, TRUTH, xtol=1e-14, ftol=1e-14)
    return found.x, np.linalg.inv(found.jac.T @ found.jac), 2 * found.cost


def distances(fit, targets):
    theta, covariance, _ = least_squares(targets)
    return np.abs([*fit.theta.values()] - theta) / np.sqrt(covariance.diagonal())


def test_without_noise_it_is_weighted_least_squares_on_few_runs():
    fit = kose.calibrate(kose.BlackBox(growth, **unknowns()), targets := published(), seed=0)
    _, covariance, chi2 = least_squares(targets)
    assert distances(fit, targets).max() < 0.01
    np.testing.assert_allclose(fit.covariance, covariance, rtol=0.02)
    assert fit.loss == pytest.approx(chi2, abs=0.01)
    assert fit.inexactness.p_value == pytest.approx(stats.chi2.sf(chi2, 9), abs=0.005)
    assert (fit.draws <= 500, fit.warnings) == (True, [])
    assert "meets them within their errors" in repr(fit)


def test_noise_is_averaged_out_and_widens_the_set():
    box = kose.BlackBox(growth, budget=2000, noise=5.0, **unknowns())
    fit = kose.calibrate(box, targets := published(), seed=0)
    assert distances(fit, targets).max() < 1.5  # five times the noise that is left
    ratios = np.sqrt(fit.covariance.diagonal() / least_squares(targets)[1].diagonal())
    assert 0.7 < ratios.min() <= ratios.max() < 1.6
    assert fit.simulation_covariance.diagonal().min() > 0


def test_a_target_that_is_missed_is_named_and_the_fit_still_converges():
    targets = published(30 * (TIMES == 9))
    fit = kose.calibrate(kose.BlackBox(growth, **unknowns()), targets, seed=0)
    assert fit.converged
    assert distances(fit, targets).max() < 0.02
    name, worst = next(iter(fit.outputs.items()))
    assert (name, worst.verdict) == ("size[8]", "too low")
    assert worst.observed == pytest.approx(targets["size"].value[8])
    assert "No parameters meet them all" in repr(fit)
    assert "Missed     size[8]" in repr(fit)
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


def test_mirror_minima_are_both_in_the_set_and_in_the_sample():
    def run(seed, a, b):
        return {"square": a * a, "other": b, "both": a * a + b}

    box = kose.BlackBox.from_run(run, a=Parameter(lower=-5, upper=5), b=Parameter())
    values = {"square": 4, "other": 1, "both": 5}
    fit = kose.calibrate(box, {k: Estimate(v, 0.2) for k, v in values.items()}, seed=0)
    assert all({"a": a, "b": 1} in fit.confidence_set() for a in (-2, 2))
    assert {"a": 0, "b": 1} not in fit.confidence_set()
    sample = fit.sample(4000)["a"]
    assert np.mean(sample > 0) == pytest.approx(0.5, abs=0.05)
    assert np.abs(sample).min() > 1


def test_what_the_targets_cannot_tell_apart_is_unbounded():
    def run(seed, a, b, c):
        return a * b * TIMES + c

    box = kose.BlackBox.from_run(run, **{k: Parameter(1.0, lower=0, upper=9) for k in "abc"})
    fit = kose.calibrate(box, Estimate(3 * TIMES + 2, 0.5), seed=0)
    assert [math.isinf(each) for each in fit.std_errors.values()][:2] == [True, True]
    with pytest.raises(ValueError, match="unbounded"):
        fit.sample(10)


def test_a_whole_number_a_fixed_value_and_a_bound():
    def run(seed, beds, rate, extra, base):
        return np.minimum(rate * TIMES, beds) + extra * TIMES**2 + base

    box = kose.BlackBox.from_run(
        run,
        beds=Parameter(lower=1, upper=12, integer=True),
        rate=Parameter(1.0, lower=0),
        extra=Parameter(0.1, lower=0),
        base=Parameter(),
    )
    targets = Estimate(run(0, 7, 1.3, -0.0005, 2), 0.05)
    fit = kose.calibrate(box, targets, fix={"base": 2}, seed=0)
    assert fit.theta == pytest.approx({"beds": 7, "rate": 1.3, "extra": 0, "base": 2}, abs=0.01)
    sample = fit.sample(500)
    assert (set(sample["beds"]), set(sample["base"]), sample["extra"].min() >= 0) == (
        {7},
        {2},
        True,
    )


def test_one_target_for_a_built_in_model_and_a_prediction():
    fit = kose.calibrate(kose.models.Exponential(Parameter()), Estimate(4.0, 0.2), seed=0)
    assert fit.theta["rate"] == pytest.approx(0.25, abs=0.02)
    assert fit.std_errors["rate"] == pytest.approx(0.2 / 16, rel=0.5)
    assert math.isnan(fit.inexactness.p_value)
    mean = fit.predict()
    assert mean.low < 4 < mean.high


def test_waves_of_runs_made_elsewhere_reach_least_squares():
    box, targets, fit, table = kose.BlackBox(None, **unknowns()), published(), None, {}
    for _ in range(7):
        runs = kose.suggest(box, 80, fit, seed=0)
        runs |= growth(80, np.random.default_rng(), *(runs[k][:, None] for k in UPPER))
        table = {k: np.concatenate([table.get(k, each[:0]), each]) for k, each in runs.items()}
        fit = kose.calibrate(box, targets, runs=table, seed=0)
    assert distances(fit, targets).max() < 0.2
    np.testing.assert_allclose(fit.covariance, least_squares(targets)[1], rtol=0.2)


def test_a_checkpoint_repeats_the_fit(tmp_path):
    box = kose.BlackBox(growth, **unknowns())
    first, again = (
        kose.calibrate(box, published(), checkpoint=tmp_path / "runs") for _ in range(2)
    )
    assert first.theta == again.theta


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"size": Estimate(TIMES, 0)}, {}, "positive standard error"),
        ({"size": Estimate(TIMES, 1), "other": 3.0}, {}, "must be a kose.Estimate"),
        ({"size": Estimate([1, 2], 1)}, {}, "cannot determine 3"),
        ({"weight": Estimate(TIMES, 1)}, {}, "same names"),
        ({"size": Estimate(TIMES, 1)}, {"lags": 0}, "takes no lags"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        kose.calibrate(kose.BlackBox(growth, **unknowns()), data, **options)
