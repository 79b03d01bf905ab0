"""Exact draws of cluster processes, with no deficit at the edge.

Parents near the window are drawn directly. A parent further out matters only if it has a
child in the window, so those are found backwards, after Brix and Kendall: each of a Poisson
set of points in the window names a parent, which then gets its other children. A parent with
k children in the window can be named in k ways, and is kept with probability 1 / k. No kernel
is cut off, however heavy its tail.
"""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from spjax.geometry.time.domain import SpaceTime, in_time
from spjax.geometry.window import Window
from spjax.models.cox.cluster import Cluster
from spjax.models.time.cox import SpaceTimeThomas
from spjax.simulation.direct.intensity import (
    MAX_POINTS,
    Draw,
    Intensity,
    check_size,
    under_a_true_peak,
)

_POINTS_AT_ONCE = 1 << 20

Clusters = Cluster | SpaceTimeThomas


def clustered(
    rng: np.random.Generator, model: Clusters, intensity: Intensity, patterns: int
) -> Draw:
    """Thin a stationary process at the trend's peak down to the trend."""
    window = intensity.window
    constant = intensity.predictors.is_constant and intensity.types == 1
    near = _near(model, window)
    check_size(patterns * intensity.total, intensity.max_points)

    def thinned(peak: float) -> Iterator[Draw | float]:
        work = peak * near.area * (1 + 0.01 * peak / float(model.kappa))
        check_size(peak * near.area / 4, intensity.max_points, "points before thinning")
        step = int(np.clip(_POINTS_AT_ONCE / (work + 1), 1, patterns))
        for first in range(0, patterns, step):
            xy, owner = _stationary(rng, model, intensity, near, peak, min(step, patterns - first))
            part = Draw(xy, owner + first, np.zeros(len(xy), np.intp))
            yield part if constant else intensity.thinned(rng, part, peak)

    return under_a_true_peak(intensity.peak, thinned)


def _near(model: Clusters, window: Window | SpaceTime) -> Window | SpaceTime:
    """The region whose parents are drawn directly. Any choice is exact; this one is quick."""
    if not isinstance(model, Cluster):
        widths = 3 * np.array([model.sigma, model.duration])
        return in_time(window).grown(*np.minimum(widths, 2 * window.sides[1:]))
    assert isinstance(window, Window)
    margin = min(float(model.width * model.radius_at(np.array([0.99]))[0]), 2 * window.sides.max())
    frame = window.frame(margin)
    return frame if window.area > np.prod(window.sides) / 4 else window.dilate(margin)


def _stationary(
    rng: np.random.Generator,
    model: Clusters,
    intensity: Intensity,
    near: Window | SpaceTime,
    level: float,
    patterns: int,
) -> tuple[Float[np.ndarray, "n d"], np.ndarray]:
    window = intensity.window
    size = level / float(model.kappa)

    def uniform(region: Window | SpaceTime, rate: float) -> tuple[np.ndarray, np.ndarray]:
        owner = np.repeat(np.arange(patterns), rng.poisson(rate * region.area, patterns))
        return region.place(rng.random((len(owner), region.dimension + 1))), owner

    def children(parents: np.ndarray, *, size_biased: bool) -> tuple[np.ndarray, np.ndarray]:
        means = size * model.weights(rng, len(parents), size_biased=size_biased)
        parent = np.repeat(np.arange(len(parents)), rng.poisson(means))
        xy = parents.take(parent, axis=0) + model.steps(rng, len(parent))
        inside = window.contains(xy)
        return xy.compress(inside, axis=0), parent[inside]

    # With far more parents than children, it is quicker to find every parent backwards.
    direct = size > 0.05 and math.isfinite(model.parent_intensity)
    parents, owner = uniform(near, model.parent_intensity if direct else 0)
    xy, parent = children(parents, size_biased=False)

    seeds, seed_owner = uniform(window, level)
    named = seeds - model.steps(rng, len(seeds))
    far = np.flatnonzero(~near.contains(named)) if direct else np.arange(len(named))
    most = 4 * max(intensity.max_points, MAX_POINTS)
    check_size(len(far) * size, most, "offspring of parents far outside the window")
    siblings, which = children(named[far], size_biased=True)
    kept = rng.random(len(far)) * (1 + np.bincount(which, minlength=len(far))) < 1
    points = xy, seeds[far[kept]], siblings[kept[which]]
    owners = owner[parent], seed_owner[far[kept]], seed_owner[far[which[kept[which]]]]
    return np.concatenate(points), np.concatenate(owners)
