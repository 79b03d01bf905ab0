"""Ways to lay out tight clumps of points, each known by the distances between its clumps."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_ROOT_3 = math.sqrt(3)
# Each has a least distance of 1.
LINE = np.ones((1, 1))
TRIANGULAR = np.array([[1, 0], [0.5, _ROOT_3 / 2]])
FACE_CENTRED = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]]) / math.sqrt(2)
BODY_CENTRED = np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]]) / _ROOT_3
DENSEST = {1: LINE, 2: TRIANGULAR, 3: FACE_CENTRED}
# By a lattice's dimension, how far out its distances are listed.
_LISTED = {1: 512, 2: 64, 3: 14}


class Distances(NamedTuple):
    """The distinct distances from one set of clumps to another, and their running count."""

    values: Float[np.ndarray, " k"]
    running: Float[np.ndarray, " k+1"]

    @classmethod
    def of(cls, distances: np.ndarray, weight: float = 1.0) -> "Distances":
        values, counts = np.unique(np.round(distances, 11), return_counts=True)
        return cls(values, weight * np.append(0, np.cumsum(counts)))

    def in_rings(self, radii: Float[np.ndarray, "... rings"]) -> Float[np.ndarray, "... rings"]:
        """How many fall in each ring. The first includes distance zero."""
        return np.diff(self.running[np.searchsorted(self.values, radii, "right")], prepend=0.0)


class Arrangement(NamedTuple):
    """Clumps of one size. `others` are the distances from an average clump to the rest.

    Attributes:
        listed: the distance up to which `others` is complete.
    """

    words: str
    others: Distances
    listed: float


class Interleaving(NamedTuple):
    """Two sets of clumps, with all the distances within each set and between the two."""

    first: Distances
    second: Distances
    between: Distances
    listed: float


def _lattice(basis: np.ndarray, listed: float, shift: np.ndarray | float = 0.0) -> np.ndarray:
    """The lengths of a shifted lattice's vectors. `shift` is in terms of the basis."""
    extents = np.ceil(listed * np.linalg.norm(np.linalg.inv(basis), axis=0)).astype(int) + 1
    steps = np.indices((2 * extents + 1).tolist()).reshape(len(basis), -1).T - extents
    lengths = np.linalg.norm((steps + shift) @ basis, axis=1)
    return lengths[lengths <= listed]


def _all_distances(sites: np.ndarray) -> np.ndarray:
    return np.linalg.norm(sites[:, None] - sites, axis=-1).ravel()


def _shells(dimension: int) -> list[np.ndarray]:
    """Evenly spread sites at distance 1 from the origin."""
    shells = [np.array([[1.0], [-1.0]])]
    for corners in range(3, 13) if dimension > 1 else ():
        angle = math.tau * np.arange(corners) / corners
        shells.append(np.c_[np.cos(angle), np.sin(angle)])
    if dimension > 2:
        golden = (1 + math.sqrt(5)) / 2
        signs = np.array(list(itertools.product([-1, 1], repeat=2)))
        rectangle = np.c_[np.zeros(4), signs * [1, golden]] / math.hypot(1, golden)
        tetrahedron = np.c_[signs, signs.prod(axis=1)] / _ROOT_3
        octahedron = np.r_[np.eye(3), -np.eye(3)]
        icosahedron = np.concatenate([np.roll(rectangle, k, axis=1) for k in range(3)])
        shells += [tetrahedron, octahedron, icosahedron]
    return shells


@functools.cache
def arrangements(dimension: int) -> list[Arrangement]:
    """Small clusters of clumps, and then lattices of them. The least distance in each is 1."""
    candidates = []
    for sites in sorted(_shells(dimension), key=len):
        distances = _all_distances(sites)
        distances = distances[distances > 0]
        others = Distances.of(distances / distances.min(), 1 / len(sites))
        candidates.append(Arrangement(f"{len(sites)} tight clumps of points", others, math.inf))
    bases = [LINE]
    if dimension > 1:
        bases += [TRIANGULAR, np.eye(2)]
        for height, lean in itertools.product([1.1, 1.3, 1.6, 2, 3], [0, 0.5]):
            bases.append(np.array([[1, 0], [lean, height]]))
        bases += [np.array([[1, 0], [lean, math.sqrt(1 - lean**2)]]) for lean in (0.17, 0.34)]
    if dimension > 2:
        bases += [FACE_CENTRED, BODY_CENTRED, np.eye(3)]
    for basis in bases:
        listed = _LISTED[len(basis)]
        lengths = _lattice(basis, listed)
        others = Distances.of(lengths[lengths > 0])
        candidates.append(Arrangement("tight clumps of points on a lattice", others, listed))
    if dimension > 1:
        honeycomb = np.r_[_lattice(TRIANGULAR, 16), _lattice(TRIANGULAR, 16, 1 / 3)] * _ROOT_3
        others = Distances.of(honeycomb[honeycomb > 0])
        candidates.append(
            Arrangement("tight clumps of points on a honeycomb", others, 16 * _ROOT_3)
        )
    return candidates


@functools.cache
def interleavings(dimension: int) -> list[Interleaving]:
    """One clump with a shell of others around it, and pairs of shifted lattices."""
    centre = Distances.of(np.zeros(1))
    candidates = []
    for sites in [np.ones((1, 1)), *_shells(dimension)]:
        shell = Distances.of(_all_distances(sites))
        candidates.append(Interleaving(centre, shell, Distances.of(np.ones(len(sites))), math.inf))
    shifted = [(LINE, [0.5])]
    if dimension > 1:
        shifted += [(np.eye(2), [0.5, 0.5]), (TRIANGULAR, [1 / 3, 1 / 3]), (TRIANGULAR, [0.5, 0])]
    if dimension > 2:
        shifted += [(np.eye(3), [0.5] * 3), (FACE_CENTRED, [0.5] * 3), (FACE_CENTRED, [0.25] * 3)]
        shifted += [(BODY_CENTRED, [0.5, 0.5, 0]), (BODY_CENTRED, [0.5, 0.25, 0.75])]
    for basis, shift in shifted:
        listed = _LISTED[len(basis)] / 2
        distances = Distances.of(_lattice(basis, listed))
        between = Distances.of(_lattice(basis, listed, np.array(shift)))
        candidates.append(Interleaving(distances, distances, between, listed))
    return candidates
