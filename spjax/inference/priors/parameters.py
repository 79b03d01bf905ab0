"""A model's parameters as one unconstrained vector, with its prior density."""

from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import AnyArray, namespace
from spjax._jax.calls import filter_jit
from spjax._jax.fixed import lifted
from spjax.models.base import Model
from spjax.models.gibbs.interactions.pairwise import StepInteraction
from spjax.models.layout import Layout

Vector = Float[Any, " p"]


class Term(eqx.Module):
    """A prior on some entries."""

    entries: Int[Any, " k"]
    prior: Any


class TrendPrior(eqx.Module):
    """A normal prior on a formula's own coefficients."""

    mean: Float[Any, " k"]
    whiten: Float[Any, "k k"]


class Parameters(eqx.Module):
    """The entries are those of the model's `Layout`, and then any radii that have priors.

    Each is mapped into its range by an exponential or a logistic function. A formula's are its
    own centred coefficients, and a covariance between types is held as its correlation.

    Attributes:
        to_user: from a formula's own coefficients, which come first, to the user's.
        radii: for each radius, the leaf of the model that holds it and its place there.
        pairs: for each correlation, its entry and those of its two variances.
    """

    template: Model
    low: Vector
    high: Vector
    to_user: Float[Any, "k k"]
    trend_prior: TrendPrior
    terms: tuple[Term, ...]
    radii: tuple[tuple[int, int], ...] = eqx.field(static=True)
    pairs: tuple[tuple[int, int, int], ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.low)

    def _ends(self, xp: ModuleType) -> tuple[Bool[Any, " p"], Bool[Any, " p"], Vector, Vector]:
        below = xp.isfinite(self.low)
        above = xp.isfinite(self.high)
        return below, above, xp.where(below, self.low, 0), xp.where(above, self.high, 0)

    def bounded(self, u: Float[Any, "... p"]) -> Float[Any, "... p"]:
        xp = namespace(u, self.low)
        below, above, low, high = self._ends(xp)
        gap = xp.exp(xp.clip(xp.where(below | above, u, 0), -600, 600))
        one_sided = xp.where(below, low + gap, high - gap)
        return xp.where(
            below & above,
            low + (high - low) * gap / (1 + gap),
            xp.where(below | above, one_sided, u),
        )

    def free(self, bounded: np.ndarray) -> np.ndarray:
        """The inverse of `bounded`, for values inside their ranges."""
        below, above, low, high = self._ends(np)
        rise = np.log(np.where(below, bounded - low, 1))
        fall = np.log(np.where(above, high - bounded, 1))
        return np.where(below, rise - fall, np.where(above, fall, bounded))

    def _coupled(self, values: Float[AnyArray, "..."]) -> Any:
        xp = namespace(values)
        index = np.tile(np.arange(self.size), (2, 1))
        for entry, *variances in self.pairs:
            index[:, entry] = variances
        if not self.pairs:
            return values
        coupled = index[0] != np.arange(self.size)
        return values * xp.sqrt(xp.where(coupled, values[..., index[0]] * values[..., index[1]], 1))

    def _in_users_terms(self, values: Float[AnyArray, "..."]) -> Any:
        k = len(self.to_user)
        return namespace(values).concatenate(
            [values[..., :k] @ self.to_user.T, values[..., k:]], axis=-1
        )

    def under_priors(self, u: Float[Any, "... p"]) -> Float[Any, "... p"]:
        """The values that the priors are on: as reported, but with correlations."""
        return self._in_users_terms(self.bounded(u))

    def natural(self, u: Float[np.ndarray, "... p"]) -> Float[np.ndarray, "... p"]:
        """As reported, but with a formula's own coefficients."""
        return self._coupled(self.bounded(u))

    def reported(self, u: Float[np.ndarray, "... p"]) -> Float[np.ndarray, "... p"]:
        return self._in_users_terms(self.natural(u))

    def model(self, u: Vector, *, smooth: bool = True) -> Any:
        layout = Layout(lifted(self.template))
        values = self._coupled(self.bounded(u))
        xp = namespace(values)
        natural = values[: layout.size]
        working = xp.where(
            layout.logarithmic, xp.log(xp.where(layout.logarithmic, natural, 1)), natural
        )
        leaves, structure = jax.tree.flatten(layout.model(working, smooth=smooth))
        for (leaf, place), value in zip(self.radii, values[layout.size :], strict=True):
            here = np.arange(np.size(leaves[leaf])).reshape(np.shape(leaves[leaf])) == place
            leaves[leaf] = xp.where(here, value, leaves[leaf])
        return jax.tree.unflatten(structure, leaves)

    def log_prior(self, u: Vector) -> Float[Array, ""]:
        """Up to a constant, with the Jacobian."""
        below, above, *_ = self._ends(jnp)
        values = self.under_priors(jnp.asarray(u))
        trend = self.trend_prior
        total = jnp.where(below | above, u - 2 * (below & above) * jax.nn.softplus(u), 0).sum()
        total -= ((trend.whiten @ (u[: len(trend.mean)] - trend.mean)) ** 2).sum() / 2
        for term in self.terms:
            total += jnp.sum(term.prior.log_prob(values[term.entries]))
        if self.pairs:  # the correlations must form a valid matrix
            total += jnp.where(
                jnp.linalg.eigvalsh(jax.lax.stop_gradient(self.model(u).matrix))[0] > 0, 0, -jnp.inf
            )
        if self.radii and (interaction := self.model(u).point_interaction) is not None:
            for part in interaction.parts:
                rings = part.rings if isinstance(part, StepInteraction) else jnp.zeros(1)
                total += jnp.where((jnp.diff(rings) > 0).all(), 0, -jnp.inf)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)


@filter_jit
def log_prior(parameters: Parameters, u: Vector) -> Float[Array, ""]:
    return parameters.log_prior(u)


@filter_jit
def prior_shape(parameters: Parameters, u: Vector) -> tuple[Array, Array, Array]:
    """The log prior with its gradient and Hessian."""
    return *jax.value_and_grad(parameters.log_prior)(u), jax.hessian(parameters.log_prior)(u)


@filter_jit
def working_jacobian(parameters: Parameters, u: Vector) -> Float[Array, "working p"]:
    """The derivatives of the model's working vector."""
    return jax.jacfwd(lambda u: jnp.asarray(Layout(parameters.model(u)).vector()))(u)
