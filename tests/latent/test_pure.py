"""The Laplace engine as pure functions, against the host's and against brute force."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import spjax as sp
from tests.latent.cases import ELEV, bumpy, with_counts
from tests.support import SQUARE, assert_lowers_for_cuda, key, values

COUNTS = [12, 30, 55, 21, 8]
DESIGN = [{"case": k} for k in range(5)]
MODEL = sp.Poisson("(1 | case)")


@pytest.fixture(scope="module")
def data():
    return sp.prepare(MODEL, with_counts(COUNTS), covariates=DESIGN)


def test_the_joint_density_is_that_of_the_counts_and_the_white_noise(data, x64):
    model = sp.set_params(sp.initialize(MODEL, data), {"Intercept": 3.0, "sd[case]": 0.7})
    white = np.linspace(-1, 1, data.latent_size)
    logs = 3 + 0.7 * white[:5]
    wanted = logs @ COUNTS - np.exp(logs).sum() + stats.norm.logpdf(white).sum()
    assert sp.log_joint(model, white, data) == pytest.approx(wanted)
    assert sp.get_params(model) == pytest.approx({"Intercept": 3.0, "sd[case]": 0.7})
    with pytest.raises(sp.InputError, match=r"shape \(6,\)"):
        sp.log_joint(model, white[1:], data)


@pytest.mark.slow
def test_the_pure_loss_is_the_marginal_likelihood_and_has_the_fits_minimum(data, x64):
    fit = sp.fit(MODEL, with_counts(COUNTS), covariates=DESIGN)
    level, sd = fit.params.values()

    def density(z, n):
        return np.exp(n * (level + sd * z) - np.exp(level + sd * z)) * stats.norm.pdf(z)

    exact = sum(np.log(integrate.quad(density, -6, 6, (n,), points=[0])[0]) for n in COUNTS)
    model = sp.initialize(fit.model, data)
    loss, gradient = eqx.filter_value_and_grad(sp.loss)(model, data)
    assert loss == pytest.approx(-exact, abs=sum(1 / (12 * n) for n in COUNTS))
    assert_allclose(np.concatenate(jax.tree.leaves(gradient), axis=None), 0, atol=5e-3)
    solved = sp.solve(MODEL, data)
    assert_allclose(values(sp.get_params(solved)), values(fit.params), atol=1e-3)
    assert_allclose(solved.trend.latent.modes[:5], fit.random_effects["case"].estimate, atol=1e-3)
    assert_lowers_for_cuda(eqx.filter_grad(sp.loss), model, data)


@pytest.mark.slow
def test_a_fitted_smooth_simulates_in_compiled_code():
    fit = sp.fit(sp.Poisson("s(elev)"), bumpy(sp.Poisson, 0), covariates={"elev": ELEV})
    draw = sp.simulator(fit.model, SQUARE, capacity=1024, covariates={"elev": ELEV})
    counts = jax.vmap(draw, (0, None))(jax.random.split(key(0), 50), fit.model).mask.sum(axis=1)
    assert abs(counts.mean() - fit.n) < 4 * (fit.n / 50) ** 0.5
