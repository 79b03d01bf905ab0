"""Distributions of the distance to the nearest point (Møller & Waagepetersen 2001, §5.3)."""

import numpy as np
from jaxtyping import Float

from spjax.geometry.domain import Domain
from spjax.geometry.pairs.histogram import bin_of, last_inside
from spjax.geometry.pairs.neighbours import TIE

CORRECTIONS = "border", "km", "none"
_BLOCK = 1 << 11


def nearest(xy: np.ndarray, sites: np.ndarray | None, reach: float) -> Float[np.ndarray, " m"]:
    """From each site, or from each point, to the nearest other point; infinite beyond `reach`."""
    from scipy.spatial import KDTree

    queries, count = (xy, 2) if sites is None else (sites, 1)
    distances = KDTree(xy).query(
        queries, count, distance_upper_bound=reach * (1 + 2 * TIE) + 1e-300
    )[0]
    return np.reshape(distances, (len(queries), count))[:, -1]


def distribution(
    distance: np.ndarray, depth: np.ndarray, weight: np.ndarray, r: np.ndarray, correction: str
) -> Float[np.ndarray, " r"]:
    """The distribution function of distances, each of which is censored at its `depth`."""
    if not len(distance):
        return np.full(len(r), np.nan)
    if correction == "km":
        # Kaplan and Meier's product, with a tied event counted before a censoring.
        seen = distance <= depth * (1 + TIE)
        time = np.where(seen, distance, depth * (1 + 2 * TIE))
        order = np.argsort(time)
        hazard = (weight * seen)[order] / np.cumsum(weight[order][::-1])[::-1]
        return (
            1
            - np.r_[1, np.cumprod(1 - hazard)][np.searchsorted(time[order], r * (1 + TIE), "right")]
        )
    stop = last_inside(r, depth) if correction == "border" else np.full(len(depth), len(r))
    start = np.minimum(bin_of(r, distance), stop)
    # What is left at each radius, summed from the top so that it ends at exactly zero.
    total, unseen = (
        np.bincount(k, weight, len(r) + 1)[:0:-1].cumsum()[::-1] for k in (stop, start)
    )
    return 1 - unseen / np.where(total > 0, total, np.nan)


def thinned(
    domain: Domain,
    xy: np.ndarray,
    chance: Float[np.ndarray, " n"],
    sites: np.ndarray | None,
    depth: np.ndarray,
    weight: np.ndarray,
    r: np.ndarray,
) -> Float[np.ndarray, " r"]:
    """The border-corrected `distribution`, when each point is taken away with its own `chance`."""
    places = xy if sites is None else sites
    stop = last_inside(r, depth)
    empty = np.zeros(len(r))
    for first in range(0, len(places), _BLOCK):
        some = slice(first, first + _BLOCK)
        logs = np.zeros((len(places[some]), len(r) + 1))
        for i, j, _, distance in domain.pairs(xy, r[-1], sites=places[some]):
            terms = np.log(chance[j]) * (sites is not None or i + first != j)
            np.add.at(logs.reshape(-1), i * (len(r) + 1) + bin_of(r, distance), terms)
        empty += weight[some] @ (
            np.exp(logs[:, :-1].cumsum(axis=1)) * (np.arange(len(r)) < stop[some, None])
        )
    total = np.bincount(stop, weight, len(r) + 1)[:0:-1].cumsum()[::-1]
    return 1 - empty / np.where(total > 0, total, np.nan)
