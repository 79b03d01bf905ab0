"""Cox and cluster processes, known to the estimators by their pair correlation."""

import abc
import math
from typing import Any

from jaxtyping import Float

from spjax.arrays import namespace
from spjax.models.base import Model
from spjax.models.parameters import parameter, positive

POISSON_LIMIT = (
    "The Poisson limit was reached: the points show no clustering, and the other cluster "
    "parameters mean nothing. Use sp.Poisson."
)
TOO_NARROW = "The clusters are too tight to measure. Look for duplicated points, or lower r_max."
TOO_WIDE = "The clusters are far wider than r_max. Raise r_max, or add terms to the trend."


class Cox(Model):
    """A Poisson process with a random intensity, whose mean at u is exp(trend(u))."""

    @abc.abstractmethod
    def pair_correlation(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """g(r)."""

    @abc.abstractmethod
    def k_function(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """K(r), the integral of g over a disc of radius r."""

    @abc.abstractmethod
    def matching(self, scale: Any, excess: Any) -> dict[str, Any]:
        """Parameters for which g - 1 has about this width, and about this integral."""


class Thomas(Cox):
    """Gaussian clusters of spread `sigma` around Poisson parents of intensity `kappa`.

    g(r) = 1 + exp(-r² / 4σ²) / (4πκσ²). The trend is the log intensity of the points
    themselves, so a cluster at u has exp(trend(u)) / κ points on average (Møller 2008, §3.3).
    """

    kappa: Float[Any, ""] = parameter(positive, high=POISSON_LIMIT)
    sigma: Float[Any, ""] = parameter(positive, low=TOO_NARROW, high=TOO_WIDE)

    def pair_correlation(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        spread = 4 * self.sigma**2
        return 1 + namespace(r, spread).exp(-(r**2) / spread) / (math.pi * self.kappa * spread)

    def k_function(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        spread = 4 * self.sigma**2
        return math.pi * r**2 - namespace(r, spread).expm1(-(r**2) / spread) / self.kappa

    def matching(self, scale: Any, excess: Any) -> dict[str, Any]:
        return {"kappa": 1 / excess, "sigma": scale / 2}
