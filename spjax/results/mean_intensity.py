"""The intensity of a fitted model, with any Monte Carlo error."""

from dataclasses import dataclass, field

from spjax.geometry.raster import Raster


@dataclass(frozen=True)
class MeanIntensity:
    """Expected points for each unit of area.

    Attributes:
        mean, map: over the whole window, and by pixel. There is no map outside the plane.
        error, error_map: their Monte Carlo standard errors; NaN and None for an approximation.
    """

    mean: float
    error: float
    map: Raster | None = field(repr=False)
    error_map: Raster | None = field(repr=False)
