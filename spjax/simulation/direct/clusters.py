"""Exact draws of cluster processes, with no deficit at the edge.

Parents near the window are drawn directly. A parent further out matters only if it has a
child in the window, so those are found backwards, after Brix and Kendall: each of a Poisson
set of points in the window names a parent, which then gets its other children. A parent with
k children in the window can be named in k ways, and is kept with probability 1 / k. No kernel
is cut off, however heavy its tail.
"""

import math

import numpy as np
from jaxtyping import Float

from spjax.geometry.window import Window
from spjax.models.cox.cluster import Cluster
from spjax.simulation.direct.intensity import Draw, Intensity, check_size

_POINTS_AT_ONCE = 1 << 20


def clustered(
    rng: np.random.Generator, model: Cluster, intensity: Intensity, patterns: int
) -> Draw:
    """Thin a stationary process at the trend's peak down to the trend."""
    window = intensity.window
    constant = intensity.predictors.is_constant and intensity.types == 1
    near = _near(model, window)
    peak = intensity.peak
    check_size(patterns * intensity.total, intensity.max_points)
    parts = []
    done = 0
    while done < patterns:
        work = peak * near.area * (1 + 0.01 * peak / float(model.kappa))
        check_size(peak * near.area / 4, intensity.max_points, "points before thinning")
        some = int(np.clip(_POINTS_AT_ONCE / (work + 1), 1, patterns - done))
        xy, owner = _stationary(rng, model, window, near, peak, some)
        part = Draw(xy, owner + done, np.zeros(len(xy), np.intp))
        if not constant:
            part = intensity.thinned(rng, part, peak)
            if not isinstance(part, Draw):  # a smooth trend rose above its ceiling: start again
                peak = 2 * part
                parts = []
                done = 0
                continue
        parts.append(part)
        done += some
    return Draw.join(parts)


def _near(model: Cluster, window: Window) -> Window:
    """The region whose parents are drawn directly. Any choice is exact; this one is quick."""
    margin = min(float(model.width * model.radius_at(np.array([0.99]))[0]), 2 * window.sides.max())
    frame = window.frame(margin)
    return frame if window.area > np.prod(window.sides) / 4 else window.dilate(margin)


def _stationary(
    rng: np.random.Generator,
    model: Cluster,
    window: Window,
    near: Window,
    level: float,
    patterns: int,
) -> tuple[Float[np.ndarray, "n 2"], np.ndarray]:
    size = level / float(model.kappa)

    def uniform(region: Window, rate: float) -> tuple[np.ndarray, np.ndarray]:
        owner = np.repeat(np.arange(patterns), rng.poisson(rate * region.area, patterns))
        return region.place(rng.random((len(owner), 3))), owner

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
    siblings, which = children(named[far], size_biased=True)
    kept = rng.random(len(far)) * (1 + np.bincount(which, minlength=len(far))) < 1
    points = xy, seeds[far[kept]], siblings[kept[which]]
    owners = owner[parent], seed_owner[far[kept]], seed_owner[far[which[kept[which]]]]
    return np.concatenate(points), np.concatenate(owners)
