"""Gaussian fields on a lattice (Møller & Waagepetersen 2001, §6.2.2), and LGCPs from them."""

import math
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import namespace
from spjax.errors import InputError, check_choice, check_count, warn
from spjax.geometry.window import Window
from spjax.models.cox.covariances import Covariance
from spjax.models.time.cox import Separable
from spjax.numerics.axis import Axis
from spjax.numerics.fft import host_fft
from spjax.simulation.direct.intensity import Draw, Intensity, check_size, under_a_true_peak

MAX_CELLS = 1 << 22
MAX_TORUS = 1 << 24
MAX_CHOLESKY = 80**2
_CELLS_IN_SCALE = 10
_CELLS_IN_SCALE_IN_TIME = 6
_MOST_TIMES = 2048  # their correlation matrix is factored
_FEWEST = 48**2
_MOST = 1024**2
_NEGLIGIBLE = 1e-6  # negative eigenvalues may change the variance by this fraction


class CirculantField(eqx.Module):
    """A field as a linear map of white noise on a torus that contains the lattice."""

    root: Float[Any, "rows half"]
    torus: tuple[int, int] = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.torus

    def __call__(self, white: Float[Any, "*n rows columns"]) -> Float[Any, "*n ny nx"]:

        fft = host_fft() if namespace(white, self.root) is np else jnp.fft
        field = fft.irfft2(self.root * fft.rfft2(white), self.torus)
        return field[..., : self.shape[0], : self.shape[1]]


class CholeskyField(eqx.Module):
    """A field as a triangular factor of its covariance matrix, times white noise."""

    factor: Float[Any, "cells cells"]
    shape: tuple[int, int] = eqx.field(static=True)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (len(self.factor),)

    def __call__(self, white: Float[Any, "*n cells"]) -> Float[Any, "*n ny nx"]:
        return (white @ self.factor.T).reshape(*white.shape[:-1], *self.shape)


