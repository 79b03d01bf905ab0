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

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_FAR = 1e3  # an argument past which `matern` is zero


class Covariance(Parametrised):
    """The base of a Gaussian field's covariance: C(r) = variance × correlation(r / scale).

    A subclass gives `correlation`. It then serves in `LGCP`, `MultivariateLGCP` and
    `sp.gaussian_field`, with their fits, simulations and posteriors. Call a covariance on distances
    for C(r). With `spectral_density` too, it serves as the kernel of a `Determinantal` process.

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

    def spectral_density(self, frequency: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        """The correlation's Fourier transform in the plane, ∫ correlation(|t|) exp(-2πi k·t) dt.

        Only a `Determinantal` process needs it. It must not rise with the frequency.

        Args:
            frequency: The lengths of k, in cycles per `scale`, as a NumPy array.

        Returns:
            The density at each. At zero it is the integral of the correlation.
        """
        raise InputError(
            f"{type(self).__name__} gives no spectral_density, which says where a determinantal "
            "process exists. Add it, or use sp.Gaussian, sp.Matern or sp.CauchyCovariance."
        )

    def squared_within(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """The integral of the squared correlation over a disc of radius t, in units of `scale`."""
        xp = namespace(t)
        top = xp.log1p(4 * xp.asarray(t))[..., None] / 2
        s = xp.expm1(top * (_NODES + 1)) / 4
        terms = self.correlation(s) ** 2 * s * (s + 1 / 4) * top * _WEIGHTS.view()
        return math.tau * terms.sum(axis=-1)

    def range_at(self, level: float) -> float:
        """The distance, in units of `scale`, past which the correlation stays under `level`."""
        t = np.geomspace(1e-2, 1e3, 241)
        above = np.flatnonzero(np.abs(self.correlation(t[:-1])) >= level)
        return float(t[above.max(initial=-1) + 1])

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

    def spectral_density(self, frequency: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        return math.tau * (1 + (math.tau * frequency) ** 2) ** -1.5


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

    def spectral_density(self, frequency: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        return math.pi * np.exp(-((math.pi * frequency) ** 2))

    def squared_within(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return -math.pi / 2 * namespace(t).expm1(-2 * t**2)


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

    def spectral_density(self, frequency: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        nu = self.smoothness
        return math.tau * (1 + 2 * (math.pi * frequency) ** 2 / nu) ** -(nu + 1)

    def squared_within(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        if namespace(t) is not np:  # the closed form cancels too much for float32
            return super().squared_within(t)
        nu = self.smoothness
        z = np.minimum(math.sqrt(2 * nu) * t, _FAR)
        terms = (z * matern(z, nu)) ** 2 + 4 * nu**2 * (1 - matern(z, nu + 1) ** 2)
        return math.pi * terms / (2 * nu * (2 * nu + 1))


class CauchyCovariance(Covariance):
    """C(r) = variance × (1 + (r / scale)²)^(-ν - 1). It is smooth, and its tail is long.

    This is the Cauchy kernel of Lavancier, Møller & Rubak (2015). `sp.Cauchy` is a cluster process.

    Args:
        variance: The field's variance. Left out, a fit starts it from the data.
        scale: The unit of distance for the correlation. Left out, a fit starts it from the data.
        decay: ν, from 0.1 to 30, which is fixed in a fit. Larger values give a shorter tail, and
            tend to the shape of `Gaussian`.

    Example:
        >>> covariance = sp.CauchyCovariance(variance=2.0, scale=0.5, decay=1.0)
        >>> print(covariance(np.array([0, 0.5, 1])).round(2))
        [2.   0.5  0.08]
    """

    decay: float = eqx.field(static=True, default=1.0)

    def __check_init__(self) -> None:
        if not 0.1 <= check_number("decay", self.decay) <= 30:
            raise InputError(
                f"decay must lie between 0.1 and 30; got {self.decay}. For a shorter tail, use "
                "sp.Gaussian."
            )

    def correlation(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return (1 + t**2) ** -(self.decay + 1.0)

    def spectral_density(self, frequency: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        z = np.minimum(math.tau * frequency, _FAR)
        return math.pi / self.decay * matern(z, self.decay)

    def squared_within(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        xp = namespace(t)
        power = 2 * self.decay + 1
        return -math.pi / power * xp.expm1(-power * xp.log1p(t**2))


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
