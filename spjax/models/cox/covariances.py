"""Covariance functions of stationary, isotropic Gaussian fields."""

import abc
import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import namespace
from spjax.errors import InputError, check_number
from spjax.models.cox.notes import POISSON_LIMIT, TOO_NARROW, TOO_WIDE
from spjax.models.parameters import Parametrised, parameter, positive


class Covariance(Parametrised):
    """C(r) = variance × correlation(r / scale)."""

    variance: Float[Any, ""] = parameter(positive, low=POISSON_LIMIT)
    scale: Float[Any, ""] = parameter(positive, low=TOO_NARROW, high=TOO_WIDE, lengths=1)

    @abc.abstractmethod
    def correlation(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """The correlation at `t` scales."""

    def __call__(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return self.variance * self.correlation(r / self.scale)


class Exponential(Covariance):
    """C(r) = variance × exp(-r / scale). The field is continuous and rough."""

    def correlation(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return namespace(t).exp(-t)


class Gaussian(Covariance):
    """C(r) = variance × exp(-(r / scale)²). The field is infinitely smooth."""

    def correlation(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return namespace(t).exp(-(t**2))


class Matern(Covariance):
    """C(r) = variance × 2^(1-ν) / Γ(ν) × z^ν K_ν(z), where z = √(2ν) r / scale.

    The `smoothness` ν is fixed in a fit. ν = ½ is `Exponential`.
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
