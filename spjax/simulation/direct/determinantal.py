"""Determinantal patterns, by the spectral method of Lavancier, Møller & Rubak (2015).

A stationary process is drawn on a torus, at the trend's greatest intensity, and is then thinned.
The torus is wider than the window by the kernel's range, so opposite edges do not repel. No
frequency is cut off, so a rough kernel loses no points.
"""

import math
from collections.abc import Callable

import numpy as np
import shapely
from jaxtyping import Float

from spjax.errors import InputError
from spjax.geometry.window import Window
from spjax.models.cox.covariances import Covariance
from spjax.simulation.direct.intensity import Draw, Intensity, check_size
from spjax.simulation.direct.peak import greatest_intensity
from spjax.simulation.direct.projection import projection_points

MOST_ON_TORUS = 15_000  # their matrix takes 0.9 GB
_NEGLIGIBLE = 1e-3  # a correlation; it changes g by a millionth
_SLACK = 1e-3  # in the greatest intensity, for rounding and for the search
_HIGHEST = 2.0**30  # a wave of higher frequency is lost in rounding, and repels nothing
_SHELLS = 256


def determinantal(rng: np.random.Generator, kernel: Covariance, trend: Intensity, n: int) -> Draw:
    scale = float(kernel.scale)
    allowed = 1 / (scale**2 * float(kernel.spectral_density(np.zeros(()))))
    corner, axes, sides = _enclosing_rectangle(trend.window)
    torus = sides + scale * kernel.range_at(_NEGLIGIBLE)
    peak = greatest_intensity(trend)
    while True:
        _check_exists(peak, allowed, scale)
        _check_cost(peak * torus.prod(), trend.total)
        check_size(n * peak * torus.prod(), trend.max_points)
        height = min(peak / allowed, 1) * allowed * scale**2
        spectrum = _Spectrum(lambda k, h=height: h * kernel.spectral_density(scale * k), torus)
        each = [spectrum.points(rng) for _ in range(n)]
        xy = corner + (np.concatenate(each) * torus) @ axes
        owner = np.repeat(np.arange(n), list(map(len, each)))
        draw = Draw(xy, owner, np.zeros_like(owner)).where(trend.window.contains(xy))
        thinned = trend.thinned(rng, draw, peak)
        if isinstance(thinned, Draw):
            return thinned
        # The search missed a higher place. Leave room above it, if the kernel does.
        peak = max(thinned * (1 + _SLACK / 10), min(1.1 * thinned, allowed))


def _check_exists(peak: float, allowed: float, scale: float) -> None:
    if peak > allowed * (1 + _SLACK):
        raise InputError(
            f"This determinantal process does not exist: at scale {scale:.4g} the intensity can be "
            f"at most {allowed:.4g}, and it reaches {peak:.4g}. Lower the scale to "
            f"{scale * math.sqrt(allowed / peak):.4g} or less. For more regular points, use "
            "sp.Gibbs."
        )


def _check_cost(on_torus: float, kept: float) -> None:
    if on_torus > MOST_ON_TORUS:
        raise InputError(
            f"Each determinantal pattern of about {kept:,.0f} points is thinned from "
            f"{on_torus:,.0f}, which fill a rectangle around the window at the greatest intensity. "
            f"The time grows as the cube of that number, and the limit is {MOST_ON_TORUS:,}. "
            "Simulate in a part of the window. A fit's standard errors need no simulation."
        )


def _enclosing_rectangle(
    window: Window,
) -> tuple[Float[np.ndarray, " 2"], Float[np.ndarray, "2 2"], Float[np.ndarray, " 2"]]:
    """A corner, the directions of two sides, and their lengths. It is turned if that saves much."""
    upright = window.lower, np.eye(2), window.sides
    if window.is_rectangle:
        return upright
    vertices = shapely.multipoints(window.segments[:, 0] - window.lower)
    corners = shapely.get_coordinates(shapely.oriented_envelope(vertices))
    edges = corners[[1, 3]] - corners[0]
    sides = np.hypot(*edges.T)
    if sides.prod() > 0.9 * window.sides.prod():
        return upright
    return window.lower + corners[0], edges / sides[:, None], sides


class _Spectrum:
    """The chance that each frequency of a torus is in a pattern's projection.

    The low frequencies are listed. The rest lie in shells, each twice as wide as the last, and
    are drawn by thinning from the greatest chance in their shell.

    Args:
        chance: a falling function of the frequency's length, in cycles per unit of distance.
    """

    def __init__(
        self, chance: Callable[[np.ndarray], np.ndarray], torus: Float[np.ndarray, " 2"]
    ) -> None:
        self._chance = chance
        self._torus = torus
        radii = 2.0 ** np.arange(_SHELLS) / torus.max()
        radii = radii[np.argmax(chance(radii) < 0.1) :]
        # Each shell's frequencies are those up to the next of these, on both axes.
        self._limits = np.floor(radii[:, None] * torus)
        x, y = (np.arange(-limit, limit + 1) for limit in self._limits[0])
        self._low = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        self._low_chance = self._at(self._low)
        self._rate = -np.log1p(-chance(radii[:-1]))
        self._proposed = self._rate * (2 * self._limits[1:] + 1).prod(axis=1)

    def _at(self, frequencies: Float[np.ndarray, "m 2"]) -> Float[np.ndarray, " m"]:
        return np.asarray(self._chance(np.hypot(*(frequencies / self._torus).T)))

    def frequencies(self, rng: np.random.Generator) -> Float[np.ndarray, "m 2"]:
        """A frequency is in with chance p if a Poisson count of mean -log(1 - p) is not zero."""
        low = self._low[rng.random(len(self._low)) < self._low_chance]
        shell = np.repeat(np.arange(len(self._rate)), rng.poisson(self._proposed))
        outer = self._limits[shell + 1]
        high = np.floor(rng.random(outer.shape) * (2 * outer + 1)) - outer
        in_shell = (np.abs(high) > self._limits[shell]).any(axis=1)
        high = high[in_shell]
        level = rng.random(len(high)) * self._rate[shell[in_shell]]
        high = high[level < -np.log1p(-self._at(high))]
        return np.r_[low, np.unique(high, axis=0)]

    def points(self, rng: np.random.Generator) -> Float[np.ndarray, "m 2"]:
        """One pattern, on the unit torus."""
        frequencies = self.frequencies(rng)
        is_resolved = np.abs(frequencies).max(axis=1, initial=0) < _HIGHEST
        independent = rng.random((np.count_nonzero(~is_resolved), 2))
        return np.r_[projection_points(rng, frequencies[is_resolved]), independent]
