"""A Cox model's trend, fitted as if it were Poisson, as the later steps need it."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from spjax.errors import InputError
from spjax.estimation.estimates import Estimates
from spjax.estimation.plot import Plot
from spjax.geometry.covariates import MARKS, Sites, for_each_mark
from spjax.models.base import Poisson
from spjax.models.formula import Formula
from spjax.models.layout import Layout
from spjax.models.trend import log_trend, log_trend_on_host
from spjax.summaries.pair_sums import Sample


@eqx.filter_jit
def _module_scores(model: Poisson, sites: Sites) -> tuple[Array, Array]:
    layout = Layout(model)
    scores = jax.jacfwd(lambda value: log_trend(layout.model(value).trend, sites))(layout.vector())
    return log_trend(model.trend, sites), scores


class Stand:
    """One plot under a batch of fitted trends. Each fit has an equal share of its patterns."""

    def __init__(self, plot: Plot, first: Estimates) -> None:
        self.plot, self.scheme, self.first = plot, plot.scheme, first
        self.landscape, self.region = plot.scheme.landscape, plot.scheme.tiling.region()
        self.values, self.types = first.fits.value, len(self.landscape.types or " ")
        self.copies = len(plot.patterns) // len(self.values)
        self.fit, self.code = plot.owner // self.copies, plot.mark[plot.used].astype(np.intp)
        self.tile_sites, self.sites = for_each_mark(self.scheme.sites, self.landscape), plot.sites
        if MARKS in self.landscape.used:
            self.sites = self.sites.with_marks(self.code.astype(np.int32))
        self._trend = first.layout.model(self.values[0]).trend
        self._design = (
            self._trend.design(self.tile_sites) if isinstance(self._trend, Formula) else None
        )

    def scores(
        self, value: np.ndarray, sites: Sites
    ) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, "m p"]]:
        """The trend and its gradient. A trend with too many parameters to report has none."""
        if self._design is not None:
            design = self._design if sites is self.tile_sites else self._trend.design(sites)
            return design.matrix @ value + design.offset, design.matrix
        model = self.first.layout.model(value)
        if not self.first.reported.all():
            return log_trend_on_host(model.trend, sites), np.zeros((len(sites.xy), 0))
        return jax.device_get(_module_scores(Poisson(model.trend), sites))

    def on_tiles(
        self, value: np.ndarray
    ) -> tuple[Float[np.ndarray, "types tiles"], Float[np.ndarray, "p types tiles"]]:
        """The expected points on each tile, and the trend's gradient there."""
        log, gradient = self.scores(value, self.tile_sites)
        mass = np.exp(log).reshape(self.types, -1) * self.scheme.tiling.area
        return mass, gradient.T.reshape(gradient.shape[1], *mass.shape)

    def rows(self, fit: Any) -> slice:
        """One fit's points."""
        return slice(*np.searchsorted(self.fit, [fit, fit + 1]))

    def sample(self, *, weighted: bool) -> Sample:
        """The points, each `weighted` by one over its fitted intensity, or else by 1."""
        log = np.zeros(len(self.fit))
        if weighted and self._design is not None:
            design = self._trend.design(self.sites)
            log = np.einsum("np,np->n", design.matrix, self.values[self.fit]) + design.offset
        elif weighted:
            for fit, value in enumerate(self.values):
                trend, rows = self.first.layout.model(value).trend, self.rows(fit)
                log[rows] = log_trend_on_host(trend, self.sites.take(rows))
        plot = self.plot
        return Sample(
            self.region,
            plot.xy,
            plot.owner,
            len(plot.patterns),
            np.exp(-log),
            self.code,
            self.types,
        )

    def by_fit(self, values: np.ndarray) -> np.ndarray:
        """Sums over each fit's patterns, on the first axis."""
        return values.reshape(len(self.values), self.copies, *values.shape[1:]).sum(axis=1)

    def duplicates(self) -> Float[np.ndarray, " fits"]:
        """How many points repeat another."""
        keys = np.c_[self.plot.owner, self.plot.xy]
        keys = keys[
            np.argsort(keys[:, 1] + 0.618034 * keys[:, 2] + keys[:, 0] * self.region.sides.sum())
        ]
        repeats = keys[1:][(keys[1:] == keys[:-1]).all(axis=1), 0]
        return np.bincount(repeats.astype(int) // self.copies, minlength=len(self.values))


def check_plots(model: Any, plots: Sequence[Plot]) -> None:
    if not model.named_types and any(MARKS in plot.scheme.landscape.used for plot in plots):
        raise InputError(
            "A cluster model's trend cannot use marks. Fit each type on its own, or use "
            "sp.MultivariateLGCP."
        )
    if plots[0].patterns.window.dimension != 2:
        raise InputError("A cluster model needs a plane window. Try sp.Poisson or sp.Gibbs.")
