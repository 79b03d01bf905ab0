"""Where and when an event's offspring fall."""

import abc
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import namespace, unshared
from spjax.errors import InputError, check_number
from spjax.models.parameters import Parametrised, declarations, parameter, positive

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
_FAR = 1e7
_TABLE = np.r_[0, np.geomspace(1e-6, 1e12, 8192)]
_LIGHT_TAIL = "The tail is no heavier than {}'s. Use that kernel."
_HEAVY_TAIL = (
    "The tail is so heavy that most offspring fall beyond the data, so the branching ratio means "
    "little. Give the kernel a cutoff, or the background more terms."
)


class Kernel(Parametrised):
    """A density of distance in the plane or of lag in time, which is zero past any `cutoff`."""

    cutoff: float | None = eqx.field(static=True, default=None, kw_only=True)

    dimension: ClassVar[int]
    scale_name: ClassVar[str]

    def __check_init__(self) -> None:
        if self.cutoff is not None:
            check_number(f"{type(self).__name__}'s cutoff", self.cutoff)

    @abc.abstractmethod
    def profile(self, z: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """The kernel's shape, up to a constant factor.

        Args:
            z: Distances or lags, in units of the kernel's scale, as a NumPy or JAX array.

        Returns:
            A value, zero or more, at each.
        """

    @property
    def scale(self) -> Float[Any, ""]:
        return getattr(self, self.scale_name)

    def with_scale(self, scale: float) -> Self:
        """A copy with this scale if it has none, and with starts for its other parameters."""
        is_open = self.scale_name in self.unset()
        started = (self.replace(**{self.scale_name: scale}) if is_open else self).started()
        for name in started.unset():
            raise InputError(f"{name} has no starting value. Give the {type(self).__name__} one.")
        return started

    def integral(self, z: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """Of `profile`, up to z. Gauss–Legendre nodes in log(1 + z) stay dense where it changes."""
        xp = namespace(z, *(getattr(self, name) for name in declarations(type(self))))
        top = xp.log1p(xp.minimum(z, _FAR))[..., None] / 2
        s = xp.expm1(top * (_NODES + 1))
        ring = 2 * math.pi * s if self.dimension == 2 else 1
        return (self.profile(s) * ring * (1 + s) * top * unshared(_WEIGHTS)).sum(axis=-1)

    @property
    def whole(self) -> Float[Any, ""]:
        """The integral of `profile` over all distances."""
        return self.integral(np.asarray(_FAR))

    @property
    def _total(self) -> Float[Any, ""]:
        return self.whole if self.cutoff is None else self.integral(self.cutoff / self.scale)

    def density(self, at: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """The density of an offspring's place, per unit area, or of its time.

        Args:
            at: Distances or lags from the parent.

        Returns:
            The density at each.
        """
        # Products with reciprocals: each derivative of a quotient would divide the array again.
        rate = 1 / self.scale
        density = self.profile(at * rate) * (rate**self.dimension / self._total)
        return density if self.cutoff is None else density * (at <= self.cutoff)

    def within(self, at: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """The share of offspring within a distance or a lag.

        Args:
            at: Distances or lags from the parent.

        Returns:
            The share at each.
        """
        at = at if self.cutoff is None else namespace(at).minimum(at, self.cutoff)
        return self.integral(at / self.scale) / self._total

    def quantile(self, share: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        """The inverse of `within`, on the host."""
        return np.interp(share, *self.quantiles())

    def quantiles(self) -> tuple[Float[Any, " k"], Float[Any, " k"]]:
        """Rising shares, and the distance or the lag within which each falls."""
        xp = namespace(*(getattr(self, name) for name in declarations(type(self))))
        units = self.scale * 1000.0 ** -np.arange(9)
        # The table starts from a smaller unit if the kernel is far narrower than its scale.
        at = units[(self.within(units[1:]) > 0.5).sum()] * unshared(_TABLE)
        at = at if self.cutoff is None else xp.minimum(at, self.cutoff)
        shares = xp.asarray(self.within(at))
        shares = np.maximum.accumulate(shares) if xp is np else jax.lax.cummax(shares)
        last = xp.argmax(shares >= shares[-1] * (1 - 1e-13))
        return xp.minimum(shares, shares[last]), xp.minimum(at, at[last])

    @property
    def is_at_light_limit(self) -> bool:
        """Whether its shape makes it far narrower than its scale.

        A power law is so when its scale and its exponent grow together, toward a light tail.
        """
        return bool(self.integral(np.asarray(1 / 30)) > 0.99 * self.whole)

    def meaning(self, name: str, end: str) -> str:
        shapes = [other for other in declarations(type(self)) if other != self.scale_name]
        if (name, end) == (self.scale_name, "high") and shapes and self.is_at_light_limit:
            name = shapes[0]
        return super().meaning(name, end)

    def check_integrable(self) -> None:
        """Refuse a user's profile that has no finite, positive integral."""
        if type(self).integral is not Kernel.integral:
            return
        name = type(self).__name__
        with np.errstate(all="ignore"):
            values = np.asarray(self.profile(_TABLE[1:4096]))
            near, far = np.asarray(self.integral(np.array([_FAR / 100, _FAR])))
        if values.shape != (4095,) or not (values >= 0).all() or not far > 0:
            raise InputError(f"{name}.profile must give a number, zero or more, for each distance.")
        if self.cutoff is None and not near > 0.98 * far:
            raise InputError(f"{name}.profile falls too slowly to be a density. Give it a cutoff.")


class Spread(Kernel):
    """The base of a Hawkes process's kernel in space: where an event's offspring fall.

    A subclass gives `profile`, the kernel's shape along a radius, and may declare more parameters.
    spjax scales it to a density, integrates it over the window, and draws from it.

    Args:
        sigma: The unit of distance for the profile. Left out, a fit starts it from the data.
        cutoff: A distance beyond which there are no offspring. It is fixed in a fit.

    Example:
        >>> class Laplace(sp.Spread):
        ...     def profile(self, z):
        ...         return jnp.exp(-z)
        >>> print(f"{Laplace(sigma=1.0).within(np.array(1.0)):.3f}")
        0.264
    """

    sigma: Float[Any, ""] = parameter(
        positive,
        stride=1.0,
        lengths=1,
        high="Offspring are spread wider than the window, so the events excite each other in time "
        "alone, or the background lacks a trend in time. Add t or season(t, ...) to it.",
    )

    dimension: ClassVar[int] = 2
    scale_name: ClassVar[str] = "sigma"


class Delay(Kernel):
    """The base of a Hawkes process's kernel in time: how long after an event its offspring come.

    A subclass gives `profile`, the kernel's shape, and may declare more parameters. spjax scales it
    to a density, integrates it over the period, and draws from it.

    Args:
        delay: The unit of time for the profile. Left out, a fit starts it from the data.
        cutoff: A lag beyond which there are no offspring. It is fixed in a fit.

    Example:
        >>> class Incubation(sp.Delay):
        ...     def profile(self, z):
        ...         return z * jnp.exp(-z)
        >>> print(f"{Incubation(delay=1.0).within(np.array(1.0)):.3f}")
        0.264
    """

    delay: Float[Any, ""] = parameter(
        positive,
        stride=1.0,
        high="Offspring come at a steady rate for as long as the data show, as they would seem to "
        "if the background lacked a trend in space. Add s(x, y) to it, or use sp.ConstantDelay.",
    )

    dimension: ClassVar[int] = 1
    scale_name: ClassVar[str] = "delay"


class GaussianSpread(Spread):
    """Offspring are displaced by a normal distribution, with deviation `sigma` along each axis.

    Args:
        sigma: The standard deviation. Left out, a fit starts it from the data.
        cutoff: A distance beyond which there are no offspring. The kernel still integrates to 1.

    Example:
        >>> print(sp.GaussianSpread(sigma=1.0).within(np.array([1.0, 2.0])).round(2))
        [0.39 0.86]
    """

    whole: ClassVar[float] = 1.0  # pyright: ignore[reportIncompatibleMethodOverride]

    def profile(self, z: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return namespace(z).exp(-0.5 * z * z) / (2 * math.pi)

    def integral(self, z: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return -namespace(z).expm1(-0.5 * z * z)


class PowerLawSpread(Spread):
    """Offspring have a density proportional to (1 + r² / sigma²)^-(1 + tail), as aftershocks do.

    Args:
        sigma: The distance at which the power law sets in. Left out, a fit starts it from the data.
        tail: The share of offspring beyond r falls as r^(-2 × tail). Seismologists' q is 1 + tail.
        cutoff: A distance beyond which there are no offspring. The kernel still integrates to 1.

    Example:
        >>> print(sp.PowerLawSpread(sigma=1.0, tail=1.0).within(np.array([1.0, 3.0])).round(2))
        [0.5 0.9]
    """

    tail: Float[Any, ""] = parameter(
        positive,
        start=1.0,
        stride=1.0,
        low=_HEAVY_TAIL,
        high=_LIGHT_TAIL.format("sp.GaussianSpread"),
    )

    whole: ClassVar[float] = 1.0  # pyright: ignore[reportIncompatibleMethodOverride]

    def profile(self, z: Float[Any, "*n"]) -> Float[Any, "*n"]:
        xp = namespace(z, self.tail)
        return self.tail / math.pi * xp.exp(-(1 + self.tail) * xp.log1p(z * z))

    def integral(self, z: Float[Any, "*n"]) -> Float[Any, "*n"]:
        xp = namespace(z, self.tail)
        return -xp.expm1(-self.tail * xp.log1p(z * z))


class ExponentialDelay(Delay):
    """Offspring come at a rate that falls as exp(-lag / delay).

    Args:
        delay: The mean lag, if there is no cutoff. Left out, a fit starts it from the data.
        cutoff: A lag beyond which there are no offspring. The kernel still integrates to 1.

    Example:
        >>> print(sp.ExponentialDelay(delay=2.0).within(np.array([2.0, 6.0])).round(2))
        [0.63 0.95]
    """

    whole: ClassVar[float] = 1.0  # pyright: ignore[reportIncompatibleMethodOverride]

    def profile(self, z: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return namespace(z).exp(-z)

    def integral(self, z: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return -namespace(z).expm1(-z)


class PowerLawDelay(Delay):
    """Offspring come at a rate proportional to (1 + lag / delay)^-(1 + decay), by Omori's law.

    Args:
        delay: The lag at which the power law sets in. Left out, a fit starts it from the data.
        decay: The share of offspring yet to come falls as lag^-decay. Omori's p is 1 + decay.
        cutoff: A lag beyond which there are no offspring. The kernel still integrates to 1.

    Example:
        >>> print(sp.PowerLawDelay(delay=1.0, decay=1.0).within(np.array([1.0, 9.0])).round(2))
        [0.5 0.9]
    """

    decay: Float[Any, ""] = parameter(
        positive,
        start=1.0,
        stride=1.0,
        low=_HEAVY_TAIL,
        high=_LIGHT_TAIL.format("sp.ExponentialDelay"),
    )

    whole: ClassVar[float] = 1.0  # pyright: ignore[reportIncompatibleMethodOverride]

    def profile(self, z: Float[Any, "*n"]) -> Float[Any, "*n"]:
        xp = namespace(z, self.decay)
        return self.decay * xp.exp(-(1 + self.decay) * xp.log1p(z))

    def integral(self, z: Float[Any, "*n"]) -> Float[Any, "*n"]:
        xp = namespace(z, self.decay)
        return -xp.expm1(-self.decay * xp.log1p(z))


class ConstantDelay(Kernel):
    """Offspring come at a constant rate for a known time, such as an infectious period.

    Args:
        cutoff: That time. It is fixed in a fit.

    Example:
        >>> print(sp.ConstantDelay(30).within(np.array([15.0, 60.0])))
        [0.5 1. ]
    """

    cutoff: float = eqx.field(static=True)  # pyright: ignore

    dimension: ClassVar[int] = 1
    scale_name: ClassVar[str] = "cutoff"

    def __check_init__(self) -> None:
        check_number("ConstantDelay's cutoff", self.cutoff)

    def profile(self, z: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return 1 + 0 * z

    def integral(self, z: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return z
