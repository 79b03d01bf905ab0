"""spjax inside a program that has its own JAX settings and transformations."""

import io
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import spjax as sp
from tests.support import SQUARE, inhibited, moved, uniform, values

KEY = jax.random.key(0)
POINTS = uniform(SQUARE, 150)
STRAUSS = sp.Gibbs(1.5, sp.Strauss(0.7, 0.2))


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.default_prng_impl("rbg"),
    ],
    ids=["rank", "dtype", "rbg"],
)
@pytest.mark.parametrize(
    "model",
    [sp.Poisson("x"), pytest.param(STRAUSS, marks=pytest.mark.slow)],
    ids=["Poisson", "Strauss"],
)
@pytest.mark.filterwarnings("ignore:The estimate gamma")
def test_a_users_settings_change_nothing(setting, model):
    def results():
        fit = sp.fit(model, POINTS)
        return (
            fit.params,
            float(sp.loss(fit.model, sp.prepare(model, POINTS))),
            len(fit.simulate(KEY)),
        )

    expected = results()
    with setting():
        assert results() == expected
        assert len(sp.simulate(jax.random.PRNGKey(0), sp.Poisson(2.0), SQUARE)) > 100


def test_a_host_call_runs_on_constants_inside_jit_and_names_a_remedy_for_tracers():
    fit = sp.fit(sp.Poisson("x"), POINTS)
    inside = jax.jit(lambda a: a * sp.fit(sp.Poisson("x"), POINTS).params["x"])(1.0)
    assert inside == pytest.approx(fit.params["x"])
    assert jax.jit(lambda: len(fit.simulate(KEY)))() == len(fit.simulate(KEY))
    with pytest.raises(sp.InputError, match=r"sp\.simulator or sp\.chain"):
        jax.jit(fit.simulate)(KEY)
    with pytest.raises(sp.InputError, match=r"sp\.simulator or sp\.chain"):
        jax.grad(lambda level: 1.0 * len(sp.simulate(KEY, sp.Poisson(level), SQUARE)))(2.0)
    with pytest.raises(sp.InputError, match=r"sp\.solve"):
        jax.jit(lambda level: sp.fit(sp.Poisson(level), POINTS).n)(2.0)


@pytest.mark.slow
def test_a_float32_closure_does_not_spoil_float64():
    model = sp.Gibbs(1.5, sp.Strauss(0.7, 0.2))
    expected = sp.simulate(KEY, STRAUSS, SQUARE)
    chain = sp.chain(model, SQUARE)
    fit = sp.fit(sp.Poisson("x"), POINTS)
    data = sp.prepare(fit.model, POINTS)
    kept = [
        jax.jit(lambda key: chain.run(key, chain.init(), 2)),
        jax.jit(lambda key: sp.loss(fit.model, data)),
        jax.jit(
            lambda key: (
                model.interaction.r * model.trend.coefficients + key.ndim * jax.numpy.ones(1)
            )
        ),
    ]
    for function in kept:
        function(KEY)
    np.testing.assert_array_equal(sp.simulate(KEY, model, SQUARE).xy, expected.xy)
    with jax.enable_x64(True):
        assert sp.loss(fit.model, data) == pytest.approx(fit.loss, 1e-12)


@pytest.mark.slow
def test_a_users_mesh_changes_nothing():
    script = """
import jax, pytest, spjax as sp
window = sp.Window.rectangle(0, 10, 0, 10)
patterns = list(sp.simulate(jax.random.key(0), sp.Poisson(2.0), window, 4))
model = sp.Poisson("x")
data = sp.prepare(model, patterns)
started = sp.initialize(model, data)
def results(data):
    fits = sp.fit(model, patterns[0]), sp.fit_batch(model, patterns)[1]
    solved = sp.solve(started, data)
    losses = [float(sp.loss(own, data)) for own in (started, solved)]
    return [fit.params["x"] for fit in fits] + losses
expected = results(data)
mesh = jax.make_mesh((2,), ("data",))
with jax.set_mesh(mesh):
    found = results(jax.device_put(data, jax.NamedSharding(mesh, jax.P("data"))))
assert found == pytest.approx(expected, 1e-4)
"""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    run = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr[-2000:]


@pytest.mark.parametrize(
    "interaction", [sp.StraussHardCore(0.7, 0.001), sp.Geyer(0.7, 2)], ids=["core", "saturation"]
)
def test_weight_decay_leaves_irregular_parameters_alone(interaction):
    model = sp.Gibbs("1", interaction)
    data = sp.prepare(model, inhibited(SQUARE))
    start = sp.initialize(model, data)
    optimiser = optax.adamw(0.1, weight_decay=1.0)
    step, _ = optimiser.update(jax.grad(sp.loss)(start, data), optimiser.init(start), start)
    after = optax.apply_updates(start, step)
    assert after.interaction.irregular == interaction.irregular
    assert after.interaction.gamma != start.interaction.gamma


def test_leaves_load_only_beside_their_own_basis_and_radius():
    def template(pattern, r):
        model = sp.Gibbs("x", sp.Strauss(r))
        return sp.initialize(model, sp.prepare(model, pattern))

    def loaded(like):
        return eqx.tree_deserialise_leaves(io.BytesIO(file.getvalue()), like)

    saved = sp.set_params(template(POINTS, 0.7), {"x": 0.25})
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, saved)
    assert sp.get_params(loaded(template(POINTS, 0.7)))["x"] == pytest.approx(0.25)
    for other in template(moved(POINTS, 4.0), 0.7), template(POINTS, 0.6):
        with pytest.raises(RuntimeError, match="shape"):
            loaded(other)


def test_a_gradient_prints_its_leaves_and_set_params_gives_it_in_the_users_terms():
    data = sp.prepare(sp.Poisson("x"), POINTS)
    model = sp.initialize(sp.Poisson("x"), data)
    assert "'x':" not in repr(jax.grad(sp.loss)(model, data))
    found = jax.grad(lambda own: sp.loss(sp.set_params(model, own), data))(
        {"Intercept": 0.0, "x": 0.0}
    )
    assert found == pytest.approx({"Intercept": -50, "x": 500 - POINTS.xy[:, 0].sum()}, 1e-4)


class Line(eqx.Module):
    b: jax.Array

    def __call__(self, site):
        return self.b[0] + self.b[1] * (site["y"] - 5e6)


def test_a_module_keeps_the_digits_of_map_coordinates_in_float32():
    model = sp.Poisson(Line(jnp.zeros(2)))
    points = moved(POINTS, shift=(5e5, 5e6))
    fit = sp.fit(model, points)
    found = sp.solve(model, sp.prepare(model, points)).trend.b
    assert found.dtype == np.float32
    assert (np.abs(found - values(fit.params)) < 0.05 * values(fit.stderr)).all()
