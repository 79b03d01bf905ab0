"""Estimates in the user's terms, with the reasons to doubt them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from spjax.errors import InputError, check_level
from spjax.geometry.covariates import Levels
from spjax.geometry.predictors import Predictors
from spjax.inference.engine.laplace.result import LatentFit, quantile
from spjax.inference.estimates import COARSE, Estimates
from spjax.models.base import Model
from spjax.models.capabilities import (
    HasDeterminantalKernel,
    HasPairCorrelation,
    has_independent_points,
)
from spjax.models.formula import Formula
from spjax.models.gibbs.interactions.base import LogLinearInteraction
from spjax.models.layout import Layout

# Standard errors past these say nothing: on a log scale, and for a centred and scaled term.
_HUGE_LOG_ERROR = 10.0
_HUGE_TERM_ERROR = 1000.0


class Report:
    """Names, values and standard errors for each fit of a batch.

    Attributes:
        linear, linear_stderr: on the scale that intervals are built on, which is the log for a
            positive parameter.
        is_factor: whether a parameter is a factor such as gamma, which has no effect at 1.
        boundary: 1 where an estimate is at the top of its range, -1 at the bottom, else 0.
    """

    def __init__(
        self, estimates: Estimates, predictors: Predictors, *, with_variance: bool = True
    ) -> None:
        self._read(estimates, predictors.levels, predictors.window.dimension, with_variance)

    @classmethod
    def of(cls, estimates: Estimates, levels: Levels, dimension: int) -> "Report":
        report = object.__new__(cls)
        report._read(estimates, levels, dimension, True)
        return report

    def only(self, rows: Int[np.ndarray, "..."] | int) -> Estimates:
        fits = jax.tree.map(lambda leaf: leaf[np.atleast_1d(rows)], self.estimates.fits)
        return replace(self.estimates, fits=fits)

    def failed(self, failure: str) -> "Report":
        """A report like this one, of one fit that was refused."""
        first = self.only(0)
        first.fits.used[0] = 0
        first.fits.loss[0] = np.nan
        first.fits.doubts[0] = failure
        first.fits.settings[0] = {}
        first.fits.value[0] = np.nan
        return Report.of(first, self.levels, self.dimension)

    def _read(
        self, estimates: Estimates, levels: Levels, dimension: int, with_variance: bool
    ) -> None:
        self.levels = levels
        self.dimension = dimension
        self.estimates = estimates
        layout = estimates.layout
        fits = estimates.fits
        self._entries = np.flatnonzero(estimates.reported)
        names = layout.names
        self.names = [names[entry] for entry in self._entries]
        repeats = {name for name in self.names if self.names.count(name) > 1}
        if repeats:
            raise InputError(f"{min(repeats)!r} names two parameters. Rename the covariate.")
        self.logarithmic, self.upper = (
            layout.logarithmic[self._entries],
            layout.upper[self._entries],
        )
        self.is_factor = self.logarithmic & layout.allows_zero[self._entries]
        self.empty = fits.used == 0
        self.converged = fits.converged & ~self.empty
        to_user = layout.to_user(estimates.reported)
        opaque = layout.opaque[self._entries]

        longest = np.abs(fits.drift).max(axis=1, keepdims=True, initial=0)
        drift = np.where(np.abs(fits.drift) > 1e-4 * longest, fits.drift, 0)
        running = np.abs(drift @ to_user.T) > 1e-3 * np.abs(drift) @ np.abs(to_user.T)
        running &= ~self.empty[:, None]
        infinite = np.sign(drift @ to_user.T) * (running & ~opaque)
        self.boundary = (infinite + fits.pinned * ~self.empty[:, None]).astype(int)
        linear = fits.value[:, self._entries] @ to_user.T
        self.linear = np.where(infinite != 0, np.copysign(np.inf, infinite), linear)
        self.linear[self.empty] = np.nan

        spread = ((to_user @ fits.vague) * to_user).sum(axis=-1)
        scale = np.einsum("ij,fjj->fi", to_user**2, fits.vague)
        # A term's own unit is the user's choice, so its error is judged on its centred column.
        working = np.sqrt(np.abs(np.einsum("fii->fi", fits.covariance)))
        huge_terms = (working > _HUGE_TERM_ERROR) & layout.in_trend[self._entries] & ~opaque
        share = np.abs(to_user) * np.where(huge_terms, working, 0)[:, None, :]
        with np.errstate(all="ignore"):  # a fit that ran away has no finite covariance
            covariance = to_user @ fits.covariance @ to_user.T
        variance = np.einsum("fii->fi", covariance)
        dominated = (share.max(axis=-1, initial=0) ** 2 > variance / 100) & (variance > 0)
        dominated &= variance > 1e-6 * share.max(axis=-1, initial=0) ** 2
        # Where the intensity has run off to zero, a term that acts only there can be anything.
        emptied = running[:, layout.in_trend[self._entries]].any(axis=1, keepdims=True)
        self.vague = (spread > 1e-8 * scale) | running | (dominated & emptied)
        self.vague &= self.boundary == 0
        by_method = np.array([name in estimates.no_variance for name in self.names], bool)
        expected = (self.boundary == 0) & ~self.vague & ~by_method & self.converged[:, None]
        self.vague &= ~by_method & self.converged[:, None]
        # Past the Poisson limit a cluster's width is anything, which that limit's own note says.
        self._is_two_step = isinstance(layout.template, HasPairCorrelation)
        if self._is_two_step:
            clusters = ~layout.in_trend[self._entries]
            expected &= ~(
                clusters & (running & clusters).any(axis=1, keepdims=True) & (variance == 0)
            )
        self.indefinite = expected & ~(variance > 0) & with_variance
        known = expected & (variance > 0)
        self.linear_covariance = np.where(known[:, :, None] & known[:, None, :], covariance, np.nan)
        self.linear_stderr = np.sqrt(np.where(known, variance, np.nan))

        huge_logs = self.logarithmic & (self.linear_stderr > _HUGE_LOG_ERROR)
        self.huge = known & (huge_logs | dominated)

        self.value = self._natural(self.linear)
        self.slope = np.where(self.logarithmic, self.value, 1)
        self.stderr = self.linear_stderr * self.slope
        moves = (
            np.abs((fits.refined - fits.value[:, self._entries]) @ to_user.T) / self.linear_stderr
        )
        self.shift = np.nan_to_num(moves, posinf=np.inf).max(axis=1, initial=0)
        if not estimates.reported.all():  # the loss's own noise stands in for a standard error
            change = abs(fits.refined_loss - fits.loss)
            self.shift = np.nan_to_num(change / np.sqrt(fits.used + 1), posinf=np.inf)

    def latent(self, row: int) -> LatentFit | None:
        """What one fit knows of its latent terms and its field, if it has any."""
        latent = self.estimates.fits.latent
        return None if latent is None or self.empty[row] else latent[row]

    @cached_property
    def dof(self) -> Float[np.ndarray, "fits k"]:
        """The degrees of freedom of each standard error. They are few if it rests on few groups."""
        dof = np.full(self.linear.shape, np.inf)
        latent = self.estimates.fits.latent
        if latent is not None:
            to_user = self.estimates.layout.to_user(self.estimates.reported)
            for row, fit in zip(dof, latent, strict=True):
                row[:] = fit.dof(np.pad(to_user, [(0, 0), (0, len(fit.effects))]))
        return dof

    def with_variances(
        self, values: Float[np.ndarray, "fits k"], pick: Callable[[Any], np.ndarray]
    ) -> dict[str, np.ndarray]:
        """By name, the columns of `values`, and then what `pick` takes of each `VarianceTable`."""
        columns = dict(zip(self.names, values.T, strict=True))
        latent = self.estimates.fits.latent
        if latent is None:
            return columns
        more = np.array([pick(fit.variances) for fit in latent])
        more = np.where(self.empty[:, None], np.nan, more) if more.dtype == float else more
        return columns | dict(zip(latent[0].variances.names, more.T, strict=True))

    def estimated(self) -> dict[str, np.ndarray]:
        return self.with_variances(self.value, lambda table: table.value)

    def errors(self) -> dict[str, np.ndarray]:
        errors = self.with_variances(self.stderr, lambda table: table.stderr)
        return {name: np.where(self.converged, error, np.nan) for name, error in errors.items()}

    def limits(self, level: float, end: int) -> dict[str, np.ndarray]:
        """The lower (0) or the upper (1) ends of the intervals."""
        limits = self.with_variances(
            self.interval(level)[end], lambda table: table.interval(level)[end]
        )
        return {name: np.where(self.converged, limit, np.nan) for name, limit in limits.items()}

    def _natural(self, linear: Float[np.ndarray, "... k"]) -> Float[np.ndarray, "... k"]:
        with np.errstate(over="ignore"):
            return np.where(self.logarithmic, np.exp(np.minimum(linear, self.upper)), linear)

    def interval(
        self, level: float, rows: int | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        half = quantile(check_level(level), self.dof[rows]) * self.linear_stderr[rows]
        return self._natural(self.linear[rows] - half), self._natural(self.linear[rows] + half)

    def model(self, row: int) -> Model:
        value = self.estimates.fits.value[row].copy()
        at_zero = self.is_factor & (self.linear[row] == -np.inf)
        value[self._entries[at_zero]] = -np.inf
        return self.estimates.model(row, value).with_irregular_held()

    def poisson_limit(self, row: int) -> bool:
        """Whether a Cox model's clustering ran off to nothing."""
        clusters = ~self.estimates.layout.in_trend[self._entries]
        model = self.model(row)
        return (
            isinstance(model, HasPairCorrelation)
            and not model.named_types
            and self.estimates.fits.drift[row, clusters].any()
        )

    def defect(self, row: int) -> str:
        """Why a fitted model is not a point process, or ""."""
        return self.model(row).defect(self.dimension) if self._may_be_invalid[row] else ""

    @cached_property
    def _may_be_invalid(self) -> Bool[np.ndarray, " fits"]:
        """All the fits but those whose family, or whose factors of 1 or less, make them valid."""
        layout = self.estimates.layout
        if type(layout.template).defect is Model.defect or has_independent_points(layout.template):
            return np.zeros(len(self.empty), bool)
        interaction = layout.template.point_interaction
        if interaction and not all(
            isinstance(part, LogLinearInteraction) for part in interaction.parts
        ):
            return self.converged
        harmless = np.tile(np.isfinite(layout.upper) | layout.in_trend, (len(self.empty), 1))
        harmless[:, self._entries] |= self.is_factor & (self.linear <= 0)
        return self.converged & ~harmless.all(axis=1)

    def _defective(self) -> Bool[np.ndarray, " fits"]:
        defective = self._may_be_invalid.copy()
        defective[defective] = [
            bool(self.defect(row)) for row in np.flatnonzero(defective).tolist()
        ]
        return defective

    def troubles(self) -> dict[str, Bool[np.ndarray, " fits"]]:
        """Which fits have each kind of trouble."""
        doubted = (self.estimates.fits.doubts != "") & (
            self._is_two_step | ~self.boundary.any(axis=1)
        )
        return {
            "have no points to fit": self.empty,
            "did not converge": ~self.converged & ~self.empty,
            "have an estimate on the boundary": self.boundary.any(axis=1),
            "have a parameter with no standard error": (self.vague | self.indefinite).any(axis=1),
            "have a standard error too large to mean anything": self.huge.any(axis=1),
            "are not a valid point process": self._defective(),
            "have another reason for doubt, which their notes give": doubted & self.converged,
            "have a doubtful latent term": np.array(
                [bool(fit and fit.notes) for fit in map(self.latent, range(len(self.empty)))]
            )
            & self.converged,
        }

    def notes(self, row: int) -> Iterator[str]:
        """Everything to doubt about one fit."""
        if self.empty[row]:
            failure = (
                np.isnan(self.estimates.fits.value[row]).all() and self.estimates.fits.doubts[row]
            )
            yield failure or "There are no points to fit, and so no estimates."
            return
        note = self.missing_note(slice(row, row + 1))
        if note:
            yield note
        if not self.converged[row]:
            remedy = " Raise the method's max_steps, or give other starting values."
            remedy = "" if self._has_a_cause(row) else remedy
            yield "The fit did not converge, so it has no standard errors." + remedy
        defect = self.defect(row)
        if defect:
            yield (
                f"The fitted model is not a valid point process: {defect}. It cannot be simulated. "
                f"{self.model(row).remedy}".strip()
            )
        elif self._may_be_invalid[row] and (doubt := self.model(row).doubt(self.dimension)):
            yield (
                f"The fitted model may not be a valid point process: {doubt}. A hard core would "
                "settle it."
            )
        yield from self._boundary_notes(row)
        latent = self.latent(row)
        yield from latent.notes if latent and self.converged[row] else ()
        doubt = self.estimates.fits.doubts[row]
        huge = self._huge_note(row) if self.huge[row].any() else ""
        # A Cox method's own doubt is the cause of a huge error, so they make one note.
        yield from filter(None, [f"{doubt} {huge}".strip()] if self._is_two_step else [doubt, huge])
        if self.vague[row].any():
            yield (
                f"The data do not pin down {self._listed(self.vague[row])}, so there is no "
                "standard error there. Simplify the model."
            )
        if self.indefinite[row].any():
            yield (
                f"The estimated variance of {self._listed(self.indefinite[row])} is not positive, "
                "or rests on one that is not, so there is no standard error there. Use "
                "sp.bootstrap, or a simpler model."
            )
        note = self.coarse_note(slice(row, row + 1))
        if note:
            yield note

    def _has_a_cause(self, row: int) -> bool:
        """Whether the method's own note says why this fit failed or ran off."""
        fits = self.estimates.fits
        return bool(fits.doubts[row]) and (not self._is_two_step or np.isnan(fits.loss[row]))

    def _boundary_notes(self, row: int) -> Iterator[str]:
        ends = self.boundary[row]
        layout = self.estimates.layout
        if ends.any():  # a meaning may depend on the other estimates
            layout = Layout(layout.model(self.estimates.fits.value[row]))
        # Where the method names a cause, the usual reading of an infinite estimate is not it.
        usual = self.converged[row] and not self._has_a_cause(row)
        infinite = np.isinf(self.linear[row])
        unbounded = (ends != 0) & ~self.logarithmic
        if unbounded.any():
            is_usual = usual or self._is_two_step or layout.template.event_variables
            meaning = self._empty_region(unbounded) if is_usual else ""
            yield (
                "The estimate is on the boundary, with no standard error: "
                f"{self._values(row, unbounded)}. {meaning}".strip()
            )
        alike: dict[str, Bool[np.ndarray, " k"]] = {}
        for k in np.flatnonzero((ends != 0) & self.logarithmic):
            end = "high" if ends[k] > 0 else "low"
            meaning = layout.meaning(self._entries[k], end)
            if isinstance(layout.template, HasDeterminantalKernel):  # its kernel is no field's
                meaning = layout.template.meaning(self.names[k], end)
            meaning = meaning if usual or self._is_two_step or not infinite[k] else ""
            alike.setdefault(meaning, np.zeros(len(ends), bool))[k] = True
        for meaning, chosen in alike.items():
            subject = "estimate {} is" if chosen.sum() == 1 else "estimates {} are"
            yield (
                f"The {subject.format(self._values(row, chosen))} on the boundary, with no "
                f"standard error. {meaning}".strip()
            )

    def _empty_region(self, running: Bool[np.ndarray, " k"]) -> str:
        """What it means that these coefficients of the trend are infinite."""
        trend = self.estimates.layout.template.trend
        in_trend = self.estimates.layout.in_trend[self._entries]
        if self.estimates.layout.template.event_variables and not in_trend[running].any():
            return "The data show no offspring of one kind of event. Merge it with another."
        factors = trend.bound.categories if isinstance(trend, Formula) else ()
        names = [name for name, runs in zip(self.names, running, strict=True) if runs]
        parts = {part.split("[")[0] for name in names for part in name.split(":")}
        involved = [factor.name for factor in factors if factor.name in parts]
        if involved:
            return (
                f"Part of the window, such as a level of {' and '.join(involved)}, has no points "
                "in the likelihood, and its fitted intensity is zero. Merge that level with "
                "another, or drop the term."
            )
        return (
            "These terms single out a part of the window that has no points in the likelihood, and "
            "its fitted intensity is zero. Drop or change them."
        )

    def _huge_note(self, row: int) -> str:
        """Which standard errors say nothing, and what the worst one comes from."""
        fits = self.estimates.fits
        huge = self.huge[row]
        k = int(np.argmax(np.where(huge, np.diag(fits.covariance[row]), -1)))
        error = self.linear_stderr[row]
        with np.errstate(all="ignore"):
            correlation = np.abs(self.linear_covariance[row, k] / error / error[k])
        correlation = np.nan_to_num(np.where(np.arange(len(huge)) == k, 0, correlation))
        partner = int(np.argmax(correlation))
        if correlation[partner] > 0.99:
            cause = (
                f"It cannot be told apart from {self.names[partner]}: their estimates have a "
                f"correlation of {correlation[partner]:.4f} in size. Drop or fix one of them."
            )
        else:
            cause = "The data hardly tell its values apart. Simplify the model."
        scale = " on the log scale" * bool(self.logarithmic[k])
        return (
            f"The data say next to nothing about {self._listed(huge)}. The standard error of "
            f"{self.names[k]} is {error[k]:.3g}{scale}. {cause}"
        )

    def missing_note(self, rows: slice = slice(None)) -> str:
        points = int(self.estimates.fits.left_out[rows].sum())
        note = self.estimates.omissions._replace(points=points).note()
        return note.replace("an area of", "a volume of") if self.dimension == 3 else note

    def coarse_note(self, rows: slice = slice(None)) -> str:
        shift = self.shift[rows].max()
        if shift <= COARSE:
            return ""
        size = f"{shift:.2f}" if shift < 1000 else "over 1,000"
        effect = f"moves an estimate by {size} standard errors"
        if not self.estimates.reported.all():
            effect = f"changes the loss by {size} times the root of the number of points"
        worst = self.estimates.fits.settings[rows][np.argmax(self.shift[rows])]
        remedy = "Pass a larger grid=, or leave a small one out for the default."
        if "dummy points" not in worst.get("Quadrature", "dummy points"):
            remedy = (
                "The default goes no finer. Give a narrow feature as an sp.Raster, smooth the "
                'trend, or pass a larger grid= with weights="midpoint".'
            )
        return f"The quadrature grid is too coarse: refining it {effect}. {remedy}"

    def _listed(self, chosen: Bool[np.ndarray, " k"]) -> str:
        return _shortened([name for name, wanted in zip(self.names, chosen, strict=True) if wanted])

    def _values(self, row: int, chosen: Bool[np.ndarray, " k"]) -> str:
        return _shortened(
            [f"{self.names[k]} = {self.value[row, k]:g}" for k in np.flatnonzero(chosen)]
        )


def _shortened(items: list[str]) -> str:
    return ", ".join(items[:6]) + (f" and {len(items) - 6} more" if len(items) > 6 else "")
