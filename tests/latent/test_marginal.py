"""Laplace's method for groups and curves, against quadrature, dense algebra and its invariances."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special, stats

import spjax as sp
from spjax.numerics import low_rank
from tests.latent.cases import grouped, with_counts
from tests.support import SQUARE, key, moved, quietly, uniform, values


def marginal_log_likelihood(counts, means, sd):
    """Of one pattern a group in the unit square, by quadrature over each group's effect."""
    white = np.linspace(-8, 8, 4001)[:, None]
    eta = means + sd * white
    heights = counts * eta - np.exp(eta) + stats.norm.logpdf(white)
    return (special.logsumexp(heights, axis=0) + np.log(0.004)).sum()


def test_a_mixed_fit_has_the_marginal_likelihood_and_lme4s_aic():
    images, design, _ = grouped(2, each=1, mean=200)
    fit = sp.fit(sp.Poisson("stage + (1 | case)"), images, covariates=design)
    intercept, stage, sd = values(fit.params)
    counts = np.array([len(image) for image in images])
    exact = marginal_log_likelihood(counts, intercept + stage * (np.arange(12) % 2), sd)
    # Stirling's series: Laplace's method is out by about 1 / 12n in each group.
    assert fit.log_likelihood == pytest.approx(exact, abs=2 * np.sum(1 / (12 * counts)))
    assert fit.aic == pytest.approx(-2 * fit.log_likelihood + 2 * 3)


def nested(seed, case_sd, cases=35, each=4):
    rng = np.random.default_rng(seed)
    logs = rng.normal(0, 0.6, (cases, each))
    logs += case_sd * rng.normal(size=(cases, 1)) - 0.15 * logs.mean(axis=1, keepdims=True)
    counts = rng.poisson(1500 * np.exp(logs))
    design = [{"case": k // each, "image": k} for k in range(counts.size)]
    with quietly():
        fit = sp.fit(sp.Poisson("(1 | case/image)"), with_counts(counts.ravel()), covariates=design)
    logs = np.log(counts)
    within = np.sum((logs - logs.mean(axis=1, keepdims=True)) ** 2)
    return fit, within, each * np.sum((logs.mean(axis=1) - logs.mean()) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.8, 0.95, 0.9999])
def test_an_sd_of_zero_has_the_limit_of_its_profile(level, tmp_path):
    fit, within, between = nested(0, 0)

    def deviance(sd):
        """REML for a balanced analysis of variance of the log counts."""

        def given(image):
            case = image + 4 * sd**2
            return 105 * np.log(image) + within / image + 34 * np.log(case) + between / case

        return optimize.minimize_scalar(given, bounds=(0.01, 5), method="bounded").fun

    wanted = stats.chi2.ppf(level, 1)
    limit = optimize.brentq(lambda sd: deviance(sd) - deviance(0) - wanted, 0, 5)
    fit.save(tmp_path / "fit.spjax")
    for result in (fit, sp.load(tmp_path / "fit.spjax")):
        assert result.params["sd[case]"] == 0
        assert result.confint(level)["sd[case]"] == pytest.approx((0, limit), rel=0.03)


@pytest.mark.slow
def test_a_small_nested_sd_has_about_the_limit_of_the_analysis_of_variance():
    fit, within, between = nested(0, 0.2)
    assert fit.params["sd[case]"] > 0
    # Graybill and Wang's (1980) modified large-sample limit for a difference of mean squares.
    of_cases, of_images = between / 34, within / 105
    up, down = 34 / stats.chi2.ppf(0.025, 34) - 1, 1 - 105 / stats.chi2.ppf(0.975, 105)
    limit = np.sqrt((of_cases - of_images + np.hypot(up * of_cases, down * of_images)) / 4)
    assert fit.confint()["sd[case]"][1] == pytest.approx(limit, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "north"), [(100, 6e6), (1, 6e6)])
