"""Shaped and named output, `scale`, `transform` and `window`."""

import matplotlib
import numpy as np
import pandas
import pytest
import torch

import kose_ext as kose
from doubts import codes
from kose_ext import Condition, Parameter
from kose_ext.calibration.data.observations import prepare
from kose_ext.models import Exponential, LogNormal, Normal, Queue, StochasticVolatility
from studies.collected import (
    in_two_units,
    moving_average,
    moving_average_series,
    returns,
    two_units,
    volatility,
)

pytestmark = pytest.mark.filterwarnings("ignore::kose_ext.CalibrationWarning")
matplotlib.use("agg")

UNITS = kose.Model(two_units, seconds=Parameter(500.0), share=Parameter(0.5))
NORMAL, DATA = Normal(Parameter(), Parameter()), np.random.default_rng(0).normal(1, 2, 300)


def test_mixed_units():
    data = in_two_units(1000, np.random.default_rng(0))
    for scale in None, True, [0.01, 300], {"seconds": 300, "share": 0.01}:
        fit = kose.calibrate(UNITS, data, scale=scale, seed=0)
        assert {"seconds": 1000, "share": 0.1} in fit.confidence_set(0.999)
        assert fit.std_errors == pytest.approx({"seconds": 9.5, "share": 0.00032}, rel=0.15)
    assert "Columns    share, seconds" in str(fit)
    figure = fit.plot()
    panels = {each.get_xlabel(): each for each in figure.axes if each.get_title() == "Distribution"}
    assert list(panels) == list(fit.outputs)
    assert panels["seconds"].dataLim.x1 > 1500  # in the data's own units
    matplotlib.pyplot.close(figure)


def grid(n, level):
    return level * torch.arange(6.0).reshape(2, 3) + torch.randn(n, 2, 3)


@pytest.mark.parametrize(
    "model",
    [
        kose.Model(grid, level=Parameter(0.0)),
        kose.BlackBox(
            lambda n, rng, level: rng.normal(level * np.arange(6).reshape(2, 3), 1, (n, 2, 3)),
            level=Parameter(0.0),
            budget=4000,
        ),
    ],
    ids=["torch", "black box"],
)
def test_shaped_output(model):
    data = model.sample(80, {"level": 1}, seed=0)
    assert data.shape == (80, 2, 3)
    fit = kose.calibrate(model, data, seed=0)
    assert {"level": 1} in fit.confidence_set(0.999)
    assert fit.theta == kose.calibrate(model, data.flatten(1), seed=0).theta
    assert fit.predict().value.shape == (2, 3)
    with pytest.raises(ValueError, match=r"\(2, 3\), and one observation \(3, 2\)"):
        kose.calibrate(model, data.mT)


def test_a_queues_outputs_follow_the_datas_names():
    outputs = "mean", "abandoned"
    model = Queue(Exponential(1), Exponential(Parameter()), output=outputs, patience=Exponential(1))
    wait, left = model.sample(100, {"service.rate": 1.2}, seed=0).T
    for data in {"abandoned": left, "mean": wait}, {"wait": wait, "left": left}:
        fit = kose.calibrate(model, data, seed=0)
        assert fit.theta["service.rate"] == pytest.approx(1.2, abs=0.15)
        assert fit.predict().names == tuple(data)
        assert fit.predict().value == pytest.approx(
            [each.mean().item() for each in data.values()], 0.1
        )
    with pytest.raises(ValueError, match="same order"):
        kose.calibrate(model, {"abandoned": left, "wait": wait})


def test_gradients_pass_through_a_transform():
    logged = kose.calibrate(
        LogNormal(Parameter(), Parameter()), np.exp(DATA), transform=torch.log, seed=0
    )
    plain = kose.calibrate(NORMAL, DATA, seed=0)
    assert logged._record.gradients == "pathwise"
    assert list(logged.theta.values()) == pytest.approx(list(plain.theta.values()), abs=0.06)
    assert list(logged.std_errors.values()) == pytest.approx(list(plain.std_errors.values()), 0.15)


@pytest.mark.parametrize(
    "transform",
    [torch.floor, lambda x: (x > 1).float(), lambda x: torch.from_numpy(np.tanh(x.numpy()))],
)
def test_a_transform_without_true_gradients_is_differenced(transform):
    fit = kose.calibrate(Normal(Parameter(), 2), DATA, transform=transform, lags=0, seed=0)
    assert fit._record.gradients == "matching"
    assert {"mean": 1} in fit.confidence_set(0.999)
    assert fit.std_errors["mean"] < 0.2


def test_a_root_of_waits_that_are_zero_and_a_float32_layer():
    model = Queue(Exponential(1), Exponential(Parameter()), customers=3, burn_in=0)
    waits, layer = model.sample(300, {"service.rate": 2}, seed=0), torch.nn.Linear(1, 1)
    for transform in torch.sqrt, lambda x: layer(x[:, None]):
        fit = kose.calibrate(model, waits, transform=transform, seed=0)
        assert fit._record.gradients == "pathwise"
        assert {"service.rate": 2} in fit.confidence_set(0.999)


