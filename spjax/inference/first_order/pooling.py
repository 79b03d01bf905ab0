"""Stationary fits of patterns that each have their own rectangle, made all at once.

A fit that needs more than its first quadrature, or another variance, is marked to be made alone.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from spjax.errors import InputError
from spjax.geometry.observations import PatternGroup
from spjax.geometry.pattern import PatternStack
from spjax.geometry.quadrature.lattices import Lattices
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.geometry.window import Window
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.refinement import CROWDED
from spjax.inference.first_order.solver import QuadratureSolver, density
from spjax.inference.report import Report
from spjax.models.base import Model
from spjax.models.formula import Formula
from spjax.models.frames import basis_over, model_frames
from spjax.models.gibbs.interactions.pairwise import StepInteraction


class Pooled(NamedTuple):
    report: Report
    unfinished: Bool[np.ndarray, " fits"]


def can_pool(model: Model, method: Any) -> bool:
    """Whether the model has a constant trend, and steps at known radii or no interaction."""
    trend = model.trend
    is_constant = isinstance(trend, Formula) and not trend.variables and model.reference is None
    parts = getattr(model.point_interaction, "parts", ())
    has_steps = all(isinstance(part, StepInteraction) for part in parts)
    has_radii = all(value is not None for part in parts for value in part.irregular_fields.values())
    return is_constant and has_steps and has_radii and getattr(method, "pools_rectangles", False)


def has_rectangle(window: Window) -> bool:
    """Whether a window is a plane rectangle that is not so thin as to pad the others' lattices."""
    if not (window.is_rectangle and window.dimension == 2):
        return False
    left, right, bottom, top = window.bounds
    return 0.25 <= (right - left) / (top - bottom) <= 4


def joined(groups: Sequence[PatternGroup]) -> PatternGroup:
    """The groups' patterns without marks, each moved to the origin of a frame that holds any."""
    counts = np.concatenate([group.patterns.counts for group in groups])
    lower, upper = _corners(groups)
    xy = np.concatenate([group.patterns.xy for group in groups]) - lower.repeat(counts, axis=0)
    frame = Window(np.zeros(2), (upper - lower).max(axis=0))
    places = np.concatenate([group.places for group in groups])
    return PatternGroup(PatternStack(xy, counts, frame), {}, places)


def _corners(groups: Sequence[PatternGroup]) -> tuple[np.ndarray, np.ndarray]:
    copies = [len(group.places) for group in groups]
    lower = np.array([group.patterns.window.lower for group in groups])
    upper = np.array([group.patterns.window.upper for group in groups])
    return lower.repeat(copies, axis=0), upper.repeat(copies, axis=0)


def pooled(
    model: Model, method: Any, groups: Sequence[PatternGroup], whole: PatternGroup
) -> Pooled:
    """The fits of `whole`, which is the `groups` joined. They must all want one resolution."""
    model, ((patterns, predictors),) = model_frames(model, [whole])
    domain = method.domain(model, patterns.window)
    lower, upper = _corners(groups)
    if (upper - lower <= 2 * domain.lower * (1 + 1e-6)).any():
        raise InputError("The border correction leaves nothing of a window.")
    resolution = method.resolution(model, predictors, patterns.counts.max())
    lattices = Lattices.of(domain.lower + 0 * lower, upper - lower - domain.lower, resolution)
    quadrature = Quadrature(predictors, domain, resolution, method.weighting)
    quad = QuadScheme(patterns, quadrature, method.edge_correction, lattices=lattices)
    basis = basis_over(model, [quadrature])
    solver = QuadratureSolver(method, model, basis, True, (), shares_kernel=False)
    solved = solver.fit([quad], len(patterns))

    fits = solved.estimates.fits
    unfinished = (~fits.converged & (fits.used > 0)) | solver.needs_blocks(solved)
    if resolution.nodes:
        with np.errstate(over="ignore"):
            unfinished |= (
                lattices.step.prod(axis=1) * np.exp(solved.peak) * density(model) > CROWDED
            )
        fits.settings[:] = [
            lines | {"Quadrature": f"{across} × {up} nodes, midpoint weights"}
            for lines, (across, up) in zip(fits.settings, lattices.cells.tolist(), strict=True)
        ]
    return Pooled(Report(solved.estimates, predictors), unfinished)
