"""The padded arrays that a composite likelihood or a pseudolikelihood is computed from."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from spjax._jax.arrays import AnyArray, namespace, record
from spjax.errors import InputError
from spjax.geometry.covariates import Sites
from spjax.inference.engine.objectives import poisson_terms
from spjax.inference.first_order.data import perturbations as perturbations
from spjax.inference.first_order.data.innovation import Slopes, point_sums
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.data.prepared_interaction import PreparedInteraction
from spjax.inference.first_order.data.type_table import TypeTable
from spjax.models.base import Model, coded, with_interaction, with_trend
from spjax.models.capabilities import has_independent_points
from spjax.models.formula import Design, Formula
from spjax.models.formula.basis import Basis
from spjax.models.layout import Layout
from spjax.models.trends.base import log_trend
from spjax.numerics.elementary import safe_log
from spjax.numerics.linear import sandwich
from spjax.numerics.ragged import concatenate_padded

_FEW_SITES = 8  # up to which a chain of selections stands for the gather


@record
class Terms:
    """Weighted terms of a sum: each one's site, and what lies around it. Padding has no weight."""

    site: Int[Any, "rows ..."]
    weight: Float[Any, " rows"]
    neighbours: Any

    def log_factor(self, model: Model) -> Float[Array, "..."] | int:
        if self.neighbours is None:
            return 0
        return self.neighbours.log_factor(model.point_interaction)


class Variance(NamedTuple):
    """A score's slope J, its variance from the process less J, and that from dummy points."""

    slope: Float[Any, "p p"]
    extra: Float[Any, "p p"]
    dummies: Float[Any, "p p"]

    def covariances(self, hessian: Any, fixed: Any) -> tuple[Any, Any, Any]:
        """The process's part of the covariance, the directions with none, and the dummy points'.

        Given the points, the dummy points' noise acts through the loss's own `hessian`.
        """
        xp = namespace(self.slope)
        if xp is np and not self.dummies.any():
            return *sandwich(self.slope, self.extra, fixed), xp.zeros_like(self.dummies)
        slopes = xp.stack([self.slope, hessian, hessian])
        extras = xp.stack([self.extra, self.dummies, 0 * self.dummies])
        (covariance, with_noise, without), singular = sandwich(slopes, extras, fixed)
        return covariance, singular[0], with_noise - without


