"""Residual bands allow for estimation, and tests and scores cope with a level with no points."""

from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import spjax as sp
from spjax.diagnostics.pair_terms import Convolution
from tests.support import (
    HOLED,
    SQUARE,
    assert_mean,
    inhibited,
    key,
    moved,
    quietly,
    raster,
    uniform,
)

LEVELS = ["clay", "sand", "pond"]
NO_EDGE = sp.Pseudolikelihood(edge="none")
DRY = sp.Window.rectangle(0, 9, 0, 10)


def soil(order=LEVELS):
    """Clay up to x = 4, sand up to 9, and a pond beyond."""
    codes = np.array([order.index(name) for name in LEVELS])
    return {"soil": raster(lambda x, y: codes[np.digitize(x, [4, 9])], levels=order)}


def on_dry_land(pattern):
    return sp.PointPattern(pattern.within(DRY).xy, SQUARE)


def fits_of(models, pattern, method=None, order=LEVELS):
    with quietly():
        return [sp.fit(model, pattern, method, covariates=soil(order)) for model in models]


@pytest.mark.parametrize("kind", ["raw", "pearson"])
def test_the_band_of_a_constant_intensity_is_a_brownian_bridge(kind):
    residuals = sp.fit(sp.Poisson(), uniform(SQUARE, 200)).residuals(kind)
    total = 200 if kind == "raw" else SQUARE.area
    for covariate in ("x", lambda x, y: y):
        curve = residuals.against(covariate)
        share = curve.levels[:-1] / 10
        np.testing.assert_allclose(curve.spread[:-1] ** 2, total * share * (1 - share), rtol=1e-5)
        assert curve.spread[-1] < 1e-3
    assert "Poisson points and an estimated trend" in str(curve.plot().axes[0].get_legend().texts)


def test_replicates_share_the_estimate():
    """Given the total, a count in part of one replicate is binomial."""
    fit = sp.fit(sp.Poisson(), [uniform(SQUARE, 70), uniform(HOLED, 50), uniform(SQUARE, 30, 1)])
    curve = fit.residuals(replicate=2).against("y")
    share = np.r_[10 * curve.levels[:-1], 100] / (200 + HOLED.area)
    np.testing.assert_allclose(curve.spread**2, 150 * share * (1 - share), rtol=1e-5)


@pytest.mark.parametrize("order", [LEVELS, LEVELS[::-1]])
def test_standardised_quadrats_are_binomial_within_a_level(order):
    pattern = on_dry_land(uniform(SQUARE, 300))
    (fit,) = fits_of([sp.Poisson("soil")], pattern, order=order)
    counts = np.histogram2d(*pattern.xy.T[::-1], (2, 10), [(0, 10)] * 2)[0]
    found = fit.residuals().quadrats((10, 2), standardised=True).values
    for columns in (slice(0, 4), slice(4, 9)):
        own = counts[:, columns]
        expected = (own - own.mean()) / np.sqrt(own.mean() * (1 - 1 / own.size))
        np.testing.assert_allclose(found[:, columns], expected, atol=1e-4)
    assert not (np.abs(found[:, 9]) > 0.01).any()


@pytest.mark.parametrize("sigma", [0.002, 0.1, 1.0])
def test_the_pairs_part_has_its_closed_form_at_any_scale(sigma):
    """The chance that a uniform point of a 3 × 2 rectangle stays in it after a normal step."""
    edges = np.geomspace(1e-5, 10, 2048)
    rings = np.diff(-np.expm1(-(edges**2) / (2 * sigma**2)), prepend=0)
    field = Convolution(edges, rings[None, None], (0.25, 0.2), (10, 12))(np.ones((1, 10, 12)))
    t = np.array([3, 2]) / sigma
    stays = 2 * stats.norm.cdf(t) - 1 - 2 * (stats.norm.pdf(0) - stats.norm.pdf(t)) / t
    assert field.mean() * 0.05 == pytest.approx(stays.prod(), rel=0.005)  # a ring's width


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "kind"),
    [
        (sp.Thomas(sp.Formula("x", {"Intercept": 0.0, "x": 0.1}), 0.5, 0.2), "raw"),
        (sp.Gibbs(sp.Formula("x", {"Intercept": 0.5, "x": 0.1}), sp.Strauss(0.6, 0.2)), "raw"),
    ],
    ids=["Thomas", "Strauss"],
)
def test_dependent_points_give_standardised_residuals_of_unit_variance(truth, kind):
    gibbs = isinstance(truth, sp.Gibbs)
    model = sp.Gibbs("x", sp.Strauss(0.6)) if gibbs else sp.Thomas("x")
    patterns = sp.simulate(key(0), truth, SQUARE, 30)
    squares = []
    with quietly():
        for fit in sp.fit_batch(model, patterns, NO_EDGE if gibbs else None):
            residuals = fit.residuals(kind)
            curve = residuals.against("y")
            quadrats = residuals.quadrats(3, standardised=True).values
            along = curve.value[32:225:32] / curve.spread[32:225:32]
            squares.append([np.mean(quadrats**2), np.mean(along**2)])
    assert_mean(squares, 1)


