"""Simple tests of a pattern against a constant intensity, or of a fit against its own."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.keys import check_key, generator
from spjax.diagnostics.exploring.baseline import Baseline
from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.spacing import nearest
from spjax.errors import InputError, check_choice, check_count, counted, warn
from spjax.geometry.maps import pixel_axes
from spjax.geometry.observations import Observations, PatternGroup
from spjax.geometry.pattern import PointPattern
from spjax.geometry.quadrature.coverage import cell_areas
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.results.checks.test import HypothesisTest
from spjax.results.fit import Fit, fitted_model

_MOST_FITTED_QUADRATS = 400  # their covariance is a dense matrix
_DRAWS = 9999  # so that a p-value is a multiple of 1 / 10,000


def subject_of(
    given: Fit | PointPattern, replicate: int | None
) -> tuple[PatternGroup, FittedModel | None]:
    if isinstance(given, Fit):
        if not given.converged:
            raise InputError("The fit did not converge, so it cannot be checked.")
        return fitted_model(given).replicate(replicate), fitted_model(given)
    if not isinstance(given, PointPattern):
        raise InputError(f"Expected one PointPattern or a fit; got {type(given).__name__}.")
    if replicate is not None:
        raise InputError("replicate is for a fit to several patterns. Leave it out.")
    return Observations.bind(given, times="ignore")[0], None


def _by_side(lower: float, upper: float, alternative: str, names: tuple[str, str]) -> float:
    """A p-value, from the chances of a statistic as low and as high."""
    check_choice("alternative", alternative, ("two-sided", *names))
    sides = {"two-sided": 2 * min(lower, upper), names[0]: lower, names[1]: upper}
    return float(min(sides[alternative], 1))


def _normal(z: float) -> tuple[float, float]:
    return math.erfc(-z / math.sqrt(2)) / 2, math.erfc(z / math.sqrt(2)) / 2


def quadrat_test(
    pattern: PointPattern | Fit,
    grid: int | tuple[int, int] = 5,
    *,
    alternative: str = "two-sided",
    replicate: int | None = None,
) -> HypothesisTest:
    """Pearson's χ² test of the counts in a grid of quadrats.

    For a fit, the p-value allows for the trend's estimation and for any clustering or interaction,
    so the statistic is not quite χ² on `df`. Quadrats that expect next to no points are joined. A
    point on a line goes to the quadrat below or left.

    Args:
        pattern: one pattern, to test for complete spatial randomness; or a fit.
        grid: quadrats a side, or (nx, ny), over the window's frame.
        alternative: `"clustered"` for counts that vary too much, `"regular"` for too little, or
            `"two-sided"`.
        replicate: which pattern, counted from 0, if the fit has several.

    Returns:
        The test, with rasters of the `observed` and `expected` counts.

    Example:
        >>> sp.quadrat_test(trees, 3).p_value < 0.05 < sp.quadrat_test(fit, 3).p_value
        True
    """
    from scipy.special import chdtr, chdtrc

    group, fit = subject_of(pattern, replicate)
    window = group.patterns.window
    shape = [check_count("grid", cells) for cells in np.broadcast_to(np.array(grid, object), 2)]
    x, y = pixel_axes(window, [max(cells, 2) for cells in shape])
    x, y = (
        axis if n > 1 else type(axis)(axis.edges[::2])
        for axis, n in zip((x, y), shape, strict=True)
    )
    baseline = None if fit is None else Baseline(group, fit, None)
    xy = group.patterns.xy if baseline is None else baseline.xy
    if baseline is None:
        expected = cell_areas(window, (x, y)).ravel() * len(xy) / window.area
    else:
        expected = baseline.fitted.in_cells(baseline.mass, x, y).ravel()

    def cell_of(places: np.ndarray) -> np.ndarray:
        both = zip((x, y), places.T, strict=True)
        column, row = (np.searchsorted(a.edges[1:-1] + 1e-9 * a.step, v) for a, v in both)
        return row * len(x) + column

    observed = np.bincount(cell_of(xy), minlength=len(expected))
    kept = expected > 1e-9 * expected.max()
    if kept.sum() < 2 or len(xy) < 2:
        raise InputError("The test needs two quadrats in the window, and two points.")
    pool = _pools(expected)
    seen, mean = (np.bincount(pool, counts) for counts in (observed, expected))
    if np.mean(mean < 5) > 0.2:
        warn(
            f"{counted((mean < 5).sum(), 'quadrat')} of {len(mean):,} expect under 5 points, so "
            "the p-value is rough. Use a smaller grid."
        )
    statistic = float(np.sum((seen - mean) ** 2 / mean))
    df = len(mean) - (1 if fit is None else int(fit.report.estimates.layout.in_trend.sum()))
    if df < 1:
        raise InputError("There are no more quadrats than the trend has terms. Use a larger grid.")
    tails = chdtr(df, statistic), chdtrc(df, statistic)
    if baseline is not None:
        if len(mean) > _MOST_FITTED_QUADRATS:
            raise InputError(
                f"A fit is tested in up to {_MOST_FITTED_QUADRATS} quadrats. Lower grid."
            )
        label = pool[cell_of(baseline.tiling.xy)]
        size = np.sqrt(np.maximum(np.bincount(label, baseline.mass, len(mean)), 1e-300))
        covariance = baseline.covariance(label, len(mean)) / size / size[:, None]
        tails = _weighted_tails(statistic, np.maximum(np.linalg.eigvalsh(covariance), 0))
    p_value = _by_side(*tails, alternative, ("regular", "clustered"))
    maps = [
        np.where(kept, counts, np.nan).reshape(len(y), len(x)) for counts in (observed, expected)
    ]
    return HypothesisTest(
        "quadrat", statistic, p_value, df, *(_raster(values, window) for values in maps)
    )


def _pools(expected: Float[np.ndarray, " quadrats"]) -> np.ndarray:
    """Each quadrat's number, once the nearly empty are joined. A point in one would rule χ²."""
    least = min(1, expected[expected > 0].mean() / 5)
    order = np.argsort(expected, kind="stable")
    joined = max(np.sum(expected < least), 1 + np.searchsorted(expected[order].cumsum(), least))
    return np.maximum(np.argsort(order) - joined + 1, 0)


