"""Rows that sum up a table, such as its totals and means. They are not points."""

import math
import re
from collections import Counter

import numpy as np
from jaxtyping import Bool, Float

from spjax.errors import counted, warn
from spjax.io.cells import values_of
from spjax.io.tables.table import Table

Points = Float[np.ndarray, "n d"]

_TOTALS = r"(?:grand |sub-? ?)?total[es]?|totaal|gesamt\w*|insgesamt|итого|всего|合計|合计|总计"
_CLEAR = rf"{_TOTALS}|sums?|summe|somme|suma|somma|means?|averages?|avg|mittelwert|moyenne|promedio"
_BARE = re.compile(rf"\W*(?:{_CLEAR})(?: ?\(.*\))?\W*", re.IGNORECASE)
# These may as well be a name, a state or a class, so their numbers must bear them out.
_DOUBTFUL = r"median|m[eé]dia|min|max|minimum|maximum|sd|std|st\w*\.? ?dev\w*|centroid|overall|all"
_MINOR = r"se|sem|var|variance|range|count|n|25%|50%|75%"
_STATISTIC = re.compile(
    rf"(?:.*\W)?(?:{_CLEAR})(?:\W.*)?|\W*(?:{_DOUBTFUL}|summary)\W*|{_MINOR}", re.IGNORECASE
)
_MOST_SUSPECTS = 300
_LONGEST_FOOTER = 6
_LEAST_ROWS = 5  # among fewer, one row is too easily the sum of the others
_BY_CHANCE = 3e-4  # the greatest chance, for a table, that an unlabelled point passes for a summary
_BY_CHANCE_IF_LABELLED = 0.02


def names_a_summary(cell: str) -> bool:
    return _BARE.fullmatch(cell) is not None


def warn_of_summaries(source: str, count: int, first: str) -> None:
    warn(
        f"Left out {counted(count, 'row')} of {source} with a total, a mean or the like; the "
        f"first is {first}. Delete any such row from the table."
    )


def are_points(table: Table, axes: list[int], xy: Points) -> Bool[np.ndarray, " n"]:
    """Which rows are not summaries of the others. A row that only may be one draws a warning."""
    labels, has_gap = _signs(table, axes)
    is_located = np.asarray(np.isfinite(xy).all(axis=1))
    sure = [row for row in labels if not is_located[row] and names_a_summary(labels[row])]
    located = np.flatnonzero(is_located)
    places = np.cumsum(is_located) - 1
    suspects = {int(places[row]): label for row, label in labels.items() if is_located[row]}
    if len(located) > _LEAST_ROWS and has_gap.sum() <= _MOST_SUSPECTS:
        suspects = dict.fromkeys(np.flatnonzero(has_gap[located]).tolist(), "") | suspects
    marked = _marked(xy[located], suspects)
    rest = np.delete(located, marked)
    unmarked, doubtful = _unmarked(xy[rest])
    sure += [*located[marked].tolist(), *rest[unmarked].tolist()]
    if sure:
        warn_of_summaries(table.name, len(sure), table.place(min(sure)))
    for row in rest[doubtful]:
        warn(
            f"In {table.name}, {table.place(row)} equals the total or the mean of the other rows, "
            "and is taken as a point. Delete it if it is not one."
        )
    return ~np.isin(np.arange(len(xy)), sure)


def _signs(table: Table, axes: list[int]) -> tuple[dict[int, str], Bool[np.ndarray, " n"]]:
    """The rows with a label such as "Total"; and those that are blank in a well-filled column."""
    labels = {} if table.row_names is None else _labels(table.row_names)
    has_gap = np.zeros(len(table), bool)
    for place, column in enumerate(table.columns):
        if isinstance(column, np.ndarray):
            is_blank = (column == "") | (column == "NA") | (column == "NaN")
            has_words = np.any(np.strings.lstrip(column, "-.,0123456789") != "")
            labels |= _labels(column.astype(object)) if has_words else {}
        else:
            is_blank = column.isna().to_numpy()
            labels |= _labels(np.asarray(values_of(column))) if column.dtype.kind == "O" else {}
        if place not in axes and is_blank.sum() < len(table) / 4:
            has_gap |= is_blank
    return labels, has_gap


def _labels(column: np.ndarray) -> dict[int, str]:
    """The rows that have a statistic's name, unless it is so common that it is a class."""
    import pandas as pd

    most = min(max(len(column) / 3, 1), _MOST_SUSPECTS)
    codes, distinct = pd.factorize(column)
    rare = np.flatnonzero(np.bincount(codes[codes >= 0]) <= most)
    words = [k for k in rare.tolist() if not str(distinct[k])[-1:].isdigit()]  # and no identifiers
    named = [k for k in words if _STATISTIC.fullmatch(str(distinct[k])[:60])]
    return {int(row): str(column[row]) for row in np.flatnonzero(np.isin(codes, named))}


