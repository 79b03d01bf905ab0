import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import spjax as sp

COX = [
    sp.Thomas(1.0, kappa=3.0, sigma=0.2),
    sp.MaternCluster(1.0, kappa=3.0, radius=0.2),
    sp.ShotNoise(1.0, kappa=3.0, scale=0.2, kernel=lambda t: np.exp(-t), weight_variance=0.5),
    sp.LGCP(1.0, sp.Exponential(2.0, 0.1)),
    sp.LGCP(1.0, sp.Gaussian(1.0, 0.1)),
    sp.LGCP(1.0, sp.Matern(1.0, 0.1, smoothness=1.0)),
    sp.MixedPoisson(1.0, variance=0.3),
]


def test_importing_changes_no_jax_setting():
    assert not jax.config.jax_enable_x64


def test_values_read_back_as_written_and_survive_pickling():
    model = pickle.loads(pickle.dumps(sp.Gibbs(3.0, sp.Strauss(r=0.7, gamma=0.15))))
    assert model.interaction.gamma == pytest.approx(0.15, rel=1e-15)
    assert model.trend.params == {"Intercept": pytest.approx(np.log(3))}
    assert "Strauss(r=0.7, gamma=0.15)" in repr(model)
    assert [sp.Strauss(1, gamma).gamma for gamma in (0, 1)] == [0, 1]


@pytest.mark.parametrize("step", [-30.0, 30.0])
def test_no_step_of_an_optimiser_breaks_a_constraint(step):
    strauss, thomas = jax.tree.map(lambda leaf: leaf + step, (sp.Strauss(40, 0.5), COX[0]))
    assert 0 <= strauss.gamma <= 1
    assert thomas.kappa > 0


def test_a_model_can_be_built_from_traced_values():
    slope = jax.grad(lambda sigma: sp.Thomas(1.0, 2.0, sigma).pair_correlation(0.0))(0.5)
    assert slope == pytest.approx(-2 / (4 * np.pi * 2 * 0.5**3), rel=1e-5)
    assert eqx.tree_at(lambda s: s.r, sp.Strauss(1, 0.5), jnp.array(2.0)).reach == 2


@pytest.mark.parametrize("model", COX, ids=lambda model: model.title)
def test_k_is_the_integral_of_the_pair_correlation(model):
    radii = np.array([0.03, 0.3, 2.0])
    expected = [
        integrate.quad(
            lambda s: 2 * np.pi * s * model.pair_correlation(np.array(s)),
            0,
            r,
            limit=200,
            epsrel=1e-6,
        )[0]
        for r in radii
    ]
    np.testing.assert_allclose(model.k_function(radii), expected, rtol=1e-5)


def test_a_tabulated_kernel_matches_the_closed_forms():
    r = np.linspace(0.001, 1, 50)
    gaussian = sp.ShotNoise(1.0, kappa=3.0, scale=0.2)
    disc = sp.ShotNoise(1.0, kappa=3.0, scale=0.2, kernel=lambda t: t <= 1)
    np.testing.assert_allclose(gaussian.pair_correlation(r), COX[0].pair_correlation(r), rtol=1e-3)
    np.testing.assert_allclose(disc.k_function(r), COX[1].k_function(r), rtol=3e-3)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.0, 1.5, 2.5, 7.0])
def test_the_matern_covariance_is_the_bessel_form(nu, x64):
    r = np.array([1e-3, 0.1, 1, 4])
    z = np.sqrt(2 * nu) * r / 1.3
    expected = np.r_[2, 2 * 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)]
    for xp in (np, jnp):
        np.testing.assert_allclose(
            sp.Matern(2, 1.3, nu)(xp.asarray(np.r_[0, r])), expected, atol=1e-6
        )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sp.Strauss(r=1, gamma=1.5), "does not exist"),
        (lambda: sp.Strauss(r=-1), "r must be positive"),
        (lambda: sp.Strauss(r=None), "r must be"),
        (lambda: sp.Strauss(r=[1, 2]), "one number"),
        (lambda: sp.Thomas(1.0, kappa=0), "kappa must be positive"),
        (lambda: sp.Poisson(-2.0), "not its log"),
        (lambda: sp.Poisson([1, 2]), "A trend is"),
        (lambda: sp.Gibbs(sp.Strauss(1)), "A trend is"),
        (lambda: sp.Gibbs("1"), "interaction"),
        (lambda: sp.LGCP("1", 2.0), "covariance"),
        (lambda: sp.ShotNoise(kernel=lambda t: 1 / (1 + t)), "finite integral"),
    ],
)
def test_bad_models(make, message):
    with pytest.raises(sp.InputError, match=message):
        make()