def test_random_slopes_do_not_depend_on_the_origin(side, north):
    rng = np.random.default_rng(0)
    plots = []
    for slope in rng.normal(0, 0.15, 12):
        xy = rng.uniform(0, 10, (rng.poisson(240 * np.exp(rng.normal(0, 0.5))), 2))
        plots.append(
            sp.PointPattern(xy[rng.random(len(xy)) < np.exp(slope * (xy[:, 1] - 5) - 1)], SQUARE)
        )
    design = [{"plot": k} for k in range(12)]
    with quietly():
        here, there = (
            sp.fit(
                sp.Poisson("y + (y | plot)"),
                [moved(plot, side / 10, (0, shift)) for plot in plots],
                covariates=design,
            )
            for shift in (0, north)
        )
    assert there.converged
    assert there.log_likelihood == pytest.approx(here.log_likelihood, abs=1e-3)
    for name in ("y", "sd[y|plot]"):
        assert there.params[name] == pytest.approx(here.params[name], rel=1e-4)
        assert there.stderr[name] == pytest.approx(here.stderr[name], rel=1e-3)
    assert_allclose(there.random_effects["y|plot"], here.random_effects["y|plot"], atol=1e-4 / side)
    counts = [
        fit.expected_count(fit.patterns[3].window, covariates=design[3]) for fit in (here, there)
    ]
    assert counts[1].stderr == pytest.approx(counts[0].stderr, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("trend", ["s(dose) + (1 | case/image)", "dose + (dose | image)"])
def test_levels_fitted_apart_give_the_dense_fit(trend, monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    image = np.arange(180) // 3
    dose = rng.random(180)
    logs = rng.normal(0, 0.4, 10)[image // 6] + rng.normal(0, 0.5, (2, 60))[:, image].T[:, 0]
    logs += np.sin(4 * dose) + dose * rng.normal(0, 0.5, 60)[image]
    images = with_counts(rng.poisson(40 * np.exp(logs)))
    design = [
        {"case": k // 6, "image": k, "dose": d} for k, d in zip(image.tolist(), dose, strict=True)
    ]

    def fitted(fewest_grouped, most_dense):
        monkeypatch.setattr(
            "spjax.inference.engine.laplace.working._FEWEST_GROUPED", fewest_grouped
        )
        monkeypatch.setattr(
            "spjax.inference.first_order.latent_terms.likelihoods._MOST_DENSE", most_dense
        )
        return sp.fit(sp.Poisson(trend), images, covariates=design)

    whole, apart, factored = fitted(1000, 1000), fitted(10, 1000), fitted(10, 20)
    factored.save(tmp_path / "fit.spjax")
    for fit in (apart, factored, sp.load(tmp_path / "fit.spjax")):
        assert_allclose(fit.to_frame(), whole.to_frame(), atol=1e-6)
        assert_allclose(fit.term_tests(), whole.term_tests(), rtol=1e-4)
        assert fit.aic == pytest.approx(whole.aic, abs=1e-6)
        for name, table in whole.random_effects.items():
            assert_allclose(fit.random_effects[name], table, atol=1e-6)
        for call in (
            lambda own: own.expected_count(covariates=design[7]).high,
            lambda own: own.effect("dose").high,
        ):
            assert_allclose(call(fit), call(whole), rtol=1e-6)


@pytest.mark.slow
def test_thousands_of_levels_are_fitted_or_refused_at_once():
    rng = np.random.default_rng(0)
    centres = (np.arange(60) + 0.5) / 6
    maps = {"cell": sp.Raster(np.arange(3600.0).reshape(60, 60), x=centres, y=centres)}
    noise = {"noise": sp.Raster(rng.normal(0, 0.5, (60, 60)), x=centres, y=centres)}
    truth = sp.Poisson(sp.Formula("offset(noise)", {"Intercept": 6.0}))
    pattern = sp.simulate(key(0), truth, SQUARE, covariates=noise)
    fit = sp.fit(sp.Poisson("(1 | cell)"), pattern, covariates=maps)
    assert abs(fit.params["sd[cell]"] - 0.5) < 4 * fit.stderr["sd[cell]"] < 0.05
    table = fit.random_effects["cell"]
    effects = noise["noise"].values.ravel()
    assert np.mean((table.low < effects) & (effects < table.high)) == pytest.approx(0.95, abs=0.015)
    for call in (
        lambda: sp.prepare(sp.Poisson("(1 | cell)"), pattern, covariates=maps),
        lambda: sp.fit(sp.Thomas("(1 | cell)"), pattern, covariates=maps),
        lambda: fit.leverage(),
    ):
        with pytest.raises(sp.InputError, match="past the limit"):
            call()


def test_a_smooths_sd_at_its_cap_is_on_the_boundary():
    rng = np.random.default_rng(0)
    strip = sp.PointPattern(np.c_[rng.normal(5, 0.05, 200), rng.uniform(0, 10, 200)], SQUARE)
    with pytest.warns(sp.FitWarning, match="greatest value that is searched"):
        fit = sp.fit(sp.Poisson("s(x)"), strip)
    assert fit.on_boundary == ("sd[s(x)]",)
    assert fit.confint()["sd[s(x)]"][1] == np.inf


def test_replicates_that_share_a_budget_of_tiles_keep_their_accuracy():
    images = [uniform(SQUARE, 20, seed) for seed in range(70)]
    fit = sp.fit(sp.Poisson("x"), images)
    mean = np.concatenate([image.xy[:, 0] for image in images]).mean()
    slope = optimize.brentq(lambda b: 10 / -np.expm1(-10 * b) - 1 / b - mean, -1, 1.1)
    assert fit.params["x"] == pytest.approx(slope, abs=0.01 * fit.stderr["x"])


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(0, 3))
def test_a_sparse_plus_low_rank_matrix_acts_as_its_dense_one(seed, rank):
    rng = np.random.default_rng(seed)
    thin = sparse.csr_array(rng.normal(size=(6, 6)) * (rng.random((6, 6)) < 0.4))
    factored = low_rank.SparsePlusLowRank(
        thin, rng.normal(size=(6, rank)), rng.normal(size=(rank, 6))
    )
    kinds = thin, factored, rng.normal(size=(6, 6))
    index = rng.permutation(6).reshape(3, 2)
    for first in kinds:
        a = low_rank.dense(first)
        assert_allclose(low_rank.dense(low_rank.identity_less(first)), np.eye(6) - a, atol=1e-12)
        assert_allclose(
            low_rank.principal_blocks(first, index), [a[np.ix_(k, k)] for k in index], atol=1e-12
        )
        for second in kinds:
            b = low_rank.dense(second)
            assert_allclose(
                low_rank.dense(low_rank.congruent(first, second)), a @ b @ a.T, atol=1e-10
            )
            assert_allclose(low_rank.trace_of_product(first, second), np.trace(a @ b), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("sd", "mean"), [(1, 0.2), (2, 1), (1, 2), (1.5, 3), (0.5, 3)])
def test_levels_too_sparse_for_laplaces_method_are_named(sd, mean):
    """The exact estimate sums each level's integral on a fine grid."""
    rng, side = np.random.default_rng(0), 40
    counts = rng.poisson(mean * np.exp(rng.normal(-(sd**2) / 2, sd, (side, side))))
    corners = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0)
    window, centres = sp.Window.rectangle(0, side, 0, side), np.arange(side) + 0.5
    pattern = sp.PointPattern(corners + rng.random(corners.shape), window)
    cell = sp.Raster(np.arange(side**2.0).reshape(side, side), x=centres, y=centres)
    with warnings.catch_warnings(action="ignore"):
        fit = sp.fit(sp.Poisson("(1 | cell)"), pattern, covariates={"cell": cell})

    count, levels = np.unique(counts, return_counts=True)
    z = np.linspace(-7, 7, 2801)

    def loss(at):
        eta = at[0] + np.exp(at[1]) * z
        return -levels @ special.logsumexp(np.outer(count, eta) - np.exp(eta) - z**2 / 2, axis=1)

    exact = np.exp(optimize.minimize(loss, [0, 0], method="Nelder-Mead").x[1])
    is_named = "too few points for Laplace" in " ".join(fit.notes)
    assert is_named == (abs(fit.params["sd[cell]"] / exact - 1) > 0.05) == (mean <= 1)
