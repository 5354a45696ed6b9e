"""Each output beside the fit, the plots that lead with the worst, samples, and suggested runs."""

from concurrent.futures import ThreadPoolExecutor, as_completed

import matplotlib.pyplot
import numpy as np
import pytest
import torch

import kose_ext as kose
from kose_ext import Condition, Parameter
from kose_ext.models import parallel

pytestmark = pytest.mark.filterwarnings("ignore::kose_ext.CalibrationWarning")
matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    matplotlib.pyplot.close("all")


def wards(n, rng, mean, sd):
    return {f"ward {k}": rng.normal(mean * k, sd, n) for k in range(1, 11)}


def torch_wards(n, mean, sd):
    return {f"ward {k}": mean * k + sd * torch.randn(n) for k in range(1, 11)}


@pytest.mark.parametrize("wrap", [kose.BlackBox, kose.Model])
@pytest.mark.parametrize(
    ("shift", "times", "verdict"),
    [(1.5, 1, "too low"), (0, 2.5, "too narrow"), (0, 0.3, "too wide")],
)
def test_the_one_wrong_output_comes_first(wrap, shift, times, verdict):
    data = wards(200, np.random.default_rng(0), 2, 1)
    data["ward 6"] = 12 + shift + times * (data["ward 6"] - 12)
    simulate = wards if wrap is kose.BlackBox else torch_wards
    fit = kose.calibrate(
        wrap(simulate, mean=Parameter(1.0), sd=Parameter(2.0, lower=0)), data, seed=0
    )
    name, worst = next(iter(fit.outputs.items()))
    assert (name, worst.verdict) == ("ward 6", verdict)
    assert (worst.observed, worst.observed_spread) == pytest.approx(
        (data[name].mean(), data[name].std())
    )
    assert worst.fitted == pytest.approx(6 * fit.theta["mean"], abs=0.2)
    assert worst.fitted_spread == pytest.approx(fit.theta["sd"], rel=0.15)
    assert "Missed     ward 6" in repr(fit)

    figure = fit.plot()
    assert figure.axes[0].get_yticklabels()[0].get_text() == f"ward 6 ({verdict})"
    assert figure.axes[1].get_xlabel() == "ward 6"
    assert "The 4 worst of 10 outputs" in figure.get_suptitle()
    titles = [[a.get_title() for a in fit.plot(search).axes] for search in (False, True)]
    assert ["Path of the search" in each for each in titles] == [False, True]


def test_missing_cells_are_left_out_of_an_outputs_mean(tmp_path):
    rng = np.random.default_rng(0)
    data = {k: np.where(rng.random(80) < 0.3, np.nan, v) for k, v in wards(80, rng, 2, 1).items()}
    model = kose.Model(torch_wards, mean=Parameter(1.0), sd=Parameter(2.0, lower=0))
    fit = kose.calibrate(model, data, missing="mask", seed=0)
    for name, each in fit.outputs.items():
        assert each.observed == pytest.approx(np.nanmean(data[name]))
        assert abs(each.distance) < 6
    fit.save(tmp_path / "fit.json")
    assert kose.load(tmp_path / "fit.json").outputs == fit.outputs


def test_a_band_of_several_curves_has_a_panel_for_each():
    def curves(n, rng, rate):
        steps = rng.exponential(rate, (n, 8)).cumsum(1)
        return {"ill": steps, "well": -steps}

    box = kose.BlackBox(curves, rate=Parameter(1.0, lower=0))
    figure = kose.calibrate(box, curves(60, np.random.default_rng(0), 2), seed=0).band().plot()
    assert [(a.get_xlabel(), a.get_ylabel()) for a in figure.axes] == [
        ("step", "ill"),
        ("step", "well"),
    ]
    assert [len(a.lines[0].get_xdata()) for a in figure.axes] == [8, 8]


def test_a_sample_has_the_intervals_and_the_correlation():
    data = kose.models.Gamma(2.0, 3.0).sample(100, seed=0)
    fit = kose.calibrate(kose.models.Gamma(Parameter(), Parameter()), data, seed=0)
    sample = fit.sample(200_000)
    for name, ends in fit.intervals().items():
        np.testing.assert_allclose(np.quantile(sample[name], [0.025, 0.975]), ends, rtol=0.03)
    correlation = fit.covariance[0, 1] / np.prod(list(fit.std_errors.values()))
    assert np.corrcoef(np.log(list(sample.values())))[0, 1] == pytest.approx(correlation, abs=0.03)
    assert (fit.sample(5)["rate"] == fit.sample(5)["rate"]).all()
    assert (fit.sample(5, seed=1)["rate"] != fit.sample(5)["rate"]).all()


def test_first_runs_fill_the_bounds():
    box = kose.BlackBox(
        None,
        rate=Parameter(lower=2, upper=4),
        beds=Parameter(lower=1, upper=4, integer=True),
        shares=kose.Probabilities(3),
        site=Condition("site"),
    )
    runs = kose.suggest(box, 256, seed=0, conditions={"site": ["north", "south"]})
    assert np.histogram(runs["rate"], 8, (2, 4))[0].tolist() == [32] * 8
    assert np.bincount(runs["beds"]).tolist() == [0, 64, 64, 64, 64]
    np.testing.assert_allclose(sum(runs[f"shares[{k}]"] for k in range(3)), 1)
    assert (runs["site"] == "north").sum() == 128
    assert len(set(runs["seed"])) == 256
    with pytest.raises(ValueError, match="rate lacks one"):
        kose.suggest(kose.BlackBox(None, rate=Parameter(lower=0)), 10)


def test_an_answer_outside_the_runs_is_said_and_suggestions_lead_to_it():
    rng, box = np.random.default_rng(0), kose.BlackBox(None, mean=Parameter(lower=0, upper=100))
    data, table = rng.normal(30, 3, 100), {"mean": rng.uniform(5, 12, 200)}
    table["y"] = rng.normal(table["mean"], 3)
    fit = kose.calibrate(box, data, runs=table, seed=0)
    assert "outside_the_runs" in [each.code for each in fit.warnings]
    assert fit.intervals()["mean"] == (0, 100)
    seeds = []
    for _ in range(4):
        runs = kose.suggest(box, 200, fit, seed=0)
        seeds += runs["seed"].tolist()
        new = {"mean": runs["mean"], "y": rng.normal(runs["mean"], 3)}
        table = {name: np.append(each, new[name]) for name, each in table.items()}
        fit = kose.calibrate(box, data, runs=table, seed=0)
    assert "outside_the_runs" not in [each.code for each in fit.warnings]
    assert fit.theta["mean"] == pytest.approx(data.mean(), abs=1.5)
    assert len(set(seeds)) == 800


def test_a_whole_wave_is_in_flight_at_once(monkeypatch):
    def counted(futures):
        sizes.append(len(futures))
        return as_completed(futures)

    def run(seed, mean):
        return np.random.default_rng(seed).normal(mean)

    sizes, box = [], kose.BlackBox.from_run(run, budget=1500, mean=Parameter(0.0))
    monkeypatch.setattr(parallel, "as_completed", counted)
    with ThreadPoolExecutor(2) as pool:
        fit = kose.calibrate(box, np.random.default_rng(0).normal(size=50), executor=pool, seed=0)
    assert sum(each for each in sizes if each >= 16) > 0.9 * fit.draws
