"""Pairs of points that are close in both space and time."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from spjax.geometry.pairs.neighbours import Pairs, close_pairs, cross_pairs


def pairs_in_cylinder(
    points: Float[np.ndarray, "n 3"],
    reach: tuple[float, float],
    owner: Int[np.ndarray, " n"] | None,
    sites: Float[np.ndarray, "m 3"] | None,
    site_owner: Int[np.ndarray, " m"] | None,
) -> Iterator[Pairs]:
    """`SpaceTime.pairs`. The search is in units that give the cylinder a reach of 1."""
    r, lag = reach
    units = np.array([r, r, lag])
    origin = points[:1].sum(axis=0)

    def scaled(xyt: Float[np.ndarray, "k 3"]) -> Float[np.ndarray, "k 3"]:
        # Each coordinate is contiguous, as the search reads them one by one.
        return np.stack([(xyt[:, k] - origin[k]) / units[k] for k in range(3)]).T

    if sites is None:
        blocks = close_pairs(scaled(points), 1.0, owner, _cylindrical)
    else:
        blocks = cross_pairs(scaled(sites), scaled(points), 1.0, site_owner, owner, _cylindrical)
    for i, j, offset, _ in blocks:
        x, y, _ = offset.T
        distance = r * np.minimum(np.sqrt(x * x + y * y), 1)
        yield Pairs(i, j, offset.clip(-1, 1) * units, distance)


def _cylindrical(offset: Float[np.ndarray, "3 pairs"]) -> Float[np.ndarray, " pairs"]:
    """The square of the norm whose unit ball is that cylinder."""
    x, y, t = offset
    return np.maximum(x * x + y * y, t * t)
