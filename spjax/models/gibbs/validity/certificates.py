"""Sufficient conditions for a pair potential to be stable."""

import functools
import math

import numpy as np
from jaxtyping import Float

from spjax.models.gibbs.validity.potential import Potential

# The greatest least distance between 2, 3, 4, ... points in a ball of radius 1, rounded up.
_SPREADS = {
    2: np.array([2, 3**0.5, 2**0.5, 1.1756, 1, 1, 0.8678, 0.7654, 0.7111]),
    3: np.array([2, 3**0.5, 1.633, 2**0.5, 2**0.5, 1.257, 1.216, 1.155, 1.092, 1.052, 1.052, 1]),
}
_MOST_CORES = 32
# The positive definite functions that are tried: their support, in reaches, and their detail.
_SUPPORT = 3.0
_WAVES = 96
_NODES = 160


def packing_number(radius: np.ndarray, dimension: int) -> np.ndarray:
    """No more points than this fit in a ball, if they are all more than 1 apart."""
    radius = radius * (1 - 1e-9)
    if dimension == 1:
        return np.ceil(2 * radius)
    most = (2 * radius + 1) ** dimension
    if dimension == 2:  # Oler's inequality
        most = 2 / math.sqrt(3) * math.pi * radius**2 + math.pi * radius + 1
    spreads = _SPREADS.get(dimension, np.zeros(0))
    fitting = (radius[..., None] * spreads > 1).sum(axis=-1)
    return np.minimum(np.floor(most), np.where(fitting < len(spreads), 1 + fitting, np.inf))


def most_neighbours(radius: float, dimension: int) -> int:
    """No more than this lie within `radius` of a point, if they and it are all over 1 apart."""
    most = int(packing_number(np.array(radius * (1 + 1e-6)), dimension)) - 1
    if dimension == 2 and radius < 2:  # seen from the point, any two are a least angle apart
        cosine = max(1 - 0.5 / radius**2, radius / 2)
        most = min(most, int(math.tau / math.acos(cosine) + 1e-5))
    return most


def _most_attraction(
    potential: Potential, apart: np.ndarray, alike: np.ndarray, dimension: int
) -> np.ndarray:
    """A bound on the attraction that one point feels from points more than `apart` apart.

    Args:
        alike: whether the point is itself one of them, and so takes up a place.
    """
    attraction = np.maximum(-potential.low, 0)
    envelope = np.maximum.accumulate(attraction[..., ::-1], axis=-1)[..., ::-1]
    layers = -np.diff(envelope, append=0.0)
    begins = np.where(attraction > 0, potential.inner, 1).min(axis=-1, keepdims=True)
    inner = begins / apart[..., None]
    outer = potential.radii / apart[..., None]
    if dimension == 1:
        in_ring = 2 * np.ceil(outer - inner - 1e-9)
    else:
        in_ring = np.floor((2 * outer + 1) ** dimension - np.maximum(2 * inner - 1, 0) ** dimension)
    in_ball = packing_number(outer, dimension) - alike[..., None]
    return (layers * np.maximum(np.minimum(in_ring, in_ball), 1)).sum(axis=-1)


def _core_heights(potential: Potential) -> np.ndarray:
    """The least energy within each ring's outer radius, or zero where that is no repulsion."""
    heights = np.minimum.accumulate(potential.low, axis=-1)
    return np.where(potential.radii > 0, np.maximum(heights, 0), 0)


