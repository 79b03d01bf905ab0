"""A map of numbers or of categories, on pixels."""

import copy
import weakref
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from spjax.display import Drawn
from spjax.errors import InputError, as_floats, check_choice
from spjax.geometry import systems
from spjax.geometry.labels import check_levels
from spjax.geometry.window import Window
from spjax.numerics.axis import ON_EDGE, Axis

_NEIGHBOURS = (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)
_MOST_RESAMPLED = 1 << 22
_RESAMPLED: Any = weakref.WeakKeyDictionary()  # each raster's latest, with its window


class Raster(Drawn):
    """A map in which `values[i, j]` belongs to the pixel centred at (x[j], y[i]).

    `x` and `y` may each rise or fall. The raster keeps them rising, and flips `values` to match.
    Call it, as `raster(x, y)`, for its values at locations.

    Args:
        values: numbers, with NaN for missing; or, with `levels`, codes from 0, with -1 for missing.
        x: the centres of the columns.
        y: the centres of the rows.
        levels: the categories' names. The first is a model's baseline.
        interpolation: `"nearest"` pixel, or `"linear"` between the four nearest centres.
        crs: the coordinate system. The raster is resampled if it meets a window in another.

    Example:
        >>> wet = sp.Raster([[1, 2], [3, 4]], x=[2.5, 7.5], y=[2.5, 7.5])
        >>> float(wet(8, 1))
        2.0
        >>> sp.Raster([[0, 1], [1, 1]], x=[2.5, 7.5], y=[2.5, 7.5], levels=["clay", "sand"])
        Raster(2 × 2 pixels over [0, 10] × [0, 10]: clay, sand)
    """

    def __init__(
        self,
        values: ArrayLike,
        *,
        x: ArrayLike,
        y: ArrayLike,
        levels: Sequence[Any] | None = None,
        interpolation: Literal["nearest", "linear"] = "nearest",
        crs: Any = None,
    ) -> None:
        check_choice("interpolation", interpolation, ("nearest", "linear"))
        columns, flip_x = Axis.from_centres("x", x)
        rows, flip_y = Axis.from_centres("y", y)
        values = as_floats("values (for categories, give codes and levels)", values)
        shape = len(rows), len(columns)
        if values.shape != shape:
            remedy = " Transpose it." if values.shape == shape[::-1] else ""
            raise InputError(
                f"values must have shape (len(y), len(x)) = {shape}; got {values.shape}.{remedy}"
            )
        self.levels = None if levels is None else check_levels(levels)
        if self.levels is not None:
            if interpolation != "nearest":
                raise InputError('Categories cannot be interpolated. Use interpolation="nearest".')
            values = _codes(values, len(self.levels))
        self.values = np.ascontiguousarray(values[flip_y, flip_x])
        self.x = np.array(x, float)[flip_x]
        self.y = np.array(y, float)[flip_y]
        self.axes = columns, rows
        self.interpolation = interpolation
        self.crs = systems.as_system(crs)

    @property
    def missing(self) -> np.ndarray:
        """Which pixels have no value."""
        return np.isnan(self.values) if self.levels is None else self.values < 0

    def __call__(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """The values at locations (x, y). Beyond the pixels they are missing."""
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        columns, rows = self.axes
        covered = columns.covers(x) & rows.covers(y)
        if not covered.all():
            x = np.where(covered, x, self.x[0])
            y = np.where(covered, y, self.y[0])
        values = self.values[rows.locate(y), columns.locate(x)]
        if self.interpolation == "linear":
            blend = self._blend(x, y)
            values = np.where(np.isnan(blend), values, blend)
        return np.where(covered, values, np.nan if self.levels is None else -1)

    def _blend(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        j, s = _between(self.x, x)
        i, t = _between(self.y, y)
        v = self.values
        lower = (1 - s) * v[i, j] + s * v[i, j + 1]
        return (1 - t) * lower + t * ((1 - s) * v[i + 1, j] + s * v[i + 1, j + 1])

    def extended_to(self, window: Window) -> "Raster":
        """This raster, carried to the window's boundary where it stops under a pixel short.

        That happens at the raster's frame, and wherever a map clipped to the window has lost a
        pixel whose centre is just outside. Gaps inside the window stay missing.

        Args:
            window: the window to reach. If it is in another coordinate system, the raster is
                resampled into that one first.

        Returns:
            A new raster.

        Example:
            >>> elev.extended_to(sp.Window.rectangle(0, 10.2, 0, 10))
            Raster(20 × 20 pixels over [0, 10.2] × [0, 10]: numbers)
        """
        if window.differs_from(self.crs, "A raster"):
            if _RESAMPLED.get(self, (None,))[0] != (window, window.crs):
                _RESAMPLED[self] = (window, window.crs), self._resampled(window)
            return _RESAMPLED[self][1].extended_to(window)
        result = copy.copy(self)
        axes = []
        for axis, low, high in zip(self.axes, window.lower, window.upper, strict=True):
            edges = axis.edges.copy()
            if 0 < edges[0] - low < axis.widths[0] * (1 - ON_EDGE):
                edges[0] = low
            if 0 < high - edges[-1] < axis.widths[-1] * (1 - ON_EDGE):
                edges[-1] = high
            axes.append(Axis(edges))
        result.axes = axes[0], axes[1]

        missing = self.missing
        if missing.any():
            known = np.pad(~missing, 1)
            ny, nx = missing.shape
            beside = [known[1 + i : 1 + i + ny, 1 + j : 1 + j + nx] for i, j in _NEIGHBOURS]
            row, column = np.nonzero(missing & np.any(beside, axis=0))
            outside = ~window.contains(np.c_[self.x[column], self.y[row]])
            row = row[outside]
            column = column[outside]
            step = np.array(_NEIGHBOURS)[np.argmax([b[row, column] for b in beside], axis=0)]
            result.values = self.values.copy()
            result.values[row, column] = self.values[row + step[:, 0], column + step[:, 1]]
        return result

    def _resampled(self, window: Window) -> "Raster":
        """Over the window's frame, on pixels half as wide, so that few places change pixel."""
        centre = (window.lower + window.upper) / 2
        nudge = 1e-3 * window.sides.min()
        here, *near = systems.transformed(centre + nudge * np.eye(3, 2, -1), window.crs, self.crs)
        speed = np.linalg.norm((near - here) / [axis.step for axis in self.axes], axis=1) / nudge
        cells = np.maximum(2 * np.nan_to_num(speed, posinf=0) * window.sides, 64)
        cells = np.maximum(cells * min((_MOST_RESAMPLED / cells.prod()) ** 0.5, 1), 2).astype(int)
        ends = zip(window.lower, window.upper, cells, strict=True)
        x, y = (Axis.regular(*limits).centres for limits in ends)
        xy = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        across, up = systems.transformed(xy, window.crs, self.crs).T
        if systems.in_degrees(self.crs):  # longitudes may run from 0 to 360
            with np.errstate(invalid="ignore"):
                across = (across - self.axes[0].edges[0]) % 360 + self.axes[0].edges[0]
        values = self(across, up).reshape(len(y), len(x))
        attributes = vars(self)
        options: Any = {name: attributes[name] for name in ("levels", "interpolation")}
        return Raster(values, x=x, y=y, crs=window.crs, **options)

    def to_frame(self) -> Any:
        """The pixels, as a table.

        Returns:
            A DataFrame with `x`, `y` and `value` for each pixel that has one.

        Example:
            >>> elev.to_frame().shape
            (400, 3)
        """
        import pandas as pd

        rows, columns = np.nonzero(~self.missing)
        values = self.values[rows, columns]
        values = (
            values
            if self.levels is None
            else pd.Categorical.from_codes(values, pd.Index(self.levels))
        )
        return pd.DataFrame({"x": self.x[columns], "y": self.y[rows], "value": values})

    def carried_over(self, window: Window, larger: Window) -> "Raster":
        """This raster over a `larger` window: beyond `window`, gaps take the nearest value.

        Args:
            window: the region surveyed. Gaps inside it stay missing.
            larger: the region to reach. The outermost pixels are stretched to its frame, on each
                side where they reach that of `window`.

        Returns:
            A new raster.

        Example:
            >>> elev.carried_over(window, window.frame(2))
            Raster(20 × 20 pixels over [-2, 12] × [-2, 12]: numbers)
        """
        from scipy.ndimage import distance_transform_edt

        result = copy.copy(self)
        missing = self.missing
        if missing.any() and not missing.all():
            spacing = [axis.step for axis in self.axes[::-1]]
            nearest: Any = distance_transform_edt(missing, spacing, False, return_indices=True)
            row, column = np.nonzero(missing)
            outside = ~window.contains(np.c_[self.x[column], self.y[row]])
            row = row[outside]
            column = column[outside]
            result.values = self.values.copy()
            result.values[row, column] = self.values[tuple(nearest[:, row, column])]
        axes = [Axis(axis.edges.copy()) for axis in self.axes]
        for k, axis in enumerate(axes):
            # A side that stops short of the window itself is a real gap, and stays one.
            first, last = axis.covers(np.array([window.lower[k], window.upper[k]]))
            low = min(axis.edges[0], larger.lower[k]) if first else axis.edges[0]
            high = max(axis.edges[-1], larger.upper[k]) if last else axis.edges[-1]
            axes[k] = Axis(np.r_[low, axis.edges[1:-1], high])
        result.axes = axes[0], axes[1]
        return result

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        kind = "numbers" if self.levels is None else ", ".join(self.levels)
        frame = " × ".join(f"[{a.edges[0]:.10g}, {a.edges[-1]:.10g}]" for a in self.axes)
        return f"Raster({len(self.x)} × {len(self.y)} pixels over {frame}: {kind})"


def _codes(values: np.ndarray, levels: int) -> np.ndarray:
    values = np.where(np.isnan(values), -1, values)
    bad = (values != np.round(values)) | (values < -1) | (values >= levels)
    if bad.any():
        raise InputError(
            f"With {levels} levels, codes are whole numbers from 0 to {levels - 1}, or -1 for "
            f"missing; found {values[bad][0]:g}. Codes that start at 1 need 1 subtracted."
        )
    return values.astype(np.int32)


def _between(centres: Float[np.ndarray, " k"], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    position = np.interp(values, centres, np.arange(len(centres)))
    cell = np.minimum(position.astype(np.intp), len(centres) - 2)
    return cell, position - cell
