"""The rings, in units of r_max, in which the likelihoods of pairs count them."""

import math

import numpy as np

from spjax.estimation.criteria import STEPS
from spjax.estimation.lattice import RINGS, Lattice
from spjax.geometry.scheme import Scheme

# They narrow towards zero, where g changes fastest.
EDGES = np.linspace(0, 1, STEPS + 1) ** 2
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
# From a function on a lattice's `circles` to its integral over each ring.
RING_AREAS = np.maximum(1 - np.abs(MIDDLES * (RINGS - 1) - np.arange(RINGS)[:, None]), 0)
RING_AREAS *= math.pi * np.diff(EDGES**2)


def pair_lattice(scheme: Scheme, reach: float) -> Lattice:
    return Lattice(scheme, reach / 24, reach, fewest=96**2)
