"""The kernel estimate of a pattern's intensity."""

import numpy as np

from spjax.diagnostics.exploring import bandwidths
from spjax.diagnostics.exploring.bandwidths import RULES, AdaptiveSmoother
from spjax.diagnostics.kernel import CORRECTIONS, Smoother
from spjax.errors import InputError, check_choice, check_number, counted, warn
from spjax.geometry.maps import pixel_axes
from spjax.geometry.pattern import PointPattern, check_window
from spjax.results.checks.kernel_intensity import KernelIntensity


def kernel_intensity(
    pattern: PointPattern,
    bandwidth: float | str | None = None,
    correction: str = "diggle",
    *,
    grid: int | tuple[int, int] | None = None,
    adaptive: bool = False,
) -> KernelIntensity:
    """Estimate the intensity by smoothing the points with a Gaussian kernel.

    Before its edge correction the estimate is λ(u) = Σ k(u - xᵢ), for the kernel k.

    Args:
        pattern: one pattern. Marks are not used.
        bandwidth: the kernel's standard deviation. Or a rule: `"likelihood"`, the default, for
            the best leave-one-out likelihood; `"diggle"`, which shows clusters; and `"scott"` or
            `"cvl"`, Cronie and van Lieshout's, which show broad trends.
        correction: `"diggle"` divides each point's kernel by its share in the window, so that the
            map integrates to the count. `"uniform"` divides the estimate at each location by that
            share, and is unbiased for a constant intensity. `"none"` does neither.
        grid: the map's pixels a side; by default 256 along the longer one.
        adaptive: give each point its own bandwidth, narrower where points are dense (Abramson
            1982). `bandwidth` is then their geometric mean, and the pilot's.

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
    if adaptive and correction == "uniform":
        raise InputError('An adaptive kernel is corrected at each point. Use "diggle" or "none".')
    smoother = (AdaptiveSmoother if adaptive else Smoother)(pattern.window, correction)
    xy, copies = np.unique(pattern.xy, axis=0, return_counts=True)
    if bandwidth is None or isinstance(bandwidth, str):
        rule = bandwidth or "likelihood"
        check_choice("rule for the bandwidth", rule, RULES)
        if len(xy) < 2:
            raise InputError("Cross-validation needs two distinct points. State a bandwidth.")
        if len(xy) < len(pattern) and rule in ("likelihood", "diggle"):
            warn(
                f"The pattern has {counted(len(pattern) - len(xy), 'duplicated point')}, which "
                "would pull the "
                "bandwidth toward zero. Cross-validation leaves each point out with its duplicates."
            )
        bandwidth = {
            "likelihood": lambda: Smoother(pattern.window, correction).cross_validated(xy, copies),
            "diggle": lambda: bandwidths.berman_diggle(pattern.window, xy),
            "scott": lambda: bandwidths.scott(pattern.xy),
            "cvl": lambda: bandwidths.cronie_van_lieshout(pattern.window, xy, copies),
        }[rule]()
        if not bandwidth:
            raise InputError(
                "The points lie in a line, so that rule gives zero. State a bandwidth."
            )
    bandwidth = check_number("bandwidth", bandwidth)
    return KernelIntensity(bandwidth, pattern, smoother, axes)
