"""Weighted counts of pairs by separation, from which every second-order summary is made."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from spjax.bounds import check_limit
from spjax.geometry.pairs.blocks import Spacing, block_sums, serves
from spjax.geometry.pairs.corrections import EdgeCorrection, Isotropic, translation
from spjax.geometry.pairs.neighbours import TIE
from spjax.geometry.time.domain import SpaceTime, plane_of
from spjax.geometry.window import Window

CORRECTIONS = "translation", "isotropic", "border", "none"
_COMPILED_ABOVE = 100_000  # pairs
_MOST_COMPILED_BINS = 1 << 16  # each call of the kernel clears and returns them all

# The rising upper edges of rings; or in space and time, of rings and of lags.
Bins = Float[np.ndarray, " r"] | tuple[Float[np.ndarray, " r"], Float[np.ndarray, " lags"]]
PairValues = Callable[[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]], np.ndarray]


@dataclass(frozen=True)
class Sample:
    """Patterns end to end. A pair's weight is the product of its points'.

    Attributes:
        code: each point's type, from 0 up to `types`.
        sector: the first angle and the width, in radians, of the directions that count, if not all.
        alike: how many such samples one call bins, to share the cost of compiling.
    """

    window: Window | SpaceTime
    xy: Float[np.ndarray, "n d"]
    owner: Int[np.ndarray, " n"]
    patterns: int
    weight: Float[np.ndarray, " n"]
    code: Int[np.ndarray, " n"]
    types: int = 1
    sector: tuple[float, float] | None = None
    alike: int = 1

    @classmethod
    def of(
        cls, window: Window | SpaceTime, xy: Float[np.ndarray, "n d"], weight: ArrayLike = 1.0
    ) -> "Sample":
        """One pattern, of one type."""
        zeros = np.zeros(len(xy), np.intp)
        return cls(window, xy, zeros, 1, zeros + np.asarray(weight, float), zeros)

    def where(self, keep: np.ndarray) -> "Sample":
        fields = ("xy", "owner", "weight", "code")
        return replace(self, **{name: getattr(self, name)[keep] for name in fields})

    def in_sector(self, i: np.ndarray, j: np.ndarray) -> Float[np.ndarray, " pairs"]:
        """Whether the way from each i to its j counts. A sector holds its first side only."""
        first, width = self.sector or (0.0, math.tau)
        x, y = (self.xy[j] - self.xy[i]).T
        counts = (np.arctan2(y, x) - first + TIE) % math.tau < width
        return np.where((x == 0) & (y == 0), width / math.tau, counts)

    def totals(
        self, values: np.ndarray | None, place: np.ndarray | int = 0, places: int = 1
    ) -> Float[np.ndarray, "patterns types places"]:
        """The sum of the points' `values`, by pattern, type and `place`."""
        key = (self.owner * self.types + self.code) * places + place
        sums = np.bincount(key, values, self.patterns * self.types * places)
        return sums.reshape(self.patterns, self.types, places).astype(float)


def bin_of(radii: np.ndarray, distance: np.ndarray) -> Int[np.ndarray, " n"]:
    """The first of the rising `radii` that each distance is within."""
    edges = radii * (1 + TIE)
    step = np.diff(edges).min(initial=edges[-1]) / 2
    if not 0 < 8 * edges[-1] < step * np.size(distance):
        return np.searchsorted(edges, distance)
    # A table of steps too short to hold two edges is several times quicker than a search.
    cells = int(edges[-1] / step) + 2
    table = np.searchsorted(edges, (np.arange(cells + 1) - 0.5) * step)
    guess = table.take(np.minimum(distance / step, cells).astype(np.intp))
    return guess + (distance > np.append(edges, np.inf).take(guess))


def last_inside(radii: np.ndarray, depth: np.ndarray) -> Int[np.ndarray, " n"]:
    """How many of the `radii` are no more than each distance to the boundary."""
    return np.searchsorted(radii, depth * (1 + TIE), side="right")


