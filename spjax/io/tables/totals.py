"""Rows that sum up a table, such as its totals and means. They are not points."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from spjax.errors import counted, warn

_TOTALS = r"(?:grand |sub-? ?)?total[es]?|totaal|gesamt\w*|insgesamt|итого|всего|合計|合计|总计"
_CLEAR = rf"{_TOTALS}|sums?|summe|somme|suma|somma|means?|averages?|avg|mittelwert|moyenne|promedio"
_BARE = re.compile(rf"\W*(?:{_CLEAR})(?: ?\(.*\))?\W*", re.IGNORECASE)
# These may as well be a name, a state or a class, so their numbers must bear them out.
_DOUBTFUL = r"median|m[eé]dia|min|max|minimum|maximum|sd|std|st\w*\.? ?dev\w*|centroid|overall|all"
_STATISTIC = re.compile(
    rf"(?:.*\W)?(?:{_CLEAR})(?:\W.*)?|\W*(?:{_DOUBTFUL}|summary)\W*", re.IGNORECASE
)
# These count only at an end of the table.
_MINOR = re.compile(r"se|sem|var|variance|range|count|n|25%|50%|75%", re.IGNORECASE)
_MOST_SUSPECTS = 300
_LONGEST_FOOTER = 6
_LEAST_ROWS = 5  # among fewer, one row is too easily the sum of the others
_BY_CHANCE = 3e-4  # the greatest chance, for a table, that a true point passes for a summary


def names_a_summary(cell: str) -> bool:
    return _BARE.fullmatch(cell) is not None


def warn_of_summaries(source: str, count: int, first: str) -> None:
    warn(
        f"Left out {counted(count, 'row')} of {source} with a total, a mean or the like; the "
        f"first is {first}. Delete any such row from the table."
    )


def summary_rows(
    xy: Float[np.ndarray, "n d"], texts: Iterable[Any], blank: Bool[np.ndarray, " n"]
) -> tuple[list[int], list[int]]:
    """The rows that are summaries of the others, and those that only may be.

    Args:
        texts: the columns that may hold a label such as "Total".
        blank: the rows that have a gap in a column that is otherwise filled.
    """
    located = np.flatnonzero(np.isfinite(xy).all(axis=1))
    if len(located) < 3:
        return [], []
    labels = _labels(texts, len(xy))
    named = {int(k): labels[located[k]] for k in np.flatnonzero(np.isin(located, list(labels)))}
    sure = _labelled(xy[located], named)
    rest = np.delete(located, sure)
    unlabelled, doubtful = _unlabelled(xy[rest], blank[rest])
    return sorted([*located[sure].tolist(), *rest[unlabelled].tolist()]), rest[doubtful].tolist()


def _labels(texts: Iterable[Any], size: int) -> dict[int, str]:
    """The rows that have a summary's name in a cell."""
    found = {}
    for cells in texts:
        distinct = [cell for cell in set(cells) if isinstance(cell, str) and len(cell) < 60]
        if len(distinct) > _MOST_SUSPECTS:  # identifiers, which end in a digit as a rule
            distinct = [cell for cell in distinct if not cell[-1:].isdigit()]
        names = {cell for cell in distinct if _STATISTIC.fullmatch(cell) or _MINOR.fullmatch(cell)}
        rows = [row for row, cell in enumerate(cells) if cell in names] if names else []
        counts = Counter(cells[row] for row in rows)
        most = min(max(size / 3, 1), _MOST_SUSPECTS)  # a commoner label is a class
        for row in rows:
            if counts[cells[row]] <= (1 if _MINOR.fullmatch(cells[row]) else most):
                found.setdefault(row, cells[row])
    return found


