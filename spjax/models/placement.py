"""A model set down in a window: the covariates it reads there, and its formula's basis."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from spjax.bounds import check_limit
from spjax.errors import InputError
from spjax.geometry.covariates import (
    COORDINATES,
    MARKS,
    Landscape,
    Levels,
    Sites,
    for_each_mark,
    levels_of,
)
from spjax.geometry.marks import DEFAULT_CLASSES
from spjax.geometry.scheme import Resolution, Scheme
from spjax.geometry.window import Window
from spjax.models.base import Model
from spjax.models.formula import Formula
from spjax.models.formula.basis import Basis
from spjax.models.formula.binding import bind
from spjax.models.formula.steps import mark_functions, steps_along
from spjax.models.formula.terms import parse
from spjax.models.gibbs import interaction_of
from spjax.models.trend import variables

_LABELS = (
    "Give each point a label, as in sp.PointPattern(xy, window, marks=labels); levels=[...] makes "
    "numbers into labels. To simulate, pass types=."
)
_NO_MARKS = {
    None: f"The trend uses marks, and there are no types of point, nor numbers. {_LABELS}",
    "types": f"The interaction tells types apart, and there are no types of point. {_LABELS}",
    "numbers": "The interaction reads numeric marks. To simulate, give the model their "
    "distribution, as in sp.Gibbs(trend, interaction, reference=sizes).",
}


def landscapes(
    model: Model,
    places: Sequence[tuple[Window, Mapping[str, Any]]],
    types: tuple[str, ...] | None,
    levels: Levels | None = None,
    *,
    numbers: tuple[float, ...] | None = None,
    typed: bool = False,
) -> list[Landscape]:
    """What `model` reads in each (window, covariates), with one coding of every factor.

    Args:
        types: the types of point, if there are any.
        levels: the coding that a fitted model was made with.
        numbers: a reference for numeric marks, if the model reads them and has none of its own.
        typed: keep the types apart even if the model treats them alike.
    """
    (window, covariates), interaction = places[0], interaction_of(model)
    available: dict[str, type] = dict.fromkeys(COORDINATES[: window.dimension], float)
    available |= {name: np.int32 if levels_of(s) else float for name, s in covariates.items()}
    if levels is None and isinstance(model.trend, Formula) and model.trend.basis is not None:
        levels = model.trend.basis.levels
    reads, named = (
        (None, ()) if interaction is None else (interaction.reads, interaction.named_types)
    )
    if model.named_types:
        reads, types = "types", model.named_types
    numbers = model.reference or numbers
    types = dict(levels or ()).get(MARKS, types or named or None)
    if model.reference is not None or reads == "numbers":
        types = None
    marks = {MARKS: np.int32} if types else {MARKS: float} if numbers else {}
    used = variables(model.trend, available | marks)
    if MARKS not in used and (reads or model.reference or typed or MARKS in dict(levels or ())):
        used = (*used, MARKS)
    if MARKS in used and not (types or (numbers and reads != "types")):
        raise InputError(_NO_MARKS[reads])
    if levels is None:
        found = {}
        for name in used:
            own = (levels_of(sources.get(name)) or () for _, sources in places)
            found[name] = tuple(dict.fromkeys(level for names in own for level in names))
        levels = tuple((name, names) for name, names in found.items() if names)
    if MARKS in used and types and MARKS not in dict(levels):
        levels = (*levels, (MARKS, types))
    reference = numbers if MARKS in used and not types else None
    for window, _ in places if interaction is not None else ():
        interaction.check_window(window)  # pyright: ignore[reportOptionalMemberAccess]
    is_formula = isinstance(model.trend, Formula)
    functions = partial(mark_functions, model.trend.text) if is_formula else None
    steps = partial(steps_along, model.trend.text) if is_formula else None
    # With nothing else to integrate over, many classes of marks cost next to nothing.
    marks_alone = interaction is None and set(used) == {MARKS}
    classes = 4 * DEFAULT_CLASSES if marks_alone else DEFAULT_CLASSES
    return [
        Landscape(window, sources, used, levels, reference, functions, classes, steps)
        for window, sources in places
    ]


def basis_over(model: Model, schemes: Sequence[Scheme]) -> Basis | None:
    """The basis of a formula trend, from a scheme that depends on neither points nor grid."""
    trend = model.trend
    if not isinstance(trend, Formula):
        return None
    if trend.basis is not None and not trend.basis.atoms:
        return trend.basis
    samples, areas = [], []
    for scheme in schemes:
        standard = Resolution.default(1, smooth=scheme.landscape.is_smooth)
        if scheme.resolution._replace(nodes=0) != standard:
            scheme = Scheme(scheme.landscape, scheme.domain, standard)
        samples.append(for_each_mark(scheme.sites, scheme.landscape))
        areas.append(np.outer(scheme.landscape.marks[1], scheme.tiling.area).ravel())
    sites, area = reduce(Sites.then, samples), np.concatenate(areas)
    basis = trend.basis or bind(parse(trend.text), sites, area)
    tiles = max(len(area), *(len(s.tiling) * len(s.landscape.marks[0]) for s in schemes))
    what = f"A design of {tiles:,} tiles × {len(basis.names):,} columns"
    check_limit("design", tiles * len(basis.names), what, "Use fewer terms, or coarser rasters")
    basis.check_finite(sites)
    basis.check_rank(sites, area)
    return basis
