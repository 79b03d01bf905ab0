"""What a GPU or several devices ask of the pure functions, tested on any machine."""

import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import spjax as sp
from spjax._jax.compat import subjaxprs
from tests.support import SQUARE, inhibited, key, raster, uniform

ROOT = Path(__file__).parents[2]
ELEV = raster(lambda x, y: 140 + np.sin(x) + y / 5)
STRAUSS = sp.Gibbs(1.0, sp.Strauss(0.7, 0.3))
slow = pytest.mark.slow


def rough_products(jaxpr):
    """The float32 products that a GPU may run in TF32."""
    for equation in jaxpr.eqns:
        is_product = equation.primitive.name in ("dot_general", "conv_general_dilated")
        is_narrow = is_product and equation.outvars[0].aval.dtype == np.float32
        if is_narrow and "HIGHEST" not in str(equation.params["precision"]):
            yield jax.extend.source_info_util.summarize(equation.source_info)
    for inner in subjaxprs(jaxpr):
        yield from rough_products(inner)


def assert_exact(function, *arguments):
    traced = eqx.filter_make_jaxpr(function)(*arguments)[0]
    assert not list(rough_products(traced.jaxpr))


def test_the_search_for_rough_products_finds_one():
    with pytest.raises(AssertionError):
        assert_exact(jax.jit(lambda a: a @ a), jnp.eye(2))


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (sp.Poisson("elev * x"), None),
        pytest.param(sp.Poisson("s(elev)"), None, marks=slow),
        pytest.param(sp.Gibbs("elev", sp.Strauss(0.7)), None, marks=slow),
        pytest.param(sp.Thomas("elev"), None, marks=slow),
        pytest.param(sp.LGCP("elev"), sp.Laplace(grid=8), marks=slow),
    ],
)
def test_no_product_of_a_fit_or_its_gradient_runs_in_tf32(model, method):
    data = sp.prepare(model, inhibited(SQUARE), method, covariates={"elev": ELEV})
    start = sp.initialize(model, data)
    assert_exact(sp.initialize, model, data)
    assert_exact(eqx.filter_grad(sp.loss), start, data)
    assert_exact(
        lambda value: sp.get_params(sp.set_params(start, {"Intercept": value})), jnp.ones(())
    )
    assert_exact(lambda trend: trend.params, start.trend)

    def solved(values):
        return sp.get_params(sp.solve(start, data.with_covariates({"elev": values})))["Intercept"]

    if method is None:
        assert_exact(jax.grad(solved), ELEV.values)


@slow
def test_no_product_of_a_simulator_or_a_chain_runs_in_tf32():
    trend = sp.Formula("x + y", {"Intercept": 0.0, "x": 0.1, "y": -0.1})
    gibbs = sp.Gibbs(trend, sp.Strauss(0.7, 0.3))
    k = sp.k_estimator(SQUARE, [1.0], smoothing=0.1)
    for model in gibbs, sp.Thomas(trend, 0.5, 0.2), sp.LGCP(trend, sp.Exponential(1.0, 1.0)):
        draw = sp.simulator(model, SQUARE)
        assert_exact(lambda key, draw=draw, model=model: k(draw(key, model)), key(0))
    chain = sp.chain(gibbs, SQUARE)
    assert_exact(lambda key: chain.run(key, chain.init(), 2), key(0))
    pattern = inhibited(SQUARE)
    fitted = sp.fit(sp.Gibbs("x + y", sp.Strauss(0.7)), pattern).model
    chains = sp.persistent_chains(fitted, pattern)
    assert_exact(eqx.filter_grad(sp.stochastic_loss, has_aux=True), fitted, chains, key(0))


@slow
def test_every_pure_function_runs_on_several_devices():
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, "-m", "tests.sharded"]
    run = subprocess.run(
        command, env=environment, cwd=ROOT, capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0, run.stderr[-3000:]


@pytest.mark.parametrize(
    "generator",
    ["philox2x32", *(pytest.param(g, marks=slow) for g in ("philox4x32", "threefry4x32", "rbg"))],
)
def test_every_generator_draws_patterns(generator):
    window = sp.Window.rectangle(0, 5, 0, 5)
    first, second = (jax.random.key(seed, impl=generator) for seed in (1, 2))
    for model in STRAUSS, sp.Poisson(1.0):
        once, again, other = (sp.simulate(k, model, window).xy for k in (first, first, second))
        np.testing.assert_array_equal(once, again)
        assert len(once)
        assert not np.isin(once, other).any()


def test_a_batch_of_trends_has_each_ones_params():
    model, pattern = sp.Poisson("x + y"), uniform(SQUARE, 50)
    start = sp.initialize(model, sp.prepare(model, pattern))
    slopes = jnp.array([0.1, 0.2, 0.3])  # as many as there are coefficients
    batch = jax.vmap(lambda slope: sp.set_params(start, {"x": slope, "y": -slope}))(slopes)
    for trend in batch.trend, jax.device_get(batch.trend):
        np.testing.assert_allclose(trend.params["y"], -slopes, 1e-5)
        assert "coefficients" in repr(trend)


@pytest.mark.parametrize("is_shared", [True, False])
def test_each_row_of_a_batch_takes_its_own_raster(is_shared, x64):
    model, patterns = sp.Poisson("elev"), [uniform(SQUARE, 40 + k, k) for k in range(2)]
    new = [raster(lambda x, y, k=k: 141 + np.cos(x + k * y)) for k in range(2)]
    old = {"elev": ELEV} if is_shared else [{"elev": ELEV}, {"elev": new[0]}]
    batch = sp.prepare_batch(model, patterns, covariates=old)
    model = sp.set_params(sp.initialize(model, batch), {"Intercept": -71.0, "elev": 0.5})
    losses = jax.vmap(lambda data, values: sp.loss(model, data.with_covariates({"elev": values})))(
        batch, np.stack([each.values for each in new])
    )
    for loss, pattern, each in zip(losses, patterns, new, strict=True):
        integral = np.exp(0.5 * each.values - 71).mean() * SQUARE.area
        wanted = integral - (0.5 * each(*pattern.xy.T) - 71).sum()
        assert float(loss) == pytest.approx(wanted, 1e-9)