def _raster(values: np.ndarray, window: Window) -> Raster:
    """A raster has two pixels a side or more, so a lone row or column is shown twice."""
    values = np.tile(values, np.where(np.array(values.shape) == 1, 2, 1))
    x, y = pixel_axes(window, values.shape[::-1])
    return Raster(values, x=x.centres, y=y.centres, crs=window.crs)


def _weighted_tails(statistic: float, weights: Float[np.ndarray, " k"]) -> tuple[float, float]:
    """For Σ weight × χ²₁, by Lugannani and Rice's saddlepoint formula (Kuonen 1999)."""
    from scipy.optimize import brentq

    statistic = max(statistic / weights.max(), 1e-6)
    weights = weights / weights.max()
    if abs(statistic / weights.sum() - 1) < 1e-3:
        statistic = 1.001 * weights.sum()
    limits = -len(weights) / statistic, 0.5 - 0.25 / max(statistic, 1)
    t: Any = brentq(lambda t: np.sum(weights / (1 - 2 * t * weights)) - statistic, *limits)
    w = math.copysign(math.sqrt(2 * t * statistic + np.log1p(-2 * t * weights).sum()), t)
    v = t * math.sqrt(2 * np.sum((weights / (1 - 2 * t * weights)) ** 2))
    return _normal(w + math.log(v / w) / w)


def clark_evans_test(
    pattern: PointPattern | Fit,
    *,
    alternative: str = "two-sided",
    n: int | None = None,
    key: PRNGKeyArray | None = None,
    replicate: int | None = None,
) -> HypothesisTest:
    """Clark and Evans's test of the mean distance to the nearest neighbour.

    The statistic is that mean over its expected value: under 1 for clustering, and over 1 for
    regularity. For a pattern in a rectangle the edge correction is Donnelly's. Otherwise both the
    expected value and the p-value come from simulations.

    Args:
        pattern: one pattern, to test for complete spatial randomness; or a fit.
        alternative: `"clustered"`, `"regular"` or `"two-sided"`.
        n: the number of simulations, by default 199. Give it to simulate in a rectangle too.
        key: their source of random numbers. The default is fixed.
        replicate: which pattern, counted from 0, if the fit has several.

    Returns:
        The test.

    Example:
        >>> found = sp.clark_evans_test(pines)
        >>> found.statistic > 1 and found.p_value < 0.05
        True
    """
    group, fit = subject_of(pattern, replicate)
    window, xy = group.patterns.window, group.patterns.xy
    count = len(xy)
    if count < 2:
        raise InputError(f"The test needs two points, and there is {counted(count, 'point')}.")
    names = "clustered", "regular"
    check_choice("alternative", alternative, ("two-sided", *names))

    def spacing(points: np.ndarray) -> float:
        return nearest(points, None, np.inf).mean() * len(points) ** (1 / window.dimension)

    is_compact = window.dimension == 2 and window.sides.min() ** 2 > 16 * window.area / count
    if fit is None and window.is_rectangle and is_compact and n is None and key is None:
        perimeter = 2 * window.sides.sum()
        mean = math.sqrt(window.area) / 2 + (0.0514 + 0.0412 / count**0.5) * perimeter / count**0.5
        variance = (
            0.0703 * window.area + 0.037 * perimeter * math.sqrt(window.area / count)
        ) / count
        observed = spacing(xy)
        p_value = _by_side(*_normal((observed - mean) / math.sqrt(variance)), alternative, names)
        return HypothesisTest("Clark-Evans", float(observed / mean), p_value)
    n = 199 if n is None else check_count("n", n, least=19)
    key = jax.random.key(0) if key is None else check_key(key)
    if isinstance(pattern, Fit):
        simulations = pattern.simulate(key, n, window=window, covariates=group.covariates)
        drawn = (simulation.xy for simulation in simulations)
    else:
        rng = generator(key)
        drawn = (window.place(rng.random((count, window.dimension + 1))) for _ in range(n))
    others = np.array([spacing(xy) for xy in drawn if len(xy) > 1])
    observed = spacing(xy)
    lower, upper = ((1 + np.sum(s * others <= s * observed)) / (1 + len(others)) for s in (1, -1))
    p_value = _by_side(lower, upper, alternative, names)
    return HypothesisTest("Clark-Evans", float(observed / others.mean()), p_value)


