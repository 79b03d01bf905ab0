"""Cox processes: Poisson processes with a random intensity."""

import abc
import math
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from spjax.arrays import namespace
from spjax.errors import InputError
from spjax.models.base import Model
from spjax.models.covariances import Covariance, Exponential
from spjax.models.cumulants import Relatives, log_gaussian_relatives
from spjax.models.parameters import parameter, positive

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


class Cox(Model):
    """A process whose random intensity has mean exp(trend(u)). It gives its pair correlation."""

    def __check_init__(self) -> None:
        if self.reference is not None:
            raise InputError("reference is for Poisson and Gibbs models with numeric marks.")

    @abc.abstractmethod
    def pair_correlation(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """g(r)."""

    @property
    @abc.abstractmethod
    def width(self) -> Float[Any, ""]:
        """About the distance over which g - 1 falls away."""

    @abc.abstractmethod
    def matching(self, width: Any, excess: Any) -> Self:
        """This model with every parameter set so that g - 1 has about this width and integral."""

    def by_types(self, values: Any, r: Any) -> Float[Any, "types types *n"]:
        """The values of g or K at `r`, with the two axes over types that one type leaves out."""
        return values.reshape(*[len(self.named_types) or 1] * 2, *np.shape(r))

    def relatives(self, rng: np.random.Generator, codes: np.ndarray) -> Relatives | None:
        """A sample that integrates over the factorial cumulant of order `len(codes)`, if known.

        Args:
            codes: each point's type, shape (order, n).
        """
        return None

    def k_function(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """K(r), the integral of g over a disc of radius r.

        Gauss–Legendre nodes in log(1 + s / width) stay dense where g changes, however large r is.
        """
        xp, width = namespace(r, self.width), self.width / 4
        top = xp.log1p(xp.asarray(r) / width)[..., None] / 2
        s = width * xp.expm1(top * (_NODES + 1))
        excess = (self.pair_correlation(s) - 1) * s * (s + width) * top * _WEIGHTS
        return math.pi * (r**2 + 2 * excess.sum(axis=-1))


class LogGaussian(Cox):
    """A Cox process whose log intensity, for each type, is a mix of independent Gaussian fields."""

    @property
    @abc.abstractmethod
    def fields(self) -> tuple[Covariance, Float[np.ndarray, "types types"]]:
        """The fields' covariance, and the matrix that mixes them."""

    @property
    @abc.abstractmethod
    def matrix(self) -> Float[Any, "types types"]:
        """The fields' covariance matrix at one place."""

    def relatives(self, rng: np.random.Generator, codes: np.ndarray) -> Relatives:
        covariance, mixing = self.fields
        return log_gaussian_relatives(rng, covariance, mixing @ mixing.T, codes)


class LGCP(LogGaussian):
    """A log Gaussian Cox process: the log intensity is the trend plus a Gaussian field.

    The field has mean -variance / 2, so that the trend is the log of the mean intensity, and
    g(r) = exp(covariance(r)) (Møller & Waagepetersen 2001, §6.2).
    """

    covariance: Covariance = Exponential()

    def __check_init__(self) -> None:
        if not isinstance(self.covariance, Covariance):
            raise InputError(
                'LGCP takes a trend and a covariance, as in sp.LGCP("1", sp.Exponential()); its '
                f"covariance is {self.covariance!r}."
            )

    @property
    def title(self) -> str:
        return f"Log Gaussian Cox process ({type(self.covariance).__name__})"

    @property
    def width(self) -> Float[Any, ""]:
        return self.covariance.scale

    def pair_correlation(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        covariance = self.covariance(r)
        return namespace(covariance).exp(covariance)

    def matching(self, width: Any, excess: Any) -> Self:
        variance = namespace(width, excess).log1p(excess / (math.pi * width**2))
        return self.replace(covariance=self.covariance.replace(variance=variance, scale=width))

    @property
    def fields(self) -> tuple[Covariance, Float[np.ndarray, "1 1"]]:
        return self.covariance, np.ones((1, 1))

    @property
    def matrix(self) -> Float[Any, "1 1"]:
        return self.covariance.variance[None, None]


class MixedPoisson(Cox):
    """A Poisson process whose whole intensity is multiplied by one gamma variable of mean 1.

    g(r) = 1 + variance at every distance, and counts are negative binomial.
    """

    variance: Float[Any, ""] = parameter(positive)

    @property
    def width(self) -> Float[Any, ""]:
        return np.inf

    def pair_correlation(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return 1 + self.variance + 0 * r

    def k_function(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return (1 + self.variance) * math.pi * r**2

    def matching(self, width: Any, excess: Any) -> Self:
        raise InputError(
            "Each pattern of a mixed Poisson process is a Poisson pattern, so K cannot show its "
            "variance. Fit sp.Poisson to each, and compare the intercepts."
        )
