"""Residuals: the points, less the fitted intensity; for a Gibbs model, the conditional one."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from spjax.diagnostics.field_residuals import (
    FieldResidualVariance,
    include_field,
    log_changes_without_a_point,
)
from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.kernel import Smoother, shares
from spjax.diagnostics.predictions.fitted_intensity import FittedIntensity
from spjax.diagnostics.predictions.with_field import WithField, field_qualifier
from spjax.diagnostics.residual_variance import ResidualVariance
from spjax.errors import InputError, check_choice, check_number
from spjax.geometry.covariates import COORDINATES, check_covariates
from spjax.geometry.maps import pixel_axes
from spjax.geometry.observations import PatternGroup, StudyRegion
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.tiling import Tiling
from spjax.geometry.raster import Raster
from spjax.numerics.axis import Axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVELS = 256


@dataclass(frozen=True, eq=False)
class Lurking:
    """The sum of the residuals where a covariate is at most each of `levels`.

    Attributes:
        name: the covariate's.
        levels: evenly spaced values over the covariate's range.
        value: the sum at each level.
        spread: its standard deviation under the fitted model. That allows for the trend's
            estimation, so it is zero wherever the fit forces the sum to be.
        supposes: what `spread` rests on, in words.
    """

    name: str
    levels: Float[np.ndarray, " k"] = field(repr=False)
    value: Float[np.ndarray, " k"] = field(repr=False)
    spread: Float[np.ndarray, " k"] = field(repr=False)
    supposes: str = field(default="the fitted model", repr=False)

    def plot(self) -> "Figure":
        """Plot the cumulative residual against the covariate, with a pointwise band.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.residuals().against("x").plot()
        """
        from spjax.plot.curves import lurking_figure

        return lurking_figure(self.name, self.levels, self.value, self.spread, self.supposes)


class Residuals:
    """One pattern's residual measure, as `fit.residuals` returns it.

    Raw residuals give each point 1 and take away λ. Pearson's give it 1 / √λ and take away √λ.
    They cover what the likelihood covers: not a border, nor where covariates are missing.
    For an LGCP, λ includes the fitted field only if `field=True` asked for that.

    Attributes:
        kind: `"raw"` or `"pearson"`.
        total: their sum over the window.

    Example:
        >>> fit.residuals("pearson").quadrats(4).values.shape
        (4, 4)
    """

    def __init__(
        self, fit: FittedModel, group: PatternGroup, kind: str, with_field: WithField | None
    ) -> None:
        check_choice("kind of residuals", kind, ("raw", "pearson"))
        if group.patterns.window.dimension != 2:
            raise InputError("Residuals need a plane window.")
        self.kind = kind
        self._pattern = group.patterns[0]
        self._region = group.region
        predictors = fit.predictors(group.region)
        predictors = predictors if with_field is None else with_field.on_lattice(predictors)
        self._fitted = fitted = FittedIntensity(fit.model, fit.method, group.patterns, predictors)
        if with_field is not None:
            include_field(fitted, with_field)
        self._qualifier = field_qualifier(fit.model, is_included=with_field is not None)
        self._tiling = fitted.tiling
        self._xy = fitted.quad.xy
        power = 1.0 if kind == "raw" else 0.5
        logs = fitted.logs
        if with_field is not None and kind == "pearson":
            logs = logs + log_changes_without_a_point(fitted, with_field)
        self._atoms = np.exp((power - 1) * logs)
        self._mass = (fitted.values**power * fitted.measure).sum(axis=0)
        self._variance = (
            ResidualVariance(fitted, power, fit)
            if with_field is None
            else FieldResidualVariance(fitted, power, with_field, fit.observations.replicates)
        )
        self.total = float(self._atoms.sum() - self._mass.sum())

    def _by_cell(self, x: Axis, y: Axis, atoms: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Σ atoms - Σ mass in each cell, and NaN in cells with no part of the domain."""
        residual = self._fitted.less_in_cells(atoms, mass, x, y)
        return np.where(self._fitted.covers(x, y), residual, np.nan)

    def quadrats(self, grid: int | tuple[int, int] = 5, *, standardised: bool = False) -> Raster:
        """The sum in each of a grid of quadrats.

        Args:
            grid: quadrats a side, over the window's frame.
            standardised: divide by the sum's standard deviation under the fitted model, which
                allows for clustering or interaction, and for the trend's estimation. A quadrat
                whose sum the fit forces to zero is NaN.

        Returns:
            A raster, which is NaN outside the part of the window that the likelihood covers.

        Example:
            >>> z = fit.residuals().quadrats(5, standardised=True)
            >>> bool((abs(z.values) > 4).any())
            False
        """
        x, y = pixel_axes(self._pattern.window, grid)
        residual = self._by_cell(x, y, self._atoms, self._mass)
        if standardised:
            residual /= np.sqrt(self._variance.in_quadrats(x, y))
        return Raster(residual, x=x.centres, y=y.centres, crs=self._pattern.window.crs)

    def smooth(
        self, bandwidth: float | None = None, *, grid: int | tuple[int, int] | None = None
    ) -> Raster:
        """The residuals per unit area, averaged with a Gaussian kernel.

        Positive values show where there are more points than the model expects.

        Args:
            bandwidth: the kernel's standard deviation. The default is √area / 12.
            grid: pixels a side, or (nx, ny). By default there are 256 along the longer side.

        Returns:
            A raster, which is NaN outside the part of the window that the likelihood covers.

        Example:
            >>> fit.residuals().smooth(1.0, grid=20).values.shape
            (20, 20)
        """
        window = self._pattern.window
        tiling = self._tiling
        bandwidth = (
            math.sqrt(window.area) / 12
            if bandwidth is None
            else check_number("bandwidth", bandwidth)
        )
        x, y = pixel_axes(window, grid)
        points = Smoother(window, "none").on_cells(self._xy, self._atoms, x, y, bandwidth)
        across, up = (
            shares(a, b.centres, bandwidth) / a.step
            for a, b in zip((x, y), tiling.axes, strict=True)
        )
        mass, area = up.T @ tiling.spread(np.stack([self._mass, tiling.area])) @ across
        inside = np.isfinite(self._by_cell(x, y, self._atoms, self._mass))
        return Raster(
            (points - mass) / np.where(inside, area, np.nan),
            x=x.centres,
            y=y.centres,
            crs=self._pattern.window.crs,
        )

    def against(self, covariate: Any) -> Lurking:
        """The lurking variable curve. A missing term shows as a long drift from zero.

        Args:
            covariate: `"x"`, `"y"`, the name of one of the fit's, a raster or a function of (x, y).

        Returns:
            The cumulative residual at 256 levels, with its standard deviation under the fit.

        Example:
            >>> curve = fit.residuals().against("elev")
            >>> curve.value.shape, curve.spread.shape
            ((256,), (256,))
        """
        name = covariate if isinstance(covariate, str) else "covariate"
        sources = (
            self._region.covariates
            if isinstance(covariate, str)
            else check_covariates({name: covariate}, 2)
        )
        if (
            getattr(sources.get(name), "levels", None)
            or isinstance(sources.get(name), str)
            or name == "marks"
        ):
            raise InputError(f"{name} is not a numeric map. Add it to the trend, and use sp.wald.")
        predictors = Predictors(StudyRegion(self._pattern.window, sources), (name,), ())
        values = (predictors.at(xy)[0].value(name) for xy in (self._xy, self._tiling.xy))
        at_points, on_tiles = values
        if not (np.isfinite(at_points).all() and np.isfinite(on_tiles).all()):
            raise InputError(
                f"{name} is missing in part of the window. Crop the pattern, or fill the gaps."
            )
        every = np.r_[at_points, on_tiles]
        levels = np.linspace(every.min(), every.max(), _LEVELS)
        tiles = _TileValues(levels, on_tiles, _half_ranges(predictors, name, self._tiling))
        value = _running(levels, at_points, self._atoms) - tiles.running(self._mass)
        variance = self._variance.of_running_sum(tiles.running, tiles.share)
        supposes = self._variance.supposes + self._qualifier
        return Lurking(name, levels, value, np.sqrt(variance), supposes)

    def log_likelihoods(self, grid: int | tuple[int, int]) -> np.ndarray:
        """Σ log λ - ∫ λ in each quadrat, from raw residuals.

        Args:
            grid: quadrats a side, or (nx, ny), over the window's frame.

        Returns:
            An (ny, nx) array, which is NaN outside the part that the likelihood covers.

        Example:
            >>> parts = fit.residuals().log_likelihoods(5)
            >>> bool(np.isclose(parts.sum(), fit.log_likelihood))
            True
        """
        if self.kind != "raw":
            raise InputError('A likelihood needs kind="raw".')
        x, y = pixel_axes(self._pattern.window, grid)
        return self._by_cell(x, y, self._fitted.logs, self._mass)

    def plot(self) -> "Figure":
        """The smooth map, under the points.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.residuals().plot()
        """
        from spjax.plot.maps import map_figure

        label = f"smoothed {self.kind} residuals{self._qualifier}"
        return map_figure(self.smooth(), self._pattern, label, signed=True)

    def __repr__(self) -> str:
        size = f"{len(self._xy):,} points, total {self.total:.3g}"
        return f"Residuals({self.kind}{self._qualifier}, {size})"


