"""Many patterns, each in its own window, with a table that describes them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from spjax.display import Drawn
from spjax.errors import InputError, counted, unknown_name
from spjax.geometry.pattern import PointPattern

if TYPE_CHECKING:
    import pandas as pd


class Label(str):
    """A level of a factor, with its `rank` among that factor's levels."""

    rank: int = 0


class Patterns(Sequence[PointPattern], Drawn):
    """Replicates with a design: the images of a study, or its plots.

    Every call that takes a list of patterns takes this, and the design's columns can then be used
    in any formula. Index it by a number, which is a place, or by a name, for one pattern; or by a
    slice, a mask or a list for some. A pandas Series is matched by name. Patterns with types all
    get the same list of types.

    Args:
        patterns: the patterns, each in its own window. A dict gives their names too.
        design: a DataFrame or a dict of columns, with a row for each pattern, in order. A factor's
            baseline is its first category, if it is a pandas categorical, or else its first value.
        names: one for each pattern. By default they are numbered from 0.

    Attributes:
        names: each pattern's name.
        types: the types of point in any of them, or None.

    Example:
        >>> plots = sp.Patterns([trees, pines], design={"soil": ["clay", "sand"]})
        >>> list(sp.fit(sp.Poisson("soil"), plots).params)
        ['Intercept', 'soil[T.sand]']
        >>> len(plots[plots.design.soil == "sand"])
        1
    """

    def __init__(
        self,
        patterns: Iterable[PointPattern] | Mapping[Any, PointPattern],
        design: Any = None,
        names: Iterable[Any] | None = None,
    ) -> None:
        if isinstance(patterns, Mapping):
            names = list(patterns) if names is None else names
            patterns = patterns.values()
        listed: list[Any] = list(patterns) if isinstance(patterns, Iterable) else [None]
        if not all(isinstance(pattern, PointPattern) for pattern in listed):
            raise InputError(
                "patterns must be a list of sp.PointPattern. For a table, use sp.read_patterns."
            )
        self.names = tuple(range(len(listed)) if names is None else names)
        if not len(set(self.names)) == len(self.names) == len(listed):
            raise InputError(f"names must be {len(listed)} distinct names, one for each pattern.")
        self._design = self._aligned(design, by_name=names is not None)
        self.types = (
            tuple(dict.fromkeys(t for pattern in listed for t in pattern.levels or ())) or None
        )
        self._patterns = [
            self._with_all_types(pattern, name)
            for pattern, name in zip(listed, self.names, strict=True)
        ]

    @property
    def design(self) -> "pd.DataFrame":
        """A row for each pattern, indexed by name and always in their order. Edit it freely."""
        if tuple(self._design.index) != self.names:
            if set(self._design.index) != set(self.names):
                raise InputError(
                    "The design's index no longer has the patterns' names. Restore it."
                )
            self._design = self._design.loc[list(self.names)]
        return self._design

    @design.setter
    def design(self, table: Any) -> None:
        self._design = self._aligned(table, by_name=True)

    def _aligned(self, design: object, *, by_name: bool) -> "pd.DataFrame":
        import pandas as pd

        try:
            table = pd.DataFrame({} if design is None else design)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"design must be a DataFrame, or a dict of equal columns: {error}."
            ) from None
        index = pd.Index(self.names)
        if not len(table.columns):
            return pd.DataFrame(index=index)
        if len(table) != len(index):
            raise InputError(
                f"design has {counted(len(table), 'row')} for {counted(len(index), 'pattern')}. "
                "Give one row for each."
            )
        is_named = by_name and isinstance(design, pd.DataFrame) and set(table.index) == set(index)
        return (table.loc[list(index)] if is_named else table).set_axis(index)

    def _with_all_types(self, pattern: PointPattern, name: int | str) -> PointPattern:
        if pattern.levels == self.types:
            return pattern
        if pattern.levels is None and len(pattern):
            raise InputError(f"Pattern {name} has no types, and others have. Mark them all alike.")
        marks = pattern.marks if pattern.levels else np.zeros(0, str)
        result = object.__new__(PointPattern)._set(pattern.xy, pattern.window, marks, self.types)
        result.columns = pattern.columns
        return result._set_times(pattern.times, pattern.period)

    def __len__(self) -> int:
        return len(self._patterns)

    @overload
    def __getitem__(self, index: int | str) -> PointPattern: ...
    @overload
    def __getitem__(self, index: slice | list[Any] | np.ndarray) -> "Patterns": ...
    def __getitem__(self, index: Any) -> "PointPattern | Patterns":
        if isinstance(index, str | int | np.integer):
            return self._patterns[self._place(index)]
        if hasattr(index, "loc"):
            is_mask = index.dtype == bool
            is_named = is_mask and set(index.index) == set(self.names)
            index = index.loc[list(self.names)] if is_named else index
            texts = list(map(str, self.names))
            index = index if is_mask else [_place_of(str(name), texts) for name in index]
        if isinstance(index, slice) or np.asarray(index).dtype == bool:
            rows = np.arange(len(self))[index if isinstance(index, slice) else np.asarray(index)]
        else:
            rows = np.array([self._place(entry) for entry in index], int)
        names = [self.names[row] for row in rows]
        return Patterns([self._patterns[row] for row in rows], self.design.iloc[rows], names)

    def _place(self, index: Any) -> int:
        return _place_of(index, self.names) if isinstance(index, str) else int(index)

    def counts(self) -> "pd.DataFrame":
        """The number of points in each pattern.

        Returns:
            A DataFrame with a row for each pattern, and a column for each type; or the one column
            `n`, if there are no types.

        Example:
            >>> list(sp.Patterns([species]).counts())
            ['ash', 'oak']
        """
        import pandas as pd

        if self.types is None:
            return pd.DataFrame({"n": list(map(len, self))}, self.design.index)
        rows = [
            dict(zip(*np.unique(np.asarray(pattern.marks), return_counts=True), strict=True))
            for pattern in self
        ]
        table = [[row.get(name, 0) for name in self.types] for row in rows]
        return pd.DataFrame(table, self.design.index, pd.Index(self.types))

    def __repr__(self) -> str:
        parts = [counted(len(self), "pattern"), counted(sum(map(len, self)), "point")]
        parts += [counted(len(self.types), "type")] if self.types else []
        design = f"; design: {', '.join(map(str, self.design))}" * bool(len(self.design.columns))
        return f"Patterns({', '.join(parts)}{design})"


def _place_of(name: str, names: Sequence[Any]) -> int:
    if name not in names:
        raise unknown_name("pattern", name, map(str, names[:40]))
    return names.index(name)


def column_values(patterns: Patterns, name: str) -> list[Any]:
    """A column of the design, as numbers or as labels."""
    import pandas as pd

    if name not in patterns.design:
        raise unknown_name("column of the design", name, map(str, patterns.design))
    column: Any = patterns.design[name]
    if column.isna().any():
        raise InputError(
            f"The design has no {name} for pattern {column.index[column.isna()][0]}. Fill it in, "
            f"or leave that pattern out, as patterns[patterns.design[{name!r}].notna()] does."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, levels = column.cat.codes, column.cat.categories
    elif pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float).tolist()
    else:
        codes, levels = pd.factorize(column)
    labels = [Label(level) for level in levels]
    for rank, label in enumerate(labels):
        label.rank = rank
    return [labels[code] for code in codes]
