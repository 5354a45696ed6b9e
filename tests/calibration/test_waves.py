"""The solver's parts, each alone. On a normal location the energy score has H = 1 / √π."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import kose_ext as kose
from kose_ext import Parameter
from kose_ext.calibration.core import solve
from kose_ext.calibration.core.design import Design
from kose_ext.calibration.core.minimum import held_minimum
from kose_ext.calibration.core.problem import Budget, Problem
from kose_ext.calibration.core.ranking import ranked
from kose_ext.calibration.core.runs import Runs
from kose_ext.calibration.core.sandwich import sandwich
from kose_ext.calibration.core.surface import Surface
from kose_ext.calibration.moments.gradient import Gradients, Stencil
from kose_ext.calibration.moments.kernel import KernelWave
from kose_ext.calibration.moments.tabled import Tabled, TableWave
from kose_ext.calibration.preparation import make_target
from kose_ext.models import Gamma, GAndK, LogNormal

M = 1000
ERROR = math.sqrt(math.pi / 3 / M)
DATA = stats.norm.ppf((np.random.default_rng(0).permutation(M) + 0.5) / M)  # the minimum is at 0


def posed(model=None, data=DATA, kernel=None, seed=0, **bounds):
    model = model or kose.Model(lambda n, mu: mu + torch.randn(n), mu=Parameter(1.0, **bounds))
    target = make_target(model, data, kernel or kose.Riesz(), None, lags=0)
    return Problem(model, target, Budget(), seed)


def design_at(problem, theta, widths, size=0):
    return Design(problem.link.identity(), np.atleast_1d(theta), np.diag([*widths]), size)


def from_a_table(kind, centre, width, n=20_000, **bounds):
    """No simulator has a part in it."""
    problem, rng = posed(**bounds), np.random.default_rng(0)
    design = design_at(problem, centre, [width])
    theta = design.points(200, rng).repeat(n // 400, 0)
    runs = Runs.of(theta, np.zeros(n, int), theta + rng.normal(size=(n, 1)))
    return kind(problem, design, runs, None)


@pytest.mark.parametrize(("kind", "error"), [(TableWave, M**-0.5), (KernelWave, ERROR)])
def test_a_table_gives_the_minimum_and_its_error(kind, error):
    taken = solve.step(wave := from_a_table(kind, 0.1, 0.3))
    found = sandwich(wave.problem.target, wave, taken.moments)
    assert taken.inside
    assert abs(found.theta[0]) < 4 * math.sqrt(found.noise_covariance[0, 0]) < 2 * error
    assert math.sqrt(found.data_covariance[0, 0]) == pytest.approx(error, rel=0.1)
    assert wave.problem.budget.used == 0


def test_a_step_keeps_nothing():
    wave = from_a_table(TableWave, 0.1, 0.3)
    first, second = solve.step(wave).design, solve.step(wave).design
    assert (first.centre, first.shape) == (second.centre, second.shape)


@pytest.mark.parametrize("kind", [TableWave, KernelWave])
def test_far_from_the_minimum_a_step_is_cut_and_the_design_grows(kind):
    taken = solve.step(wave := from_a_table(kind, 1.0, 0.1))
    assert not taken.inside
    assert 0.8 < taken.design.theta[0] < 0.95
    assert taken.design.widths > wave.design.widths


def test_a_design_that_is_too_wide_narrows():
    assert solve.step(from_a_table(TableWave, 0.0, 3.0)).design.widths < 1.5


def rare_events(centre, width):
    """A table in which an event's chance is e^θ, beside data in which it is 0.02."""
    n, rng = 400_000, np.random.default_rng(0)
    problem = posed(data=1.0 * (np.arange(M) < 0.02 * M))
    design = design_at(problem, centre, [width])
    theta = design.points(400, rng).repeat(n // 800, 0)
    runs = Runs.of(theta, np.zeros(n, int), 1.0 * (rng.random((n, 1)) < np.exp(theta)))
    return TableWave(problem, design, runs, None)


def test_a_wave_that_no_quadratic_fits_narrows_and_stays():
    found = solve.step(rare_events(-6.0, 2.5)).design
    assert found.theta[0] == pytest.approx(-6)
    assert found.widths * found.link.units < 2


def test_points_whose_noise_differs_do_not_pass_for_a_bad_fit():
    """The mean is a straight line. Points with few runs have a higher chance, and more noise."""
    problem, rng = posed(data=1.0 * (np.arange(M) % 50 == 0)), np.random.default_rng(0)
    chances = np.append(rng.uniform(0, 0.2, 2000).repeat(2), rng.uniform(0, 0.01, 1000).repeat(32))[
        :, None
    ]
    runs = Runs.of(
        chances, np.zeros(len(chances), int), 1.0 * (rng.random(chances.shape) < chances)
    )
    assert TableWave(problem, design_at(problem, 0.02, [0.05]), runs, None).holds_at(np.zeros(1))


def test_a_rare_events_variance_grows_as_its_chance_does():
    wave = rare_events(math.log(0.02), 0.3)
    rate = wave.variance_slopes(np.eye(1)) / wave.at(np.zeros(1)).spread / 0.3
    assert rate == pytest.approx(1, abs=0.2)


def test_learned_statistics_rule_out_a_plateau_that_scores_as_well():
    wave, none = rare_events(math.log(0.02), 0.3), torch.zeros(4000, 1)
    target, events = wave.problem.target, 1.0 * (torch.arange(4000) % 50 == 0)[:, None]
    best = sandwich(target, wave, solve.step(wave).moments)
    best = best.having(sample=target.sample(events, best.theta))
    plateau = held_minimum(target, design_at(wave.problem, -30.0, [1]), target.sample(none, None))
    plateau.sample.measured = best.sample.loss - 1e-5, 1e-4
    first, second = ranked([plateau, best], plateau.theta)
    assert first.theta == best.theta
    assert not second.competes(0.999)


def test_a_design_that_had_to_narrow_widens_only_slowly():
    narrowed = solve.step(from_a_table(TableWave, 0.0, 3.0)).design
    free = from_a_table(TableWave, 0.0, 0.05)
    held = TableWave(free.problem, replace(free.design, ceiling=0.06**-2), free.runs, None)
    assert narrowed.widths < narrowed.ceiling**-0.5 < 3 / narrowed.link.units
    found = [solve.step(each).design for each in (free, held)]
    assert found[0].widths * found[0].link.units > 0.1
    assert found[1].widths * found[1].link.units == pytest.approx(0.06)


def test_a_wide_design_does_not_overstate_the_slope_of_a_rare_event():
    wave = rare_events(math.log(0.02), 1.2)
    found = sandwich(wave.problem.target, wave, wave.at(np.zeros(1)), plain=True)
    assert math.sqrt(found.data_covariance[0, 0]) == pytest.approx(math.sqrt(0.98 / 20), rel=0.2)


def test_a_step_stops_at_a_bound():
    problem = posed(lower=0.1)
    taken = solve.step(Stencil(problem, design_at(problem, 0.15, [1.5 * ERROR])))
    assert taken.design.theta[0] == pytest.approx(0.1, abs=1e-5)


@pytest.mark.parametrize("source", [Gradients, Tabled])
def test_refining_ends_with_little_noise_or_where_it_is_told_to(source):
    problem = posed()
    design = design_at(problem, 1.0, [0.1])
    with np.errstate(all="ignore"):
        found = solve.refine(source(problem), design, 1, [])
        assert solve.refine(source(posed()), design, 1, [found.design]) is None
    assert found.evidence.converged
    assert found.evidence.noise < 2 * solve.NOISE
    assert abs(found.theta[0]) < 4 * found.evidence.noise * ERROR


def test_fresh_draws_overrule_a_table_that_is_wrong():
    wave = from_a_table(TableWave, 0.0, 0.3)
    problem = wave.problem
    problem.runs = replace(wave.runs, draws=wave.runs.draws + 0.2)  # whose minimum is at −0.2
    with np.errstate(all="ignore"):
        found = solve.refine(Tabled(problem), wave.design, 1, [])
    assert not found.evidence.converged or abs(found.theta[0]) < 2 * ERROR


def test_a_surface_recovers_a_quadratic():
    u = np.random.default_rng(0).normal(size=(500, 2))
    surface, at = Surface(u, np.arange(500), np.full(500, 1e6)), np.array([0.5, -1])
    fitted = surface.fit((1 + 2 * u[:, 0] - u[:, 1] + 3 * u[:, 0] * u[:, 1])[:, None])
    assert fitted.value(surface.level(at)) == pytest.approx([1.5], abs=1e-5)
    assert fitted.value(surface.slope(at))[0] == pytest.approx([-1, 0.5], abs=1e-5)
    np.testing.assert_allclose(fitted.value(surface.curvature)[0], [[0, 3], [3, 0]], atol=1e-5)


def test_a_hessian_of_many_parameters_is_on_common_random_numbers():
    """If it were not, noise would spoil it wherever the parameters' errors differ in size."""
    scales = torch.tensor([1.0, 1, 3, 3, 9, 9])
    model = kose.Model(lambda n, w: w / scales + torch.randn(n, 6), w=Parameter([0.0] * 6))
    problem = posed(model, np.random.default_rng(0).normal(size=(200, 6)))
    wave = Stencil(problem, design_at(problem, np.zeros(6), 0.07 * scales.numpy()))
    assert (wave.at(np.zeros(6)).slopes.sizes > 40).all()


@pytest.mark.parametrize("kernel", [kose.Riesz(), kose.Gaussian(1.0)], ids=repr)
@pytest.mark.parametrize(
    ("model", "theta"),
    [
        (Gamma(Parameter(), Parameter()), [0.5, 2]),
        (LogNormal(Parameter(), Parameter()), [0, 1]),
        (GAndK(Parameter(), 1, 1, Parameter()), [0, 0.3]),
    ],
    ids=repr,
)
def test_stratified_draws_give_the_same_gradient_with_less_noise(model, theta, kernel, monkeypatch):
    """In replicates of eight, where any bias from their dependence would be large."""
    problem = posed(model, np.abs(DATA[::20]), kernel)
    wave = Stencil(problem, design_at(problem, theta, [0.1, 0.1]))

    def gradients():
        return np.array([wave.fresh(np.zeros(2), 128).mean for _ in range(300)])

    stratified = gradients()
    monkeypatch.setattr(model, "stratifies", False)
    plain = gradients()
    error = np.sqrt((stratified.var(0) + plain.var(0)) / len(plain))
    assert (np.abs(stratified.mean(0) - plain.mean(0)) < 4 * error).all()
    assert stratified.var(0).sum() < plain.var(0).sum()