def _running(levels: np.ndarray, values: np.ndarray, weight: np.ndarray) -> Float[np.ndarray, " k"]:
    """The weight of the values that are at most each level. The last level takes them all."""
    return np.bincount(np.searchsorted(levels[:-1], values), weight, len(levels)).cumsum()


def _half_ranges(predictors: Predictors, name: str, tiling: Tiling) -> Float[np.ndarray, " tiles"]:
    """About half the range that a smooth covariate takes on each tile, and zero for a raster."""
    if name in COORDINATES[:2]:
        slopes = np.eye(2)[COORDINATES.index(name)]
    else:
        slopes = predictors.slopes(tiling.xy).get(name, np.zeros(2))
    sides = [axis.widths[axis.locate(v)] for axis, v in zip(tiling.axes, tiling.xy.T, strict=True)]
    return np.linalg.norm(slopes * np.transpose(sides), axis=1) / 2


class _TileValues:
    """A covariate that is spread evenly over `centre` ± `half` on each tile.

    If a whole column of tiles passed a level at once, the saw teeth would outgrow a narrow band.
    """

    def __init__(self, levels: np.ndarray, centre: np.ndarray, half: np.ndarray) -> None:
        span = levels[-1] - levels[0]
        self._levels = levels
        self._centre = centre
        self._half = half
        self._smooth = (half > 1e-6 * span) & (half < span / 8)  # a jump has no slope to speak of

    def share(self, k: int) -> Float[np.ndarray, " tiles"]:
        """The part of each tile where the covariate is at most the k-th level."""
        if k == len(self._levels) - 1:
            return np.ones(len(self._centre))
        above = self._levels[k] - self._centre
        ramp = np.clip(0.5 + above / np.where(self._smooth, 2 * self._half, 1), 0, 1)
        return np.where(self._smooth, ramp, above >= 0)

    def running(self, mass: Float[np.ndarray, " tiles"]) -> Float[np.ndarray, " k"]:
        """`share` times `mass`, summed over the tiles, for every level."""
        smooth = self._smooth
        total = _running(self._levels, self._centre[~smooth], mass[~smooth])
        levels = self._levels - self._levels[0]
        density = mass[smooth] / (2 * self._half[smooth])
        for side in (-1, 1):
            end = self._centre[smooth] - self._levels[0] + side * self._half[smooth]
            passed = levels * _running(levels, end, density) - _running(levels, end, density * end)
            total = total - side * passed
        return total