def test_draws_that_a_transform_spoils_are_counted():
    data = np.abs(np.random.default_rng(0).normal(3, 1, 200))
    fit = kose.calibrate(Normal(Parameter(), 1), data, transform=torch.sqrt, seed=0)
    assert "failed_draws" in codes(fit)
    assert {"mean": 3} in fit.confidence_set(0.999)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"transform": 3}, "must be a function"),
        ({"transform": lambda x: x.mean()}, "keep a row for each"),
        ({"transform": lambda x: x.numpy()}, "not a tensor"),
        ({"transform": lambda x: x - x.mean()}, "fixed function of each row"),
        ({"transform": lambda x: x + torch.randn_like(x)}, "fixed function of each row"),
        ({"transform": torch.log}, "NaN or infinity for .* first at index"),
        ({"transform": torch.ones_like}, "equal under transform"),
        ({"scale": [1, 2]}, "a divisor for each"),
        ({"scale": [0]}, "positive"),
        ({"scale": "yes"}, "scale must be"),
        ({"window": 0}, "at least 1"),
        ({"window": 2.5}, "whole number"),
        ({"window": 301}, "longer than the series"),
        ({"window": 299}, "too few windows"),
        ({"window": 5}, r"\(296, 5\), but one draw of the model has 1"),
        ({"window": 2, "groups": range(300)}, "change within every window"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        kose.calibrate(NORMAL, DATA, **options)


def test_windows_stay_within_a_group_and_a_set_of_conditions():
    series = pandas.DataFrame({"a": np.arange(12.0), "b": -np.arange(12.0)})
    needs, rows = Normal(Condition("z"), 1).needs, {"z": [0] * 3 + [1] * 9}
    found = prepare(
        series, 1, needs, window=3, groups=np.arange(12) // 4, conditions=rows, scale=False
    )
    assert found.rows[:, 0].tolist() == [0, 4, 5, 8, 9]
    assert found.rows[1].tolist() == [4, -4, 5, -5, 6, -6]
    assert found.features.columns[:3] == ("a[0]", "b[0]", "a[1]")
    assert found.conditions["z"].tolist() == [0, 1, 1, 1, 1]
    assert found.dependence.groups.tolist() == [0, 1, 1, 2, 2]


def test_windows_are_worth_less_as_the_series_remembers_more_unless_lags_are_given():
    def shown(persistence, **options):
        series = StochasticVolatility(persistence, 1, 0.4, 5000).sample(1, seed=0)[0]
        found = prepare(series, 1, (), window=5, **options)
        return found.dependence.given(np.abs(found.rows).mean(1, keepdims=True))

    assert shown(0.0).worth == pytest.approx(5000 / 5, rel=0.25)  # by their overlap alone
    assert shown(0.97).worth < shown(0.0).worth / 2  # though the returns are uncorrelated
    assert (shown(0.97, lags=7).lags, shown(0.97, lags=0).lags) == (7, 0)


def test_the_windows_of_a_rising_series_are_not_taken_for_sorted_rows():
    found = prepare(np.random.default_rng(0).random(300).cumsum(), 1, (), window=2)
    assert found.dependence.given(found.rows[:, :1]).worth < 30


def test_a_moving_average_from_one_series():
    first, second = (Parameter(0.0, lower=-1, upper=1) for _ in range(2))
    model = kose.Model(moving_average, first=first, second=second, steps=5)
    series = moving_average_series(1000, np.random.default_rng(0))
    fit = kose.calibrate(model, series, window=5, seed=0)
    assert {"first": 0.6, "second": 0.2} in fit.confidence_set(0.999)
    assert max(fit.std_errors.values()) < 0.1
    assert "996 windows of 5 steps, worth about" in str(fit)
    assert fit.score(series) == pytest.approx(fit._best.loss, rel=0.01)


def test_a_transform_that_fails_only_where_the_search_strays_is_not_warned_of():
    """The search tries volatilities so wild that a block's returns underflow to zero."""
    failures = []

    def watched(windows):
        found = volatility(windows)
        failures.append(int((found.isinf().any(1) & windows.isfinite().flatten(1).all(1)).sum()))
        return found

    model = StochasticVolatility(Parameter(), Parameter(), Parameter(), 20)
    series = returns(5000, np.random.default_rng(3))
    fit = kose.calibrate(model, series, window=20, transform=watched, seed=3)
    assert any(failures)
    assert "failed_draws" not in codes(fit)


def test_the_pounds_volatility(measured):
    """Against an independent fit, on the halves of each window and with 80 lags."""
    pound = pandas.read_csv(measured("gbpusd_1981_1985_returns.csv")).iloc[:, -1]
    model = StochasticVolatility(Parameter(), Parameter(), Parameter(), 20)
    fit = kose.calibrate(model, pound - pound.mean(), window=20, transform=volatility, seed=0)
    for name, value, error in (
        ("phi", 0.953, 0.033),
        ("kappa", 0.593, 0.045),
        ("sigma", 0.201, 0.06),
    ):
        assert fit.theta[name] == pytest.approx(value, abs=error)
        assert error / 2 < fit.std_errors[name] < 2 * error
