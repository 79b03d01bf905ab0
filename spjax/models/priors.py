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


def _inside(
    value: Float[Array, "..."] | float, low: Any, high: Any, log_density: Float[Array, "..."]
) -> Array:
    return jnp.where((value >= low) & (value <= high), log_density, -jnp.inf)


@dataclass(frozen=True, repr=False)
class Normal(Prior):
    """A normal prior, cut off at `low` and `high`.

    Like every prior, it is on the parameter as that is reported, and is passed by name:
    `sp.posterior(key, model, pattern, priors={"elev": sp.Normal(0, 1)})`.

    Args:
        mean: The mean, before any cut.
        sd: The standard deviation, before any cut.
        low: The least value allowed.
        high: The greatest value allowed.

    Example:
        >>> half_normal = sp.Normal(0, 1, low=0)
        >>> print(f"{np.exp(half_normal.log_prob(0.0)):.3f}")
        0.798
    """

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
    """A prior for a positive parameter, whose log is normal. Its median is exp(mean).

    Args:
        mean: The mean of the log.
        sd: The standard deviation of the log.

    Example:
        >>> priors = {"sigma": sp.LogNormal(np.log(0.25), 0.5)}  # for sp.posterior
        >>> print(f"{np.exp(priors['sigma'].log_prob(0.25)):.2f}")
        3.19
    """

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
    """A prior that is flat between two finite limits.

    Args:
        low: The least value allowed.
        high: The greatest value allowed.

    Example:
        >>> priors = {"r": sp.Uniform(0.2, 0.7)}  # for sp.posterior
        >>> print(f"{np.exp(priors['r'].log_prob(0.5)):.2f}")
        2.00
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        self._require(lambda a, b: -np.inf < a < b < np.inf, "finite limits, the lower first")

    def log_prob(self, value: Any) -> Array:
        return _inside(value, self.low, self.high, -jnp.log(self.high - self.low))


@dataclass(frozen=True, repr=False)
class Gamma(Prior):
    """A gamma prior for a positive parameter, with density ∝ x^(shape - 1) exp(-rate × x).

    Args:
        shape: A positive number. The mean is shape / rate.
        rate: The inverse of the scale.

    Example:
        >>> priors = {"kappa": sp.Gamma(2, 4)}  # for sp.posterior
        >>> print(f"{np.exp(priors['kappa'].log_prob(0.5)):.2f}")
        1.08
    """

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
    """A beta prior for a parameter between 0 and 1, with density ∝ x^(a - 1) (1 - x)^(b - 1).

    Args:
        a: The first shape, which is positive. The mean is a / (a + b).
        b: The second shape, which is positive.

    Example:
        >>> priors = {"gamma": sp.Beta(2, 2)}  # for sp.posterior
        >>> print(f"{np.exp(priors['gamma'].log_prob(0.5)):.2f}")
        1.50
    """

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

    From zero beyond the reach, the log factor takes a normal step at each factor inward. It suits
    the `gamma` of `Multiscale`, and with `sd=1` is the default for that of `SplinePotential`.

    Args:
        sd: The standard deviation of a step. Smaller is smoother.

    Example:
        >>> prior = sp.RandomWalk(0.5)
        >>> smooth, rough = np.array([0.4, 0.6, 0.8]), np.array([0.8, 0.4, 0.6])
        >>> bool(prior.log_prob(smooth) > prior.log_prob(rough))
        True
    """

    sd: float
    low = 0.0
    high = math.inf

    def __post_init__(self) -> None:
        self._require(lambda sd: 0 < sd < np.inf, "a positive sd")

    def log_prob(self, value: Float[Any, " k"]) -> Array:
        logs = jnp.log(value)
        return (_log_normal(jnp.diff(logs, append=0.0), 0, self.sd) - logs).sum()


@dataclass(frozen=True, repr=False)
class PCPrior(Prior):
    """A penalised-complexity prior, stated by one tail probability in your own units.

    It shrinks toward the simpler model: no variation, or a field with an endless range (Simpson et
    al. 2017; Fuglstad et al. 2019). Give `sd` for a standard deviation or a `variance`, and `scale`
    for a field's scale.

    Args:
        sd: A standard deviation of the log intensity that is unlikely to be passed. With `sd=0.7`,
            it is unlikely that a typical effect is more than a factor of two.
        scale: A distance that the field's scale is unlikely to be under.
        probability: How unlikely.

    Example:
        >>> prior = sp.PCPrior(sd=1.0, probability=0.05)
        >>> print(f"{np.exp(prior.log_prob(1.0) - prior.log_prob(0.0)):.2f}")
        0.05
        >>> trend = sp.Formula("s(elev)", priors={"sd": prior})
    """

    sd: float = 0.0
    scale: float = 0.0
    probability: float = 0.05

    low = 0.0
    high = math.inf

    def __post_init__(self) -> None:
        def holds(sd: float, scale: float, probability: float) -> bool:
            return min(sd, scale) == 0 < max(sd, scale) < np.inf and 0 < probability < 1

        self._require(holds, "either a positive sd or a positive scale, and a probability under 1")

    def __repr__(self) -> str:
        stated = f"sd={self.sd:.4g}" if self.sd else f"scale={self.scale:.4g}"
        return f"PCPrior({stated}, probability={self.probability:.4g})"

    def on(self, name: str) -> Prior:
        """The same prior, as a density of the parameter with this name."""
        stem = name.split("[")[0]
        wanted = {"sd": "sd", "variance": "sd", "scale": "scale"}.get(stem)
        if wanted is None or not getattr(self, wanted):
            remedy = f"Give it as sp.PCPrior({wanted}=...)" if wanted else "Use another prior"
            raise InputError(f"{self!r} does not suit {name}. {remedy}.")
        if stem != "variance":
            return self
        return _PCVariance(float(self.sd), 0.0, float(self.probability))

    def log_prob(self, value: Any) -> Array:
        """An sd is exponential; and so, in the plane, is one over a scale."""
        is_scale = self.scale > 0
        safe = jnp.where(value > 0, value, 1)
        rate = -jnp.log(self.probability) * jnp.where(
            is_scale, self.scale, 1 / (self.sd + is_scale)
        )
        of_scale = jnp.where(value > 0, -rate / safe - 2 * jnp.log(safe), -jnp.inf)
        of_sd = jnp.where(value >= 0, -rate * value, -jnp.inf)
        return jnp.log(rate) + jnp.where(is_scale, of_scale, of_sd)


@dataclass(frozen=True, repr=False)
class _PCVariance(PCPrior):
    def log_prob(self, value: Any) -> Array:
        root = jnp.sqrt(jnp.where(value > 0, value, 1))
        return jnp.where(value > 0, super().log_prob(root) - jnp.log(2 * root), -jnp.inf)


def as_density_of(name: str, prior: Any) -> Any:
    return prior.on(name) if isinstance(prior, PCPrior) else prior


LEVEL_SD = 5.0  # the prior sd of a log intensity: a factor of 150 either way
EXPECTED_POINTS = 100  # in the window, at the default prior's centre


def level_prior(area: float) -> Normal:
    """The default for a log intensity: about 100 points in the window, and very vague."""
    return Normal(math.log(EXPECTED_POINTS / area), LEVEL_SD)
