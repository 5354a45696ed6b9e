"""Fits in which each row has its own conditions."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pandas
import pytest
import torch

import kose_ext as kose
from doubts import codes
from kose_ext import Condition, Parameter
from kose_ext.calibration.preparation import make_target
from kose_ext.models import Exponential, Normal, Queue
from sampling import at_least, covered, plausible
from studies.collected import (
    COUNTS,
    LINE,
    least_squares_errors,
    line_in_numpy,
    on_a_line,
    shifts,
    sorted_conditions,
    staffed,
)

pytestmark = pytest.mark.filterwarnings("ignore::kose_ext.CalibrationWarning")
matplotlib.use("agg")

Z, M = Condition("z"), 200
ROWS, DATA = {"z": sorted_conditions(M)}, on_a_line(M, np.random.default_rng(0))
TRUTH = {"intercept": 1, "slope": 2, "sd": 0.5}
SPREAD = Normal(Z, Parameter())


def near(fit, truth):
    """Within a 99.9% set that is bounded."""
    point = {name: truth[name] for name in fit.theta}
    finite = np.isfinite(list(fit.std_errors.values())).all()
    return fit.converged and finite and point in fit.confidence_set(0.999)


@pytest.mark.parametrize("kernel", [kose.Riesz(), kose.Gaussian(1.0)], ids=str)
def test_the_sums_are_those_of_a_batch_of_ensembles(kernel):
    data, draws = torch.randn(5, 2).double(), torch.randn(3 * 5, 2).double().requires_grad_()
    target = make_target(SPREAD, data, kernel, None, conditions={"z": range(5)}, scale=False)
    sums, rows, jacobian = target.sums, target.all_rows, torch.randn(1, 15, 2).double()
    ensembles = draws.unflatten(0, (3, 5)).transpose(0, 1)
    each = kose.reference.kernel_score(ensembles, data[:, None], kernel, reduction="none")
    (gradient,) = torch.autograd.grad(each.mean(), draws)
    draws, each = draws.detach(), each.detach()
    torch.testing.assert_close(sums.score(draws, rows, True), (each.mean(), gradient))
    np.testing.assert_allclose(sums.row_scores(draws, rows), each)
    by_row = 5 * (gradient * jacobian).reshape(3, 5, 2).sum((0, 2))
    np.testing.assert_allclose(sums.row_gradients(draws, jacobian, rows)[:, 0], by_row)


@pytest.mark.parametrize("kernel", [kose.Riesz(), kose.Gaussian(1.0)], ids=str)
def test_rows_with_equal_conditions_pool_their_draws(kernel):
    z = torch.tensor([2, 0, 1, 2, 3, 0, 2, 4, 4])
    data, draws = torch.randn(9, 1).double(), torch.randn(3 * 9, 1).double().requires_grad_()
    target = make_target(SPREAD, data, kernel, None, conditions={"z": z})
    sums, rows, jacobian = target.sums, target.all_rows, torch.randn(2, 27, 1).double()
    pools = [draws[z.tile(3) == each] for each in z]
    each = [
        kose.reference.kernel_score(a, b[None], kernel) for a, b in zip(pools, data, strict=True)
    ]
    gradients = torch.stack([torch.autograd.grad(a, draws)[0] for a in each])
    draws, each = draws.detach(), torch.stack(each).detach()
    torch.testing.assert_close(sums.score(draws, rows, True), (each.mean(), gradients.mean(0)))
    np.testing.assert_allclose(sums.row_scores(draws, rows), each)
    by_row = torch.einsum("ind,pnd->ip", gradients, jacobian)
    np.testing.assert_allclose(sums.row_gradients(draws, jacobian, rows), by_row)


def test_a_line_is_nearly_as_precise_as_least_squares():
    data = on_a_line(1000, np.random.default_rng(0))
    fit = kose.calibrate(LINE, data, conditions={"z": sorted_conditions(1000)}, seed=0)
    assert near(fit, TRUTH)
    assert not fit.warnings
    ratios = [fit.std_errors[name] for name in ("intercept", "slope")] / least_squares_errors(1000)
    assert ratios == pytest.approx(1.04, abs=0.2)  # one fit's errors are good to about 5%


@pytest.mark.long
def test_sets_cover_and_the_exactness_test_keeps_its_level():
    truth, rows = {"service.rate": 1.0}, shifts(100)
    model, target = staffed(Exponential(Parameter())), staffed(Exponential(1))
    study = kose.coverage_study(model, target, 100, 100, theta_star=truth, conditions=rows, seed=0)
    assert plausible(*covered(study), 0.95)
    samples = (target.sample(100, conditions=rows, seed=k) for k in range(60))
    fits = (kose.calibrate(model, each, conditions=rows, seed=0) for each in samples)
    assert at_least(sum(fit.inexactness.p_value > 0.05 for fit in fits), 60, 0.95)


def test_a_study_finds_its_own_optimum():
    study = kose.coverage_study(SPREAD, Normal(Z, 2), M, 1, conditions=ROWS, seed=0)
    assert study.theta_star["sd"] == pytest.approx(2, abs=0.03)


def test_a_missed_bend_is_inexactness_and_not_serial_dependence():
    fit = kose.calibrate(LINE, DATA + 0.5 * ROWS["z"] ** 2, conditions=ROWS, seed=0)
    plain = kose.calibrate(LINE, DATA + 0.5 * ROWS["z"] ** 2, conditions=ROWS, lags=0, seed=0)
    assert plain.inexactness.p_value < 1e-6
    assert fit.inexactness.p_value < 0.05  # the order takes a little of the bend for dependence
    assert fit.std_errors == pytest.approx(plain.std_errors, rel=0.5)


def test_true_serial_dependence_is_still_seen():
    noise = np.convolve(np.random.default_rng(0).normal(size=M + 5), np.ones(6), "valid")
    rows = {"z": np.repeat(ROWS["z"][::10], 10)[:M]}
    fit, plain = (
        kose.calibrate(LINE, rows["z"] + noise, conditions=rows, lags=k, seed=0) for k in (None, 0)
    )
    assert fit.std_errors["slope"] > 1.6 * plain.std_errors["slope"]


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": kose.Gaussian()},
        {"kernel": kose.Laplacian()},
        {"kernel": kose.InverseMultiquadric()},
        {"kernel": kose.Riesz(1.5)},
        {"optimizer": kose.Adam(steps=300, lr=0.1, average=50)},
        {"optimizer": kose.FixedSample(1000)},
        {"lags": 3},
        {"transform": torch.asinh, "scale": True},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_kernel_optimiser_and_set(options):
    data = Normal(Z, 0.5).sample(M, conditions=ROWS, seed=0)
    fit = kose.calibrate(SPREAD, data, conditions=ROWS, seed=0, **options)
    assert near(fit, TRUTH)
    assert fit.std_errors["sd"] < 0.08
    for method in "score", "paper":
        ends = fit.confidence_set(method=method).intervals["sd"]
        assert ends == pytest.approx(fit.intervals()["sd"], abs=1.5 * fit.std_errors["sd"])


def test_noise_far_below_the_conditions_effect():
    data = 1 + 2e3 * ROWS["z"] + 0.01 * np.random.default_rng(0).normal(size=M)
    fit = kose.calibrate(LINE, data, conditions=ROWS, seed=0)
    assert near(fit, {"intercept": 1, "slope": 2e3, "sd": 0.01})


def test_the_thread_count_changes_nothing(threads):
    fits = []
    for count in 1, 2:
        threads(count)
        fits.append(kose.calibrate(LINE, DATA, conditions=ROWS, seed=0)._json())
    assert fits[0] == fits[1]


def test_little_noise_among_conditions_that_have_no_near_neighbours():
    def surface(n, x, y, z, w, sd):
        return w[0] * x + w[1] * y * z + sd * torch.randn(n)

    rows, truth = dict(zip("xyz", torch.randn(3, M), strict=True)), {"w": [2, 3], "sd": 0.02}
    known = {name: Condition(name) for name in rows}
    model = kose.Model(surface, **known, w=Parameter([0.0, 0]), sd=Parameter(1.0, lower=0))
    fit = kose.calibrate(model, model.sample(M, truth, rows, seed=0), conditions=rows, seed=0)
    assert truth in fit.confidence_set(0.999)
    assert max(fit.std_errors.values()) < 0.003


def test_a_parameter_that_acts_on_few_rows():
    rows = {"z": np.arange(1000) % 50 == 0}
    fit = kose.calibrate(LINE, LINE.sample(1000, TRUTH, rows, seed=0), conditions=rows, seed=0)
    assert near(fit, TRUTH)
    assert "biased_gradient" not in codes(fit)


@pytest.mark.parametrize("m", [12, 50, 300])
def test_a_budget_is_refused_or_kept_to(m):
    rows, outcomes = {"z": np.arange(m) % 3}, set()
    data = 1 + 2 * rows["z"] + 0.5 * np.random.default_rng(0).normal(size=m)
    for budget in np.geomspace(4000, 40_000, 9).astype(int).tolist():
        given = {"z": Z, "intercept": Parameter(0.0), "slope": Parameter(0.0), "budget": budget}
        try:
            fit = kose.calibrate(
                kose.BlackBox(line_in_numpy, **given), data, conditions=rows, seed=0
            )
            outcomes.add(fit.draws <= budget)
        except ValueError as error:
            outcomes.add("too small" in str(error))
    assert outcomes == {True}
    assert fit.theta["slope"] == pytest.approx(2, abs=0.6)


def test_a_constant_condition_leaves_a_slope_unidentified():
    fit = kose.calibrate(LINE, DATA, conditions={"z": 1.5}, seed=0)
    assert "unidentified" in codes(fit)
    assert fit.std_errors["slope"] == fit.std_errors["intercept"] == np.inf


def test_jumps_are_found_and_differenced():
    """The effect is odd in z, so it cancels over the rows."""

    def choice(n, z, slope):
        return (torch.rand(n) < torch.sigmoid(slope * z)).double()

    model, rows = kose.Model(choice, z=Z, slope=Parameter(0.3)), {"z": np.linspace(-2, 2, 400)}
    data = model.sample(400, {"slope": 1}, rows, seed=0)
    fit = kose.calibrate(model, data, conditions=rows, seed=0)
    assert codes(fit) == ["biased_gradient"]
    assert near(fit, {"slope": 1})
    assert fit.std_errors["slope"] == pytest.approx(0.113, rel=0.35)  # the likelihood's


@pytest.mark.parametrize("seed", range(3))
def test_counts_that_share_no_random_numbers_and_have_no_gradient(seed):
    rows, truth = {"z": np.random.default_rng(seed).normal(size=400)}, {"level": 1, "slope": 0.5}
    data = COUNTS.sample(400, truth, rows, seed=seed)
    fit = kose.calibrate(COUNTS, data, conditions=rows, seed=seed)
    assert codes(fit) == ["biased_gradient"]
    assert near(fit, truth)


def test_frames_in_different_orders_are_not_paired_silently():
    frame = pandas.DataFrame({**ROWS, "y": DATA})
    with pytest.raises(ValueError, match="different indices"):
        kose.calibrate(SPREAD, frame.y[::-1], conditions=frame, seed=0)
    kose.calibrate(SPREAD, frame.y[::-1], conditions=frame[::-1], seed=0)


def test_failed_draws_are_made_again_under_their_own_conditions():
    def flaky(n, z, sd, chance):
        return (100 * z + sd * torch.randn(n)).where(torch.rand(n) >= chance(z), torch.nan)

    data = 100 * ROWS["z"] + 0.5 * np.random.default_rng(0).normal(size=M)
    given = {"z": Z, "sd": Parameter(1.0, lower=0)}
    model = kose.Model(flaky, **given, chance=lambda z: 0.004)
    fit = kose.calibrate(model, data, conditions=ROWS, seed=0)
    assert codes(fit) == ["failed_draws"]
    assert near(fit, TRUTH)
    with pytest.raises(RuntimeError, match=r"every draw at .*'z': 3"):
        kose.calibrate(kose.Model(flaky, **given, chance=lambda z: z == 3), data, conditions=ROWS)


def test_a_black_box_with_workers_and_a_checkpoint(tmp_path):
    calls = []

    def simulate(n, rng, z, slope):
        calls.append(type(z))
        return line_in_numpy(n, rng, z, 1, slope)

    rows = {"z": np.resize([-1.0, 0.5, 2, 3], 60)}
    model = kose.BlackBox(simulate, z=Z, slope=Parameter(1.0), budget=20_000)
    data, options = model.sample(60, {"slope": 2}, rows, seed=0), {"seed": 0, "conditions": rows}
    fit = kose.calibrate(model, data, checkpoint=tmp_path / "kept", **options)
    assert near(fit, TRUTH)
    assert fit.draws <= 20_000
    assert fit.std_errors["slope"] == pytest.approx(0.5 / np.linalg.norm(rows["z"]), rel=0.6)
    assert set(calls) == {float}
    with ThreadPoolExecutor(2) as pool:
        assert kose.calibrate(model, data, executor=pool, **options).theta == fit.theta
    calls.clear()
    assert kose.calibrate(model, data, checkpoint=tmp_path / "kept", **options).theta == fit.theta
    assert len(calls) <= 300  # to see that it is the same simulator
    with pytest.raises(ValueError, match="other data"):
        kose.calibrate(model, data, checkpoint=tmp_path / "kept", conditions={"z": -rows["z"]})
    many = kose.calibrate(model, data.tile(10), conditions={"z": np.tile(rows["z"], 10)}, seed=0)
    assert many.draws <= 20_000
    assert many.theta["slope"] == pytest.approx(fit.theta["slope"], abs=2 * fit.std_errors["slope"])


def test_an_integer_under_conditions():
    servers, rows = Parameter(lower=1, upper=8, integer=True), {"z": np.linspace(1, 2.8, 100)}
    model = Queue(Exponential(Z), Exponential(1), servers, customers=20)
    fit = kose.calibrate(
        model, model.sample(100, {"servers": 3}, rows, seed=0), conditions=rows, seed=0
    )
    assert fit.intervals() == {"servers": (3, 3)}


def test_the_new_facts_are_saved_shown_and_plotted(tmp_path):
    data = pandas.Series(DATA, name="height")
    fit = kose.calibrate(LINE, data, conditions=ROWS, scale=True, seed=0)
    fit.save(tmp_path / "fit.json")
    for each in kose.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert (each._json(), str(each)) == (fit._json(), str(fit))
    assert "Columns    height\nConditions z -1 to 3\nDivided by 2." in str(fit)
    rows = fit._record.by_row
    np.testing.assert_allclose(rows.observed[:, 0], DATA)
    np.testing.assert_allclose(rows.mean[:, 0], 1 + 2 * ROWS["z"], atol=0.4)
    assert plausible(((rows.low < rows.observed) & (rows.observed < rows.high)).sum(), M, 0.9)
    assert plausible((rows.ranks < 0.25).sum(), M, 0.25)
    figure = kose.load(tmp_path / "fit.json").plot()
    assert [each.get_title() for each in figure.axes[:2]] == ["height", "Ranks: height"]
    matplotlib.pyplot.close(figure)
