"""The data of a two-step method, made from padded coordinates in compiled code."""

from collections.abc import Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.arrays import as_constants
from spjax.errors import InputError
from spjax.geometry.covariates import MARKS
from spjax.geometry.padded import PaddedPattern
from spjax.geometry.predictors import Predictors, complete
from spjax.inference.estimates import Omissions
from spjax.inference.first_order.data.perturbations import with_covariates
from spjax.inference.first_order.preparer import Laying, QuadraturePreparer
from spjax.inference.implicit import minimum
from spjax.inference.preparing import Preparer
from spjax.inference.second_order.criteria import Criterion, Crowding
from spjax.inference.second_order.data import PaddedTwoStepData, Spread
from spjax.inference.second_order.intensity_grid import IntensityGrid, lattice_for_any_fit
from spjax.inference.second_order.padded_pilot import PaddedPilot, PairRegion
from spjax.inference.second_order.pilot import pair_range
from spjax.inference.second_order.sandwich import PairSummary
from spjax.models.base import Model
from spjax.models.capabilities import HasDeterminantalKernel
from spjax.models.formula import Formula
from spjax.models.frames import basis_over
from spjax.models.layout import Layout
from spjax.models.poisson import Poisson

# A criterion; what a pair adds to it; and a point's weight in a pair on each tile, if not 1.
PaddedCriterion = tuple[Criterion, PairSummary, Float[Array, "1 tiles"] | None]


class TwoStepLaying(Laying, Protocol):
    """What the preparer asks of a method. `TwoStep` documents each."""

    @property
    def r_max(self) -> float | None: ...

    @property
    def max_steps(self) -> int: ...

    def padded_criterion(
        self, model: Model, pilot: PaddedPilot, crowding: Crowding | None
    ) -> PaddedCriterion: ...


class TwoStepPreparer(Preparer):
    """It fits the trend, since the pairs' weights and their expected numbers rest on that."""

    def __init__(
        self, model: Model, method: TwoStepLaying, predictors: Predictors, capacity: int
    ) -> None:
        if MARKS in predictors.used or model.named_types:
            raise InputError(f"sp.preparer reads no marks for a {model.title}. Use sp.prepare.")
        if not isinstance(model.trend, Formula) or model.has_latent_terms:
            raise InputError(
                f"For a {model.title}, sp.preparer needs a formula with no smooths, random effects "
                "or fields as the trend. Use bs(...) in the formula, or sp.fit."
            )
        self.capacity = capacity
        self._model = model
        self._method = method
        self._first = QuadraturePreparer(Poisson(model.trend), method, predictors, capacity)
        quadrature = self._first._quadrature
        self._side = float(quadrature.tiling.region().sides.min())
        self._pairs = PairRegion(quadrature, float(self._r_max(1.0)))
        basis = basis_over(model, [quadrature])
        assert basis is not None
        columns = basis.evaluate(quadrature.sites)[0].T[:, None]
        mass = quadrature.tiling.area[None]
        self._lattice = lattice_for_any_fit(quadrature, mass, columns, self._pairs.reach)
        self._peaks = None
        if isinstance(model, HasDeterminantalKernel):  # a trend is often highest at a corner
            corners = np.r_[predictors.window.segments[:, 0], quadrature.tiling.xy[:1]]
            sites, gaps = predictors.at(corners)
            self._peaks = sites.take(complete(gaps, len(corners)))

    @property
    def omissions(self) -> Omissions:
        return self._first.omissions

    def _r_max(self, count: Any) -> Any:
        return pair_range(self._model, self._method.r_max, self._side, self.omissions.whole, count)

    def prepared(self, points: PaddedPattern, rasters: Mapping[str, Any]) -> PaddedTwoStepData:
        first = self._first.prepared(points, rasters)
        start = first.start(Poisson(self._model.trend))
        fitted = Layout(start).model(minimum(start, first, (), self._method.max_steps)[0])
        trend: Any = fitted.trend
        quadrature = self._pairs.quadrature
        design = trend.design(with_covariates(as_constants(quadrature.sites), rasters))
        one = jax.tree.map(lambda leaf: leaf[0], first)
        used = one.points.weight > 0
        xy = points.xy - quadrature.tiling.frame()[0]
        pilot = PaddedPilot(
            host=self._pairs,
            xy=jnp.where(used[:, None], jax.lax.stop_gradient(xy), 0),
            used=used,
            at_points=jnp.exp(one.log_intensities(fitted)[1]),
            on_tiles=jnp.exp(trend(design))[None],
            r_max=jnp.asarray(self._r_max(used.sum()), float),
        )
        crowding = None
        if self._peaks is not None:
            at_peaks = trend(trend.design(with_covariates(as_constants(self._peaks), rasters)))
            peak = jnp.maximum(jnp.exp(at_peaks.max()), pilot.on_tiles.max())
            crowding = Crowding(peak, pilot.on_tiles[0] ** 2 @ pilot.area)
        criterion, summary, weights = self._method.padded_criterion(self._model, pilot, crowding)
        grid = IntensityGrid.of(
            as_constants(self._lattice.shares),
            pilot.on_tiles * pilot.area,
            design.matrix.T[:, None],
            weights=weights,
        )
        spread = Spread((grid,), (summary,), None)
        return PaddedTwoStepData(first, criterion, spread)
