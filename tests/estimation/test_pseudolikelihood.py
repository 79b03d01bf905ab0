import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

import spjax as sp
from tests.support import HOLED, SQUARE, assert_mean, inhibited, key, quietly, raster, values

STRAUSS = sp.Gibbs("1", sp.Strauss(r=0.7))


@pytest.mark.parametrize("edge", ["none", "border"])
def test_the_loss_is_the_brute_force_sum(edge, x64):
    pattern, domain = inhibited(SQUARE), SQUARE.erode(0.7 * (edge == "border"))
    side = np.linspace(*domain.bounds[:2], 41)
    nodes = np.stack(np.meshgrid(*[(side[1:] + side[:-1]) / 2] * 2), -1).reshape(-1, 2)
    inner = pattern.xy[domain.contains(pattern.xy)]
    integral = domain.area * np.mean(2 * 0.3 ** (cdist(nodes, pattern.xy) <= 0.7).sum(axis=1))
    logs = np.log(2 * 0.3 ** ((cdist(inner, pattern.xy) <= 0.7).sum(axis=1) - 1))
    model = sp.Gibbs(2.0, sp.Strauss(0.7, 0.3))
    data = sp.prepare(model, pattern, sp.Pseudolikelihood(edge=edge, grid=40, weights="midpoint"))
    assert sp.loss(model, data) == pytest.approx(integral - logs.sum(), rel=1e-12)


@pytest.mark.parametrize("window", [SQUARE, HOLED], ids=["square", "holed"])
@pytest.mark.parametrize(
    "method",
    [
        None,
        sp.Pseudolikelihood(grid=30),
        sp.Pseudolikelihood(grid=12, weights="dirichlet", edge="none"),
    ],
)
def test_the_fast_path_solves_the_general_loss(window, method, x64):
    """`fit` merges counts on a lattice and caches the design; `prepare` keeps every distance."""
    pattern, covariates = inhibited(window), {"elev": raster(lambda x, y: np.sin(x) + y / 5)}
    model = sp.Gibbs("elev", sp.Strauss(0.7))
    with quietly():
        fit = sp.fit(model, pattern, method, covariates=covariates)
    data = sp.prepare(model, pattern, method, covariates=covariates)
    loss, grads = eqx.filter_value_and_grad(sp.loss)(fit.model, data)
    assert loss == pytest.approx(fit.loss, rel=1e-10)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(grads)) < 1e-6


@pytest.mark.parametrize(
    ("name", "trend", "options", "tolerance"),
    [
        ("pines_none_50", "1", {"edge": "none", "grid": 50}, 0.005),
        ("pines_none_400", "1", {"edge": "none", "grid": 400}, 0.005),
        ("pines_border_400", "1", {"grid": 400}, 0.01),
        ("pines_trend", "x + y", {"edge": "none", "grid": 400}, 0.005),
        ("pines_dirichlet", "1", {"edge": "none", "grid": 25, "weights": "dirichlet"}, 0.005),
    ],
)
def test_against_spatstat(pines, spatstat, name, trend, options, tolerance):
    with quietly():
        fit = sp.fit(sp.Gibbs(trend, sp.Strauss(0.699)), pines, sp.Pseudolikelihood(**options))
    coef, se = values(fit.params), values(fit.stderr)
    coef[-1], se[-1] = np.log(coef[-1]), se[-1] / coef[-1]
    assert (np.abs(coef - spatstat[name]["coef"]) < tolerance * se).all()
    np.testing.assert_allclose(se, spatstat[name]["se"], rtol=tolerance)


@pytest.mark.parametrize("edge", ["none", "border"])
@pytest.mark.parametrize(
    ("name", "r"),
    [
        ("swedishpines", 6.99),
        ("spruces", 2.2),
        ("japanesepines", 0.045),
        ("ants", 45),
        ("anemones", 9.5),
    ],
)
def test_the_default_quadrature_is_within_a_tenth_of_a_standard_error(load, name, r, edge):
    model, pattern = sp.Gibbs("1", sp.Strauss(r)), load(name).pattern
    grid = 1400 if pattern.window.is_rectangle else 700
    with quietly():
        default = sp.fit(model, pattern, sp.Pseudolikelihood(edge=edge))
        fine = sp.fit(model, pattern, sp.Pseudolikelihood(edge=edge, grid=grid, weights="midpoint"))
    for parameter in set(fine.params) - set(fine.on_boundary):
        assert (
            abs(default.params[parameter] - fine.params[parameter]) < 0.1 * fine.stderr[parameter]
        )


def test_intervals_cover_where_the_glms_would_not():
    truth, window = sp.Gibbs(2.0, sp.Strauss(0.7, 0.3)), sp.Window.rectangle(0, 14, 0, 14)
    fits = sp.fit_batch(
        STRAUSS, sp.simulate(key(0), truth, window, 600), sp.Pseudolikelihood(edge="none")
    )
    for name, value in {"Intercept": np.log(2), "gamma": 0.3}.items():
        low, high = fits.confint()[name]
        assert_mean((low < value) & (value < high), 0.95)


