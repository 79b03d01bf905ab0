"""Every moment method, and the standard errors of cluster parameters."""

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from scipy.spatial.distance import pdist

import spjax as sp
from tests.support import (
    HOLED,
    SQUARE,
    assert_lowers_for_cuda,
    assert_mean,
    inhibited,
    key,
    moved,
    on_log_scale,
    quietly,
    reference,
    uniform,
    values,
)

SPATSTAT = reference("summaries")
SLOPE = sp.Formula("x", {"Intercept": 1.2, "x": 0.1})
TRUTH = sp.Thomas(SLOPE, kappa=1.5, sigma=0.12)
METHODS = {
    "K": sp.MinimumContrast(r_max=0.7),
    "g": sp.MinimumContrast(r_max=0.7, statistic="g"),
    "second": sp.SecondOrderLikelihood(r_max=0.7),
    "palm": sp.PalmLikelihood(r_max=0.7),
    "joint": sp.SecondOrderLikelihood(r_max=0.7, joint=True),
    "quasi": sp.QuasiLikelihood(r_max=0.7),
}
ON_REDWOOD = {
    "K": sp.MinimumContrast(r_max=0.2),
    "g": sp.MinimumContrast(r_max=0.2, statistic="g", r_min=0.02),
    "second": sp.SecondOrderLikelihood(r_max=0.205),
    "palm": sp.PalmLikelihood(r_max=0.205),
}
KINDS = {
    "Thomas": sp.Thomas,
    "MatClust": sp.MaternCluster,
    "Cauchy": sp.Cauchy,
    "VarGamma": sp.VarianceGamma,
    "LGCP": sp.LGCP,
}


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        *(("Thomas", m) for m in ON_REDWOOD),
        ("MatClust", "K"),
        ("Cauchy", "palm"),
        ("VarGamma", "g"),
        ("LGCP", "palm"),
        ("LGCP", "K"),
    ],
)
def test_against_kppm(load, kind, method):
    fit = sp.fit(KINDS[kind](), load("redwood").pattern, ON_REDWOOD[method])
    assert (
        np.abs(values(fit.params) - SPATSTAT["fits"][kind][method]) < values(fit.stderr) / 5
    ).all()


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("second", sp.SecondOrderLikelihood),
        ("palm", sp.PalmLikelihood),
        ("quasi", sp.QuasiLikelihood),
    ],
)
def test_the_rain_forest_against_kppm(bei, name, method):
    fit = sp.fit(
        sp.Thomas("elev + grad"), bei.pattern, method(r_max=100), covariates=bei.covariates
    )
    assert (np.abs(values(fit.params) - SPATSTAT["bei"][name]) < values(fit.stderr) / 5).all()


def test_the_second_order_loss_is_the_brute_force_one(x64):
    pattern, model = uniform(SQUARE, 150), sp.Thomas(1.4, 0.5, 0.3)
    distance = pdist(pattern.xy)

    def integrand(r):  # the rotational mean of a square's set covariance is a polynomial
        return model.pair_correlation(r) * 2 * np.pi * r * (100 - 40 * r / np.pi + r**2 / np.pi)

    expected = 1.4**2 * integrate.quad(integrand, 0, 2)[0] / 2
    expected -= np.log(1.4**2 * model.pair_correlation(distance[distance <= 2])).sum()
    data = sp.prepare(model, pattern, sp.SecondOrderLikelihood(r_max=2, joint=True))
    assert sp.loss(model, data) == pytest.approx(expected, abs=0.05)


def assert_calibrated(truth, blank, method, window, known, n=150):
    """Estimates centre on the truth, and their spread is the standard error."""
    patterns = sp.simulate(key(0), truth, window, n)
    fits = sp.fit_batch(blank, patterns, method)
    positive = "kappa", "sigma", "variance", "scale"
    draws = np.transpose(
        [np.log(v) if k.startswith(positive) else v for k, v in fits.params.items()]
    )
    coef, se = on_log_scale(sp.fit(blank, patterns[:25], method))
    assert (np.abs(coef - known) < 4 * se).all()
    # The sandwich has a Monte Carlo error of 3%, and is worked out at estimates good to about 5%.
    np.testing.assert_allclose(draws.std(axis=0), 5 * se, rtol=4 * np.hypot((2 * n) ** -0.5, 0.03))


