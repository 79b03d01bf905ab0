"""A score test of a fitted Poisson process against clustering, from plain counts of close pairs.

For a Cox process with g = 1 + ε k, the score at ε = 0 is the sum of k over the pairs, less twice
the sum of k * λ over the points, plus ∬ k λλ. Its variance is 2 ∬ k² λλ. No point is weighted, so
an uneven intensity costs it nothing. k is the indicator of a disc, of each of eight radii.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.geometry.pairs.corrections import NO_CORRECTION
from spjax.geometry.pairs.histogram import pair_histogram
from spjax.inference.second_order.criteria import STEPS
from spjax.inference.second_order.pilot import PilotIntensity
from spjax.inference.second_order.rings import EDGES

_CHANCE = 6.0  # a deviance that Poisson points pass, at some radius, under once in twenty
_OVERWHELMING = 50.0
# The rings at whose outer edge a disc ends: about r_max / 128, r_max / 64, and so on to r_max.
_RINGS = np.round(STEPS * 2 ** (np.arange(-7, 1) / 2)).astype(int) - 1
_SMALL = 5  # the radii that are tried first, as they hold few of the pairs


class ClosePairs(NamedTuple):
    """For each pair of types, the radius with the strongest sign of dependence.

    Attributes:
        deviance: about a squared z score. Within a type, only an excess of pairs counts.
        seen, expected: the pairs within `radius`, and those expected of independent points.
    """

    deviance: Float[np.ndarray, "types types"]
    radius: Float[np.ndarray, "types types"]
    seen: Float[np.ndarray, "types types"]
    expected: Float[np.ndarray, "types types"]

    @property
    def is_significant(self) -> bool:
        """Whether any pair of types departs from independence. Cross tests have two sides."""
        return bool(self.deviance.max() > _CHANCE + 2 * math.log(self.deviance.size))

    def is_clustered(self, code: int) -> bool:
        return bool(self.deviance[code, code] > _CHANCE)


def close_pairs_test(pilots: Sequence[PilotIntensity], fit: int, r_max: float) -> ClosePairs:
    """Test one fit's points against its first step's intensity."""
    samples = [pilot.sample_of(fit) for pilot in pilots]
    variance = 0.0
    around_points = 0.0
    for pilot in pilots:
        mass = pilot.intensity(fit) * pilot.quadrature.tiling.area
        lattice = pilot.pair_lattice(r_max, mass)
        cells = lattice.gather(mass)
        variance += lattice.expected_pairs(cells, cells) * pilot.copies
        around_points += lattice.expected_pairs(pilot.deposited(fit, lattice), cells)
    once = 1 - np.eye(pilots[0].types)[..., None] / 2  # within a type, ordered pairs count twice
    variance = np.cumsum(variance, axis=-1)[..., _RINGS] * once
    around_points = np.cumsum(around_points, axis=-1)[..., _RINGS] * once
    expected = around_points + around_points.swapaxes(0, 1) - variance
    radii = r_max * EDGES[1:][_RINGS]

    def up_to(count: int) -> ClosePairs:
        rings = np.sum(
            [pair_histogram(own, radii[:count], NO_CORRECTION).sum(axis=0) for own in samples], 0
        )
        seen = rings.cumsum(axis=-1) * once
        return _strongest(radii[:count], seen, expected[..., :count], variance[..., :count])

    near = up_to(_SMALL)
    return near if np.diag(near.deviance).min() > _OVERWHELMING else up_to(len(radii))


def _strongest(
    radii: Float[np.ndarray, " radii"],
    seen: Float[np.ndarray, "types types radii"],
    expected: Float[np.ndarray, "types types radii"],
    variance: Float[np.ndarray, "types types radii"],
) -> ClosePairs:
    """The score is judged as a Poisson count of that variance would be, as pairs may be few."""
    variance = np.maximum(variance, 1e-100)
    count = np.maximum(variance + seen - expected, 1e-100)
    deviance = 2 * (count * np.log(count / variance) - count + variance)
    is_cross = ~np.eye(len(seen), dtype=bool)[..., None]
    deviance *= np.where(seen > expected, seen > 0, is_cross)
    best = deviance.argmax(axis=-1)[..., None]

    def at_best(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, best, axis=-1)[..., 0]

    return ClosePairs(at_best(deviance), radii[best[..., 0]], at_best(seen), at_best(expected))
