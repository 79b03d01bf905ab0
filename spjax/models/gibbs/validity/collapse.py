"""Proofs that a pair potential is unstable.

Each finds a distribution of points under which the mean energy of a pair is negative. The
energy of n points drawn from it then falls like -n².
"""

import functools
import math

import numpy as np
from jaxtyping import Float, Int

from spjax.geometry.quadrature.discs import ball
from spjax.models.gibbs.validity.arrangements import DENSEST, Distances, arrangements, interleavings
from spjax.models.gibbs.validity.potential import Potential, inner_radii

_HUGE = 1e100  # stands for an infinite energy, so that no pair at all times it is zero
_NUDGES = np.array([1 - 1e-6, 1 + 1e-6])
_FEW_RINGS = 32
_MOST_PAIRS = 12
_CLUMP_DIAMETERS = 1 / 4096, 1 / 256, 1 / 64, 1 / 16
_BALL_DIAMETERS = np.geomspace(1e-4, 1e4, 49)


def _upper(potential: Potential) -> np.ndarray:
    """The energy's upper bound, raised by what sampling or rounding may have got wrong."""
    high = np.minimum(potential.high, _HUGE)
    return high + potential.tolerance * np.abs(high)


def _scales(radii: np.ndarray, distances: np.ndarray, listed: float) -> np.ndarray:
    """Sizes to try for an arrangement: a sweep, and those that put a distance by a jump."""
    smallest = max(radii.max() / listed * _NUDGES[1], 1e-3)
    scales = np.geomspace(smallest, 2, 96)
    if len(radii) <= _FEW_RINGS:
        critical = radii[:, None, None] / distances[distances > 0, None] * _NUDGES
        scales = np.append(scales, critical)
    else:
        scales = np.append(scales, (np.arange(64) + 0.4321) / 64)
    return scales[scales * listed > radii.max()] if listed < math.inf else scales[scales > 0]


@functools.lru_cache(maxsize=16)
def _neighbours(rings: tuple[float, ...], dimension: int) -> tuple[np.ndarray, ...]:
    """For each arrangement at each size: a clump's neighbours by ring, which it is, its size."""
    radii = np.array(rings)
    counts = []
    kinds = []
    sizes = []
    for kind, arrangement in enumerate(arrangements(dimension)):
        scales = _scales(radii, arrangement.others.values[:6], arrangement.listed)[::-1]
        counts.append(arrangement.others.in_rings(radii / scales[:, None]))
        kinds.append(np.full(len(scales), kind))
        sizes.append(scales)
    return np.concatenate(counts), np.concatenate(kinds), np.concatenate(sizes)


def _in_ball(radii: np.ndarray, diameters: np.ndarray, dimension: int) -> np.ndarray:
    """The chance that two uniform points of a ball lie each ring's distance apart."""
    from scipy.special import betainc

    share = np.minimum(radii / diameters[:, None], 1)
    half = (dimension + 1) / 2
    within = (2 * share) ** dimension * betainc(half, 0.5, 1 - share**2)
    within += betainc(half, half, share**2)
    possible = inner_radii(radii) < diameters[:, None]
    return np.where(possible, np.maximum(np.diff(within, prepend=0.0), 1e-50), 0)


@functools.lru_cache(maxsize=16)
def _in_balls(rings: tuple[float, ...], dimension: int) -> np.ndarray:
    return _in_ball(np.array(rings), _BALL_DIAMETERS, dimension)


