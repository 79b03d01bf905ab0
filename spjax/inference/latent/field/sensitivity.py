"""The derivatives of a field's marginal likelihood, and of its mean, in a model's parameters.

At its fixed point, expectation propagation's objective is stationary in the sites and the cavities
(Seeger 2005). So JAX differentiates it with those held. That is done in two stages, to the field's
prior and from there to the parameters, so that the costly one is compiled once for all formulas.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from spjax._jax.backend import backend
from spjax._jax.devices import Program
from spjax.inference.engine.likelihood import Vector
from spjax.inference.engine.rows import EXACT
from spjax.inference.latent.field.covariance import Cells
from spjax.inference.latent.field.gaussian import GaussianField
from spjax.inference.latent.field.lattice import CellModel, Lattice
from spjax.inference.latent.field.marginal import FieldPrior, log_marginal
from spjax.inference.latent.field.propagation import Propagation
from spjax.inference.latent.field.sites import Counts
from spjax.inference.priors.parameters import Parameters
from spjax.models.base import Model, with_trend
from spjax.models.capabilities import HasLatentField
from spjax.models.layout import Layout

ByEntry = Float[Array, "p types ny nx"]


class Coordinates(eqx.Module):
    """A vector that names a model: its parameters, and then any effects of its formula.

    Attributes:
        source: `Parameters`, for their unconstrained scale; or a model, for its working vector.
    """

    source: Parameters | Model

    def model(self, value: Float[Array, " p"] | Vector) -> HasLatentField:
        """The effects join the formula's coefficients, as `lattice_of` lays out their columns."""
        source = self.source if isinstance(self.source, Parameters) else Layout(self.source)
        model = source.model(value[: source.size], smooth=True)
        if len(value) > source.size:
            coefficients = jnp.append(model.trend.coefficients, value[source.size :])
            model = with_trend(model, model.trend.having(None, coefficients))
        assert isinstance(model, HasLatentField)
        return model


def cell_model(lattice: Lattice, coordinates: Coordinates, value: Vector) -> CellModel:
    return Program(_cell_model, (lattice, coordinates), quick=True)(value)


def _cell_model(shared: tuple[Lattice, Coordinates], value: Float[Array, " p"]) -> CellModel:
    lattice, coordinates = shared
    return lattice.under(coordinates.model(value))


def prior_gradient(cells: CellModel, field: GaussianField, state: Propagation) -> FieldPrior:
    """The gradient of `log_marginal` in the prior's mean, matrix and spectrum."""

    def objective(prior: FieldPrior) -> Array:
        moved = field.with_covariance(prior.covariance)
        return log_marginal(cells.counts, prior, moved, state.residual, state.cavity)

    return jax.grad(objective)(cells.prior)


class Sensitivity(NamedTuple):
    """Derivatives in each entry of the coordinates.

    Attributes:
        score: of the log marginal likelihood.
        products: with R = (C + W⁻¹)⁻¹ and s = dC r, they are dmᵀ R dm, dmᵀ R s and sᵀ R s. The
            first includes the multinomial information in where the points lie within their cells.
        residual, field: of the residual r, and of the field's posterior mean, with the sites held.
    """

    score: Float[Array, " p"]
    products: Float[Array, "3 p p"]
    residual: ByEntry
    field: ByEntry


def sensitivity(
    lattice: Lattice,
    coordinates: Coordinates,
    value: Vector,
    field: GaussianField,
    residual: Cells,
    gradient: FieldPrior,
) -> Sensitivity:
    """`gradient` is from `prior_gradient`. The chain rule carries it on, one entry at a time."""
    program = Program(_sensitivity, (lattice, coordinates), quick=True)
    return program((value, field, residual, gradient))


def _sensitivity(
    shared: tuple[Lattice, Coordinates], item: tuple[Array, GaussianField, Cells, FieldPrior]
) -> Sensitivity:
    lattice, coordinates = shared
    value, field, residual, gradient = item

    def parts(value: Array) -> tuple[tuple[Array, Cells, Cells, Cells, Array], Counts]:
        model = coordinates.model(value)
        counts, prior, log_exposure, allocation = lattice.under(model)
        chained = jax.tree.map(lambda slope, part: (slope * part).sum(), gradient, prior)
        objective = allocation + sum(jax.tree.leaves(chained))
        log_share = lattice.exposure.log_tiles(model.trend) - log_exposure[:, None]
        shift = prior.covariance.times(residual)
        return (objective, prior.mean, shift, log_exposure, log_share), counts

    (*_, log_share), tangent, counts = jax.linearize(parts, value, has_aux=True)
    score, d_mean, d_shift, d_exposure, d_share = jax.lax.map(tangent, jnp.eye(len(value)))

    changes = jnp.concatenate([d_mean, d_shift])
    weighted = backend().map(field.solve, field.weight * changes)
    weighted_mean, weighted_shift = jnp.split(weighted, 2)
    expected = jnp.maximum(counts.points - residual, 0) * counts.is_surveyed
    on_tiles = expected[:, None] * jnp.exp(log_share) * lattice.exposure.area
    on_tiles = jnp.where(lattice.exposure.area > 0, on_tiles, 0)
    d_share = jnp.where(on_tiles > 0, d_share, 0)
    products = jnp.stack(
        [
            _inner(d_mean, weighted_mean) + _inner(d_share, on_tiles * d_share),
            _inner(d_mean, weighted_shift),
            _inner(d_shift, weighted_shift),
        ]
    )
    d_residual = -weighted_mean - weighted_shift
    d_field = d_mean - d_exposure + d_shift + jax.lax.map(field.covariance.times, d_residual)
    return Sensitivity(score, products, d_residual, d_field)


def _inner(first: Array, second: Array) -> Float[Array, "p p"]:
    rows = (each.reshape(len(each), -1) for each in (first, second))
    return jnp.inner(*rows, precision=EXACT)
