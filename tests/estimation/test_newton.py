import jax
import jax.numpy as jnp
import numpy as np

from spjax.numerics.newton import newton


def solve(loss, start, upper=np.inf):
    start = jnp.array(start, float)
    bounds = jnp.full_like(start, -np.inf), jnp.zeros_like(start) + jnp.array(upper)
    return jax.jit(lambda: newton(loss, start, *bounds, max_steps=200))()


def test_rosenbrocks_valley(x64):
    found = solve(lambda v: (1 - v[0]) ** 2 + 100 * (v[1] - v[0] ** 2) ** 2, [-1.2, 3])
    assert found.converged
    np.testing.assert_allclose(found.value, 1, atol=1e-8)


def test_a_bound_is_reached_exactly(x64):
    found = solve(lambda v: (v[0] - v[1]) ** 2 + (v[1] - 2) ** 2, [5, -3], upper=[np.inf, 0])
    assert found.pinned.tolist() == [0, 1]
    np.testing.assert_allclose(found.value, 0, atol=1e-10)


def test_a_minimum_at_infinity_shows_as_drift(x64):
    found = solve(lambda v: jnp.exp(v[0]) + (v[1] - 2) ** 2, [0, 0])
    assert found.converged
    np.testing.assert_allclose(found.drift, [-1, 0], atol=1e-6)


def test_a_loss_that_is_never_finite_does_not_converge(x64):
    assert not solve(lambda v: jnp.log(-1 - v[0] ** 2), [0.0]).converged