@pytest.mark.parametrize("name", METHODS)
def test_standard_errors_are_the_estimates_spread(name):
    known = [1.2, 0.1, np.log(1.5), np.log(0.12)]
    assert_calibrated(
        TRUTH,
        sp.Thomas("x"),
        METHODS[name],
        HOLED,
        known,
        60 if name in ("joint", "quasi") else 150,
    )


def test_a_multivariate_lgcp():
    trend = sp.Formula("0 + marks", {"marks[a]": 1.5, "marks[b]": 2.0})
    truth = sp.MultivariateLGCP(trend, ["a", "b"], sp.Gaussian(), {"b": 0.5, "a": 0.8}, -0.3, 0.4)
    known = [1.5, 2, np.log(0.8), np.log(0.5), -0.3, np.log(0.4)]
    blank = sp.MultivariateLGCP("0 + marks", ["a", "b"], sp.Gaussian())
    assert_calibrated(truth, blank, METHODS["palm"], SQUARE, known)
    with pytest.raises(sp.InputError, match="too large for its variances"):
        sp.simulate(key(0), truth.replace(covariance=0.9), SQUARE)


@pytest.mark.parametrize(
    "model",
    [
        sp.Cauchy(3.0, 1.0, 0.1),
        sp.VarianceGamma(3.0, 1.0, 0.15),
        sp.VarianceGamma(3.0, 1.0, 0.1, 0.6),
        sp.ShotNoiseG(3.0, 1.0, 0.2, index=0.5),
        sp.ShotNoiseG(3.0, 2.0, 0.2, index=-1.0),
    ],
    ids=lambda model: model.title,
)
def test_each_kernels_simulations_have_its_k_function(model):
    patterns, r = sp.simulate(key(0), model, SQUARE, 400), np.array([0.1, 0.4, 1.0])
    assert_mean(patterns.counts, 300)
    assert_mean(sp.k_function(patterns, r, intensity=3).value, model.k_function(r))
    s = np.linspace(0, 1, 2001)
    integral = np.trapezoid(2 * np.pi * s * model.pair_correlation(s), s)
    assert model.k_function(1.0) == pytest.approx(integral, rel=1e-4)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_an_lgcps_cumulants_against_its_counts(order):
    """Over a cell far smaller than the scale, Λ is one lognormal variable, with known cumulants."""
    g, model, rng = np.exp(0.5), sp.LGCP(1.0, sp.Gaussian(0.5, 1.0)), np.random.default_rng(0)
    expected = {2: g - 1, 3: g**3 - 3 * g + 2, 4: g**6 - 4 * g**3 - 3 * g**2 + 12 * g - 6}[order]
    draws = model.cumulant_draws(rng, order, 200_000)
    offsets, weight = model.cumulant_sample(draws, np.zeros((order, 1), int))
    small = (np.linalg.norm(offsets, axis=1) < 0.25).all(axis=0)
    found = np.mean(weight * small) / (np.pi * 0.25**2) ** (order - 1)
    assert 0.8 * expected < found < 1.1 * expected  # the covariance falls by 5% across the disc


@pytest.mark.parametrize("name", METHODS)
def test_the_fit_minimises_the_loss(name, x64):
    patterns = [sp.simulate(key(k), TRUTH, window) for k, window in enumerate((SQUARE, HOLED))]
    fit = sp.fit(sp.Thomas("x"), patterns, METHODS[name])
    data = sp.prepare(sp.Thomas("x"), patterns, METHODS[name])
    gradient = eqx.filter_jit(eqx.filter_grad(sp.loss))
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(gradient(fit.model, data))) < 1e-4
    assert_lowers_for_cuda(gradient, fit.model, data)


