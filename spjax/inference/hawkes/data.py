"""The Hawkes likelihood as a pure function."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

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
from spjax.inference.hawkes.notes import LEAST_GAIN
from spjax.inference.hawkes.objective import (
    Branching,
    Excitation,
    Exposure,
    HawkesObjective,
    Offspring,
    Parents,
    Productivity,
    Shape,
)
from spjax.inference.hawkes.timeline import Timeline
from spjax.models.base import Model, with_trend
from spjax.models.formula import Design, Formula
from spjax.models.layout import Layout
from spjax.models.time.hawkes import Hawkes
from spjax.models.trends.base import AnyTrend, log_trend
from spjax.numerics.newton import newton

_MOST_LOST = 1e-3  # of a kernel's mass, beyond the pairs that were prepared
_POISSON_STEPS = 50  # of Newton's method, which from a constant takes about five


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
    parents: Parents | Timeline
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
        loss = self._loss(model, self._branching(model))
        return jnp.where(self._is_within_reach(model), loss, jnp.nan)

    @property
    def count(self) -> Float[Array, " n"]:
        """Each row's weight in the sum over events."""
        return jnp.ones(len(self.code))

    def _background(self, trend: AnyTrend) -> tuple[Float[Array, ""], Float[Array, " n"]]:
        """Its integral, and its log at each event."""
        mass = poisson_terms(log_trend(trend, self.nodes), self.weight, 0.0).sum()
        return mass, log_trend(trend, self.points)

    def _loss(self, model: Hawkes, branching: Branching) -> Float[Array, ""]:
        mass, eta = self._background(model.trend)
        dependence = jnp.concatenate([jnp.log(model.ratios).ravel(), shape_of(model)])
        rows = Rows(Dense(jnp.zeros((0, len(eta)))), eta, 0 * self.count, self.count, branching)
        return mass + HawkesObjective().terms(eta, dependence, rows).sum()

    def poisson_fit(self, trend: Formula) -> tuple[Formula, Float[Array, ""]]:
        """The background that best explains all the events by itself; and its loss."""

        def loss(coefficients: Float[Array, " p"]) -> Float[Array, ""]:
            mass, eta = self._background(trend.having(trend.basis, coefficients))
            return mass + poisson_terms(eta, 0.0, self.count).sum()

        unit = trend.bound.unit
        exposure = self._background(trend.having(trend.basis, 0 * unit))[0]
        best = jnp.log(self.count.sum() / exposure) * unit
        if unit.all():  # that is the maximum
            return trend.having(trend.basis, best), loss(best)
        solution = newton(loss, best, -jnp.inf, jnp.inf, max_steps=_POISSON_STEPS, tolerance=1e-3)
        return trend.having(trend.basis, solution.value), solution.loss

    def covariance(
        self,
        layout: Layout[Any],
        value: Float[Array, " p"],
        barred: Bool[Array, " p"],
        is_free: Bool[Array, " p"],
    ) -> tuple[Float[Array, "p p"], Bool[Array, " p"]]:
        """As in a fit, only the trend has errors if the data show no excitation."""
        covariance, is_sound = super().covariance(layout, value, barred, is_free)
        # This waits on that verdict, since two batches of factorisations at once can hang a CPU.
        value = jnp.where(jnp.isnan(covariance).all(), jnp.nan, value)
        data, model = constant((self, layout.model(value, smooth=True)))
        if not isinstance(model.trend, Formula):
            return covariance, is_sound
        gain = data.poisson_fit(model.trend)[1] - data.loss(model)
        return covariance, is_sound & (layout.in_trend | (gain >= LEAST_GAIN))

    def score_variance(
        self, layout: Layout[Model], value: Array, barred: Bool[Array, " p"]
    ) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
        return self.information(layout, value)

    def _branching(self, model: Hawkes) -> Branching:
        at_events = None
        if model.productivity is not None and self.productivity is not None:
            design = self.productivity
            design = model.productivity.design(design) if isinstance(design, Sites) else design
            at_events = Productivity(
                tuple(jnp.asarray(design.matrix).T), jnp.asarray(design.offset)
            )
        space, time = model.space, model.time
        densities = KernelCurve.of(space, "density"), KernelCurve.of(time, "density")
        masses = KernelCurve.of(space, "within"), KernelCurve.of(time, "within")
        types = len(model.ratios)
        code = self.code if types > 1 else 0
        other = np.arange(types)[:, None]
        return Branching(
            excitation=self._excitation(model, *densities, at_events),
            offspring=Offspring(*masses, at_events, self.exposure),
            incoming=other * types + code,
            outgoing=code * types + other,
            ratios=types**2,
        )

    def _excitation(
        self, model: Hawkes, space: KernelCurve, time: KernelCurve, at_events: Productivity | None
    ) -> Callable[[Shape], Float[Array, "types n"]]:
        assert isinstance(self.parents, Parents)
        at_parents = jax.tree.map(lambda array: array[self.source], at_events)
        return Excitation(space, time, at_parents, self.parents, len(model.ratios), len(self.code))

    def _starting_values(self, model: Hawkes) -> Hawkes:
        """A model that has every value which `model` lacks."""
        return self.initial

    def start(self, model: Any) -> Model:
        initial = self._starting_values(model)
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
        is_alike = _columns(model.trend) in (None, _columns(self.initial.trend))
        if isinstance(self.points, Design) and not is_alike:
            raise InputError(
                "The model's trend has other knots or centring than these data were prepared with. "
                "Prepare them again with this model."
            )
        is_known = not (is_traced((model, self)) or model.unset() or self.is_whole.all())
        if is_known and not self._is_within_reach(model):
            raise InputError(
                "The kernels reach further than the pairs that were prepared. Call sp.prepare with "
                "the largest sigma and delay that you need, or give the kernels a cutoff."
            )


def shape_of(model: Hawkes) -> Shape:
    """Its shape parameters."""
    coefficients = [] if model.productivity is None else [model.productivity.coefficients]
    kernels = Layout(model.space).vector(), Layout(model.time).vector()
    return jnp.concatenate([*map(jnp.asarray, coefficients), *kernels])


def constant(tree: PyTree) -> Any:
    """`tree`, with no derivatives."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if isinstance(a, jax.Array) else a, tree)


def _columns(formula: AnyTrend | None) -> str | None:
    """What a bound formula's coefficients multiply."""
    basis = getattr(formula, "basis", None)
    return None if basis is None else basis.fingerprint


def _structure(model: Hawkes) -> tuple[Any, ...]:
    texts = (getattr(formula, "text", None) for formula in (model.trend, model.productivity))
    return *texts, *model.structure
