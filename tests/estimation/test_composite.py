import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import spjax as sp
from tests.support import HOLED, ISLANDS, SQUARE, assert_mean, key, quietly, raster, uniform, values


class Plane(eqx.Module):
    level: jax.Array
    slope: jax.Array

    def __call__(self, site):
        return self.level + self.slope * site["elev"]


@pytest.mark.parametrize("method", [None, sp.CompositeLikelihood(grid=7, weights="dirichlet")])
def test_a_constant_intensity_is_the_count_over_the_area(method):
    fit = sp.fit(sp.Poisson("1"), uniform(ISLANDS, 64), method)
    assert fit.params["Intercept"] == pytest.approx(np.log(64 / ISLANDS.area), abs=1e-8)
    assert fit.stderr["Intercept"] == pytest.approx(1 / 8)
    assert -fit.loss == pytest.approx(64 * np.log(64 / ISLANDS.area) - 64)


def test_a_factor_has_its_closed_form():
    soil = raster(lambda x, y: x > 7, levels=["clay", "sand"])
    pattern = uniform(HOLED, 200)
    sand, area = np.sum(pattern.xy[:, 0] > 7), 30 - 7.5
    fit = sp.fit(sp.Poisson("soil"), pattern, covariates={"soil": soil})
    contrast = np.log(sand / area) - np.log((200 - sand) / (84 - area))
    assert fit.params["soil[T.sand]"] == pytest.approx(contrast, abs=1e-8)
    assert fit.stderr["soil[T.sand]"] == pytest.approx(np.sqrt(1 / sand + 1 / (200 - sand)))


def test_a_linear_trend_solves_the_exact_likelihood_equation():
    pattern = sp.simulate(key(0), sp.Poisson(sp.Formula("x", {"Intercept": 0, "x": 0.3})), SQUARE)
    slope = optimize.brentq(
        lambda b: 10 / -np.expm1(-10 * b) - 1 / b - pattern.xy[:, 0].mean(), 0.01, 2
    )
    fit = sp.fit(sp.Poisson("x"), pattern)
    assert abs(fit.params["x"] - slope) < 0.01 * fit.stderr["x"]


def test_offsets():
    people = raster(lambda x, y: np.where(x < 1, 0, x))
    pattern = uniform(sp.Window.rectangle(1, 10, 0, 10), 90)
    pattern, covariates = sp.PointPattern(pattern.xy, SQUARE), {"people": people}
    fit = sp.fit(sp.Poisson("offset(log(people))"), pattern, covariates=covariates)
    assert fit.params == {"Intercept": pytest.approx(np.log(90 / 495))}
    fixed = sp.fit(sp.Poisson("0 + offset(log(people))"), pattern, covariates=covariates)
    assert fixed.params == {}
    assert fixed.loss == pytest.approx(495 - np.log(people(*pattern.xy.T)).sum())
    with pytest.raises(sp.InputError, match="not finite"):
        sp.fit(sp.Poisson("offset(log(people))"), uniform(SQUARE, 90), covariates=covariates)


def test_rasters_on_different_grids_are_integrated_exactly():
    covariates = {
        "a": raster(lambda x, y: x * y / 30, nx=7, ny=3),
        "b": raster(np.subtract, nx=3, ny=5),
    }
    pattern, model = uniform(SQUARE, 300), sp.Poisson("a + b")
    common = sp.CompositeLikelihood(grid=(21, 15), weights="midpoint")
    fits = [sp.fit(model, pattern, method, covariates=covariates) for method in (None, common)]
    np.testing.assert_allclose(*(values(fit.params) for fit in fits), atol=1e-9)


def test_a_module_agrees_with_the_same_formula():
    pattern, covariates = uniform(HOLED, 150), {"elev": raster(lambda x, y: 140 + x - y)}
    covariates["unused"] = raster(lambda x, y: np.nan * x)
    formula = sp.fit(sp.Poisson("elev"), pattern, covariates=covariates)
    module = sp.fit(sp.Poisson(Plane(jnp.zeros(()), jnp.zeros(()))), pattern, covariates=covariates)
    assert list(module.params) == ["trend.level", "trend.slope"]
    np.testing.assert_allclose(values(module.params), values(formula.params), rtol=1e-6)
    np.testing.assert_allclose(values(module.stderr), values(formula.stderr), rtol=1e-6)
    np.testing.assert_allclose(module.predict().values, formula.predict().values, rtol=1e-6)
    with pytest.raises(sp.InputError, match=r"'elev'.*Did you mean 'elevation'"):
        sp.fit(module.model, pattern, covariates={"elevation": 1.0})