@pytest.mark.parametrize("name", ["K", "second", "palm", "quasi"])
@given(st.sampled_from([1e-3, 7.0, 1e3]))
def test_units_change_only_the_scales(name, scale):
    pattern, kind = sp.simulate(key(0), TRUTH, SQUARE), type(METHODS[name])
    (a, a_se), (b, b_se) = (
        on_log_scale(sp.fit(sp.Thomas(), p, kind()))
        for p in (pattern, moved(pattern, scale, (500 * scale, 0)))
    )
    np.testing.assert_allclose(b + np.log(scale) * np.array([2, 2, -1]), a, atol=1e-4)
    np.testing.assert_allclose(b_se, a_se, rtol=1e-3)


@pytest.mark.parametrize("name", ["K", "second", "palm", "joint", "quasi"])
def test_no_clustering_is_the_poisson_limit(name):
    pattern = inhibited(SQUARE)
    with pytest.warns(sp.FitWarning) as caught:
        fit = sp.fit(sp.Thomas(), pattern, METHODS[name])
    assert any("Poisson limit was reached" in str(warning.message) for warning in caught)
    assert fit.params["kappa"] == np.inf
    assert fit.stderr["Intercept"] == pytest.approx(len(pattern) ** -0.5, rel=1e-3)


def test_a_chance_bump_in_g_is_not_taken_for_clusters():
    with pytest.warns(sp.FitWarning, match="within chance of the Poisson limit"):
        sp.fit(sp.Thomas(), inhibited(SQUARE), METHODS["g"])


@pytest.mark.parametrize("name", ["K", "palm"])
def test_poisson_points_seldom_pass_for_clusters(name):
    with quietly():
        fits = list(
            sp.fit_batch(
                sp.Thomas(), sp.simulate(key(0), sp.Poisson(1.0), SQUARE, 100), METHODS[name]
            )
        )
    assert (
        np.mean(["Poisson limit" in " ".join(fit.notes) for fit in fits])
        > 0.95 - 4 * (0.95 * 0.05 / 100) ** 0.5
    )
    assert not any(1e5 < fit.params["kappa"] < np.inf for fit in fits)


def test_a_normalised_likelihood_with_no_maximum_says_so(load):
    """Here kppm runs off to a variance of 700."""
    redwood = load("redwood").pattern
    with pytest.warns(sp.FitWarning, match="no finite maximum"):
        fit = sp.fit(sp.LGCP(), redwood, ON_REDWOOD["second"])
    plain = sp.fit(sp.LGCP(), redwood, sp.SecondOrderLikelihood(r_max=0.205, normalised=False))
    assert fit.params == pytest.approx(plain.params)


def test_duplicates_are_counted():
    pattern = sp.simulate(key(0), TRUTH, SQUARE)
    with pytest.warns(sp.FitWarning, match="7 duplicated points.*toward zero"):
        sp.fit(sp.Thomas(), pattern.subset(np.r_[: len(pattern), :7]))


def test_a_batch_finds_standard_errors_on_demand():
    patterns = sp.simulate(key(0), TRUTH, SQUARE, 3)
    fits, one = sp.fit_batch(sp.Thomas(), patterns), sp.fit(sp.Thomas(), patterns[1])
    assert {name: errors[1] for name, errors in fits.stderr.items()} == pytest.approx(
        one.stderr, rel=1e-4
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sp.MinimumContrast(statistic="k"), "Did you mean 'K'"),
        (lambda: sp.SecondOrderLikelihood(joint=True, normalised=False), "two-step"),
        (lambda: sp.QuasiLikelihood(r_max=1, clusters=sp.PalmLikelihood(r_max=2)), "Give it once"),
        (lambda: sp.VarianceGamma(nu=-1), "nu must"),
        (lambda: sp.ShotNoiseG(index=1), "under 1"),
        (lambda: sp.MultivariateLGCP("marks", ["a", "b"], variance=[1, 2]), "a dict"),
        (
            lambda: sp.fit(sp.MultivariateLGCP("marks", ["a", "b"]), uniform(SQUARE, 9)),
            "Mark each point",
        ),
        (lambda: sp.fit(sp.Poisson(), uniform(SQUARE, 9), sp.PalmLikelihood()), "cluster and Cox"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(sp.InputError, match=message):
        build()
