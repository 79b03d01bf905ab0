"""Standard errors from spatial blocks, for a Gibbs fit whose innovation variance has failed.

The innovation variance holds if the model is true. Under strong attraction that the model does
not describe, it is far too small, or negative. The spread of the score over blocks much wider
than the reach supposes only that distant parts of the window are nearly independent.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax.devices import Program
from spjax.estimation.data import QuadratureData
from spjax.estimation.discretise import Discretiser
from spjax.estimation.estimates import sandwich
from spjax.estimation.plot import Plot
from spjax.geometry.axis import Axis
from spjax.geometry.covariates import MASK
from spjax.geometry.coverage import cell_areas
from spjax.geometry.ragged import bucket
from spjax.geometry.raster import Raster
from spjax.geometry.scheme import Resolution, Scheme
from spjax.models.base import Model
from spjax.models.layout import Layout

# The innovation variance has failed if in some direction it is under this share of the slope.
_LEAST_RATIO = 0.25
FEWEST_BLOCKS = 16
_ENOUGH_BLOCKS, _MOST_BLOCKS = 64, 256
_NARROWEST, _WIDE = 5, 10  # a block's side, in reaches

Matrices = Float[np.ndarray, "fits k k"]
Discretised = Callable[[Plot], tuple[Discretiser, QuadratureData]]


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
    lift = np.where(spectrum.real < -1, -spectrum, 0)
    mended = covariance + ((vectors * lift[:, None, :]) @ np.linalg.pinv(vectors) @ naive).real
    fit, entry = np.nonzero(np.einsum("fii->fi", mended - 2 * covariance) > 0)
    result = covariance.copy()
    result[fit, entry, entry] = -np.abs(mended[fit, entry, entry])
    return result


class Blocks:
    """Squares laid over the plots of one fit.

    Attributes:
        count: how many are at least half as full as the fullest of their window.
    """

    def __init__(self, plots: Sequence[Plot], reach: float) -> None:
        self.plots, self.count = plots, 0
        self._axes: list[list[Axis]] = []
        if plots[0].patterns.window.dimension != 2:
            return
        area = sum(len(plot.patterns) * plot.scheme.domain.area for plot in plots)
        side = np.clip(math.sqrt(area / _ENOUGH_BLOCKS), _NARROWEST * reach, _WIDE * reach)
        side = max(side, math.sqrt(area / _MOST_BLOCKS))
        for plot in plots:
            domain = plot.scheme.domain
            cells = np.clip(np.round(domain.sides / side), 1, 512).astype(int)
            axes = list(map(Axis.regular, domain.lower, domain.upper, cells))
            areas = cell_areas(domain, tuple(axes))
            self.count += len(plot.patterns) * int((areas >= areas.max() / 2).sum())
            self._axes.append(axes)

    def scores(
        self, compiled: Model, value: np.ndarray, discretised: Discretised, density: int
    ) -> Float[np.ndarray, "blocks p"]:
        """The gradient of each block's part of the loss at `value`."""
        found = []
        for plot, axes in zip(self.plots, self._axes, strict=True):
            discretiser, data = discretised(_with_blocks(plot, axes, density))
            block = discretiser.at_sites(MASK).astype(np.int32)
            size = math.prod(map(len, axes))
            block += size * np.arange(len(block), dtype=np.int32)[:, None]
            shared = compiled, bucket(size * len(block))
            scores = np.array(Program(_block_scores, shared, quick=True)((value, data, block)))
            found.append(scores[scores.any(axis=1)])
        return np.concatenate(found)


def _with_blocks(plot: Plot, axes: list[Axis], density: int) -> Plot:
    """The plot with a map of the blocks' numbers among its covariates."""
    scheme = plot.scheme
    number = np.arange(math.prod(map(len, axes)), dtype=float).reshape(len(axes[1]), -1)
    # A raster has two pixels a side or more, so each block is four, and a rim takes in the border.
    number = np.pad(number.repeat(2, axis=0).repeat(2, axis=1), 1, "edge")
    x, y = (a.edges[0] + (np.arange(2 * len(a) + 2) - 0.5) * a.step / 2 for a in axes)
    scheme = replace(scheme, landscape=scheme.landscape.masked(Raster(number, x=x, y=y)))
    if scheme.weights == "exact":
        points = plot.patterns.counts.max()
        resolution = Resolution.default(points, smooth=False, nodes_a_point=density)
        scheme = Scheme(scheme.landscape, scheme.domain, resolution)
    return Plot(plot.patterns, scheme, plot.edge, plot.seed)


def _block_scores(
    shared: tuple[Model, int], item: tuple[Array, QuadratureData, Int[Array, "replicates sites"]]
) -> Float[Array, "blocks p"]:
    model, blocks = shared
    value, data, block = item
    layout = Layout(model)

    def of_replicate(value: Array, one: QuadratureData, block: Array) -> Array:
        terms, site = one.every_term(layout.model(value, smooth=True))
        return jax.ops.segment_sum(terms, block[site], blocks)

    def losses(value: Array) -> Array:
        return jax.vmap(of_replicate, (None, 0, 0))(value, data, block).sum(axis=0)

    # One parameter at a time, so that memory does not grow with their number.
    _, slope = jax.linearize(losses, value)
    return jax.lax.map(slope, jnp.eye(len(value))).T


def covariance_from(
    scores: Float[np.ndarray, "blocks p"], hessian: Float[np.ndarray, "p p"], fixed: np.ndarray
) -> Float[np.ndarray, "p p"]:
    """The sandwich of the blocks' scores."""
    spread = len(scores) * np.atleast_2d(np.cov(scores, rowvar=False))
    return sandwich(hessian[None], spread - hessian, fixed[None])[0][0]
