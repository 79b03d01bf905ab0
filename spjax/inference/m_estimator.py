"""The base of a user's own method: minimise a sum of terms, with a sandwich variance."""

import abc
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from spjax._jax.arrays import namespace
from spjax._jax.calls import filter_jit
from spjax.errors import InputError, check_count, counted
from spjax.geometry.predictors import for_each_mark
from spjax.inference.estimates import Estimates, Omissions, PerFit, repeated
from spjax.inference.first_order.data.arrays import with_start
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.data.quad_scheme import QuadScheme, bare_quads, omissions
from spjax.inference.first_order.recession import NO_START
from spjax.inference.first_order.solver import NEWTON_LIMIT
from spjax.inference.method import Method
from spjax.models.base import Model, coded, with_trend
from spjax.models.bound_pattern import BoundPattern
from spjax.models.capabilities import Needs, with_rough_clusters
from spjax.models.contracts import traceable
from spjax.models.formula import Formula
from spjax.models.frames import ModelFrame, basis_over, share_of
from spjax.models.layout import Layout
from spjax.numerics.linear import checked_sandwich, sandwich
from spjax.numerics.newton import Solution, newton

_LOG_STRIDE = 1.5  # the longest step in a parameter's log
_FAR = 10.0  # how far along a runaway's direction the loss is tried