def pair_histogram(
    sample: Sample,
    bins: Bins,
    correction: EdgeCorrection,
    *,
    values: PairValues | None = None,
    by_point: bool = False,
    expiring: bool = False,
) -> Float[np.ndarray, "patterns types types *bins"]:
    """The weight of the ordered pairs in each bin, from the edge before up to its own.

    Pairs are found in blocks, and never all held. The border correction keeps a pair if its first
    point is that deep in the window.

    Args:
        values: a further factor for each pair (i, j), which is the same for (j, i).
        by_point: give each first point a row, in place of each pattern.
        expiring: for the border correction, take each pair off again where the radius passes its
            first point's depth. The running sum is then the numerator of K.
    """
    domain = sample.window
    radii, *lags = bins if isinstance(bins, tuple) else (bins,)
    is_symmetric = correction.is_symmetric and sample.sector is None and not by_point
    if is_symmetric and values is None and not lags:
        compiled = _compiled_histogram(sample, radii, correction)
        if compiled is not None:
            return compiled + compiled.swapaxes(1, 2)

    types = sample.types
    rows = np.arange(len(sample.xy)) if by_point else sample.owner
    # The last ring is for what rounding puts beyond the reach, and for what never expires.
    shape = (len(radii) + 1, *map(len, lags))
    total = np.zeros((len(rows) if by_point else sample.patterns, types, types, *shape))
    first_key = (rows * types + sample.code) * types * math.prod(shape)
    second_key = sample.code * math.prod(shape)
    window = plane_of(domain)
    r_max = float(radii[-1])
    shifted = translation(domain, r_max) if correction.by_translation else None
    circles = Isotropic(window, sample.xy, r_max) if correction.by_circles else None
    depth = depths(sample, radii) if correction.erodes else None
    is_weighted = (sample.weight != 1).any()
    spacing = Spacing.of(radii)
    count = 0
    reach = (r_max, float(lags[0][-1])) if lags else r_max
    for pairs in domain.pairs(sample.xy, reach, sample.owner):
        cell = spacing.ring(pairs.distance) if spacing else bin_of(radii, pairs.distance)
        if lags:
            count += len(pairs.i) / sample.patterns
            check_limit("pairs", count, "The number of close pairs", "Shorten the distance or lag")
            cell = cell * shape[1] + bin_of(lags[0], np.abs(pairs.lag))
        weight = sample.weight.take(pairs.i) * sample.weight.take(pairs.j) if is_weighted else 1.0
        weight = weight if values is None else weight * values(pairs.i, pairs.j)
        weight = weight if shifted is None else weight * shifted(pairs)
        for i, j in ((pairs.i, pairs.j), (pairs.j, pairs.i))[: 2 - is_symmetric]:
            key = first_key.take(i) + second_key.take(j)
            term = weight if sample.sector is None else weight * sample.in_sector(i, j)
            if circles is not None:
                term = term * circles(i, pairs.distance)
            elif depth is not None:
                term = term * (cell < depth[i])
                if expiring:
                    np.add.at(total.reshape(-1), key + depth[i], -term)
            np.add.at(total.reshape(-1), key + cell, term)
    total = total[:, :, :, :-1]
    return total + total.swapaxes(1, 2) if is_symmetric else total


def depths(sample: Sample, radii: Float[np.ndarray, " r"]) -> Int[np.ndarray, " n"]:
    """How many of the `radii` fit between each point and the window's edge."""
    return last_inside(radii, plane_of(sample.window).distance_to_boundary(sample.xy))


def _compiled_histogram(
    sample: Sample, radii: Float[np.ndarray, " r"], correction: EdgeCorrection
) -> Float[np.ndarray, "patterns types types r"] | None:
    """By the kernel of `blocks.py`, if it serves, and the pairs are enough to fill its tiles."""
    window = plane_of(sample.window)
    is_served = window.dimension == 2 and (window.is_rectangle or not correction.weights_pairs)
    is_served &= sample.types**2 * len(radii) <= _MOST_COMPILED_BINS
    counts = np.bincount(sample.owner, minlength=sample.patterns).astype(float)
    pairs = counts @ counts / 2 * min(math.pi * radii[-1] ** 2 / window.area, 1)
    is_large = pairs > max(_COMPILED_ABOVE / sample.alike, counts.sum())
    if not (is_served and is_large and serves(radii)):
        return None
    sides = window.sides if correction.by_translation else np.full(2, np.inf)
    points = np.stack([*(sample.xy - window.lower).T, sample.weight, sample.code])
    patterns = sample.owner, sample.patterns, sample.types
    return block_sums(points, *patterns, window.area, sides, radii)