def core_outweighs(potential: Potential, dimension: int) -> bool:
    """Whether, for one type, a repulsive core outweighs all the attraction that packs around it.

    Lower the energy to a constant within the core. It is then linear in the way that points are
    shared between two clumps within a core of each other, so its least value has no two such
    clumps (the argument of Motzkin and Straus). That limits each clump's neighbours.
    """
    heights = _core_heights(potential)
    cores = np.flatnonzero(heights > 0)[::-1]
    cores = cores[:: 1 + len(cores) // _MOST_CORES]
    attraction = _most_attraction(potential, potential.radii[cores], np.ones(1), dimension)
    return bool((heights[cores] >= attraction).any())


def comparison_matrix(potential: Potential, dimension: int) -> Float[np.ndarray, "types types"]:
    """A matrix that proves a multitype potential stable if it is positive semi-definite.

    As in `core_outweighs`, the clumps of each type lie a core apart. Schur's test then bounds
    the attraction between two types by the geometric mean of the most that each can feel.
    """
    every = np.arange(len(potential.radii))
    steps = potential.between(every, every)
    heights = _core_heights(steps)
    best = np.argmax(heights * steps.radii**dimension, axis=-1)
    height = heights[every, best]
    core = np.where(height > 0, steps.radii[every, best], 1)
    attraction = _most_attraction(potential, core[None, :], np.diag(height > 0), dimension)
    return np.diag(height) - np.sqrt(attraction * attraction.T)


def is_semi_definite(matrix: Float[np.ndarray, "k k"]) -> bool:
    diagonal = np.diag(matrix)
    if (diagonal < 0).any() or matrix[diagonal == 0].any():
        return False
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return bool(np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] >= -1e-12)


def has_definite_minorant(potential: Potential, dimension: int) -> bool:
    """Whether one type's energy is nowhere under some positive definite function f.

    The energy of n points is then at least -n f(0) / 2 (Fisher and Ruelle). A linear program
    looks for f among sums of functions that are each positive definite.
    """
    from scipy.optimize import linprog

    if dimension > 3:
        return False
    jumps = potential.radii if len(potential.radii) <= _MOST_CORES else potential.radii[:16:2]
    nodes, basis = _definite_functions(tuple(jumps.tolist()), dimension)
    # A node answers for the intervals on both its sides.
    before = np.append(0, nodes[:-1])[:, None]
    after = np.append(nodes[1:], _SUPPORT)[:, None]
    touches = (potential.radii > before) & (potential.inner < after)
    energy = np.where(touches, potential.low, np.inf).min(axis=1)
    energy = np.where(after[:, 0] > potential.radii[-1], np.minimum(energy, 0), energy)
    energy = np.minimum(energy / -energy.min(), 1e6)
    # The last unknown is how many times over the attraction could be borne.
    programme = linprog(
        np.append(np.zeros(basis.shape[1]), -1),
        A_ub=np.c_[basis, np.maximum(-energy, 0)],
        b_ub=np.maximum(energy, 0),
        bounds=[(0, None)] * basis.shape[1] + [(0, 1.01)],
        options={"presolve": False},
    )
    return bool(programme.success and programme.x[-1] > 1 + potential.tolerance + 1e-5)


@functools.lru_cache(maxsize=8)
def _definite_functions(
    jumps: tuple[float, ...], dimension: int
) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, "nodes functions"]]:
    """Distances, and at each an upper bound on functions that are positive definite.

    They are the overlaps of two equal balls, and spherical waves times Wendland's function.
    The bounds hold between the nodes too, when joined by straight lines.
    """
    from scipy.special import betainc, j0

    even = np.arange(round(_SUPPORT * _NODES) + 1) / _NODES
    nodes = np.unique(np.r_[even, jumps])
    diameters = np.unique(np.r_[np.geomspace(1 / 64, 1, 16), [r for r in jumps if r > 0]])
    apart = np.minimum(nodes[:, None] / diameters, 1)
    overlaps = betainc((dimension + 1) / 2, 0.5, 1 - apart**2)  # convex, so under their chords

    frequency = np.arange(_WAVES) * math.pi / (1.5 * _SUPPORT)
    phase = nodes[:, None] * frequency
    waves = {1: np.cos, 2: j0, 3: lambda x: np.sinc(x / math.pi)}[dimension](phase)
    share = nodes[:, None] / _SUPPORT
    taper = (1 - share) ** 4 * (4 * share + 1)
    # A wave and its first two derivatives are under this, from the node before on.
    amplitude = np.maximum((phase - frequency / _NODES) / 1.3, 1) ** ((1 - dimension) / 2)
    bulge = amplitude * (frequency + 5 / _SUPPORT) ** 2 / (8 * _NODES**2)
    # Beyond the reach only the sign matters, which the taper leaves alone.
    near = nodes <= 1
    inside = np.c_[overlaps, waves * taper + bulge][near]
    outside = np.c_[overlaps, waves + bulge][nodes >= 1]
    return np.r_[nodes[near], nodes[nodes >= 1]], np.r_[inside, outside]
