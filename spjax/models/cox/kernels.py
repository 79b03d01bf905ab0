"""Tables for a round cluster kernel that has no closed forms."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import AnyArray, namespace
from spjax.errors import InputError

_LOG_RANGE = math.log(1e-5), math.log(1e5)
_FINE = np.linspace(*_LOG_RANGE, 1 << 16)
_COARSE = np.linspace(*_LOG_RANGE, 1536)


def gaussian(t: np.ndarray) -> np.ndarray:
    return np.exp(-(t**2) / 2)


class Kernel(NamedTuple):
    """A kernel's radial distribution, and that of the vector between two of its draws."""

    within: Float[np.ndarray, " fine"]
    density: Float[np.ndarray, " coarse"]
    siblings: Float[np.ndarray, " coarse"]
    height: Float[np.ndarray, " coarse"]
    integral: float

    def offspring_density(self, squared: Float[Any, "*n"]) -> Float[Any, "*n"]:
        xp = namespace(squared)
        return xp.maximum(_cubic(self.height, xp.sqrt(xp.maximum(squared, 1e-12))), 0)

    def offspring_within(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return _cubic(np.interp(_COARSE, _FINE, self.within), t)

    def radius_at(self, share: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.exp(np.interp(share, self.within, _FINE))

    def sibling_density(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return _cubic(self.density, t)

    def siblings_within(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return _cubic(self.siblings, t)


@functools.lru_cache(maxsize=32)
def tabulate(profile: Callable[[np.ndarray], np.ndarray]) -> Kernel:
    """Normalise a radial `profile`, and convolve it with itself."""
    radius = np.exp(_FINE)
    try:
        with np.errstate(all="ignore"):
            height = np.broadcast_to(np.asarray(profile(radius), float), radius.shape)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A kernel must map an array of distances to densities ({error})."
        ) from error
    mass = 2 * math.pi * radius**2 * height * (_FINE[1] - _FINE[0])
    total = mass.sum()
    ends = mass[radius < 1e-4].sum() + mass[radius > 1e4].sum()
    if not ((height >= 0).all() and 0 < total < math.inf and ends < 1e-2 * total):
        raise InputError(
            "A kernel must be finite and not negative, with a finite integral over the plane and "
            "a width near 1. Put its width in scale=."
        )
    within = (np.cumsum(mass) - mass / 2) / total

    # The convolution at d is twice the integral over the half plane that is nearer to 0 than to
    # d, where the other factor is smooth even if the kernel is infinite at its centre.
    edges = np.unique(
        np.r_[0, np.searchsorted(within, np.linspace(0, 1, 257)[1:-1]), : len(mass) : 256]
    )
    share = np.add.reduceat(mass, edges) / total
    ring = (np.add.reduceat(mass * radius, edges) / total)[share > 0] / share[share > 0]
    d = np.exp(_COARSE)[:, None, None]
    s = ring[:, None]
    first = np.arccos(np.minimum(d / (2 * s), 1))
    angle = first + (math.pi - first) * (np.arange(24) + 0.5) / 24
    other = np.interp(
        np.log(d**2 + s**2 - 2 * d * s * np.cos(angle)) / 2, _FINE, height / total, right=0
    )
    density = 2 * (other.mean(axis=-1) * (1 - first[..., 0] / math.pi)) @ share[share > 0]

    rate = 2 * math.pi * np.exp(2 * _COARSE) * density * (_COARSE[1] - _COARSE[0])
    siblings = np.cumsum(rate) - rate / 2 - np.gradient(rate) / 12
    return Kernel(
        within,
        density / rate.sum(),
        siblings / rate.sum(),
        np.interp(_COARSE, _FINE, height / total),
        total,
    )


def _cubic(
    table: Float[np.ndarray, " coarse"], t: Float[AnyArray, "..."] | float
) -> Float[AnyArray, "..."] | float:
    """Catmull–Rom interpolation in log t, smooth enough for Newton's method."""
    xp = namespace(t)
    clipped = xp.log(xp.clip(t, math.exp(_COARSE[1]), math.exp(_COARSE[-3])))
    position = (clipped - _COARSE[0]) / (_COARSE[1] - _COARSE[0])
    cell = xp.clip(xp.floor(position), 1, len(table) - 3)
    u = position - cell
    a, b, c, d = (xp.asarray(table.view())[cell.astype(int) + k] for k in (-1, 0, 1, 2))
    return b + u * (c - a + u * (2 * a - 5 * b + 4 * c - d + u * (3 * (b - c) + d - a))) / 2
