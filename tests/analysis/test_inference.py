"""Profiles, the bootstrap, tests between models, and what a fit says of its intensity."""

import numpy as np
import pytest
import shapely
from scipy import special, stats
from scipy.spatial.distance import pdist

import spjax as sp
from tests.support import (
    HOLED,
    SQUARE,
    assert_mean,
    inhibited,
    key,
    on_log_scale,
    quietly,
    uniform,
    values,
)

STRAUSS = sp.Gibbs("1", sp.Strauss(0.7))
TRUTH = sp.Gibbs(2.0, sp.Strauss(0.7, 0.3))
NO_EDGE = sp.Pseudolikelihood(edge="none")


@pytest.mark.parametrize(
    ("interaction", "grid", "method"),
    [
        (sp.Strauss(1), {"r": [0.5, 0.7, 0.9]}, sp.Pseudolikelihood()),
        (sp.Geyer(1, 1), {"r": [0.5, 0.7], "saturation": [1, 2]}, sp.Pseudolikelihood(grid=40)),
        (sp.SoftCore(0.5, r=1.5), {"kappa": [0.5, 0.8]}, sp.Logistic(grid=40)),
        (
            sp.Hybrid(sp.Strauss(0.4), far=sp.Strauss(1)),
            {"far.r": [0.7, 0.9]},
            sp.Pseudolikelihood(grid=40),
        ),
    ],
    ids=["Strauss", "Geyer", "soft core", "hybrid"],
)
def test_a_profile_is_its_separate_fits(interaction, grid, method):
    pattern = inhibited(HOLED)
    with quietly():
        profile = sp.profile(sp.Gibbs("1", interaction), pattern, grid, method)
        for index in np.ndindex(profile.objective.shape):
            at = {name: grid[name][k] for name, k in zip(grid, index, strict=True)}
            fit = sp.fit(
                sp.Gibbs("1", interaction.with_irregular(at)), pattern, profile.best.method
            )
            assert profile.objective[index] == pytest.approx(-fit.loss)
            assert profile.params["Intercept"][index] == pytest.approx(fit.params["Intercept"])
    assert -profile.best.loss == pytest.approx(profile.objective.max())
    assert len(profile.plot().axes) == len(grid)


def test_a_profile_passes_over_hard_cores_that_the_points_break():
    pattern = sp.simulate(key(0), sp.Gibbs(2.0, sp.HardCore(0.5)), SQUARE)
    radii = np.arange(0.3, 0.7, 0.02)
    profile = sp.profile(sp.Gibbs("1", sp.HardCore()), pattern, {"r": radii})
    possible = radii < pdist(pattern.xy).min()
    np.testing.assert_array_equal(np.isfinite(profile.objective), possible)
    assert profile.best.irregular == {"r": radii[possible][-1]}


def test_profile_warnings_and_refusals():
    pattern = inhibited(SQUARE)
    with pytest.warns(sp.FitWarning, match="an end of the values tried"):
        sp.profile(STRAUSS, pattern, {"r": [0.4, 0.5]})
    for model, grid, message in [
        (STRAUSS, {"radius": [1]}, "Unknown irregular parameter"),
        (STRAUSS, {"r": [-1, 1]}, "positive"),
        (STRAUSS, {"r": []}, "from 1 to"),
        (STRAUSS, [0.5, 1], "must be a dict"),
        (sp.Poisson("1"), {"r": [1]}, "no irregular parameter"),
    ]:
        with pytest.raises(sp.InputError, match=message):
            sp.profile(model, pattern, grid)


def test_a_poisson_bootstrap_has_the_law_of_a_count():
    result = sp.bootstrap(
        key(0), sp.fit(sp.Poisson("1"), [uniform(HOLED, 50), uniform(SQUARE, 70)]), 2000
    )
    count = np.exp(result.draws["Intercept"]) * (HOLED.area + SQUARE.area)
    assert_mean(np.c_[count, (count - 120) ** 2], [120, 120])
    low, high = result.confint(0.5)["Intercept"]
    assert_mean(
        (low <= result.draws["Intercept"]) & (result.draws["Intercept"] <= high),
        0.5 + stats.poisson.pmf(113, 120),
    )
    assert "± MC" in result.summary()


def test_a_bootstrap_is_a_simulation_and_a_batch_of_fits():
    fit = sp.fit(STRAUSS, inhibited(SQUARE), NO_EDGE)
    result, fits = (
        sp.bootstrap(key(0), fit, 500),
        sp.fit_batch(STRAUSS, fit.simulate(key(1), 500), NO_EDGE),
    )
    for name, draws in result.draws.items():
        assert stats.ks_2samp(draws, fits.params[name]).pvalue > 1e-4