def test_a_large_network_finds_a_bump():
    class Habitat(eqx.Module):
        net: eqx.nn.MLP

        def __call__(self, site):
            return self.net(jnp.stack([site["u"]]))

    covariates = {"u": raster(lambda x, y: x / 5 - 1, nx=12)}
    truth = sp.Poisson(sp.Formula("I(u**2)", {"Intercept": 3, "I(u ** 2)": -3}))
    pattern = sp.simulate(key(0), truth, SQUARE, covariates=covariates)
    net = eqx.nn.MLP(1, "scalar", 8, 2, activation=jnp.tanh, key=key(1))
    fit = sp.fit(sp.Poisson(Habitat(net)), pattern, covariates=covariates)
    saturated = sp.fit(sp.Poisson("C(u)"), pattern, covariates=covariates)
    quadratic = sp.fit(truth, pattern, covariates=covariates)
    assert fit.converged
    assert saturated.loss - 1e-6 <= fit.loss <= quadratic.loss
    assert "Habitat, with 97 parameters" in fit.summary()


def test_intervals_cover_and_estimates_are_unbiased():
    covariates = {"elev": raster(lambda x, y: np.sin(x) + y / 5)}
    truth = {"Intercept": 1.0, "elev": 0.5}
    patterns = sp.simulate(
        key(0), sp.Poisson(sp.Formula("elev", truth)), HOLED, 1000, covariates=covariates
    )
    fits = sp.fit_batch(sp.Poisson("elev"), patterns, covariates=covariates)
    assert_mean(fits.params["elev"], 0.5)
    for name, (low, high) in fits.confint().items():
        assert_mean((low < truth[name]) & (truth[name] < high), 0.95)


def test_against_spatstat(load, bei, spatstat):
    ants = load("ants").pattern
    fits = {
        "bei_poisson": sp.fit(sp.Poisson("elev + grad"), bei.pattern, covariates=bei.covariates),
        "ants_polygon": sp.fit(sp.Poisson("x + y"), ants),
        "amacrine_types": sp.fit(sp.Poisson("marks * x"), load("amacrine").pattern),
    }
    for name, fit in fits.items():
        error = np.abs(values(fit.params) - spatstat[name]["coef"]) / spatstat[name]["se"]
        assert error.max() < 0.05, name
        np.testing.assert_allclose(values(fit.stderr), spatstat[name]["se"], rtol=5e-3)
    assert "not used by this model" in fits["ants_polygon"].summary()


def test_a_coarse_grid_is_reported_and_a_fine_one_is_not(bei):
    def fit(grid):
        method = sp.CompositeLikelihood(grid=grid)
        return sp.fit(sp.Poisson("elev + grad"), bei.pattern, method, covariates=bei.covariates)

    with pytest.warns(sp.FitWarning, match="too coarse"):
        assert "too coarse" in fit(20).summary()
    assert fit((400, 200)).notes == ()


def test_a_covariate_finer_than_the_default_grid_is_reported():
    stripes = {"road": lambda x, y: np.abs(x - 5.02) < 0.03}
    pattern = sp.PointPattern(
        np.r_[SQUARE.sample(key(0), 100), np.c_[np.full(50, 5.02), np.linspace(1, 9, 50)]], SQUARE
    )
    with pytest.warns(sp.FitWarning, match="too coarse"):
        sp.fit(sp.Poisson("road"), pattern, covariates=stripes)


def test_an_exhausted_budget_is_not_called_converged():
    with quietly():
        fit = sp.fit(sp.Poisson(1e9), uniform(SQUARE, 50), sp.CompositeLikelihood(max_steps=2))
    assert not fit.converged
    assert np.isnan(fit.stderr["Intercept"])
    assert "did not converge" in fit.summary()


@pytest.mark.parametrize(
    "method", [None, sp.CompositeLikelihood(grid=40)], ids=["default", "counting"]
)
def test_the_shared_kernel_equals_the_general_one(method, monkeypatch):
    patterns = [uniform(SQUARE, 150), uniform(HOLED, 60, 1)]
    maps = {"elev": raster(lambda x, y: 1 + x + np.sin(y))}
    model = sp.Poisson("elev + offset(log(elev))")
    shared = sp.fit(model, patterns, method, covariates=maps)
    monkeypatch.setattr("spjax.inference.first_order.log_linear.LogLinear.of", lambda *_: None)
    general = sp.fit(model, patterns, method, covariates=maps)
    assert shared.params == pytest.approx(general.params, 1e-9)
    assert shared.stderr == pytest.approx(general.stderr, 1e-9)
    assert shared.loss == pytest.approx(general.loss, 1e-12)


def test_a_further_formula_compiles_nothing(compilations):
    points = uniform(SQUARE, 150)
    maps = {"a": raster(lambda x, y: np.sin(x)), "b": raster(lambda x, y: np.cos(y))}
    sp.fit(sp.Poisson("a"), points, covariates=maps)
    compilations.clear()
    for text in ("1", "a * b", "a + bs(b, df=4)"):
        sp.fit(sp.Poisson(text), points, covariates=maps)
    assert not compilations
