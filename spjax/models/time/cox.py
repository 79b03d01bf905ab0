"""Cluster and log Gaussian Cox processes in space and time."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import namespace
from spjax.errors import InputError
from spjax.models.base import Model
from spjax.models.capabilities import HasSimulator, Simulator
from spjax.models.cox.covariances import Covariance
from spjax.models.cox.notes import POISSON_LIMIT
from spjax.models.parameters import OwnInit, Parametrised, declarations, parameter, positive

_LASTING = "The clustering does not fade within the period. Fit the places alone, in the plane."
_FLEETING = "The clustering fades quicker than the times can show, as when they are rounded."


class ClustersInTime:
    """What gives a model its pair correlation in space and time: the model itself, or a part."""

    @abc.abstractmethod
    def pair_correlation_at(self, r: Float[Any, "*n"], lag: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """The pair correlation, at distances and lags that broadcast together."""

    @abc.abstractmethod
    def rough_values(self, width: float, duration: float, peak: float) -> dict[str, float]:
        """Parameters for which g falls from `peak` over about this distance and this time."""


def clustering_of(model: Model) -> Any:
    """The model's `ClustersInTime`, or None."""
    parts = model, *model._parts()
    return next((part for part in parts if isinstance(part, ClustersInTime)), None)


def roughly(model: Model, width: float, duration: float, peak: float) -> Model:
    """`model`, with its clustering's `rough_values`."""
    clustering = clustering_of(model)
    rough = clustering.replace(**clustering.rough_values(width, duration, peak))
    return rough if clustering is model else model.with_static(covariance=rough)


class SpaceTimeThomas(HasSimulator, ClustersInTime):
    """Clusters in space and time, such as outbreaks: points fall round unseen parents.

    The parents are a Poisson process. Each point is displaced from its parent by a normal
    distribution in space, and by another in time, before or after it. The pair correlation is
    1 + exp(-r² / 4 sigma² - lag² / 4 duration²) / (kappa (4π)^(3/2) sigma² duration).

    Args:
        trend: The log of the mean intensity, per unit area and time: a formula such as `"elev +
            t"`, or a `Formula` with coefficients. A number is a constant intensity, not its log.
        kappa: The parents' intensity, per unit area and time.
        sigma: The standard deviation of a displacement along each axis.
        duration: The standard deviation of a displacement in time.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.SpaceTimeThomas(0.05, kappa=0.01, sigma=0.2, duration=2.0)
        >>> outbreaks = sp.simulate(key, model, window, period=(0, 100))
        >>> outbreaks.period
        (0.0, 100.0)
    """

    kappa: Float[Any, ""] = parameter(positive, high=POISSON_LIMIT)
    sigma: Float[Any, ""] = parameter(positive, lengths=1)
    duration: Float[Any, ""] = parameter(positive, low=_FLEETING, high=_LASTING)

    @property
    def title(self) -> str:
        return "Space-time Thomas process"

    @property
    def reads_time(self) -> bool:
        return True

    def pair_correlation_at(self, r: Float[Any, "*n"], lag: Float[Any, "*n"]) -> Float[Any, "*n"]:
        exponent = ((r / self.sigma) ** 2 + (lag / self.duration) ** 2) / 4
        volume = (4 * math.pi) ** 1.5 * self.sigma**2 * self.duration
        return 1 + namespace(exponent).exp(-exponent) / (self.kappa * volume)

    def rough_values(self, width: float, duration: float, peak: float) -> dict[str, float]:
        kappa = 1 / ((peak - 1) * math.pi**1.5 * width**2 * duration)
        return {"kappa": kappa, "sigma": width / 2, "duration": duration / 2}

    def simulate(self, simulator: Simulator) -> Any:
        return simulator.clusters(self)

    @property
    def parent_intensity(self) -> float:
        return float(self.kappa)

    def weights(self, rng: np.random.Generator, n: int, *, size_biased: bool) -> np.ndarray:
        """Every cluster has the same mean size."""
        return np.ones(n)

    def steps(self, rng: np.random.Generator, n: int) -> Float[np.ndarray, "n 3"]:
        """Vectors from parents to offspring."""
        return rng.standard_normal((n, 3)) * np.array([self.sigma, self.sigma, self.duration])


class Separable(Covariance, ClustersInTime):
    """A covariance in space and time for `sp.LGCP`: one in space times a correlation in time.

    C(r, lag) = variance × space.correlation(r / scale) × time.correlation(lag / duration).

    Args:
        space: The shape in space, such as `sp.Exponential()`. It may hold `variance` and `scale`.
        time: The shape in time. Its `scale` is the `duration`, and any variance of its own
            multiplies the other.
        variance: The field's variance. Left out, a fit starts it from the data.
        scale: The unit of distance for the correlation.
        duration: The unit of time for the correlation.

    Example:
        >>> covariance = sp.Separable(sp.Exponential(1.0, 0.8), sp.Exponential(scale=10.0))
        >>> patchy = sp.simulate(key, sp.LGCP(0.05, covariance), window, period=(0, 100))
        >>> print(covariance.duration.round(1))
        10.0
    """

    duration: Float[Any, ""] = parameter(positive, low=_FLEETING, high=_LASTING)
    space: Covariance = eqx.field(static=True, default=None)
    time: Covariance = eqx.field(static=True, default=None)

    reads_time: ClassVar[bool] = True

    def __init__(
        self,
        space: Covariance,
        time: Covariance,
        *,
        variance: Any = None,
        scale: Any = None,
        duration: Any = None,
    ) -> None:
        for part in (space, time):
            if not isinstance(part, Covariance) or len(declarations(type(part))) > 2:
                raise InputError(
                    "Separable takes two covariances whose parameters are a variance and a scale, "
                    f"as in sp.Separable(sp.Exponential(), sp.Exponential()); got {part!r}."
                )
        variances = [part.variance for part in (space, time) if part.variance is not None]
        self.variance = math.prod(variances) if variance is None and variances else variance
        self.scale = space.scale if scale is None else scale
        self.duration = time.scale if duration is None else duration
        self.space = space.with_static(variance=None, scale=None)
        self.time = time.with_static(variance=None, scale=None)
        Parametrised.__post_init__(self)

    __post_init__ = OwnInit()  # pyright: ignore[reportAssignmentType]

    def _parts(self) -> list[Parametrised]:
        """The two shapes have no parameters of their own."""
        return []

    def correlation(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return self.space.correlation(t)

    def pair_correlation_at(self, r: Float[Any, "*n"], lag: Float[Any, "*n"]) -> Float[Any, "*n"]:
        covariance = self(r) * self.time.correlation(abs(lag) / self.duration)
        return namespace(covariance).exp(covariance)

    def rough_values(self, width: float, duration: float, peak: float) -> dict[str, float]:
        return {"variance": math.log(peak), "scale": width, "duration": duration}
