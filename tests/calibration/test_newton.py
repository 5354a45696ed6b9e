"""The steps of Newton's method, each alone, on a normal location: there H = 1 / √π."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import kose_ext as kose
from kose_ext import Parameter
from kose_ext.calibration.objective.choice import make_target
from kose_ext.calibration.objective.objective import Budget
from kose_ext.calibration.objective.pathwise import Pathwise
from kose_ext.calibration.optimizers import newton, sample_sizes
from kose_ext.calibration.optimizers.newton import Step, TrustRegion
from kose_ext.calibration.optimizers.quadratic import Quadratic
from kose_ext.models import Gamma, GAndK, LogNormal

M = 1000
ERROR = math.sqrt(math.pi / 3 / M)
DATA = stats.norm.ppf((np.arange(M) + 0.5) / M)  # so the minimum is at zero


def objective(**bounds):
    model = kose.Model(lambda n, mu: mu + torch.randn(n), mu=Parameter(1.0, **bounds))
    return Pathwise(model, make_target(model, DATA, kose.Riesz(), None), Budget())


def near(theta, n=8192, **bounds):
    with np.errstate(all="ignore"):
        return Quadratic.near(objective(**bounds), np.array([theta]), n, seed=0)


def theta_after(model, step):
    return model.stencil.link.theta(model.w + step.vector)[0]


def test_a_step_goes_to_the_minimum_and_knows_its_length():
    model = near(6 * ERROR)
    step, noise = newton.propose(model), math.sqrt(M / 8192)
    assert abs(theta_after(model, step)) < 4 * noise * ERROR
    assert step.length == pytest.approx(6, abs=4 * noise)
    assert not step.near
    assert newton.propose(model.at(model.w + step.vector)).length < 1e-9


def test_a_step_stops_at_a_bound():
    model = near(0.15, lower=0.1)
    assert theta_after(model, newton.propose(model)) == pytest.approx(0.1, abs=1e-5)


def test_the_trust_region_halves_when_a_step_is_undone_and_doubles_when_one_is_cut():
    def step(length, close=False):
        return Step(np.array([length]), abs(length), close, False)

    cut = TrustRegion(0.1, np.zeros(1)).after(step(5))
    assert (cut.taken[0], cut.cut_short) == (pytest.approx(0.1), True)
    assert cut.after(step(5)).taken[0] == pytest.approx(0.2)
    assert cut.after(step(-5)).taken[0] == pytest.approx(-0.05)
    assert cut.after(step(-0.1, close=True)).taken[0] == -0.1  # noise, which is no overshoot


def test_draws_grow_as_the_square_of_the_noise_and_less_for_a_rival():
    model = near(0, n=2048)
    wanted = sample_sizes.for_gradient(model, 1)
    noise = model.noise_ratio * math.sqrt(2048 / wanted)
    assert noise < model.noise_ratio / 2
    assert sample_sizes.for_gradient(model, 100) == 2048
    precise = newton.remeasured(model, model.plan._replace(gradient_draws=200_000), near=True)
    assert precise.sandwich is model.sandwich
    assert sample_sizes.for_gradient(precise, 1) == 200_000


def test_far_from_the_minimum_no_more_draws_are_asked_for():
    model = near(20 * ERROR, n=2048)
    assert newton.plan_after(model, newton.propose(model), 1) == model.plan


def test_refining_ends_with_little_noise_or_is_given_up():
    with np.errstate(all="ignore"):
        found = newton.refine(objective(), np.array([1.0]), 0, lambda model: 1)
        assert newton.refine(objective(), np.array([1.0]), 0, lambda _: math.inf) is None
    assert found.converged
    assert found.noise_ratio <= sample_sizes.NOISE_LIMIT
    assert abs(found.theta[0]) < 4 * sample_sizes.NOISE_LIMIT * ERROR
    with pytest.raises(AttributeError):
        found.converged = False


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
def test_stratified_draws_give_the_same_gradient_with_less_noise(model, theta, kernel):
    """In replicates of eight, where any bias from their dependence would be large."""
    objective = Pathwise(model, make_target(model, np.abs(DATA[::20]), kernel, None), Budget())
    stencil = objective.link.stencil(objective.link.coordinates(np.array(theta)), 0.01 * np.eye(2))
    stratified, plain = (
        np.concatenate(
            [np.c_[objective.replicates(stencil, 128, seed, count)] for seed in range(*seeds)]
        )
        for count, seeds in ((None, (0, 300)), (16, (300, 600)))
    )
    error = np.sqrt((stratified.var(0) + plain.var(0)) / len(plain))
    assert (np.abs(stratified.mean(0) - plain.mean(0)) < 4 * error).all()
    assert (stratified.var(0) < plain.var(0)).all()
