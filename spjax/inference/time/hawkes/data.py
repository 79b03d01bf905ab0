"""The Hawkes likelihood as a pure function."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.arrays import is_traced
from spjax.errors import InputError
from spjax.geometry.covariates import Sites
from spjax.inference.first_order.data.arrays import Prepared
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.trend_rows import node_sites, point_sites
from spjax.inference.time.hawkes.history import History, reach_of, whole_reach
from spjax.models.base import Model, with_trend
from spjax.models.formula import Design, Formula
from spjax.models.time.hawkes import Hawkes
from spjax.models.trends.base import log_trend

_MOST_LOST = 1e-3  # of a kernel's mass, beyond the pairs that were prepared


class HawkesData(Prepared):
    """The background's sites, the pairs, and the model to start from.

    Attributes:
        is_whole: for the distance and for the lag, whether no pair can lie beyond the reach.
    """

    nodes: Sites | Design
    weight: Float[Any, " nodes"]
    points: Sites | Design
    history: History
    is_whole: Any
    initial: Hawkes

    @classmethod
    def of(cls, model: Hawkes, quads: Sequence[QuadScheme], history: History) -> "HawkesData":
        nodes, weights = zip(*(node_sites(quad.quadrature) for quad in quads), strict=True)
        weight = [len(quad.patterns) * own for quad, own in zip(quads, weights, strict=True)]
        both = reduce(Sites.then, nodes), reduce(Sites.then, map(point_sites, quads))
        if isinstance(model.trend, Formula):
            both = tuple(map(model.trend.design, both))
        is_whole = history.reach >= np.minimum(
            whole_reach(quads), reach_of(model, quads, 0, np.inf)
        )
        return cls(both[0], np.concatenate(weight), both[1], history, is_whole, model)

    def _is_within_reach(self, model: Any) -> Any:
        reach = self.history.reach
        lost = 1 - jnp.stack([model.space.within(reach[0]), model.time.within(reach[1])])
        return (self.is_whole | (lost < _MOST_LOST)).all()

    def loss(self, model: Any) -> Float[Array, ""]:
        history = jax.tree.map(jnp.asarray, self.history)
        excited = jax.ops.segment_sum(
            history.excitation(model), history.child, len(history.code), indices_are_sorted=True
        )
        intensity = jnp.exp(log_trend(model.trend, self.points)) + excited
        background = (self.weight * jnp.exp(log_trend(model.trend, self.nodes))).sum()
        offspring = history.offspring_in_window(model) * model.time.within(history.remaining)
        loss = background + offspring.sum() - jnp.log(intensity).sum()
        return jnp.where(self._is_within_reach(model), loss, jnp.nan)

    def start(self, model: Any) -> Model:
        initial = self.initial
        model = model.between(initial.types)
        if isinstance(model.trend, Formula) and model.trend.basis is None:
            model = with_trend(model, initial.trend)
        if model.productivity is not None and model.productivity.basis is None:
            model = model.with_static(productivity=initial.productivity)
        kernels = {
            name: own.replace(
                **{field: getattr(getattr(initial, name), field) for field in own.unset()}
            )
            for name, own in (("space", model.space), ("time", model.time))
            if own.unset()
        }
        branching = vars(initial if model.branching is None else model)["branching"]
        return model.with_static(branching=branching, **kernels)

    def check(self, model: Any) -> None:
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
    texts = (getattr(own, "text", None) for own in (model.trend, model.productivity))
    return *texts, *model.structure
