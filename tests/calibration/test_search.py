"""Fits whose answer a search could miss, or state too surely."""

import numpy as np
import pytest

import kose_ext as kose
from kose_ext import Condition, Parameter
from kose_ext.calibration.core.problem import Budget, Problem
from kose_ext.calibration.core.scores import Sample
from kose_ext.calibration.moments.descent import natural_units
from kose_ext.calibration.preparation import make_target
from kose_ext.models import Exponential, Gamma, LogNormal, Queue, Weibull
from sampling import at_least
from studies import generated, hard, records
from studies.experiments import OPTIMA, experiment

pytestmark = pytest.mark.filterwarnings("ignore::kose_ext.CalibrationWarning")

KERNELS = pytest.mark.parametrize("kernel", [None, kose.Fisher()], ids=repr)
POSITIVE = {"start": 1.0, "lower": 0}


@KERNELS
@pytest.mark.parametrize("upper", [20, 30])
def test_an_integer_with_many_values_beside_a_scale(upper, kernel):
    shape = Parameter(lower=1, upper=upper, integer=True)
    model = kose.BlackBox(
        lambda n, rng, shape, scale: rng.gamma(shape, scale, n),
        shape=shape,
        scale=Parameter(**POSITIVE),
    )
    fit = kose.calibrate(model, np.random.default_rng(0).gamma(4, 3, 1000), kernel, seed=0)
    assert {"shape": 4, "scale": 3} in fit.confidence_set(0.999)
    low, high = fit.intervals()["shape"]
    assert 3 <= low <= high <= 6


@pytest.mark.parametrize("budget", [300, 800])
def test_a_small_budget_rules_out_no_whole_value_that_it_could_not_try(budget):
    trials, chance = (
        Parameter(4, lower=1, upper=12, integer=True),
        Parameter(0.95, lower=0, upper=1),
    )
    model = kose.BlackBox(
        lambda n, rng, k, p: rng.binomial(k, p, n), budget=budget, k=trials, p=chance
    )
    samples = (np.random.default_rng(k).binomial(7, 0.78, 1000) for k in range(30))
    fits = (kose.calibrate(model, each, kose.Fisher(), seed=k) for k, each in enumerate(samples))
    assert at_least(
        sum({"k": 7, "p": 0.78} in each.confidence_set(0.999) for each in fits), 30, 0.995
    )


def test_an_integers_error_is_taken_from_its_set():
    servers = Parameter(lower=1, upper=8, integer=True)
    data = Queue(Exponential(1), Exponential(0.3), 4).sample(100, seed=0)
    fit = kose.calibrate(Queue(Exponential(1), Exponential(Parameter()), servers), data, seed=0)
    low, high = fit.intervals()["servers"]
    assert fit.std_errors["servers"] == (high - low) / 4 > 0


@pytest.mark.long
def test_a_black_box_finds_the_lower_of_two_basins():
    setting, names = experiment(4, 0.4), ("arrival.rate", "service.rate")

    def simulate(n, rng, a, b):
        theta = dict(zip(names, (a, b), strict=True))
        return setting.model.sample(n, theta, seed=int(rng.integers(2**31))).numpy()

    model = kose.BlackBox(simulate, a=Parameter(5.0, lower=0), b=Parameter(5.0, lower=0))
    star = dict(zip("ab", map(OPTIMA[4, 0.4, "riesz"].theta.get, names), strict=True))
    samples = (setting.target.sample(1000, seed=k) for k in range(12))
    fits = (kose.calibrate(model, each, kose.Riesz(), seed=0) for each in samples)
    assert at_least(sum(star in each.confidence_set() for each in fits), 12, 0.95)


@KERNELS
def test_both_of_two_modes_are_kept(kernel):
    model = kose.BlackBox(lambda n, rng, a: rng.normal(abs(a - 3), 0.5, n), a=Parameter(3.2))
    samples = (model.sample(200, {"a": 4}, seed=k) for k in range(12))
    sets = [kose.calibrate(model, each, kernel, seed=0).confidence_set(0.99) for each in samples]
    assert at_least(sum({"a": 2} in each and {"a": 4} in each for each in sets), 12, 0.97)
    assert not any({"a": 3} in each for each in sets)


