"""Dummy points that are random or the user's own, and the logistic fit of a Cox model's trend."""

import numpy as np
import pytest
import shapely
from scipy import optimize

import spjax as sp
from tests.support import HOLED, SQUARE, assert_mean, inhibited, key, quietly, uniform, values

SLOPED = sp.Formula("x", {"Intercept": 0.0, "x": 0.15})


@pytest.mark.parametrize("dummy", ["stratified", "binomial", "poisson"])
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (sp.Poisson("x + y"), sp.CompositeLikelihood),
        (sp.Gibbs("x", sp.Strauss(0.7)), sp.Pseudolikelihood),
    ],
    ids=["Poisson", "Strauss"],
)
def test_random_dummy_points_come_near_the_lattices_fit(model, method, dummy):
    pattern = inhibited(HOLED, intensity=2.5)
    lattice = sp.fit(model, pattern)
    with quietly():
        fits = [sp.fit(model, pattern, method(dummy=dummy), key=key(k)) for k in (0, 0, 1)]
    assert fits[0].params == fits[1].params != fits[2].params
    gap = (values(fits[0].params) - values(lattice.params)) / values(lattice.stderr)
    assert np.abs(gap).max() < 0.2
    assert values(fits[0].stderr) == pytest.approx(values(lattice.stderr), rel=0.05)
    assert dummy in str(fits[0].summary())


def test_ones_own_dummy_points_take_their_dirichlet_cells():
    pattern, dummy = uniform(HOLED, 60), HOLED.sample(key(5), 300) ** 2 / 10
    inside = dummy[HOLED.contains(dummy)]
    cells = shapely.voronoi_polygons(
        shapely.multipoints(inside), extend_to=SQUARE.to_shapely(), ordered=True
    )
    area = shapely.area(shapely.intersection(shapely.get_parts(cells), HOLED.to_shapely()))

    def score(b):
        mass = area * np.exp(b[0] + b[1] * inside[:, 0])
        return [60 - mass.sum(), pattern.xy[:, 0].sum() - mass @ inside[:, 0]]

    with quietly():
        fit = sp.fit(sp.Poisson("x"), pattern, sp.CompositeLikelihood(dummy=dummy))
    assert values(fit.params) == pytest.approx(optimize.fsolve(score, [0, 0]), abs=1e-5)


def test_too_few_random_dummy_points_are_reported():
    pattern = sp.simulate(key(0), sp.Poisson(sp.Formula("x", {"Intercept": 1, "x": 0.4})), SQUARE)
    with pytest.warns(sp.FitWarning, match="quadrature"):
        sp.fit(sp.Poisson("x"), pattern, sp.CompositeLikelihood(grid=5, dummy="binomial"))


def test_a_logistic_fit_to_ones_own_dummy_points_is_a_logistic_regression():
    pattern, dummy = uniform(SQUARE, 80), uniform(SQUARE, 400, 1)
    x = np.r_[pattern.xy[:, 0], dummy.xy[:, 0]]

    def score(b):
        residual = (np.arange(480) < 80) - 1 / (1 + 4 * np.exp(-b[0] - b[1] * x))
        return [residual.sum(), residual @ x]

    with quietly():
        fit = sp.fit(sp.Poisson("x"), pattern, sp.Logistic(dummy=dummy))
    assert values(fit.params) == pytest.approx(optimize.fsolve(score, [0, 0]), abs=1e-5)


def test_a_cluster_fit_takes_dummy_points_and_is_saved_with_them(tmp_path):
    pattern = sp.simulate(key(0), sp.Thomas(SLOPED, 0.5, 0.25), SQUARE)
    lattice = sp.fit(sp.Thomas("x"), pattern)
    for options in ({"dummy": uniform(SQUARE, 3000)}, {"trend": sp.Logistic()}):
        fit = sp.fit(sp.Thomas("x"), pattern, sp.MinimumContrast(**options))
        gap = (values(fit.params) - values(lattice.params)) / values(lattice.stderr)
        assert np.abs(gap).max() < 0.2
        fit.save(tmp_path / "fit.spjax")
        again = sp.load(tmp_path / "fit.spjax")
        assert (again.method, again.stderr) == (fit.method, fit.stderr)


@pytest.mark.parametrize("dummy", ["stratified", "binomial", "poisson"])
def test_the_dummy_points_share_of_a_cluster_fits_variance_is_their_own(dummy):
    pattern = sp.simulate(key(0), sp.Thomas(SLOPED, 1.0, 0.2), SQUARE)
    method = sp.Logistic(grid=12, dummy=dummy)
    with quietly():
        fits = sp.fit_batch(sp.Thomas("x"), [pattern] * 200, method, key=key(1))
        some = [sp.fit(sp.Thomas("x"), pattern, method, key=key(k)) for k in range(8)]
    for name in ("Intercept", "x"):
        stated = np.mean([own.dummy_share[name] * own.stderr[name] ** 2 for own in some])
        assert_mean((fits.params[name] - fits.params[name].mean()) ** 2, stated)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (sp.CompositeLikelihood, {"dummy": "halton"}, "kind of dummy points"),
        (sp.CompositeLikelihood, {"dummy": [[np.nan, 1]]}, "finite"),
        (sp.CompositeLikelihood, {"dummy": [[50, 50]]}, "None of the dummy points"),
        (sp.CompositeLikelihood, {"dummy": [[1, 1]], "grid": 5}, "leave it out"),
        (sp.Pseudolikelihood, {"dummy": "poisson", "weights": "exact"}, "do not suit"),
        (sp.Logistic, {"dummy": uniform(SQUARE, 400).xy / 2}, "not spread evenly"),
    ],
)
def test_refusals(method, options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.fit(sp.Poisson("x"), uniform(SQUARE, 50), method(**options))
