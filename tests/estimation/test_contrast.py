import numpy as np
import pytest
from scipy import special

import spjax as sp
from spjax.geometry.observations import StudyRegion
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.inference.second_order.clustered_variance import pattern_variance
from spjax.inference.second_order.intensity_grid import IntensityGrid
from spjax.inference.second_order.lattice import Lattice, Size
from tests.support import HOLED, SQUARE, inhibited, key, quietly, uniform, values


@pytest.mark.parametrize("sigma", [0.001, 0.02, 0.5, 8])
def test_the_double_integral_has_its_closed_form_on_a_square(sigma):
    s = np.sqrt(2) * sigma
    along = 10 * special.erf(10 / s / np.sqrt(2)) + s * np.sqrt(2 / np.pi) * np.expm1(-50 / s**2)
    quadrature = Quadrature(
        Predictors(StudyRegion(SQUARE, {}), (), ()), SQUARE, Resolution(tiles=1 << 14)
    )
    model, area = sp.Thomas(3.0, kappa=0.5, sigma=sigma), quadrature.tiling.area[None]
    lattice = Lattice(quadrature, Size.for_model(quadrature, model))
    patch = IntensityGrid.of(lattice, 3 * area, np.ones_like(area)[None])
    count_variance = pattern_variance(model, patch, np.ones((1, 1)), None)[0][0, 0]
    assert count_variance - 300 == pytest.approx(9 / 0.5 * along**2, rel=2e-3)


def test_against_spatstat(bei, spatstat):
    fit = sp.fit(
        sp.Thomas("elev + grad"),
        bei.pattern,
        sp.MinimumContrast(r_max=100),
        covariates=bei.covariates,
    )
    np.testing.assert_allclose(values(fit.params)[3:], spatstat["bei_thomas"]["cluster"], rtol=5e-3)
    np.testing.assert_allclose(values(fit.stderr)[:3], spatstat["bei_thomas"]["se"], rtol=0.025)


@pytest.mark.parametrize(
    ("truth", "blank"),
    [
        (sp.Thomas(30.0, kappa=6.0, sigma=0.05), sp.Thomas()),
        (sp.MaternCluster(30.0, kappa=6.0, radius=0.1), sp.MaternCluster()),
        (sp.LGCP(30.0, sp.Exponential(1.0, 0.1)), sp.LGCP()),
    ],
    ids=lambda model: model.title,
)
def test_known_parameters_are_recovered(truth, blank):
    patterns = sp.simulate(key(0), truth, HOLED, 12)
    fit = sp.fit(blank, patterns, sp.MinimumContrast(r_max=0.4))
    r = np.array([0.05, 0.1, 0.2])
    # Twelve such patterns hold about 6,000 clusters, which fixes K to about 2%.
    np.testing.assert_allclose(fit.model.k_function(r), truth.k_function(r), rtol=0.08)
    assert abs(fit.params["Intercept"] - np.log(30)) < 4 * fit.stderr["Intercept"]


def test_given_values_are_a_start_and_not_an_answer():
    pattern = sp.simulate(key(1), sp.Thomas(5.0, kappa=0.5, sigma=0.2), SQUARE)
    fits = [
        sp.fit(model, pattern)
        for model in (sp.Thomas(), sp.Thomas(1.0, 5.0, 1.0), sp.Thomas(sigma=0.05))
    ]
    for fit in fits[1:]:
        assert fit.params == pytest.approx(fits[0].params, rel=1e-5)


def test_regular_points_reach_the_poisson_limit():
    with pytest.warns(sp.FitWarning, match="Poisson limit"):
        fit = sp.fit(sp.Thomas(), inhibited(SQUARE), sp.MinimumContrast(r_max=1))
    assert fit.params["kappa"] == np.inf
    with quietly():
        assert len(fit.simulate(key(0))) > 0


def test_refusals():
    with pytest.raises(sp.InputError, match="shorter side"):
        sp.fit(sp.Thomas(), uniform(SQUARE, 50), sp.MinimumContrast(r_max=100))
    with pytest.raises(sp.InputError, match="cluster and Cox"):
        sp.fit(sp.Poisson(), uniform(SQUARE, 50), sp.MinimumContrast())
    with pytest.raises(sp.InputError, match="power"):
        sp.MinimumContrast(power=0)
