"""The Hawkes likelihood of padded events, made and started in compiled code."""

import math
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import AnyArray, record
from spjax._jax.calls import pure_call
from spjax.geometry.covariates import Sites
from spjax.geometry.time.domain import in_time
from spjax.geometry.time.edges import Edges, edges_of, padded_edge_weights, radii_within
from spjax.inference.engine.taylor import Taylor, derivatives_of
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.trend_rows import node_sites
from spjax.inference.hawkes.curves import KernelCurve
from spjax.inference.hawkes.data import HawkesData, constant, shape_of
from spjax.inference.hawkes.history import LEAST_LOST, whole_reach
from spjax.inference.hawkes.objective import Branching, Exposure, Productivity
from spjax.inference.hawkes.start import background_share, with_best_scales_on
from spjax.inference.hawkes.timeline import (
    Timeline,
    TimelineExcitation,
    in_order,
    staggered,
)
from spjax.models.base import Model, with_trend
from spjax.models.formula import Design, Formula
from spjax.models.layout import Layout
from spjax.models.time.hawkes import Hawkes

_JUST_UNDER = 1 - 1e-4  # a lag that ties with a cutoff then has some of the kernel beyond it


class PaddedHawkesData(HawkesData):
    """Their loss is NaN if `overflow` is set: the events did not fit, or were invalid.

    `parents` is a `Timeline`, so they serve kernels of any width. `initial` has the formulas' bases
    and the types, and starting values are searched for only when a model lacks them.

    Attributes:
        measure: the window's area times the period's length.
    """

    measure: Float[AnyArray, ""]
    overflow: Bool[Array, ""]

    @property
    def timeline(self) -> Timeline:
        assert isinstance(self.parents, Timeline)
        return self.parents

    @property
    def count(self) -> Float[Array, " n"]:
        return jnp.where(self.overflow, jnp.nan, self.timeline.mask)

    def _is_within_reach(self, model: Hawkes) -> Bool[Array, ""]:
        return jnp.array(True)

    def _excitation(
        self, model: Hawkes, space: KernelCurve, time: KernelCurve, at_events: Productivity | None
    ) -> TimelineExcitation:
        has_pairs = jnp.isfinite(self.timeline.least_lag)
        lag = jnp.where(has_pairs, self.timeline.least_lag * _JUST_UNDER, 0)
        is_reached = has_pairs & (1 - model.time.within(lag) > LEAST_LOST)
        types = len(model.ratios)
        productivity, code = staggered((at_events, self.code if types > 1 else None))
        pairs = self.timeline.pairs()
        return TimelineExcitation(space, time, productivity, code, pairs, is_reached, types)

    def _expanded(self, about: Hawkes) -> Branching:
        """With Taylor polynomials, for which one pass over the pairs gives every derivative."""
        branching: Any = self._branching(about)
        shape = shape_of(about)
        offspring = Taylor(shape, derivatives_of(branching.offspring, shape))
        return replace(branching, excitation=branching.excitation.about(shape), offspring=offspring)

    def expanded_loss(self, model: Model) -> Float[Array, ""]:
        assert isinstance(model, Hawkes)
        return self._loss(model, self._expanded(constant(model)))

    def information(
        self, layout: Layout[Any], value: Float[Array, " p"]
    ) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
        # The expansion moves with `value`, so that a standard error has its true derivative.
        branching = self._expanded(layout.model(value, smooth=True))
        hessian = jax.hessian(lambda at: self._loss(layout.model(at, smooth=True), branching))(
            value
        )
        return hessian, 0 * hessian

    def _starting_values(self, model: Hawkes) -> Hawkes:
        is_bound = not isinstance(model.trend, Formula) or model.trend.basis is not None
        if is_bound and not model.unset():
            return self.initial
        start = _searched(model, self)
        if is_bound or not model.trend.given:
            return start
        trend = Layout(start).with_named(model.trend.params).trend
        return with_trend(start, trend)

    def searched(self, model: Hawkes) -> tuple[Hawkes, Float[Array, ""]]:
        """Where `sp.fit` would start; and the loss of the Poisson fit that this stands on."""
        data = constant(self)
        start = constant(model).between(data.initial.types)
        if start.productivity is not None and start.productivity.basis is None:
            start = start.with_static(productivity=data.initial.productivity)
        if not isinstance(start.trend, Formula):
            intensity = data.count.sum() / data.measure
            start = with_best_scales_on(start, data.timeline, data.reach, data.measure, intensity)
            return start, jnp.array(jnp.inf)
        trend, poisson_loss = data.poisson_fit(data.initial.trend)
        if start.unset():
            intensity = jnp.exp(trend(data.points))
            start = with_best_scales_on(start, data.timeline, data.reach, data.measure, intensity)
        lowered = trend.coefficients + jnp.log(background_share(start)) * trend.bound.unit
        return with_trend(start, trend.having(trend.basis, lowered)), poisson_loss

    def background_share(self, model: Hawkes) -> Float[Array, ""]:
        """The events' mean chance of having no parent."""
        branching = self._branching(model)
        ratios = model.ratios.ravel()[branching.incoming]
        excitation = (ratios * branching.excitation(shape_of(model))).sum(axis=0)
        background = jnp.exp(self._background(model.trend)[1])
        return jnp.average(background / (background + excitation), weights=self.count)

    @property
    def is_batch(self) -> bool:
        return self.overflow.ndim > 0

    def pooled(self) -> Self:
        """A batch starts where its busiest pattern does."""
        if not self.is_batch:
            return self
        row = jnp.argmax(self.timeline.mask.sum(axis=-1) * ~self.overflow)
        return jax.tree.map(lambda leaf: leaf[row], self)


