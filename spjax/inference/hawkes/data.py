"""The Hawkes likelihood as a pure function."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import AnyArray, is_traced
from spjax.errors import InputError
from spjax.geometry.covariates import Sites
from spjax.inference.engine.objectives import poisson_terms
from spjax.inference.engine.rows import Dense, Rows
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.trend_rows import node_sites, point_sites
from spjax.inference.hawkes.curves import KernelCurve
from spjax.inference.hawkes.history import History, parent_sites, reach_of, whole_reach
from spjax.inference.hawkes.objective import (
    Branching,
    Excitation,
    Exposure,
    HawkesObjective,
    Offspring,
    Parents,
    Productivity,
)
from spjax.models.base import Model, with_trend
from spjax.models.formula import Design, Formula
from spjax.models.layout import Layout
from spjax.models.time.hawkes import Hawkes
from spjax.models.trends.base import log_trend

_MOST_LOST = 1e-3  # of a kernel's mass, beyond the pairs that were prepared


class HawkesData(Prepared):
    """The background's sites, the events' parents and exposure, and the model to start from.

    Attributes:
        productivity: the events, with what that formula reads.
        source: which event is in each slot of `parents`.
        code: each event's row and column of the matrix of branching ratios.
        is_whole: for the distance and for the lag, whether no pair can lie beyond the reach.
    """

    nodes: Sites | Design
    weight: Float[AnyArray, " nodes"]
    points: Sites | Design
    productivity: Sites | Design | None
    parents: Parents
    source: Int[AnyArray, "tiles slots groups"] | None
    exposure: Exposure
    code: Int[AnyArray, " n"]
    reach: Float[AnyArray, " 2"]
    is_whole: Bool[AnyArray, " 2"]
    initial: Hawkes

    @classmethod
    def of(cls, model: Hawkes, quads: Sequence[QuadScheme], history: History) -> "HawkesData":
        """Sites that remember their pixels are kept, so that `with_covariates` can reach them."""
        sites, areas = zip(*(node_sites(quad.quadrature) for quad in quads), strict=True)
        weight = [len(quad.patterns) * area for quad, area in zip(quads, areas, strict=True)]
        nodes = reduce(Sites.then, sites)
        points = reduce(Sites.then, map(point_sites, quads))
        has_pixels = bool(points.pixels)
        if isinstance(model.trend, Formula) and not has_pixels:
            nodes, points = model.trend.design(nodes), model.trend.design(points)
        productivity = history.design
        if productivity is not None and has_pixels:
            productivity = parent_sites(model, quads)
        events = np.arange(len(history.code))
        parents, source = history.parents(events, history.groups(events))
        if len(model.ratios) > 1:
            parents = replace(parents, type=history.code[source])
        furthest = np.minimum(whole_reach(quads), reach_of(model, quads, 0, np.inf))
        return cls(
            nodes=nodes,
            weight=np.concatenate(weight),
            points=points,
            productivity=productivity,
            parents=parents,
            source=None if productivity is None else source.astype(np.int32),
            exposure=history.exposure(events),
            code=history.code.astype(np.int32),
            reach=history.reach,
            is_whole=history.reach >= furthest,
            initial=model,
        )

    def _is_within_reach(self, model: Hawkes) -> Bool[Array, ""]:
        lost = 1 - jnp.stack([model.space.within(self.reach[0]), model.time.within(self.reach[1])])
        return jnp.all(self.is_whole | (lost < _MOST_LOST))

    def loss(self, model: Model) -> Float[Array, ""]:
        assert isinstance(model, Hawkes)
        background = poisson_terms(log_trend(model.trend, self.nodes), self.weight, 0.0)
        eta = log_trend(model.trend, self.points)
        coefficients = (
            [] if model.productivity is None else [jnp.asarray(model.productivity.coefficients)]
        )
        kernels = Layout(model.space).vector(), Layout(model.time).vector()
        dependence = jnp.concatenate([jnp.log(model.ratios).ravel(), *coefficients, *kernels])
        ones = jnp.ones_like(eta)
        rows = Rows(Dense(jnp.zeros((0, len(eta)))), eta, 0 * ones, ones, self._branching(model))
        loss = background.sum() + HawkesObjective().terms(eta, dependence, rows).sum()
        return jnp.where(self._is_within_reach(model), loss, jnp.nan)

    def score_variance(
        self, layout: Layout[Model], value: Array, barred: Bool[Array, " p"]
    ) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
        return self.information(layout, value)

    def _branching(self, model: Hawkes) -> Branching:
        at_events = at_parents = None
        if model.productivity is not None and self.productivity is not None:
            design = self.productivity
            design = model.productivity.design(design) if isinstance(design, Sites) else design
            at_events = Productivity(
                tuple(jnp.asarray(design.matrix).T), jnp.asarray(design.offset)
            )
            at_parents = jax.tree.map(lambda array: array[self.source], at_events)
        space, time = model.space, model.time
        densities = KernelCurve.of(space, "density"), KernelCurve.of(time, "density")
        masses = KernelCurve.of(space, "within"), KernelCurve.of(time, "within")
        types = len(model.ratios)
        code = self.code if types > 1 else 0
        other = np.arange(types)[:, None]
        return Branching(
            excitation=Excitation(*densities, at_parents, self.parents, types, len(self.code)),
            offspring=Offspring(*masses, at_events, self.exposure),
            incoming=other * types + code,
            outgoing=code * types + other,
            ratios=types**2,
        )

    def start(self, model: Any) -> Model:
        initial = self.initial
        model = model.between(initial.types)
        if isinstance(model.trend, Formula) and model.trend.basis is None:
            model = with_trend(model, initial.trend)
        if model.productivity is not None and model.productivity.basis is None:
            model = model.with_static(productivity=initial.productivity)
        kernels = {
            name: kernel.replace(
                **{field: getattr(getattr(initial, name), field) for field in kernel.unset()}
            )
            for name, kernel in (("space", model.space), ("time", model.time))
            if kernel.unset()
        }
        branching = vars(initial if model.branching is None else model)["branching"]
        return model.with_static(branching=branching, **kernels)

    def check(self, model: object) -> None:
        if not isinstance(model, Hawkes) or _structure(model) != _structure(self.initial):
            raise InputError(
                "These data were prepared for another kind of model, or for other formulas or "
                "kernels. Call sp.prepare again with this model."
            )
        is_known = not (is_traced((model, self)) or model.unset() or self.is_whole.all())
        if is_known and not self._is_within_reach(model):
            raise InputError(
                "The kernels reach further than the pairs that were prepared. Call sp.prepare with "
                "the largest sigma and delay that you need, or give the kernels a cutoff."
            )


def _structure(model: Hawkes) -> tuple[Any, ...]:
    texts = (getattr(formula, "text", None) for formula in (model.trend, model.productivity))
    return *texts, *model.structure
