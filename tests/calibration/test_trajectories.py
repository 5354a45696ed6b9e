"""Fits to one draw of the model."""

import pickle

import matplotlib.pyplot
import numpy as np
import pytest

import kose_ext as kose
from doubts import codes
from kose_ext import Condition, Parameter
from kose_ext.calibration.calibrate import quiet_fit
from sampling import at_least
from studies import curves

matplotlib.use("agg")
RATES = {"beta": Parameter(1.0, lower=0), "gamma": Parameter(1.0, lower=0)}
TRUTH = {"beta": 1.9, "gamma": 0.5}
SIR = curves.Batched(curves.epidemic, **RATES, days=14)


def curve(seed):
    return curves.epidemic(1, np.random.default_rng(seed), **TRUTH, days=14)[0]


def walk(n, rng, drift, rate):
    return {"count": rng.poisson(rate, (n, 16)), "place": rng.normal(drift, 1, (n, 16)).cumsum(1)}


WALK = kose.BlackBox(walk, drift=Parameter(0.0), rate=Parameter(1.0, lower=0))
WALKED = {k: v[0] for k, v in walk(1, np.random.default_rng(0), -3, 20).items()}


@pytest.fixture(scope="module")
def fit():
    return kose.calibrate(SIR, curve(0), trajectory=True, seed=0)


def test_it_finds_the_likelihoods_centre_and_spread():
    """Learned statistics are not quite sufficient, and a seed moves them by 0.15 of an error."""
    walked = dict(reversed(WALKED.items()))
    fits = [quiet_fit(WALK, walked, trajectory=True, seed=seed) for seed in range(4)]
    best = {"drift": WALKED["place"][-1] / 16, "rate": WALKED["count"].mean()}
    errors = {"drift": 1 / 4, "rate": best["rate"] ** 0.5 / 4}
    for k in best:
        assert abs(np.mean([fit.theta[k] for fit in fits]) - best[k]) < errors[k] / 2
        assert np.mean([fit.std_errors[k] for fit in fits]) == pytest.approx(errors[k], rel=0.2)


def test_what_the_curve_does_not_show_is_unbounded():
    place = pytest.importorskip("pandas").Series(WALKED["place"], name="place")
    fit = quiet_fit(WALK, place, trajectory=True, seed=0)
    assert fit.std_errors == {"drift": pytest.approx(0.25, rel=0.2), "rate": np.inf}
    assert "unidentified" in codes(fit)


def test_an_epidemic_that_never_began_bounds_nothing():
    fit = quiet_fit(SIR, np.zeros(14), trajectory=True, seed=0)
    assert TRUTH in fit.confidence_set()
    assert fit.draws <= 100_000  # a tenth of the budget


@pytest.mark.long
@pytest.mark.slow
def test_its_sets_cover_an_epidemic_within_30_000_draws():
    fits = [quiet_fit(SIR, curve(k), trajectory=True, seed=k) for k in range(16)]
    assert at_least(sum(TRUTH in each.confidence_set() for each in fits), 16, 0.95)
    assert max(each.draws for each in fits) <= 30_000
    assert np.median([each.std_errors["beta"] for each in fits]) < 0.15  # its spread is 0.11


@pytest.mark.long
@pytest.mark.slow
def test_a_chaotic_series_does_not_lose_its_noise():
    unknowns = {"log_r": 3.0, "sigma": 0.5, "phi": 5.0}
    model = curves.Batched(curves.ricker, **{k: Parameter(v, lower=0) for k, v in unknowns.items()})
    series = curves.ricker(24, np.random.default_rng(0), 3.8, 0.3, 10.0)
    fits = [quiet_fit(model, each, trajectory=True, seed=k) for k, each in enumerate(series)]
    assert at_least(sum(each.theta["sigma"] > 0.03 for each in fits), 24, 0.99)
    ends = np.array([each.intervals()["log_r"] for each in fits])
    assert at_least(((ends[:, 0] < 3.8) & (ends[:, 1] > 3.8)).sum(), 24, 0.95)


def test_the_summary_says_that_it_trusts_the_model(fit):
    assert "the set trusts the model" in repr(fit)
    assert "The data look like a draw of the fitted model" in repr(fit)
    noisy = curve(0) * np.random.default_rng(0).lognormal(0, 0.6, 14)
    wrong = quiet_fit(SIR, noisy, trajectory=True, seed=0)
    assert "The data do not look like" in repr(wrong)
    assert "inexact_model" in codes(wrong)


def test_it_is_saved_and_predicts_and_refuses_the_rest(fit):
    loaded = pickle.loads(pickle.dumps(fit))
    assert repr(loaded) == repr(fit)
    matplotlib.pyplot.close(loaded.plot())
    peak = loaded.predict(
        lambda ill: ill.amax(1),
        model=kose.BlackBox(curves.epidemic, **RATES, days=14, budget=10_000),
    )
    assert peak.low < curve(0).max() < peak.high
    for question in (
        lambda: fit.score(curve(1)),
        lambda: fit.confidence_set(method="score"),
        lambda: kose.compare({"a": fit, "b": loaded}),
    ):
        with pytest.raises(ValueError, match="one trajectory"):
            question()


def test_it_takes_a_row_of_steps_a_budget_and_what_is_known(fit):
    assert quiet_fit(SIR, curve(0)[None], trajectory=True, seed=0).theta == fit.theta
    model = curves.Batched(curves.epidemic, **RATES, days=14, budget=4000)
    options = {"censored": (None, 200), "fix": {"gamma": 0.5}, "scale": True}
    small = quiet_fit(model, curve(0), trajectory=True, seed=0, **options)
    assert small.draws <= 4000
    assert TRUTH in small.confidence_set(0.999)


def test_the_refusals_name_it():
    for data in curve(0)[None], curve(0):
        with pytest.raises(ValueError, match="trajectory=True"):
            kose.calibrate(SIR, data)
    for options in {"kernel": kose.Gaussian()}, {"lags": 2}, {"optimizer": kose.Adam()}:
        with pytest.raises(ValueError, match=f"takes no {next(iter(options))}"):
            kose.calibrate(SIR, curve(0), trajectory=True, **options)


@pytest.mark.long
@pytest.mark.slow
def test_the_day_as_a_condition_is_refused_unless_the_rows_are_independent():
    model, days = curves.Batched(curves.on_one_day, **RATES, day=Condition("day")), np.arange(1, 15)

    def refuses(data):
        try:
            quiet_fit(model, data, conditions={"day": days}, seed=0)
        except ValueError as error:
            return "trajectory=True" in str(error)
        return False

    assert at_least(sum(refuses(curve(k)) for k in range(6)), 6, 0.85)
    apart = (curves.on_one_day(14, np.random.default_rng(k), **TRUTH, day=days) for k in range(6))
    assert at_least(sum(not refuses(each) for each in apart), 6, 0.97)
