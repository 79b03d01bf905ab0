"""Many fits of one model."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, overload

import numpy as np
from jaxtyping import Float

from spjax.analysis.inputs import Group, Request
from spjax.analysis.report import Report
from spjax.analysis.result import Fit
from spjax.analysis.summary import Summary, figure, page, table
from spjax.errors import warn


class Part(NamedTuple):
    """The fits of one group of patterns."""

    group: Group
    report: Report


class Fits(Sequence[Fit]):
    """One fit for each pattern, as `sp.fit_batch` returns them. Index it for a `Fit`.

    Attributes:
        params, stderr: by name, an array with one value for each pattern. A fit with no points,
            or without that coefficient, has NaN. A Cox model's standard errors take far longer than
            its estimates, and are found when first asked for, or when a fit is.
        converged: one flag for each pattern.
        notes: the reasons to doubt the batch. Each was given as a `FitWarning`.
    """

    def __init__(self, solve: Callable[[bool], list[Part]], request: Request) -> None:
        self._request, self.method = request, request.method
        self._parts = parts = solve(not self.method.slow_variance)
        self._pending = solve if self.method.slow_variance else None
        self._order = np.argsort(np.concatenate([part.group.places for part in parts]))
        self._ends = np.cumsum([len(part.group.places) for part in parts])
        self.params = self._columns(lambda report: report.value)
        self.converged = self._each([part.report.converged for part in parts])
        self.notes = tuple(self._notes())

    def _complete(self) -> None:
        if self._pending is not None:
            self._parts, self._pending, given = self._pending(True), None, self.notes
            self.notes = tuple(self._notes())
            for note in self.notes:
                if note not in given:
                    warn(note)

    @cached_property
    def stderr(self) -> dict[str, Float[np.ndarray, " fits"]]:
        self._complete()
        return self._columns(lambda report: report.stderr)

    def _each(self, arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(arrays)[self._order]

    def _columns(
        self, pick: Callable[[Report], np.ndarray]
    ) -> dict[str, Float[np.ndarray, " fits"]]:
        tables = [dict(zip(p.report.names, pick(p.report).T, strict=True)) for p in self._parts]
        blanks = [np.full(len(part.group.places), np.nan) for part in self._parts]
        return {
            name: self._each([t.get(name, blank) for t, blank in zip(tables, blanks, strict=True)])
            for name in dict.fromkeys(name for found in tables for name in found)
        }

    def _notes(self) -> list[str]:
        reports = [part.report for part in self._parts]
        troubles, notes = [report.troubles() for report in reports], []
        for kind in troubles[0]:
            if (found := np.flatnonzero(self._each([each[kind] for each in troubles]))).size:
                notes.append(
                    f"{found.size:,} of {len(self):,} fits {kind}. The first is fits[{found[0]}], "
                    "whose summary says more."
                )
        if missing := [note for report in reports if (note := report.missing_note())]:
            others = f" So do {len(missing) - 1} other windows." if len(missing) > 1 else ""
            notes.append(missing[0] + others)
        coarsest = max(reports, key=lambda report: report.shift.max())
        return notes + [note for note in [coarsest.coarse_note()] if note]

    def confint(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """By name, the arrays of lower and upper limits. See `Fit.confint`."""
        self._complete()
        low, high = (self._columns(lambda report, k=k: report.interval(level)[k]) for k in range(2))
        return {name: (low[name], high[name]) for name in low}

    def summary(self) -> Summary:
        """How the estimates vary over the fits that converged."""
        rows = []
        for name, values in self.params.items():
            kept, errors = values[self.converged & np.isfinite(values)], self.stderr[name]
            errors = errors[np.isfinite(errors)]
            figures = [np.nan] * 4
            if len(kept) > 1:
                figures = [kept.mean(), kept.std(ddof=1), *np.quantile(kept, [0.025, 0.975])]
            figures.append(errors.mean() if len(errors) else np.nan)
            rows.append([name, *map(figure, figures)])
        facts = {"Fits": f"{len(self):,}", "Converged": f"{self.converged.sum():,}"}
        body = table(["", "mean", "sd", "2.5%", "97.5%", "mean std err"], rows)
        return page(f"{self[0].model.title}, by {self.method.title}", facts, body, self.notes)

    def __len__(self) -> int:
        return len(self._order)

    @overload
    def __getitem__(self, index: int) -> Fit: ...
    @overload
    def __getitem__(self, index: slice) -> list[Fit]: ...
    def __getitem__(self, index: int | slice) -> Fit | list[Fit]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        position = self._order[index]
        self._complete()
        number = int(np.searchsorted(self._ends, position, side="right"))
        group, report = self._parts[number]
        row = int(position - self._ends[number]) + len(group.places)
        return Fit(report, row, self._request, [group.take(np.array([row]))])

    def __repr__(self) -> str:
        names = ", ".join(self.params)
        return f"Fits({len(self):,} fits, {self.converged.sum():,} converged: {names})"