def test_a_bootstrap_chooses_radii_and_hard_cores_again():
    pattern = sp.simulate(key(0), sp.Gibbs(3.0, sp.StraussHardCore(0.7, 0.3, 0.3)), SQUARE)
    best = sp.profile(STRAUSS, pattern, {"r": [0.5, 0.6, 0.7, 0.8, 0.9]}, NO_EDGE).best
    radii = sp.bootstrap(key(1), best, 200).draws["r"]
    assert np.median(radii) == 0.7
    assert len(set(radii)) > 1
    fit = sp.fit(sp.Gibbs("1", sp.StraussHardCore(0.7)), pattern, NO_EDGE)
    cores = sp.bootstrap(key(1), fit, 20).draws["hard_core"]
    assert len(set(cores)) == 20
    assert (cores > 0.98 * fit.irregular["hard_core"]).all()


def test_a_bootstrap_serves_cluster_models():
    fit = sp.fit(sp.Thomas("1"), sp.simulate(key(0), sp.Thomas(4.0, 0.5, 0.2), SQUARE))
    low, high = sp.bootstrap(key(1), fit, 100).confint()["sigma"]
    assert 0.1 < low < 0.2 < high < 0.4


def test_a_hard_cores_standard_error_is_the_estimates_spread():
    truth = sp.Gibbs(2.0, sp.HardCore(0.6))
    fits = sp.fit_batch(
        truth,
        sp.simulate(key(0), truth, SQUARE, 3000),
        sp.Pseudolikelihood(edge="none", grid=100, weights="midpoint"),
    )
    estimates, variance = fits.params["Intercept"], fits.stderr["Intercept"] ** 2
    assert_mean((estimates - estimates.mean()) ** 2, variance.mean())
    # Without the hard core's term the variance would be 1 / n.
    assert variance.mean() > 1.5 * np.mean([1 / fit.n for fit in fits[:200]])


def test_poisson_tests_are_the_classical_ones():
    pattern = uniform(SQUARE, 100)
    small, large = (sp.fit(sp.Poisson(trend), pattern) for trend in ("1", "x + y"))
    test, ratio = sp.compare(small, large), 2 * (small.loss - large.loss)
    assert (test.statistic, test.df, test.p_value) == pytest.approx(
        (ratio, 2, stats.chi2.sf(ratio, 2))
    )
    assert sp.wald(large, "x").statistic == pytest.approx(
        (large.params["x"] / large.stderr["x"]) ** 2
    )
    assert sp.wald(large, large.params).p_value == pytest.approx(1)
    assert large.aic == pytest.approx(2 * large.loss + 6)


def test_adjusted_tests_hold_their_level_where_the_plain_ratio_would_not():
    patterns = sp.simulate(key(0), TRUTH, sp.Window.rectangle(0, 14, 0, 14), 200)
    method = sp.Logistic(edge="none", grid=50)
    small, large = (
        sp.fit_batch(sp.Gibbs(t, sp.Strauss(0.7)), patterns, method) for t in ("1", "x + y")
    )
    tests = [sp.compare(a, b) for a, b in zip(small, large, strict=True)]
    assert_mean([test.p_value < 0.2 for test in tests], 0.2)
    assert_mean([sp.wald(fit, ["x", "y"]).p_value < 0.2 for fit in large], 0.2)
    assert np.mean([stats.chi2.sf(test.unadjusted, 2) < 0.2 for test in tests]) > 0.35


def test_a_poisson_fit_is_compared_inside_the_gibbs_fits_border():
    pattern = inhibited(SQUARE)
    gibbs, inner = sp.fit(STRAUSS, pattern), SQUARE.erode(0.7)
    test = sp.compare(sp.fit(sp.Poisson("1"), pattern), gibbs)
    assert test.unadjusted == pytest.approx(
        2 * (sp.fit(sp.Poisson("1"), pattern.within(inner)).loss - gibbs.loss)
    )
    assert test.tested == ("gamma",)
    with pytest.raises(sp.InputError, match="not nested"):
        sp.compare(
            sp.fit(sp.Gibbs("1", sp.Strauss(0.6)), pattern),
            sp.fit(sp.Gibbs("x", sp.Strauss(0.7)), pattern),
        )
    with pytest.raises(sp.InputError, match="different patterns"):
        sp.compare(sp.fit(sp.Poisson("1"), inhibited(SQUARE, 1)), gibbs)


