"""How the points depend on one covariate, and on each term of a formula."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spjax.api.checks.comparison import compare, wald
from spjax.api.exploring.tests import subject_of
from spjax.api.fitting import fitted
from spjax.diagnostics.exploring.baseline import Baseline, silverman, smoothed_ratio
from spjax.errors import InputError, check_level, hushed, warn
from spjax.geometry.pattern import PointPattern
from spjax.inference.engine.laplace.result import quantile
from spjax.models.base import with_trend
from spjax.models.formula import Formula
from spjax.models.formula.terms import parse
from spjax.results.checks.curve import Curve
from spjax.results.fit import Fit, check_fit, fitted_model
from spjax.results.methods.guards import checked_smoothing

if TYPE_CHECKING:
    import pandas as pd


def intensity_against(
    pattern: PointPattern | Fit,
    covariate: Any,
    values: ArrayLike | None = None,
    *,
    bandwidth: float | None = None,
    level: float = 0.95,
    replicate: int | None = None,
) -> Curve:
    """The intensity as a smooth function of one covariate (Baddeley and others 2012).

    It is the number of points near each value, over the area near it. For a pattern the band
    supposes independent points, and is too narrow if they cluster. Pass a cluster model's fit then:
    the curve is relative to a fit's intensity, and its band allows for the fitted dependence.
    Smoothing flattens a steep curve within a bandwidth of its ends, and the band does not show
    that.

    Args:
        pattern: one pattern, or a fit.
        covariate: a raster, a function of (x, y), `"x"`, `"y"`, or the name of one of the fit's.
        values: the covariate's. By default, 201 over its range.
        bandwidth: the Gaussian kernel's standard deviation. The default is Silverman's.
        level: the confidence level of the pointwise band.
        replicate: which pattern, counted from 0, if the fit has several.

    Returns:
        A `Curve` with `low` and `high`, whose `r` holds the covariate. It is NaN far from any value
        that the window has.

    Example:
        >>> curve = sp.intensity_against(trees, elev, [0.4, 1.6])
        >>> bool(curve.high[0] < curve.low[1])
        True
    """
    z = float(quantile(check_level(level), np.inf))
    options = checked_smoothing(values, bandwidth)
    baseline = Baseline(*subject_of(pattern, replicate), covariate)
    ratio = smoothed_ratio(baseline, *options)
    _, at_points, on_tiles, _ = baseline.values
    width = bandwidth or silverman(at_points, on_tiles)
    if bandwidth is None and 0 < np.ptp(np.quantile(on_tiles, [0.1, 0.5])) < width / 2:
        warn(
            "The covariate is so skewed that half the window lies within one bandwidth, and the "
            "curve is flattened there. Pass its logarithm."
        )
    name = "intensity" if baseline.fit is None else "observed over fitted"
    unit = len(baseline.xy) / baseline.tiling.area.sum() if baseline.fit is None else 1.0
    curves = ratio.value, np.ones(len(ratio.along)), np.sqrt(ratio.value / ratio.expected)
    value, theory, stderr, low, high = (unit * curve for curve in (*curves, *ratio.limits(z)))
    return Curve(name, ratio.along, value, theory, stderr, low, high, baseline.values.name)


def drop_terms(fit: Fit) -> "pd.DataFrame":
    """Test each term of the trend, given all the others. One that is in a product is kept.

    Each test is `sp.compare`'s, so it allows for clustering or interaction. Where the method has no
    ratio test, it is Wald's. A smooth or a random effect has the test of `fit.term_tests()`.

    Args:
        fit: one whose trend is a formula.

    Returns:
        A DataFrame with a row for each term: its `test`, `df`, `statistic` and `p_value`.

    Example:
        >>> table = sp.drop_terms(sp.fit(sp.Poisson("x + y"), trees))
        >>> table["test"].to_dict()
        {'x': 'ratio', 'y': 'ratio'}
    """
    import pandas as pd

    trend = check_fit(fit).model.trend
    if not (isinstance(trend, Formula) and fit.converged):
        raise InputError("drop_terms needs a fit that converged, with a formula as its trend.")
    terms = [[factor.name for factor in term] for term in parse(trend.text).terms]
    rows = {}
    for term in terms:
        if term and not any(set(term) < set(other) for other in terms):
            rows[":".join(term)] = _without(fit, term)
    if fitted_model(fit).terms:
        for name, (edf, p_value, _) in fit.term_tests().iterrows():
            rows[name] = "score", edf, np.nan, p_value
    columns = pd.Index(["test", "df", "statistic", "p_value"])
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)


def _without(fit: Fit, term: list[str]) -> tuple[str, float, float, float]:
    trend = fit.model.trend
    quoted = ":".join(
        factor if factor.isidentifier() or "(" in factor else f"`{factor}`" for factor in term
    )
    has_intercept = () in parse(trend.text).terms
    text = f"{trend.text} - {quoted}" + " + 1" * (not has_intercept and trend.bound.unit.any())
    model = with_trend(fitted_model(fit).request.model, Formula(text, priors=trend.priors))
    request = fitted_model(fit).request._replace(model=model)
    with hushed():  # they would be about a model never asked for
        smaller = fitted(request, fitted_model(fit).observations, typed=fitted_model(fit).is_typed)
    try:
        comparison = compare(smaller, fit)
    except InputError:
        extra = [name for name in trend.names if name not in smaller.params]
        if len(extra) != len(trend.names) - len(smaller.model.trend.names) or not extra:
            return "none", np.nan, np.nan, np.nan
        comparison = wald(fit, dict.fromkeys(extra, 0.0))
        return "Wald", comparison.df, comparison.statistic, comparison.p_value
    return (
        "Wald" if fitted_model(fit).latent else "ratio",
        comparison.df,
        comparison.statistic,
        comparison.p_value,
    )
