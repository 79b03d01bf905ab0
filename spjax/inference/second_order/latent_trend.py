"""A cluster or Cox model whose trend has latent terms.

Clusters tempt a smooth to follow them, and a smooth that does so hides them. So the fit starts
with the smooths straight, which overstates the clustering, and then takes turns: the clusters give
the variance of the trend's score, the trend is fitted with that, and the clusters are fitted again.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.inference.engine.laplace.result import LatentFit
from spjax.inference.estimates import Estimates
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.latent_terms.solver import LatentSolver
from spjax.inference.second_order.clustered_variance import pattern_variance
from spjax.inference.second_order.finish import Step, TwoSteps
from spjax.inference.second_order.intensity_grid import IntensityGrid
from spjax.inference.second_order.lattice import Lattice, Size
from spjax.inference.second_order.pilot import PilotIntensity, check_quads
from spjax.models.base import Model
from spjax.models.formula import Formula
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.base import placed
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.layout import Layout
from spjax.models.poisson import Poisson
from spjax.numerics.low_rank import dense

_MOST_TURNS = 12
_SETTLED = 0.1  # standard errors
_CELL_VALUES = 1 << 22
_UNSETTLED = (
    "The trend's latent terms and the clusters did not settle, so each may be standing in for the "
    "other. Lower k, or drop a spatial smooth."
)


def alternated(
    method: TwoSteps, model: Model, basis: Basis, quads: Sequence[QuadScheme], variance: bool
) -> Estimates:
    check_quads(quads, model)
    solver = LatentSolver(method, Poisson(model.trend), basis, variance)
    rows = solver.likelihood(quads)
    first = _without_curves(solver, quads)
    before = None
    is_settled = False
    for turn in range(_MOST_TURNS):
        estimates, pilots, (step,) = method.both_steps(model, basis, quads, 1, 0, _as_offset(first))
        if is_settled or (
            not (estimates.fits.converged[0] and estimates.fits.used[0]) and before is not None
        ):
            break
        excess = _excess(basis, pilots, step)
        if turn > 1 and solver.excess is not None:  # the turns may swing about their fixed point
            excess = (excess + (turn - 1) * solver.excess) / turn
        solver = replace(solver, excess=excess, before=before)
        first = solver.on_rows(quads, rows).estimates
        is_settled = before is not None and _has_settled(before, first.fits)
        before = first.fits
    else:
        estimates, pilots, (step,) = method.both_steps(model, basis, quads, 1, 0, _as_offset(first))
        estimates.fits.doubts[0] = "" if is_settled else _UNSETTLED
    lines = dict(estimates.fits.settings[0])
    estimates = method.finished(estimates, pilots, [step], variance)
    estimates.fits.settings[0]["Standard errors"] = lines["Standard errors"]
    return with_trend_errors(estimates, first)


def _without_curves(solver: LatentSolver, quads: Sequence[QuadScheme]) -> Estimates:
    """The Poisson fit with the random effects alone, as groups that differ are not clusters."""
    kept = tuple(term for term in solver.basis.latent if isinstance(term, RandomEffect))
    trend = Formula(solver.model.trend.text)
    basis = replace(solver.basis, latent=kept)
    return LatentSolver(solver.method, Poisson(trend), basis, False).fit(quads).estimates


def _as_offset(first: Estimates) -> Estimates:
    """With the effects in the layout's own model, where the second step reads them."""
    return replace(first, layout=Layout(first.model(0)))


def _has_settled(before: Any, after: Any) -> bool:
    old, new = (np.r_[fit.value[0], fit.latent[0].effects] for fit in (before, after))
    old_errors, errors = (np.sqrt(fit.latent[0].covariance.diagonal()) for fit in (before, after))
    moves = np.maximum(np.abs(new - old), np.abs(errors - old_errors))
    return bool(
        np.all(
            (moves <= _SETTLED * errors + 1e-6)
            | np.pad(after.drift[0] != 0, (0, len(new) - after.drift.shape[1]))
        )
    )


def _excess(basis: Basis, pilots: Sequence[PilotIntensity], step: Step) -> Float[np.ndarray, "p p"]:
    """∬ x(u) x(v)ᵀ λ(u) λ(v) (g - 1), where x is the design of the coefficients and effects."""
    model = step.layout.model(step.value)
    fixed = len(step.trend)
    size = fixed + sum(term.size for term in basis.latent)
    total = np.zeros((size, size))
    for pilot in pilots:
        mass, gradient = pilot.on_tiles(step.trend, 0)
        functions = [gradient.reshape(fixed, mass.size)]
        places = [np.eye(fixed, size)]
        for term, span, _ in placed(basis.latent):
            index, weight = term.local(pilot.tile_sites)
            touched = np.flatnonzero(np.bincount(index.ravel(), minlength=term.width))
            splines = np.zeros((len(touched), mass.size))
            splines[np.searchsorted(touched, index), np.arange(mass.size)[:, None]] = weight
            transform = np.eye(term.width) if term.transform is None else term.transform
            functions.append(splines)
            places.append(
                np.pad(transform[touched], [(0, 0), (fixed + span.start, size - fixed - span.stop)])
            )
        place = np.vstack(places)
        most = int(np.clip(_CELL_VALUES / len(place) / pilot.types, 64**2, 256**2))
        lattice = Lattice(
            pilot.quadrature, Size.for_model(pilot.quadrature, model, step.r_max, most)
        )
        on_tiles = np.vstack(functions).reshape(len(place), *mass.shape)
        grid = IntensityGrid.of(lattice, mass, on_tiles, pilot.copies, pooled=pilot.is_pooled)
        variance, _ = pattern_variance(model, grid, np.eye(len(place)), None)
        total += pilot.copies * place.T @ (variance - grid.gram) @ place
    return (total + total.T) / 2


def with_trend_errors(estimates: Estimates, first: Estimates) -> Estimates:
    """The sandwich of both steps took the effects as known, so the trend's part is replaced."""
    assert first.fits.latent is not None
    latent: LatentFit = first.fits.latent[0]
    fixed = first.layout.size
    covariance = estimates.fits.covariance[0]
    covariance[:fixed] = covariance[:, :fixed] = 0
    covariance[:fixed, :fixed] = first.fits.covariance[0]
    more = [fixed] * (len(covariance) - fixed)
    whole = np.insert(np.insert(dense(latent.covariance), more, 0, axis=0), more, 0, axis=1)
    whole[: len(covariance), : len(covariance)] = np.nan_to_num(covariance)
    latent = replace(
        latent, covariance=whole, loadings=np.insert(dense(latent.loadings), more, 0, axis=0)
    )
    return replace(estimates, fits=estimates.fits._replace(latent=np.array([latent], object)))
