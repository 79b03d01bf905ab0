"""Measurements at sample sites, as a covariate."""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.errors import warn
from spjax.geometry import systems
from spjax.geometry.features.base import Features
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window

METHODS = "spline", "inverse-distance", "nearest"
_PIXELS = 256
_NEIGHBOURS = 24
_MOST_IN_ONE_SPLINE = 2000  # samples; one spline's solve costs their cube


class Samples(Features):
    """A model reads a smooth one from a map of its window, which is made once."""

    def __init__(
        self,
        xy: Float[np.ndarray, "n 2"],
        values: np.ndarray,
        levels: tuple[str, ...] | None,
        crs: str | None,
        method: str,
    ) -> None:
        self.xy = xy
        self.values = values
        self.levels = levels
        self.crs = crs
        self.method = method
        self._last: tuple[Window, Any] | None = None

    def extended_to(self, window: Window) -> Features | Raster:
        if self._last is None or self._last[0] != window:
            samples = self
            if window.differs_from(self.crs, "The sample sites"):
                xy = systems.transformed(self.xy, self.crs, window.crs)
                samples = Samples(xy, self.values, self.levels, window.crs, self.method)
            samples._check_reach(window)
            self._last = window, samples if self.method == "nearest" else samples._mapped(window)
        return self._last[1]

    def _check_reach(self, window: Window) -> None:
        low, high = self.xy.min(axis=0), self.xy.max(axis=0)
        if (np.maximum(low - window.lower, window.upper - high) > high - low).any():
            warn(
                f"The sample sites cover only a small part of {window}, so the rest of the "
                "covariate is a guess. Check their coordinates, or crop the pattern."
            )

    def _mapped(self, window: Window) -> Raster:
        side = max(_PIXELS, 4 * int(len(self.xy) ** 0.5))
        shape = np.maximum(np.round(side * window.sides / window.sides.max()), 8).astype(int)
        x, y = (
            low + (np.arange(n) + 0.5) * length / n
            for low, length, n in zip(window.lower, window.sides, shape, strict=True)
        )
        return Raster(self(*np.meshgrid(x, y)), x=x, y=y, interpolation="linear", crs=window.crs)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.xy)

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import RBFInterpolator

        neighbours = _NEIGHBOURS if len(self.xy) > _MOST_IN_ONE_SPLINE else None
        return RBFInterpolator(self._scaled(self.xy), self.values, neighbours)

    def _scaled(self, xy: np.ndarray) -> np.ndarray:
        return (xy - self.xy.mean(axis=0)) / np.ptp(self.xy, axis=0).max()

    def __call__(self, *axes: Any) -> np.ndarray:
        xy = np.stack(np.broadcast_arrays(*axes), axis=-1).astype(float)
        if self.method == "nearest":
            return self.values[self._tree.query(xy)[1]]
        if self.method == "spline":
            values = self._spline(self._scaled(xy.reshape(-1, 2))).reshape(xy.shape[:-1])
            return values.clip(self.values.min(), self.values.max())
        distance, site = self._tree.query(xy, min(len(self.xy), _NEIGHBOURS))
        weight = 1 / np.maximum(distance, 1e-9 * distance[..., -1:]) ** 2
        return (weight * self.values[site]).sum(axis=-1) / weight.sum(axis=-1)

    def __repr__(self) -> str:
        return f"Samples({len(self.xy):,} sites, by {self.method})"
