"""The conversions that docs/losses.md lists."""

import pytest
import torch

import kose_ext as kose

pytestmark = pytest.mark.filterwarnings("ignore")


def near(value):
    return pytest.approx(float(value), rel=1e-6)


@pytest.fixture
def points():
    return torch.randn(30, 3, dtype=torch.float64), 1 + torch.randn(20, 3, dtype=torch.float64)


@pytest.mark.long
@pytest.mark.parametrize(("estimator", "unbiased"), [("fair", True), ("nrg", False)])
def test_scoringrules(points, estimator, unbiased):
    import scoringrules

    y, x = points[0], points[1][:1]
    options = {"estimator": estimator, "backend": "numpy"}
    crps = scoringrules.crps_ensemble(x[0].numpy(), y.T.numpy(), **options).mean()
    assert kose.crps(y, x[0], dim=0, unbiased=unbiased).item() == near(crps)
    energy = scoringrules.es_ensemble(x[0].numpy(), y.numpy(), **options)
    assert kose.energy_score(y, x, unbiased=unbiased).item() == near(energy)
    gaussian = scoringrules.gksmv_ensemble(x[0].numpy(), y.numpy(), **options)
    assert (kose.kernel_score(y, x, kose.Gaussian(1), unbiased=unbiased).item() + 1) / 2 == near(
        gaussian
    )


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize(("statistic", "unbiased"), [("u_statistic", True), ("v_statistic", False)])
def test_dcor(points, statistic, unbiased):
    import dcor

    theirs = dcor.energy_distance(
        *(p.numpy() for p in points), exponent=1.5, estimation_stat=statistic
    )
    assert 2 * kose.mmd2(*points, kose.Riesz(1.5), unbiased=unbiased).item() == near(theirs)


def test_geomloss(points):
    from geomloss import SamplesLoss

    def theirs(name, y, x):
        return SamplesLoss(name, blur=0.7, backend="tensorized")(y, x)

    def ours(kernel, y, x):
        return kose.mmd2(y, x, kernel, unbiased=False).item()

    line = [each[:, :1].contiguous() for each in points]
    assert ours(kose.Gaussian(0.7), *points) / 2 == near(theirs("gaussian", *points))
    # GeomLoss clamps distances at 1e-4, which moves its self-pairs by that over their number.
    assert ours(kose.Riesz(), *points) == pytest.approx(theirs("energy", *points).item(), abs=1e-5)
    assert ours(kose.Laplacian(0.7), *line) / 2 == pytest.approx(
        theirs("laplacian", *line).item(), abs=1e-5
    )