class HasModels(Protocol):
    """A `Layout`, or anything else that makes a model of a vector."""

    def model(self, vector: Any, *, smooth: bool = ...) -> Model: ...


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
        if isinstance(model.trend, Formula) and self.nodes.neighbours is None:
            # With no more terms than sites, the design's rows are gathered, and not the trend's
            # values. A derivative then needs no scatter, which is slow under vmap.
            sites = self.sites
            design = sites if isinstance(sites, Design) else model.trend.design(sites)
            nodes, points = (
                model.trend(Design(jnp.take(design.matrix, site, 0), jnp.take(design.offset, site)))
                for site in (self.nodes.site, self.points.site)
            )
            return nodes, points
        trend = log_trend(model.trend, self.sites)
        nodes, points = (
            gathered(trend, terms.site) + terms.log_factor(model)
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
        logs = jax.vmap(of_one)(self, sites * jnp.arange(replicates))
        nodes, weight, points, *site = map(jnp.ravel, logs)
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

    @property
    def dummy_log_intensity(self) -> Float[Any, " replicates"] | None:
        """log ρ, if the nodes are the dummy points of a logistic regression."""
        return None

    def damping(self, log: Array) -> Array | float:
        """The factor by which the estimating function differs from the gradient of log λ."""
        return 1.0

    @property
    def counts_once(self) -> Bool[Array, ""]:
        """Whether no point is weighted, as the innovation variance supposes."""
        return ((self.points.weight == 0) | (self.points.weight == 1)).all()

    def for_subsets(self) -> "QuadratureData":
        """These data without what holds only for all their rows together."""
        return replace(self, links=None)

    def check_has_variance(self) -> None:
        if self.links is None and self.nodes.neighbours is not None:
            raise InputError(
                "These data keep no close pairs, on which a Gibbs model's standard errors rest. "
                'Minibatches do not, nor data under edge="hybrid" or of very many types and '
                "points. For these use sp.solve, which gives the estimates, or sp.fit."
            )

    def variance(
        self, layout: Layout[Model], value: Array, barred: Bool[Array, " p"]
    ) -> Variance | None:
        """The score's variance for one replicate, or None if it is the loss's Hessian."""
        if self.links is None:
            return None
        of_points, pairs = pair_terms(self, layout, value, barred, self.damping)
        return Variance(of_points, pairs, jnp.zeros_like(of_points))

    def score_variance(
        self, layout: Layout[Model], value: Array, barred: Bool[Array, " p"]
    ) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
        if has_independent_points(layout.template):
            return self.information(layout, value)
        return self.total_variance(layout, value, barred)[:2]

    def total_variance(
        self, layout: Layout[Model], value: Array, barred: Bool[Array, " p"]
    ) -> Variance:
        """`variance`, over all the replicates."""
        model = layout.template
        if model.point_interaction is None and not has_independent_points(model):
            raise InputError(
                f"A {model.title} gives no pair correlation, and its points may be dependent, so "
                "it has no standard errors. For the estimates, use sp.solve."
            )
        self.check_has_variance()
        layout = Layout(coded(model, self.types))
        total = over_replicates(lambda one: one.variance(layout, value, barred), self)
        return total._replace(extra=jnp.where(self.counts_once, total.extra, jnp.nan))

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


def gathered(trend: Array, site: Array) -> Array:
    """A gather's gradient is a running sum, which float32 cannot carry over many rows a site."""
    if len(trend) > _FEW_SITES:
        return trend.at[site].get(mode="promise_in_bounds", wrap_negative_indices=False)
    gathered = jnp.broadcast_to(trend[0], site.shape)
    for k in range(1, len(trend)):
        gathered = jnp.where(site == k, trend[k], gathered)
    return gathered


def with_start(
    model: Model, formula: tuple[str, Basis] | None, level: Float[AnyArray, ""] | float
) -> Model:
    model = model.started()
    if formula is None or model.trend.basis is not None:
        return model
    return with_trend(model, model.trend.started(formula[1], level))


def over_replicates(function: Any, data: "QuadratureData") -> PyTree:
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


def pair_terms(
    data: QuadratureData,
    layout: HasModels,
    value: Float[Array, " p"],
    barred: Bool[Array, " p"],
    damping: Callable[[Array], Any],
) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
    """A₁ and A₂ + A₃ for one replicate, where f is the gradient of log λ times `damping(log λ)`.

    Args:
        barred: the log factors whose estimate is -inf, so that they act as hard cores.
    """
    nodes, links = data.nodes, data.links
    if links is not None:
        interaction = layout.model(value, smooth=True).point_interaction
        nodes = replace(nodes, neighbours=nodes.neighbours.counted(interaction))
        data = replace(data, nodes=nodes)

    def logs(value: Array) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        model = layout.model(value, smooth=True)
        values = (*data.log_intensities(model), 0.0 if links is None else links.log_factor(model))
        return values, values

    (at_nodes, at_points, change), (_, points, delta) = jax.jacfwd(logs, has_aux=True)(value)

    of_points, pairs = point_sums(
        Slopes(points, at_points), data.points.weight, links, Slopes(delta, change), damping
    )
    if links is None:
        return of_points, pairs

    # A hard core leaves no close pairs to sum over. By the Georgii–Nguyen–Zessin identity, its
    # A₂ is the integral of λ f fᵀ, with that core lifted, where just one point's core reaches.
    model = layout.model(jnp.where(barred, -jnp.inf, value), smooth=True)
    coefficients = nodes.neighbours.coefficients(model.point_interaction)
    hard = coefficients == -jnp.inf
    cores = jnp.where(hard, nodes.neighbours.statistics, 0).sum(axis=-1)
    lifted = nodes.neighbours.log_factor(model.point_interaction, jnp.where(hard, 0, coefficients))
    lifted += log_trend(model.trend, data.sites)[nodes.site]
    mass = jnp.where(
        (nodes.weight > 0) & (cores >= 1) & (cores < 2), nodes.weight * jnp.exp(lifted), 0
    )
    rest = Slopes(lifted, jnp.where(barred, 0, at_nodes)).damped(damping)
    forbidden = (rest.T * mass) @ rest
    table = data.table
    if table is not None:
        design: Any = data.sites

        def natural(value: Array) -> tuple[Array, Array]:
            model = layout.model(value, smooth=True)
            return model.trend.coefficients, data.coefficients(model)

        # Along the tangent log λ is linear, and so ∫ λ f fᵀ is the Hessian of ∫ λ.
        _, tangent = jax.linearize(natural, value)

        def integral(step: Array) -> Array:
            of_trend, of_interaction = tangent(jnp.where(barred, 0, step))
            trend = model.trend.coefficients + of_trend
            return table.expansion(design, trend, coefficients + of_interaction, cores=1)

        forbidden += jax.hessian(integral)(jnp.zeros_like(value))
    return of_points, pairs + forbidden
