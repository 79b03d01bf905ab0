"""A prediction with its interval."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic, TypeVar

from spjax.errors import InputError
from spjax.geometry.raster import Raster

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Value = TypeVar("Value", float, Raster)


@dataclass(frozen=True, eq=False)
class Band(Generic[Value]):
    """A prediction with its interval: rasters from `predict_interval`, or else numbers.

    The interval is for the mean, and not for a new count. It is built on the log scale.

    Attributes:
        value: the prediction.
        stderr: its standard error. One that is absent is NaN, and a warning says why.
        low: the lower limit.
        high: the upper limit.
        error: the Monte Carlo error of a simulated `value`, which `stderr` includes.

    Example:
        >>> count = fit.expected_count()
        >>> count.low < len(trees) < count.high
        True
    """

    value: Value
    stderr: Value
    low: Value
    high: Value
    error: float = field(default=0.0, repr=False)

    def plot(self) -> "Figure":
        """The maps of `value` and `stderr`.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.predict_interval().plot()
        """
        from spjax.plot.objects import rasters_figure

        if not (isinstance(self.value, Raster) and isinstance(self.stderr, Raster)):
            raise InputError("This band is a number, and has no map.")
        return rasters_figure({"estimate": self.value, "standard error": self.stderr})


def band_of_maps(maps: Iterable[Raster]) -> Band[Raster]:
    value, stderr, low, high = maps
    return Band(value, stderr, low, high)
