"""A formula's latent terms in pure JAX: their joint density, and Laplace's marginal likelihood."""

import abc
import math
from dataclasses import replace
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax._jax import carries
from spjax.errors import InputError
from spjax.inference.first_order.data.arrays import QuadratureData
from spjax.inference.first_order.data.laid import PaddedData
from spjax.inference.first_order.data.prepared import Prepared
from spjax.models.base import M, Model, with_trend
from spjax.models.formula import Formula
from spjax.models.formula.latent.base import placed
from spjax.models.formula.latent.binding import check_sizes
from spjax.models.formula.latent.values import LatentValues
from spjax.numerics.newton import newton

_MOST_STEPS = 100


class HasJointDensity(Prepared):
    """Data for `sp.log_joint`."""

    @property
    @abc.abstractmethod
    def latent_size(self) -> int:
        """The length of the `white` that `sp.log_joint` takes."""

    @abc.abstractmethod
    def log_joint(self, model: Model, white: Float[Array, " latent"]) -> Float[Array, ""]: ...


def with_free_variances(model: M) -> M:
    """`model` with a value for each variance parameter, as a leaf; and with no effects."""
    trend = model.trend
    if not model.has_latent_terms or trend.latent.free is not None:
        return model
    terms = trend.bound.latent
    held = trend.latent.variances(terms)
    start = np.concatenate([term.start for term in terms])
    xp = jnp if isinstance(held, jax.Array) else np
    # An optimiser could never leave an sd of zero, or a correlation of one.
    is_stuck = xp.isnan(held) | (held == 0) | ((start == 0) & (xp.abs(held) >= 1))
    return with_trend(
        model, trend.with_latent(LatentValues.freed(terms, xp.where(is_stuck, start, held)))
    )


def coloured_effects(trend: Formula, white: Float[Array, " size"]) -> Float[Array, " size"]:
    terms = trend.bound.latent
    assert trend.latent is not None
    variances = jnp.asarray(trend.latent.variances(terms))
    return jnp.concatenate(
        [term.coloured(variances[entries], white[span]) for term, span, entries in placed(terms)]
    )


def _with_white(model: M, white: Float[Array, " size"]) -> M:
    trend = model.trend
    variances = jnp.asarray(trend.latent.variances(trend.bound.latent))
    values = LatentValues(held=variances, effects=coloured_effects(trend, white))
    return with_trend(model, trend.with_latent(values))


class LatentData(HasJointDensity):
    """A Poisson or Gibbs model's data, for a formula with latent terms."""

    given_effects: QuadratureData

    @property
    def latent_size(self) -> int:
        assert self.given_effects.formula is not None
        return sum(term.size for term in self.given_effects.formula[1].latent)

    @property
    def is_batch(self) -> bool:
        return self.given_effects.is_batch

    @property
    def overflow(self) -> Bool[Array, "..."]:
        """That of a preparer's data."""
        return cast(PaddedData, self.given_effects).overflow

    def pooled(self) -> Self:
        return replace(self, given_effects=self.given_effects.pooled())

    def in_order(self, order: np.ndarray) -> Self:
        return replace(self, given_effects=self.given_effects.in_order(order))

    def weighted(self, weights: Float[Any, " n"]) -> Self:
        return replace(self, given_effects=self.given_effects.weighted(weights))

    def moved(self, shift: Float[Any, "n d"]) -> Self:
        return replace(self, given_effects=self.given_effects.moved(shift))

    def with_covariates(self, values: Any) -> Self:
        return replace(self, given_effects=self.given_effects.with_covariates(values))

    def check(self, model: Model) -> None:
        self.given_effects.check(model)

    def start(self, model: Model) -> Model:
        return with_free_variances(self.given_effects.start(model))

    def _cost(self, model: Model, white: Float[Array, " size"]) -> Float[Array, ""]:
        return self.given_effects.loss(_with_white(model, white)) + white @ white / 2

    def log_joint(self, model: Model, white: Float[Array, " size"]) -> Float[Array, ""]:
        return -self._cost(model, white) - len(white) * math.log(math.tau) / 2

    def mode(self, model: Model) -> Float[Array, " size"]:
        """The whitened effects that are most probable, with their first three derivatives."""
        held, held_model = jax.tree.map(
            lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, (self, model)
        )
        zeros = jnp.zeros(self.latent_size)
        bounds = zeros - jnp.inf, zeros + jnp.inf
        solution = newton(
            lambda white: held._cost(held_model, white), zeros, *bounds, max_steps=_MOST_STEPS
        )
        inverse = jnp.linalg.inv(solution.hessian)

        # At the mode a step moves nothing, and each one makes a further derivative exact.
        def step(white: Array, _: None) -> tuple[Array, None]:
            return white - inverse @ jax.grad(lambda z: self._cost(model, z))(white), None

        white = carries.scan(step, solution.value, length=3)[0]
        return jnp.where(solution.converged, white, jnp.nan)

    def loss(self, model: Model) -> Float[Array, ""]:
        """Minus Laplace's approximation to the log marginal likelihood."""
        white = self.mode(model)
        hessian = jax.hessian(lambda z: self._cost(model, z))(white)
        return self._cost(model, white) + jnp.log(jnp.diag(jnp.linalg.cholesky(hessian))).sum()

    def with_mode(self, model: M) -> M:
        """`model` with its effects in place, so that it can predict and be simulated."""
        return _with_white(model, self.mode(model))


def for_loss(model: Model, data: QuadratureData) -> Prepared:
    """`data`, with any latent terms of the model integrated out."""
    if model.has_strength:
        raise InputError(
            "sp.prepare does not serve strength=. Use sp.fit; or use sp.prepare_batch, and give "
            "each pattern its gamma with sp.set_params."
        )
    if data.formula is None or not model.has_latent_terms:
        return data
    check_sizes(data.formula[1].latent, levels_apart=False)
    return LatentData(data)
