"""A kernel estimate of intensity."""

import weakref
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.diagnostics.kernel import Smoother
from spjax.geometry.pattern import PatternStack, PointPattern
from spjax.geometry.quadrature.coverage import cell_areas
from spjax.geometry.raster import Raster

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class KernelSettings(NamedTuple):
    """How a kernel map was made from the points `xy`, so that an envelope can make others."""

    xy: Float[np.ndarray, "n 2"]
    smoother: Smoother
    bandwidth: float
    axes: Any

    def saw(self, patterns: PatternStack) -> bool:
        """Whether any of the patterns' points went into the map."""
        return bool(np.isin(patterns.xy @ [1, 1j], self.xy @ [1, 1j]).any())

    def on_pixels(self, xy: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "ny nx"]:
        x, y = self.axes
        return self.smoother.on_cells(xy, np.ones(len(xy)), x, y, self.bandwidth)

    def at_own_points(self, patterns: PatternStack) -> Float[np.ndarray, " n"]:
        """Each pattern's own map, at its points."""
        x, y = self.axes
        values = [
            self.on_pixels(pattern.xy)[y.locate(pattern.xy[:, 1]), x.locate(pattern.xy[:, 0])]
            for pattern in patterns
        ]
        return np.concatenate(values)


_SETTINGS: weakref.WeakKeyDictionary[Raster, KernelSettings] = weakref.WeakKeyDictionary()


def kernel_settings(source: Any) -> KernelSettings | None:
    """The settings, if `source` is the `map` of a kernel estimate."""
    return _SETTINGS.get(source) if isinstance(source, Raster) else None


@dataclass(frozen=True, eq=False)
class KernelIntensity:
    """A kernel estimate, as `sp.kernel_intensity` returns it.

    Attributes:
        bandwidth: the Gaussian kernel's standard deviation.

    Example:
        >>> smooth = sp.kernel_intensity(trees, 1.5, grid=20)
        >>> smooth.bandwidth, len(smooth.at_points) == len(trees)
        (1.5, True)
    """

    bandwidth: float
    _pattern: PointPattern = field(repr=False)
    _smoother: Smoother = field(repr=False)
    _axes: Any = field(repr=False)

    @cached_property
    def at_points(self) -> Float[np.ndarray, " n"]:
        """The estimate at each point from the others, leaving out its duplicates too."""
        xy, which, copies = np.unique(
            self._pattern.xy, axis=0, return_inverse=True, return_counts=True
        )
        return self._smoother.left_out(xy, copies, self.bandwidth)[which.ravel()]

    @cached_property
    def map(self) -> Raster:
        """The estimate's mean over each pixel. It is NaN outside the window."""
        x, y = self._axes
        window = self._pattern.window
        settings = KernelSettings(self._pattern.xy, self._smoother, self.bandwidth, self._axes)
        inside = cell_areas(window, (x, y)) > 0
        values = np.where(inside, settings.on_pixels(self._pattern.xy), np.nan)
        raster = Raster(values, x=x.centres, y=y.centres, crs=window.crs)
        _SETTINGS[raster] = settings
        return raster

    def plot(self) -> "Figure":
        """Plot the map, under the points.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = sp.kernel_intensity(trees, 1.5, grid=20).plot()
        """
        from spjax.plot.maps import map_figure

        return map_figure(self.map, self._pattern, f"intensity, bandwidth {self.bandwidth:.3g}")
