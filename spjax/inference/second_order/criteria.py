"""What the second step of a two-step fit minimises, and its solver."""

import abc
import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from spjax._jax.arrays import AnyArray, namespace, record
from spjax.inference.first_order.kernel import map_fits
from spjax.models.capabilities import HasDeterminantalKernel, HasPairCorrelation
from spjax.models.layout import Layout
from spjax.numerics.elementary import safe_log, times
from spjax.numerics.linear import scaled_inverse
from spjax.numerics.newton import Solution, newton

STEPS = 512
# The widths of g - 1, as fractions of r_max, that the pairs can say anything about.
_NARROWEST = 1 / STEPS
_WIDEST = 16.0
_MERGED = 16  # radii for each one that the search for a start looks at
_FEWEST_PAIRS = 0.02  # a repulsion that takes fewer from all the data is none
_TRIED_SCALES = 24
_LEAST_G = 1e-12

Curve = Float[Any, "types types steps"]


def with_rounding(loss: Float[ArrayLike, ""]) -> Float[Array, ""]:
    """The greatest loss that is as low as this one, to within the rounding of a long sum."""
    xp = namespace(loss)
    return loss + 512 * xp.finfo(xp.result_type(loss)).eps * xp.abs(loss)


class Crowding(NamedTuple):
    """What the first step's intensity λ says of the scales that a determinantal fit may take.

    Attributes:
        peak: the greatest λ in any window.
        squares: ∫ λ², over all the patterns.
    """

    peak: Float[Any, ""]
    squares: Float[Any, ""]

    def log_scales(self, model: HasDeterminantalKernel) -> tuple[Any, Any]:
        """The logs of the least scale that leaves a trace, and of the greatest that exists."""
        xp = namespace(self.peak)
        with jax.ensure_compile_time_eval():  # a user's kernel may be written in JAX
            at_unit_intensity = model.greatest_scale(1.0)
            repelled = float(model.kernel.squared_within(np.array(1e3)))
        greatest = at_unit_intensity / xp.sqrt(self.peak)
        pairs = self.squares / 2 * repelled
        least = xp.minimum(xp.sqrt(_FEWEST_PAIRS / pairs), greatest / 4)
        return xp.log(least), xp.log(greatest)


@record
class Criterion(abc.ABC):
    """A distance between the model and a summary of the pairs, `observed` at `radii`.

    The model enters by its `curve`. Given NumPy radii and values, all runs on the host.
    """

    observed: Float[Any, "types types steps"]
    radii: Float[Any, " steps"]
    r_max: Float[Any, ""]
    crowding: Crowding | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def curve(self, model: HasPairCorrelation, radii: Float[Any, " steps"]) -> Curve:
        """The model's function that is compared with the pairs."""

    @abc.abstractmethod
    def distance(self, curve: Curve) -> Float[Any, ""]: ...

    @abc.abstractmethod
    def mean(self, curve: Curve) -> Curve:
        """What `observed` would be if it matched the curve. It is linear."""

    def __call__(self, model: HasPairCorrelation) -> Float[Array, ""]:
        return self.distance(self.curve(model, jnp.asarray(self.radii)))

    def expected(self, model: HasPairCorrelation) -> Float[Array, "types types steps"]:
        """What `observed` would be if it matched the model."""
        return self.mean(self.curve(model, jnp.asarray(self.radii)))

    @abc.abstractmethod
    def coarse(self) -> Self:
        """About the same criterion, on fewer radii."""

    def row(self, fit: int) -> Self:
        """One fit's criterion, out of a batch."""
        return jax.tree.map(lambda leaf: leaf[fit], self)

    def best_log_scale(self, model: HasDeterminantalKernel) -> Float[Array, ""]:
        """Of even steps over all that exist. Where the criterion is flat, the least is best."""
        assert self.crowding is not None
        tried = jnp.linspace(*self.crowding.log_scales(model), _TRIED_SCALES)
        losses = jax.vmap(lambda scale: self(model.matching(scale, 0.0)))(jnp.exp(tried))
        return tried[jnp.argmax(losses <= with_rounding(jnp.nanmin(losses)))]

    def start(self, model: HasPairCorrelation) -> HasPairCorrelation:
        """`model` with the parameters left out set to the best of a coarse search."""
        if not model.unset():
            return model
        if isinstance(model, HasDeterminantalKernel):
            return model.matching(jnp.exp(self.best_log_scale(model)), 0.0)

        def candidate(scale: Array, excess: Array) -> HasPairCorrelation:
            guess = model.matching(scale * self.r_max, excess * math.pi * self.r_max**2)
            return eqx.combine(model, guess)

        grid = np.meshgrid(np.geomspace(0.02, 2, 7), np.geomspace(1e-3, 30, 10))
        coarse = self.coarse()
        scales, excesses = (jnp.asarray(values.ravel()) for values in grid)
        best = jnp.nanargmin(jax.vmap(lambda *at: coarse(candidate(*at)))(scales, excesses))
        return candidate(scales[best], excesses[best])


