"""Standard errors of what a fit predicts, by the delta method with the fit's own covariance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from spjax._jax.compat import float64
from spjax.arguments import Mark
from spjax.diagnostics.predictions.fitted_intensity import trend_gradient
from spjax.diagnostics.predictions.prediction import chosen_marks, trend_on, with_mark
from spjax.errors import check_level, warn
from spjax.geometry.covariates import Sites
from spjax.geometry.predictors import Predictors
from spjax.inference.engine.laplace.result import quantile
from spjax.inference.report import Report
from spjax.models.base import Model
from spjax.models.formula.latent.base import design_of

_BLOCK = 1 << 15
_LEAST_LOG = -30.0  # a factor under exp(-30) acts as zero


class Sloped(NamedTuple):
    """Predictions, and their gradients in a fit's working vector and then in any effects."""

    value: Float[np.ndarray, " m"]
    slope: Float[np.ndarray, "m p"]


class DeltaMethod:
    """The errors of positive functions of one fit's estimates."""

    def __init__(self, report: Report, row: int) -> None:
        self._report = report
        self._row = row
        self._estimates = report.estimates
        self._layout = report.estimates.layout
        self._model = report.model(row)
        self._latent = report.latent(row)
        self._effects = len(self._latent.effects) if self._latent else 0
        self._size = int(self._estimates.reported.sum())

    def trend(self, predictors: Predictors, sites: Sites, marks: Mark | None) -> Sloped:
        """exp(trend), for one mark or integrated over all."""
        trend = self._model.trend
        reported = self._estimates.reported
        value = np.zeros(len(sites.xy))
        slope = np.zeros((len(value), self._size + self._effects))
        in_trend = np.flatnonzero(self._layout.in_trend)
        for mark, weight in zip(*chosen_marks(predictors, marks), strict=True):
            typed = with_mark(sites, predictors, mark)
            intensity = weight * trend_on(trend, typed)
            value += intensity
            if reported.all():
                slope[:, in_trend] += intensity[:, None] * trend_gradient(trend, typed)
            if self._effects and self._model.has_latent_terms:
                design = design_of(trend.bound.latent, typed)
                slope[:, self._size :][:, : design.shape[1]] += intensity[:, None] * design
        return Sloped(value, slope)

    def in_blocks(self, predictors: Predictors, sites: Sites, marks: Mark | None) -> Any:
        """`trend` on a few of the sites at a time, with their rows."""
        step = _BLOCK // (1 + self._effects // 128)
        for first in range(0, len(sites.xy), step):
            rows = slice(first, first + step)
            yield rows, self.trend(predictors, sites.take(rows), marks)

    def of_dependence(self, log_of: Callable[[Model], Float[ArrayLike, " m"]]) -> Sloped:
        """A function of the parameters outside the trend. `log_of` gives its logs, in JAX."""
        layout = self._layout
        with float64():
            value = np.exp(np.asarray(log_of(self._model)))
        slope = np.zeros((len(value), self._size + self._effects))
        (entries,) = np.nonzero(~layout.in_trend)
        if not (self._estimates.reported.all() and len(entries)):
            return Sloped(value, slope)
        centre = self._estimates.fits.value[self._row]
        centre = np.where(layout.factors, np.maximum(centre, _LEAST_LOG), centre)

        def logs(dependence: Array) -> ArrayLike:
            return log_of(
                layout.model(jnp.asarray(centre).at[entries].set(dependence), smooth=True)
            )

        with float64():
            log_slope = np.nan_to_num(jax.jit(jax.jacfwd(logs))(centre[entries]))
        is_unknown = (self._report.boundary[self._row, entries] != 0) & (log_slope != 0)
        slope[:, entries] = np.where(is_unknown, np.nan, value[:, None] * log_slope)
        return Sloped(value, slope)

    def stderr(self, slope: Float[np.ndarray, "m p"]) -> Float[np.ndarray, " m"]:
        """NaN where it would rest on an error that the fit does not give."""
        if self._blanket_reason:
            return np.full(len(slope), np.nan)
        fits = self._estimates.fits
        covariance = self._latent.covariance if self._latent else fits.covariance[self._row]
        covariance = np.nan_to_num(covariance) if isinstance(covariance, np.ndarray) else covariance
        variance = ((slope @ covariance) * slope).sum(axis=1)
        slope = slope[:, : self._size]
        drift = fits.drift[self._row] * self._layout.in_trend
        vague = fits.vague[self._row]
        unknown = (slope[:, self._without_variance] != 0).any(axis=1) | ~(variance >= 0)
        rounding = 1e-6 * np.abs(slope).sum(axis=1) * np.abs(drift).sum()
        unknown |= np.abs(slope @ drift) > 1e-3 * np.abs(slope) @ np.abs(drift) + rounding
        rounding = 1e-12 * (slope**2).sum(axis=1) * np.trace(vague)
        doubt = ((slope @ vague) * slope).sum(axis=1)
        unknown |= doubt > 1e-8 * slope**2 @ np.diag(vague) + rounding
        return np.sqrt(np.where(unknown, np.nan, variance))

    def dof(self, slope: Float[np.ndarray, "m p"]) -> Float[np.ndarray, " m"]:
        """The degrees of freedom of each of those errors."""
        return self._latent.dof(slope) if self._latent else np.full(len(slope), np.inf)

    @property
    def _without_variance(self) -> Bool[np.ndarray, " p"]:
        report = self._report
        absent = np.array([name in self._estimates.no_variance for name in report.names], bool)
        absent |= report.indefinite[self._row]
        absent |= np.isnan(np.diag(self._estimates.fits.covariance[self._row]))
        # A formula's working coefficients each mix several of the user's.
        in_trend = self._layout.in_trend
        return absent | (in_trend & absent[in_trend].any())

    @property
    def _blanket_reason(self) -> str:
        if not self._report.converged[self._row]:
            return "the fit did not converge"
        return "" if self._estimates.reported.all() else "the model has too many parameters"

    def limits(
        self,
        value: Float[np.ndarray, "..."],
        stderr: Float[np.ndarray, "..."],
        level: float,
        dof: Float[np.ndarray, "..."] | float,
    ) -> tuple[Any, Any]:
        """An interval that is built on the log scale. It warns of errors that are absent."""
        z = quantile(check_level(level), dof)
        self.warn_of_absent_errors(value, stderr)
        with np.errstate(over="ignore"):
            factor = np.exp(z * stderr / np.where(value > 0, value, 1))
        return value / factor, value * factor

    def warn_of_absent_errors(self, value: np.ndarray, stderr: np.ndarray) -> None:
        absent = np.isfinite(value) & np.isnan(stderr)
        if absent.any():
            by_method = next(iter(self._estimates.no_variance.values()), "")
            reason = self._blanket_reason or by_method
            reason = reason or "an estimate is on the boundary, or is not pinned down"
            warn(
                f"{absent.sum():,} of {np.isfinite(value).sum():,} predictions have no standard "
                f"error, and so no interval: {reason}."
            )

    @property
    def model(self) -> Model:
        return self._model
