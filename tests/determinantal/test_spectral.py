"""The spectral likelihood, against its series summed term by term."""

import math

import jax
import numpy as np
import pytest

import spjax as sp
from spjax.inference.second_order.determinantal.periodic import PeriodicLikelihood

pytestmark = pytest.mark.usefixtures("x64")

SIDES = np.array([1.5, 1.0])
WINDOW = sp.Window.rectangle(0, 1.5, 0, 1)


def by_series(kernel, xy, intensity, scale, terms):
    x, y = (np.arange(-terms, terms + 1) / side for side in SIDES)
    density = intensity * scale**2 * kernel.spectral_density(scale * np.hypot(x[:, None], y))
    gaps = (xy[:, None] - xy).reshape(-1, 2)
    along_x = np.cos(math.tau * gaps[:, :1] * x)
    along_y = np.cos(math.tau * gaps[:, 1:] * y)
    matrix = (along_x @ (density / (1 - density)) * along_y).sum(axis=1) / SIDES.prod()
    return np.log1p(-density).sum() + np.linalg.slogdet(matrix.reshape(len(xy), -1))[1]


@pytest.fixture(scope="module")
def pattern():
    return sp.simulate(jax.random.key(0), sp.Determinantal(30.0, sp.Gaussian(scale=0.07)), WINDOW)


@pytest.mark.parametrize("share", [0.2, 0.8, 1.0])
@pytest.mark.parametrize(
    "kernel", [sp.Gaussian(), sp.Matern(smoothness=2.5), sp.CauchyCovariance()], ids=repr
)
def test_the_likelihood_is_its_series(pattern, kernel, share):
    scale = share * sp.Determinantal("1", kernel).greatest_scale(30.0)
    found = PeriodicLikelihood(kernel, pattern.xy, SIDES)(30.0, scale)
    wanted = by_series(kernel, pattern.xy, 30.0, scale * (1 - 1e-9), int(60 / share))
    assert found == pytest.approx(wanted, abs=0.01)


@pytest.mark.filterwarnings("ignore:The repulsion is within chance")
def test_the_fit_is_the_series_maximum_with_its_curvature(pattern):
    fit = sp.fit(sp.Determinantal(), pattern, sp.SpectralLikelihood())
    intensity = len(pattern) / WINDOW.area
    scale = fit.params["scale"]
    below, at, above = (
        by_series(sp.Gaussian(), pattern.xy, intensity, scale * math.exp(move), 60)
        for move in (-0.01, 0, 0.01)
    )
    information = (2 * at - below - above) / 0.01**2
    assert fit.log_likelihood == pytest.approx(at, abs=0.01)
    assert abs(above - below) / 0.02 < 0.01 * math.sqrt(information)
    given_the_count = 1 / np.linalg.inv(fit.covariance)[1, 1] / scale**2
    assert given_the_count == pytest.approx(1 / information, rel=0.01)
    assert fit.aic == pytest.approx(4 - 2 * fit.log_likelihood)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spjax.FitWarning")
def test_a_scale_on_its_bound_counts_in_the_aic():
    lattice = (np.argwhere(np.ones((9, 6))) + 0.5) / 6
    fit = sp.fit(sp.Determinantal(), sp.PointPattern(lattice, WINDOW), sp.SpectralLikelihood())
    assert fit.params["scale"] == pytest.approx(fit.model.greatest_scale(36.0), 1e-3)
    assert fit.aic == pytest.approx(4 - 2 * fit.log_likelihood)


def test_the_likelihood_tends_to_poissons(pattern):
    found = PeriodicLikelihood(sp.Exponential(), pattern.xy, SIDES)(30.0, 1e-6)
    assert found == pytest.approx(len(pattern) * math.log(30) - 45)


def test_refusals(pattern):
    def refused(message, model, data):
        with pytest.raises(sp.InputError, match=message):
            sp.fit(model, data, sp.SpectralLikelihood())

    model = sp.Determinantal()
    refused("trend must be", sp.Determinantal("x"), pattern)
    refused("needs a determinantal kernel", sp.Thomas(), pattern)
    refused("no rectangle", model, sp.PointPattern(pattern.xy, sp.Window.disc(0.7, 0.5, 1.0)))
    refused("opposite sides", model, sp.PointPattern([*pattern.xy, (0, 0.5), (1.5, 0.5)], WINDOW))
    refused("limit is 3,000", model, sp.simulate(jax.random.key(0), sp.Poisson(2500.0), WINDOW))
    with pytest.raises(sp.InputError, match="no loss for JAX"):
        sp.prepare(model, pattern, sp.SpectralLikelihood())
    with pytest.raises(TypeError, match="r_max"):
        sp.SpectralLikelihood(r_max=0.1)


@pytest.mark.slow
def test_narrow_windows_are_doubted():
    strip = sp.Window.rectangle(0, 3, 0, 0.1)
    model = sp.Determinantal(100.0, sp.Gaussian(scale=0.05))
    patterns = sp.simulate(jax.random.key(0), model, strip, 20)
    with pytest.warns(sp.FitWarning, match="joining their sides lowers the scale"):
        fit = sp.fit(sp.Determinantal(), patterns, sp.SpectralLikelihood())
    assert fit.params["scale"] < 0.05
