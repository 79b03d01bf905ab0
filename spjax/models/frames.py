"""A model bound to observations: the predictors that it reads, and its formula's basis."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from spjax.bounds import check_limit
from spjax.errors import InputError
from spjax.geometry.covariates import MARKS, Levels, Sites, levels_of
from spjax.geometry.marks import DEFAULT_CLASSES
from spjax.geometry.observations import PatternGroup, StudyRegion
from spjax.geometry.pattern import PatternStack
from spjax.geometry.pattern_summary import PatternSummary
from spjax.geometry.predictors import Predictors, for_each_mark
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.window import Window
from spjax.models.base import Model, as_reference, with_interaction
from spjax.models.capabilities import has_independent_points
from spjax.models.formula import Formula
from spjax.models.formula.basis import Basis
from spjax.models.formula.binding import bind
from spjax.models.formula.latent.binding import check_sizes
from spjax.models.formula.steps import mark_functions, steps_along
from spjax.models.formula.terms import parse
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.trends.base import variables

_LABELS = (
    "Give each point a label, as in sp.PointPattern(xy, window, marks=labels); levels=[...] makes "
    "numbers into labels, as types= does in sp.read_points. To simulate, pass types=."
)
_NO_MARKS = {
    None: f"The trend uses marks, and there are no types of point, nor numbers. {_LABELS}",
    "types": f"The model tells types apart, and there are no types of point. {_LABELS}",
    "numbers": "The interaction reads numeric marks. To simulate, give the model their "
    "distribution, as in sp.Gibbs(trend, interaction, reference=sizes).",
}


def predictors_of(
    model: Model,
    regions: Sequence[StudyRegion],
    types: tuple[str, ...] | None,
    levels: Levels | None = None,
    *,
    numbers: tuple[float, ...] | None = None,
    typed: bool = False,
) -> list[Predictors]:
    """What `model` reads in each region, with one coding of every factor.

    Args:
        types: the types of point, if there are any.
        levels: the coding that a fitted model was made with.
        numbers: a reference for numeric marks, if the model reads them and has none of its own.
        typed: keep the types apart even if the model treats them alike.
    """
    window, covariates = regions[0]
    model.check_domain(window)
    interaction = model.point_interaction
    available: dict[str, type] = dict.fromkeys(window._coordinates, float)
    covariates = window._sources(covariates, ())
    available |= {name: np.int32 if levels_of(s) else float for name, s in covariates.items()}
    reads_more = model.has_strength or bool(model.event_variables)
    if levels is None and isinstance(model.trend, Formula) and model.trend.basis is not None:
        levels = model.trend.basis.levels or (None if reads_more else ())
    reads, named = (
        (None, ()) if interaction is None else (interaction.reads, interaction.named_types)
    )
    if model.named_types or model.reads_types:
        reads = "types"
        types = model.named_types or types
    numbers = model.reference or numbers
    types = dict(levels or ()).get(MARKS, types or named or None)
    if model.reference is not None or reads == "numbers":
        types = None
    marks = {MARKS: np.int32} if types else {MARKS: float} if numbers else {}
    used = variables(model.trend, available | marks)
    used = tuple(dict.fromkeys((*used, *filter(available.get, model.event_variables))))
    strength = vars(model)["strength"] if model.has_strength else None
    if strength is not None:
        strength.check_constant(regions)
        used = tuple(dict.fromkeys((*used, *strength.variables)))
    if MARKS not in used and (reads or model.reference or typed or MARKS in dict(levels or ())):
        used = (*used, MARKS)
    if MARKS in used and not (types or (numbers and reads != "types")):
        raise InputError(_NO_MARKS[reads])
    if levels is None:
        named_levels = {}
        for name in used:
            by_region = (levels_of(sources.get(name)) or () for _, sources in regions)
            seen = dict.fromkeys(level for names in by_region for level in names)
            named_levels[name] = tuple(
                map(str, sorted(seen, key=lambda level: getattr(level, "rank", 0)))
            )
        levels = tuple((name, names) for name, names in named_levels.items() if names)
    if MARKS in used and types and MARKS not in dict(levels):
        levels = (*levels, (MARKS, types))
    reference = numbers if MARKS in used and not types else None
    for window, _ in regions if interaction is not None and not model.reads_time else ():
        interaction.check_window(window)  # pyright: ignore[reportOptionalMemberAccess]
    is_formula = isinstance(model.trend, Formula)
    functions = partial(mark_functions, model.trend.text) if is_formula else None
    steps = partial(steps_along, model.trend.text) if is_formula else None
    # With nothing else to integrate over, many classes of marks cost next to nothing.
    marks_alone = interaction is None and set(used) == {MARKS}
    classes = 4 * DEFAULT_CLASSES if marks_alone else DEFAULT_CLASSES
    groups = parse(model.trend.text).groups if is_formula and model.trend.basis else ()
    if strength is not None and strength.formula.basis:
        in_trend = [
            name for name in variables(model.trend, available | marks) if name not in groups
        ]
        groups = tuple({*groups, *parse(strength.formula.text).groups} - set(in_trend))
    options = levels, reference, functions, classes, steps, groups
    return [Predictors(region, used, *options) for region in regions]


def basis_over(model: Model, quadratures: Sequence[Quadrature]) -> Basis | None:
    """The basis of a formula trend, from a scheme that depends on neither points nor grid."""
    trend = model.trend
    if not isinstance(trend, Formula):
        return None
    if trend.basis is not None and not (trend.basis.atoms or trend.basis.latent):
        return trend.basis
    samples = []
    areas = []
    for quadrature in quadratures:
        standard = Resolution.default(1, smooth=quadrature.predictors.is_smooth)
        standard = standard.shared_by(len(quadratures), 0)
        if quadrature.resolution._replace(nodes=0) != standard:
            quadrature = Quadrature(quadrature.predictors, quadrature.domain, standard)
        samples.append(for_each_mark(quadrature.sites, quadrature.predictors))
        areas.append(np.outer(quadrature.predictors.marks[1], quadrature.tiling.area).ravel())
    sites = Sites.join(samples)
    area = np.concatenate(areas)
    basis = trend.basis or bind(parse(trend.text), sites, area)
    tiles = max(len(area), *(len(s.tiling) * len(s.predictors.marks[0]) for s in quadratures))
    what = f"A design of {tiles:,} tiles × {len(basis.names):,} columns"
    check_limit("design", tiles * len(basis.names), what, "Use fewer terms, or coarser rasters")
    is_in_window = isinstance(quadratures[0].domain, Window)
    check_sizes(basis.latent, levels_apart=is_in_window and has_independent_points(model))
    basis.check_finite(sites)
    basis.check_rank(sites, area)
    return basis


class ModelFrame(NamedTuple):
    """Patterns that share a window and covariates."""

    patterns: PatternStack
    predictors: Predictors


def model_frames(
    model: Model, observations: Sequence[PatternGroup], *, typed: bool = False
) -> tuple[Model, list[ModelFrame]]:
    """A frame for each group; and `model` with the cut-offs, hard cores and marks that it leaves
    to the data.

    Args:
        typed: keep the types apart even if the model treats them alike.
    """
    patterns = [group.patterns for group in observations]
    observed = PatternSummary(patterns)
    model = jax.device_get(model)
    interaction = model.point_interaction
    is_numeric = all(
        stack.marks is not None and stack.levels is None and len(stack.xy) for stack in patterns
    )
    reads_numbers = interaction is not None and interaction.reads == "numbers"
    numbers = as_reference(observed.numbers) if is_numeric or reads_numbers else None
    regions = [group.region for group in observations]
    predictors = predictors_of(model, regions, observed.types or None, numbers=numbers, typed=typed)
    model = model.with_static(reference=predictors[0].reference)
    if interaction is not None:
        model = with_interaction(model, completed(interaction, observed, predictors[0]))
    return model, list(map(ModelFrame, patterns, predictors))


def completed(
    interaction: Interaction, observed: PatternSummary, predictors: Predictors
) -> Interaction:
    interaction = interaction.completed(observed).to_simulate(None, predictors.reference)
    return interaction if predictors.types is None else interaction.coded(predictors.types)


def share_of(frames: Sequence[ModelFrame], fit: int, fits: int) -> list[ModelFrame]:
    """One fit's patterns, where each of `fits` takes the next, equal share of every frame's."""
    shares = []
    for patterns, predictors in frames:
        size = len(patterns) // fits
        shares.append(ModelFrame(patterns[fit * size : (fit + 1) * size], predictors))
    return shares
