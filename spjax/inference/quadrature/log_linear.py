"""One kernel for every log-linear Poisson likelihood. It is compiled for sizes, not for formulas.

The loss is Σ w exp(xβ) - tβ, where t is the sum of x over the points.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from spjax.inference.quadrature.data.arrays import QuadratureData
from spjax.inference.quadrature.kernel import HORIZON, fallback_for, map_fits
from spjax.models.formula.formula import Design
from spjax.numerics.newton import Fallback, Solution, newton
from spjax.numerics.ragged import bucket

_CHUNK = 1 << 12  # rows
_FEWEST_ROWS = 1 << 15
_MOST_VALUES = 1 << 23  # beyond this, padding costs more than compiling
_FEWEST_COLUMNS = 8


class LogLinearData(NamedTuple):
    """Rows past the live `chunks` are padding, as are columns of zeros."""

    matrix: Float[Any, "chunks rows p"]
    log_weight: Float[Any, "chunks rows"]
    chunks: Int[Any, ""]
    total: Float[Any, " p"]
    constant: Float[Any, ""]


def serves(data: QuadratureData) -> bool:
    """Whether a batch is one Poisson fit with a formula, of a size that is worth padding."""
    if type(data) is not QuadratureData or not isinstance(data.sites, Design):
        return False
    fits, _, _, columns = data.sites.matrix.shape
    values = max(data.nodes.weight.size, _FEWEST_ROWS) * bucket(columns, _FEWEST_COLUMNS)
    is_poisson = data.nodes.neighbours is None
    return (
        is_poisson
        and fits == 1
        and columns > 0
        and values <= _MOST_VALUES
        and jax.device_count() == 1
    )


def batch_of(
    data: QuadratureData, start: Float[np.ndarray, "1 p"], safe: Float[np.ndarray, "1 p"]
) -> tuple[LogLinearData, np.ndarray, Fallback]:
    """What `solve` takes, for data that this kernel `serves`."""
    padded = _padded(data)
    start, safe = (np.pad(own[0], (0, len(padded.total) - len(own[0]))) for own in (start, safe))
    return jax.tree.map(
        lambda leaf: np.asarray(leaf)[None], (padded, start, fallback_for(data, safe))
    )


def solve(max_steps: Array, batch: tuple[LogLinearData, Array, Fallback]) -> Solution:
    return map_fits(lambda fit: _minimum(max_steps, *fit), batch)


def trimmed(found: Solution, columns: int) -> Solution:
    """A solution without the padding's entries."""
    return jax.tree.map(
        lambda leaf: leaf[(slice(None), *[slice(columns)] * (leaf.ndim - 1))], found
    )


def _padded(data: Any) -> LogLinearData:
    _, replicates, sites, size = data.sites.matrix.shape
    design = data.sites.matrix.reshape(-1, size)
    offset = data.sites.offset.ravel()
    first = sites * np.arange(replicates)[:, None]
    weight, count = (
        np.bincount((first + terms.site[0]).ravel(), terms.weight.ravel(), len(offset))
        for terms in (data.nodes, data.points)
    )
    live = np.flatnonzero(weight > 0)
    seen = np.flatnonzero(count)
    rows = _FEWEST_ROWS
    while rows < len(live):
        rows *= 4
    columns = bucket(size, _FEWEST_COLUMNS)
    matrix = np.zeros((rows, columns))
    matrix[: len(live), :size] = design.take(live, axis=0)
    log_weight = np.full(rows, -np.inf)
    log_weight[: len(live)] = np.log(weight[live]) + offset[live]
    return LogLinearData(
        matrix=matrix.reshape(-1, _CHUNK, columns),
        log_weight=log_weight.reshape(-1, _CHUNK),
        chunks=np.asarray(-(-len(live) // _CHUNK)),
        total=np.pad(count[seen] @ design[seen], (0, columns - size)),
        constant=np.asarray(count[seen] @ offset[seen]),
    )


def _minimum(max_steps: Array, data: LogLinearData, start: Array, fallback: Fallback) -> Solution:
    def loss(value: Array) -> Array:
        """Exact to second order about `value`, which is all that Newton's method asks."""
        here = jax.lax.stop_gradient(value)

        def add(chunk: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            matrix = data.matrix[chunk]
            mass = jnp.exp(matrix @ here + data.log_weight[chunk])
            information = (matrix * mass[:, None]).T @ matrix
            return sums[0] + mass.sum(), sums[1] + mass @ matrix, sums[2] + information

        zeros = jnp.zeros(()), jnp.zeros_like(here), jnp.zeros((len(here), len(here)))
        integral, slope, information = jax.lax.fori_loop(0, data.chunks, add, zeros)
        step = value - here
        integral += slope @ step + step @ information @ step / 2
        return integral - data.total @ value - data.constant

    free = jnp.full_like(start, jnp.inf)
    return newton(loss, start, -free, free, max_steps=max_steps, fallback=fallback, horizon=HORIZON)