def _labelled(xy: Float[np.ndarray, "n d"], labels: dict[int, str]) -> list[int]:
    """A labelled row is a summary if its numbers are, or if its label leaves no doubt."""
    if not labels or len(labels) > _MOST_SUSPECTS:
        return []
    plain = np.delete(np.arange(len(xy)), list(labels))
    if len(plain) < 2:
        return []
    whole = _Statistics(xy[plain])
    statistics = whole.every()
    blocks = _Blocks(xy, plain)
    counts = Counter(labels.values())
    found = set()
    for row, label in labels.items():
        at_an_end = row < plain[0] or row > plain[-1]
        is_minor = _MINOR.fullmatch(label) is not None
        if is_minor and not at_an_end:
            continue
        is_clear = re.search(_CLEAR, label, re.IGNORECASE) is not None
        stands_apart = (at_an_end and counts[label] == 1) or whole.is_far(xy[row])
        is_stated = stands_apart and names_a_summary(label)
        chances = [whole.chance(xy[row], statistics if at_an_end else statistics[:2])]
        if is_clear:
            chances += [own.chance(xy[row], [own.sum, own.mean]) for own in blocks.beside(row)]
        is_sum = is_clear and (whole.is_far(xy[row]) or blocks.has_sum(row, xy[row]))
        is_outlying = at_an_end and not is_minor and whole.is_far(xy[row])
        if is_stated or is_sum or is_outlying or min(chances) < 0.02:
            found.add(row)
    first = {row for row in labels if row < plain[0]}
    last = {row for row in labels if row > plain[-1]}
    for end in (first, last):
        if end & found:  # one block of statistics
            found |= {row for row in end if counts[labels[row]] == 1}
    return sorted(found)


class _Blocks:
    """The unbroken runs of plain rows, which subtotals may cover."""

    def __init__(self, xy: Float[np.ndarray, "n d"], plain: np.ndarray) -> None:
        runs = [
            run for run in np.split(plain, np.flatnonzero(np.diff(plain) > 1) + 1) if run[1:].size
        ]
        self.starts = [run[0] for run in runs]
        self.statistics = [_Statistics(xy[run]) for run in runs]

    def beside(self, row: int) -> list["_Statistics"]:
        below = int(np.searchsorted(self.starts, row))
        return self.statistics[max(below - 1, 0) : below + 1]

    def has_sum(self, row: int, values: np.ndarray) -> bool:
        return any(own.is_far_sum(values) for own in self.beside(row))


def _unlabelled(xy: np.ndarray, blank: np.ndarray) -> tuple[list[int], list[int]]:
    """Rows that equal the others' sum or mean, too closely for chance."""
    if len(xy) <= _LEAST_ROWS:
        return [], []
    sure = _subtotals(xy, blank) or _footer(xy)
    if sure:
        return sure, []
    total = xy.sum(axis=0)
    for target, is_sum in ((total / 2, True), (total / len(xy), False)):
        row = int(np.argmin(np.abs(xy - target).sum(axis=1)))
        others = _Statistics(np.delete(xy, row, axis=0))
        tries = 2 if row in (0, len(xy) - 1) or blank[row] else len(xy)
        if is_sum and others.is_far_sum(xy[row]):
            return [row], []
        own = others.sum if is_sum else others.mean
        if tries * others.chance(xy[row], [own]) < _BY_CHANCE and not others.is_symmetric:
            return ([row], []) if blank[row] else ([], [row])
    return [], []


def _subtotals(xy: np.ndarray, blank: np.ndarray) -> list[int]:
    """Rows with gaps that each sum up the rows since the last."""
    suspects = np.flatnonzero(blank)
    if not 1 < len(suspects) <= _MOST_SUSPECTS or len(xy) - len(suspects) < _LEAST_ROWS:
        return []
    plain = np.flatnonzero(~blank)
    whole = _Statistics(xy[plain])
    blocks = _Blocks(xy, plain)
    found = []
    for row in suspects.tolist():
        for own in (whole, *blocks.beside(row)):
            chance = own.chance(xy[row], [own.sum, own.mean]) * len(suspects)
            is_sum = whole.is_far(xy[row]) and own.is_far_sum(xy[row])
            if is_sum or (chance < _BY_CHANCE and not own.is_symmetric):
                found.append(row)
                break
    return found