def intervals_of(case, count, *arguments):
    """The first parameter's, on so many data sets."""
    fits = (case(np.random.default_rng(k), *arguments)[0] for k in range(count))
    return np.array([next(iter(each.intervals().values())) for each in fits])


@pytest.mark.long
def test_two_stages_that_could_be_swapped_are_both_kept():
    ends = intervals_of(hard.two_stages, 10)
    assert at_least(int(((ends[:, 0] < 0.2) & (ends[:, 1] > 0.35)).sum()), 10, 0.99)
    assert at_least(int((ends[:, 0] > 0).sum()), 10, 0.85)


@pytest.mark.long
def test_few_failures_among_many_units_bound_the_shape():
    low, high = intervals_of(hard.few_failures, 10).T
    assert at_least(int((high < np.inf).sum()), 10, 0.8)
    assert at_least(int(((low < 1.7) & (high > 1.7)).sum()), 10, 0.95)


@pytest.mark.long
def test_learned_statistics_of_few_failures_are_not_too_sure():
    low, high = intervals_of(hard.few_failures, 12, kose.Fisher()).T
    assert (low < high / 1.5).all()  # the likelihood's ratio is 2.2


@pytest.mark.long
def test_a_mixture_leaves_the_dead_end_where_one_part_has_no_share():
    def mixture(n, rng, share, gap, sd):
        return rng.normal(0, sd, n) + gap * (rng.random(n) < share)

    truth = {"share": 0.33, "gap": 7.4, "sd": 1.4}
    starts = {"share": (0.06, 0, 1), "gap": (20.0, 0, 240), "sd": (9.0, 0, 45)}
    marks = {name: Parameter(a, lower=low, upper=high) for name, (a, low, high) in starts.items()}
    model = kose.BlackBox(mixture, **marks)
    samples = (model.sample(200, truth, seed=k) for k in range(10))
    fits = (kose.calibrate(model, each, kose.Fisher(), seed=k) for k, each in enumerate(samples))
    assert at_least(sum(truth in each.confidence_set(0.999) for each in fits), 10, 0.99)


def test_a_search_among_many_dips_gives_no_false_set():
    def wave(n, rng, t, period):
        return 2 * np.sin(2 * np.pi * t / period) + 0.3 * rng.normal(size=n)

    t = np.arange(60.0)
    model = kose.BlackBox(wave, t=Condition("t"), period=Parameter(10.0, lower=0))
    data = wave(60, np.random.default_rng(0), t, 7)
    fit = kose.calibrate(model, data, conditions={"t": t}, lags=0, seed=0)
    assert {"period": 7} in fit.confidence_set(0.999)


@pytest.mark.parametrize(("m", "sigma"), [(10, 0.7), (50, 1.5)])
def test_a_small_lognormal_sample(m, sigma):
    model, truth = LogNormal(Parameter(), Parameter()), {"mu": 1, "sigma": sigma}
    fits = [kose.calibrate(model, model.sample(m, truth, seed=k), seed=k) for k in range(84)]
    assert at_least(sum(truth in each.confidence_set() for each in fits), len(fits), 0.95)
    assert all(each.intervals()["mu"][0] > -5 for each in fits)


@pytest.mark.parametrize("seed", [13, 41])  # a step by the whole Hessian bends these sets astray
def test_a_bent_set_stays_on_the_floor_of_a_narrow_valley(seed):
    model = Queue(Exponential(1.0), Gamma(Parameter(), Parameter()), customers=20, burn_in=10)
    truth = {"service.shape": 2, "service.rate": 3}
    fit = kose.calibrate(model, model.sample(1000, truth, seed=seed), seed=seed)
    assert truth in fit.confidence_set(0.999)


