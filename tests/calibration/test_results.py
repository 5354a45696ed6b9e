"""Showing, plotting and saving a fit."""

import json
import math
import os
import pickle
import pickletools
from pathlib import Path
from unittest import mock

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot

import kose_ext as kose
from kose_ext import Parameter
from kose_ext.calibration.calibrate import quiet_fit
from kose_ext.models import Exponential, GAndK
from studies.experiments import LAMBDA, MU, experiment

matplotlib.use("agg")
FIXTURES = Path(__file__).parents[1] / "fixtures"
AWKWARD = "<b>$_{&</b>$"


def _fits():
    setting, data = experiment(4, 0.4), Exponential(2).sample(200, seed=0)
    idle = kose.Model(
        lambda n, mu, **_: mu + torch.randn(n), mu=Parameter(0.0), **{AWKWARD: Parameter(1.0)}
    )
    vector = kose.Model(lambda n, w: w + torch.randn(n, 5), w=Parameter([0.0] * 5))
    return {
        "one": lambda: quiet_fit(
            Exponential(Parameter()), data, kose.Gaussian(), seed=0, optimizer=kose.FixedSample(99)
        ),
        "two minima": lambda: quiet_fit(setting.model, setting.target.sample(1000, seed=1), seed=0),
        "four": lambda: quiet_fit(GAndK(*(Parameter() for _ in range(4))), data, seed=0, lags=3),
        "five": lambda: quiet_fit(vector, vector.sample(60, {"w": range(5)}, seed=0), seed=0),
        "unbounded": lambda: quiet_fit(idle, data, seed=0),
    }


@pytest.fixture(scope="module", params=_fits())
def fit(request):
    return _fits()[request.param]()


def test_a_saved_fit_is_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    text = (tmp_path / "fit.json").read_text()
    assert list(json.loads(text, parse_constant=pytest.fail))[:3] == [
        "format",
        "theta",
        "std_errors",
    ]
    for copy in kose.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert (copy._json(), str(copy), copy.warnings) == (text, str(fit), fit.warnings)
        np.testing.assert_array_equal(copy.covariance, fit.covariance)
        for method in "ellipsoid", "paper":
            assert (
                copy.confidence_set(0.9, method).intervals
                == fit.confidence_set(0.9, method).intervals
            )
            assert fit.theta in copy.confidence_set(0.9, method)
        with pytest.raises(ValueError, match="needs the simulator"):
            copy.confidence_set(method="score")


def test_the_plot_shows_every_parameter_and_minimum(fit, tmp_path):
    figure = fit.plot(search=True)
    figure.savefig(tmp_path / "fit.png", dpi=40)
    sets = [panel for panel in figure.axes if panel.get_title() == "95% set"]
    labels = {
        label.replace("\\", "")
        for panel in sets
        for label in (panel.get_xlabel(), panel.get_ylabel())
    }
    assert labels >= set(fit.theta)
    marked = [line.get_xdata()[0] for line in sets[0].lines if line.get_marker() == "o"]
    assert marked == pytest.approx(
        [next(iter(each.values())) for each in (fit.theta, *fit.competing_minima)]
    )
    pyplot.close(figure)


def test_names_are_escaped_in_a_notebook():
    page = _fits()["unbounded"]()._repr_html_()
    assert "&lt;b&gt;$_{&amp;&lt;/b&gt;$" in page
    assert AWKWARD not in page


def as_first_released(fit):
    """Its table had the joint set's intervals."""
    joint = fit._record.default_set()
    with mock.patch.object(type(fit._record), "default_set", return_value=joint):
        return str(fit)