_searched = pure_call(lambda model, data: data.searched(model)[0])


@record
class Events:
    """One pattern's, in any order.

    Attributes:
        xyt: measured from the domain's lower corner.
        code: each event's type, or zero.
        points, productivity: what the background and the productivity read at each.
    """

    xyt: Float[AnyArray, "n 3"]
    mask: Bool[AnyArray, " n"]
    code: Int[AnyArray, " n"]
    points: Sites | Design
    productivity: Sites | Design | None


@record
class Setting:
    """What every pattern in one domain shares.

    Attributes:
        whole: a distance and a lag that no pair passes. The lag is the period's length.
        model: with its formulas bound. It may lack other values.
    """

    nodes: Sites | Design
    weight: Float[AnyArray, " nodes"]
    edges: Edges
    whole: Float[AnyArray, " 2"]
    measure: Float[AnyArray, ""]
    model: Hawkes

    @classmethod
    def of(cls, model: Hawkes, quad: QuadScheme) -> "Setting":
        """Sites that remember their pixels are kept, so that `with_covariates` can reach them."""
        nodes, weight = node_sites(quad.quadrature)
        if isinstance(model.trend, Formula) and not nodes.pixels:
            nodes = model.trend.design(nodes)
        if not isinstance(model.trend, Formula):  # a module may hold what is not an array
            model = with_trend(model, None)
        domain = in_time(quad.quadrature.domain)
        measure = np.array(domain.measure)
        return cls(nodes, weight, edges_of(domain.window), whole_reach([quad]), measure, model)

    def data(self, events: Events, overflow: Bool[Array, ""]) -> PaddedHawkesData:
        rows, mask = in_order(jnp.asarray(events.xyt)[:, 2], jnp.asarray(events.mask))
        xyt = jax.lax.stop_gradient(events.xyt[rows])
        code = events.code[rows]
        is_apart = self.model.offspring == "same"
        reach = jnp.minimum(self.whole[0], self.model.space.cutoff or math.inf)
        numbers = jnp.arange(len(rows))
        exposure = Exposure(
            edge_row=numbers,
            lag_row=numbers,
            edge_weights=padded_edge_weights(self.edges, xyt[:, :2], mask, reach),
            radii=radii_within(reach),
            lags=jnp.maximum(self.whole[1] - xyt[:, 2], 0),
        )
        return PaddedHawkesData(
            nodes=self.nodes,
            weight=self.weight,
            points=_rows_of(events.points, rows),
            productivity=events.productivity and _rows_of(events.productivity, rows),
            parents=Timeline.of(xyt.T, mask, code if is_apart else None),
            source=None,
            exposure=exposure,
            code=code,
            reach=self.whole,
            is_whole=jnp.ones(2, bool),
            initial=self.model,
            measure=self.measure,
            overflow=overflow,
        )


def _rows_of(sites: Sites | Design, rows: Int[Array, " n"]) -> Sites | Design:
    if isinstance(sites, Sites):
        return sites.take(rows)
    return Design(sites.matrix[rows], sites.offset[rows])