@record
class Contrast(Criterion):
    """Σ weight × (observed^power - curve^power)². The curve is g, or K over the area of a disc."""

    weight: Float[Any, "types types steps"]
    power: Float[Any, ""]
    statistic: str = eqx.field(static=True)

    def curve(self, model: HasPairCorrelation, radii: Float[Any, " steps"]) -> Curve:
        if self.statistic == "g":
            return model.by_types(model.pair_correlation(radii), radii)
        return model.by_types(model.k_function(radii), radii) / (math.pi * self.r_max**2)

    def mean(self, curve: Curve) -> Curve:
        return curve

    def distance(self, curve: Curve) -> Float[Any, ""]:
        xp = namespace(curve)
        ours, theirs = (xp.exp(self.power * safe_log(v)) for v in (self.observed, curve))
        return xp.sum(self.weight * (ours - theirs) ** 2)

    def coarse(self) -> Self:
        some = {
            k: getattr(self, k)[..., _MERGED // 2 :: _MERGED]
            for k in ("observed", "radii", "weight")
        }
        return replace(self, **some)


@record
class PairLikelihood(Criterion):
    """The likelihood of counts of pairs in rings, as if each were Poisson with mean exposure × g.

    If it is `normalised`, the total is conditioned on.
    """

    exposure: Float[Any, "types types steps"]
    normalised: Bool[Any, ""]

    def curve(self, model: HasPairCorrelation, radii: Float[Any, " steps"]) -> Curve:
        g = model.by_types(model.pair_correlation(radii), radii)
        if isinstance(model, HasDeterminantalKernel):  # near zero, its g rounds to zero
            return namespace(g).maximum(g, _LEAST_G)
        return g

    def mean(self, curve: Curve) -> Curve:
        return self.exposure * curve

    def distance(self, curve: Curve) -> Float[Any, ""]:
        xp = namespace(curve)
        mean = self.mean(curve).sum(axis=-1)
        seen = self.observed.sum(axis=-1)
        total = self.exposure.sum(axis=-1)
        unseen = total == 0  # a type with no points
        given = times(seen, xp.log((mean + unseen) / (total + unseen)))
        return xp.where(self.normalised, given, mean).sum() - xp.sum(self.observed * xp.log(curve))

    def is_plausible(self, expected: Float[Any, "*fits"]) -> Bool[Any, "*fits"]:
        """Whether a model may expect so many pairs.

        The shape of g alone may be fitted best by clusters of unbounded strength.
        """
        return expected < 20 * (self.observed.sum(axis=(-3, -2, -1)) + 1)

    def coarse(self) -> Self:
        observed, exposure, radii = (
            values.reshape(*values.shape[:-1], -1, _MERGED).sum(axis=-1)
            for values in (self.observed, self.exposure, self.radii / _MERGED)
        )
        return replace(self, observed=observed, exposure=exposure, radii=radii)


class Limits(NamedTuple):
    """Bounds on the cluster parameters, and the direction in which clustering weakens."""

    lower: Float[Array, " q"]
    upper: Float[Array, " q"]
    weakening: Float[Array, " q"]

    @classmethod
    def of(cls, model: HasPairCorrelation, r_max: Array) -> "Limits":
        def values(scale: float, excess: float) -> Array:
            return Layout(model.matching(scale * r_max, excess * r_max**2)).vector()

        weakening = jnp.sign(values(1, 0.1) - values(1, 1))
        narrow = values(_NARROWEST, 1)
        wide = values(_WIDEST, 1)
        is_width = (weakening == 0) & (narrow < wide)
        names = Layout(model.matching(1.0, 1.0)).names
        with np.errstate(divide="ignore"):
            lower, upper = np.log([model.fit_limits().get(name, (0, np.inf)) for name in names]).T
        return cls(jnp.where(is_width, narrow, lower), jnp.where(is_width, wide, upper), weakening)


class SecondStep(NamedTuple):
    """The minimum of a criterion.

    Attributes:
        derivatives: what `influence` needs.
        expected: the sum of what the fitted model expects the criterion to observe.
    """

    solution: Solution
    derivatives: Float[Any, "2 types types steps q"]
    expected: Float[Any, ""]


def solve_criteria(shared: tuple[HasPairCorrelation, Array], batch: Criterion) -> SecondStep:
    """Minimise each criterion, from the model's own values where it has them."""
    model, max_steps = shared

    def solve(criterion: Criterion) -> SecondStep:
        layout = Layout(criterion.start(model))
        limits = Limits.of(model, criterion.r_max)
        solution = minimum(criterion, layout, limits, max_steps)
        return examined(criterion, layout, limits, solution)

    return map_fits(solve, batch)


def minimum(
    criterion: Criterion, layout: Layout[Any], limits: Limits, max_steps: Array
) -> Solution:
    """By Newton's method, from the layout's own values."""
    return newton(
        lambda value: criterion(layout.model(value, smooth=True)),
        layout.vector(),
        limits.lower,
        limits.upper,
        max_steps=max_steps,
        stride=1.5,  # in a log parameter. A criterion is flat a few such steps from its minimum.
        tolerance=1e-10,
    )


def is_poisson(model: HasPairCorrelation, r_max: Any) -> Bool[Any, ""]:
    """Whether the model has no excess of pairs that is worth the name."""
    return abs(model.k_function(r_max) / (math.pi * r_max**2) - 1).max() < 1e-6


def examined(
    criterion: Criterion, layout: Layout[Any], limits: Limits, solution: Solution
) -> SecondStep:
    """A minimum with its derivatives, and with a drift only where the clustering fades away."""
    fitted = layout.model(solution.value, smooth=True)
    # In the Poisson limit the clusters' strength runs off, and their width is anything.
    poisson = is_poisson(fitted, criterion.r_max)
    fading = solution.drift * limits.weakening > 0.1
    solution = solution._replace(
        drift=jnp.where(poisson | fading, limits.weakening, 0),
        pinned=solution.pinned * ~poisson,
        converged=solution.converged | poisson,
    )
    return with_derivatives(criterion, layout, solution)


def with_derivatives(criterion: Criterion, layout: Layout[Any], solution: Solution) -> SecondStep:
    expected = criterion.expected(layout.model(solution.value, smooth=True))
    return SecondStep(solution, sensitivities(criterion, layout, solution.value), expected.sum())


def sensitivities(
    criterion: Criterion, layout: Layout[Any], value: Float[Array, " q"]
) -> Float[Array, "2 types types steps q"]:
    """The loss's mixed derivative in the parameters and the pairs, and the expected pairs' slope.

    The loss is least wherever observed = expected, so its Hessian is minus their product.
    """

    def loss(value: Array, observed: Array) -> Array:
        return replace(criterion, observed=observed)(layout.model(value, smooth=True))

    def both(value: Array, observed: Array) -> tuple[Array, Array]:
        expected = criterion.expected(layout.model(value, smooth=True))
        return jax.grad(loss, 1)(value, observed), expected

    expected = criterion.expected(layout.model(value, smooth=True))
    return jnp.stack(jax.jacfwd(both)(value, expected))


def uninformed(parts: Float[np.ndarray, "... 2 types types steps q"]) -> Bool[np.ndarray, "... q"]:
    """The parameters that no term of the criterion depends on, from `SecondStep.derivatives`."""
    return np.count_nonzero(parts.all(axis=-5), axis=(-4, -3, -2)) == 0


def influence(
    parts: Float[AnyArray, "2 types types steps q"], free: Bool[AnyArray, " q"]
) -> Float[Any, "q types types steps"]:
    """The change in each `free` estimate for a unit of `observed`, from `solve_criteria`."""
    xp = namespace(parts, free)
    mixed, slope = xp.where(free[:, None], xp.moveaxis(parts, -1, 1).reshape(2, len(free), -1), 0)
    change = scaled_inverse(mixed @ slope.T, 1e-15) @ mixed
    return change.reshape(len(free), *parts.shape[1:-1])