def _marked(xy: Points, suspects: dict[int, str]) -> list[int]:
    """Of the rows with a label or a gap, those whose label or whose numbers leave no doubt."""
    plain = np.delete(np.arange(len(xy)), list(suspects))
    if len(plain) < 2 or not 0 < len(suspects) <= 2 * _MOST_SUSPECTS:
        return []
    whole = _Statistics(xy[plain])
    runs = [run for run in np.split(plain, np.flatnonzero(np.diff(plain) > 1) + 1) if len(run) > 1]
    counts = Counter(suspects.values())
    summaries = set()
    for row, label in suspects.items():
        is_at_an_end = not plain[0] < row < plain[-1]
        is_minor = re.fullmatch(_MINOR, label, re.IGNORECASE)
        if is_minor and not (is_at_an_end and counts[label] == 1):
            continue
        is_clear = re.search(_CLEAR, label, re.IGNORECASE)
        below = np.searchsorted([run[0] for run in runs], row)
        beside = runs[max(below - 1, 0) : below + 1] if is_clear or not label else []
        blocks = [whole, *(_Statistics(xy[run]) for run in beside)]  # a subtotal covers one run
        chance = min(block.chance(xy[row], is_at_an_end and bool(label)) for block in blocks)
        bound = _BY_CHANCE_IF_LABELLED if label else _BY_CHANCE / counts[""] * whole.is_skewed
        is_far = whole.is_far(xy[row]) and (is_clear or (label and is_at_an_end and not is_minor))
        is_stated = is_at_an_end and counts[label] == 1 and names_a_summary(label)
        if chance < bound or is_far or is_stated:
            summaries.add(row)
    single = [row for row, label in suspects.items() if label and counts[label] == 1]
    for end in (
        {row for row in single if row < plain[0]},
        {row for row in single if row > plain[-1]},
    ):
        if end & summaries:  # one block of statistics
            summaries |= end
    return sorted(summaries)


def _unmarked(xy: Points) -> tuple[list[int], list[int]]:
    """Rows that equal the others' statistics; and a lone mean, which may yet be a point."""
    if len(xy) <= _LEAST_ROWS:
        return [], []
    total = xy.sum(axis=0)
    nearest_sum, nearest_mean = (np.abs(xy - total / n).sum(axis=1).argmin() for n in (2, len(xy)))
    sizes = range(min(_LONGEST_FOOTER, len(xy) - _LEAST_ROWS), 1, -1)
    ends = [list(range(start, start + size)) for size in sizes for start in (len(xy) - size, 0)]
    for rows in [*ends, [int(nearest_sum)]]:
        rest = total - xy[rows].sum(axis=0)
        targets = np.array([rest, rest / (len(xy) - len(rows))])[:, None]
        if len(rows) > 1 and not np.isclose(xy[rows], targets, 1e-3, 1).all(axis=2).any():
            continue  # neither a sum nor a mean
        others = _Statistics(np.delete(xy, rows, axis=0))
        chances = [others.chance(xy[row], len(rows) > 1) for row in rows]
        is_unlikely = len(rows) > 1 and math.prod(chances) < _BY_CHANCE**2 and others.is_skewed
        if max(chances) <= 1 and (is_unlikely or any(map(others.is_far, xy[rows]))):
            return rows, []
    others = _Statistics(np.delete(xy, nearest_mean, axis=0))
    tries = 2 if nearest_mean in (0, len(xy) - 1) else len(xy)
    is_mean = tries * others.chance(xy[nearest_mean], False) < _BY_CHANCE and others.is_skewed
    return [], [int(nearest_mean)] * is_mean


def _last_place(values: Points) -> Float[np.ndarray, " d"]:
    """The unit that each column seems to be rounded to."""
    scaled = np.minimum(np.abs(values), 1e15) * 10.0 ** np.arange(10)[:, None, None]
    is_rounded = (np.abs(scaled - np.round(scaled)) <= 1e-14 * scaled).all(axis=1)
    return np.where(is_rounded.any(axis=0), 10.0 ** -np.argmax(is_rounded, axis=0), 0)


class _Statistics:
    """What a summary of some rows would hold."""

    def __init__(self, xy: Points) -> None:
        self.xy = np.asfortranarray(xy)
        self.low = self.xy.min(axis=0)
        self.high = self.xy.max(axis=0)
        self.mean = self.xy.mean(axis=0)
        self.deviation = self.xy.std(axis=0, ddof=1)
        off_centre = np.abs(self.mean - (self.low + self.high) / 2)
        # A lattice has a true point at its mean.
        self.is_skewed = bool((off_centre > 1e-6 * (self.high - self.low)).any())

    def chance(self, row: np.ndarray, any_statistic: bool) -> float:
        """If the row holds the sum or the mean, how likely a point is to be so near. Else ∞."""
        n = len(self.xy)
        unit = _last_place(self.xy[:200])
        sum_error = unit * min(1.2 * n**0.5, n / 2)  # four standard deviations of its rounding
        statistics = [(self.mean * n, sum_error), (self.mean, sum_error / n)]
        if any_statistic:
            spreads = [self.deviation * k for k in (1, self.deviation, n**-0.5, (1 - 1 / n) ** 0.5)]
            quantiles = np.quantile(self.xy, [0, 0.25, 0.5, 0.75, 1], axis=0)
            statistics += [
                (value, unit / 2) for value in (n, self.high - self.low, *spreads, *quantiles)
            ]
        for value, error in statistics:
            slack = error + _last_place(row[None]) / 2 + 1e-9 * np.abs(row)
            if (np.abs(row - value) <= slack).all():  # a normal density peaks at 1 / (2.5 σ)
                shares = 2 * slack / (2.5 * self.deviation + 1e-300)
                return float(np.prod(np.minimum(shares, 1)))
        return np.inf

    def is_far(self, row: np.ndarray) -> bool:
        return bool(
            (np.maximum(row - self.high, self.low - row) > (self.high - self.low) / 2).any()
        )
