"""The model's closed forms, against spatstat and against numerical integrals."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import j0

import spjax as sp
from tests.support import reference

KERNELS = [
    sp.Gaussian(),
    sp.Exponential(),
    sp.Matern(smoothness=0.8),
    sp.Matern(smoothness=2.5),
    sp.CauchyCovariance(decay=1.0),
    sp.CauchyCovariance(decay=2.5),
]


@pytest.mark.parametrize(
    ("name", "kernel", "per_alpha"),
    [
        ("gaussian", sp.Gaussian, 1),
        ("matern", sp.Matern, math.sqrt(3)),
        ("cauchy", sp.CauchyCovariance, 1),
    ],
)
def test_moments_and_bound_are_spatstats(name, kernel, per_alpha):
    figures = reference("determinantal")
    theirs = figures["moments"][name]
    r = np.array(figures["r"])
    model = sp.Determinantal(10.0, kernel(scale=0.05 * per_alpha))
    assert model.pair_correlation(r) == pytest.approx(theirs["g"], rel=1e-7)
    assert model.k_function(r) == pytest.approx(theirs["K"], rel=1e-6)
    assert model.greatest_scale(10.0) == pytest.approx(theirs["bound"][0] * per_alpha)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_closed_forms_are_the_integrals(kernel):
    def integral(function, upper):
        return quad(lambda t: math.tau * t * function(np.array(t)), 0, upper, limit=2000)[0]

    for k in (0.0, 0.1, 0.4):
        wanted = integral(lambda t, k=k: kernel.correlation(t) * j0(math.tau * k * t), 300)
        assert kernel.spectral_density(np.array(k)) == pytest.approx(wanted, rel=1e-4)
    for t in (0.1, 1.0, 20.0):
        wanted = integral(lambda t: kernel.correlation(t) ** 2, t)
        assert kernel.squared_within(np.array(t)) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_cumulant_samples_integrate_the_cycles(order):
    """For a Gaussian kernel and a Gaussian weight, each cycle's integral is a determinant."""
    scale = 0.5
    wanted = 0.0
    for rest in itertools.permutations(range(1, order)):
        form = np.zeros((order, order))
        form[1, 1] = 3.0
        for i, j in zip((0, *rest), (*rest, 0), strict=True):
            step = np.eye(order)[i] - np.eye(order)[j]
            form += np.outer(step, step) / scale**2
        wanted += (-math.pi) ** (order - 1) / np.linalg.det(form[1:, 1:])
    model = sp.Determinantal(1.0, sp.Gaussian(scale=scale))
    draws = model.cumulant_draws(np.random.default_rng(0), order, 40_000)
    sample = model.cumulant_sample(draws, np.zeros((order, 1), int))
    terms = sample.weight * np.exp(-3 * (sample.offsets[1] ** 2).sum(axis=0))
    assert abs(terms.mean() - wanted) < 4 * terms.std() / math.sqrt(len(terms))


def test_a_kernel_has_no_variance():
    model = sp.Determinantal(2.0, sp.Gaussian(1.0, 0.1))
    assert list(sp.get_params(model)) == ["Intercept", "scale"]
    assert sp.set_params(sp.Determinantal(2.0), {"scale": 0.2}).width == pytest.approx(0.2)
    with pytest.raises(sp.InputError, match="no variance of its own"):
        sp.Determinantal("1", sp.Gaussian(0.05))
    with pytest.raises(sp.InputError, match=r"sp\.CauchyCovariance"):
        sp.Determinantal("1", sp.Cauchy())
    with pytest.raises(sp.InputError, match="decay must lie"):
        sp.CauchyCovariance(decay=100)


def test_a_users_kernel_needs_a_true_spectral_density():
    class Bare(sp.Covariance):
        def correlation(self, t):
            return np.exp(-(t**2) / 2)

    class InRadians(Bare):
        def spectral_density(self, frequency):
            return math.tau * np.exp(-(frequency**2) / 2)

    class InCycles(Bare):
        def spectral_density(self, frequency):
            return math.tau * np.exp(-((math.tau * frequency) ** 2) / 2)

    with pytest.raises(sp.InputError, match="gives no spectral_density"):
        sp.Determinantal("1", Bare())
    with pytest.raises(sp.InputError, match="not the Fourier transform"):
        sp.Determinantal("1", InRadians())
    own = sp.Determinantal("1", InCycles(scale=1.0))
    same = sp.Determinantal("1", sp.Gaussian(scale=math.sqrt(2)))
    assert own.k_function(np.array([0.1, 3])) == pytest.approx(same.k_function(np.array([0.1, 3])))
