"""B-splines, for formulas and for smooth pair potentials."""

import itertools
from collections.abc import Sequence
from typing import Any

from jaxtyping import Float

from spjax._jax.arrays import AnyArray, namespace


def b_splines(x: Float[AnyArray, "..."], knots: Sequence[float], degree: int) -> list[Any]:
    """The `len(knots) + degree - 1` B-splines at `x`, by the Cox–de Boor recursion.

    `knots` rise strictly and include both ends. Beyond the ends the splines continue as
    straight lines, which keeps a prediction from growing like a cubic.
    """
    xp = namespace(x)
    low = knots[0]
    high = knots[-1]
    inside = xp.where(x < low, low, xp.where(x > high, high, x))
    t = [low] * degree + list(knots) + [high] * degree
    basis: list[Any] = [
        ((inside >= a) & ((inside < b) | (b == high))) * xp.ones_like(x) if a < b else 0.0
        for a, b in itertools.pairwise(t)
    ]
    for order in range(1, degree + 1):
        rise = [
            (inside - t[i]) / (t[i + order] - t[i]) if t[i + order] > t[i] else 0.0
            for i in range(len(basis))
        ]
        basis = [
            rise[i] * basis[i] + (1 - rise[i + 1]) * basis[i + 1] for i in range(len(basis) - 1)
        ]
    if degree:
        below = xp.where(x < low, x - low, 0) * degree / (knots[1] - low)
        above = xp.where(x > high, x - high, 0) * degree / (high - knots[-2])
        basis[0], basis[1] = basis[0] - below, basis[1] + below
        basis[-2], basis[-1] = basis[-2] - above, basis[-1] + above
    return basis
