"""Events of many patterns, and the marks and columns that they are given."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from spjax.geometry.covariates import MARKS
from spjax.geometry.pattern import PatternStack
from spjax.geometry.time.domain import with_times
from spjax.simulation.setup import independently_marked

_POOL = 1 << 16


class Events(NamedTuple):
    """Points (x, y, t), with the pattern that each is in.

    Attributes:
        mark: as the trend reads it: a type's code, a number, or zero.
        row: its row in a `Pool`, or zero.
    """

    xyt: Float[np.ndarray, "n 3"]
    owner: Int[np.ndarray, " n"]
    mark: np.ndarray
    row: Int[np.ndarray, " n"]

    @classmethod
    def of(cls, xyt: np.ndarray, owner: np.ndarray, mark: np.ndarray) -> "Events":
        return cls(xyt, owner, mark, np.zeros(len(owner), int))

    @classmethod
    def join(cls, parts: Iterable["Events"]) -> "Events":
        return cls(*(np.concatenate(own) for own in zip(*parts, strict=True)))

    def take(self, rows: Any) -> "Events":
        return Events(*(own[rows] for own in self))


class Pool(NamedTuple):
    """Rows of marks and columns, from which each event draws one.

    Attributes:
        code: each row's type, if events are to draw from their own type's.
    """

    attributes: Mapping[str, Any]
    code: Int[np.ndarray, " rows"] | None = None

    @classmethod
    def of_marks(cls, key: PRNGKeyArray, marks: Any, window: Any) -> "Pool":
        """From the `marks` of `sp.simulate`."""
        import pandas as pd

        place = window.place(np.full((1, 3), 0.4))
        marked: Any = independently_marked(key, marks, np.repeat(place, _POOL, axis=0), window)
        values = pd.Categorical(marked.marks, marked.levels) if marked.levels else marked.marks
        return cls({MARKS: values})

    def given_to(self, rng: np.random.Generator, events: Events) -> Events:
        if not self.attributes:
            return events
        row = rng.integers(len(next(iter(self.attributes.values()))), size=len(events.owner))
        for code in () if self.code is None else np.unique(self.code):
            chosen = events.mark == code
            row[chosen] = rng.choice(np.flatnonzero(self.code == code), chosen.sum())
        return events._replace(row=row)

    def at(self, rows: Int[np.ndarray, " n"]) -> dict[str, Any]:
        return {name: values[rows] for name, values in self.attributes.items()}


def as_patterns(events: Events, count: int, predictors: Any, pool: Pool) -> PatternStack:
    """Each pattern's events are in the order of their times."""
    events = events.take(np.lexsort((events.xyt[:, 2], events.owner)))
    columns = pool.at(events.row)
    marks = columns.pop(MARKS, None)
    levels = predictors.types
    if levels:
        marks = np.array(levels)[events.mark.astype(int)]
    elif predictors.reference is not None:
        marks = events.mark
    elif marks is not None and hasattr(marks, "categories"):
        levels = tuple(marks.categories)
        marks = np.array(levels)[marks.codes]
    counts = np.bincount(events.owner, minlength=count)
    patterns = PatternStack(events.xyt, counts, predictors.window, marks, levels)
    patterns.columns = columns
    return with_times(patterns)
