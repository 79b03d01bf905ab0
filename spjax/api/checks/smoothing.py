"""The kernel estimate of a pattern's intensity."""

import numpy as np

from spjax.diagnostics.kernel import CORRECTIONS, Smoother
from spjax.errors import InputError, check_choice, check_number, counted, warn
from spjax.geometry.maps import pixel_axes
from spjax.geometry.pattern import PointPattern, check_window
from spjax.results.checks.kernel_intensity import KernelIntensity


def kernel_intensity(
    pattern: PointPattern,
    bandwidth: float | None = None,
    correction: str = "diggle",
    *,
    grid: int | tuple[int, int] | None = None,
) -> KernelIntensity:
    """Estimate the intensity by smoothing the points with a Gaussian kernel.

    Before its edge correction the estimate is λ(u) = Σ k(u - xᵢ), for the kernel k.

    Args:
        pattern: one pattern. Marks are not used.
        bandwidth: the kernel's standard deviation. By default it is the one with the highest
            leave-one-out likelihood.
        correction: `"diggle"` divides each point's kernel by its share in the window, so that the
            map integrates to the count. `"uniform"` divides the estimate at each location by that
            share, and is unbiased for a constant intensity. `"none"` does neither.
        grid: the map's pixels a side; by default 256 along the longer one.

    Returns:
        The `map`, the leave-one-out values `at_points`, and the `bandwidth`.

    Example:
        >>> smooth = sp.kernel_intensity(trees, 1.5, grid=20)
        >>> round(smooth.map.values.mean() * window.area) == len(trees)
        True
    """
    if not isinstance(pattern, PointPattern):
        raise InputError(f"kernel_intensity takes one PointPattern; got {type(pattern).__name__}.")
    check_choice("correction", correction, CORRECTIONS)
    axes = pixel_axes(check_window(pattern.window), grid)
    smoother = Smoother(pattern.window, correction)
    xy, which, copies = np.unique(pattern.xy, axis=0, return_inverse=True, return_counts=True)
    if bandwidth is None:
        if len(xy) < 2:
            raise InputError("Cross-validation needs two distinct points. State a bandwidth.")
        if len(xy) < len(pattern):
            warn(
                f"The pattern has {counted(len(pattern) - len(xy), 'duplicated point')}, which "
                "would pull the "
                "bandwidth toward zero. Cross-validation leaves each point out with its duplicates."
            )
        bandwidth = smoother.cross_validated(xy, copies)
    bandwidth = check_number("bandwidth", bandwidth)
    return KernelIntensity(
        bandwidth, smoother.left_out(xy, copies, bandwidth)[which.ravel()], pattern, smoother, axes
    )
