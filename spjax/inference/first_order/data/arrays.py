"""The padded arrays that a composite likelihood or a pseudolikelihood is computed from."""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import namespace, record
from spjax.errors import InputError
from spjax.geometry.covariates import Sites
from spjax.inference.engine.objectives import poisson_terms
from spjax.inference.first_order.data import perturbations as perturbations
from spjax.inference.first_order.data.innovation import pair_terms
from spjax.inference.first_order.data.prepared_interaction import PreparedInteraction
from spjax.inference.first_order.data.type_table import TypeTable
from spjax.models.base import Model, coded, with_interaction, with_trend
from spjax.models.formula import Design, Formula
from spjax.models.formula.basis import Basis
from spjax.models.layout import Layout
from spjax.models.trends.base import log_trend
from spjax.numerics.elementary import safe_log
from spjax.numerics.ragged import concatenate_padded

_FEW_SITES = 8


class Prepared(eqx.Module):
    """Data made ready for one method: a pytree of padded arrays."""

    @abc.abstractmethod
    def loss(self, model: Model) -> Float[Array, ""]:
        """What the method minimises."""

    @abc.abstractmethod
    def start(self, model: Model) -> Model:
        """`model` with a value for each parameter that was left out."""

    @abc.abstractmethod
    def check(self, model: Model) -> None:
        """Refuse a model that these data were not prepared for."""

    def expanded_loss(self, model: Model) -> Float[Array, ""]:
        """For Newton's method: it has the value, gradient and Hessian of `loss` at this model."""
        return self.loss(model)

    def bounds(self, layout: Layout[Any]) -> tuple[Any, Any]:
        """The least and the greatest working vector that `sp.solve` may reach."""
        return np.full(layout.size, -np.inf), layout.upper

    def with_covariates(self, values: Mapping[str, Any]) -> Self:
        """These data with new values for some rasters, in which the loss is differentiable.

        What is missing stays as it was prepared, and a Cox method's summary of the pairs is held
        fixed.

        Args:
            values: Arrays by covariate name, each laid out as its `Raster.values` is. If replicates
                have their own rasters, stack the values in their order.

        Returns:
            New data, for `sp.loss` or `sp.solve`.

        Example:
            >>> data = sp.prepare(fit.model, trees, covariates={"elev": elev})
            >>> def loss(values):
            ...     return sp.loss(fit.model, data.with_covariates({"elev": values}))
            >>> jax.grad(loss)(elev.values).shape
            (20, 20)
        """
        return perturbations.with_covariates(self, values)

    def weighted(self, weights: Float[Any, " n"]) -> Self:
        """These data with each point's term counted `weights` times, in a Poisson or Gibbs model.

        As a neighbour of others, a point still counts once.

        Args:
            weights: One for each point, zero or more. Replicates go end to end.

        Returns:
            New data, for `sp.loss` or `sp.solve`.

        Example:
            >>> data = sp.prepare(fit.model, trees, covariates={"elev": elev})
            >>> western = data.weighted(1.0 * (trees.xy[:, 0] < 5))
            >>> bool(sp.loss(fit.model, western) > sp.loss(fit.model, data))
            True
        """
        return perturbations.weighted(self._with_point_index(), weights)

    def moved(self, shift: Float[Any, "n d"]) -> Self:
        """These data with each point displaced. The derivative at zero is exact.

        The lists of neighbours stay as prepared, and covariates follow their tangents. It serves
        Poisson models and pair interactions, with midpoint weights and an edge correction that
        weights no pair.

        Args:
            shift: A vector for each point, as rows. Replicates go end to end.

        Returns:
            New data, for `sp.loss` or `sp.solve`.

        Example:
            >>> model = sp.Poisson(sp.Formula("x", {"Intercept": 0.0, "x": 0.1}))
            >>> data = sp.prepare(model, trees)
            >>> model = sp.initialize(model, data)
            >>> slope = jax.grad(lambda shift: sp.loss(model, data.moved(shift)))(0 * trees.xy)
            >>> print(f"{slope[0, 0]:.2f}")  # the loss falls as a point moves up the trend
            -0.10
        """
        return perturbations.moved(self._with_point_index(), shift)

    @property
    def is_batch(self) -> bool:
        """Whether every array has a further leading axis, over fits."""
        return False

    def pooled(self) -> Self:
        """For a batch, data that start one model for all its fits."""
        return self

    def in_order(self, order: Int[np.ndarray, " replicates"]) -> Self:
        """These data with their replicates rearranged."""
        return self

    def _with_point_index(self) -> Self:
        if getattr(self, "point_index", None) is None:
            raise InputError(
                "Only a Poisson or Gibbs model's data keep each point apart, and only before "
                "minibatches are drawn. For a Cox model's trend, prepare sp.Poisson."
            )
        return self


