"""Standard errors from spatial blocks, for a Gibbs fit whose innovation variance has failed.

The innovation variance holds if the model is true. Under strong attraction that the model does
not describe, it is far too small, or negative. A jackknife over blocks much wider than the
reach supposes only that distant parts of the window are nearly independent.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.devices import Program
from spjax.geometry.covariates import MASK
from spjax.geometry.quadrature.coverage import cell_areas
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.raster import Raster
from spjax.inference.first_order.data.arrays import QuadratureData
from spjax.inference.first_order.data.discretise import Discretiser
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.models.base import Model
from spjax.models.layout import Layout
from spjax.numerics.axis import Axis
from spjax.numerics.linear import sandwich
from spjax.numerics.ragged import bucket

# The innovation variance has failed if in some direction it is under this share of the slope.
_LEAST_RATIO = 0.25
FEWEST_BLOCKS = 16
_ENOUGH_BLOCKS = 64
_MOST_BLOCKS = 256
_NARROWEST, _WIDE = 5, 10  # a block's side, in reaches
_TERMS = 3

Matrices = Float[np.ndarray, "fits k k"]
Discretised = Callable[[QuadScheme], tuple[Discretiser, QuadratureData]]


def _excess(covariance: Matrices, slope: Matrices, fixed: np.ndarray) -> tuple[Matrices, Matrices]:
    """The inverse slope, and a matrix whose eigenvalues are the variance over the slope, less 1."""
    naive = sandwich(slope, 0, fixed)[0]
    with np.errstate(all="ignore"):
        excess = (covariance - naive) @ slope
    return naive, np.nan_to_num(excess, posinf=0, neginf=0)


def has_failed(
    covariance: Matrices, slope: Matrices, fixed: Bool[np.ndarray, "fits k"]
) -> Bool[np.ndarray, " fits"]:
    """Which fits have an innovation variance too small to believe."""
    spectrum = np.linalg.eigvals(_excess(covariance, slope, fixed)[1]).real
    return 1 + spectrum.min(axis=1, initial=0) < _LEAST_RATIO


def withheld(covariance: Matrices, slope: Matrices, fixed: Bool[np.ndarray, "fits k"]) -> Matrices:
    """Covariances without the variances that rest on a direction of negative variance."""
    naive, excess = _excess(covariance, slope, fixed)
    spectrum, vectors = np.linalg.eig(excess)
    lift = np.where(np.real(spectrum) < -1, -spectrum, 0)
    mended = covariance + np.real((vectors * lift[:, None, :]) @ np.linalg.pinv(vectors) @ naive)
    fit, entry = np.nonzero(np.einsum("fii->fi", mended - 2 * covariance) > 0)
    result = covariance.copy()
    result[fit, entry, entry] = -np.abs(mended[fit, entry, entry])
    return result


class Blocks:
    """Squares laid over the windows of one fit.

    Attributes:
        count: how many are at least half as full as the fullest of their window.
    """

    def __init__(self, quads: Sequence[QuadScheme], reach: float) -> None:
        self.quads = quads
        self.count = 0
        self.axes: list[list[Axis]] = []
        if quads[0].patterns.window.dimension != 2:
            return
        area = sum(len(quad.patterns) * quad.quadrature.domain.area for quad in quads)
        side = np.clip(math.sqrt(area / _ENOUGH_BLOCKS), _NARROWEST * reach, _WIDE * reach)
        side = max(side, math.sqrt(area / _MOST_BLOCKS))
        for quad in quads:
            domain = quad.quadrature.domain
            cells = np.clip(np.round(domain.sides / side), 1, 512).astype(int)
            axes = list(map(Axis.regular, domain.lower, domain.upper, cells))
            areas = cell_areas(domain, tuple(axes))
            self.count += len(quad.patterns) * int((areas >= areas.max() / 2).sum())
            self.axes.append(axes)

    def covariance(
        self,
        compiled: Model,
        value: Float[np.ndarray, " p"],
        inverse: Float[np.ndarray, "p p"],
        discretised: Discretised,
        density: int,
    ) -> Float[np.ndarray, "p p"]:
        """The jackknife covariance of the estimate `value`, whose Hessian has this `inverse`."""
        found = []
        for quad, axes in zip(self.quads, self.axes, strict=True):
            discretiser, data = discretised(_with_blocks(quad, axes, density))
            block = discretiser.at_sites(MASK).astype(np.int32)
            size = math.prod(map(len, axes))
            block += size * np.arange(len(block), dtype=np.int32)[:, None]
            program = Program(_deletions, (compiled, bucket(size * len(block))), quick=True)
            moves = np.array(program((value, inverse, data, block)))
            found.append(moves[moves.any(axis=1)])
        moves = np.concatenate(found)
        centred = moves - moves.mean(axis=0)
        return centred.T @ centred * (1 - 1 / len(moves))


def _with_blocks(quad: QuadScheme, axes: list[Axis], density: int) -> QuadScheme:
    """The scheme with a map of the blocks' numbers among its covariates."""
    quadrature = quad.quadrature
    number = np.arange(math.prod(map(len, axes)), dtype=float).reshape(len(axes[1]), -1)
    # A raster has two pixels a side or more, so each block is four, and a rim takes in the border.
    number = np.pad(number.repeat(2, axis=0).repeat(2, axis=1), 1, "edge")
    x, y = (a.edges[0] + (np.arange(2 * len(a) + 2) - 0.5) * a.step / 2 for a in axes)
    quadrature = replace(
        quadrature, predictors=quadrature.predictors.masked(Raster(number, x=x, y=y))
    )
    if quadrature.weights == "exact":
        points = quad.patterns.counts.max()
        resolution = Resolution.default(points, smooth=False, nodes_a_point=density)
        quadrature = Quadrature(quadrature.predictors, quadrature.domain, resolution)
    return QuadScheme(quad.patterns, quadrature, quad.edge, quad.seed)


