"""Coordinates for an LGCP field's longest waves, in which they barely hold the parameters back.

A filter treats all places alike, but these waves are fixed where there are points and free
wherever nobody looked, so they get a dense preconditioner. Their spread also changes along the
ridge on which variance and scale trade off, and a chain cannot move along that ridge faster
than they adjust. So the preconditioner stretches with it.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from spjax._jax.calls import filter_jit
from spjax.inference.priors.parameters import Parameters
from spjax.models.layout import Layout
from spjax.simulation.latent.latent_field import LatentField

_MOST = 512
_LONGEST_STEP = 0.3
_TRUSTED_STEPS = 10.0


@filter_jit
def _longest(data: LatentField, parameters: Parameters, u: Any) -> Int[Array, " waves"]:
    """The coordinates that the data weigh on most."""
    precision = data.prior_precision(parameters.model(u))
    return jnp.sort(jnp.argsort(precision)[: min(_MOST, len(precision) // 8)])


@filter_jit
def _precision(
    data: LatentField,
    parameters: Parameters,
    u: Float[Array, "..."],
    index: Any,
    weight: Float[Array, "..."],
) -> Float[Array, "waves waves"]:
    model = parameters.model(u)
    zero = jnp.zeros(data.shape).ravel()
    push = jax.linearize(lambda z: data.field(model, z.reshape(data.shape))[0], zero)[1]
    transpose = jax.linear_transpose(push, zero)
    columns = jax.lax.map(lambda k: transpose(weight * push(zero.at[k].set(1)))[0][index], index)
    return columns + jnp.diag(data.prior_precision(model)[index])


class LongWaves(eqx.Module):
    """Their coordinates lie `root @ (exp(stretch(u)) * white)` from the mode at `u`.

    Attributes:
        along: turns `u - centre` into the steps taken along the ridge.
        rates: the log of the stretch that one step gives to each column of `root`.
    """

    index: Int[Any, " waves"]
    root: Float[Any, "waves waves"]
    inverse: Float[Any, "waves waves"]
    centre: Float[Any, " p"]
    along: Float[Any, " p"]
    rates: Float[Any, " waves"]

    @classmethod
    def of(
        cls,
        data: LatentField,
        parameters: Parameters,
        centre: np.ndarray,
        covariance: np.ndarray,
        weight: np.ndarray,
    ) -> "LongWaves":
        """From the Laplace approximation: the parameters' moments, and each cell's weight."""
        from scipy.linalg import eigh

        of_field = ~Layout(parameters.template).in_trend
        variances, directions = np.linalg.eigh(covariance * np.outer(of_field, of_field))
        ridge = directions[:, -1]
        length = min(np.sqrt(variances[-1]), _LONGEST_STEP)
        index = np.asarray(_longest(data, parameters, centre))
        here, there = (
            np.asarray(_precision(data, parameters, u, index, weight))
            for u in (centre, centre + length * ridge)
        )
        # The step can leave the valid correlations between types.
        ratios, root = eigh(there if np.isfinite(there).all() else here, here)
        return cls(
            index,
            root.astype(np.float32),
            np.linalg.inv(root),
            centre,
            ridge / length,
            -np.log(ratios) / 2,
        )

    def steps(self, u: Float[Array, "..."]) -> Float[Array, ""]:
        """How far along the ridge `u` lies, up to where the approximation is no longer trusted."""
        return _TRUSTED_STEPS * jnp.tanh(self.along @ (u - self.centre) / _TRUSTED_STEPS)

    def stretch(self, u: Array) -> Float[Array, " waves"]:
        return self.steps(u) * self.rates

    def white(self, u: Array, gap: Array) -> Float[Array, " waves"]:
        return self.inverse @ gap * jnp.exp(-self.stretch(u))

    def gap(self, u: Array, white: Array) -> Float[Array, " waves"]:
        return self.root @ (jnp.exp(self.stretch(u)) * white).astype(self.root.dtype)

    def log_jacobian(self, u: Array) -> Float[Array, ""]:
        """Of `gap`, up to a constant."""
        return self.stretch(u).sum()