def berman_test(
    pattern: PointPattern | Fit,
    covariate: Any,
    *,
    ranks: bool = True,
    alternative: str = "two-sided",
    replicate: int | None = None,
) -> HypothesisTest:
    """Berman's test that the points lie no higher or lower on a covariate than expected.

    A pattern is tested against independent points. If they cluster, test a cluster model's fit.

    Args:
        pattern: one pattern, or a fit.
        covariate: a raster, a function of (x, y), `"x"`, `"y"`, or the name of one of the fit's.
        ranks: sum the covariate's ranks, as his Z₂ does; or with False its values, as Z₁ does.
        alternative: `"less"`, `"greater"` or `"two-sided"`.
        replicate: which pattern, counted from 0, if the fit has several.

    Returns:
        The test. Its statistic is standard normal, and allows for the trend's estimation.

    Example:
        >>> sp.berman_test(trees, elev).statistic > 3
        True
    """
    baseline = Baseline(*subject_of(pattern, replicate), covariate)
    at_points, on_tiles = baseline.ranks() if ranks else baseline.values[1:3]
    centre = np.average(on_tiles, weights=baseline.mass)
    variance = baseline.covariance(np.zeros(len(on_tiles), int), 1, on_tiles - centre)[0, 0]
    if variance < 1e-3 * baseline.mass @ (on_tiles - centre) ** 2:
        raise InputError(
            f"The trend already fits the mean of {baseline.values.name}. Use sp.cdf_test or "
            "fit.partial_residual."
        )
    z = float(np.sum(at_points - centre) / math.sqrt(variance))
    return HypothesisTest("Berman", z, _by_side(*_normal(z), alternative, ("less", "greater")))


def cdf_test(
    pattern: PointPattern | Fit, covariate: Any, *, replicate: int | None = None
) -> HypothesisTest:
    """Kolmogorov and Smirnov's test that a covariate has its expected distribution at the points.

    For a fit, or a covariate with many ties, the p-value is from the Gaussian limit of the counts
    in 48 classes. That allows for the trend's estimation, and for any clustering or interaction.

    Args:
        pattern: one pattern, to test against independent and uniform points; or a fit.
        covariate: a raster, a function of (x, y), `"x"`, `"y"`, or the name of one of the fit's.
        replicate: which pattern, counted from 0, if the fit has several.

    Returns:
        The test. Its statistic is the greatest gap between the two distribution functions.

    Example:
        >>> sp.cdf_test(trees, elev).p_value < 0.05 < sp.cdf_test(fit, "elev").p_value
        True
    """
    from scipy.special import kolmogorov

    baseline = Baseline(*subject_of(pattern, replicate), covariate)
    count = len(baseline.xy)
    at_points, on_tiles = baseline.ranks()
    largest_step = np.diff(np.unique(on_tiles)).max()
    if baseline.fit is None and (baseline.values.smooth or largest_step < 0.1 / math.sqrt(count)):
        gap = np.abs(np.sort(at_points) - (np.arange(count) + 0.5) / count).max() + 0.5 / count
        scale = math.sqrt(count) + 0.12 + 0.11 / math.sqrt(count)  # Stephens's, for few points
        return HypothesisTest("Kolmogorov-Smirnov", float(gap), float(kolmogorov(scale * gap)))
    of_points, label = baseline.classes()
    expected = np.bincount(label, baseline.mass)
    gap = np.abs(np.cumsum(np.bincount(of_points, minlength=len(expected)) - expected)).max()
    spectrum, vectors = np.linalg.eigh(baseline.covariance(label, len(expected)))
    if spectrum.max() < 1e-3 * expected.min():
        raise InputError(f"The trend fits every value of {baseline.values.name} exactly.")
    root = np.cumsum(vectors * np.sqrt(np.maximum(spectrum, 0)), axis=0)
    draws = np.abs(root @ np.random.default_rng(0).normal(size=(len(root), _DRAWS))).max(axis=0)
    p_value = (1 + np.sum(draws >= gap)) / (1 + _DRAWS)
    return HypothesisTest("Kolmogorov-Smirnov", float(gap / count), float(p_value))