def _deletions(
    shared: tuple[Model, int],
    item: tuple[Array, Array, QuadratureData, Int[Array, "replicates sites"]],
) -> Float[Array, "blocks p"]:
    """How far the estimate moves when each block is left out.

    With the block's score s and Hessian B, that is (H - B)⁻¹ s, summed as a series in H⁻¹ B. Its
    first term alone is the plain sandwich, which is too small when a few blocks hold most of the
    information.
    """
    model, blocks = shared
    value, inverse, data, block_of_site = item
    layout = Layout(model)

    def logs(value: Array) -> tuple[Array, tuple[Array, Array]]:
        found = data.every_log(layout.model(value, smooth=True))
        return jnp.concatenate([found.nodes, found.points]), (found.node_weight, found.site)

    def loss(log: Array) -> Array:
        nodes, points = jnp.split(log, [len(node_weight)])
        return data.loss_from(nodes, points, node_weight)

    log, slope, (node_weight, site) = jax.linearize(logs, value, has_aux=True)
    block = block_of_site.ravel()[site]
    first, second = jax.jvp(jax.grad(loss), (log,), (jnp.ones_like(log),))
    # Parameters go one at a time, so that memory does not grow with their number.
    units = jnp.eye(len(value))

    def solved(by_term: Array) -> Array:
        """H⁻¹ times each block's sum of `by_term` × the gradient of log λ."""
        sums = jax.lax.map(lambda e: jax.ops.segment_sum(by_term * slope(e), block, blocks), units)
        return sums.T @ inverse

    def next_term(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        by_term, total = state
        term = solved(by_term)

        def add(k: Array, change: Array) -> Array:
            return change + slope(units[k]) * term[block, k]

        return second * jax.lax.fori_loop(0, len(value), add, jnp.zeros_like(log)), total + term

    return jax.lax.fori_loop(0, _TERMS, next_term, (first, jnp.zeros((blocks, len(value)))))[1]
