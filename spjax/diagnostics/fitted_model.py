"""One fit's estimates beside its data: what every prediction and check of it reads."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from spjax._jax.compat import float64
from spjax.geometry.covariates import MARKS
from spjax.geometry.observations import Observations, PatternGroup, StudyRegion
from spjax.geometry.pattern import check_window
from spjax.geometry.predictors import Predictors
from spjax.inference.engine.laplace.result import LatentFit
from spjax.inference.matching import Request
from spjax.inference.monte_carlo.method import MonteCarloMLE
from spjax.inference.monte_carlo.path import Estimate
from spjax.inference.report import Report
from spjax.models.base import Model, latent_terms_of
from spjax.models.formula.latent.base import LatentTerm
from spjax.models.frames import model_frames, predictors_of


class FittedModel:
    """Row `row` of a report, with the request and the data that gave it. `sp.Fit` wraps one.

    Attributes:
        params, stderr: by name; the variances of latent terms come last.
        known_objective: the maximised objective, once it has been found or read from a file.
    """

    def __init__(
        self, report: Report, row: int, request: Request, groups: Iterable[PatternGroup]
    ) -> None:
        self.report = report
        self.row = row
        self.request = request
        self.method = request.method
        self.observations = Observations(groups)
        self.levels = report.levels
        self.converged = bool(report.converged[row])
        self.params = self.named(report.value[row])
        self.stderr = self.named(report.stderr[row])
        boundary = self.named(report.boundary[row])
        if self.latent:
            variances = self.latent.variances
            self.params |= zip(variances.names, variances.value.tolist(), strict=True)
            self.stderr |= zip(variances.names, self.if_converged(variances.stderr), strict=True)
            boundary |= zip(variances.names, variances.boundary.tolist(), strict=True)
        self.on_boundary = tuple(name for name, end in boundary.items() if end)
        self.known_objective: Estimate | None = None

    def named(self, values: np.ndarray) -> dict[str, float]:
        """One value for each reported parameter, by its name."""
        return dict(zip(self.report.names, values.tolist(), strict=True))

    def if_converged(self, values: np.ndarray) -> list[float]:
        return np.where(self.converged, values, np.nan).tolist()

    @cached_property
    def model(self) -> Model:
        return self.report.model(self.row)

    @property
    def latent(self) -> LatentFit | None:
        return self.report.latent(self.row)

    @property
    def terms(self) -> Sequence[LatentTerm]:
        """The formula's smooths, random effects and fields."""
        return latent_terms_of(self.model) if self.latent else ()

    @property
    def edf(self) -> dict[str, float]:
        return dict(self.latent.edf) if self.latent else {}

    @property
    def is_typed(self) -> bool:
        """Whether the fit tells types of point apart."""
        return MARKS in dict(self.levels)

    @property
    def is_simulated(self) -> bool:
        return isinstance(self.method, MonteCarloMLE)

    @property
    def edge(self) -> str:
        """The name of the method's edge correction."""
        return getattr(self.method, "edge", "none")

    @property
    def objective(self) -> Estimate:
        """What the method maximised. A Monte Carlo fit simulates it when first asked."""
        if self.known_objective is None:
            self.known_objective = self._objective()
        return self.known_objective

    def _objective(self) -> Estimate:
        if not isinstance(self.method, MonteCarloMLE):
            return Estimate(-float(self.report.estimates.fits.loss[self.row]), 0.0)
        if not self.converged:
            return Estimate(np.nan, np.nan)
        with float64():
            model, frames = model_frames(self.model, self.observations, typed=self.is_typed)
            return self.method.log_likelihood(model, frames, self.request.key)

    def predictors(self, region: StudyRegion) -> Predictors:
        """What the model reads in `region`, with the levels that it was fitted with."""
        return predictors_of(self.model, [region], None, self.levels)[0]

    def replicate(self, number: int | None) -> PatternGroup:
        """The pattern that a user chose, which must lie in a window."""
        group = self.observations.chosen(number)
        check_window(group.patterns.window)
        return group
