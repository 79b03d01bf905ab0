"""Covariance functions of stationary, isotropic Gaussian fields."""

import abc
import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import namespace
from spjax.errors import InputError, check_number
from spjax.models.contracts import check_correlation
from spjax.models.cox.notes import POISSON_LIMIT, TOO_NARROW, TOO_WIDE
from spjax.models.parameters import Parametrised, parameter, positive


class Covariance(Parametrised):
    """The base of a Gaussian field's covariance: C(r) = variance × correlation(r / scale).

    A subclass gives `correlation`. It then serves in `LGCP`, `MultivariateLGCP` and
    `sp.gaussian_field`, with their fits, simulations and posteriors. Call a covariance on distances
    for C(r).

    Args:
        variance: The field's variance. Left out, a fit starts it from the data.
        scale: The unit of distance for the correlation. Left out, a fit starts it from the data.

    Example:
        >>> class Spherical(sp.Covariance):
        ...     def correlation(self, t):
        ...         t = jnp.minimum(t, 1)
        ...         return 1 - 1.5 * t + 0.5 * t**3
        >>> model = sp.LGCP(5.0, Spherical(variance=1.0, scale=2.0))
        >>> print(f"{model.covariance(1.0):.4f}")
        0.3125
    """

    variance: Float[Any, ""] = parameter(positive, low=POISSON_LIMIT)
    scale: Float[Any, ""] = parameter(positive, low=TOO_NARROW, high=TOO_WIDE, lengths=1)

    def __check_init__(self) -> None:
        check_correlation(self)

    @abc.abstractmethod
    def correlation(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """The correlation, which must be 1 at zero and positive definite in the plane.

        Args:
            t: Distances in units of `scale`, as a NumPy or JAX array.

        Returns:
            The correlation at each.
        """

    def __call__(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return self.variance * self.correlation(r / self.scale)


class Exponential(Covariance):
    """C(r) = variance × exp(-r / scale). The field is continuous and rough.

    Args:
        variance: The field's variance. Left out, a fit starts it from the data.
        scale: The distance at which the correlation is 1 / e. Left out, a fit starts it too.

    Example:
        >>> print(sp.Exponential(variance=2.0, scale=0.5)(np.array([0, 0.5, 1])).round(2))
        [2.   0.74 0.27]
    """

    def correlation(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return namespace(t).exp(-t)


class Gaussian(Covariance):
    """C(r) = variance × exp(-(r / scale)²). The field is infinitely smooth.

    Args:
        variance: The field's variance. Left out, a fit starts it from the data.
        scale: The distance at which the correlation is 1 / e. Left out, a fit starts it too.

    Example:
        >>> print(sp.Gaussian(variance=2.0, scale=0.5)(np.array([0, 0.5, 1])).round(2))
        [2.   0.74 0.04]
    """

    def correlation(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return namespace(t).exp(-(t**2))


class Matern(Covariance):
    """C(r) = variance × 2^(1-ν) / Γ(ν) × z^ν K_ν(z), where z = √(2ν) r / scale.

    K_ν is the modified Bessel function of the second kind.

    Args:
        variance: The field's variance. Left out, a fit starts it from the data.
        scale: The unit of distance for the correlation. Left out, a fit starts it from the data.
        smoothness: ν, from 0.1 to 30, which is fixed in a fit. ν = ½ is `Exponential`, and larger
            values give smoother fields.

    Example:
        >>> covariance = sp.Matern(variance=2.0, scale=0.5, smoothness=1.5)
        >>> print(covariance(np.array([0, 0.5, 1])).round(2))
        [2.   0.97 0.28]
    """

    smoothness: float = eqx.field(static=True, default=1.5)

    def __check_init__(self) -> None:
        if not 0.1 <= check_number("smoothness", self.smoothness) <= 30:
            raise InputError(
                f"smoothness must lie between 0.1 and 30; got {self.smoothness}. For a smoother "
                "field, use sp.Gaussian."
            )

    def correlation(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return matern(math.sqrt(2 * self.smoothness) * t, self.smoothness)


def matern(z: Float[Any, "*n"], nu: float) -> Float[Any, "*n"]:
    """2^(1-ν) / Γ(ν) × z^ν K_ν(z), which falls from 1 at z = 0."""
    xp = namespace(z)
    if nu in (0.5, 1.5, 2.5):
        return xp.exp(-z) * (1 + (nu > 1) * z + (nu > 2) * z**2 / 3)
    if xp is np:
        from scipy.special import kv

        z = np.maximum(z, 1e-100 ** (1 / max(nu, 1)))
        return 2 ** (1 - nu) / math.gamma(nu) * z**nu * kv(nu, z)
    # JAX has no Bessel K. This is the mean of exp(-z² / 4S) over S ~ Gamma(ν), and the trapezium
    # rule in log S converges geometrically.
    step = 0.5 / math.sqrt(max(nu, 1))
    log_s = np.arange(math.log(nu) - min(25 / nu + 2, 60), math.log(nu + 8 * nu**0.5 + 25), step)
    weight = step * np.exp(nu * log_s - np.exp(log_s) - math.lgamma(nu))
    return xp.exp(-(z[..., None] ** 2) * np.exp(-log_s) / 4) @ weight + (z == 0) * (
        1 - weight.sum()
    )
