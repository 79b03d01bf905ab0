"""Reading a fit: predictions with errors, effects, and the fitted dependence."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import distance

import spjax as sp
from tests import exact
from tests.support import (
    HOLED,
    SQUARE,
    UNIT,
    inhibited,
    key,
    moved,
    quietly,
    raster,
    reference,
    uniform,
)

Z = 1.959964
SLOPED = sp.Formula("x", {"Intercept": 0.0, "x": 0.15})
WEST = sp.Window.rectangle(0, 4, 0, 10)


@pytest.fixture(scope="module")
def clustered():
    return sp.simulate(key(0), sp.Thomas(SLOPED, 0.5, 0.25), SQUARE)


@pytest.fixture(scope="module")
def thomas(clustered):
    return sp.fit(sp.Thomas("x"), clustered)


@pytest.fixture(scope="module")
def strauss():
    return sp.fit(sp.Gibbs("x", sp.Strauss(0.7)), inhibited(SQUARE))


def by_hand(fit, x):
    design = np.c_[np.ones(len(x)), x]
    value = np.exp(design @ [fit.params["Intercept"], fit.params["x"]])
    return value, value * np.sqrt((design @ fit.covariance[:2, :2] * design).sum(axis=1))


def test_a_constant_intensity_has_the_counts_own_error():
    fit = sp.fit(sp.Poisson(), uniform(HOLED, 144))
    band = fit.predict_interval(grid=20)
    assert band.value(8, 2) == pytest.approx(144 / 84)
    assert band.stderr(8, 2) == pytest.approx(12 / 84)
    assert band.high(8, 2) == pytest.approx(144 / 84 * np.exp(Z / 12))
    assert np.isnan([own(3, 4) for own in (band.value, band.stderr, band.low, band.high)]).all()
    whole, beyond = fit.expected_count(), fit.expected_count(sp.Window.rectangle(20, 27, 0, 6))
    assert (whole.value, whole.stderr) == pytest.approx((144, 12))
    assert (beyond.value, beyond.stderr) == pytest.approx((72, 6))


@pytest.mark.parametrize("name", ["thomas", "strauss"])
def test_a_map_and_an_effect_carry_the_fits_own_covariance(name, request):
    fit = request.getfixturevalue(name)
    band = fit.predict_interval(grid=10, level=0.8)
    value, stderr = by_hand(fit, band.value.x)
    assert band.value.values[3] == pytest.approx(value)
    assert band.stderr.values[3] == pytest.approx(stderr)
    assert band.low.values[3] == pytest.approx(value * np.exp(-1.281552 * stderr / value))
    curve = fit.effect("x", band.value.x, level=0.8)
    assert curve.low == pytest.approx(band.low.values[3])
    assert curve.plot().axes[0].get_xlabel() == "x"


def test_a_cluster_models_count_has_the_variance_of_its_pairs(thomas):
    x = (np.arange(4000) + 0.5) / 1000
    value = by_hand(thomas, x)[0] * 0.01
    slope = np.array([value.sum(), value @ x])
    count = thomas.expected_count(WEST)
    assert count.value == pytest.approx(slope[0], rel=1e-3)
    assert count.stderr**2 == pytest.approx(slope @ thomas.covariance[:2, :2] @ slope, rel=2e-3)
    whole = thomas.expected_count()
    assert whole.stderr > 2 * whole.value**0.5


def test_the_errors_on_bei_are_spatstats(bei):
    theirs = reference("predictions")
    method = sp.MinimumContrast(r_max=100)
    fits = {
        "poisson": sp.fit(sp.Poisson("elev + grad"), bei.pattern, covariates=bei.covariates),
        "thomas": sp.fit(sp.Thomas("elev + grad"), bei.pattern, method, covariates=bei.covariates),
    }
    for name, fit in fits.items():
        band = fit.predict_interval()
        sites = np.transpose(theirs["sites"])
        assert band.value(*sites) == pytest.approx(theirs[name]["value"], rel=0.01)
        assert band.stderr(*sites) == pytest.approx(theirs[name]["se"], rel=0.03)
    west = fits["poisson"].expected_count(sp.Window.rectangle(0, 300, 0, 500))
    assert (west.value, west.stderr) == pytest.approx(list(theirs["west"].values()), rel=0.03)


def test_a_gibbs_count_and_its_error_are_the_exact_ones():
    patterns = [uniform(UNIT, n, n) for n in (3, 5, 2, 4, 4, 3, 6, 1, 3, 4)]
    fit = sp.fit(sp.Gibbs("1", exact.CROWDED), patterns, sp.MonteCarloMLE(), key=key(0))
    at = np.array([fit.params["Intercept"], np.log(fit.params["gamma"])])
    mean = np.diff(exact.crowded_constant(at[0] + np.array([-1e-4, 1e-4]), at[1]))[0] / 2e-4
    variance = exact.hessian(exact.crowded_constant, at)[0, 0]
    count = fit.expected_count(key=key(1), n=4000)
    assert count.value == pytest.approx(mean, abs=4 * count.error)
    # By maximum likelihood, the fitted mean is the mean of the ten counts.
    assert count.stderr == pytest.approx((variance / 10) ** 0.5, rel=0.1)
    half = fit.expected_count(sp.Window.rectangle(0, 0.5, 0, 1), key=key(1), n=4000)
    assert half.value == pytest.approx(mean / 2, abs=4 * half.error)


def test_an_effect_holds_the_other_covariates_and_moves_every_term():
    covariates = {
        "elev": raster(lambda x, y: x),
        "soil": raster(lambda x, y: (y > 3).astype(int), levels=["clay", "sand"]),
    }
    pattern = uniform(SQUARE, 300)
    fit = sp.fit(sp.Poisson("elev + I(elev**2) + soil + y"), pattern, covariates=covariates)
    level, elev, square, sand, y = (
        next(value for name, value in fit.params.items() if name.startswith(start))
        for start in ("Intercept", "elev", "I(", "soil", "y")
    )
    at = np.array([1.0, 4.0])
    clay = np.exp(level + elev * at + square * at**2 + 2 * y)
    assert fit.effect("elev", at, at={"y": 2, "soil": "clay"}).value == pytest.approx(clay)
    assert fit.effect("elev", at, at={"y": 2}).value == pytest.approx(clay * np.exp(sand))
    soils = fit.effect("soil", at={"elev": 4, "y": 2})
    assert soils.levels == ("clay", "sand")
    assert soils.value == pytest.approx(clay[1] * np.exp([0, sand]))
    assert fit.effect("elev").r[[0, -1]] == pytest.approx([0.25, 9.75])
    assert len(soils.plot().axes) == 1


def test_types_are_counted_apart_or_together():
    pattern = sp.PointPattern(uniform(SQUARE, 125).xy, SQUARE, ["a"] * 25 + ["b"] * 100)
    fit = sp.fit(sp.Poisson("marks"), pattern)
    counts = [fit.expected_count(marks=mark) for mark in ("a", "b", None)]
    assert [own.value for own in counts] == pytest.approx([25, 100, 125])
    assert [own.stderr**2 for own in counts] == pytest.approx([25, 100, 125])


def test_a_pair_factors_band_is_gammas_interval(strauss):
    curve = strauss.pair_factor([0.3, 0.8])
    assert (curve.low[0], curve.high[0]) == pytest.approx(strauss.confint()["gamma"], rel=1e-5)
    assert (curve.value[1], curve.low[1], curve.high[1]) == (1, 1, 1)
    assert strauss.pair_factor().plot().axes[0].get_ylabel() == "pair factor"


def test_a_pair_correlations_band_is_the_delta_methods(thomas):
    kappa, sigma, r = thomas.params["kappa"], thomas.params["sigma"], np.array([0.1, 0.6])
    excess = np.exp(-(r**2) / (4 * sigma**2)) / (4 * np.pi * kappa * sigma**2)
    slope = excess[:, None] * np.c_[-np.ones(2), r**2 / (2 * sigma**2) - 2]
    slope /= [kappa, sigma]
    curve = thomas.pair_correlation(r)
    assert curve.value == pytest.approx(1 + excess)
    variance = (slope @ thomas.covariance[2:, 2:] * slope).sum(axis=1)
    assert curve.stderr**2 == pytest.approx(variance, rel=1e-4)


def test_the_conditional_intensity_counts_each_pixels_neighbours(strauss):
    found = strauss.conditional_intensity(grid=30)
    xy = np.stack(np.meshgrid(found.x, found.y), axis=-1).reshape(-1, 2)
    neighbours = (distance.cdist(xy, strauss.patterns[0].xy) <= 0.7).sum(axis=1)
    expected = by_hand(strauss, xy[:, 0])[0] * strauss.params["gamma"] ** neighbours
    assert found.values.ravel() == pytest.approx(expected)


def test_an_error_that_the_fit_lacks_is_absent_and_said_to_be():
    west = sp.PointPattern(WEST.sample(key(0), 50), SQUARE)
    zone = {"zone": raster(lambda x, y: (x > 5).astype(int), levels=["west", "east"])}
    with quietly():
        fit = sp.fit(sp.Poisson("zone"), west, covariates=zone)
    with pytest.warns(sp.FitWarning, match="no standard error"):
        band = fit.predict_interval()
    assert np.isnan(band.high(8, 5))
    assert band.stderr(2, 5) == pytest.approx(50**0.5 / 50, rel=1e-3)


@given(st.floats(0.01, 1000), st.floats(-1e5, 1e5))
def test_a_count_does_not_depend_on_the_units(scale, shift):
    pattern = uniform(SQUARE, 80)
    region = sp.Window.rectangle(*np.array(WEST.bounds) * scale + shift)
    before = sp.fit(sp.Poisson("x + y"), pattern).expected_count(WEST)
    after = sp.fit(sp.Poisson("x + y"), moved(pattern, scale, shift)).expected_count(region)
    assert (after.low, after.high) == pytest.approx((before.low, before.high), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("thomas", lambda fit: fit.effect("elev"), "covariate in the trend"),
        ("thomas", lambda fit: fit.effect("x", [np.nan]), "finite"),
        ("thomas", lambda fit: fit.effect("x", at={"x": 1}), "values="),
        ("thomas", lambda fit: fit.predict_interval(level=95), "level"),
        ("thomas", lambda fit: fit.expected_count(n=100), "Gibbs"),
        ("thomas", lambda fit: fit.expected_count(sp.Window.box(0, 1)), "2 dimensions"),
        ("thomas", lambda fit: fit.pair_factor(), "pair_correlation"),
        ("thomas", lambda fit: fit.conditional_intensity(), "sp.posterior"),
        ("strauss", lambda fit: fit.pair_correlation(), "pair_factor"),
        ("strauss", lambda fit: fit.pair_factor(between=("a", "b")), "Leave between out"),
    ],
)
def test_refusals(name, call, message, request):
    with pytest.raises(sp.InputError, match=message):
        call(request.getfixturevalue(name))


def test_a_gibbs_count_in_a_tiny_region_is_not_zero():
    fit = sp.fit(sp.Gibbs("1", sp.Strauss(0.7)), inhibited(SQUARE))
    whole = fit.expected_count(n=200)
    tiny = fit.expected_count(sp.Window.rectangle(2, 2.01, 3, 3.01), n=200)
    assert tiny.value * 1e6 == pytest.approx(whole.value, abs=4e6 * tiny.error)
    assert 0 < tiny.error < 0.1 * tiny.value


def test_an_empty_type_leaves_the_whole_count_its_interval():
    pattern = sp.PointPattern(uniform(SQUARE, 100).xy, SQUARE, ["a", "b"] * 50, levels=list("abc"))
    for method in (None, sp.Logistic()):
        with quietly():
            fit = sp.fit(sp.Poisson("marks"), pattern, method)
        assert fit.expected_count().stderr == pytest.approx(10, rel=0.01)
