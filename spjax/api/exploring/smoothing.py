"""Kernel means of the points' types and marks."""

import math

import numpy as np
from jaxtyping import Float

from spjax.arguments import Grid, Mark
from spjax.bounds import check_limit
from spjax.diagnostics.exploring.bandwidths import NeighbourSums, least, sums_on_pixels
from spjax.display import Drawn
from spjax.errors import InputError, check_number, warn
from spjax.geometry.features.tables import cases_and_controls
from spjax.geometry.maps import pixel_axes
from spjax.geometry.pattern import PatternStack, PointPattern, check_window, type_codes
from spjax.geometry.quadrature.coverage import cell_areas
from spjax.geometry.raster import Raster
from spjax.results.checks.risk import RelativeRisk, SmoothedMarks

_FAINTEST = math.exp(-(8**2) / 2)
_PIXELS = 128  # along a map's longer side
_MAPS_A_TYPE = 5  # that a relative risk holds at once


def numeric_marks(pattern: Drawn) -> Float[np.ndarray, " n"]:
    if not isinstance(pattern, PointPattern) or pattern.marks is None or pattern.levels:
        raise InputError("This needs one pattern with a number as each point's mark.")
    if len(pattern) < 2:
        raise InputError("This needs two points or more.")
    return np.asarray(pattern.marks, float)


class _Means:
    """Sums of some columns over the points, by distinct place."""

    def __init__(
        self, pattern: PointPattern, columns: Float[np.ndarray, "n k"], grid: Grid | None
    ) -> None:
        self.window = window = check_window(pattern.window)
        self._axes = pixel_axes(window, grid, _PIXELS)
        self._xy, which = np.unique(pattern.xy, axis=0, return_inverse=True)
        self.which = which.ravel()
        if len(self._xy) < 2:
            raise InputError("This needs points at two places or more.")
        self.totals = np.column_stack([np.bincount(self.which, column) for column in columns.T])
        self.left_out = NeighbourSums(window, self._xy, self.totals)

    def on_pixels(self, bandwidth: float) -> Float[np.ndarray, "k ny nx"]:
        x, y = self._axes
        sums = sums_on_pixels(self._xy, self.totals, x, y, bandwidth)
        is_known = (cell_areas(self.window, (x, y)) > 0) & (sums.max(axis=0) > _FAINTEST)
        return np.where(is_known, sums, np.nan)

    def raster(self, values: np.ndarray) -> Raster:
        x, y = self._axes
        return Raster(values, x=x.centres, y=y.centres, crs=self.window.crs)


