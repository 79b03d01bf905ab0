"""Rows that are not one point of one pattern: absences, counts, and the cells of other images."""

import re
from collections.abc import Collection
from typing import Literal

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int

from spjax.bounds import check_limit
from spjax.errors import InputError, counted, warn
from spjax.io import roles
from spjax.io.cells import Column, words
from spjax.io.layers import Layer
from spjax.io.selection import text_of

_STATUS = re.compile(
    r"(?:dwc)?occurrencestatus|occurrences?|occ|pr[eé]sences?|(?:is|species)?present|pres|pa|pb|presabs|"
    r"presenceabsence|presentabsent|presencebackground|detected|detection|observed|(absen(?:ce|t))"
)
_ABUNDANCE = re.compile(r"(?:dwc)?(?:individualcount|organismquantity)|abundance|individuals")
_ABSENT = {"absent", "absence", "not detected", "not observed", "not found", "not present"}
_NO = {"0", "false", "f", "no", "n", "a", "background", *_ABSENT}
_YES = {"1", "true", "t", "yes", "y", "p", "present", "presence", "detected"}
_MOST_COMPARED = 30


def _answers(values: Column) -> tuple[Int[np.ndarray, " n"], list[str]]:
    import pandas as pd

    codes, distinct = pd.factorize(values)
    return codes, [text_of(value).lower() for value in distinct.tolist()]


def _absences(name: str, values: Column, *, counts: bool) -> Bool[np.ndarray, " n"] | None:
    """The rows that a column marks as absences, or None if it is not about presence."""
    key = "".join(words(name))
    if _ABUNDANCE.fullmatch(key) and counts:
        return np.asarray(values == (0 if values.dtype.kind == "f" else "0"))
    status = _STATUS.fullmatch(key)
    if not status and key != "status":
        return None
    codes, answers = _answers(values)
    if status and (set(answers) <= _NO | _YES or key.startswith("presen")):
        absent = _YES - {"present", "presence"} if status[1] else _NO
    elif _ABSENT & set(answers):
        absent = _ABSENT
    else:
        return None
    return np.isin(codes, [k for k, answer in enumerate(answers) if answer in absent])


def presences(
    layer: Layer, settled: Collection[str], count: object
) -> tuple[Bool[np.ndarray, " n"], list[str]]:
    """Which rows are no records of absence, and the columns that told of any.

    Args:
        settled: the columns whose meaning the user has stated.
    """
    absent = np.zeros(len(layer), bool)
    telling = []
    for name, values in layer.columns.items():
        marked = _absences(name, values, counts=count is None)
        if marked is not None and name in settled:
            return np.ones(len(layer), bool), []
        if marked is not None and marked.any():
            absent |= marked
            telling.append(name)
        elif marked is None and name not in settled:
            _warn_of_presence(layer.name, name, values)
    if not telling:
        return ~absent, []
    remedy = f"pass where={{{telling[0]!r}: '*'}}."
    if absent.all():
        raise InputError(
            f"By {telling[0]}, every row of {layer.name} records an absence. If they are points, "
            + remedy
        )
    reason = f"that record an absence, by {' and '.join(telling)}"
    layer.warn_of_left_out(np.flatnonzero(absent), reason, f"To keep them, {remedy}")
    return ~absent, telling


def _warn_of_presence(source: str, name: str, values: Column) -> None:
    """A name such as `oak_present` may be about the point, or about something found on it."""
    if not re.search(r"(?<![a-z])(presen(t|ce)|occurrence|pa)(?![a-z])", " ".join(words(name))):
        return
    codes, answers = _answers(values)
    negative = np.isin(codes, [k for k, answer in enumerate(answers) if answer in _NO])
    if negative.any() and set(answers) <= _NO | _YES:
        wanted = next((text_of(value) for value in values[~negative & (codes >= 0)][:1]), "1")
        warn(
            f"In {source}, {name} may mark {counted(negative.sum(), 'row')} as absences, and they "
            f"are taken as points. Pass where={{{name!r}: {wanted!r}}} to leave them out, or "
            f"where={{{name!r}: '*'}}."
        )


def copies(
    layer: Layer, is_present: Bool[np.ndarray, " n"], count: str | Literal[False] | None
) -> Int[np.ndarray, " n"]:
    """How many points each row stands for: one, or what the user's column of counts says."""
    is_located = (
        ~shapely.is_missing(layer.shapes) if layer.xy is None else np.isfinite(layer.xy).all(1)
    )
    is_point = is_present & is_located
    for name, values in layer.columns.items() if count is None else ():
        if name.lower() in roles.COUNTS and values.dtype.kind == "f":
            _warn_of_counts(layer.name, name, np.asarray(values[is_point]))
    if count is None or count is False:
        return is_present.astype(int)
    column = layer.columns[layer.column(count)]
    counts = np.where(is_point, column if column.dtype.kind == "f" else np.nan, 0)
    if not ((counts >= 0) & (counts == np.round(counts))).all():
        raise InputError(
            f"The column {count} must hold a whole number, zero or more, in every row."
        )
    check_limit("points", counts.sum(), f"The sum of {count}", "Check the column")
    return counts.astype(int)