def holds(now, then):
    """Whether a document has all that an earlier one had."""
    if isinstance(then, dict):
        return all(key == "format" or holds(now[key], each) for key, each in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


def test_format_1_opens_for_good():
    fit = kose.load(FIXTURES / "fit_format_1.json")
    assert f"{as_first_released(fit)}\n" == (FIXTURES / "fit_format_1.txt").read_text(
        encoding="utf-8"
    )
    region = fit.confidence_set()
    assert {LAMBDA: 0.0262, MU: 1.038} in region
    assert {LAMBDA: 4.485, MU: 13.25} in region
    assert {LAMBDA: 0.3, MU: 3} not in region


def _changed(**members):
    return lambda text: json.dumps({**json.loads(text), **members})


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (_changed(format=7), "format 7, from a newer"),
        (_changed(format="1"), "damaged"),
        (_changed(minima=[]), "damaged"),
        (_changed(converged="yes"), "damaged"),
        (_changed(theta={LAMBDA: 1, MU: 1}), '"theta" does not agree'),
        (_changed(paths=[[[1]]]), "shape"),
        (lambda text: text[:-99], "damaged"),
        (lambda text: text.replace('"hessian"', '"other"'), "'hessian' is missing"),
        (lambda text: text.replace('"dof": ', '"dof": -'), "impossible"),
        (lambda text: text.replace('"loss": ', '"loss": NaN, "was": '), "damaged"),
        (lambda text: "[]", "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, damage, words):
    (tmp_path / "fit.json").write_text(damage((FIXTURES / "fit_format_1.json").read_text()))
    with pytest.raises(ValueError, match=words):
        kose.load(tmp_path / "fit.json")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*fit\.json"):
        kose.load(FIXTURES / "fit_format_1.json").save(path)
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "old")]


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda fit: fit.confidence_set(95), ValueError),
        (lambda fit: fit.confidence_set(method="box"), ValueError),
        (lambda fit: {MU: 1} in fit.confidence_set(), ValueError),
        (lambda fit: (1, 1) in fit.confidence_set(), TypeError),
    ],
)
def test_bad_questions_are_refused(call, error):
    fit = kose.load(FIXTURES / "fit_format_1.json")
    assert {LAMBDA: math.nan, MU: 1} not in fit.confidence_set()
    with pytest.raises(error):
        call(fit)


def opened_whole(name):
    saved = json.loads((FIXTURES / name).read_text())
    fit = kose.load(FIXTURES / name)
    assert fit.theta == pytest.approx(saved.pop("theta"))
    assert fit.std_errors == pytest.approx(saved.pop("std_errors"))
    assert holds(json.loads(fit._json(data=True)), saved)
    return fit


def test_format_3_opens_whole():
    """A Fisher fit, with a warning that is no longer given."""
    fit = opened_whole("fit_format_3.json")
    assert [each.code for each in fit.warnings] == ["serial_dependence"]


def test_format_3_with_an_infinite_loss_is_damaged(tmp_path):
    saved = json.loads((FIXTURES / "fit_format_3.json").read_text())
    saved["minima"][0]["loss"] = "Infinity"
    (tmp_path / "fit.json").write_text(json.dumps(saved))
    with pytest.raises(ValueError, match=r"damaged.*stands where a number should"):
        kose.load(tmp_path / "fit.json")


def test_format_4_opens_whole():
    """A censored queue with a fixed value and an estimated one."""
    fit = opened_whole("fit_format_4.json")
    assert all(word in repr(fit) for word in ("Fixed", "Estimated", "Censored"))


def test_a_fit_pickled_by_the_first_release_opens_whole():
    """The file holds each fit with its JSON and its summary, as commit ea2874f gave them."""
    for fit, saved, summary in pickle.loads((FIXTURES / "fits_format_1.pickle").read_bytes()):
        assert isinstance(fit, kose.Fit)
        assert as_first_released(fit) == summary
        now, then = json.loads(fit._json(data=True)), json.loads(saved)
        for name in "theta", "std_errors":  # computed again, so rounded as this machine does
            values = [list(map(float, each.pop(name).values())) for each in (now, then)]
            np.testing.assert_allclose(*values, rtol=1e-12)
        assert holds(now, then)
        assert fit.theta in pickle.loads(pickle.dumps(fit)).confidence_set()


def test_a_pickle_holds_the_saved_json_and_no_internal_name(fit):
    strings = [
        each for _, each, _ in pickletools.genops(pickle.dumps(fit)) if isinstance(each, str)
    ]
    assert strings == ["kose_ext", "Fit", fit._json()]
