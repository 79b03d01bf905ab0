"""The mass that a radial kernel round each point has beyond a window's edge.

By Green's theorem it is (1 / 2π) ∮ S(r) dθ along the boundary, where S(r) is the kernel's mass
beyond r, and r and θ are seen from the point. S is interpolated between fixed radii, so the mass is
a fixed linear function of its values there, whatever the kernel.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float, Int

from spjax.geometry.window import Window
from spjax.numerics.ragged import expand_ranges

_SPACING = 0.125  # of the radii, on the log scale
_RADII = 112
_STENCIL = 6
_PANEL = 0.4
_FURTHEST = 16.0  # in v, where dθ = dv / cosh v has died away
_PAIRS_AT_ONCE = 1 << 19
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class EdgeWeights(NamedTuple):
    """The mass outside is `weights` @ S(`radii`) for the points in `rows`, and zero for others."""

    rows: Int[np.ndarray, " near"]
    weights: Float[np.ndarray, "near radii"]
    radii: Float[np.ndarray, " radii"]


def edge_weights(window: Window, xy: Float[np.ndarray, "n 2"], reach: float) -> EdgeWeights:
    """For kernels that have no mass beyond `reach`."""
    radii = reach * np.exp(_SPACING * np.arange(1 - _RADII, 1))
    gaps = window.distance_to_boundary(xy)
    rows = np.flatnonzero(gaps < reach)
    edges = _edges(window) - window.lower
    places = _just_inside(window, xy[rows], gaps[rows]) - window.lower
    weights = np.zeros((len(rows), _RADII))
    step = max(min(_PAIRS_AT_ONCE // len(edges), 4096), 1)
    for first in range(0, len(rows), step):
        weights[first : first + step] = _weights(places[first : first + step], edges, reach)
    return EdgeWeights(rows, weights, radii)


def _edges(window: Window) -> Float[np.ndarray, "k 2 2"]:
    """Each has the window on its left."""
    parts = shapely.get_parts(shapely.orient_polygons(window.to_shapely()))
    vertices, ring = shapely.get_coordinates(shapely.get_rings(parts), return_index=True)
    edges = np.stack([vertices[:-1], vertices[1:]], axis=1)[ring[:-1] == ring[1:]]
    return edges[(edges[:, 0] != edges[:, 1]).any(axis=1)]


def _just_inside(window: Window, xy: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """A point on the boundary sees no angle along its own edge, so it is moved off it."""
    shape = window.to_shapely()
    least = 1e-9 * window.sides.max()
    xy = xy.copy()
    waiting = np.flatnonzero((gaps < least) | ~shapely.contains_xy(shape, *xy.T))
    for size, angle in itertools.product(
        least * 10.0 ** np.arange(1, 8), np.arange(32) * 0.79 + 0.7
    ):
        if not len(waiting):
            break
        moved = xy[waiting] + size * np.array([math.cos(angle), math.sin(angle)])
        is_inside = shapely.contains_xy(shape, *moved.T)
        xy[waiting[is_inside]] = moved[is_inside]
        waiting = waiting[~is_inside]
    return xy


def _weights(xy: np.ndarray, edges: np.ndarray, reach: float) -> Float[np.ndarray, "n radii"]:
    """Along an edge at distance d, the place is d sinh v, and then r = d cosh v."""
    length = np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1)
    along = (edges[:, 1] - edges[:, 0]) / length[:, None]
    across = along[:, ::-1] * [1, -1]
    signed = (edges[:, 0] * across).sum(axis=1) - xy @ across.T
    start = (edges[:, 0] * along).sum(axis=1) - xy @ along.T
    half = np.sqrt(np.maximum(reach**2 - signed**2, 0))
    low = np.maximum(start, -half)
    high = np.minimum(start + length, half)
    point, edge = np.nonzero((low < high) & (signed != 0))
    signed = signed[point, edge]
    low, high = (
        np.arcsinh(end[point, edge] / np.abs(signed)).clip(-_FURTHEST, _FURTHEST)
        for end in (low, high)
    )

    panels = np.ceil((high - low) / _PANEL).astype(int)
    pair, number = expand_ranges(0 * panels, panels)
    width = ((high - low) / np.maximum(panels, 1))[pair, None]
    stretch = np.cosh(low[pair, None] + width * (number[:, None] + (_NODES + 1) / 2))
    angle = np.sign(signed)[pair, None] * width * _WEIGHTS / (4 * math.pi * stretch)
    log_r = np.log(np.abs(signed)[pair, None] * stretch / reach)
    position = (log_r / _SPACING + _RADII - 1).clip(0, _RADII - 1)
    return _interpolating(
        np.repeat(point[pair], len(_NODES)), position.ravel(), angle.ravel(), len(xy)
    )


def _interpolating(
    row: np.ndarray, position: np.ndarray, weight: np.ndarray, rows: int
) -> np.ndarray:
    """Share each weight among the nearest radii, by Lagrange's polynomial through them."""
    first = (position.astype(int) - _STENCIL // 2 + 1).clip(0, _RADII - _STENCIL)
    gaps = [position - first - k for k in range(_STENCIL)]
    total = np.zeros(rows * _RADII)
    for k in range(_STENCIL):
        others = [other for other in range(_STENCIL) if other != k]
        share = weight / math.prod(k - other for other in others)
        for other in others:
            share *= gaps[other]
        total += np.bincount(row * _RADII + first + k, share, len(total))
    return total.reshape(rows, _RADII)
