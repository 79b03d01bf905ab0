"""Which column holds the marks, and their values. A column of types is never lost in silence."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np
from jaxtyping import Int

from spjax.errors import InputError, counted, warn
from spjax.geometry.labels import listed_spellings, spellings_of, tidied
from spjax.io import roles
from spjax.io.cells import Column, are_long_integers, is_readable, is_running
from spjax.io.layers import Layer

_MOST_CODES = 100
_WITH_A_UNIT = re.compile(r"[$€£]?-?[\d.,]+(?: \D{1,6}| ?[%°]\w?|[kcmµn]?[mg])?")


def default_column(
    layer: Layer, rows: Int[np.ndarray, " n"], spent: Collection[str], pooled: Collection[str]
) -> str | None:
    """The column `marks`, or the only one that may be marks.

    Args:
        spent: the columns that chose or counted the rows.
        pooled: those that tell images apart.
    """
    for name in layer.columns:
        if name.lower() in ("mark", "marks") or (
            layer.is_cell is not None and name == "classification"
        ):
            return name
    rows = np.unique(rows)
    places = roles.coordinate_columns(layer.columns)
    columns = {
        name: values[rows]
        for name, values in layer.columns.items()
        if name not in spent and name not in places
    }
    possible = [name for name, values in columns.items() if _may_be_marks(name, values)]
    possible = [name for name in possible if name not in pooled or columns[name].dtype.kind != "f"]
    if len(possible) > 1:  # remarks, and what is the same in every row, are no rivals to labels
        varied = [name for name in possible if roles.count_distinct(columns[name]) > 1]
        varied = [name for name in varied if not roles.is_remark(name) and name not in pooled]
        if len(varied) == 1 and columns[varied[0]].dtype.kind != "f":
            possible = varied
    chosen = possible[0] if len(possible) == 1 else None
    if chosen is not None and roles.is_missing(columns[chosen]).any():
        if _warned_of_gaps(layer, chosen, rows):
            return None
        chosen = None
    rest = {name: values for name, values in columns.items() if name not in pooled}
    if chosen is not None and columns[chosen].dtype.kind != "f":  # only a better name is a rival
        rivals = [] if roles.names_types(chosen) else filter(roles.names_types, rest)
        rest = {name: rest[name] for name in rivals}
    _warn_of_types(layer.name, rest, chosen)
    return chosen


def _may_be_marks(name: str, values: Column) -> bool:
    if roles.is_identifier(name) or name.lower() in roles.COUNTS or is_running(values):
        return False
    return not (values.dtype == object and len(values) > 8 and len(set(values)) > len(values) / 2)


def _may_be_types(name: str, values: Column) -> bool:
    is_named = roles.names_types(name)
    is_numeric = values.dtype.kind == "f"
    if not is_named and (is_numeric or roles.is_prose(name)):
        return False
    known = values[~roles.is_missing(values)]
    distinct = roles.count_distinct(known)
    if is_numeric:
        return 1 < distinct <= min(len(known) / 2, _MOST_CODES) and bool(
            (np.asarray(known) % 1 == 0).all()
        )
    if is_named:  # a label for each row is its name, as ImageJ's and TrackMate's are
        return distinct > 1 and (distinct < len(known) or "label" not in name.lower())
    return 1 < distinct <= (0.5 if roles.is_identifier(name) else 0.85) * len(known)


def _warn_of_types(source: str, columns: dict[str, Column], chosen: str | None) -> None:
    likely = [name for name, values in columns.items() if _may_be_types(name, values)]
    likely.sort(key=lambda name: not roles.names_types(name))
    if not likely:
        return
    if chosen is None:
        state = "are read without marks"
        other = "marks=False"
    else:
        state = f"are marked with the values of {chosen}"
        other = f"marks={chosen!r}"
    warn(
        f"The points in {source} {state}, though {' or '.join(likely[:4])} may hold their types. "
        f"Pass types={likely[0]!r} to use it so, or {other}."
    )


def _gaps(layer: Layer, name: str, rows: np.ndarray) -> str:
    missing = roles.is_missing(layer.columns[name][rows])
    return (
        f"In {layer.name}, {name} is missing in {counted(missing.sum(), 'row')}; the first is "
        f"{layer.place(rows[np.argmax(missing)])}."
    )


def _warned_of_gaps(layer: Layer, name: str, rows: np.ndarray) -> bool:
    """A column that is mostly blank holds remarks, unless its name says otherwise."""
    is_sparse = roles.is_missing(layer.columns[name][rows]).mean() > 0.5
    if (is_sparse or roles.is_prose(name)) and not roles.names_types(name):
        return False
    warn(
        f"{_gaps(layer, name, rows)} So the points are read without marks. Fill the gaps in, "
        "choose the other rows with where=, or pass marks=False."
    )
    return True


def values_of(
    layer: Layer, name: str, rows: Int[np.ndarray, " n"], *, labels: bool, spellings: str | None
) -> Column:
    """The marks: numbers, or a pandas categorical. With `labels`, numbers are labels too."""
    import pandas as pd

    values = (layer.codes(name) if labels else layer.columns[name])[rows]
    if roles.is_missing(values).any():
        raise InputError(
            f"{_gaps(layer, name, rows)} Fill them in, choose the other rows with where=, or pass "
            "marks=False."
        )
    if values.dtype.kind == "f":
        return pd.Categorical(values).rename_categories("{:.15g}".format) if labels else values
    if not len(values) and values.dtype == object:
        return values
    if not labels and values.dtype == object and (fault := stray_text(layer, name, rows)):
        warn(f"{fault} Until then the marks are labels; to ask for that, pass types={name!r}.")
    coded = pd.Categorical(values)
    given = [str(label) for label in coded.categories]
    sizes = np.bincount(coded.codes, minlength=len(given))
    names = _respelled(layer, name, given, sizes, spellings)
    layer.warn_of_encoding(names)
    levels = pd.Index(sorted(set(names)) if values.dtype == object else list(dict.fromkeys(names)))
    return pd.Categorical.from_codes(levels.get_indexer(pd.Index(names))[coded.codes], levels)


def stray_text(layer: Layer, name: str, rows: Int[np.ndarray, " n"]) -> str:
    """What keeps a column of labels that are mostly numbers from being numbers; or else ""."""
    labels = layer.columns[name][rows]
    distinct = set(labels) - {None}
    strays = {label for label in distinct if not is_readable(label)}
    are_varied = len(distinct) > max(len(rows) / 2, 8)
    if are_varied and not strays and not are_long_integers(distinct):
        return f"{name} in {layer.name} holds numbers as text. Store them as numbers."
    have_units = are_varied and all(map(_WITH_A_UNIT.fullmatch, strays))
    if not strays or not (have_units or len(strays) <= len(distinct) / 2):
        return ""
    row = next(row for row, label in zip(rows, labels, strict=True) if label in strays)
    return (
        f"{name} holds numbers, but {layer.place(row)} of {layer.name} has "
        f"{layer.columns[name][row]!r}. Correct it, or leave it blank."
    )


def _respelled(
    layer: Layer, column: str, labels: list[str], sizes: np.ndarray, spellings: str | None
) -> list[str]:
    """Each label in its group's commonest spelling. Only spacing is evened out unasked."""
    labels = [tidied(label) for label in labels]
    counts: Counter[str] = Counter()
    for label, size in zip(labels, sizes.tolist(), strict=True):
        counts[label] += size
    if spellings == "keep":
        return labels
    commonest = [label for label, _ in counts.most_common()]
    by_words: dict[tuple[str, ...], str] = {}
    usual = {label: by_words.setdefault(tuple(label.split()), label) for label in commonest}
    groups = spellings_of(by_words.values())
    merged = {label: group[0] for group in groups for label in group}
    if spellings == "merge":
        return [merged.get(usual[label], usual[label]) for label in labels]
    if groups:
        warn(
            f"In {layer.name}, {column} has labels that differ only in case, accents or "
            f"punctuation, and each is a type of its own: {listed_spellings(groups)}. Pass "
            'spellings="merge" to join them, or spellings="keep".'
        )
    return [usual[label] for label in labels]