def _warn_of_counts(source: str, name: str, values: np.ndarray) -> None:
    zeros = int((values == 0).sum())
    if (values != 1).any():
        even = f", even the {zeros:,} where it is 0" if zeros else ""
        warn(
            f"{source} has a column {name}, and each row is taken as one point{even}. Pass "
            f"count={name!r} to repeat the rows, or count=False."
        )


def overlaid(
    layer: Layer, xy: Float[np.ndarray, "n d"], rows: np.ndarray, settled: Collection[str]
) -> dict[str, list[object]]:
    """The columns by which these points come from several images or plots, with their values."""
    import pandas as pd

    columns = {}
    for name, values in layer.columns.items():
        is_image = roles.names_images(name, values)
        if name in settled or not (is_image or roles.names_replicates(name)):
            continue
        codes, distinct = pd.factorize(values[rows])
        # Places on the Earth share one origin, and so do plots that lie side by side.
        is_divided = 1 < len(distinct) <= len(rows) / 2 and layer.crs is None
        if is_divided and (is_image or _overlap(xy, codes)):
            columns[name] = distinct.tolist()
    return columns


def pooled_images(
    layer: Layer, xy: Float[np.ndarray, "n d"], rows: np.ndarray, settled: Collection[str]
) -> list[str]:
    """Warn if the rows come from several images or plots. Give the columns that tell so."""
    columns = overlaid(layer, xy, rows, settled)
    if columns:
        name = max(columns, key=lambda name: len(columns[name]))
        first = columns[name][0]
        first = int(first) if isinstance(first, float) and first.is_integer() else first
        warn(
            f"{layer.name} has {len(columns[name]):,} values of {name}, and their points are laid "
            f"on top of each other as one pattern. Choose one, as in where={{{name!r}: {first!r}}};"
            f" or, if they do make one pattern, pass where={{{name!r}: '*'}}."
        )
    return list(columns)


def _overlap(xy: Float[np.ndarray, "n d"], codes: Int[np.ndarray, " n"]) -> bool:
    """Whether most of the larger groups have many of their points within another group's hull."""
    sizes = np.bincount(codes[codes >= 0])
    largest = [k for k in np.argsort(-sizes)[:_MOST_COMPARED] if sizes[k] > 2]
    plane = xy[:, :2] if xy.shape[1] > 1 else np.c_[xy, np.arange(len(xy)) % 2]
    groups = [plane[codes == k] for k in largest]
    groups = [group[:: len(group) // 200 + 1] for group in groups]
    hulls = np.array([shapely.LineString(group).convex_hull for group in groups], object)
    covered = 0
    for k, group in enumerate(groups):
        within = shapely.contains_xy(np.delete(hulls, k)[:, None], group[:, 0], group[:, 1])
        covered += within.any(axis=0).mean() > 0.3
    return len(groups) > 1 and covered >= len(groups) / 2


def selectors(layer: Layer, chosen: Collection[str]) -> list[str]:
    """Those of the columns in `where` that can no longer be meant as marks."""
    return [
        name
        for name in chosen
        if roles.names_images(name, layer.columns[name])
        or roles.names_replicates(name)
        or (roles.count_distinct(layer.columns[name]) == 1 and not roles.names_types(name))
    ]


def as_points(layer: Layer, *, centroids: bool) -> Layer:
    """QuPath's cells, without the regions drawn round them; and outlines as their centroids."""
    if layer.shapes is None and centroids:
        raise InputError("centroids has no meaning for a table of coordinates. Leave it out.")
    if layer.shapes is None:
        return layer
    if layer.is_cell is not None and layer.is_cell.any():
        is_point = shapely.get_dimensions(layer.shapes) == 0
        lost = int((is_point & ~layer.is_cell).sum())
        if lost:
            warn(
                f"Left out {counted(lost, 'annotation')} of points in {layer.name}, which has "
                "cells too. To read those, pass where={'objectType': 'annotation'}."
            )
        layer = layer.take(layer.is_cell)
        centroids = True
    outlined = shapely.get_dimensions(layer.shapes) > 0
    if outlined.any() and not centroids:
        raise InputError(
            f"{layer.name} holds a {layer.shapes[outlined][0].geom_type}, not points. A boundary "
            "goes in window=, and lines make a covariate with sp.distance_to. If each shape is "
            "one object, such as a cell, pass centroids=True."
        )
    layer.shapes = np.where(outlined, shapely.centroid(layer.shapes), layer.shapes)
    return layer