@dataclass(frozen=True, kw_only=True)
class MEstimator(Method):
    """The base of a method of your own, which minimises a sum of nearly independent terms.

    A subclass is a frozen dataclass of its options. It sets `title` and `needs`, and gives `data`
    and `terms`. Newton's method finds the minimum. With H its Hessian and s each term's gradient,
    the covariance is Huber's (1967) sandwich, H⁻¹ (Σ s sᵀ) H⁻¹ × k / (k - p), for k terms and p
    parameters. So sum dependent points into blocks, much wider than their dependence.

    Args:
        max_steps: The most steps that the solver may take.

    Attributes:
        title: The method's name, for summaries.
        needs: The capability that a model must have, such as `sp.HasIntensity`; or a tuple, of
            which any one will do.

    Example:
        >>> class Strips(sp.MEstimator):
        ...     title = "least squares on strips"
        ...     needs = sp.HasIntensity
        ...
        ...     def data(self, model, pattern):
        ...         return pattern.points(), pattern.quadrature(2_500)
        ...
        ...     def terms(self, model, data):
        ...         points, dummies = data
        ...         mass = dummies.weight * jnp.exp(model.log_trend(dummies.sites))
        ...         expected = jnp.bincount(dummies.xy[:, 0].astype(int), mass, length=10)
        ...         seen = jnp.bincount(points.xy[:, 0].astype(int), points.weight, length=10)
        ...         return (seen - expected) ** 2
        >>> sp.fit(sp.Poisson("x"), trees, Strips()).converged
        True
    """

    max_steps: int = 200

    title: ClassVar[str] = "M-estimation"
    objective: ClassVar[str] = "Minus the loss"
    needs: ClassVar[Needs] = Model
    serves_any_domain: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)

    @abc.abstractmethod
    def data(self, model: Model, pattern: BoundPattern) -> Any:
        """Do the work that depends on the data's shape. It runs once a pattern, in NumPy.

        Args:
            model: The model, at its starting values.
            pattern: One pattern, with its domain and covariates.

        Returns:
            Any pytree of arrays.
        """

    @abc.abstractmethod
    def terms(self, model: Model, data: Any) -> Float[Array, " k"]:
        """The terms of one pattern's loss. JAX compiles and differentiates it.

        Args:
            model: The model, at trial values.
            data: What `data` gave.

        Returns:
            One term for each block. A block that has no part in the loss may give zero.
        """

    def prepare(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple["MEstimatorData", Omissions]:
        quads = bare_quads(frames)
        return self._prepared(model, frames, quads), omissions(quads)

    def _prepared(
        self, model: Model, frames: Sequence[ModelFrame], quads: Sequence[QuadScheme]
    ) -> "MEstimatorData":
        start = _started(model, quads)
        by_shape: dict[Any, list[Any]] = {}
        for patterns, predictors in frames:
            for k in range(len(patterns)):
                prepared = self.data(start, BoundPattern(patterns[k : k + 1], predictors))
                prepared = jax.tree.map(np.asarray, prepared)
                leaves, structure = jax.tree.flatten(prepared)
                by_shape.setdefault((structure, *map(np.shape, leaves)), []).append(prepared)
        stacks = [jax.tree.map(lambda *a: np.stack(a), *alike) for alike in by_shape.values()]
        return MEstimatorData(self, start, tuple(stacks), frames[0].predictors.types)

    def estimate(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> Estimates:
        quads = bare_quads(frames)
        data = self._prepared(model, frames, quads)
        layout = Layout(data.initial)
        if not 0 < layout.size <= NEWTON_LIMIT:
            raise InputError(
                f"An MEstimator serves from 1 to {NEWTON_LIMIT} parameters, and the model has "
                f"{layout.size}. For more, minimise sp.loss with optax."
            )
        with traceable(f"{type(self).__name__}.terms"):
            solution, scores = jax.device_get(_minimum(data, np.asarray(self.max_steps)))
        fixed = (solution.pinned != 0) | (layout.logarithmic & (np.abs(solution.drift) > 0.1))
        scores = scores[scores.any(axis=1)]
        spread, spare = _spread(scores, ~fixed)
        covariance, vague = sandwich(solution.hessian[None], spread - solution.hessian, fixed[None])
        reason = f"the loss has only {counted(len(scores), 'term')}" * bool(spare < 1)
        errors = "none" if reason else f"sandwich, over {len(scores):,} terms"
        doubt = f"There are no standard errors: {reason}. Split it into blocks." * bool(reason)
        curvature = np.linalg.eigvalsh(np.nan_to_num(solution.hessian[np.ix_(~fixed, ~fixed)]))
        is_minimum = curvature.min(initial=0) >= -1e-6 * np.abs(curvature).max(initial=0)
        if not np.isfinite(solution.loss):
            doubt = NO_START
        elif not is_minimum:
            doubt = "The loss curves downward here, so this is no minimum. Check the terms' sign."
        fits = PerFit(
            value=solution.value[None].copy(),
            loss=solution.loss[None].copy(),
            converged=np.array([solution.converged and is_minimum]),
            drift=solution.drift[None].copy(),
            pinned=solution.pinned[None].copy(),
            covariance=covariance * (np.nan if reason else 1),
            information=solution.hessian[None].copy(),
            noise=np.zeros_like(covariance),
            vague=vague,
            refined=np.full((1, layout.size), np.nan),
            loss_error=np.zeros(1),
            refined_loss=np.full(1, np.nan),
            used=np.array([sum(quad.counts.sum() for quad in quads)]),
            left_out=np.array([sum(quad.left_out.sum() for quad in quads)]),
            settings=repeated({"Standard errors": errors}, 1),
            doubts=np.array([doubt], object),
        )
        no_variance = dict.fromkeys(layout.names if reason else (), reason)
        return Estimates(layout, np.ones(layout.size, bool), fits, omissions(quads), no_variance)

    def estimate_each(
        self,
        model: Model,
        frames: Sequence[ModelFrame],
        key: PRNGKeyArray | None,
        fits: int,
        *,
        variance: bool = True,
    ) -> Estimates:
        parts = [self.estimate(model, share_of(frames, k, fits), key) for k in range(fits)]
        return Estimates.join(parts, np.arange(fits))


class MEstimatorData(Prepared):
    """Each pattern's data, stacked where their shapes agree, and the model to start from."""

    method: MEstimator = eqx.field(static=True)
    initial: Model
    stacks: tuple[Any, ...]
    types: tuple[str, ...] | None = eqx.field(static=True)

    def terms(self, model: Model) -> Float[Array, " k"]:
        of_one = functools.partial(self.method.terms, coded(model, self.types))
        return jnp.concatenate([jax.vmap(of_one)(stack).ravel() for stack in self.stacks])

    def loss(self, model: Model) -> Float[Array, ""]:
        return self.terms(model).sum()

    def covariance(
        self, layout: Layout[Model], value: Array, barred: Array, is_free: Bool[Array, " p"]
    ) -> tuple[Float[Array, "p p"], Bool[Array, ""]]:
        scores = jax.jacfwd(lambda at: self.terms(layout.model(at, smooth=True)))(value)
        spread, spare = _spread(scores, is_free)
        hessian, _ = self.information(layout, value)
        covariance, is_sound = checked_sandwich(hessian, spread - hessian, is_free, 0)
        return covariance, is_sound & (spare > 0)

    def start(self, model: Model) -> Model:
        is_unbound = isinstance(model.trend, Formula) and model.trend.basis is None
        if model.unset():
            model = with_trend(self.initial, model.trend)
        return with_trend(model, self.initial.trend) if is_unbound else model

    def check(self, model: Model) -> None:
        texts = [getattr(each.trend, "text", None) for each in (model, self.initial)]
        if type(model) is not type(self.initial) or texts[0] != texts[1]:
            raise InputError(
                "These data were prepared for another kind of model or another trend. Call "
                "sp.prepare again with this model."
            )


def _spread(scores: Float[Any, "k p"], is_free: Bool[Any, " p"]) -> tuple[Float[Any, "p p"], Any]:
    """Σ s sᵀ × k / (k - p), over the terms that have a part in the loss; and k - p."""
    count = scores.any(axis=1).sum()
    spare = count - is_free.sum()
    return scores.T @ scores * count / namespace(scores).maximum(spare, 1), spare


def _started(model: Model, quads: Sequence[QuadScheme]) -> Model:
    """`model` with a value for each parameter that was left out."""
    basis = basis_over(model, [quad.quadrature for quad in quads])
    exposure = 0.0
    for quad in quads:
        quadrature = quad.quadrature
        weight = np.outer(quadrature.predictors.marks[1], quadrature.tiling.area).ravel()
        if basis is not None:
            sites = for_each_mark(quadrature.sites, quadrature.predictors)
            weight = weight * np.exp(basis.evaluate(sites)[1])
        exposure += weight.sum() * len(quad.patterns)
    points = max(sum(quad.counts.sum() for quad in quads), 0.5)
    model = with_rough_clusters(model, quads[0].quadrature.domain.area)
    model = with_start(model, basis and ("", basis), math.log(points / exposure))
    if model.unset():
        raise InputError(f"{', '.join(model.unset())} has no starting value. Give the model one.")
    return jax.device_get(model)


@filter_jit
def _minimum(
    data: MEstimatorData, max_steps: Int[Array, ""]
) -> tuple[Solution, Float[Array, "k p"]]:
    """The minimum, with only a drift that the loss bears out; and each term's gradient there."""
    layout = Layout(data.initial)

    def terms(value: Array) -> Array:
        return data.terms(layout.model(value, smooth=True))

    solution = newton(
        lambda value: terms(value).sum(),
        jnp.asarray(layout.start(-10)),
        jnp.full(layout.size, -jnp.inf),
        jnp.asarray(layout.upper),
        max_steps=max_steps,
        stride=np.minimum(layout.stride, np.where(layout.logarithmic, _LOG_STRIDE, np.inf)),
    )
    step = _FAR * solution.drift / jnp.maximum(jnp.abs(solution.drift).max(), 1e-300)
    recedes = terms(solution.value + step).sum() <= solution.loss + 1e-6
    solution = solution._replace(drift=jnp.where(recedes, solution.drift, 0))
    return solution, jax.jacfwd(terms)(solution.value)
