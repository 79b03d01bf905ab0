"""What close pairs and hard cores add to the variance of a Gibbs model's score, from sparse rows.

These are A₂ + A₃ of `data/innovation.py`, for designs with too many columns to hold densely.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from spjax.inference.engine.likelihood import Vector
from spjax.numerics.elementary import safe_log

Sparse = Any  # a SciPy sparse array. SciPy is imported only when one is made.


class LinearRows(Protocol):
    """Terms whose log λ is `offset` + `matrix` @ the coefficients, where no hard core reaches."""

    @property
    def matrix(self) -> Sparse: ...

    @property
    def offset(self) -> Float[np.ndarray, " rows"]: ...

    @property
    def weight(self) -> Float[np.ndarray, " rows"]: ...

    @property
    def cores(self) -> Any:
        """How many hard cores reach each."""
        ...


class ClosePairs(NamedTuple):
    """What the innovation variance of one frame needs.

    Attributes:
        ends: the two rows of `points` in each close pair.
        change: what each of the two adds to log λ at the other.
        log_rho: for a logistic regression, the log intensity of its dummy points.
    """

    points: LinearRows
    ends: Int[np.ndarray, "2 links"]
    change: LinearRows
    nodes: list[Any]
    log_rho: float | None


def _damping(log: np.ndarray, log_rho: float | None) -> np.ndarray:
    """The factor by which an estimating function differs from the gradient of log λ."""
    return np.ones(len(log)) if log_rho is None else np.exp(-np.logaddexp(0, log - log_rho))


def close_pair_variance(pairs: ClosePairs, value: Vector) -> Sparse:
    """A₂ + A₃, multiplied out so that no pair holds a point's whole row."""
    from scipy import sparse

    points, (u, v), change, _, log_rho = pairs
    log = points.offset + points.matrix @ value
    delta = change.offset + change.matrix @ value
    without_u, without_v = (_damping(log[end] - delta, log_rho) for end in (u, v))
    gap_u = _damping(log[u], log_rho) - without_u
    gap_v = _damping(log[v], log_rho) - without_v
    both = without_u * without_v
    odds = np.expm1(-delta) * both

    def on_points(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, size: int) -> Sparse:
        return sparse.csr_array((values, (rows, columns)), shape=(len(log), size))

    each = np.arange(len(u))
    between = on_points(odds + gap_u * gap_v, u, v, len(log))
    mixed = np.r_[gap_u * without_v - odds, gap_v * without_u - odds]
    with_change = on_points(mixed, np.r_[u, v], np.r_[each, each], len(u))
    half = points.matrix.T @ (between @ points.matrix + with_change @ change.matrix)
    half = half + change.matrix.T @ (change.matrix * (odds + both)[:, None])
    return half + half.T


def hard_core_variance(
    nodes: LinearRows, value: Vector, barred: Bool[np.ndarray, " p"], log_rho: float | None
) -> Sparse | None:
    """What hard cores add, as in `pair_terms`."""
    if not (barred.any() or np.any(nodes.cores)):
        return None
    cores = nodes.cores + nodes.matrix @ barred
    (kept,) = np.nonzero((cores >= 1) & (cores < 2) & (nodes.weight > 0))
    matrix = (nodes.matrix[kept] * ~barred).tocsr()
    log = nodes.offset[kept] + matrix @ value
    mass = np.exp(log + safe_log(nodes.weight[kept])) * _damping(log, log_rho) ** 2
    return matrix.T @ (matrix * mass[:, None])
