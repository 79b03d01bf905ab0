"""A fitted trend, at locations or as a map."""

import numbers

import numpy as np
from jaxtyping import Float

from spjax.arguments import Mark
from spjax.errors import InputError, unknown_name, warn
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.predictors import Predictors, complete
from spjax.models.formula import Formula
from spjax.models.trends.base import AnyTrend, log_trend_on_host


def chosen_marks(predictors: Predictors, marks: Mark | None) -> tuple[np.ndarray, np.ndarray]:
    """The one mark asked for, with weight 1; or for None, the quadrature over all marks."""
    types = predictors.types or ()
    if marks is None:
        return predictors.marks
    if predictors.reference is not None:
        if not (isinstance(marks, numbers.Real) and np.isfinite(float(marks))):
            raise InputError(f"This model's marks are numbers; got marks={marks!r}.")
        return np.array([float(marks)]), np.ones(1)
    if str(marks) not in types:
        raise unknown_name("type of point in the trend", marks, types)
    return np.array([types.index(str(marks))], np.int32), np.ones(1)


def with_mark(sites: Sites, predictors: Predictors, mark: float) -> Sites:
    return sites.with_marks(np.full(len(sites.xy), mark)) if MARKS in predictors.used else sites


def trend_on(trend: AnyTrend, sites: Sites) -> Float[np.ndarray, " m"]:
    """exp(trend), and NaN on a level that has no coefficient."""
    with np.errstate(invalid="ignore"):
        value = np.exp(log_trend_on_host(trend, sites))
    unseen = trend.bound.unseen(sites) if isinstance(trend, Formula) else {}
    for factor, where in unseen.items():
        value[where] = np.nan
        warn(f"{factor} has a level that the fit never saw; {where.sum():,} predictions are NaN.")
    for term in trend.bound.latent if isinstance(trend, Formula) else ():
        doubt = term.doubt(sites)
        if doubt:
            warn(doubt)
    return value


def trend_by_mark(
    trend: AnyTrend, predictors: Predictors, xy: Float[np.ndarray, "m d"], marks: np.ndarray
) -> Float[np.ndarray, "marks m"]:
    """exp(trend), and NaN wherever the fit's mask would apply."""
    sites, gaps = predictors.at(xy)
    known = complete(gaps, len(xy))
    result = np.full((len(marks), len(xy)), np.nan)
    sites = sites.take(known)
    for row, mark in zip(result, marks, strict=True):
        row[known] = trend_on(trend, with_mark(sites, predictors, mark))
    return result


def trend_at(
    trend: AnyTrend, predictors: Predictors, xy: Float[np.ndarray, "m d"], marks: Mark | None
) -> Float[np.ndarray, " m"]:
    """exp(trend), for one mark or integrated over all."""
    values, weight = chosen_marks(predictors, marks)
    return weight @ trend_by_mark(trend, predictors, xy, values)
