"""The exact area of a window that is covered by each number of discs."""

import math

import numpy as np
import shapely
from jaxtyping import Float, Int

from spjax.geometry.pairs.neighbours import Pairs
from spjax.geometry.window import Window

_SAMPLE = 0.381966  # where each piece is looked at; a midpoint could be a point of tangency


def covered_areas(
    window: Window, xy: Float[np.ndarray, "n 2"], radii: Float[np.ndarray, " q"]
) -> tuple[Int[np.ndarray, "pieces q"], Float[np.ndarray, " pieces"]]:
    """Disc counts and signed areas, which sum to each count vector's area (Green's theorem).

    The circles and the boundary are cut wherever they cross. Each piece then adds its line
    integral to the counts on its left, and takes it from those on its right.
    """
    centre = (window.lower + window.upper) / 2
    # Ties and duplicates are broken by a shift far below any tolerance.
    xy = xy - centre + 1e-9 * radii[0] * np.random.default_rng(0).normal(size=xy.shape)
    segments = window.segments - centre
    n = len(xy)
    q = len(radii)
    middle = np.repeat(xy, q, axis=0)
    radius = np.tile(radii, n)

    pairs = Pairs.join(window.pairs(middle, 2 * radii[-1]))
    a = radius[pairs.i]
    b = radius[pairs.j]
    d = pairs.distance
    pairs = pairs.where((d < a + b) & (d > np.abs(a - b)))
    circles = [np.arange(n * q)]
    angles = [np.zeros(n * q)]
    for disc, other, offset in (
        (pairs.i, pairs.j, pairs.offset),
        (pairs.j, pairs.i, -pairs.offset),
    ):
        cosine = (pairs.distance**2 + radius[disc] ** 2 - radius[other] ** 2) / (
            2 * pairs.distance * radius[disc]
        )
        towards = np.arctan2(offset[:, 1], offset[:, 0])
        half = np.arccos(np.clip(cosine, -1, 1))
        circles += [disc, disc]
        angles += [towards - half, towards + half]

    tree = shapely.STRtree(np.asarray(shapely.linestrings(segments)))
    circle, segment = tree.query(np.asarray(shapely.points(middle)), "dwithin", radius)
    start = segments[segment, 0] - middle[circle]
    step = segments[segment, 1] - segments[segment, 0]
    length = (step**2).sum(axis=1)
    foot = -(start * step).sum(axis=1) / length
    half = np.sqrt(np.maximum(foot**2 - ((start**2).sum(axis=1) - radius[circle] ** 2) / length, 0))
    sides = [np.arange(len(segments))]
    cuts = [np.zeros(len(segments))]
    for t in (foot - half, foot + half):
        crosses = (t >= 0) & (t <= 1)
        point = start + t[:, None] * step
        circles.append(circle[crosses])
        angles.append(np.arctan2(point[crosses, 1], point[crosses, 0]))
        sides.append(segment[crosses])
        cuts.append(t[crosses])

    def counts(probes: np.ndarray, skipped: np.ndarray) -> np.ndarray:
        pairs = Pairs.join(window.pairs(xy, radii[-1], sites=probes))
        inside = (pairs.distance[:, None] < radii) & (
            pairs.j[:, None] * q + np.arange(q) != skipped[pairs.i, None]
        )
        return np.stack(
            [np.bincount(pairs.i[inside[:, k]], minlength=len(probes)) for k in range(q)], -1
        )

    circle, low, high = _constants(
        np.concatenate(circles), np.concatenate(angles) % math.tau, math.tau
    )
    x, y = middle[circle].T
    r = radius[circle]
    at = low + _SAMPLE * (high - low)
    probes = np.c_[x + r * np.cos(at), y + r * np.sin(at)]
    kept = shapely.contains_xy(window.to_shapely(), *(probes + centre).T)
    arcs = (
        r
        * (r * (high - low) + x * (np.sin(high) - np.sin(low)) - y * (np.cos(high) - np.cos(low)))
        / 2
    )[kept]
    outer = counts(probes[kept], circle[kept])
    inner = outer + np.eye(q, dtype=int)[circle[kept] % q]

    side, low, high = _constants(np.concatenate(sides), np.concatenate(cuts), 1)
    start = segments[side, 0]
    step = segments[side, 1] - segments[side, 0]
    lines = (high - low) * (start[:, 0] * step[:, 1] - start[:, 1] * step[:, 0]) / 2
    along = counts(start + (low + _SAMPLE * (high - low))[:, None] * step, np.full(len(side), -1))
    return np.r_[inner, outer, along], np.r_[arcs, -arcs, lines]


def _constants(curve: np.ndarray, cut: np.ndarray, end: float) -> tuple[np.ndarray, ...]:
    order = np.lexsort((cut, curve))
    curve = curve[order]
    cut = cut[order]
    return curve, cut, np.where(np.diff(curve, append=-1) == 0, np.roll(cut, -1), end)