def test_replicates_with_a_treatment_are_the_separate_fits():
    patterns = [uniform(SQUARE, 40), uniform(HOLED, 90, 1), uniform(HOLED, 50, 2)]
    design = [{"group": "control"}, {"group": "treated"}, {"group": "control"}]
    fit = sp.fit(sp.Poisson("group"), patterns, covariates=design)
    control, treated = np.log([90 / (SQUARE.area + HOLED.area), 90 / HOLED.area])
    assert fit.params == pytest.approx(
        {"Intercept": control, "group[T.treated]": treated - control}
    )
    assert sp.wald(fit, "group").statistic == pytest.approx((treated - control) ** 2 * 45)


def test_replicates_with_a_treatment_are_bootstrapped():
    design = [{"group": "control"}, {"group": "treated"}, {"group": "control"}]
    truths = [sp.Gibbs(beta, TRUTH.interaction) for beta in (1.0, 3.0, 1.0)]
    patterns = [sp.simulate(key(k), truths[k], w) for k, w in enumerate([SQUARE, HOLED, HOLED])]
    fit = sp.fit(
        sp.Gibbs("group", sp.Strauss(0.7)),
        patterns,
        sp.Logistic(edge="none", grid=50),
        covariates=design,
    )
    coef, se = on_log_scale(fit)
    assert (np.abs(coef - np.log([1, 3, 0.3])) < 4 * se).all()
    spread = np.log(sp.bootstrap(key(0), fit, 200).draws["gamma"]).std()
    assert spread == pytest.approx(se[-1], rel=0.35)


def test_numeric_marks_are_relative_to_their_reference():
    """Against two equally likely sizes, the intensity at each is twice its count over the area."""
    pattern = sp.PointPattern(uniform(SQUARE, 90).xy, SQUARE, [1.0] * 30 + [2.0] * 60)
    fit = sp.fit(sp.Poisson("marks", reference=[1, 2]), pattern)
    assert fit.params == pytest.approx({"Intercept": np.log(0.3), "marks": np.log(2)})
    assert_mean([np.sum(p.marks == 2) for p in fit.simulate(key(0), 300)], 60)


def test_the_intensity_of_a_gibbs_fit():
    """The approximation's error is of second order in the share of space that is excluded."""
    weak = sp.Gibbs("1", sp.Strauss(0.2))
    fit = sp.fit(weak, inhibited(SQUARE, r=0.2), sp.Pseudolikelihood(edge="periodic"))
    beta, excluded = np.exp(fit.params["Intercept"]), np.pi * 0.04 * (1 - fit.params["gamma"])
    approximate, simulated = fit.intensity(), fit.simulated_intensity(key(0), 400)
    assert approximate.mean == pytest.approx(special.lambertw(beta * excluded).real / excluded)
    np.testing.assert_allclose(approximate.map.values, approximate.mean)
    assert (
        abs(simulated.mean - approximate.mean)
        < 4 * simulated.error + beta * (beta * excluded) ** 2 / 4
    )
    assert simulated.map.values.mean() == pytest.approx(simulated.mean)
    assert_mean(
        (((simulated.map.values - simulated.mean) / simulated.error_map.values) ** 2).ravel(), 1
    )
    with pytest.raises(sp.InputError, match="simulated_intensity"):
        sp.fit(sp.Gibbs("1", sp.Geyer(0.7, 2)), inhibited(SQUARE)).intensity()


def test_distance_covariates():
    x, y = np.array([[0.0, 3, 1], [0, 4, 1]])
    square = sp.Window.rectangle(0.5, 2, 0.5, 2)
    np.testing.assert_allclose(sp.distance_to([(0, 0), (9, 9)])(x, y), [0, 5, 2**0.5])
    np.testing.assert_allclose(sp.distance_to([[(0, 2), (3, 2)]])(x, y), [2, 2, 1])
    np.testing.assert_allclose(sp.distance_to(square)(x, y), [0.5**0.5, 5**0.5, 0])
    river = {"river": sp.distance_to(shapely.LineString([(0, -1), (0, 11)]))}
    pattern = uniform(SQUARE, 80)
    fit = sp.fit(sp.Poisson("river"), pattern, covariates=river)
    np.testing.assert_allclose(values(fit.params), values(sp.fit(sp.Poisson("x"), pattern).params))
    with pytest.raises(sp.InputError, match="at least one"):
        sp.distance_to([])
