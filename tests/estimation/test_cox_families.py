"""A free shape, marks in a cluster model's trend, a scale for each field, and shot-noise G."""

import jax
import numpy as np
import pytest
from scipy import special

import spjax as sp
from tests.support import SQUARE, UNIT, assert_mean, key, quietly, values

LARGE = sp.Window.rectangle(0, 20, 0, 20)


def z_scores(fit, truth):
    return (values(fit.params) - truth) / values(fit.stderr)


@pytest.mark.parametrize("smoothness", [0.1, 0.5, 3.3, 20.0])
def test_a_traced_shape_gives_the_matern_covariance(smoothness, x64):
    r = np.array([1e-3, 0.05, 0.4, 2.0])
    z = r / 0.2
    matern = 2 ** (1 - smoothness) / special.gamma(smoothness) * z**smoothness
    matern *= special.kv(smoothness, z)
    model = sp.VarianceGammaShape(1.0, 0.5, 0.2, smoothness)
    found = jax.jit(lambda model: model.pair_correlation(r))(model)
    assert found - 1 == pytest.approx(matern / (0.08 * np.pi * smoothness), rel=1e-3, abs=1e-6)
    fixed = sp.VarianceGamma(1.0, 0.5, 0.2, nu=(smoothness - 1) / 2)
    assert jax.jit(lambda model: model.k_function(r[1:]))(model) == pytest.approx(
        fixed.k_function(r[1:]), rel=1e-4
    )


def test_the_shape_is_recovered():
    patterns = sp.simulate(key(0), sp.VarianceGamma(3.0, 0.6, 0.15, nu=0), LARGE, 10)
    fit = sp.fit(sp.VarianceGammaShape(), patterns, sp.MinimumContrast(r_max=1.5))
    assert np.abs(z_scores(fit, [np.log(3), 0.6, 0.15, 1])).max() < 4
    assert fit.stderr["smoothness"] < 0.3


TYPED = sp.Formula(
    "marks * x", {"Intercept": 0, "marks[T.b]": 0.7, "x": 0.05, "marks[T.b]:x": -0.1}
)


def test_types_share_their_parents():
    model = sp.Thomas(sp.Formula("marks", {"Intercept": 0.0, "marks[T.b]": 0.7}), 0.5, 0.2)
    patterns = sp.simulate(key(0), model, SQUARE, 300, types=["a", "b"])
    counts = [[np.sum(own.marks == name) for name in "ab"] for own in patterns]
    assert_mean(counts, 100 * np.exp([0, 0.7]))
    found = sp.k_function(patterns, [0.5], intensity=1.0, between=("a", "b")).value
    assert_mean(found, np.exp(0.7) * model.k_function(np.array([0.5])))


@pytest.mark.parametrize("method", [sp.MinimumContrast(), sp.PalmLikelihood()], ids=["K", "Palm"])
def test_marks_in_a_cluster_trend_are_recovered(method):
    pattern = sp.simulate(key(0), sp.Thomas(TYPED, 0.5, 0.2), LARGE, types=["a", "b"])
    fit = sp.fit(sp.Thomas("marks * x"), pattern, method)
    truth = [(TYPED.params | {"kappa": 0.5, "sigma": 0.2})[name] for name in fit.params]
    assert np.abs(z_scores(fit, truth)).max() < 4
    assert fit.simulate(key(1)).levels == ("a", "b")


def test_clusters_widen_the_error_of_a_level_and_not_that_of_a_contrast_of_types():
    model = sp.Thomas(sp.Formula("marks", {"Intercept": 0.0, "marks[T.b]": 0.7}), 0.5, 0.2)
    pattern = sp.simulate(key(0), model, LARGE, types=["a", "b"])
    fit = sp.fit(sp.Thomas("marks"), pattern)
    a, b = (np.sum(pattern.marks == name) for name in "ab")
    assert fit.stderr["marks[T.b]"] ** 2 == pytest.approx(1 / a + 1 / b, rel=1e-3)
    clustered = 1 / a + 1 / (400 * fit.params["kappa"])
    assert fit.stderr["Intercept"] ** 2 == pytest.approx(clustered, rel=0.05)


TWO_SCALES = sp.MultivariateLGCP(
    10.0, types=("a", "b"), variance=1.0, covariance=0.3, scale={"a": 0.2, "b": 0.8}
)


def test_fields_of_their_own_scales_are_mixed_by_the_root_of_their_correlation():
    own, other = (1.3**0.5 + 0.7**0.5) / 2, (1.3**0.5 - 0.7**0.5) / 2
    r = np.array([0.1, 0.5])
    a, b = np.exp(-r / 0.2), np.exp(-r / 0.8)
    across = own * other * (a + b)
    logs = [[own**2 * a + other**2 * b, across], [across, other**2 * a + own**2 * b]]
    assert np.log(TWO_SCALES.pair_correlation(r)) == pytest.approx(np.array(logs), abs=1e-4)
    traced = jax.jit(lambda model: model.pair_correlation(r))(TWO_SCALES)
    assert np.log(traced) == pytest.approx(np.array(logs), abs=1e-4)


def test_each_fields_scale_is_recovered(tmp_path):
    patterns = sp.simulate(key(0), TWO_SCALES, SQUARE, 16)
    blank = sp.MultivariateLGCP("1", types=("a", "b"), own_scales=True)
    fit = sp.fit(blank, patterns, sp.MinimumContrast(r_max=1))
    assert np.abs(z_scores(fit, [np.log(10), 1, 1, 0.3, 0.2, 0.8])).max() < 4
    assert fit.confint()["scale[a]"][1] < fit.confint()["scale[b]"][0]
    fit.save(tmp_path / "fit.spjax")
    assert sp.load(tmp_path / "fit.spjax").params == fit.params
    with pytest.raises(sp.InputError, match="one scale"):
        sp.posterior(key(0), blank, patterns[0])


def test_the_parents_that_a_chain_holds_carry_all_but_a_trace_of_the_clustering():
    model = sp.ShotNoiseG(1.0, kappa=1.0, scale=1.0, index=0.3)
    held = model.held_parents
    weights = model.held_weights(np.random.default_rng(0), 400_000)
    assert_mean(held.in_kappa * weights, held.share)
    assert_mean(held.in_kappa * weights**2, 0.998 * model.excess)


def test_shot_noise_g_by_likelihood_and_by_its_posterior_agree():
    index = 0.0
    truth = sp.ShotNoiseG(100.0, kappa=15.0, scale=0.025, index=index)
    pattern = sp.simulate(key(0), truth, UNIT)
    blank = sp.ShotNoiseG(index=index)
    with quietly():
        fit = sp.fit(blank, pattern, sp.MonteCarloMLE(), key=key(1))
        found = sp.posterior(key(2), blank, pattern, chains=2, draws=2000)
    assert fit.converged
    assert np.abs(z_scores(fit, [np.log(100), 15, 0.025])).max() < 4
    assert np.abs(z_scores(fit, values(found.params)[:3])).max() < 1
