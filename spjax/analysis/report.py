"""Estimates in the user's terms, with the reasons to doubt them."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from spjax.errors import InputError, check_level
from spjax.estimation.estimates import Estimates
from spjax.geometry.covariates import Landscape, Levels
from spjax.models.base import Model
from spjax.models.cox import Cox
from spjax.models.gibbs import interaction_of

# A quadrature is too coarse when a finer one moves an estimate by this many standard errors.
COARSE = 0.1


class Report:
    """Names, values and standard errors for each fit of a batch.

    Attributes:
        linear, linear_stderr: on the scale that intervals are built on, which is the log for a
            positive parameter.
        is_factor: whether a parameter is a factor such as gamma, which has no effect at 1.
        boundary: 1 where an estimate is at the top of its range, -1 at the bottom, else 0.
    """

    def __init__(
        self, estimates: Estimates, landscape: Landscape, *, with_variance: bool = True
    ) -> None:
        self._read(estimates, landscape.levels, landscape.window.dimension, with_variance)

    @classmethod
    def of(cls, estimates: Estimates, levels: Levels, dimension: int) -> "Report":
        report = object.__new__(cls)
        report._read(estimates, levels, dimension, True)
        return report

    def only(self, row: int) -> Estimates:
        return replace(self.estimates, fits=jax.tree.map(lambda a: a[[row]], self.estimates.fits))

    def failed(self, failure: str) -> "Report":
        """A report like this one, of one fit that was refused."""
        own = self.only(0)
        own.fits.used[0], own.fits.loss[0], own.fits.doubts[0] = 0, np.nan, failure
        own.fits.settings[0], own.fits.value[0] = {}, np.nan
        return Report.of(own, self.levels, self.dimension)

    def _read(
        self, estimates: Estimates, levels: Levels, dimension: int, with_variance: bool
    ) -> None:
        self.levels, self.dimension = levels, dimension
        self.estimates, layout, fits = estimates, estimates.layout, estimates.fits
        self._entries = np.flatnonzero(estimates.reported)
        names = layout.names
        self.names = [names[entry] for entry in self._entries]
        if repeats := {name for name in self.names if self.names.count(name) > 1}:
            raise InputError(f"{min(repeats)!r} names two parameters. Rename the covariate.")
        self.logarithmic, self.upper = (
            layout.logarithmic[self._entries],
            layout.upper[self._entries],
        )
        self.is_factor = self.logarithmic & layout.allows_zero[self._entries]
        self.empty = fits.used == 0
        self.converged = fits.converged & ~self.empty
        to_user, opaque = layout.to_user(estimates.reported), layout.opaque[self._entries]

        longest = np.abs(fits.drift).max(axis=1, keepdims=True, initial=0)
        drift = np.where(np.abs(fits.drift) > 1e-4 * longest, fits.drift, 0)
        running = np.abs(drift @ to_user.T) > 1e-3 * np.abs(drift) @ np.abs(to_user.T)
        running &= ~self.empty[:, None]
        infinite = np.sign(drift @ to_user.T) * (running & ~opaque)
        self.boundary = (infinite + fits.pinned * ~self.empty[:, None]).astype(int)
        linear = fits.value[:, self._entries] @ to_user.T
        self.linear = np.where(infinite != 0, np.copysign(np.inf, infinite), linear)
        self.linear[self.empty] = np.nan

        spread = np.einsum("ij,fjk,ik->fi", to_user, fits.vague, to_user)
        scale = np.einsum("ij,fjj->fi", to_user**2, fits.vague)
        self.vague = ((spread > 1e-8 * scale) | running) & (self.boundary == 0)
        covariance = to_user @ fits.covariance @ to_user.T
        variance = np.einsum("fii->fi", covariance)
        by_method = np.array([name in estimates.no_variance for name in self.names], bool)
        expected = (self.boundary == 0) & ~self.vague & ~by_method & self.converged[:, None]
        self.vague &= ~by_method & self.converged[:, None]
        # Past the Poisson limit a cluster's width is anything, which that limit's own note says.
        if isinstance(layout.model(fits.value[0]), Cox):
            clusters = ~layout.in_trend[self._entries]
            expected &= ~(
                clusters & (running & clusters).any(axis=1, keepdims=True) & (variance == 0)
            )
        self.indefinite = expected & ~(variance > 0) & with_variance
        known = expected & (variance > 0)
        self.linear_covariance = np.where(known[:, :, None] & known[:, None, :], covariance, np.nan)
        self.linear_stderr = np.sqrt(np.where(known, variance, np.nan))

        self.value = self._natural(self.linear)
        self.slope = np.where(self.logarithmic, self.value, 1)
        self.stderr = self.linear_stderr * self.slope
        moves = (
            np.abs((fits.refined - fits.value[:, self._entries]) @ to_user.T) / self.linear_stderr
        )
        self.shift = np.nan_to_num(moves).max(axis=1, initial=0)
        if not estimates.reported.all():  # the loss's own noise stands in for a standard error
            self.shift = np.nan_to_num(abs(fits.refined_loss - fits.loss) / np.sqrt(fits.used + 1))

    def _natural(self, linear: Float[np.ndarray, "... k"]) -> Float[np.ndarray, "... k"]:
        with np.errstate(over="ignore"):
            return np.where(self.logarithmic, np.exp(np.minimum(linear, self.upper)), linear)

    def interval(self, level: Any, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        half = NormalDist().inv_cdf((1 + check_level(level)) / 2) * self.linear_stderr[rows]
        return self._natural(self.linear[rows] - half), self._natural(self.linear[rows] + half)

    def model(self, row: int) -> Model:
        value = self.estimates.fits.value[row].copy()
        at_zero = self.is_factor & (self.linear[row] == -np.inf)
        value[self._entries[at_zero]] = -np.inf
        return self.estimates.layout.model(value)

    def poisson_limit(self, row: int) -> bool:
        """Whether a Cox model's clustering ran off to nothing."""
        clusters = ~self.estimates.layout.in_trend[self._entries]
        model = self.model(row)
        return (
            isinstance(model, Cox)
            and not model.named_types
            and self.estimates.fits.drift[row, clusters].any()
        )

    def defect(self, row: int) -> str:
        """Why a fitted model is not a point process, or ""."""
        layout = self.estimates.layout
        harmless = np.isfinite(layout.upper) | layout.in_trend
        harmless[self._entries] |= self.is_factor & (self.linear[row] <= 0)
        if harmless.all() or not self.converged[row]:
            return ""
        return self.model(row).defect(self.dimension)

    def _defective(self) -> Bool[np.ndarray, " fits"]:
        layout, found = self.estimates.layout, np.zeros(len(self.empty), bool)
        always_valid = type(self.model(0)).defect is Model.defect
        if not (always_valid or (np.isfinite(layout.upper) | layout.in_trend).all()):
            found[:] = [bool(self.defect(row)) for row in range(len(found))]
        return found

    def troubles(self) -> dict[str, Bool[np.ndarray, " fits"]]:
        """Which fits have each kind of trouble."""
        return {
            "have no points to fit": self.empty,
            "did not converge": ~self.converged & ~self.empty,
            "have an estimate on the boundary": self.boundary.any(axis=1),
            "have a parameter with no standard error": (self.vague | self.indefinite).any(axis=1),
            "are not a valid point process": self._defective(),
            "have duplicated points or doubtful clustering": (self.estimates.fits.doubts != "")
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
        if note := self.missing_note(slice(row, row + 1)):
            yield note
        if not self.converged[row]:
            remedy = " Raise the method's max_steps, or give other starting values."
            explained = np.isnan(self.estimates.fits.loss[row]) and self.estimates.fits.doubts[row]
            yield "The fit did not converge, so it has no standard errors." + remedy * (
                not explained
            )
        if defect := self.defect(row):
            gibbs = interaction_of(self.model(row)) is not None
            yield (
                f"The fitted model is not a valid point process: {defect}. It cannot be simulated."
                + " Add a hard core, or use sp.Geyer or sp.AreaInteraction for clustering." * gibbs
            )
        yield from self._boundary_notes(row)
        if doubt := self.estimates.fits.doubts[row]:
            yield doubt
        if self.vague[row].any():
            yield (
                f"The data do not pin down {self._listed(self.vague[row])}, so there is no "
                "standard error there. Simplify the model, or use a finer grid."
            )
        if self.indefinite[row].any():
            yield (
                f"The estimated variance of {self._listed(self.indefinite[row])} is not positive, "
                "so there is no standard error there. The points are too few for this model."
            )
        if note := self.coarse_note(slice(row, row + 1)):
            yield note

    def _boundary_notes(self, row: int) -> Iterator[str]:
        ends = self.boundary[row]
        if (unbounded := (ends != 0) & ~self.logarithmic).any():
            values = (
                f"{self.names[k]} = {self.value[row, k]:g}" for k in np.flatnonzero(unbounded)
            )
            yield (
                f"The estimate is on the boundary, with no standard error: {', '.join(values)}. "
                "Part of the window, such as a factor's level, has no points, and its fitted "
                "intensity is zero. Merge that level with another, or drop the term."
            )
        for k in np.flatnonzero((ends != 0) & self.logarithmic):
            meaning = self.estimates.layout.meaning(
                self._entries[k], "high" if ends[k] > 0 else "low"
            )
            yield (
                f"The estimate {self.names[k]} = {self.value[row, k]:g} is on the boundary, with "
                f"no standard error. {meaning}".strip()
            )

    def missing_note(self, rows: slice = slice(None)) -> str:
        points = int(self.estimates.fits.left_out[rows].sum())
        return self.estimates.omissions._replace(points=points).note()

    def coarse_note(self, rows: slice = slice(None)) -> str:
        shift = self.shift[rows].max()
        if shift <= COARSE:
            return ""
        return (
            f"The quadrature grid is too coarse: a finer one moves an estimate by {shift:.2f} "
            "standard errors. Pass a larger grid=, or leave a small one out for the default."
        )

    def _listed(self, chosen: Bool[np.ndarray, " k"]) -> str:
        names = [name for name, wanted in zip(self.names, chosen, strict=True) if wanted]
        return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
