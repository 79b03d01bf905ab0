"""Simulation, against the moments that a determinantal process has in closed form."""

import math

import jax
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import spjax as sp
from spjax.simulation.direct.determinantal import projection_points

KEY = jax.random.key(0)
SQUARE = sp.Window.rectangle(0, 1, 0, 1)


def assert_mean(values, wanted):
    values = np.asarray(values, float)
    error = values.std(axis=0) / math.sqrt(len(values))
    assert np.all(np.abs(values.mean(axis=0) - wanted) < 4 * error), (values.mean(axis=0), wanted)


def pairs_in_square(model, intensity, r):
    """The expected pairs within r, by the density of the distance in a unit square."""
    s = (np.arange(2000) + 0.5) * r / 2000
    density = 2 * s * (math.pi - 4 * s + s**2)
    return intensity**2 / 2 * r * np.mean(density * model.pair_correlation(s))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel", [sp.Gaussian(), sp.Matern(smoothness=0.2), sp.CauchyCovariance(decay=0.5)], ids=repr
)
def test_counts_and_pairs_at_the_greatest_scale(kernel):
    scale = sp.Determinantal("1", kernel).greatest_scale(20.0)
    model = sp.Determinantal(20.0, kernel.replace(scale=scale))
    patterns = sp.simulate(KEY, model, SQUARE, 1000)
    radii = [0.03, 0.1, 0.3]
    assert_mean(patterns.counts, 20)
    counted = [(pdist(own.xy)[:, None] < radii).sum(axis=0) for own in patterns]
    assert_mean(counted, [pairs_in_square(model, 20, r) for r in radii])
    # Opposite edges are independent, as they would not be on the window's own torus.
    xy = [own.xy[:, 0] for own in patterns]
    assert_mean([((x < 0.1).sum() - 2) * ((x > 0.9).sum() - 2) for x in xy], 0)


@pytest.mark.slow
def test_a_projection_of_several_blocks_has_its_structure_factor():
    """E |Σ exp(2πi k·x)|² is n less the number of pairs of frequencies that differ by k."""
    frequencies = np.indices((15, 15)).reshape(2, -1).T - 7.0
    waves = np.array([[1, 0], [3, 4], [10, 2], [20, 0]])
    rng = np.random.default_rng(0)
    drawn = np.array([projection_points(rng, frequencies) for _ in range(150)])
    power = np.abs(np.exp(2j * math.pi * drawn @ waves.T).sum(axis=1)) ** 2
    assert_mean(power, 225 - np.maximum(15 - waves, 0).prod(axis=1))


@pytest.mark.slow
def test_a_trend_in_a_slanted_window_with_a_hole():
    hole = [(0.45, 0.5), (0.55, 0.5), (0.55, 0.6)]
    window = sp.Window.polygon([(0, 0.2), (0.2, 0), (1.2, 1), (1, 1.2)], holes=[hole])
    trend = sp.Formula("x", {"Intercept": 3.0, "x": 1.5})
    model = sp.Determinantal(trend, sp.Gaussian(scale=0.05))
    patterns = sp.simulate(KEY, model, window, 600)
    xy, area = window.quadrature(2500)
    mass = area * np.exp(3 + 1.5 * xy[:, 0])
    assert_mean([(len(own), own.xy[:, 0].sum()) for own in patterns], [mass.sum(), mass @ xy[:, 0]])
    excess = model.pair_correlation(np.linalg.norm(xy[:, None] - xy, axis=2)) - 1
    assert_mean((patterns.counts - mass.sum()) ** 2, mass.sum() + mass @ excess @ mass)


def test_existence_is_judged_at_the_greatest_intensity():
    trend = sp.Formula("x + y", {"Intercept": -4.0, "x": 4.0, "y": 4.0})
    greatest = 1 / math.sqrt(math.pi * math.exp(4))
    sp.simulate(KEY, sp.Determinantal(trend, sp.Gaussian(scale=greatest)), SQUARE)
    with pytest.raises(sp.InputError, match=r"does not exist.*reaches 54\.6"):
        sp.simulate(KEY, sp.Determinantal(trend, sp.Gaussian(scale=1.002 * greatest)), SQUARE)


def test_draws_repeat_and_may_be_empty():
    model = sp.Determinantal(0.5, sp.Gaussian(scale=0.1))
    first, second = (sp.simulate(KEY, model, SQUARE, 20) for _ in range(2))
    assert np.array_equal(first.xy, second.xy)
    assert first.counts.min() == 0 < first.counts.max()


def test_refusals():
    model = sp.Determinantal(20.0, sp.Gaussian(scale=0.1))
    with pytest.raises(sp.InputError, match="needs a value for scale"):
        sp.simulate(KEY, sp.Determinantal(20.0), SQUARE)
    with pytest.raises(sp.InputError, match="Simulate in a part of the window"):
        sp.simulate(KEY, model, sp.Window.rectangle(0, 100, 0, 100))
    with pytest.raises(sp.InputError, match="count is for Poisson and Gibbs"):
        sp.simulate(KEY, model, SQUARE, count=5)
    with pytest.raises(sp.InputError, match="Lower the capacity"):
        sp.simulator(model, SQUARE, 4000)
