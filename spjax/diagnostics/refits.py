"""A trend fitted to the data and to each simulation, for an envelope that treats them alike."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax.diagnostics.predictions.prediction import chosen_marks
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.predictors import Predictors
from spjax.inference.estimates import Estimates
from spjax.models.formula import Formula
from spjax.models.trends.base import log_trend_on_host

_LARGEST_LOG_RATIO = 50.0  # a refit to one or two points may run off to infinity


class Refits(NamedTuple):
    """A trend fitted to the data, in row 0, and to each simulation. It has predictors by group."""

    estimates: Estimates
    predictor_sets: list[Predictors]

    def ratio(
        self, group: int, xy: Float[np.ndarray, "m d"], row: Int[np.ndarray, " m"], name: str | None
    ) -> Float[np.ndarray, " m"]:
        """At each location, the intensity under the fit in its `row` over that under the data's."""
        predictors = self.predictor_sets[group]
        marks, weights = chosen_marks(predictors, name if predictors.types else None)
        sites, _ = predictors.at(xy)
        log_refitted = data = np.full(len(xy), -np.inf)
        with np.errstate(all="ignore"):
            for mark, weight in zip(marks, np.broadcast_to(weights, len(marks)), strict=True):
                typed = sites
                if MARKS in predictors.used:
                    typed = sites.with_marks(np.full(len(xy), mark))
                log_refitted = np.logaddexp(
                    log_refitted, np.log(weight) + self._log_trend(typed, row)
                )
                data = np.logaddexp(data, np.log(weight) + self._log_trend(typed, 0 * row))
            return np.exp(
                np.nan_to_num(log_refitted - data).clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
            )

    def _log_trend(self, sites: Sites, row: Int[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        values = self.estimates.fits.value
        trend = self.estimates.layout.template.trend
        if isinstance(trend, Formula) and not trend.has_latent_terms:
            design = trend.design(sites)
            return np.einsum("mp,mp->m", design.matrix, values[row]) + design.offset
        logs = np.zeros(len(row))
        for k in np.unique(row):
            logs[row == k] = log_trend_on_host(self.estimates.model(k).trend, sites.take(row == k))
        return logs
