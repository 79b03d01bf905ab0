"""Cluster and Cox fits where the fitted intensity is very low, or zero, in part of the window."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spjax as sp
from tests.support import HOLED, SQUARE, assert_mean, key, moved, on_log_scale, quietly, raster

STEEP = sp.Thomas(sp.Formula("y", {"Intercept": 3.3, "y": -0.7}), kappa=1.5, sigma=0.15)
slow = pytest.mark.slow
METHODS = [
    pytest.param(sp.MinimumContrast(), id="K"),
    pytest.param(sp.MinimumContrast(statistic="g"), id="g", marks=slow),
    pytest.param(sp.SecondOrderLikelihood(), id="second", marks=slow),
    pytest.param(sp.PalmLikelihood(), id="palm", marks=slow),
    pytest.param(sp.QuasiLikelihood(), id="quasi"),
    pytest.param(sp.SecondOrderLikelihood(joint=True), id="joint", marks=slow),
]


@pytest.mark.parametrize(
    ("correction", "statistic"),
    [
        ("translation", "K"),
        pytest.param("translation", "g", marks=slow),
        pytest.param("isotropic", "K", marks=slow),
        pytest.param("border", "K", marks=slow),
    ],
)
def test_capped_weights_leave_the_estimate_unbiased(correction, statistic):
    """Each estimate pools 20 patterns, so the error of their fitted trend is negligible."""
    patterns = sp.simulate(key(0), STEEP, HOLED, 240)
    method = sp.MinimumContrast(r_max=1.5, correction=correction, statistic=statistic)
    chosen = np.array([80, 160, 320, 511])
    estimates = [
        np.asarray(sp.prepare(sp.Thomas("y"), patterns[k : k + 20], method).criterion.observed)
        for k in range(0, 240, 20)
    ]
    r = 1.5 * (chosen + 1) / 512
    truth = STEEP.pair_correlation(r)
    if statistic == "K":
        truth = STEEP.k_function(r) / (np.pi * 1.5**2)
    assert_mean(np.array(estimates)[:, 0, 0, chosen], truth)


@pytest.mark.parametrize(
    ("truth", "blank", "name"),
    [
        (STEEP, sp.Thomas("y"), "kappa"),
        pytest.param(
            sp.LGCP(STEEP.trend, sp.Exponential(1.5, 0.3)), sp.LGCP("y"), "variance", marks=slow
        ),
    ],
    ids=["Thomas", "LGCP"],
)
def test_a_steep_trend_does_not_hide_the_clusters(truth, blank, name):
    with quietly():
        found = sp.fit_batch(blank, sp.simulate(key(1), truth, SQUARE, 32)).params[name]
    assert ((found > 0) & (found < np.inf)).all()
    assert 1.5 / 2 < np.median(found) < 1.5 * 2


def test_weights_are_capped_only_under_a_steep_trend_and_the_summary_says_so():
    mild = sp.Thomas(sp.Formula("y", {"Intercept": 2.2, "y": -0.17}), kappa=1.5, sigma=0.15)
    pattern = sp.simulate(key(0), mild, SQUARE)
    default = sp.fit(sp.Thomas("y"), pattern)
    plain = sp.fit(sp.Thomas("y"), pattern, sp.MinimumContrast(capped=False))
    forced = sp.fit(sp.Thomas("y"), pattern, sp.MinimumContrast(capped=True))
    assert default.params == plain.params != forced.params
    assert "capped" not in str(default.summary())
    assert "capped" in str(forced.summary())

    pattern = sp.simulate(key(0), STEEP, SQUARE)
    assert "capped" in str(sp.fit(sp.Thomas("y"), pattern).summary())
    with quietly():
        plain = sp.fit(sp.Thomas("y"), pattern, sp.MinimumContrast(capped=False))
    b = 10 * plain.params["y"]  # for exp(b y) on [0, 1], 1 / (⟨λ⟩² ⟨λ⁻²⟩) has a closed form
    efficiency = (b / 2 / np.sinh(b / 2)) ** 2 * b / np.sinh(b)
    assert f"have {100 * efficiency:.2g}% efficiency" in " ".join(plain.notes)
    with pytest.raises(sp.InputError, match="capped must be"):
        sp.MinimumContrast(capped=0.2)


@settings(max_examples=3)
@given(st.sampled_from([1e-3, 7.0, 100.0]))
def test_capped_fits_do_not_depend_on_unit_or_origin(scale):
    pattern = sp.simulate(key(0), STEEP, SQUARE)
    far = moved(pattern, scale, (6e3 * scale, 4.2e4 * scale))
    here, here_error = on_log_scale(sp.fit(sp.Thomas("y"), pattern))
    there, there_error = on_log_scale(sp.fit(sp.Thomas("y"), far))
    np.testing.assert_allclose(there[2:] + np.log(scale) * np.array([2, -1]), here[2:], atol=1e-4)
    np.testing.assert_allclose(there_error[2:], here_error[2:], rtol=1e-3)


def in_pond(x, y):
    return (abs(x - 4) < 1.5) & (abs(y - 6) < 1)


@pytest.mark.parametrize("method", METHODS)
def test_a_level_with_no_points_is_as_a_gap_in_the_map(method):
    pattern = sp.simulate(key(2), sp.Thomas(8.0, kappa=1.2, sigma=0.15), SQUARE)
    pattern = pattern.subset(np.flatnonzero(~in_pond(*pattern.xy.T)))
    gap = raster(lambda x, y: np.where(in_pond(x, y), np.nan, x > 5))
    level = raster(lambda x, y: np.where(in_pond(x, y), 2, x > 5), levels=["a", "b", "pond"])
    with quietly():
        without = sp.fit(sp.Thomas("soil"), pattern, method, covariates={"soil": gap})
        within = sp.fit(sp.Thomas("soil"), pattern, method, covariates={"soil": level})
    assert within.converged
    assert within.params["soil[T.pond]"] == -np.inf
    values, errors = on_log_scale(without)
    ours, our_errors = (np.delete(own, 2) for own in on_log_scale(within))
    assert (np.abs(ours - values) < errors / 10).all()
    np.testing.assert_allclose(our_errors, errors, rtol=4 * np.hypot(0.03, 0.03))


@slow
def test_errors_under_a_steep_trend_in_the_distance_to_lines():
    """The standard errors from 25 replicates are a fifth of the spread of single estimates."""
    roads = {"road": sp.distance_to([[(0, 2), (10, 4)], [(2, 0), (7, 10)], [(0, 9), (10, 7)]])}
    truth = sp.Thomas(sp.Formula("road", {"Intercept": 3.3, "road": -4.0}), 4.0, 0.08)
    method = sp.MinimumContrast(r_max=0.7)
    n = 128
    patterns = sp.simulate(key(0), truth, SQUARE, n, covariates=roads)
    with quietly():
        draws = sp.fit_batch(sp.Thomas("road"), patterns, method, covariates=roads).params
    spread = np.std([draws["road"], np.log(draws["kappa"]), np.log(draws["sigma"])], axis=1)
    pooled = sp.fit(sp.Thomas("road"), patterns[:25], method, covariates=roads)
    values, errors = on_log_scale(pooled)
    assert (np.abs(values - [3.3, -4, np.log(4), np.log(0.08)]) < 4 * errors).all()
    np.testing.assert_allclose(spread, 5 * errors[1:], rtol=4 * np.hypot((2 * n) ** -0.5, 0.03))


@slow
def test_a_replicate_with_a_level_of_its_own_and_no_points_changes_nothing():
    patterns = list(sp.simulate(key(3), sp.Thomas(4.0, kappa=1.0, sigma=0.15), SQUARE, 2))
    empty = sp.PointPattern(np.zeros((0, 2)), SQUARE)
    sites = [{"site": name} for name in "abc"]
    two = sp.fit(sp.Thomas("site"), patterns, covariates=sites[:2])
    with quietly():
        three = sp.fit(sp.Thomas("site"), [*patterns, empty], covariates=sites)
    for name in ("kappa", "sigma"):
        assert three.params[name] == pytest.approx(two.params[name], rel=1e-3)
        assert three.stderr[name] == pytest.approx(two.stderr[name], rel=4 * np.hypot(0.03, 0.03))


def test_an_empty_replicate_does_not_blank_the_border_corrections_estimate():
    patterns = list(sp.simulate(key(3), sp.Thomas(4.0, kappa=1.0, sigma=0.15), SQUARE, 8))
    patterns.append(sp.PointPattern(np.zeros((0, 2)), SQUARE))
    fit = sp.fit(sp.Thomas(), patterns, sp.MinimumContrast(r_max=0.6, correction="border"))
    assert fit.params["sigma"] == pytest.approx(0.15, rel=0.3)


@slow
def test_a_bootstrap_copes_with_a_level_with_no_points():
    pattern = sp.simulate(key(2), sp.Thomas(8.0, kappa=1.2, sigma=0.15), SQUARE)
    pattern = pattern.subset(np.flatnonzero(~in_pond(*pattern.xy.T)))
    soil = raster(lambda x, y: in_pond(x, y).astype(int), levels=["land", "pond"])
    with quietly():
        fit = sp.fit(
            sp.Thomas("soil"), pattern, sp.PalmLikelihood(r_max=0.7), covariates={"soil": soil}
        )
        found = sp.bootstrap(key(0), fit, 64)
    assert np.isnan(found.stderr["soil[T.pond]"])
    assert "soil[T.pond]" in str(found.summary())
    for name in ("Intercept", "kappa", "sigma"):
        assert found.stderr[name] == pytest.approx(fit.stderr[name], rel=4 * 128**-0.5)
