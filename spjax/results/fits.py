"""Many fits of one model."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from jaxtyping import Float

from spjax.errors import warn
from spjax.inference.batch import Part, Plan
from spjax.inference.report import Report
from spjax.results.fit import Fit
from spjax.results.summary import Summary, figure, page

if TYPE_CHECKING:
    import pandas as pd


class Fits(Sequence[Fit]):
    """One fit for each pattern, as `sp.fit_batch` returns them. Index it for a `Fit`.

    Attributes:
        params: by name, an array with one estimate for each pattern. A fit that failed, has no
            points or lacks that coefficient has NaN.
        stderr: their standard errors. A Cox model's take far longer than its estimates, and are
            found when first asked for, or when a fit is.
        method: the estimator that was used.
        converged: one flag for each pattern.
        failures: by place, the error that `sp.fit` would have raised.
        notes: the reasons to doubt the batch. Each was given as a `FitWarning`.

    Example:
        >>> fits = sp.fit_batch(fit.model, fit.simulate(key, 20), covariates={"elev": elev})
        >>> len(fits), fits[0].converged
        (20, True)
    """

    def __init__(self, parts: list[Part], plan: Plan, pending: bool) -> None:
        self._plan = plan
        self.method = plan.request.method
        self._pending = pending
        self._hold(parts)
        self.params = self._gathered(Report.estimated, np.nan)
        self.converged = self._each(lambda report: report.converged, False)

    def _hold(self, parts: list[Part]) -> None:
        self._parts = parts
        self._order = np.argsort(np.concatenate([part.group.places for part in parts]))
        self._ends = np.cumsum([len(part.group.places) for part in parts])
        self.failures = dict(
            sorted((int(p.group.places[0]), p.failure) for p in parts if p.failure)
        )
        self._troubles = self._gathered(lambda report: report.troubles(), False)
        self.notes = tuple(self._notes())

    def _complete(self) -> None:
        if self._pending:
            given = self.notes
            self._pending = False
            self._hold(self._plan.fit([[part.group] for part in self._parts], True))
            for note in self.notes:
                if note not in given:
                    warn(note)

    @cached_property
    def stderr(self) -> dict[str, Float[np.ndarray, " fits"]]:
        """By name, an array with one standard error for each pattern."""
        self._complete()
        return self._gathered(Report.errors, np.nan)

    def _gathered(
        self, pick: Callable[[Report], dict[str, Any]], blank: float | bool
    ) -> dict[str, Any]:
        tables = [pick(part.report) if part.report else {} for part in self._parts]
        blanks = [np.full(len(part.group.places), blank) for part in self._parts]
        pairs = list(zip(tables, blanks, strict=True))
        return {
            name: np.concatenate([table.get(name, gap) for table, gap in pairs])[self._order]
            for name in dict.fromkeys(name for table in tables for name in table)
        }

    def _each(self, pick: Callable[[Report], np.ndarray], blank: bool) -> np.ndarray:
        return self._gathered(lambda report: {"": pick(report)}, blank)[""]

    def _notes(self) -> list[str]:
        reports = [part.report for part in self._parts if part.report]
        notes = []
        for place, failure in list(self.failures.items())[:1]:
            notes.append(
                f"{len(self.failures):,} of {len(self):,} fits failed, as fits.failures lists. The "
                f"first is fits[{place}]: {failure}"
            )
        for kind, flags in self._troubles.items():
            flagged = np.flatnonzero(flags)
            if flagged.size:
                notes.append(
                    f"{flagged.size:,} of {len(self):,} fits {kind}. The first is "
                    f"fits[{flagged[0]}], whose summary says more."
                )
        missing = [note for report in reports if (note := report.missing_note())]
        if missing:
            others = f" So do {len(missing) - 1} other groups." if len(missing) > 1 else ""
            notes.append(missing[0] + others)
        coarsest = max(reports, key=lambda report: report.shift.max())
        return notes + [note for note in [coarsest.coarse_note()] if note]

    def confint(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Wald intervals for every fit. A positive parameter's are built on the log scale.

        Args:
            level: the confidence level.

        Returns:
            By name, an array of lower limits and an array of upper limits.

        Example:
            >>> fits = sp.fit_batch(fit.model, fit.simulate(key, 20), covariates={"elev": elev})
            >>> low, high = fits.confint()["elev"]
            >>> low.shape
            (20,)
        """
        self._complete()
        low, high = (
            self._gathered(lambda report, k=k: report.limits(level, k), np.nan) for k in range(2)
        )
        return {name: (low[name], high[name]) for name in low}

    def to_frame(self) -> "pd.DataFrame":
        """The fits, as a table.

        Returns:
            A DataFrame with a row for each pattern: its estimates, `stderr[name]`, `n`,
            `converged` and `problem`.

        Example:
            >>> fits = sp.fit_batch(fit.model, fit.simulate(key, 20), covariates={"elev": elev})
            >>> list(fits.to_frame())
            ['Intercept', 'elev', 'stderr[Intercept]', 'stderr[elev]', 'n', 'converged', 'problem']
        """
        import pandas as pd

        errors = {f"stderr[{name}]": values for name, values in self.stderr.items()}
        problem = np.full(len(self), "", object)
        for kind, flags in reversed(self._troubles.items()):
            problem[flags] = kind.replace("have ", "has ").replace("are ", "is ")
        problem[list(self.failures)] = list(self.failures.values())
        n = np.concatenate([part.group.patterns.counts for part in self._parts])[self._order]
        facts = pd.DataFrame({"n": n, "converged": self.converged, "problem": problem})
        return pd.concat([pd.DataFrame(self.params | errors), facts], axis=1)

    def summary(self) -> Summary:
        """How the estimates vary over the fits that converged.

        Returns:
            A table, as text: each parameter's mean, standard deviation, 2.5% and 97.5% quantiles,
            and mean standard error.

        Example:
            >>> fits = sp.fit_batch(fit.model, fit.simulate(key, 20), covariates={"elev": elev})
            >>> "mean std err" in fits.summary()
            True
        """
        rows = []
        for name, values in self.params.items():
            kept = values[self.converged & np.isfinite(values)]
            errors = self.stderr[name]
            errors = errors[np.isfinite(errors)]
            figures = [np.nan] * 4
            if len(kept) > 1:
                figures = [kept.mean(), kept.std(ddof=1), *np.quantile(kept, [0.025, 0.975])]
            figures.append(errors.mean() if len(errors) else np.nan)
            rows.append([name, *map(figure, figures)])
        facts = {"Fits": f"{len(self):,}", "Converged": f"{self.converged.sum():,}"}
        body = [["", "mean", "sd", "2.5%", "97.5%", "mean std err"], *rows]
        title = f"{self._plan.request.model.title}, by {self.method.title}"
        return page(title, facts, body, self.notes)

    def __len__(self) -> int:
        return len(self._order)

    @overload
    def __getitem__(self, index: int) -> Fit: ...
    @overload
    def __getitem__(self, index: slice) -> list[Fit]: ...
    def __getitem__(self, index: int | slice) -> Fit | list[Fit]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        index = range(len(self))[index]
        self._complete()
        position = self._order[index]
        number = int(np.searchsorted(self._ends, position, side="right"))
        group, report, failure, sources = self._parts[number]
        row = int(position - self._ends[number]) + len(group.places)
        if report is None:
            like = next(part.report for part in self._parts if part.report)
            report = like.failed(failure)
        source = sources[row] if sources else group.take(np.array([row]))
        return Fit(report, row, self._plan.request, [source])

    def __repr__(self) -> str:
        names = ", ".join(self.params)
        return f"Fits({len(self):,} fits, {self.converged.sum():,} converged: {names})"