def circulant(
    covariance: Covariance, x: Axis, y: Axis, limit: int = MAX_TORUS
) -> CirculantField | None:
    """The smallest valid embedding tried, or None if none fits in `limit` cells."""
    fft = host_fft()

    extent = 0.0
    while True:
        rows, columns = (
            fft.next_fast_len(max(2 * len(a) - 2, math.ceil(extent / a.step)), real=True)
            for a in (y, x)
        )
        if rows * columns > limit:
            return None
        halves = np.hypot(
            y.step * np.arange(rows // 2 + 1)[:, None], x.step * np.arange(columns // 2 + 1)
        )
        lags = (np.minimum(np.arange(size), size - np.arange(size)) for size in (rows, columns))
        spectrum = np.real(np.asarray(fft.rfft2(covariance(halves)[np.ix_(*lags)])))
        if -np.minimum(spectrum, 0).mean() <= _NEGLIGIBLE * covariance.variance:
            return CirculantField(
                np.sqrt(np.maximum(spectrum, 0)), (rows, columns), (len(y), len(x))
            )
        extent = 1.5 * min(rows * y.step, columns * x.step)


def cholesky(covariance: Covariance, x: Axis, y: Axis) -> CholeskyField:
    from scipy import linalg

    table = covariance(np.hypot(y.step * np.arange(len(y))[:, None], x.step * np.arange(len(x))))
    rows, columns = (np.abs(np.subtract.outer(*[np.arange(len(axis))] * 2)) for axis in (y, x))
    matrix = table[rows[:, None, :, None], columns[None, :, None, :]].reshape(table.size, -1)
    matrix[np.diag_indices_from(matrix)] *= 1 + 1e-9  # a smooth field's matrix is almost singular
    return CholeskyField(linalg.cholesky(matrix, lower=True, overwrite_a=True), (len(y), len(x)))


@dataclass(frozen=True, kw_only=True)
class GaussianField:
    """How the Gaussian field of an LGCP is drawn. The field is constant on each cell.

    Pass it to `sp.simulate` as `sampler=` (Møller & Waagepetersen 2001, §6.2.2).

    Args:
        grid: Cells a side, as a number or `(nx, ny)`. By default a cell is a tenth of the
            covariance's scale, with between 48² and 1,024² cells.
        factorization: `"circulant"` embeds the lattice in a torus, grown until the embedding is
            valid. `"cholesky"` serves any scale, on up to 80² cells. By default it is the first,
            unless the torus would be far larger than a small lattice.

    Example:
        >>> model = sp.LGCP(4.0, sp.Exponential(variance=1.0, scale=1.0))
        >>> len(sp.simulate(key, model, window, n=2, sampler=sp.GaussianField(grid=64)))
        2
    """

    grid: int | tuple[int, int] | None = None
    factorization: Literal["circulant", "cholesky"] | None = None

    def __post_init__(self) -> None:
        if self.factorization is not None:
            check_choice("factorization", self.factorization, ("circulant", "cholesky"))
        if self.grid is not None:
            grid: Any = (self.grid,) * 2 if isinstance(self.grid, numbers.Real | str) else self.grid
            grid = tuple(check_count("grid", n, least=2) for n in grid)
            if len(grid) != 2 or math.prod(grid) > MAX_CELLS:
                raise InputError(
                    f"grid must be a number or (nx, ny), of up to {MAX_CELLS:,} cells; got "
                    f"{self.grid}."
                )
            object.__setattr__(self, "grid", grid)

    def axes(self, covariance: Covariance, window: Window) -> tuple[Axis, Axis]:
        grid: Any = self.grid
        if grid is None:
            frame = np.prod(window.sides)
            most = 64**2 if self.factorization == "cholesky" else _MOST
            cells = np.clip(frame * (_CELLS_IN_SCALE / covariance.scale) ** 2, _FEWEST, most)
            grid = np.maximum(np.round(window.sides / math.sqrt(frame / cells)), 2).astype(int)
        x, y = (
            Axis.regular(*limits) for limits in zip(window.lower, window.upper, grid, strict=True)
        )
        return x, y

    def on(self, covariance: Covariance, x: Axis, y: Axis) -> CirculantField | CholeskyField:
        cells = len(x) * len(y)
        may_factor = cells <= MAX_CHOLESKY and self.factorization != "circulant"
        limit = 64 * cells if may_factor else MAX_TORUS
        if self.factorization != "cholesky" and (field := circulant(covariance, x, y, limit)):
            return field
        if may_factor:
            return cholesky(covariance, x, y)
        if self.factorization == "cholesky":
            raise InputError(
                f"A Cholesky factor serves up to {MAX_CHOLESKY:,} cells, not {cells:,}. Use a "
                'smaller grid=, or factorization="circulant".'
            )
        raise InputError(
            f"No circulant embedding of up to {MAX_TORUS:,} cells is valid: the scale, "
            f'{covariance.scale:g}, is long for this grid. Use factorization="cholesky", or a '
            "smaller grid=."
        )


def log_gaussian(
    rng: np.random.Generator,
    covariances: Sequence[Covariance],
    trend: Intensity,
    patterns: int,
    how: GaussianField,
    mixing: Float[np.ndarray, "types types"],
) -> Draw:
    """An LGCP in which each type's field is a mix of independent fields with these covariances."""
    covariance = min(covariances, key=lambda each: float(each.scale))
    if isinstance(covariance, Separable):
        separable = SeparableField(covariance, trend, how)
        if separable.coarseness > 0.5:
            warn(
                f"The field's cells are {separable.coarseness:.2g} of its scale or its duration, "
                "so short-range clustering is wrong. Simulate a smaller window or a shorter period."
            )
        return separable.patterns(rng, patterns)
    x, y = how.axes(covariance, trend.window)
    cell = max(x.step, y.step)
    if cell > covariance.scale / 2:
        warn(
            f"The field's cells, {cell:.3g} wide, are coarse beside its scale, "
            f"{covariance.scale:.3g}, so "
            "short-range clustering is wrong. Pass sp.GaussianField(grid=...) with more cells."
        )
    is_shared = all(each is covariance for each in covariances)
    fields = [how.on(each, x, y) for each in ([covariance] if is_shared else covariances)]
    cut = Intensity(trend.trend, trend.predictors, trend.max_points, (x, y))
    row = y.locate(cut.cells.xy[:, 1])
    column = x.locate(cut.cells.xy[:, 0])
    parts = []
    shapes = [(len(mixing) // len(fields), *field.noise_shape) for field in fields]
    step = max((1 << 21) // sum(map(math.prod, shapes)), 1)
    variance = mixing**2 @ [float(each.variance) for each in covariances]
    for first in range(0, patterns, step):
        noise = (rng.standard_normal((min(step, patterns - first), *shape)) for shape in shapes)
        values = np.concatenate([f(white) for f, white in zip(fields, noise, strict=True)], axis=1)
        for number, value in enumerate(values, first):
            factor = np.exp(mixing @ value[:, row, column] - variance[:, None] / 2)
            part = cut.poisson(rng, np.ones(1), factor)
            parts.append(part._replace(owner=part.owner + number))
    return Draw.join(parts)


class SeparableField:
    """An LGCP in space and time: fields in the plane, mixed by a root of the time correlation.

    Args:
        how: its cells a side in the plane, if not the default.
        cells_in_scale: the default's cells in each scale and in each duration.
    """

    def __init__(
        self,
        covariance: Separable,
        trend: Intensity,
        how: GaussianField,
        cells_in_scale: float = _CELLS_IN_SCALE_IN_TIME,
    ) -> None:
        self.trend = trend
        domain = trend.window
        scales = np.array([covariance.scale, covariance.scale, covariance.duration], float)
        wanted = np.maximum(domain.sides * cells_in_scale / scales, 4)
        wanted[2] = min(wanted[2], _MOST_TIMES)
        wanted[:2] = wanted[:2] if how.grid is None else how.grid
        free = slice(0 if how.grid is None else 2, 3)
        wanted[free] /= max(wanted.prod() / MAX_CELLS, 1) ** (1 / len(wanted[free]))
        cells = np.ceil(np.maximum(wanted, 2)).astype(int)
        x, y, t = map(Axis.regular, domain.lower, domain.upper, cells)
        self.cell = domain.sides / cells
        self.coarseness = float(np.max(self.cell / scales))
        self.variance = float(covariance.variance)
        self.in_plane = how.on(covariance, x, y)
        lags = np.abs(np.subtract.outer(t.centres, t.centres)) / scales[2]
        spectrum, vectors = np.linalg.eigh(np.asarray(covariance.time.correlation(lags)))
        self.root = vectors * np.sqrt(spectrum.clip(0))

    def patterns(self, rng: np.random.Generator, patterns: int) -> Draw:
        """Thin a stationary process at the trend's peak down to the trend."""
        trend = self.trend
        domain = trend.window

        def thinned(peak: float) -> Iterator[Draw | float]:
            check_size(peak * domain.sides.prod() / 4, trend.max_points, "points before thinning")
            for number in range(patterns):
                white = rng.standard_normal((len(self.root), *self.in_plane.noise_shape))
                field = np.tensordot(self.root, self.in_plane(white), 1)
                counts = rng.poisson(peak * self.cell.prod() * np.exp(field - self.variance / 2))
                occupied = np.nonzero(counts)
                corner = np.repeat(np.transpose(occupied)[:, ::-1], counts[occupied], axis=0)
                xyt = domain.lower + self.cell * (corner + rng.random(corner.shape))
                draw = Draw(xyt, np.full(len(xyt), number), np.zeros(len(xyt), np.intp))
                yield trend.thinned(rng, draw.where(domain.contains(xyt)), peak)

        return under_a_true_peak(trend.peak, thinned)