@record
class Terms:
    """Weighted terms of a sum: each one's site, and what lies around it. Padding has no weight."""

    site: Int[Any, "rows ..."]
    weight: Float[Any, " rows"]
    neighbours: Any

    def log_factor(self, model: Model) -> Any:
        if self.neighbours is None:
            return 0
        return self.neighbours.log_factor(model.point_interaction)


class Variance(NamedTuple):
    """A score's slope J, its variance from the process less J, and that from dummy points."""

    slope: Float[Any, "p p"]
    extra: Float[Any, "p p"]
    dummies: Float[Any, "p p"]


class EveryLog(NamedTuple):
    """log λ and the weight at each node and each point; and the sites of the nodes, then points."""

    nodes: Float[Array, " nodes"]
    node_weight: Float[Array, " nodes"]
    points: Float[Array, " points"]
    point_weight: Float[Array, " points"]
    site: Int[Array, " nodes+points"]


class QuadratureData(Prepared):
    """The loss Σ w λ(node) - Σ log λ(point), where λ is the (conditional) intensity.

    Every array has a leading axis over replicates, which `loss` sums over.

    Attributes:
        sites: where the trend is evaluated.
        table: for a fit with many types, the nodes, in place of `nodes`.
        links: the close pairs of points, which only the variance needs.
        exposure: the integral of exp(offset), from which an intercept is started.
        prepared_for: the radii that the neighbours were gathered for.
        formula: the trend's text and basis, if it is a formula.
        types: the names behind the codes of the types of point.
    """

    sites: Sites | Design
    nodes: Terms
    table: TypeTable | None
    points: Terms
    links: Terms | None
    exposure: Float[Any, " replicates"]
    prepared_for: PreparedInteraction | None
    point_index: perturbations.PointIndex | None
    formula: tuple[str, Basis] | None = eqx.field(static=True)
    types: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def is_batch(self) -> bool:
        return self.exposure.ndim > 1

    def as_batch(self) -> Self:
        """These data with each replicate a fit of its own."""
        return jax.tree.map(lambda leaf: leaf[:, None], self)

    def pooled(self) -> Self:
        return jax.tree.map(lambda leaf: leaf[:, 0], self) if self.is_batch else self

    def in_order(self, order: Int[np.ndarray, " replicates"]) -> Self:
        is_sorted = (np.diff(order) > 0).all()
        data = self if is_sorted else jax.tree.map(lambda leaf: leaf[order], self)
        index = data.point_index
        if index is None:
            return data
        return replace(data, point_index=replace(index, first=np.cumsum(index.count) - index.count))

    def log_intensities(self, model: Model) -> tuple[Float[Array, " nodes"], Float[Array, " n"]]:
        """log λ at the nodes and at the points of one replicate."""
        trend = log_trend(model.trend, self.sites)
        nodes, points = (
            _gathered(trend, terms.site) + terms.log_factor(model)
            for terms in (self.nodes, self.points)
        )
        return nodes, points

    def _logs_of_one(self, model: Model) -> tuple[Array, Array, Array, Array]:
        """`log_intensities`, and the nodes' weights and sites, with any table's nodes."""
        nodes, points = self.log_intensities(model)
        if self.table is None:
            return nodes, points, self.nodes.weight, self.nodes.site
        trend = log_trend(model.trend, self.sites)
        nodes, weight, site = self.table.log_intensities(trend, self.coefficients(model))
        return nodes, points, weight, site

    def every_log(self, model: Model) -> EveryLog:
        """log λ at the nodes and the points of all the replicates."""

        def of_one(one: QuadratureData, first_site: Array) -> tuple[Array, ...]:
            nodes, points, weight, site = one._logs_of_one(model)
            return nodes, weight, points, first_site + site, first_site + one.points.site

        rows = self.sites.offset if isinstance(self.sites, Design) else self.sites.xy
        replicates, sites = rows.shape[:2]
        found = jax.vmap(of_one)(self, sites * jnp.arange(replicates))
        nodes, weight, points, *site = map(jnp.ravel, found)
        return EveryLog(nodes, weight, points, self.points.weight.ravel(), jnp.concatenate(site))

    def loss_from(self, nodes: Array, points: Array, node_weight: Array) -> Float[Array, ""]:
        """The loss, from log λ. All are flat, over one replicate or over several."""
        integral = poisson_terms(nodes, node_weight, 0.0).sum()
        return integral + poisson_terms(points, 0.0, self.points.weight.ravel()).sum()

    def loss_of_one(self, model: Model) -> Float[Array, ""]:
        return self.loss_from(*self._logs_of_one(model)[:3])

    def coefficients(self, model: Model) -> Float[Array, " q"]:
        """Those of the interaction's statistics."""
        return self.points.neighbours.coefficients(model.point_interaction)

    def loss(self, model: Model) -> Float[Array, ""]:
        return self._total(lambda one, model: one.loss_of_one(model), model)

    def expanded_loss(self, model: Model) -> Float[Array, ""]:
        """Autodiff of a table's loss would carry every parameter through every node and type."""
        if self.table is None or not isinstance(model.trend, Formula):
            return self.loss(model)

        def of_one(one: QuadratureData, model: Model) -> Array:
            assert one.table is not None
            design = one.sites if isinstance(one.sites, Design) else model.trend.design(one.sites)
            integral = one.table.expansion(
                design, model.trend.coefficients, one.coefficients(model)
            )
            return integral + one.loss_from(*one.log_intensities(model), one.nodes.weight)

        return self._total(of_one, model)

    def _total(
        self, of_one: Callable[["QuadratureData", Model], Array], model: Model
    ) -> Float[Array, ""]:
        model = coded(model, self.types)
        total = over_replicates(lambda one: of_one(one, model), self)
        if self.prepared_for is None:
            return total
        # Compiled code cannot raise without a callback, so a radius that outgrew the data is NaN.
        return jnp.where(self.prepared_for.serves(model.point_interaction), total, jnp.nan)

    def variance(
        self, layout: Layout[Model], value: Array, barred: Bool[Array, " p"]
    ) -> Variance | None:
        """The score's variance for one replicate, or None if it is the loss's Hessian."""
        if self.links is None:
            return None
        own, pairs = pair_terms(self, layout, value, barred, lambda log: 1.0)
        return Variance(own, pairs, jnp.zeros_like(own))

    def check(self, model: Model) -> None:
        interaction = model.point_interaction
        trend = model.trend
        text = trend.text if isinstance(trend, Formula) else None
        if (interaction is None) != (self.nodes.neighbours is None) or text != (
            self.formula or (None,)
        )[0]:
            raise InputError(
                "These data were prepared for another kind of model or another trend. Call "
                "sp.prepare again with this model."
            )
        if interaction is not None and self.prepared_for is not None:
            self.prepared_for.check(interaction)

    @property
    def level(self) -> Float[Any, "..."]:
        """The log of the mean intensity, apart from any offset."""
        count = self.points.weight.sum(axis=(-2, -1))
        return safe_log(namespace(count).maximum(count, 0.5) / self.exposure.sum(axis=-1))

    def start(self, model: Model) -> Model:
        interaction = model.point_interaction
        if interaction is not None and self.prepared_for is not None:
            model = with_interaction(
                model, interaction.recalled(self.prepared_for.fields, self.types)
            )
        return with_start(model, self.formula, self.level)