def test_a_ridge_between_two_minima_leaves_the_set_bounded():
    setting = experiment(4, 1.0)
    fits = (
        kose.calibrate(setting.model, setting.target.sample(1000, seed=k), seed=k)
        for k in range(20)
    )
    bounded = sum(np.isfinite(list(each.intervals().values())).all() for each in fits)
    assert at_least(bounded, 20, 0.9)


@pytest.mark.parametrize("shape", np.geomspace(0.002, 0.02, 8))
def test_a_start_where_the_derivatives_overflow_has_no_units(shape):
    model = Weibull(Parameter(), Parameter())
    target = make_target(model, Weibull(1.5, 10).sample(300, seed=0), kose.Riesz(), None)
    problem = Problem(model, target, Budget(), 0)
    with np.errstate(over="ignore"):
        units = natural_units(problem, problem.link, problem.link.locate(np.array([shape, 10])))
    assert units is None or (units > 0).all()


def test_a_candidate_whose_derivatives_are_enormous_is_passed_over():
    # These data lead the search to a shape of 0.005.
    assert max(records.run("Weibull, limits recorded only where reached", 167)["errors"]) < 1


def test_a_score_that_is_lost_in_rounding_is_no_minimum():
    model = Weibull(Parameter(), Parameter())
    target = make_target(model, Weibull(1.5, 10).sample(300, seed=0), kose.Riesz(), None)
    sample = Sample(target, model.sample(1000, {"shape": 1.5, "scale": 10}, seed=1)[:, None], None)
    sample.own_term = -1e200
    assert sample.loss == np.inf


@pytest.mark.long
def test_a_rare_yes_does_not_settle_where_the_model_has_no_events():
    outcomes = [hard.rarely_yes(np.random.default_rng(k), kose.Fisher()) for k in range(24)]
    inside = sum(truth in fit.confidence_set(0.999) for fit, (truth,) in outcomes)
    assert at_least(inside, len(outcomes), 0.995)
    bounded = sum(np.isfinite(fit.intervals()["a"]).all() for fit, _ in outcomes)
    assert at_least(bounded, len(outcomes), 0.8)


def test_the_predicted_chance_of_a_rare_event_is_no_surer_than_its_parameter():
    model = kose.BlackBox(hard.chance, z=0.0, a=Parameter(0.0), b=0.0)
    fit = kose.calibrate(model, np.arange(400) < 16, lags=0, seed=0)
    exact = fit.interval(lambda theta: 1 / (1 + np.exp(-theta["a"])))
    for seed in range(20):
        found = fit.predict(lambda each: each > 0, seed=seed)
        assert found.high - found.low > (exact.high - exact.low) / 2


@pytest.mark.long
def test_a_category_that_was_never_seen_has_about_wilsons_limit_and_is_no_misfit():
    fits = [hard.never_seen(np.random.default_rng(k))[0] for k in range(10)]
    ends = np.array([each.intervals()["p[0]"][1] for each in fits])
    assert (ends > 0.012).all()
    assert at_least(int((ends < 0.035).sum()), len(ends), 0.85)
    assert at_least(sum(not each.inexactness.p_value < 0.01 for each in fits), len(fits), 0.99)


def test_exact_shares_are_seldom_called_inexact():
    model = kose.BlackBox(hard.choice, p=kose.Probabilities(3))
    samples = (model.sample(400, {"p": [0.6, 0.3, 0.1]}, seed=k) for k in range(20))
    fits = (kose.calibrate(model, each, kose.Fisher(), seed=k) for k, each in enumerate(samples))
    assert at_least(sum(not each.inexactness.p_value < 0.05 for each in fits), 20, 0.95)


@pytest.mark.long
def test_generated_fits():
    found = [generated.outcome(seed) for seed in range(60)]
    assert not [each for each in found if "raised" in each]
    assert at_least(sum(not each["missed"] for each in found), len(found), 0.985)
