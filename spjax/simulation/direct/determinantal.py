"""Determinantal patterns, by the spectral method of Lavancier, Møller & Rubak (2015).

A stationary process is drawn on a torus, at the trend's greatest intensity, and is then thinned.
The torus is wider than the window by the kernel's range, so opposite edges do not repel. No
frequency is cut off, so a rough kernel loses no points.

Given its waves, the process is a projection process on the unit torus.
Each point is drawn by rejection, with density in proportion to the squared distance of its
features from the span of those before it (Lavancier, Møller & Rubak 2015, algorithm 1). The
features are Hartley's real waves, cos + sin, which give the same process as complex ones at a
quarter of the work. Proposals come in blocks, so that nearly all the work is matrix products.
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

MOST_ON_TORUS = 15_000  # their matrix takes 0.9 GB
NEGLIGIBLE = 1e-3  # a correlation; it changes g by a millionth
SLACK = 1e-3  # in the greatest intensity, for rounding and for the search
_HIGHEST = 2.0**30  # a wave of higher frequency is lost in rounding, and repels nothing
_SHELLS = 256
_STARTS = 8
_ROUNDS = 6
_OFFSETS = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * 2), axis=-1).reshape(-1, 2)
_BLOCK = 128  # about how many proposals of a block pass against the points of earlier blocks
_MOST_VALUES = 1 << 21


def determinantal(rng: np.random.Generator, kernel: Covariance, trend: Intensity, n: int) -> Draw:
    scale = float(kernel.scale)
    allowed = 1 / (scale**2 * float(kernel.spectral_density(np.zeros(()))))
    corner, axes, sides = _enclosing_rectangle(trend.window)
    torus = sides + scale * kernel.range_at(NEGLIGIBLE)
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
        peak = max(thinned * (1 + SLACK / 10), min(1.1 * thinned, allowed))


def _check_exists(peak: float, allowed: float, scale: float) -> None:
    if peak > allowed * (1 + SLACK):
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


def greatest_intensity(trend: Intensity) -> float:
    """That of all types together, in a plane window.

    Over rasters it is exact. A smooth trend is often highest at a corner, where no tile has its
    centre, so the search closes in from the best tiles, and tries the window's vertices.
    """
    on_tiles = trend.on_tiles.sum(axis=0)
    greatest = float(on_tiles.max())
    if not trend.predictors.is_smooth:
        return greatest
    tiling = trend.quadrature.tiling
    reach = np.array([axis.widths.max() for axis in tiling.axes])
    vertices = trend.window.segments[:, 0]
    xy = np.r_[tiling.xy, vertices]
    centres = xy[np.argsort(np.r_[on_tiles, _total(trend, vertices)])[-_STARTS:]]
    for _ in range(_ROUNDS):
        tried = centres[:, None] + reach * _OFFSETS
        values = _total(trend, tried.reshape(-1, 2)).reshape(len(centres), -1)
        greatest = max(greatest, float(values.max()))
        centres = tried[np.arange(len(centres)), values.argmax(axis=1)]
        reach = reach / 3
    return greatest


def _total(trend: Intensity, xy: Float[np.ndarray, "m 2"]) -> Float[np.ndarray, " m"]:
    inside = trend.window.contains(xy)
    total = np.zeros(len(xy))
    if inside.any():
        total[inside] = sum(trend.at(xy[inside], code) for code in range(trend.types))
    return total


def projection_points(
    rng: np.random.Generator, frequencies: Float[np.ndarray, "n 2"]
) -> Float[np.ndarray, "n 2"]:
    """One point for each of some distinct whole frequencies. It takes time as n³."""
    from scipy.linalg.lapack import sgeqrf, sormqr  # pyright: ignore[reportAttributeAccessIssue]

    n = len(frequencies)
    # Its columns are an orthonormal basis of what the points so far do not span.
    free = np.eye(n, dtype=np.float32, order="F")
    points = [np.zeros((0, 2))]
    while left := free.shape[1]:
        wanted = min(_BLOCK, 2 * left + 2)
        xy = _proposals(rng, frequencies, min(wanted * n // left, _MOST_VALUES // n))
        features = _waves(xy @ frequencies.T)
        threshold = rng.random(len(xy)) * np.einsum("ij,ij->i", features, features)
        residuals = features if left == n else features @ free
        passing = np.flatnonzero(np.einsum("ij,ij->i", residuals, residuals) > threshold)
        accepted = passing[_accepted(residuals[passing], threshold[passing])]
        points.append(xy[accepted])
        if len(accepted) == left:
            break
        if len(accepted):
            reflections, factors, *_ = sgeqrf(residuals[accepted].T)
            work = 64 * (n + 65)
            free = sormqr("R", "N", reflections, factors, free, work, overwrite_c=True)[0]
            free = free[:, len(accepted) :]
    return np.concatenate(points)


def _waves(turns: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
    """(cos + sin) / √2, in float32. Whole turns are taken off first, in float64."""
    angle = (turns - np.rint(turns)).astype(np.float32)
    angle *= math.tau
    angle -= math.pi / 4
    return np.cos(angle, out=angle)


def _proposals(
    rng: np.random.Generator, frequencies: Float[np.ndarray, "n 2"], about: int
) -> Float[np.ndarray, "m 2"]:
    """Points with density in proportion to the sum of the squared waves."""
    xy = rng.random((2 * about, 2))
    chosen = frequencies[rng.integers(len(frequencies), size=len(xy))]
    height = _waves(np.einsum("ij,ij->i", xy, chosen)) ** 2
    return xy[rng.random(len(xy)) < height]


def _accepted(
    residuals: Float[np.ndarray, "m left"], threshold: Float[np.ndarray, " m"]
) -> list[int]:
    """The proposals that still pass, in turn, once those accepted so far are projected out."""
    exact = residuals.astype(float)
    gram = exact @ exact.T
    remaining = gram.diagonal().copy()
    factor = np.empty_like(gram)
    accepted: list[int] = []
    for i, least in enumerate(threshold.tolist()):
        count = len(accepted)
        if count == residuals.shape[1]:
            break
        if remaining[i] > least:
            row = (gram[i] - factor[:count, i] @ factor[:count]) / math.sqrt(remaining[i])
            factor[count] = row
            remaining -= row * row
            accepted.append(i)
    return accepted
