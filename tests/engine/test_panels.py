"""The engine's sums over panels, against closed forms and against autodiff of the whole loss."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, special

from spjax.inference.engine.moments import moments
from spjax.inference.engine.objectives import LogisticObjective, Objective, PoissonObjective
from spjax.inference.engine.panels import Panels, Terms, stack_moments, stack_trace_gradients
from spjax.inference.engine.rows import Dense, Rows
from tests.support import assert_lowers_for_cuda


def cumulants(objective, eta):
    """The mean's integral, and its first three derivatives."""
    if isinstance(objective, PoissonObjective):
        return [np.exp(eta)] * 4
    p = special.expit(eta)
    return np.logaddexp(0, eta), p, p * (1 - p), p * (1 - p) * (1 - 2 * p)


@pytest.mark.parametrize("objective", [PoissonObjective(), LogisticObjective()])
@settings(max_examples=8)
@given(st.integers(0, 3000), st.integers(1, 14), st.booleans())
def test_panels_give_a_glms_derivatives(objective, length, size, is_sparse):
    rng = np.random.default_rng(length)
    matrix = rng.normal(0, 0.5, (length, size)) * (rng.random((length, size)) < 0.3)
    matrix[: length // 2, 4:] = 0  # so that the panels' widths differ
    weight, count = rng.random((2, length)) * (rng.random((2, length)) < 0.7)
    offset = np.where((count == 0) & (rng.random(length) < 0.1), -np.inf, rng.normal(size=length))
    value, root = rng.normal(size=size), rng.normal(size=(size, size))
    terms = Terms(sparse.csr_array(matrix) if is_sparse else matrix, offset, weight, count)
    with jax.enable_x64(True):
        panels = Panels([terms, terms], size)
        loss, score, information = panels.moments(objective, value)
        gradient = panels.log_determinant_gradient(objective, value, root @ root.T)
    eta = matrix @ value + offset
    integral, mean, variance, skew = cumulants(objective, eta)
    assert_allclose(loss / 2, weight @ integral - count[count > 0] @ eta[count > 0], atol=1e-9)
    assert_allclose(score / 2, (weight * mean - count) @ matrix, atol=1e-9)
    assert_allclose(information / 2, matrix.T * (weight * variance) @ matrix, atol=1e-9)
    assert_allclose(gradient, weight * skew * ((matrix @ root) ** 2).sum(1) @ matrix, atol=1e-8)


def test_moments_in_dependence_parameters_are_those_of_the_whole_loss(x64):
    class Mixture(Objective):
        def terms(self, eta, dependence, rows):
            return -jnp.log(jnp.exp(eta) + dependence[0] * rows.weight ** dependence[1])

    rng = np.random.default_rng(0)
    rows = Rows(Dense(rng.normal(size=(3, 20))), *rng.random((3, 20)))
    value = rng.random(5)

    def loss(value):
        return Mixture().terms(rows.design.times(value[:3]) + rows.offset, value[3:], rows).sum()

    wanted = jax.jit(lambda v: (loss(v), jax.grad(loss)(v), jax.hessian(loss)(v)))(value)
    for ours, theirs in zip(
        jax.jit(moments)(Mixture(), value[:3], value[3:], rows), wanted, strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-10)


def test_the_kernels_lower_for_cuda(x64):
    rows = Rows(Dense(np.ones((2, 8, 64))), *np.ones((3, 2, 64)))
    assert_lowers_for_cuda(stack_moments, PoissonObjective(), np.ones((2, 8)), rows)
    arguments = LogisticObjective(), np.ones((2, 8)), np.ones((2, 8, 8)), rows
    assert_lowers_for_cuda(stack_trace_gradients, *arguments)