def test_no_close_pair_gives_a_hard_core_whose_activity_still_has_an_interval():
    patterns = sp.simulate(key(0), sp.Gibbs(2.0, sp.Strauss(0.7, 0.0)), SQUARE, 600)
    assert min(pdist(pattern.xy).min() for pattern in patterns) > 0.7
    with pytest.warns(sp.FitWarning, match="600 of 600 fits have an estimate on the boundary"):
        fits = sp.fit_batch(STRAUSS, patterns, sp.Pseudolikelihood(edge="none"))
    assert (fits.params["gamma"] == 0).all()
    low, high = fits.confint()["Intercept"]
    assert_mean((low < np.log(2)) & (np.log(2) < high), 0.95)
    fit = fits[0]
    assert fit.converged
    assert fit.on_boundary == ("gamma",)
    assert fit.model.interaction.gamma == 0
    assert "hard core" in fit.summary()


def test_clustered_points_give_the_poisson_boundary():
    pattern = sp.simulate(key(0), sp.Thomas(2.0, kappa=0.2, sigma=0.3), SQUARE)
    with pytest.warns(sp.FitWarning, match="gamma = 1 is on the boundary"):
        fit = sp.fit(STRAUSS, pattern)
    inner = SQUARE.erode(0.7)
    assert fit.params == {
        "Intercept": pytest.approx(np.log(inner.contains(pattern.xy).sum() / inner.area)),
        "gamma": 1,
    }
    assert np.isnan(fit.stderr["gamma"])
    with quietly():
        assert sp.fit(fit.model, inhibited(SQUARE)).params == pytest.approx(
            sp.fit(STRAUSS, inhibited(SQUARE)).params
        )


def test_a_module_trend_agrees_with_the_formula():
    class Ramp(eqx.Module):
        weights: jax.Array

        def __call__(self, site):
            return self.weights[0] + self.weights[1] * site["x"]

    pattern = inhibited(SQUARE)
    fits = [
        sp.fit(sp.Gibbs(trend, sp.Strauss(0.7)), pattern) for trend in ("x", Ramp(jnp.zeros(2)))
    ]
    np.testing.assert_allclose(*(values(fit.params) for fit in fits), rtol=1e-6)
    np.testing.assert_allclose(*(values(fit.stderr) for fit in fits), rtol=1e-6)


def test_plots_far_apart_fit_as_replicates_do():
    far = sp.Window.from_frames([(0, 10, 0, 10), (5e4, 5e4 + 10, 3e4, 3e4 + 10)])
    a, b = inhibited(SQUARE, 1), inhibited(SQUARE, 2)
    together = sp.fit(STRAUSS, sp.PointPattern(np.r_[a.xy, b.xy + np.array([5e4, 3e4])], far))
    apart = sp.fit(STRAUSS, [a, b])
    assert (
        np.abs(values(together.params) - values(apart.params)) < 0.1 * values(apart.stderr)
    ).all()


def test_refusals():
    pattern = inhibited(SQUARE)
    with pytest.raises(sp.InputError, match=r'border correction.*leaves nothing.*edge="none"'):
        sp.fit(sp.Gibbs("1", sp.Strauss(5)), pattern)
    with pytest.raises(sp.InputError, match="all lie in the border"):
        sp.fit(STRAUSS, sp.PointPattern([(0.1, 0.1)], SQUARE))
    with pytest.raises(sp.InputError, match="Did you mean 'border'"):
        sp.Pseudolikelihood(edge="boarder")
    with pytest.raises(sp.InputError, match="grid"):
        sp.Pseudolikelihood(grid=0)
    with pytest.raises(sp.InputError, match="past the limit"):
        sp.fit(STRAUSS, pattern, sp.Pseudolikelihood(grid=10**6))
    with pytest.raises(sp.InputError, match=r"Use sp.Pseudolikelihood"):
        sp.fit(STRAUSS, pattern, sp.CompositeLikelihood())


def _typed(pattern):
    return sp.PointPattern(pattern.xy, pattern.window, np.resize(["a", "b", "b"], len(pattern)))


@pytest.mark.parametrize(
    ("model", "patterns"),
    [
        (sp.Gibbs("x", sp.Strauss(0.7)), [inhibited(SQUARE), inhibited(HOLED, 1)]),
        (sp.Gibbs("1", sp.StraussHardCore(0.7)), inhibited(SQUARE)),
        (sp.Gibbs("1", sp.Multiscale([0.001, 0.7])), inhibited(SQUARE)),
        (sp.Gibbs("1", sp.Geyer(0.7, 2)), inhibited(SQUARE)),
        (sp.Gibbs("marks", sp.MultitypeStrauss(0.7)), _typed(inhibited(SQUARE))),
    ],
    ids=["replicates", "hard core", "no close pair", "Geyer", "types"],
)
def test_the_shared_kernel_equals_the_general_one(model, patterns, monkeypatch):
    with quietly():
        shared = sp.fit(model, patterns)
        monkeypatch.setattr("spjax.inference.first_order.log_linear.LogLinear.of", lambda *_: None)
        general = sp.fit(model, patterns)
    assert shared.params == pytest.approx(general.params, 1e-6)
    assert shared.stderr == pytest.approx(general.stderr, 1e-6, nan_ok=True)
    assert shared.notes == general.notes


def test_a_further_gibbs_model_compiles_nothing(compilations):
    points = inhibited(SQUARE)
    for interaction in sp.Strauss(0.9), sp.Multiscale([0.6, 1.0]):  # a kernel for so many discs
        sp.fit(sp.Gibbs("y", interaction), points)
    compilations.clear()
    for model in sp.Gibbs("x + y", sp.Strauss(0.6)), sp.Gibbs("1", sp.Multiscale([0.4, 0.7])):
        sp.fit(model, points)
    assert not compilations