def _gathered(trend: Array, site: Array) -> Array:
    """A gather's gradient is a running sum, which float32 cannot carry over many rows a site."""
    if len(trend) > _FEW_SITES:
        return trend.at[site].get(mode="promise_in_bounds", wrap_negative_indices=False)
    found = jnp.broadcast_to(trend[0], site.shape)
    for k in range(1, len(trend)):
        found = jnp.where(site == k, trend[k], found)
    return found


def with_start(model: Model, formula: tuple[str, Basis] | None, level: Any) -> Model:
    model = model.started()
    if formula is None or model.trend.basis is not None:
        return model
    return with_trend(model, model.trend.started(formula[1], level))


def over_replicates(function: Any, data: Any) -> Any:
    """The sum of `function` over the leading axis of `data`."""
    if len(jax.tree.leaves(data)[0]) == 1:  # less to compile, in the common case
        return function(jax.tree.map(lambda leaf: leaf[0], data))
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), jax.vmap(function)(data))


def stack(parts: Sequence[QuadratureData]) -> QuadratureData:
    """Join replicates, padding each to the largest."""
    if len(parts) == 1:
        return parts[0]

    def join(path: Any, *leaves: np.ndarray) -> np.ndarray:
        # A padded site repeats a real one, so that the trend is finite there.
        return concatenate_padded(leaves, "edge" if path[0].name == "sites" else "constant")

    return jax.tree.map_with_path(join, *parts)