@settings(max_examples=3, derandomize=True, deadline=None)
@given(st.floats(1e-2, 1e3), st.floats(-1e5, 1e5))
def test_the_band_has_no_unit_and_no_origin(scale, shift):
    pattern = uniform(SQUARE, 80)
    here, there = (
        sp.fit(sp.Poisson("x"), own).residuals().against("x").spread
        for own in (pattern, moved(pattern, scale, (shift, shift)))
    )
    np.testing.assert_allclose(here, there, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("order", [LEVELS, LEVELS[::-1]], ids=["last", "baseline"])
def test_an_empty_level_has_the_multinomial_deviance(order):
    pattern = on_dry_land(uniform(SQUARE, 100))
    trends = "1", "soil", "soil + y", "soil * y"
    flat, factor, tilted, crossed = fits_of(map(sp.Poisson, trends), pattern, order=order)
    counts = np.array([np.sum(pattern.xy[:, 0] < 4), np.sum(pattern.xy[:, 0] >= 4)])
    deviance = 2 * counts @ np.log(counts / [40, 50] / (len(pattern) / 100))
    with pytest.warns(sp.FitWarning, match="likelihood ratio test"):
        tests = sp.compare(flat, factor), sp.wald(factor, "soil")
    for test in tests:
        assert (test.statistic, test.df) == pytest.approx((deviance, 2), rel=1e-5)
        assert test.p_value == pytest.approx(stats.chi2.sf(deviance, 2), rel=1e-4)
    assert flat.aic - factor.aic == pytest.approx(deviance - 4, abs=1e-3)

    # Once the level is in both models, its area might as well be outside the window.
    dry = fits_of(map(sp.Poisson, trends[1:]), pattern.within(DRY), order=order)
    for ours, theirs in [
        (sp.compare(factor, tilted), sp.compare(dry[0], dry[1])),
        (sp.compare(tilted, crossed), sp.compare(dry[1], dry[2])),
        (sp.wald(tilted, "y"), sp.wald(dry[1], "y")),
    ]:
        assert (ours.statistic, ours.df) == pytest.approx((theirs.statistic, theirs.df), abs=1e-3)


def test_a_stated_value_for_an_empty_level():
    """If the pond has half the clay's intensity, it expects a ninth of their points."""
    pattern = on_dry_land(uniform(SQUARE, 100))
    (fit,) = fits_of([sp.Poisson("soil")], pattern)
    clay = np.sum(pattern.xy[:, 0] < 4)
    with (
        pytest.warns(sp.FitWarning, match="likelihood ratio test"),
        pytest.warns(sp.FitWarning, match=f"expects only {clay / 9:.3g} points"),
    ):
        test = sp.wald(fit, {"soil[T.pond]": np.log(0.5)})
    assert (test.statistic, test.df) == pytest.approx((-2 * clay * np.log(8 / 9), 1), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Gibbs", "Cox"])
def test_an_empty_level_among_dependent_points(family):
    if family == "Gibbs":
        pattern, method = on_dry_land(inhibited(SQUARE, intensity=3)), NO_EDGE
        models = [sp.Gibbs(trend, sp.Strauss(0.7)) for trend in ("1", "soil", "soil + y")]
    else:
        pattern, method = on_dry_land(sp.simulate(key(0), sp.Thomas(3.0, 1.0, 0.1), SQUARE)), None
        models = [sp.Thomas(trend) for trend in ("1", "soil", "soil + y")]
    found = []
    for order in (LEVELS, LEVELS[::-1]):
        flat, factor, tilted = fits_of(models, pattern, method, order)
        test = sp.compare(flat, factor)
        with pytest.warns(sp.FitWarning, match="likelihood ratio test"):
            assert sp.wald(factor, "soil").p_value == pytest.approx(test.p_value, rel=0.02)
        assert test.unadjusted == pytest.approx(2 * (flat.loss - factor.loss))
        assert test.statistic < 0.8 * test.unadjusted
        assert test.p_value < 0.05
        assert factor.aic < flat.aic
        found.append([test.statistic, test.df, sp.compare(factor, tilted).statistic, factor.aic])
    np.testing.assert_allclose(*found, rtol=0.01)  # the baseline is only a choice of names


@pytest.mark.parametrize("order", [LEVELS, LEVELS[::-1]], ids=["last", "baseline"])
def test_an_empty_level_scores_nothing_when_held_out(order):
    pattern = on_dry_land(uniform(SQUARE, 100))
    (fit,) = fits_of([sp.Poisson("soil")], pattern, order=order)
    x, y = pattern.xy.T
    found = sp.cross_validate(fit, (20, 2), 2)
    assert np.abs(found.blocks.values[:, 18:]).max() < 1e-4
    expected = 0
    chessboard = (np.floor(2 * x) + np.floor(y / 5)) % 2
    for inside, area in ((x < 4, 20), (x >= 4, 25)):
        counts = np.bincount(chessboard[inside].astype(int))
        expected += counts @ np.log(counts[::-1] / area) - counts.sum()
    assert found.total == pytest.approx(expected, abs=1e-4)


def test_held_out_scores_say_what_they_cannot_score():
    pattern = sp.PointPattern(np.r_[on_dry_land(uniform(SQUARE, 100)).xy, [[9.7, 2]]], SQUARE)
    (fit,) = fits_of([sp.Poisson("soil")], pattern)
    with pytest.warns(sp.FitWarning, match="no intensity to 1 point"):
        sp.cross_validate(fit, (20, 2), 2)
    corner = {"soil": raster(lambda x, y: (x > 7) & (y > 7), levels=LEVELS[:2])}
    with pytest.raises(sp.InputError, match="without fold 3; more blocks"):
        sp.cross_validate(sp.fit(sp.Poisson("soil"), pattern, covariates=corner), 2, 4)
    corner = {"soil": raster(lambda x, y: (x > 4) + 1 * ((x > 7) & (y > 7)), levels=LEVELS)}
    with pytest.warns(sp.FitWarning, match="leaves out 1 block"):
        found = sp.cross_validate(sp.fit(sp.Poisson("soil"), pattern, covariates=corner), 2, 4)
    np.testing.assert_array_equal(found.blocks.missing, [[False, False], [False, True]])


@pytest.mark.slow
def test_a_type_with_no_points_drops_out_of_a_test_of_the_interaction():
    xy = inhibited(SQUARE, intensity=3).xy
    found = []
    for types in ("ab", "cab"):
        pattern = sp.PointPattern(xy, SQUARE, np.resize(list("aab"), len(xy)), levels=list(types))
        models = sp.Poisson("marks"), sp.Gibbs("marks", sp.MultitypeStrauss(0.7))
        smaller, larger = fits_of(models, pattern, NO_EDGE)
        with pytest.warns(sp.FitWarning, match="no point of c") if "c" in types else nullcontext():
            tests = sp.compare(smaller, larger), sp.wald(larger, "gamma")
        found.append([(test.statistic, test.df) for test in tests])
    np.testing.assert_allclose(*found, rtol=1e-3)


def test_an_offset_alone_has_nothing_to_estimate():
    fit = sp.fit(sp.Poisson("0 + offset(x / 10)"), uniform(SQUARE, 150))
    residuals = fit.residuals()
    curve = residuals.against("y")
    mean = 100 * (np.e - 1)
    np.testing.assert_allclose(curve.spread[:-1] ** 2, mean * curve.levels[:-1] / 10, rtol=1e-4)
    raw, standardised = (residuals.quadrats(2, standardised=s).values for s in (False, True))
    assert np.sum((raw / standardised) ** 2) == pytest.approx(mean, rel=1e-4)
    check = sp.envelope(key(0), fit, sp.k_function, 39, r=[1.0], intensity=fit)
    assert_mean(check.simulated, np.pi)
