import equinox as eqx
import jax
import numpy as np
import pytest

import spjax as sp
from tests.support import (
    HOLED,
    SQUARE,
    assert_lowers_for_cuda,
    assert_mean,
    inhibited,
    key,
    on_log_scale,
    raster,
    reference,
    uniform,
)

SPATSTAT = reference("interactions")
STRAUSS = sp.Gibbs("1", sp.Strauss(0.699))


def refits(model, pattern, method):
    """With new dummy points: estimates, standard errors and the dummies' variance."""
    fits = sp.fit_batch(model, [pattern] * 400, method, key=key(0))
    coef, se = np.moveaxis([on_log_scale(fit) for fit in fits], 1, 0)
    return coef, se, se**2 * [list(fit.dummy_share.values()) for fit in fits]


@pytest.mark.parametrize("dummy", ["stratified", "binomial", "poisson"])
def test_the_dummy_points_share_is_the_spread_that_they_cause(dummy):
    coef, _, noise = refits(
        STRAUSS, inhibited(SQUARE), sp.Logistic(dummy=dummy, grid=30, edge="none")
    )
    assert_mean((coef - coef.mean(axis=0)) ** 2, noise.mean(axis=0))


@pytest.mark.parametrize("dummy", ["stratified", "binomial", "poisson"])
def test_against_spatstat(pines, dummy):
    theirs = SPATSTAT["logistic_" + dummy.replace("stratified", "stratrand")]
    coef, se, _ = refits(STRAUSS, pines, sp.Logistic(dummy=dummy, grid=20, edge="none"))
    error = np.hypot(theirs["error"][:2], coef.std(axis=0) / np.sqrt(len(coef)))
    assert (np.abs(coef.mean(axis=0) - theirs["mean"][:2]) < 4 * error).all()
    # Both estimate the same asymptotic variance, from different sums over these 71 points.
    np.testing.assert_allclose(se.mean(axis=0), theirs["mean"][2:], rtol=0.02)


def test_a_poisson_fit_has_its_closed_form():
    """With m dummy points among n, the estimate is n / area and its log has variance 1 / n."""
    fit = sp.fit(sp.Poisson("1"), uniform(SQUARE, 80), sp.Logistic(dummy="binomial", grid=10))
    assert fit.params["Intercept"] == pytest.approx(np.log(0.8))
    assert fit.stderr["Intercept"] == pytest.approx(80**-0.5)


def test_many_dummy_points_give_the_pseudolikelihood():
    covariates = {"elev": raster(lambda x, y: np.sin(x) + y / 5)}
    model, pattern = sp.Gibbs("elev", sp.Strauss(0.7)), inhibited(HOLED)
    logistic = sp.fit(model, pattern, sp.Logistic(grid=400), covariates=covariates)
    (coef, se), (limit, limit_se) = map(
        on_log_scale, (logistic, sp.fit(model, pattern, covariates=covariates))
    )
    assert (np.abs(coef - limit) < 0.05 * se).all()
    np.testing.assert_allclose(se, limit_se, rtol=0.01)


def test_the_key_sets_the_dummy_points_of_the_fit_and_of_the_loss(x64):
    pattern, method = inhibited(SQUARE), sp.Logistic(grid=30)
    a, b, c = (sp.fit(STRAUSS, pattern, method, key=key(k)) for k in (1, 1, 2))
    assert a.params == b.params != c.params
    data = sp.prepare(STRAUSS, pattern, method, key=key(1))
    loss, grads = eqx.filter_value_and_grad(sp.loss)(a.model, data)
    assert loss == pytest.approx(a.loss)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(grads)) < 1e-6
    assert_lowers_for_cuda(eqx.filter_value_and_grad(sp.loss), a.model, data)


def test_refusals():
    with pytest.raises(sp.InputError, match="Did you mean 'stratified'"):
        sp.Logistic(dummy="stratifed")
    with pytest.raises(sp.InputError, match="no quadrature"):
        sp.Logistic(grid=10, weights="counting")
    with pytest.raises(sp.InputError, match="past the limit"):
        sp.fit(STRAUSS, inhibited(SQUARE), sp.Logistic(grid=10**5))
