"""A smooth trend in one variable, as a shot noise."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from spjax.errors import InputError, as_floats, check_count
from spjax.models.parameters import PriorEntry, parameter, positive
from spjax.models.priors import LogNormal, Prior, level_prior
from spjax.models.trends.base import Trend


class Shots(Trend):
    """An intensity or activity that is a sum of Gaussian kernels along one variable.

    The kernels are evenly spaced, with that spacing as 1.5 standard deviations, and are scaled to
    sum to 1. So the intensity is a local mean of the `weight`s. With gamma priors on
    the weights, it is a shot-noise prior like that of Møller (2008, §5.4), on fixed centres.

    Args:
        name: The variable: `"x"`, `"y"` or a numeric covariate.
        low: The centre of the first kernel.
        high: The centre of the last.
        count: The number of kernels, at least 2.
        weight: One positive number for each, which a fit or a posterior estimates.

    Example:
        >>> trend = sp.Shots("x", 0, 10, count=3, weight=[1.0, 4.0, 1.0])
        >>> print(f"{np.exp(trend({'x': jnp.array(5.0)})):.1f}")
        2.8
        >>> model = sp.Gibbs(sp.Shots("x", 0, 10), sp.MonotonePotential(r=0.5))
    """

    name: str = eqx.field(static=True)
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    count: int = eqx.field(static=True, default=6)
    weight: Float[Any, " count"] = parameter(
        positive, start=1.0, stride=2.0, low="The other kernels explain the points there."
    )

    def __check_init__(self) -> None:
        self.shape_of("weight")
        low, high = as_floats("low and high", [self.low, self.high])
        if not (isinstance(self.name, str) and -np.inf < low < high < np.inf):
            raise InputError('Shots takes a name and two rising limits, as in sp.Shots("x", 0, 1).')

    def shape_of(self, name: str) -> tuple[int, ...]:
        return (check_count("count", self.count, least=2),)

    def default_prior(self, entry: PriorEntry) -> tuple[str, Prior]:
        level = level_prior(entry.area)
        return entry.stem, LogNormal(level.mean, level.sd)

    def __call__(self, site: Mapping[str, Array]) -> Array:
        position = (site[self.name] - self.low) / (self.high - self.low) * (self.count - 1)
        shares = jax.nn.softmax(-((1.5 * (position - np.arange(self.count))) ** 2) / 2)
        weight = 1.0 if self.weight is None else self.weight
        return jax.numpy.log((shares * weight).sum())
