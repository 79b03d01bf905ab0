"""The ways to make up for the neighbours that the window's edge hides."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import shapely
from jaxtyping import Float

from spjax.bounds import check_limit
from spjax.errors import InputError
from spjax.geometry.pairs.neighbours import Pairs
from spjax.geometry.quadrature.coverage import cell_areas
from spjax.geometry.time.domain import SpaceTime, plane_of
from spjax.geometry.window import Window
from spjax.numerics.axis import Axis
from spjax.numerics.ragged import expand_ranges

# A pair that spans the window has almost no room to move, and would outweigh all others.
LARGEST_WEIGHT = 100
_ANGLES_AT_ONCE = 1 << 17
_QUERIED_AT_ONCE = 1 << 22  # centres × segments
_CELLS = 768


@lru_cache(maxsize=1)  # an envelope asks for one polygon's many times
def set_covariance_lookup(
    window: Window, reach: float
) -> Callable[[Float[np.ndarray, "n d"]], Float[np.ndarray, " n"]]:
    """A fast function from shifts v, no longer than `reach`, to the area of W ∩ (W + v).

    It is exact on a rectangle. On a polygon it interpolates the autocorrelation of the exact
    cell areas of a 768 × 768 lattice, which is typically within 0.1% of the window's area.
    """
    if window.is_rectangle:
        return window.set_covariance
    from scipy import fft, ndimage

    axes = tuple(
        Axis.regular(a, b, _CELLS) for a, b in zip(window.lower, window.upper, strict=True)
    )
    step = window.sides / _CELLS
    lags = np.minimum(np.ceil(reach / step).astype(int) + 1, _CELLS)
    shape = [fft.next_fast_len(_CELLS + int(lag), real=True) for lag in lags[::-1]]
    spectrum = np.asarray(fft.rfft2(cell_areas(window, axes), shape))
    circular = np.asarray(fft.irfft2(np.abs(spectrum) ** 2, shape)) / np.prod(step)
    table = circular[np.ix_(*(np.arange(-lag, lag + 1) for lag in lags[::-1]))]
    table[lags[1], lags[0]] = window.area  # cells on the boundary blur the peak

    def lookup(shift: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        position = (shift / step + lags).T[::-1]
        return np.maximum(ndimage.map_coordinates(table, position, order=1), 0)

    return lookup


def translation(
    domain: Window | SpaceTime, distance: float
) -> Callable[[Pairs], Float[np.ndarray, " pairs"]]:
    """|W| / |W ∩ (W + v)| for pairs a vector v apart, up to this `distance` in space."""
    window = plane_of(domain)
    overlap = set_covariance_lookup(window, distance)

    def weight(pairs: Pairs) -> Float[np.ndarray, " pairs"]:
        share = overlap(pairs.offset[:, : window.dimension]) / window.area
        if isinstance(domain, SpaceTime):
            share = share * (1 - np.abs(pairs.lag) / domain.period.length)
        return 1 / np.maximum(share, 1 / LARGEST_WEIGHT)

    return weight


class Isotropic:
    """Ripley's weight: one over the share of a circle that lies in the window. It is exact.

    Seen from the centre, the boundary turns through a full angle. The parts of it inside the
    circle account for the directions in which the circle is outside the window.
    """

    def __init__(self, window: Window, centres: Float[np.ndarray, "n 2"], reach: float) -> None:
        if window.dimension != 2:
            raise InputError('The isotropic correction needs a plane window. Use "translation".')
        self.window = window
        self.centres = centres
        self.reach = reach
        self.depth = window.distance_to_boundary(centres)
        self.tolerance = 1e-8 * window.sides.max()

    @cached_property
    def _nearby(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each centre: where its segments start in a list, the list, and its full angle."""
        tree = shapely.STRtree(np.asarray(shapely.linestrings(self.window.segments)))
        close = np.flatnonzero(self.depth < self.reach)
        counts = np.zeros(len(self.centres) + 1, np.intp)
        segments = []
        for some in np.array_split(close, len(close) * len(tree) // _QUERIED_AT_ONCE + 1):
            points = np.asarray(shapely.points(self.centres[some]))
            which, segment = tree.query(points, "dwithin", 1.001 * self.reach)
            counts[some + 1] = np.bincount(which, minlength=len(some))
            segments.append(segment.astype(np.int32))
            what = "The isotropic correction's list of the boundary's segments near each point"
            check_limit("pairs", counts.sum(), what, 'Use "translation", or simplify the window')
        turn = np.full(len(self.centres), math.tau)
        every = np.arange(len(self.window.segments))
        for centre in np.flatnonzero(
            self.depth <= self.tolerance
        ):  # these see less than a full turn
            turn[centre] = self._angles(np.full(len(every), centre), every, np.inf).sum()
        return counts.cumsum(), np.concatenate(segments), turn

    def _angles(
        self, centre: np.ndarray, segment: np.ndarray, radius: np.ndarray | float
    ) -> np.ndarray:
        """The signed angle that the part of each segment within `radius` takes up."""
        start, end = self.window.segments[segment].transpose(1, 2, 0) - self.centres[centre].T
        length = np.hypot(*(end - start))
        ux, uy = (end - start) / np.where(length > 0, length, 1)
        height = start[0] * uy - start[1] * ux
        first = start[0] * ux + start[1] * uy
        half = np.sqrt(np.maximum(radius**2 - height**2, 0))
        low = np.clip(first, -half, half)
        high = np.clip(first + length, -half, half)
        angle = np.arctan2(height * (high - low), height**2 + low * high)
        return np.where(np.abs(height) > self.tolerance, angle, 0)

    def __call__(
        self, centre: np.ndarray, radius: Float[np.ndarray, " pairs"]
    ) -> Float[np.ndarray, " pairs"]:
        weight = np.ones(len(centre))
        cut = np.flatnonzero(radius > self.depth[centre])
        if not len(cut):
            return weight
        starts, segments, turn = self._nearby
        running = np.cumsum(np.diff(starts)[centre[cut]])
        ends = np.searchsorted(running, np.arange(_ANGLES_AT_ONCE, running[-1], _ANGLES_AT_ONCE))
        for some in np.split(cut, np.unique(ends)):
            centres = centre[some]
            pair, listed = expand_ranges(starts[centres], starts[centres + 1])
            angles = self._angles(centres[pair], segments[listed], radius[some][pair])
            inside = turn[centres] - np.bincount(pair, angles, len(some))
            weight[some] = 1 / np.maximum(inside / math.tau, 1 / LARGEST_WEIGHT)
        return weight


@dataclass(frozen=True)
class EdgeCorrection:
    """One treatment of the edge. Code below the public calls reads these, and never a name.

    Attributes:
        erodes: sites near the edge are set aside, as some of their neighbours are unseen.
        keeps_border_points: points there still count, with weights; other sites get no weights.
        is_periodic: a rectangle's opposite sides are joined.
        by_translation, by_circles: which weight, if either, each pair gets.
    """

    name: str
    erodes: bool = False
    keeps_border_points: bool = False
    is_periodic: bool = False
    by_translation: bool = False
    by_circles: bool = False

    @property
    def weights_pairs(self) -> bool:
        return self.by_translation or self.by_circles

    @property
    def is_symmetric(self) -> bool:
        """Whether a pair counts the same from either end."""
        return not (self.erodes or self.by_circles)


NO_CORRECTION = EdgeCorrection("none")
BORDER = EdgeCorrection("border", erodes=True)
PERIODIC = EdgeCorrection("periodic", is_periodic=True)
TRANSLATION = EdgeCorrection("translation", by_translation=True)
ISOTROPIC = EdgeCorrection("isotropic", by_circles=True)
RIPLEYS_HYBRID = EdgeCorrection("hybrid", erodes=True, keeps_border_points=True, by_circles=True)
EDGE_CORRECTIONS = {
    correction.name: correction
    for correction in (BORDER, NO_CORRECTION, PERIODIC, TRANSLATION, ISOTROPIC, RIPLEYS_HYBRID)
}
