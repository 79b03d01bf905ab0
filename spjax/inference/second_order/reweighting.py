"""The points' weights in the inhomogeneous K and g, kept bounded where the intensity is low.

With any weight w, the sum of w(u) w(v) over the pairs in a ring has the mean g × ∬ m(u) m(v), where
m = wλ. The classical w = 1 / λ makes that integral the window's own, but lets a few points of a
sparse part outweigh all others. Here w = 1 / max(λ, floor), and the integral goes through the FFT.
A floor of zero gives the classical estimator, and an infinite one the "global" estimator.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import AnyArray, namespace, unshared, while_loop
from spjax.geometry.pairs.corrections import LARGEST_WEIGHT, EdgeCorrection
from spjax.geometry.pairs.histogram import Sample
from spjax.inference.second_order.lattice import RINGS, PairLattice
from spjax.inference.second_order.pilot import PilotIntensity
from spjax.numerics.elementary import ratio
from spjax.numerics.fft import Fields

LEAST_EFFICIENCY = 0.25  # under it, the classical weights are capped
CAPPED_SHARE = 0.2  # of the expected points
# Intensities within this ratio of each other cannot bring the efficiency under its least.
_HARMLESS_RATIO = 4.0


class Weighting(NamedTuple):
    """One fit's weights, 1 / max(λ, floor), and zero where the fitted intensity is zero.

    Attributes:
        efficiency: for the worst type, the pairs that the classical weights are worth, as a share
            of those that as many points would give with an even intensity.
    """

    fit: int
    floor: Float[np.ndarray, " types"]
    efficiency: float

    def on_tiles(self, pilot: PilotIntensity) -> Float[np.ndarray, "types tiles"]:
        intensity = pilot.intensity(self.fit)
        return 1 / np.where(intensity > 0, np.maximum(intensity, self.floor[:, None]), np.inf)

    def cover(self, pilot: PilotIntensity) -> Float[np.ndarray, "types tiles"]:
        """m = wλ, which is 1 wherever the weight is the classical one."""
        return self.on_tiles(pilot) * pilot.intensity(self.fit)

    def extent(self, pilots: Sequence[PilotIntensity]) -> float:
        return max(extent(self.cover(pilot), pilot.quadrature.tiling.area) for pilot in pilots)

    def capped(self, sample: Sample) -> Sample:
        """`sample`, whose weights are 1 / λ, with these in their place."""
        largest = 1 / np.maximum(self.floor, 1e-300)
        return replace(sample, weight=np.minimum(sample.weight, largest[sample.code]))


def weighting(pilots: Sequence[PilotIntensity], fit: int, capped: bool | None) -> Weighting | None:
    """A fit's weights, or None if the classical estimator serves as it is.

    Args:
        capped: whether to cap the weights; None to decide by their efficiency.
    """
    has_void = pilots[0].first.fits.drift[fit].any()
    if len(pilots) == 1 and pilots[0].predictors.is_constant and not (has_void or capped):
        return None
    ends = np.array([pilot.log_range[fit] for pilot in pilots])
    spread = ends[..., 1].max(axis=0) - ends[..., 0].min(axis=0)
    if not (has_void or capped or (spread > np.log(_HARMLESS_RATIO)).any()):
        return None
    intensity = np.hstack([pilot.intensity(fit) for pilot in pilots])
    area = np.hstack([pilot.quadrature.tiling.area * pilot.copies for pilot in pilots])
    efficiency = np.array([efficiency_of(row, area) for row in intensity])
    uneven = efficiency < LEAST_EFFICIENCY
    if not (has_void or capped or uneven.any()):
        return None
    floor = np.zeros(len(intensity))
    for code in np.flatnonzero(uneven if capped is None else np.full(len(floor), capped)):
        floor[code] = floor_of(intensity[code], area)
    return Weighting(fit, floor, float(efficiency.min()))


def efficiency_of(intensity: Float[AnyArray, " tiles"], area: Float[AnyArray, " tiles"]) -> Any:
    """The variance of K for evenly spread Poisson points, over that for these: 1 / ⟨(λ̄ / λ)²⟩."""
    xp = namespace(intensity)
    area = area * (intensity > 0)
    mean = ratio(intensity @ area, area.sum())
    inverse = ratio(mean, xp.maximum(intensity, 1e-15 * mean))
    return xp.where(mean > 0, ratio(area.sum(), inverse**2 @ area), 1.0)


def floor_of(intensity: Float[AnyArray, " tiles"], area: Float[AnyArray, " tiles"]) -> Any:
    """The intensity under which `CAPPED_SHARE` of the expected points lie."""
    xp = namespace(intensity)
    mass = intensity * area
    wanted = CAPPED_SHARE * mass.sum()

    # Bisection, since a sort is slow in compiled code. It ends just under one of the intensities.
    def halved(ends: tuple[Any, Any]) -> tuple[Any, Any]:
        low, high = ends
        middle = (low + high) / 2
        is_enough = (intensity <= middle) @ mass >= wanted
        return xp.where(is_enough, low, middle), xp.where(is_enough, middle, high)

    ends = 0 * wanted, intensity.max()
    low, _ = while_loop(lambda ends: ends[1] - ends[0] > 1e-6 * ends[1], halved, ends)
    return xp.where(intensity > low, intensity, np.inf).min()


def extent(cover: Float[AnyArray, "types tiles"], area: Float[AnyArray, " tiles"]) -> Any:
    """The side of a square as large as the part of a window whose pairs count in full."""
    return ratio((cover**2 @ area) ** 2, cover**4 @ area).max() ** 0.5


def translation_exposure(
    lattice: PairLattice, covered: Fields, area: float, radii: Float[AnyArray, " steps"]
) -> Float[Any, "types types steps"]:
    """One pattern's `exposure` under the translation correction, in a window of this `area`."""
    circles = lattice.circles
    whole = lattice.filled[None] * lattice.cell
    room = circles.overlaps(whole, whole)
    share = circles.overlaps(covered, covered) / np.maximum(room, room.max() / LARGEST_WEIGHT)
    return unshared(circles).means(share, radii) * (lattice.cell * area)


