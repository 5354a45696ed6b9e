"""Fits by gradients where the score is far from a quadratic: bends, plateaus, kinks and bounds."""

import numpy as np
import pytest
import torch

import kose_ext as kose
from kose_ext import Parameter
from kose_ext.calibration.core.design import Design
from kose_ext.calibration.core.problem import Budget
from kose_ext.calibration.core.solve import refine
from kose_ext.calibration.moments import hessian
from kose_ext.calibration.moments.gradient import Gradients
from kose_ext.calibration.preparation import make_target, posed
from kose_ext.models import GAndK, Normal
from sampling import at_least
from studies.hard import threshold

pytestmark = pytest.mark.filterwarnings("ignore::kose_ext.CalibrationWarning")


def problem_of(model, data):
    return posed(model, make_target(model, data, kose.Riesz(), None, lags=0), Budget(), 0)


def test_gauss_and_newtons_hessian_of_a_normal():
    """Under the energy score it is diagonal, with 1 / √π for the mean and half that for the sd."""
    z = torch.from_numpy(np.random.default_rng(0).normal(size=(16, 4096, 1)))
    target = problem_of(Normal(Parameter(), Parameter()), z[0].numpy()).target
    moves = 0.1 * torch.stack([torch.ones_like(z), z], 1)
    found = hessian.if_exact(target, z, moves).mean(0) / 0.1**2
    assert found == pytest.approx(np.diag([1, 0.5]) / np.pi**0.5, abs=0.02)


def test_a_lognormal_with_a_threshold():
    found = [threshold(np.random.default_rng(seed)) for seed in range(12)]
    assert at_least(sum(truth in fit.confidence_set() for fit, (truth,) in found), 12, 0.95)
    assert at_least(sum(truth in fit.confidence_set(0.999) for fit, (truth,) in found), 12, 0.99)


@pytest.mark.parametrize("seed", range(3))
def test_a_minimum_next_to_a_bound_is_reached(seed):
    model = GAndK(3, Parameter(1.0), 0.5, Parameter(0.3, lower=0))
    data = model.sample(300, {"b": 1, "k": 0.02}, seed=seed)
    fit = kose.calibrate(model, data, lags=0, seed=seed)
    assert fit.converged
    assert fit.draws < 10**7


def test_a_step_that_is_surely_uphill_is_taken_back():
    class Misled(Gradients):
        """Its second wave is sent onto the plateau beyond a jump."""

        def wave(self, design):
            visited.append(design.theta[0])
            return super().wave(design.moved(np.array([9.0])) if len(visited) == 2 else design)

    model = kose.Model(lambda n, a: a.clamp(max=5) + torch.randn(n), a=Parameter(0.5))
    problem, visited = problem_of(model, np.random.default_rng(0).normal(size=400)), []
    first = Design(problem.link, np.array([0.5]), np.array([[0.05]]))
    assert abs(refine(Misled(problem), first, 1, []).theta[0]) < 0.2
    assert len(visited) > 2


@pytest.mark.parametrize(
    "simulate",
    [
        lambda n, a, b: torch.relu(a + b * torch.randn(n)),
        lambda n, a, b: torch.minimum(-b * torch.rand(n).log(), 3 * a + 0.1 * torch.randn(n)),
    ],
    ids=["hinge", "cap"],
)
def test_a_kink_is_not_taken_for_a_jump(simulate):
    model = kose.Model(simulate, a=Parameter(1.0), b=Parameter(1.0, lower=0))
    fits = (
        kose.calibrate(model, model.sample(200, {"a": 0.7, "b": 2}, seed=k), seed=k)
        for k in range(5)
    )
    assert at_least(
        sum("biased_gradient" not in [a.code for a in b.warnings] for b in fits), 5, 0.98
    )
