"""A Poisson model on a table of sites: presences with a background, or cases with controls."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from spjax.errors import InputError, unknown_name
from spjax.geometry.covariates import Sites
from spjax.geometry.features.tables import SiteTable
from spjax.inference.engine.laplace.search import maximise_marginal
from spjax.inference.engine.laplace.uncertainty import latent_fit
from spjax.inference.engine.laplace.variances import matched_priors
from spjax.inference.engine.likelihood import Matrix, Moments, Vector
from spjax.inference.engine.objectives import (
    ByRow,
    LogisticObjective,
    Objective,
    PoissonObjective,
    poisson_terms,
)
from spjax.inference.engine.panels import Panels, RowLikelihood, Terms
from spjax.inference.engine.rows import Rows
from spjax.inference.estimates import Estimates
from spjax.inference.first_order.data.arrays import with_start
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.latent_terms.likelihoods import first_start
from spjax.inference.first_order.latent_terms.solver import (
    estimates_of,
    latent_settings,
)
from spjax.inference.first_order.trend_rows import Design, dense_design
from spjax.models.base import Model
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.base import parameters_of
from spjax.models.layout import Layout
from spjax.models.priors import PCPrior

_FEWEST_SITES = 30  # effective ones, under the fitted intensity
_PRIOR_SD = 1.0  # of each standardised slope, beside smooths
_PASSES_TO_SETTLE = 20  # where few sites matter, the fit and its noise would chase each other
_TOLERANCE = 1e-3  # with smooths, whose variances settle slowly


class _SquaredMass(Objective):
    """Σ (w λ)² / 4, whose Hessian is the sum of squares of the sites' terms in the score."""

    def terms(self, eta: ByRow, dependence: Float[Array, " q"], rows: Rows) -> ByRow:
        return poisson_terms(eta, rows.weight, 0.0) ** 2 / 4


class _TableLikelihood(RowLikelihood):
    """The Poisson likelihood of presences; or with no `area`, the logistic one of cases.

    Attributes:
        ridge: each coefficient's prior precision.
        is_sample: whether the sites are a random sample, whose noise adds to the score's variance.
    """

    def __init__(
        self, sites: Design, area: Vector | None, points: Design, layout: Layout[Model]
    ) -> None:
        size = sites.matrix.shape[1]
        objective = LogisticObjective() if area is None else PoissonObjective()
        blocks = Terms(*sites, weight=1.0 if area is None else area), Terms(*points, count=1.0)
        super().__init__(objective, Panels(blocks, size), layout)
        self._sites = len(sites.offset)
        self._at_points = points.matrix.sum(axis=0)
        self.ridge = np.zeros(size)
        self.is_sample = False

    def moments(self, value: Vector) -> Moments:
        loss, score, information = super().moments(value)
        self._integral_gradient = score + self._at_points
        slope = self.ridge * value
        penalty = float(slope @ value) / 2
        return Moments(loss + penalty, score + slope, information + np.diag(self.ridge))

    def excess(self) -> Matrix | None:
        """The variance of the integral's gradient over random backgrounds of this size."""
        if not self.is_sample:
            return None
        squares = self.panels.moments(_SquaredMass(), self.value).information
        return squares - np.outer(self._integral_gradient, self._integral_gradient) / self._sites


def _design(basis: Basis, sites: Sites) -> Design:
    for name in basis.unseen(sites):
        raise InputError(
            f"{name} has a level among the presences that the background lacks. Merge that level "
            "with another, or add sites of it to the background."
        )
    basis.check_finite(sites, at_points=True)
    return dense_design(basis, sites)


def _variances(matrix: Float[np.ndarray, "m p"], area: Float[np.ndarray, " m"]) -> Vector:
    share = area / area.sum()
    return share @ (matrix - share @ matrix) ** 2


def _with_outliers(
    design: Design, area: Vector, points: Design, fixed: int
) -> tuple[Design, Vector]:
    """A presence beyond the background's range counts as a site too.

    Otherwise a curve could rise there without end, and at no cost.
    """
    known, at_points = design[0][:, :fixed], points[0][:, :fixed]
    beyond = ((at_points < known.min(axis=0)) | (at_points > known.max(axis=0))).any(axis=1)
    joined = Design(*(np.concatenate([a, b[beyond]]) for a, b in zip(design, points, strict=True)))
    return joined, np.r_[area, np.full(beyond.sum(), area.mean())]