def _footer(xy: np.ndarray) -> list[int]:
    """Two or more rows of statistics at either end of the table."""
    order = np.arange(len(xy))
    for rows in (order, order[::-1]):
        sums = np.cumsum(xy[rows[: -_LONGEST_FOOTER - 1 : -1]], axis=0)
        total = xy.sum(axis=0)
        for size in range(min(_LONGEST_FOOTER, len(xy) - _LEAST_ROWS), 1, -1):
            footer = xy[rows[-size:]]
            rest = total - sums[size - 1]
            usual = np.array([rest, rest / (len(xy) - size)])[:, None]
            if not np.isclose(footer, usual, 1e-3, 1).all(axis=2).any():  # neither sum nor mean
                continue
            body = _Statistics(xy[rows[:-size]])
            chances = [body.chance(own, body.every()) for own in footer]
            is_unlikely = np.prod(chances) < _BY_CHANCE**2 and not body.is_symmetric
            if max(chances) < 1 and (is_unlikely or any(map(body.is_far_sum, footer))):
                return rows[-size:].tolist()
    return []


def _last_place(values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " d"]:
    """The unit that each column seems to be rounded to."""
    powers = 10.0 ** np.arange(10)[:, None, None]
    scaled = np.minimum(np.abs(values), 1e15) * powers
    is_rounded = (np.abs(scaled - np.round(scaled)) <= 1e-14 * scaled).all(axis=1)
    return np.where(is_rounded.any(axis=0), 10.0 ** -np.argmax(is_rounded, axis=0), 0)


class _Statistics:
    """What a summary of some rows would hold. Each statistic comes with its rounding error."""

    def __init__(self, xy: Float[np.ndarray, "n d"]) -> None:
        self.columns = np.ascontiguousarray(xy.T)
        self.unit = _last_place(xy[:200])
        self.low = self.columns.min(axis=1)
        self.high = self.columns.max(axis=1)
        self.spread = 2.5 * self.columns.std(axis=1) + 1e-300  # over a normal density's peak
        root = np.sqrt(len(xy))
        self.sum = self.columns.sum(axis=1), self.unit * min(root * 1.2, len(xy) / 2)
        self.mean = self.columns.mean(axis=1), self.unit / root * 1.2
        off_centre = np.abs(self.mean[0] - (self.low + self.high) / 2)
        self.is_symmetric = bool((off_centre <= 1e-6 * (self.high - self.low)).all())

    def every(self) -> list[tuple[np.ndarray, np.ndarray]]:
        size = self.columns.shape[1]
        deviation = self.columns.std(axis=1, ddof=1)
        others = [self.low, self.high, self.high - self.low, np.full(len(self.low), size)]
        others += [deviation, deviation**2, deviation / np.sqrt(size), self.columns.std(axis=1)]
        others += list(np.quantile(self.columns, [0.25, 0.5, 0.75], axis=1))
        return [self.sum, self.mean, *((own, self.unit / 2) for own in others)]

    def _slack(self, row: np.ndarray, error: np.ndarray) -> np.ndarray:
        return error + _last_place(row[None]) / 2 + 1e-9 * np.abs(row)

    def chance(self, row: np.ndarray, statistics: list[tuple[np.ndarray, np.ndarray]]) -> float:
        """If the row holds one of the statistics, how likely a point is to be so near. Else 1."""
        for value, error in statistics:
            slack = self._slack(row, error)
            if (np.abs(row - value) <= slack).all():
                shares = np.minimum(2 * slack, self.spread) / self.spread
                return float(np.prod(shares))
        return 1.0

    def is_far(self, row: np.ndarray) -> bool:
        span = self.high - self.low
        return bool((np.maximum(row - self.high, self.low - row) > span / 2).any())

    def is_far_sum(self, row: np.ndarray) -> bool:
        value, error = self.sum
        return self.is_far(row) and bool((np.abs(row - value) <= self._slack(row, error)).all())