def relative_risk(
    pattern: PointPattern,
    case: Mark | None = None,
    bandwidth: float | None = None,
    *,
    control: Mark | None = None,
    grid: int | tuple[int, int] | None = None,
) -> RelativeRisk:
    """How the chance that a point is a case, or of any one type, varies over the window.

    It is the ratio of kernel estimates with one bandwidth, so the population's own density and the
    edge both cancel. For covariates, fit `sp.CaseControl`.

    Args:
        pattern: points with two or more types.
        case: the type of the cases. With three types or more, leave it out to plot them all;
            `probability` is then for the last.
        bandwidth: the Gaussian kernel's standard deviation. By default it is the one whose
            leave-one-out probabilities have the highest likelihood.
        control: one type to set the cases against, leaving the others out.
        grid: pixels a side, or (nx, ny). By default there are 128 along the longer side.

    Returns:
        A `RelativeRisk`, with its maps and its test.

    Example:
        >>> sides = np.where(trees.xy[:, 0] < 5, "healthy", "sick")
        >>> risk = sp.relative_risk(sp.PointPattern(trees.xy, window, sides), "sick", 1.0)
        >>> bool(risk.probability(1, 5) < 0.01), risk.test(key).p_value
        (True, 0.005)
    """
    levels = getattr(pattern, "levels", None) or ("",)
    if case is None and (len(levels) == 2 or control is not None):
        raise InputError(f"Say which of {list(levels)} are the cases, with case=.")
    name = levels[-1] if case is None else str(case)
    is_case, is_control = cases_and_controls(pattern, name, control)
    marks = np.asarray(pattern.marks)[is_case | is_control]
    seen = set(np.unique(marks).tolist())
    present = [level for level in levels if level in seen]
    pixels = math.prod(map(len, pixel_axes(check_window(pattern.window), grid, _PIXELS)))
    what = f"A risk for each of {len(present):,} types, at each pixel and each point,"
    remedy = "Check that the marks are types, and not identifiers; merge rare types; or lower grid="
    check_limit("pixels", len(present) * (_MAPS_A_TYPE * pixels + len(marks)), what, remedy)
    if control is None and len(present) < len(levels):
        warn(f"There are no points of {sorted({*levels} - {*present})}, which get no map.")
    pattern = PointPattern(pattern.xy[is_case | is_control], pattern.window, marks, levels=present)
    code = type_codes(PatternStack.of([pattern]), pattern.levels)
    means = _Means(pattern, 1.0 * (code[:, None] == np.arange(len(present))), grid)

    def loss(width: float) -> float:
        sums = means.left_out(width) + 1e-300
        return -np.sum(means.totals * np.log(sums / sums.sum(axis=1, keepdims=True)))

    low, high = means.left_out.limits
    tried = tuple(np.geomspace(max(2 * low, high / 40), high / 2, 5)) if bandwidth is None else ()
    bandwidth = (
        least(loss, low, high) if bandwidth is None else check_number("bandwidth", bandwidth)
    )
    sums = means.on_pixels(bandwidth)
    counts = means.totals.sum(axis=0)
    probabilities = {}
    log_ratios = {}
    # The others are summed from both ends. The total less a type's own would lose their far tails.
    before, after = (np.cumsum(np.r_[0 * sums[:1], part[:-1]], 0) for part in (sums, sums[::-1]))
    for k, level in enumerate(present):
        others = before[k] + after[-1 - k]
        probabilities[level] = means.raster(sums[k] / (sums[k] + others))
        log_ratios[level] = means.raster(np.log(sums[k] / others * (len(code) / counts[k] - 1)))
    shown = tuple(present) if case is None and len(present) > 2 else (name,)
    return RelativeRisk(bandwidth, name, probabilities, log_ratios, pattern, shown, tried)


def smooth_marks(
    pattern: PointPattern,
    bandwidth: float | None = None,
    *,
    grid: int | tuple[int, int] | None = None,
) -> SmoothedMarks:
    """The mean of the marks near each place, with Gaussian weights (Nadaraya and Watson's).

    Args:
        pattern: points with a number as each one's mark.
        bandwidth: the kernel's standard deviation. By default it is the one with the least
            leave-one-out squared error.
        grid: pixels a side, or (nx, ny). By default there are 128 along the longer side.

    Returns:
        The `map`, the leave-one-out means `at_points`, and the `bandwidth`.

    Example:
        >>> sized = sp.PointPattern(trees.xy, window, trees.xy[:, 0])
        >>> sp.smooth_marks(sized).map([2, 8], [5, 5]).argmax().item()
        1
    """
    marks = numeric_marks(pattern)
    low, span = marks.min(), np.ptp(marks) or 1.0
    scaled = (marks - low) / span
    means = _Means(pattern, np.c_[np.ones(len(marks)), scaled], grid)

    def left_out(width: float) -> np.ndarray:
        weight, total = means.left_out(width)[means.which].T
        return np.clip(total / weight, 0, 1)

    if bandwidth is None:
        bandwidth = least(
            lambda bandwidth: np.sum((left_out(bandwidth) - scaled) ** 2), *means.left_out.limits
        )
    bandwidth = check_number("bandwidth", bandwidth)
    weight, total = means.on_pixels(bandwidth)
    smooth = means.raster(low + span * total / weight)
    return SmoothedMarks(bandwidth, smooth, low + span * left_out(bandwidth), pattern)
