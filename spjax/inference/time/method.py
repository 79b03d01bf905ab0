"""What the methods for space and time share, and how they refine their quadrature."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from jaxtyping import PRNGKeyArray

from spjax.errors import InputError, check_count
from spjax.geometry.pairs.corrections import NO_CORRECTION
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.inference.engine.laplace.search import Found
from spjax.inference.engine.laplace.uncertainty import latent_fit
from spjax.inference.engine.likelihood import Vector
from spjax.inference.estimates import COARSE, Estimates, Omissions
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.latent_terms.solver import estimates_of, latent_settings
from spjax.inference.method import Method
from spjax.inference.time.rows import Rows
from spjax.models.base import Model, with_trend
from spjax.models.capabilities import Needs
from spjax.models.formula import Formula
from spjax.models.formula.latent.values import LatentValues
from spjax.models.frames import ModelFrame, basis_over, share_of
from spjax.models.layout import Layout

_REFINEMENTS = 2
_MOST_VALUES = 1 << 26  # in a design that only checks another
_MOST_TILES = 1 << 18


@dataclass(frozen=True, kw_only=True)
class TimeMethod(Method):
    """A method for one kind of dependence in space and time."""

    max_steps: int = 150

    needs: ClassVar[Needs] = Model
    serves_latent_terms: ClassVar[bool] = True
    # The models that it serves, in words.
    serves: ClassVar[str]

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)

    @staticmethod
    @abc.abstractmethod
    def suits(model: Model) -> bool:
        """Whether the model has what it needs."""

    @abc.abstractmethod
    def started(self, model: Any, quads: Sequence[QuadScheme]) -> Model:
        """`model`, whose trend is bound, with a value for each of its other parameters."""

    @abc.abstractmethod
    def solved(self, rows: Rows, key: PRNGKeyArray | None, *, variance: bool) -> Estimates:
        """One fit, on one quadrature."""

    def quadrature(self, model: Model, frame: ModelFrame, refinements: int) -> Quadrature:
        predictors = frame.predictors
        tiles = Resolution.default(
            int(frame.patterns.counts.max()), smooth=predictors.is_smooth
        ).tiles
        tiles = min(tiles, _MOST_TILES // 4) << 2 * refinements
        return Quadrature(predictors, frame.patterns.window, Resolution(tiles=tiles))

    def quads(
        self, model: Model, frames: Sequence[ModelFrame], refinements: int = 0
    ) -> list[QuadScheme]:
        return [
            QuadScheme(frame.patterns, self.quadrature(model, frame, refinements), NO_CORRECTION)
            for frame in frames
        ]

    def bound(self, model: Model, quads: Sequence[QuadScheme]) -> Model:
        """`model` with a value for every parameter."""
        if not any(quad.used.any() for quad in quads):
            raise InputError(
                "No point is left to fit: all lie where a covariate is missing, or in the border "
                "that is set aside. Check the covariates' places and times, and any edge=."
            )
        basis = basis_over(model, [quad.quadrature for quad in quads])
        if basis is not None and model.trend.basis is None:
            model = with_trend(model, model.trend.started(basis, 0.0))
        return self.started(model, quads)

    def prepare(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[Prepared, Omissions]:
        raise InputError(
            f"There is no loss as a pure function for a {model.title}. In space and time, "
            "sp.prepare serves Poisson, Strauss and Hawkes models."
        )

    def estimate(
        self,
        model: Model,
        frames: Sequence[ModelFrame],
        key: PRNGKeyArray | None,
        *,
        variance: bool = True,
    ) -> Estimates:
        if not isinstance(model.trend, Formula) or model.has_strength:
            raise InputError(
                f"sp.fit needs a formula as the trend of a {model.title}, and no strength=. For "
                "a module as a Hawkes background, use sp.prepare and sp.solve."
            )
        quads = self.quads(model, frames)
        rows = Rows(Layout(self.bound(model, quads)), quads)
        estimates = self.solved(rows, key, variance=variance)
        for refinements in range(1, _REFINEMENTS + 2):
            is_large = 4 * rows.nodes.matrix.size > _MOST_VALUES
            if not (variance and estimates.fits.converged[0]) or is_large:
                break
            quads = self.quads(model, frames, refinements)
            if _nodes(quads) == _nodes(rows.quads):
                break
            finer = Rows(rows.layout, quads)
            if not _is_coarse(estimates, rows, finer) or refinements > _REFINEMENTS:
                break
            rows = finer
            estimates = self.solved(rows, key, variance=variance)
        return _without_empty_latent(estimates)

    def estimate_each(
        self,
        model: Model,
        frames: Sequence[ModelFrame],
        key: PRNGKeyArray | None,
        fits: int,
        *,
        variance: bool = True,
    ) -> Estimates:
        parts = [
            self.estimate(model, share_of(frames, k, fits), key, variance=variance)
            for k in range(fits)
        ]
        return Estimates.join(parts, np.arange(fits))


def _nodes(quads: Sequence[QuadScheme]) -> int:
    return sum(len(quad.quadrature.tiling) for quad in quads)


def _is_coarse(estimates: Estimates, rows: Rows, finer: Rows) -> bool:
    """Whether one Newton step on the finer rows moves an estimate. If so, it notes how far."""
    latent: Any = estimates.fits.latent
    value = np.r_[estimates.fits.value[0], latent[0].effects]
    change = finer.mass(value) @ finer.nodes.matrix - rows.mass(value) @ rows.nodes.matrix
    size = rows.layout.size
    information = estimates.fits.information[0]
    step = np.linalg.lstsq(information, change[:size], 1e-12)[0]
    errors = np.sqrt(np.abs(np.diag(estimates.fits.covariance[0])))
    is_coarse = bool((np.abs(step) > COARSE * errors)[errors > 0].any())
    if is_coarse:
        estimates.fits.refined[0] = value[:size] - step
    return is_coarse


def _without_empty_latent(estimates: Estimates) -> Estimates:
    if estimates.layout.template.has_latent_terms:
        return estimates
    return replace(estimates, fits=estimates.fits._replace(latent=None))


def estimates_from(rows: Rows, found: Found, errors: str, settings: dict[str, str]) -> Estimates:
    """`errors` says where the standard errors come from."""
    described = "; ".join(dict.fromkeys(quad.quadrature.describe() for quad in rows.quads))
    lines = {**settings, "Quadrature": described, "Standard errors": errors}
    lines |= latent_settings(rows.basis.latent, rows.priors, found)
    latent = latent_fit(found, rows.basis)
    return estimates_of(rows.layout, found, latent, rows.quads, lines)


def fitted_trend(rows: Rows, value: Vector) -> Formula:
    """With its effects in place."""
    size = rows.layout.size
    trend = rows.layout.model(value[:size]).trend
    if not rows.basis.latent:
        return trend
    return trend.with_latent(
        LatentValues(held=list(trend.variances.values()), effects=value[size:])
    )
