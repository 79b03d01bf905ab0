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
from spjax.inference.first_order.data.prepared import LEAST_RATIO
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.models.base import Model
from spjax.models.layout import Layout
from spjax.numerics.axis import Axis
from spjax.numerics.linear import falls_short, sandwich
from spjax.numerics.ragged import bucket

BY_BLOCKS = "a jackknife over spatial blocks"
FEWEST_BLOCKS = 16  # a jackknife over fewer is too noisy to report
_ENOUGH_BLOCKS = 64
_MOST_BLOCKS = 256
_NARROWEST, _WIDE = 5, 10  # a block's side, in reaches
_TERMS = 3  # of the series. A block that holds all the information counts so many times.

Matrices = Float[np.ndarray, "fits k k"]
ByBlock = Float[np.ndarray, "blocks k"]
# From a move for each block, to each block's score and its Hessian times its move.
BlockDerivatives = Callable[[ByBlock], tuple[ByBlock, ByBlock]]
Discretised = Callable[[QuadScheme], tuple[Discretiser, QuadratureData]]


def has_failed(
    covariance: Matrices, slope: Matrices, fixed: Bool[np.ndarray, "fits k"]
) -> Bool[np.ndarray, " fits"]:
    """Which fits have an innovation variance too small to believe."""
    return falls_short(covariance, slope, fixed, LEAST_RATIO)


def withheld(covariance: Matrices, slope: Matrices, fixed: Bool[np.ndarray, "fits k"]) -> Matrices:
    """Covariances without the variances that rest on a direction of negative variance."""
    naive = sandwich(slope, 0, fixed)[0]
    with np.errstate(all="ignore"):  # its eigenvalues are the variance over the slope, less 1
        excess = np.nan_to_num((covariance - naive) @ slope, posinf=0, neginf=0)
    spectrum, vectors = np.linalg.eig(excess)
    lift = np.where(np.real(spectrum) < -1, -spectrum, 0)
    mended = covariance + np.real((vectors * lift[:, None, :]) @ np.linalg.pinv(vectors) @ naive)
    fit, entry = np.nonzero(np.einsum("fii->fi", mended - 2 * covariance) > 0)
    result = covariance.copy()
    result[fit, entry, entry] = -np.abs(mended[fit, entry, entry])
    return result


def jackknife(
    derivatives: BlockDerivatives, blocks: int, inverse: Float[np.ndarray, "k k"]
) -> Float[np.ndarray, "k k"]:
    """The covariance of an estimate whose Hessian H has this `inverse`, by leaving out each block.

    With the block's score s and Hessian B, the estimate moves by (H - B)⁻¹ s, which is summed as a
    series in H⁻¹ B. Its first term alone is the plain sandwich, which is too small when a few
    blocks hold most of the information.
    """
    scores, _ = derivatives(np.zeros((blocks, len(inverse))))
    moves = term = scores @ inverse
    for _ in range(_TERMS - 1):
        term = derivatives(term)[1] @ inverse
        moves = moves + term
    moves = moves[scores.any(axis=1)]
    centred = moves - moves.mean(axis=0)
    covariance = centred.T @ centred * (1 - 1 / len(moves))
    # An entry that few blocks inform is no better known than independent points would make it.
    return covariance + np.diag(np.maximum(np.diag(inverse - covariance), 0))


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

    @property
    def description(self) -> str:
        return f"{BY_BLOCKS}, {self.count} of them, as the innovation variance is too small"

    def covariance(
        self,
        compiled: Model,
        value: Float[np.ndarray, " p"],
        inverse: Float[np.ndarray, "p p"],
        discretised: Discretised,
        density: int,
    ) -> Float[np.ndarray, "p p"]:
        """The jackknife covariance of the estimate `value`, whose Hessian has this `inverse`."""
        schemes = []
        sizes = []
        for quad, axes in zip(self.quads, self.axes, strict=True):
            discretiser, data = discretised(_with_blocks(quad, axes, density))
            block = discretiser.at_sites(MASK).astype(np.int32)
            size = math.prod(map(len, axes))
            block += size * np.arange(len(block), dtype=np.int32)[:, None]
            schemes.append((data, block))
            sizes.append(bucket(size * len(block)))
        program = Program(_block_derivatives, compiled, quick=True)

        def derivatives(moves: ByBlock) -> tuple[ByBlock, ByBlock]:
            both = zip(np.split(moves, np.cumsum(sizes)[:-1]), schemes, strict=True)
            parts = [program((value, some, *scheme)) for some, scheme in both]
            scores, products = map(np.concatenate, zip(*parts, strict=True))
            return scores, products

        return jackknife(derivatives, sum(sizes), inverse)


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


def _block_derivatives(
    model: Model,
    item: tuple[Array, Float[Array, "blocks p"], QuadratureData, Int[Array, "replicates sites"]],
) -> tuple[Float[Array, "blocks p"], Float[Array, "blocks p"]]:
    """Each block's score at a value, and its Hessian times its own move."""
    value, moves, data, block_of_site = item
    layout = Layout(model)

    def logs(value: Array) -> tuple[Array, tuple[Array, Array]]:
        every = data.every_log(layout.model(value, smooth=True))
        return jnp.concatenate([every.nodes, every.points]), (every.node_weight, every.site)

    def loss(log: Array) -> Array:
        nodes, points = jnp.split(log, [len(node_weight)])
        return data.loss_from(nodes, points, node_weight)

    log, slope, (node_weight, site) = jax.linearize(logs, value, has_aux=True)
    block = block_of_site.ravel()[site]
    first, second = jax.jvp(jax.grad(loss), (log,), (jnp.ones_like(log),))
    # Parameters go one at a time, so that memory does not grow with their number.
    units = jnp.eye(len(value))

    def by_block(by_term: Array) -> Array:
        """Each block's sum of `by_term` × the gradient of log λ."""
        sums = jax.lax.map(
            lambda unit: jax.ops.segment_sum(by_term * slope(unit), block, len(moves)), units
        )
        return sums.T

    def add(k: Array, change: Array) -> Array:
        return change + slope(units[k]) * moves[block, k]

    change = jax.lax.fori_loop(0, len(value), add, jnp.zeros_like(log))
    return by_block(first), by_block(second * change)
