"""Simulators that raise, or give NaN."""

import itertools
import math
import re
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import torch

import kose_ext as kose
from kose_ext import Parameter
from kose_ext.calibration.calibrate import quiet_fit

DATA = np.random.default_rng(0).gamma(3, 1 / 2, 200)
RATE = Parameter(5.0, lower=0)


def black_box(spoil):
    def simulate(n, rng, rate):
        return spoil(rng.gamma(3, 1 / rate, n), rng.random(n))

    return kose.BlackBox(simulate, rate=RATE)


def single_runs(spoil):
    def run(seed, rate):
        rng = np.random.default_rng(seed)
        return spoil(rng.gamma(3, 1 / rate, 1), rng.random(1))[0]

    return kose.BlackBox.from_run(run, budget=5000, rate=RATE)


def torch_model(spoil):
    return kose.Model(
        lambda n, rate: spoil(-torch.rand(n, 3).log().sum(1) / rate, torch.rand(n)), rate=RATE
    )


FORMS = pytest.mark.parametrize("form", [black_box, single_runs, torch_model])


def nan_in(share):
    return lambda draws, luck: draws * (luck - share) ** 0.5 / (luck - share) ** 0.5


def failing(model, **options):
    with pytest.warns(kose.CalibrationWarning) as issued:
        fit = kose.calibrate(model, DATA, seed=0, **options)
    (message,) = (each.message.message for each in issued if each.message.code == "failed_draws")
    assert fit.converged
    assert {"rate": 2} in fit.confidence_set(0.999)
    assert fit.std_errors["rate"] == pytest.approx(
        0.097, rel=0.3
    )  # as by gradients, with no failure
    counts = re.search(r"([\d,]+) of ([\d,]+) draws", message).groups()
    return message, *(int(each.replace(",", "")) for each in counts)


@FORMS
def test_rare_failures_are_left_out_and_counted(form):
    _, failed, draws = failing(form(nan_in(0.004)))
    assert failed == pytest.approx(0.004 * draws, abs=6 * math.sqrt(0.004 * draws))


@FORMS
def test_one_timeout_late_in_the_fit(form):
    sizes = []
    quiet_fit(form(lambda draws, _: sizes.append(len(draws)) or draws), DATA, seed=0)
    # The estimate rests on the last large call, or on single runs shortly before the last checks.
    large = np.flatnonzero(np.array(sizes) > max(sizes) / 2)
    late, calls = large[-1 - 300 * (max(sizes) == 1)], itertools.count()

    def spoil(draws, _):
        if next(calls) == late:
            raise TimeoutError("no licence")
        return draws

    message, failed, _ = failing(form(spoil))
    assert failed == 1
    assert "TimeoutError: no licence at rate=" in message


def raising_in(share):
    def spoil(draws, luck):
        if (luck < share).any():
            raise OverflowError("too many events")
        return draws

    return spoil


def test_one_bad_run_does_not_take_its_call_with_it():
    _, failed, draws = failing(black_box(raising_in(0.002)))
    assert failed < 0.01 * draws


@FORMS
def test_too_many_failures_raise_unless_allowed(form):
    with pytest.raises(ValueError, match=r"NaN.* in [\d,]+ of [\d,]+ draws .*max_failures"):
        kose.calibrate(form(nan_in(0.1)), DATA, seed=0)
    failing(form(nan_in(0.1)), max_failures=0.2)


@pytest.mark.parametrize("form", [black_box, single_runs])
def test_too_many_exceptions_raise_with_the_first(form):
    with pytest.raises(
        RuntimeError, match=r"\d+ of [\d,]+ draws.*OverflowError: too many"
    ) as caught:
        kose.calibrate(form(raising_in(0.1)), DATA, seed=0)
    assert isinstance(caught.value.__cause__, OverflowError)


@FORMS
def test_a_failure_at_the_start_raises(form):
    with pytest.raises(RuntimeError, match=r"4 of 4 draws at the start.* at rate=5\.0") as caught:
        kose.calibrate(form(raising_in(1)), DATA, seed=0)
    assert isinstance(caught.value.__cause__, OverflowError)


def strictly_uniform(n, rng, low, high):
    if low >= high:
        raise ValueError("low must be below high")
    return rng.uniform(low, high, n)


def torch_uniform(n, low, high):
    return torch.distributions.Uniform(low, high, validate_args=True).rsample((n,))


@pytest.mark.parametrize("starts", [(None, None), (6.0, 9.0)])
@pytest.mark.parametrize(
    ("form", "simulate"), [(kose.BlackBox, strictly_uniform), (kose.Model, torch_uniform)]
)
def test_an_exception_serves_as_a_constraint(form, simulate, starts):
    low, high = (Parameter(each, lower=0, upper=10) for each in starts)
    data = np.random.default_rng(0).uniform(1, 5, 300)
    fits = [kose.calibrate(form(simulate, low=low, high=high), data, seed=k) for k in range(3)]
    assert all({"low": 1, "high": 5} in each.confidence_set(0.999) for each in fits)
    errors = [max(each.std_errors.values()) for each in fits]
    assert np.median(errors) < 0.2  # gradients give 0.11, and a table about 0.14


def walled(n, rng, rate):
    if rate < 3:
        raise KeyError("wall")
    return rng.gamma(3, 1 / rate, n)


def test_a_wall_before_the_minimum_is_reported_with_its_cause():
    with pytest.warns(kose.CalibrationWarning):
        fit = kose.calibrate(kose.BlackBox(walled, rate=RATE), DATA, seed=0)
    (message,) = (each.message for each in fit.warnings if each.code == "invalid_simulations")
    assert "KeyError: 'wall'" in message
    assert not fit.converged
    assert fit.theta["rate"] > 3
    assert fit.draws < 50_000  # a tenth of the budget


@pytest.mark.parametrize("seed", range(6))
def test_a_wall_so_far_from_the_data_that_slopes_are_faint_is_no_minimum(seed):
    def simulate(n, rng, mu):
        return rng.normal(size=n) + (mu if mu < -2 else math.nan)

    with pytest.warns(kose.CalibrationWarning):
        fit = kose.calibrate(kose.BlackBox(simulate, mu=Parameter(-5)), DATA, seed=seed)
    assert not fit.converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_workers_traceback_comes_back():
    model = kose.BlackBox(walled, rate=Parameter(1.0, lower=0))
    with ProcessPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="KeyError") as caught:
        kose.calibrate(model, DATA, seed=0, executor=pool)
    assert "in walled" in str(caught.value.__cause__)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (kose.BlackBox(lambda seed, rate: rate, rate=RATE), r"f\(n, rng, rate=\.\.\.\).*from_run"),
        (
            kose.BlackBox(lambda n, rng, mu: mu, rate=Parameter(lower=0)),
            r"f\(n, rng, rate=\.\.\.\)",
        ),
        (kose.BlackBox.from_run(walled, rate=RATE), r"f\(seed, rate=\.\.\.\)"),
        (kose.Model(walled, rate=RATE), r"f\(n, rate=\.\.\.\).*BlackBox"),
        (kose.Model(lambda n, rate: rate.nothing, rate=RATE), "AttributeError"),
    ],
)
def test_advice_fits_the_cause(model, words):
    with pytest.raises(RuntimeError, match=words) as caught:
        kose.calibrate(model, DATA, seed=0)
    assert "lower=" not in str(caught.value)


@pytest.mark.parametrize("share", [-0.1, 0.5, "1%", math.nan])
def test_max_failures_must_be_a_share(share):
    with pytest.raises(ValueError, match="max_failures"):
        kose.calibrate(black_box(nan_in(0)), DATA, max_failures=share)