def exposure(
    pilot: PilotIntensity,
    cover: Float[np.ndarray, "types tiles"],
    radii: Float[np.ndarray, " steps"],
    correction: EdgeCorrection,
) -> Float[np.ndarray, "types types steps"]:
    """What takes the place of the window's area, at each distance, for all a pilot's patterns."""
    reach = float(radii[-1])
    area = pilot.quadrature.tiling.area
    lattice = pilot.pair_lattice(reach, cover * area)
    covered = lattice.gather(cover * area)
    if correction.by_translation:
        return translation_exposure(lattice, covered, pilot.region.area, radii) * pilot.copies
    whole = lattice.gather(area)[None]
    overlap = np.zeros((len(cover), len(cover), RINGS))
    depth = None
    if correction.erodes:
        depth = pilot.region.distance_to_boundary(pilot.quadrature.tiling.xy)
    known = np.linspace(0, reach, RINGS)
    for ring, radius in enumerate(known):
        room = lattice.around(whole, ring)
        share = lattice.around(covered, ring) / np.maximum(room, 1 / LARGEST_WEIGHT)
        centres = covered
        if depth is not None:
            deep = np.clip((depth - radius) / np.sqrt(area) + 0.5, 0, 1)
            centres = lattice.gather(cover * area * deep)
        overlap[..., ring] = np.tensordot(centres, share, ((1, 2), (1, 2)))
    rows = [np.interp(radii, known, row) for row in overlap.reshape(-1, RINGS)]
    return np.maximum(rows, 0).reshape(*overlap.shape[:2], -1) * pilot.copies
