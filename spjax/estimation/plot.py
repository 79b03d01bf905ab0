"""Patterns under one quadrature scheme."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from spjax.estimation.estimates import Omissions
from spjax.estimation.survey import Survey
from spjax.geometry.covariates import complete
from spjax.geometry.pattern import Patterns, mark_values
from spjax.geometry.scheme import Resolution, Scheme
from spjax.geometry.window import Window


class Plot:
    """Patterns, their scheme and edge correction, and which points the likelihood counts.

    Attributes:
        seed: entropy for a method that draws dummy points.
    """

    def __init__(
        self, patterns: Patterns, scheme: Scheme, edge: str, seed: Sequence[int] = ()
    ) -> None:
        self.patterns, self.scheme, self.edge, self.seed = patterns, scheme, edge, seed
        inside = np.ones(len(patterns.xy), bool)
        if scheme.domain is not patterns.window and edge != "hybrid":
            inside = scheme.domain.contains(patterns.xy)
        sites, self.gaps = scheme.landscape.at(patterns.xy.compress(inside, axis=0))
        known = complete(self.gaps, len(sites.xy))
        self.used: Bool[np.ndarray, " total"] = inside.copy()
        self.used[inside] = known
        self.sites = sites.take(known) if self.gaps else sites
        self.owner = patterns.owner[self.used]
        self.counts = np.bincount(self.owner, minlength=len(patterns))
        self.left_out = np.bincount(patterns.owner[inside], minlength=len(patterns)) - self.counts

    def of_fits(self, rows: np.ndarray, fits: int, scheme: Scheme | None = None) -> "Plot":
        """The patterns of some of the `fits`, which have equal shares, under any scheme."""
        share = len(self.patterns) // fits
        patterns = self.patterns.take((rows[:, None] * share + np.arange(share)).ravel())
        return Plot(patterns, scheme or self.scheme, self.edge, self.seed)

    @cached_property
    def xy(self) -> Float[np.ndarray, "used d"]:
        return self.patterns.xy.compress(self.used, axis=0)

    @cached_property
    def mark(self) -> np.ndarray:
        """Every point's type code or numeric mark, or zero if the model reads neither."""
        landscape = self.scheme.landscape
        return mark_values(self.patterns, landscape.types, numeric=landscape.reference is not None)


def omissions(plots: Sequence[Plot], fits: int = 1) -> Omissions:
    """What missing covariates cost: in points, all the `fits`; in area, each one."""
    copies = [len(plot.patterns) // fits for plot in plots]
    return Omissions(
        covariates=tuple(dict.fromkeys(n for p in plots for n in (*p.scheme.incomplete, *p.gaps))),
        points=int(sum(plot.left_out.sum() for plot in plots)),
        area=float(np.dot(copies, [plot.scheme.area_left_out for plot in plots])),
        whole=float(np.dot(copies, [plot.scheme.domain.area for plot in plots])),
    )


def bare_plots(
    surveys: Sequence[Survey],
    domain: Callable[[Window], Window] = lambda window: window,
    edge: str = "none",
) -> list[Plot]:
    """Plots for a method that needs no quadrature, only the points that count."""
    return [
        Plot(
            patterns,
            Scheme(own, domain(patterns.window), Resolution.default(1, smooth=own.is_smooth)),
            edge,
        )
        for patterns, own in surveys
    ]