def estimate(
    method: Any, model: Model, basis: Basis | None, quads: Sequence[QuadScheme], fits: int
) -> Estimates:
    (whole,) = quads
    table: Any = whole.patterns.window
    predictors = whole.quadrature.predictors
    if basis is None:
        raise InputError("On tables, the trend must be a formula.")
    for name in set(predictors.used) - set(table.columns):
        raise unknown_name("column of the tables", name, table.columns)
    if len(whole.patterns) > fits:
        raise InputError("There are several species. Use sp.fit_batch, for a fit to each.")
    layout = Layout(with_start(model, ("", basis), 0.0))
    design = _design(basis, whole.quadrature.sites)
    area = whole.quadrature.tiling.area
    prior_sd = table.prior_sd or (_PRIOR_SD if basis.latent and not table.source else math.inf)
    priors = matched_priors(basis.latent, model.trend.priors)
    ridge = np.zeros(design[0].shape[1])
    if prior_sd < math.inf:
        ridge[: layout.size] = _variances(design[0][:, : layout.size], area) / prior_sd**2
        is_product = [any(len(set(atoms)) > 1 for atoms, _ in column) for column in basis.columns]
        ridge[np.flatnonzero(is_product)] *= sum(is_product)  # they share one prior variance
        names = [name for name, kind in parameters_of(basis.latent).items() if kind == "sd"]
        priors = dict.fromkeys(names, PCPrior(sd=prior_sd)) | priors
    parts = []
    for k in range(fits):
        quad = whole.of_fits(np.array([k]), fits)
        if not quad.used.any():
            raise InputError("Every presence or case lacks a covariate. Check the columns.")
        points = _design(basis, quad.sites)
        sites = (design, None) if table.source else (design, area)
        if basis.latent and not table.source:
            sites = _with_outliers(design, area, points, layout.size)
        rows = _TableLikelihood(*sites, points, layout)
        rows.is_sample = table.is_sample
        rows.ridge = ridge
        rows.tolerance = _TOLERANCE if basis.latent else rows.tolerance
        level = np.log(quad.used.sum() / (area @ np.exp(design[1])))
        start = first_start(layout, basis.latent, level)
        may_swing = table.is_sample and bool(basis.latent)
        passes = min(method.max_steps, _PASSES_TO_SETTLE if may_swing else method.max_steps)
        optimum = maximise_marginal(rows, basis.latent, priors, start, passes)
        if may_swing and not optimum.converged:
            rows.is_sample = False
            optimum = maximise_marginal(rows, basis.latent, priors, start, method.max_steps)
        settings = _settings(table, len(area)) | latent_settings(basis.latent, priors, optimum)
        if prior_sd < math.inf:
            settings["Priors"] = (
                f"prior_sd = {prior_sd:g}, for each slope and each curve without its own"
            )
        part = estimates_of(layout, optimum, latent_fit(optimum, basis), [quad], settings)
        part.fits.loss[0] -= ridge @ optimum.value**2 / 2
        effective = _effective_sites(*sites, optimum.value) if table.is_sample else math.inf
        if effective < _FEWEST_SITES:
            part.fits.doubts[0] = (
                f"The fitted intensity rests on about {effective:.0f} background sites, too few to "
                "trust the estimates or their errors. Use a larger background."
            )
        elif table.is_sample and not rows.is_sample:
            part.fits.doubts[0] = (
                "The errors leave out the background's noise, since the fit did not settle with "
                "it. Use a larger background."
            )
        parts.append(part)
    return Estimates.join(parts, np.arange(fits))


def _effective_sites(sites: Design, area: Vector | None, value: Vector) -> float:
    """Kish's effective sample size of the background, weighted by the fitted intensity."""
    assert area is not None
    log_intensity = sites.matrix @ value + sites.offset
    mass = area * np.exp(log_intensity - log_intensity.max())
    return float(mass.sum() ** 2 / (mass @ mass))


def _settings(table: SiteTable, sites: int) -> dict[str, str]:
    if table.source:
        return {
            "Controls": f"{len(table.weights):,}; the trend is the log odds of a case",
            "Standard errors": "inverse information",
        }
    lines = {"Background": f"{sites:,} sites"}
    lines |= {"Sampling bias": ", ".join(table.held)} if table.held else {}
    return lines | {
        "Standard errors": "inverse information" + ", and the background's noise" * table.is_sample
    }
