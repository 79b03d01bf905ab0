"""Weighted counts of pairs by distance, from which every second-order summary is made."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from spjax.geometry.pairs.blocks import Spacing, block_sums
from spjax.geometry.pairs.corrections import EdgeCorrection, Isotropic, translation
from spjax.geometry.pairs.neighbours import TIE
from spjax.geometry.window import Window

CORRECTIONS = "translation", "isotropic", "border", "none"
_COMPILED_ABOVE = 100_000  # pairs


@dataclass(frozen=True)
class Sample:
    """Patterns end to end. A pair's weight is the product of its points'.

    Attributes:
        code: each point's type, from 0 up to `types`.
        sector: the first angle and the width, in radians, of the directions that count, if not all.
    """

    window: Window
    xy: Float[np.ndarray, "n d"]
    owner: Int[np.ndarray, " n"]
    patterns: int
    weight: Float[np.ndarray, " n"]
    code: Int[np.ndarray, " n"]
    types: int = 1
    sector: tuple[float, float] | None = None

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
        self, values: Any, place: Any = 0, places: int = 1
    ) -> Float[np.ndarray, "patterns types places"]:
        """The sum of the points' `values`, by pattern, type and `place`."""
        key = (self.owner * self.types + self.code) * places + place
        found = np.bincount(key, values, self.patterns * self.types * places)
        return found.reshape(self.patterns, self.types, places).astype(float)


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


def pair_sums(
    sample: Sample,
    radii: Float[np.ndarray, " bins"],
    correction: EdgeCorrection,
    *,
    expiring: bool = False,
) -> Float[np.ndarray, "patterns types types bins"]:
    """The weight of the ordered pairs in each ring, from the radius before up to its own.

    Pairs are found in blocks, and never all held. The border correction keeps a pair if its first
    point is that deep in the window.

    Args:
        expiring: for the border correction, take each pair off again where the radius passes its
            first point's depth. The running sum is then the numerator of K.
    """
    window = sample.window
    types = sample.types
    bins = len(radii)
    counts = np.bincount(sample.owner, minlength=sample.patterns).astype(float)
    plain = correction.is_symmetric and (window.is_rectangle or not correction.weights_pairs)
    both = not correction.is_symmetric or sample.sector is not None
    if (
        plain
        and not both
        and types == 1
        and window.dimension == 2
        and (spacing := Spacing.of(radii))
    ):
        share = min(math.pi * radii[-1] ** 2 / window.area, 1)
        if counts @ counts * share / 2 > max(_COMPILED_ABOVE, 8 * counts.sum()):
            sides = window.sides if correction.by_translation else np.full(2, np.inf)
            xy = sample.xy - window.lower
            found = block_sums(
                xy, sample.weight, sample.owner, sample.patterns, window.area, sides, spacing
            )
            return found[:, None, None]

    total = np.zeros((sample.patterns, types, types, bins + 1))
    reach = float(radii[-1])
    if correction.erodes:
        depth = last_inside(radii, window.distance_to_boundary(sample.xy))
    else:
        depth = np.zeros(0, int)
    shifted = translation(window, reach) if correction.by_translation else None
    circles = Isotropic(window, sample.xy, reach) if correction.by_circles else None
    row = (sample.owner * types + sample.code) * types * (bins + 1)
    column = sample.code * (bins + 1)
    is_weighted = (sample.weight != 1).any()
    for pairs in window.pairs(sample.xy, reach, sample.owner):
        ring = bin_of(radii, pairs.distance)
        weight = sample.weight.take(pairs.i) * sample.weight.take(pairs.j) if is_weighted else 1.0
        weight = weight if shifted is None else weight * shifted(pairs)
        for i, j in ((pairs.i, pairs.j), (pairs.j, pairs.i))[: 1 + both]:
            key = row.take(i) + column.take(j)
            own = weight if sample.sector is None else weight * sample.in_sector(i, j)
            if circles is not None:
                own = own * circles(i, pairs.distance)
            elif correction.erodes:
                own = own * (ring < depth[i])
                if expiring:
                    np.add.at(total.reshape(-1), key + depth[i], -own)
            np.add.at(total.reshape(-1), key + ring, own)
    total = total[..., :bins]
    return total if both else total + total.swapaxes(1, 2)
