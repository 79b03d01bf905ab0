"""`sp.simulator` draws determinantal patterns that have their closed-form moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import spjax as sp
from tests.determinantal.test_draws import pairs_in_square
from tests.support import UNIT, assert_lowers_for_cuda, assert_mean, key, raster

pytestmark = pytest.mark.slow


def patterns_of(draw, count):
    points = jax.device_get(jax.lax.map(draw, jax.random.split(key(0), count)))
    assert not points.overflow.any()
    return points, [xy[mask] for xy, mask in zip(points.xy, points.mask, strict=True)]


@pytest.mark.parametrize("kernel", [sp.Gaussian(), sp.Matern(smoothness=0.2)], ids=repr)
def test_counts_and_pairs_at_the_greatest_scale(kernel):
    scale = sp.Determinantal("1", kernel).greatest_scale(20.0)
    model = sp.Determinantal(20.0, kernel.replace(scale=scale))
    draw = sp.simulator(model, UNIT, 40)
    _, patterns = patterns_of(lambda key: draw(key, model), 600)
    radii = [0.03, 0.1, 0.3]
    assert_mean(list(map(len, patterns)), 20)
    counted = [(pdist(xy)[:, None] < radii).sum(axis=0) for xy in patterns]
    assert_mean(counted, [pairs_in_square(model, 20, r) for r in radii])


def test_types_a_new_raster_and_a_new_scale_and_the_bound_of_existence():
    trend = sp.Formula("marks + wet", {"Intercept": 2.0, "marks[T.b]": 0.5, "wet": 1.0})
    model = sp.Determinantal(trend, sp.Gaussian(scale=0.09))
    wet = raster(lambda x, y: 0.3 * (x < 0.5), UNIT, 2, 2)
    simulator = sp.simulator(model, UNIT, 64, covariates={"wet": wet}, types=["a", "b"])

    def draw(key, scale=0.06):
        return simulator(key, sp.set_params(model, {"scale": scale}), {"wet": 0.6 - 2 * wet.values})

    points, _ = patterns_of(draw, 600)
    left, code = points.xy[..., 0] < 0.5, points.marks
    counts = [(points.mask & (left == k) & (code == m)).sum(1) for k in (1, 0) for m in (0, 1)]
    assert_mean(np.transpose(counts), np.exp([2, 2.5, 2.6, 3.1]) / 2)
    # At the greatest intensity, 35.7, the process exists up to a scale of 0.0945.
    flags = jax.vmap(draw, (None, 0))(key(0), jnp.array([0.094, 0.096, np.nan])).overflow
    assert flags.tolist() == [False, True, True]
    assert_lowers_for_cuda(draw, key(0))
    with pytest.raises(sp.InputError, match="another kind"):
        sp.simulator(sp.Determinantal(2.0, sp.Matern(scale=0.1, smoothness=1)), UNIT)(
            key(0), sp.Determinantal(2.0, sp.Matern(scale=0.1, smoothness=2))
        )
