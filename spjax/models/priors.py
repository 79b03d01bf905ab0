"""Priors. Each is on a parameter as it is reported: on gamma, not on its log."""

import math
from dataclasses import dataclass, fields
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln
from jaxtyping import Array, Float

from spjax.errors import InputError, as_floats

_HALF_LOG_TAU = math.log(math.tau) / 2


@dataclass(frozen=True, repr=False)
class Prior:
    """A density between `low` and `high`. It is a pytree, so new values compile nothing."""

    def __init_subclass__(cls) -> None:
        def rebuilt(_: None, values: Any) -> Any:
            prior = object.__new__(cls)
            vars(prior).update(zip((f.name for f in fields(cls)), values, strict=True))
            return prior

        jax.tree_util.register_pytree_node(cls, lambda p: (tuple(vars(p).values()), None), rebuilt)

    def _require(self, holds: Any, wanted: str) -> None:
        values = as_floats(f"{type(self).__name__}'s arguments", list(vars(self).values()))
        if values.ndim != 1 or np.isnan(values).any() or not holds(*values):
            raise InputError(
                f"{type(self).__name__} needs {wanted}; got {list(vars(self).values())}."
            )
        vars(self).update(zip(list(vars(self)), map(np.asarray, values), strict=True))

    def __repr__(self) -> str:
        shown = (
            f"{name}={value:.4g}" if k > 1 else f"{value:.4g}"
            for k, (name, value) in enumerate(vars(self).items())
            if np.isfinite(value)
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def _log_normal(value: Any, mean: Any, sd: Any) -> Array:
    return -(((value - mean) / sd) ** 2) / 2 - jnp.log(sd) - _HALF_LOG_TAU


def _inside(value: Any, low: Any, high: Any, log_density: Any) -> Array:
    return jnp.where((value >= low) & (value <= high), log_density, -jnp.inf)


@dataclass(frozen=True, repr=False)
class Normal(Prior):
    """A normal density, cut off at `low` and `high`."""

    mean: float
    sd: float
    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        def holds(mean: float, sd: float, low: float, high: float) -> bool:
            law = NormalDist(mean, sd) if np.isfinite(mean) and 0 < sd < np.inf else None
            return law is not None and law.cdf(high) > law.cdf(low)

        self._require(holds, "a finite mean, a positive sd, and some mass between low and high")

    def log_prob(self, value: Any) -> Array:
        low, high = (
            jax.scipy.special.ndtr((e - self.mean) / self.sd) for e in (self.low, self.high)
        )
        return _inside(
            value, self.low, self.high, _log_normal(value, self.mean, self.sd) - jnp.log(high - low)
        )


@dataclass(frozen=True, repr=False)
class LogNormal(Prior):
    """The parameter's log is normal, with this mean and sd."""

    mean: float
    sd: float
    low = 0.0
    high = math.inf

    def __post_init__(self) -> None:
        self._require(
            lambda m, s: np.isfinite(m) and 0 < s < np.inf, "a finite mean and a positive sd"
        )

    def log_prob(self, value: Any) -> Array:
        log = jnp.log(jnp.where(value > 0, value, 1))
        return jnp.where(value > 0, _log_normal(log, self.mean, self.sd) - log, -jnp.inf)


@dataclass(frozen=True, repr=False)
class Uniform(Prior):
    low: float
    high: float

    def __post_init__(self) -> None:
        self._require(lambda a, b: -np.inf < a < b < np.inf, "finite limits, the lower first")

    def log_prob(self, value: Any) -> Array:
        return _inside(value, self.low, self.high, -jnp.log(self.high - self.low))


@dataclass(frozen=True, repr=False)
class Gamma(Prior):
    """A gamma density, with mean shape / rate."""

    shape: float
    rate: float
    low = 0.0
    high = math.inf

    def __post_init__(self) -> None:
        self._require(lambda a, b: 0 < a < np.inf and 0 < b < np.inf, "a positive shape and rate")

    def log_prob(self, value: Any) -> Array:
        scaled = self.rate * jnp.where(value > 0, value, 1)
        log = (self.shape - 1) * jnp.log(scaled) - scaled + jnp.log(self.rate) - gammaln(self.shape)
        return jnp.where(value > 0, log, -jnp.inf)


@dataclass(frozen=True, repr=False)
class Beta(Prior):
    a: float
    b: float
    low = 0.0
    high = 1.0

    def __post_init__(self) -> None:
        self._require(lambda a, b: 0 < a < np.inf and 0 < b < np.inf, "two positive shapes")

    def log_prob(self, value: Any) -> Array:
        inside = (value > 0) & (value < 1)
        value = jnp.where(inside, value, 0.5)
        log = (self.a - 1) * jnp.log(value) + (self.b - 1) * jnp.log1p(-value)
        return jnp.where(inside, log - betaln(self.a, self.b), -jnp.inf)


@dataclass(frozen=True, repr=False)
class RandomWalk(Prior):
    """A smoothing prior for a pair potential's factors, after Heikkinen and Penttinen (1999).

    From zero beyond the reach, the log factor takes a normal step of this `sd` at each one inward.
    """

    sd: float
    low = 0.0
    high = math.inf

    def __post_init__(self) -> None:
        self._require(lambda sd: 0 < sd < np.inf, "a positive sd")

    def log_prob(self, value: Float[Any, " k"]) -> Array:
        logs = jnp.log(value)
        return (_log_normal(jnp.diff(logs, append=0.0), 0, self.sd) - logs).sum()


LEVEL_SD = 5.0
EXPECTED_POINTS = 100


def level_prior(area: float) -> Normal:
    """The default for a log intensity: about 100 points in the window, and very vague."""
    return Normal(math.log(EXPECTED_POINTS / area), LEVEL_SD)
