"""The intensity of a fitted model, with any Monte Carlo error."""

from dataclasses import dataclass, field

from spjax.geometry.raster import Raster


@dataclass(frozen=True)
class MeanIntensity:
    """Expected points per unit area, from `fit.intensity` or `fit.simulated_intensity`.

    Attributes:
        mean: over the whole window.
        error: its Monte Carlo standard error, or NaN if nothing was simulated.
        map: the intensity by pixel, or None if the window is not plane.
        error_map: the map's Monte Carlo standard errors, or None if nothing was simulated.

    Example:
        >>> round(fit.intensity().mean, 1)
        1.8
    """

    mean: float
    error: float
    map: Raster | None = field(repr=False)
    error_map: Raster | None = field(repr=False)
