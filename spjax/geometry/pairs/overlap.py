"""A window's set covariance at many shifts at once."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from spjax.geometry.quadrature.coverage import cell_areas
from spjax.geometry.window import Window
from spjax.numerics.axis import Axis

_CELLS = 768


def set_covariance_lookup(
    window: Window, reach: float
) -> Callable[[Float[np.ndarray, "n d"]], Float[np.ndarray, " n"]]:
    """A fast function from shifts v, no longer than `reach`, to the area of W ∩ (W + v).

    It is exact on a rectangle. On a polygon it interpolates the autocorrelation of the exact
    cell areas of a 768 × 768 lattice, which is typically within 0.1% of the window's area.
    """
    if window.is_rectangle:
        return window.set_covariance
    from scipy import fft, ndimage

    axes = tuple(
        Axis.regular(a, b, _CELLS) for a, b in zip(window.lower, window.upper, strict=True)
    )
    step = window.sides / _CELLS
    lags = np.minimum(np.ceil(reach / step).astype(int) + 1, _CELLS)
    shape = [fft.next_fast_len(_CELLS + int(lag), real=True) for lag in lags[::-1]]
    spectrum = np.asarray(fft.rfft2(cell_areas(window, axes), shape))
    circular = np.asarray(fft.irfft2(np.abs(spectrum) ** 2, shape)) / np.prod(step)
    table = circular[np.ix_(*(np.arange(-lag, lag + 1) for lag in lags[::-1]))]
    table[lags[1], lags[0]] = window.area  # cells on the boundary blur the peak

    def lookup(shift: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        position = (shift / step + lags).T[::-1]
        return np.maximum(ndimage.map_coordinates(table, position, order=1), 0)

    return lookup
