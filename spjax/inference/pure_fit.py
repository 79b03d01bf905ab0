"""Estimates with their standard errors, as a pure function."""

from collections import OrderedDict
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from spjax._jax.arrays import record
from spjax._jax.calls import pure_call
from spjax._jax.fixed import Stamp
from spjax.inference.engine.laplace.result import VarianceTable
from spjax.inference.first_order.data.arrays import QuadratureData
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.latent_terms.pure import WithEffects, latent_estimate
from spjax.inference.implicit import RUNS_OFF, minimum
from spjax.models.base import Model
from spjax.models.formula.latent.base import parameters_of
from spjax.models.layout import Layout


class _Found(NamedTuple):
    model: Model
    params: OrderedDict[str, Float[Array, ""]]
    stderr: OrderedDict[str, Float[Array, ""]]
    covariance: Float[Array, "p p"]
    converged: Bool[Array, ""]


@record
class Estimate:
    """What `sp.estimate` finds. Everything but `converged` is NaN if that is false.

    The model's `Stamp`s are kept out of the leaves, as `jax.lax.map` cannot batch an empty array.
    """

    params: OrderedDict[str, Float[Array, ""]]
    stderr: OrderedDict[str, Float[Array, ""]]
    covariance: Float[Array, "p p"]
    converged: Bool[Array, ""]
    _unstamped: Model
    _stamps: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, found: _Found) -> "Estimate":
        leaves, structure = jax.tree.flatten(found.model, _is_stamp)
        stamps = tuple(leaf.leaf.shape[-1] for leaf in leaves if _is_stamp(leaf))
        blanks = (Stamp(None) if _is_stamp(leaf) else leaf for leaf in leaves)
        return cls(*found[1:], jax.tree.unflatten(structure, blanks), stamps)

    @property
    def model(self) -> Model:
        shapes = ((*np.shape(self.converged), 0, size) for size in self._stamps)

        def stamped(leaf: Any) -> Any:
            return Stamp(np.zeros(next(shapes), np.float32)) if _is_stamp(leaf) else leaf

        return jax.tree.map(stamped, self._unstamped, is_leaf=_is_stamp)


def _is_stamp(node: object) -> bool:
    return isinstance(node, Stamp)


@pure_call
def estimate(model: Model, data: Prepared, max_steps: int) -> _Found:
    layout = Layout(model)
    value, solution = minimum(model, data, (), max_steps)
    is_zero, is_finite = _ends(layout, solution.drift)
    converged = solution.converged & is_finite & data.bears_out(layout.model(value, smooth=True))
    is_free = ~is_zero & (solution.pinned == 0) & converged
    covariance, is_sound = data.covariance(layout, value, is_zero, is_free)
    return _reported(layout, value, covariance, is_zero, is_free & is_sound, converged)


@pure_call
def estimate_with_latent_terms(model: Model, data: QuadratureData, max_steps: int) -> _Found:
    """The variance parameters come last, and are taken as uncorrelated with all others."""
    data.check_has_variance()
    with_effects = WithEffects(model)
    layout = with_effects.layout
    value, numbers, converged, drift, pinned = latent_estimate(model, data, max_steps)
    is_zero, is_finite = _ends(layout, drift)
    converged &= is_finite & data.points.weight.any()
    if data.prepared_for is not None:
        converged &= data.prepared_for.serves(model.point_interaction)
    covariance = jnp.asarray(numbers.covariance)[: layout.size, : layout.size]
    is_sound = converged & jnp.isfinite(covariance).all() & ~jnp.asarray(numbers.has_failed)
    has_error = ~is_zero & (pinned == 0) & is_sound
    found = _reported(layout, value, covariance, is_zero, has_error, converged)

    table = VarianceTable(tuple(parameters_of(with_effects.terms)), *numbers.table)  # pyright: ignore
    variances = jnp.where(converged, table.value, jnp.nan)
    errors = jnp.where(is_sound, table.stderr, jnp.nan)
    vector = jnp.where(converged, jnp.append(value, numbers.effects), jnp.nan)
    return _Found(
        model=with_effects.model(vector, smooth=False, held=variances),
        params=found.params | OrderedDict(zip(table.names, variances, strict=True)),
        stderr=found.stderr | OrderedDict(zip(table.names, errors, strict=True)),
        covariance=jnp.where(converged, block_diag(found.covariance, jnp.diag(errors**2)), jnp.nan),
        converged=converged,
    )


def _ends(layout: Layout[Model], drift: Float[Array, " p"]) -> tuple[Array, Array]:
    """A factor such as gamma may fall to zero: which have, and whether nothing else ran off."""
    is_zero = (drift < -RUNS_OFF) & layout.factors
    return is_zero, (is_zero | (jnp.abs(drift) <= RUNS_OFF)).all()


def _reported(
    layout: Layout[Model],
    value: Float[Array, " p"],
    covariance: Float[Array, "p p"],
    is_zero: Bool[Array, " p"],
    has_error: Bool[Array, " p"],
    converged: Bool[Array, ""],
) -> _Found:
    """From the working vector and its covariance to the user's terms."""
    to_user = layout.to_user(np.ones(layout.size, bool))
    linear = to_user @ value
    natural = jnp.where(layout.logarithmic, jnp.exp(linear * layout.logarithmic), linear)
    jacobian = to_user * jnp.where(layout.logarithmic, natural, 1)[:, None]  # the delta method
    covariance = jnp.asarray(jacobian) @ covariance @ jacobian.T

    stderr = jnp.sqrt(jnp.where(has_error, jnp.diag(covariance), 1))
    params = jnp.where(converged, jnp.where(is_zero, 0, natural), jnp.nan)
    return _Found(
        model=layout.model(jnp.where(converged, value, jnp.nan)),
        params=OrderedDict(zip(layout.names, params, strict=True)),
        stderr=OrderedDict(zip(layout.names, jnp.where(has_error, stderr, jnp.nan), strict=True)),
        covariance=jnp.where(jnp.outer(has_error, has_error), covariance, jnp.nan),
        converged=converged,
    )