def of_one_type(potential: Potential, dimension: int) -> str:
    """How points of one type collapse, or "" if no way is found."""
    if potential.high[0] < 0:
        return "the closest points attract each other, with no hard core, so they pile up for ever"
    if potential.is_singular:
        # Clumps must then have a width, and so they feel each other from beyond the reach.
        beyond = potential.radii[-1] + np.array([*_CLUMP_DIAMETERS, 2 * _CLUMP_DIAMETERS[-1]])
        high = np.append(potential.high, np.zeros(len(beyond)))
        potential = potential._replace(radii=np.append(potential.radii, beyond), high=high)
    energy = _upper(potential)
    rings = tuple(potential.radii.tolist())
    if potential.is_singular:  # the mean of a power over the first ring, from its value at the rim
        energy[0] *= dimension / max(dimension - potential.power, 1e-50)
    counts, kinds, sizes = _neighbours(rings, dimension)
    for within, between in _clumps(potential, energy, dimension):
        totals = within + counts @ between
        if (totals < 0).any():
            kind = kinds[np.argmax(totals < 0)]
            failing = np.sort(sizes[(kinds == kind) & (totals < 0)])
            size = failing[len(failing) // 2]
            return (
                f"{arrangements(dimension)[kind].words}, about {size * potential.reach:.3g} apart, "
                "attract each other more than they repel, so they grow without bound"
            )
    if (_in_balls(rings, dimension) @ energy < 0).any():
        return "evenly spread points attract more than they repel, so they pile up for ever"
    return ""


def _clumps(
    potential: Potential, energy: np.ndarray, dimension: int
) -> list[tuple[float, np.ndarray]]:
    """For clumps of each width worth trying: the energy within one, and its bound between two."""
    if not potential.is_singular:
        return [(energy[0], energy)]
    diameters = np.array(_CLUMP_DIAMETERS)
    within = _in_ball(potential.radii, diameters, dimension) @ energy
    gap = potential.inner - potential.radii[:, None]
    gap = np.maximum(gap, gap.T)
    clumps = []
    for energy_within, diameter in zip(within, diameters, strict=True):
        between = np.where(gap < diameter, energy, -np.inf).max(axis=1)
        between[potential.inner < 2 * diameter] = _HUGE
        clumps.append((energy_within, between))
    return clumps


def _energy(potential: Potential, distances: Distances, scales: np.ndarray) -> np.ndarray:
    """The total over some distances at each scale, for one pair of types or for many."""
    scales = scales.reshape(-1, *[1] * potential.radii.ndim)
    return (distances.in_rings(potential.radii / scales) * _upper(potential)).sum(axis=-1)


def of_two_types(
    potential: Potential, comparison: Float[np.ndarray, "types types"], dimension: int
) -> tuple[int, int] | None:
    """Two types that collapse together. Those furthest from a proof of stability are tried."""
    diagonal = np.maximum(np.diag(comparison), 1e-100)
    excess = np.triu(comparison**2 / diagonal / diagonal[:, None], 1)
    for place in np.argsort(-excess, axis=None)[:_MOST_PAIRS]:
        a, b = map(int, np.unravel_index(place, excess.shape))
        if excess[a, b] > 1 and _pair_collapses(potential.among(np.array([a, b])), dimension):
            return a, b
    return None


def _pair_collapses(pair: Potential, dimension: int) -> bool:
    radii = np.unique(pair.radii)
    steps = pair.between(np.arange(2), np.arange(2))
    cross = pair.between(0, 1)
    for layout in interleavings(dimension):
        nearest = np.r_[layout.second.values[:3], layout.between.values[:3]]
        scales = _scales(radii, nearest, layout.listed)
        first = _energy(steps, layout.first, scales)
        second = _energy(steps, layout.second, scales)[:, ::-1]
        between = _energy(cross, layout.between, scales)[:, None]
        if ((between < 0) & (between**2 > first * second)).any():
            return True
    return False


def of_many_types(potential: Potential, dimension: int) -> Int[np.ndarray, " involved"] | None:
    """Types that collapse together: a matrix of their energies is not copositive."""
    types = len(potential.radii)
    energy = _upper(potential)
    every = np.arange(types)
    steps = potential.between(every, every)
    ranges = np.where(steps.high != 0, steps.radii, 0).max(axis=-1)

    at_one_spot = energy[..., 0]
    # Each type on a lattice too wide for it to feel itself, and shifted at random.
    shifted = (np.diff(ball(potential.radii, dimension), prepend=0.0) * energy).sum(axis=-1)
    cell = abs(np.linalg.det(DENSEST[dimension])) * (ranges * _NUDGES[1]) ** dimension
    shifted[every, every] = np.diag(at_one_spot) * cell
    matrices = [at_one_spot, shifted]
    spacings = np.unique(np.quantile(ranges, [0.5, 1], method="higher")) * _NUDGES[1]
    for layout in interleavings(dimension):
        scales = spacings[spacings > 1 / layout.listed]
        if layout.listed < math.inf and len(scales):
            within = _energy(potential, layout.first, scales)
            between = _energy(potential, layout.between, scales)
            matrices += list(np.block([[within, between], [between, within]]))
    for matrix in matrices:
        weights = negative_direction(matrix)
        if weights is not None:
            return np.unique(np.flatnonzero(weights) % types)
    return None


def negative_direction(matrix: Float[np.ndarray, "k k"]) -> Float[np.ndarray, " k"] | None:
    """Weights x ≥ 0 with xᵀ matrix x < 0, if multiplicative updates from a few starts find any."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-12 * np.abs(matrix.min()) + 1e-100))
    matrix = matrix / scale / scale[:, None]
    repulsion = np.maximum(matrix, 0)
    attraction = np.maximum(-matrix, 0)
    if attraction.sum(axis=1).max() <= np.diag(matrix).min():
        return None
    weights = np.random.default_rng(0).exponential(size=(len(matrix), 8)) ** np.arange(8)
    for _ in range(6):
        for _ in range(10):
            weights *= np.sqrt((attraction @ weights + 1e-30) / (repulsion @ weights + 1e-30))
            weights /= weights.max(axis=0)
            weights[weights < 1e-12] = 0
        for least in (0.2, 1e-3):
            kept = np.where(weights > least, weights, 0)
            forms = (kept * (matrix @ kept)).sum(axis=0)
            if forms.min() < -1e-9:
                return kept[:, np.argmin(forms)] / scale
    return None
