"""One pattern on a lattice of cells, and the prior that a model gives those cells."""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from spjax.geometry.covariates import Sites
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.latent.field.covariance import CellCovariance, Cells, Toeplitz
from spjax.inference.latent.field.marginal import FieldPrior
from spjax.inference.latent.field.sites import Counts
from spjax.models.capabilities import HasLatentField
from spjax.models.formula import Design, Formula
from spjax.models.formula.latent.base import design_of
from spjax.numerics.axis import Axis
from spjax.simulation.latent.exposure import Columns, Exposure
from spjax.simulation.latent.latent_field import Spectra, cell_counts

Axes = tuple[Axis, Axis]

# A side is padded to one of these times a power of two. That wastes 28% at most, suits the FFT,
# and leaves round numbers as they are.
_SIDES = 16, 20, 25


class CellModel(NamedTuple):
    """A model, as a lattice sees it.

    Attributes:
        log_exposure: the log of each cell's integral of the trend. η is this plus the field.
        allocation: the log likelihood of where the points lie within their cells.
    """

    counts: Counts
    prior: FieldPrior
    log_exposure: Cells
    allocation: Float[Array, ""]


class Lattice(eqx.Module):
    """A pattern's counts in cells, with what gives their trend and their correlation."""

    counts: Float[np.ndarray, "types ny nx"]
    exposure: Exposure
    spectra: Toeplitz | Spectra

    @classmethod
    def bucketed(
        cls, model: HasLatentField, counts: np.ndarray, exposure: Exposure, axes: Axes
    ) -> Self:
        """Padded above and to the right with cells of no area, to share compiled code."""
        x, y = axes
        shape = _bucket(len(y)), _bucket(len(x))
        padding = (0, 0), (0, shape[0] - len(y)), (0, shape[1] - len(x))
        sites = exposure.sites
        size = exposure.types * exposure.area.size
        if len(sites.offset if isinstance(sites, Columns) else sites.xy) == size:
            index = np.pad(np.arange(size).reshape(-1, len(y), len(x)), padding, "edge").ravel()
            sites = sites.take(index)
        exposure = replace(exposure, sites=sites, area=np.pad(exposure.area, padding))
        return cls(np.pad(counts, padding), exposure, Toeplitz.of(model, shape, (y.step, x.step)))

    def under(self, model: HasLatentField, strength: ArrayLike = 1.0) -> CellModel:
        """`strength` multiplies the field."""
        exposure = jnp.asarray(self.exposure.cells(model.trend))
        counts = Counts(jnp.asarray(self.counts, exposure.dtype), exposure > 0)
        log_exposure = jnp.log(jnp.where(counts.is_surveyed, exposure, 1))
        covariance = CellCovariance(
            jnp.square(strength) * jnp.asarray(model.matrix, exposure.dtype),
            self.spectra.power(jnp.asarray(model.width)).astype(exposure.dtype),
        )
        # The field's mean is minus half its variance, so that the trend is the mean intensity.
        prior = FieldPrior(log_exposure - covariance.variance / 2, covariance)
        allocation = self.exposure.at_points(model.trend) - (counts.points * log_exposure).sum()
        return CellModel(counts, prior, log_exposure, allocation)


def _bucket(cells: int) -> int:
    sides = (side << power for power in range(cells.bit_length()) for side in _SIDES)
    return next(side for side in sides if side >= cells)


def gridded(
    model: HasLatentField, quad: QuadScheme, number: int, axes: Axes
) -> tuple[Float[np.ndarray, "types ny nx"], Exposure]:
    """One of a scheme's patterns. Types that the model does not name share one field."""
    predictors = quad.quadrature.predictors
    is_chosen = quad.owner == number
    code = quad.mark[quad.used][is_chosen]
    points = quad.sites.take(is_chosen)
    exposure = Exposure.of(None, predictors, axes, points, code)
    if exposure.types > 1 and not model.named_types:
        sites = exposure.sites
        if predictors.is_constant:
            sites = sites.take(np.repeat(np.arange(exposure.types), exposure.area.size))
        area = np.tile(exposure.area, (exposure.types, 1, 1))
        exposure = replace(exposure, sites=sites, area=area, types=1)
    return cell_counts(axes, points, code * (exposure.types > 1), exposure.types), exposure


def lattice_of(model: HasLatentField, quad: QuadScheme, number: int, axes: Axes) -> Lattice:
    """For a fit. A formula becomes columns: those of its coefficients, and then of its effects."""
    counts, exposure = gridded(model, quad, number, axes)
    if isinstance(model.trend, Formula):
        assert isinstance(exposure.sites, Sites)
        assert isinstance(exposure.points, Sites)
        matrix, offset = _whole_design(model.trend, exposure.sites)
        at_points = (part.sum(axis=0)[None] for part in _whole_design(model.trend, exposure.points))
        columns = Columns(matrix.T.copy(), offset)
        exposure = replace(exposure, sites=columns, points=Design(*at_points))
    return Lattice.bucketed(model, counts, exposure, axes)


def _whole_design(trend: Formula, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    basis = trend.bound
    matrix, offset = basis.evaluate(sites)
    return (np.c_[matrix, design_of(basis.latent, sites)] if basis.latent else matrix), offset
