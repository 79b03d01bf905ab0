"""Variance-gamma clusters, whose g - 1 is a Matérn covariance (Waagepetersen 2013, lecture 5)."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Float

from spjax._jax.arrays import AnyArray, namespace
from spjax.errors import InputError
from spjax.models.cox.cluster import Cluster
from spjax.models.cox.covariances import matern
from spjax.models.cox.kernels import Kernel, tabulate
from spjax.models.parameters import parameter, positive

_STEP = 0.18
_LOG_MIXING = np.arange(-32, 5.5, _STEP)


class VarianceGamma(Cluster):
    """Clusters whose offspring's density goes as z^ν K_ν(z), where z = r / scale.

    g - 1 is then a Matérn covariance of smoothness 2ν + 1 (Waagepetersen 2013, lecture 5). A fit
    estimates the trend, `kappa` and `scale`.

    Args:
        trend: The log of the mean intensity of the points: a formula such as `"elev + x"`, a
            `Formula` with coefficients, or a module of one site. A number is a constant intensity,
            not its log.
        kappa: The parents' intensity, κ.
        scale: The clusters' width.
        nu: The shape ν, from -0.45 to 14, and fixed in a fit. At its default, g - 1 is exponential.
            `VarianceGammaShape` estimates it.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.VarianceGamma(4.0, kappa=0.5, scale=0.25)
        >>> print(model.pair_correlation(np.array([0, 0.5, 2])).round(2))
        [6.09 1.69 1.  ]
    """

    scale: Float[Any, ""] = parameter(positive, lengths=1)
    nu: float = eqx.field(static=True, default=-0.25)

    def __check_init__(self) -> None:
        if not (isinstance(self.nu, int | float) and -0.45 <= self.nu <= 14):
            raise InputError(
                f"nu must be a number from -0.45 to 14; got {self.nu!r}. To estimate the shape, "
                "use sp.VarianceGammaShape."
            )

    @property
    def title(self) -> str:
        return "Variance-gamma cluster process"

    def radius_at(self, share: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.interp(share, *_variance_gamma_radii(self.nu))

    def offspring_density(self, squared: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return _variance_gamma_table(self.nu).offspring_density(squared)

    def offspring_within(self, t: Float[Any, ""]) -> Float[Any, ""]:
        return 1 - matern(t, self.nu + 1)

    def sibling_density(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return matern(t, 2 * self.nu + 1) / (4 * math.pi * (2 * self.nu + 1))

    def siblings_within(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return 1 - matern(t, 2 * self.nu + 2)


class VarianceGammaShape(Cluster):
    """Variance-gamma clusters whose shape is estimated too.

    g - 1 is a Matérn covariance of this `smoothness`, which is 2ν + 1 for the ν of
    `VarianceGamma`. The two-step methods fit it, between 0.1 and 20. The shape needs many
    clusters, and trades off against `scale`.

    Args:
        trend: The log of the mean intensity of the points: a formula such as `"elev + x"`, a
            `Formula` with coefficients, or a module of one site. A number is a constant intensity,
            not its log.
        kappa: The parents' intensity, κ.
        scale: The clusters' width.
        smoothness: At ½, g - 1 is exponential. Large values give nearly Gaussian clusters.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.VarianceGammaShape(4.0, kappa=0.5, scale=0.25, smoothness=0.5)
        >>> print(model.pair_correlation(np.array([0, 0.5, 2])).round(2))
        [6.09 1.69 1.  ]
    """

    scale: Float[Any, ""] = parameter(positive, lengths=1)
    smoothness: Float[Any, ""] = parameter(
        positive,
        start=1.0,
        low="The clusters are more peaked than this family's. Try sp.Cauchy or sp.LGCP.",
        high="The clusters are as smooth as Gaussian ones. Use sp.Thomas.",
    )

    def __check_init__(self) -> None:
        if (
            isinstance(self.smoothness, np.ndarray | np.floating)
            and not 0.099 <= self.smoothness <= 30
        ):
            raise InputError(f"smoothness must lie from 0.1 to 30; got {self.smoothness:g}.")

    @property
    def title(self) -> str:
        return "Variance-gamma cluster process, of free shape"

    def fit_limits(self) -> dict[str, tuple[float, float]]:
        return {"smoothness": (0.1, 20.0)}

    def radius_at(self, share: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        if isinstance(self.smoothness, jax.Array):
            radii = np.geomspace(1e-5, 80, 1 << 9)
            return jnp.interp(share, jax.lax.cummax(self.offspring_within(radii)), radii)  # pyright: ignore
        return np.interp(share, *_variance_gamma_radii((float(self.smoothness) - 1) / 2))

    def offspring_density(self, squared: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return _variance_gamma_table((float(self.smoothness) - 1) / 2).offspring_density(squared)

    def offspring_within(self, t: Float[Any, ""]) -> Float[Any, ""]:
        return _less_matern(t, (self.smoothness + 1) / 2)

    def sibling_density(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return (1 - _less_matern(t, self.smoothness)) / (4 * math.pi * self.smoothness)

    def siblings_within(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return _less_matern(t, self.smoothness + 1)


def _less_matern(
    z: Float[AnyArray, "..."] | float, order: Float[AnyArray, "..."] | float
) -> Float[AnyArray, "..."] | float:
    """1 - `matern`, as a mean over a gamma variable, on nodes that serve any traced order."""
    if namespace(z, order) is np:
        return 1 - matern(np.asarray(z), float(order))
    weight = _STEP * jnp.exp(order * _LOG_MIXING.view() - np.exp(_LOG_MIXING) - gammaln(order))
    z = jnp.asarray(z)
    within = -jnp.expm1(-(z[..., None] ** 2) * np.exp(-_LOG_MIXING) / 4) @ weight
    # What lies under the first node is a geometric series, and has wholly fallen away.
    return within + (z > 0) * weight[0] / jnp.expm1(order * _STEP)


@functools.lru_cache(maxsize=32)
def _variance_gamma_radii(nu: float) -> tuple[np.ndarray, np.ndarray]:
    radii = np.geomspace(1e-5, 80, 1 << 13)
    return np.maximum.accumulate(1 - matern(radii, nu + 1)), radii


@functools.lru_cache(maxsize=32)
def _variance_gamma_table(nu: float) -> Kernel:
    from scipy.special import kv

    return tabulate(lambda z: np.nan_to_num(z**nu * kv(nu, z)))
