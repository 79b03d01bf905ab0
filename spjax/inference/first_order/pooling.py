"""Fits of patterns that each have their own rectangle, or their own rasters, made all at once.

A fit that needs more than its first quadrature, or another variance, is marked to be made alone.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from jaxtyping import Bool

from spjax.errors import InputError
from spjax.geometry.covariates import MARKS
from spjax.geometry.observations import PatternGroup
from spjax.geometry.pattern import PatternStack
from spjax.geometry.pixels import Numbering
from spjax.geometry.quadrature.lattices import Lattices
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.refinement import CROWDED
from spjax.inference.first_order.solver import QuadratureSolver, density
from spjax.inference.report import Report
from spjax.models.base import Model
from spjax.models.capabilities import has_independent_points
from spjax.models.formula import Formula
from spjax.models.formula.terms import parse
from spjax.models.frames import basis_over, model_frames
from spjax.models.gibbs.interactions.pairwise import StepInteraction
from spjax.numerics.linear import unit_scale

# Terms that mean the same whatever a raster's values. A spline's knots, for one, follow them.
_PLAIN_TERMS = ("value", "offset", "polynom", "season")
# The fits share the first raster's centring. One that it leaves this ill conditioned is made alone.
_WORST_CONDITION = 1e7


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


def can_pool_rasters(model: Model, method: Any) -> bool:
    """Whether it is a Poisson model whose terms do not depend on the values of its rasters."""
    if not (isinstance(model.trend, Formula) and getattr(method, "pools_rectangles", False)):
        return False
    terms = parse(model.trend.text)
    nodes = (node for factor in terms.factors for root in factor.inputs for node in root.walk())
    is_plain = all(factor.kind in _PLAIN_TERMS for factor in terms.factors)
    is_plain &= not any(node.op in ("center", "scale") for node in nodes)
    is_plain &= MARKS not in terms.variables and model.reference is None
    return is_plain and has_independent_points(model)


def raster_kind(model: Model, group: PatternGroup) -> Hashable:
    """What groups share if they differ only in their rasters' values; or None if it has none."""
    window = group.patterns.window
    sources = [group.covariates.get(name) for name in model.formula_variables or ()]
    if not (isinstance(window, Window) and any(map(_is_numeric_raster, sources))):
        return None

    def kind(source: Any) -> Hashable:
        if not _is_numeric_raster(source) or window.differs_from(source.crs, "A raster"):
            return source if isinstance(source, str | int | float) else id(source)
        edges = (axis.edges.tobytes() for axis in source.axes)
        return *edges, source.interpolation, np.packbits(source.missing).tobytes()

    return window, window.crs, *map(kind, sources)


def raster_bytes(group: PatternGroup) -> int:
    return sum(each.values.nbytes for each in group.covariates.values() if _is_numeric_raster(each))


def _is_numeric_raster(source: Any) -> TypeGuard[Raster]:
    return isinstance(source, Raster) and source.levels is None


def pooled_rasters(model: Model, method: Any, groups: Sequence[PatternGroup]) -> Pooled:
    """The fits of single patterns of one `raster_kind`. They must all want one resolution."""
    first = groups[0]
    window = first.patterns.window
    counts = np.concatenate([group.patterns.counts for group in groups])
    stack = PatternStack(np.concatenate([group.patterns.xy for group in groups]), counts, window)
    model, ((patterns, predictors),) = model_frames(model, [first._replace(patterns=stack)])
    rasters = {}
    for name in predictors.sources:
        sources = [group.covariates[name] for group in groups]
        if _is_numeric_raster(sources[0]) and any(each is not sources[0] for each in sources):
            predictors.numberings[name] = Numbering(sources[0], window, None)
            rasters[name] = np.stack([source.values for source in sources])
    resolution = method.resolution(model, predictors, counts.max())
    quadrature = Quadrature(predictors, method.domain(model, window), resolution, method.weighting)
    basis = basis_over(model, [quadrature])
    solver = QuadratureSolver(method, model, basis, True, (), shares_kernel=False)
    solved = solver.together(method.quad(patterns, quadrature, ()), rasters)

    report = Report(solved.estimates, predictors)
    scale = unit_scale(np.nan_to_num(np.einsum("fii->fi", solved.hessian)))
    scaled = np.nan_to_num(solved.hessian) * scale[:, None] * scale[:, :, None]
    is_ill = np.linalg.eigvalsh(scaled)[:, 0] < 1 / _WORST_CONDITION
    return Pooled(report, np.any([is_ill, *report.troubles().values()], axis=0))
