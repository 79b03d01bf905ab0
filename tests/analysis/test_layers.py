import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import spjax as sp
from spjax.inference.first_order import solver as quadrature_solver
from spjax.inference.second_order import two_step
from tests.support import (
    HOLED,
    SQUARE,
    assert_lowers_for_cuda,
    inhibited,
    key,
    moved,
    raster,
    uniform,
    values,
)

COVARIATES = {"elev": raster(lambda x, y: 140 + np.sin(x) + y / 5)}
CLUSTERED = sp.simulate(key(0), sp.Thomas(3.0, kappa=0.4, sigma=0.25), SQUARE)
CASES = {
    "poisson": (sp.Poisson("log(elev) + bs(x, df=4)"), uniform(HOLED, 100)),
    "strauss": (sp.Gibbs("elev", sp.Strauss(0.7)), inhibited(SQUARE)),
    "thomas": (sp.Thomas("elev"), CLUSTERED),
}


def ready(name):
    model, pattern = CASES[name]
    data = sp.prepare(model, pattern, covariates=COVARIATES)
    return sp.initialize(model, data), data


@pytest.mark.parametrize("name", CASES)
def test_gradients_match_finite_differences_and_vanish_at_the_fit(name, x64):
    model, data = ready(name)
    flat, unravel = ravel_pytree(model)
    loss = jax.jit(lambda value: sp.loss(unravel(value), data))
    gradient = np.asarray(jax.grad(loss)(flat))
    estimated = np.asarray(flat) != 0.7  # the radius is irregular
    assert (gradient[~estimated] == 0).all()
    steps = 1e-6 * np.eye(len(flat))[estimated]
    differences = [(loss(flat + step) - loss(flat - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(gradient[estimated], differences, rtol=1e-5, atol=1e-5)

    best = ravel_pytree(sp.fit(CASES[name][0], CASES[name][1], covariates=COVARIATES).model)[0]
    assert np.abs(jax.grad(loss)(best)).max() < 1e-5
    assert np.linalg.eigvalsh(jax.hessian(loss)(best)[np.ix_(estimated, estimated)]).min() > 0


@pytest.mark.parametrize("name", CASES)
def test_losses_and_solvers_lower_for_cuda(name, monkeypatch):
    assert_lowers_for_cuda(eqx.filter_value_and_grad(sp.loss), *ready(name))
    calls, real = [], two_step.call_padded
    for module in (two_step, quadrature_solver):
        monkeypatch.setattr(module, "call_padded", lambda *a: calls.append(a) or real(*a))
    sp.fit_batch(CASES[name][0], [CASES[name][1]] * 2, covariates=COVARIATES)
    with jax.enable_x64(True):
        assert_lowers_for_cuda(*calls[-1])


def test_optax_reaches_the_fit_in_float32_at_utm_coordinates():
    pattern = moved(inhibited(SQUARE), 1, (6e5, 4.2e6))
    model = sp.Gibbs("x + I(x**2) + y", sp.Strauss(0.7))
    fit, data = (
        sp.fit(model, pattern),
        sp.prepare(model, pattern, sp.Pseudolikelihood(grid=100, weights="midpoint")),
    )
    model, optimiser = sp.initialize(model, data), optax.adam(0.05)

    def step(carry, _):
        updates, state = optimiser.update(eqx.filter_grad(sp.loss)(carry[0], data), carry[1])
        return (eqx.apply_updates(carry[0], updates), state), None

    (model, _), _ = jax.lax.scan(step, (model, optimiser.init(model)), length=300)
    assert sp.loss(model, data).dtype == jnp.float32
    assert abs(model.interaction.gamma - fit.params["gamma"]) < 0.1 * fit.stderr["gamma"]
    np.testing.assert_allclose(model.trend.coefficients, fit.model.trend.coefficients, atol=0.03)


def test_vmap_over_patterns_and_a_sum_over_replicates():
    patterns, method = [inhibited(SQUARE, seed) for seed in range(3)], sp.Pseudolikelihood(grid=40)
    model = sp.Gibbs(2.0, sp.Strauss(0.7, 0.3))
    each = [sp.prepare(model, pattern, method) for pattern in patterns]
    losses = jax.vmap(sp.loss, (None, 0))(model, jax.tree.map(lambda *a: np.stack(a), *each))
    np.testing.assert_allclose(losses, [sp.loss(model, data) for data in each], rtol=1e-5)
    assert sp.loss(model, sp.prepare(model, patterns, method)) == pytest.approx(
        float(losses.sum()), rel=1e-5
    )


def test_a_hard_core_and_padding_give_no_nan():
    model = sp.Gibbs(2.0, sp.Strauss(0.5, 0.0))
    data = sp.prepare(
        model, sp.PointPattern([(2, 2), (5, 5)], SQUARE), sp.Pseudolikelihood(grid=20)
    )
    loss, grads = jax.value_and_grad(sp.loss)(model, data)
    assert np.isfinite(np.r_[loss, ravel_pytree(grads)[0]]).all()


def test_another_pattern_radius_or_landscape_compiles_nothing(compilations):
    sp.fit(sp.Gibbs("elev", sp.Strauss(0.7)), inhibited(SQUARE), covariates=COVARIATES)
    sp.loss(*ready("strauss"))
    compilations.clear()
    other = {"depth": raster(lambda x, y: x * y)}
    fit = sp.fit(sp.Gibbs("depth", sp.Strauss(0.68)), inhibited(SQUARE, 1), covariates=other)
    model = sp.Gibbs("elev", sp.Strauss(0.68))
    data = sp.prepare(model, inhibited(SQUARE, 1), covariates=COVARIATES)
    assert np.isfinite([*values(fit.params), sp.loss(sp.initialize(model, data), data)]).all()
    assert compilations == []


def test_data_refuse_a_model_they_do_not_serve():
    model, data = ready("strauss")
    with pytest.raises(sp.InputError, match=r"sp.initialize"):
        sp.loss(CASES["strauss"][0], data)
    with pytest.raises(sp.InputError, match="another"):
        sp.loss(sp.Poisson(1.0), data)
    wider = model.replace(interaction=sp.Strauss(0.9, 0.5))
    with pytest.raises(sp.InputError, match=r"reach of 0.7"):
        sp.loss(wider, data)
    assert np.isnan(jax.jit(sp.loss)(wider, data))
    assert np.isfinite(sp.loss(model.replace(interaction=sp.Strauss(0.5, 0.5)), data))
