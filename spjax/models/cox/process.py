"""Cox processes: Poisson processes with a random intensity."""

import math
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import namespace
from spjax.errors import InputError
from spjax.models.capabilities import HasLatentField, HasPairCorrelation, HasSimulator, Simulator
from spjax.models.cox.covariances import Covariance, Exponential
from spjax.models.parameters import parameter, positive


class LGCP(HasLatentField):
    """A log Gaussian Cox process: the log intensity is the trend plus a Gaussian field.

    Given the field, the points are Poisson. It suits clustering that an unmeasured covariate
    causes. The field has mean -variance / 2, so that the trend is the log of the mean intensity,
    and g(r) = exp(covariance(r)) (Møller & Waagepetersen 2001, §6.2).

    Args:
        trend: The log of the mean intensity of the points: a formula such as `"elev + x"`, a
            `Formula` with coefficients, or a module of one site. A number is a constant intensity,
            not its log.
        covariance: The field's: `Exponential` (the default), `Gaussian`, `Matern` or your own
            `Covariance`. A fit estimates its `variance` and `scale`.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.LGCP(4.0, sp.Exponential(variance=1.0, scale=0.5))
        >>> print(model.pair_correlation(np.array([0, 0.5, 2])).round(2))
        [2.72 1.44 1.02]
        >>> patchy = sp.simulate(key, model, window)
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
        return self.replace(
            covariance=self.covariance.replace(variance=variance, scale=width).started()
        )

    @property
    def fields(self) -> tuple[Covariance, Float[np.ndarray, "1 1"]]:
        return self.covariance, np.ones((1, 1))

    @property
    def matrix(self) -> Float[Any, "1 1"]:
        return self.covariance.variance[None, None]


class MixedPoisson(HasPairCorrelation, HasSimulator):
    """A Poisson process whose whole intensity is multiplied by one gamma variable of mean 1.

    g(r) = 1 + variance at every distance, and counts are negative binomial. It can be simulated,
    but one pattern cannot show its variance, so `sp.fit` refuses it.

    Args:
        trend: The log of the mean intensity of the points: a formula such as `"elev + x"`, a
            `Formula` with coefficients, or a module of one site. A number is a constant intensity,
            not its log.
        variance: The gamma variable's variance.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.MixedPoisson(2.0, variance=0.5)
        >>> print(model.pair_correlation(3.0))
        1.5
        >>> years = sp.simulate(key, model, window, n=5)
    """

    variance: Float[Any, ""] = parameter(positive)

    @property
    def width(self) -> Float[Any, ""]:
        return np.inf

    def pair_correlation(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return 1 + self.variance + 0 * r

    def simulate(self, simulator: Simulator) -> Any:
        return simulator.poisson(simulator.rng.gamma(1 / self.variance, self.variance, simulator.n))

    def k_function(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return (1 + self.variance) * math.pi * r**2

    def matching(self, width: Any, excess: Any) -> Self:
        raise InputError(
            "Each pattern of a mixed Poisson process is a Poisson pattern, so K cannot show its "
            "variance. Fit sp.Poisson to each, and compare the intercepts."
        )
