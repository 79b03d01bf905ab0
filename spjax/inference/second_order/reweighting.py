"""The points' weights in the inhomogeneous K and g, kept bounded where the intensity is low.

With any weight w, the sum of w(u) w(v) over the pairs in a ring has the mean g × ∬ m(u) m(v), where
m = wλ. The classical w = 1 / λ makes that integral the window's own, but lets a few points of a
sparse part outweigh all others. Here w = 1 / max(λ, floor), and the integral goes through the FFT.
A floor of zero gives the classical estimator, and an infinite one the "global" estimator.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.geometry.pairs.corrections import LARGEST_WEIGHT, EdgeCorrection
from spjax.geometry.pairs.histogram import Sample
from spjax.inference.second_order.lattice import RINGS
from spjax.inference.second_order.pilot import PilotIntensity
from spjax.numerics.fft import overlaps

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
        """The side of a square as large as the part of a window whose pairs count in full."""
        largest = 0.0
        for pilot in pilots:
            squares = self.cover(pilot) ** 2
            area = pilot.quadrature.tiling.area
            effective = (squares @ area) ** 2 / np.maximum(squares**2 @ area, 1e-300)
            largest = max(largest, effective.max())
        return float(np.sqrt(largest))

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
    ends = np.array([pilot.log_range[fit] for pilot in pilots])
    spread = ends[..., 1].max(axis=0) - ends[..., 0].min(axis=0)
    if not (has_void or capped or (spread > np.log(_HARMLESS_RATIO)).any()):
        return None
    intensity = np.hstack([pilot.intensity(fit) for pilot in pilots])
    area = np.hstack([pilot.quadrature.tiling.area * pilot.copies for pilot in pilots])
    efficiency = np.array([_efficiency(row, area) for row in intensity])
    uneven = efficiency < LEAST_EFFICIENCY
    if not (has_void or capped or uneven.any()):
        return None
    floor = np.zeros(len(intensity))
    for code in np.flatnonzero(uneven if capped is None else np.full(len(floor), capped)):
        floor[code] = _floor(intensity[code], area)
    return Weighting(fit, floor, float(efficiency.min()))


def _efficiency(intensity: Float[np.ndarray, " tiles"], area: Float[np.ndarray, " tiles"]) -> float:
    """The variance of K for evenly spread Poisson points, over that for these: 1 / ⟨(λ̄ / λ)²⟩."""
    inside = intensity > 0
    if not inside.any():
        return 1.0
    mean = np.average(intensity[inside], weights=area[inside])
    ratio = mean / np.maximum(intensity[inside], 1e-100 * mean)
    return float(1 / np.average(ratio**2, weights=area[inside]))


def _floor(intensity: Float[np.ndarray, " tiles"], area: Float[np.ndarray, " tiles"]) -> float:
    """The intensity under which `CAPPED_SHARE` of the expected points lie."""
    order = np.argsort(intensity)
    running = np.cumsum((intensity * area)[order])
    return float(intensity[order[np.searchsorted(running, CAPPED_SHARE * running[-1])]])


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
    whole = lattice.gather(area)[None]
    if correction.by_translation:
        room = overlaps(whole, whole, lattice.torus, lattice.lags)
        shared = overlaps(covered, covered, lattice.torus, lattice.lags)
        share = shared / np.maximum(room, room.max() / LARGEST_WEIGHT)
        overlap = share @ lattice.circles.T * (lattice.cell * pilot.region.area)
    else:
        overlap = np.zeros((len(cover), len(cover), RINGS))
        depth = None
        if correction.erodes:
            depth = pilot.region.distance_to_boundary(pilot.quadrature.tiling.xy)
        for ring, radius in enumerate(np.linspace(0, reach, RINGS)):
            room = lattice.around(whole, ring)
            share = lattice.around(covered, ring) / np.maximum(room, 1 / LARGEST_WEIGHT)
            centres = covered
            if depth is not None:
                deep = np.clip((depth - radius) / np.sqrt(area) + 0.5, 0, 1)
                centres = lattice.gather(cover * area * deep)
            overlap[..., ring] = np.tensordot(centres, share, ((1, 2), (1, 2)))
    known = np.linspace(0, reach, RINGS)
    rows = [np.interp(radii, known, row) for row in overlap.reshape(-1, RINGS)]
    return np.maximum(rows, 0).reshape(*overlap.shape[:2], -1) * pilot.copies
