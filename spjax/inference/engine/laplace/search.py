"""Maximise Laplace's approximation to the marginal likelihood of a model with latent terms.

Each pass over the data gives a `Working` model. Its variance parameters are then fitted with small
matrices alone, and the coefficients step to its mode. The working model carries the gradient of the
log determinant in the coefficients, so the fixed point is that of the exact Laplace approximation,
and not of penalised quasi-likelihood. The same code runs on the host and in a compiled program.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from spjax._jax import carries
from spjax._jax.arrays import assigned, namespace, record
from spjax.inference.engine.laplace.calibration import Calibrated, calibrated
from spjax.inference.engine.laplace.parametrisations import Theta
from spjax.inference.engine.laplace.variances import Search
from spjax.inference.engine.laplace.working import Arrangement, Conditional, Working
from spjax.inference.engine.likelihood import Likelihood, Matrix, Moments, Vector
from spjax.models.formula.latent.base import LatentTerm
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.priors import Prior
from spjax.numerics.linear import implicit_root

State = TypeVar("State")

_MOST_PASSES = 150
_SHORTENINGS = 16  # each cuts the step to a third
_DRIFT = 0.1  # a last step this long, where the loss has stopped falling, leads off to infinity


@record
class Optimum:
    """Where the search ended.

    Attributes:
        theta: the variance parameters, in the coordinates of `search`.
        drift, pinned: as in a `Solution`, for the fixed coefficients.
    """

    value: Vector
    moments: Moments
    search: Search
    theta: Theta
    converged: bool
    drift: Float[np.ndarray, " k"]
    pinned: Int[np.ndarray, " k"]
    restricted: bool = eqx.field(static=True)

    _replace = dataclasses.replace

    @property
    def variances(self) -> Float[np.ndarray, " h"]:
        return self.search.variances(self.theta)

    @cached_property
    def conditional(self) -> Conditional:
        return self.search.at(self.theta, restricted=self.restricted)

    def under(self, local: Calibrated, value: Vector, *, restricted: bool) -> Conditional:
        """Another expansion of the loss, about `value`, with the variances held."""
        before = self.search.working
        working = Working.about(value, local, before.is_free, before.arrangement)
        working = working.following_weights(before.log_determinant_gradient)
        return Conditional(working, self.conditional.covariances, restricted=restricted)


class _Pass(NamedTuple):
    """One pass over the data, and what its working model gives."""

    moments: Moments
    search: Search
    theta: Theta
    step: Vector
    last_move: Vector
    damping: Any
    number: Any
    converged: Any
    goes_on: Any


def is_restricted(terms: Sequence[LatentTerm], priors: Mapping[str, Prior]) -> bool:
    """By custom, smooths are fitted by REML, and random effects by maximum likelihood."""
    return bool(priors) or not any(isinstance(term, RandomEffect) for term in terms)


@np.errstate(over="ignore", invalid="ignore")
def maximise_marginal(
    likelihood: Likelihood,
    terms: Sequence[LatentTerm],
    priors: Mapping[str, Prior],
    start: tuple[Vector, Float[np.ndarray, " h"]],
    max_steps: int,
) -> Optimum:
    """From a `start` of the coefficients, and of the variance parameters or NaN.

    From a NumPy start the host takes the steps. From JAX's, it is all compiled.
    """
    value, variances = start
    xp = namespace(value)
    fixed = len(likelihood.upper)
    restricted = is_restricted(terms, priors)
    tolerance = likelihood.tolerance
    passes = xp.minimum(max_steps, _MOST_PASSES)

    moments = likelihood.moments(value)
    # With no effects the score's variance changes no step, so it waits for the end.
    excess = likelihood.at(value).excess() if terms else None
    is_coupled = excess is not None or likelihood.couples_rows
    arrangement = Arrangement(fixed, terms, is_coupled=is_coupled, is_traced=xp is not np)
    search = Search.of(_working(likelihood, value, moments, excess, arrangement), priors)

    def fitted(state: _Pass) -> _Pass:
        search, theta = state.search, state.theta
        if terms:
            closeness = min(100 * tolerance, 1e-3)
            theta = search.best(theta, restricted=restricted, tolerance=closeness).value
        step = search.at(theta, restricted=restricted).step
        decrement = step @ search.working.local.information @ step
        converged = (state.number > 0) & (decrement < tolerance)
        goes_on = ~converged & (state.number < passes) & xp.isfinite(decrement)
        state = state._replace(theta=theta, step=step, converged=converged, goes_on=goes_on)
        # This loop runs once or not at all.
        return _loop(xp, lambda now: now.goes_on & (now.number == state.number), moved, state)

    def moved(state: _Pass) -> _Pass:
        before, step = state.search.working, state.step
        # The passes may swing about their fixed point. Shorter steps then settle them.
        decrement = step @ before.local.information @ step
        turns_back = state.last_move @ before.local.information @ step < -decrement / 2
        longer = xp.minimum(1.5 * state.damping, 1)
        damping = xp.where(turns_back & (decrement < 10), state.damping / 2, longer)
        value, moments = _stepped(likelihood, before.value, damping * step, state.moments)

        here = likelihood.at(value)
        excess = here.excess() if terms else None
        search = Search.of(_working(here, value, moments, excess, arrangement), priors)
        theta = search.carried(state.search, state.theta)
        return state._replace(
            moments=moments,
            search=_following_weights(here, search, theta, restricted=restricted),
            theta=theta,
            last_move=value - before.value,
            damping=damping,
            number=state.number + 1,
        )

    zeros = xp.zeros_like(value)
    counters = xp.ones((), value.dtype), xp.array(0), xp.array(False), xp.array(True)
    first = _Pass(moments, search, search.start(variances), zeros, zeros, *counters)
    last = _loop(xp, lambda state: state.goes_on, fitted, first)

    search, value = last.search, last.search.working.value
    if not terms and (excess := likelihood.excess()) is not None:
        search = Search.of(_working(likelihood, value, last.moments, excess, arrangement), priors)
    pinned = _is_pinned(likelihood, value, last.moments).astype(int)
    step = xp.where(last.converged, last.step, 0)
    drift = _drift(step, last.moments, fixed)
    value = _within_bounds(likelihood, value + step)
    converged = bool(last.converged) if xp is np else last.converged
    return Optimum(value, last.moments, search, last.theta, converged, drift, pinned, restricted)


def with_derivatives(optimum: Optimum, likelihood: Likelihood) -> Optimum:
    """A compiled `optimum` as a function of whatever `likelihood` holds.

    At the fixed point the working model's step is zero, and so is the slope in its variances.
    """
    size = len(optimum.value)
    restricted = optimum.restricted
    arrangement = optimum.search.working.arrangement

    def about(point: Any) -> Optimum:
        value, theta = point[:size], point[size:]
        here = likelihood.at(value)
        moments = here.moments(value)
        working = _working(here, value, moments, here.excess(), arrangement)
        search = dataclasses.replace(optimum.search, working=working)
        search = _following_weights(here, search, theta, restricted=restricted)
        return optimum._replace(value=value, moments=moments, search=search, theta=theta)

    def condition(point: jax.Array) -> jax.Array:
        there = about(point)
        slope = jax.jacfwd(there.search.cost)(there.theta, restricted=restricted)
        return jnp.concatenate([there.conditional.step, slope])

    is_held = jnp.pad((optimum.pinned != 0) | (optimum.drift != 0), (0, size - len(optimum.drift)))
    is_held = jnp.append(is_held, optimum.search.is_at_a_bound(optimum.theta))
    return about(implicit_root(condition, jnp.append(optimum.value, optimum.theta), is_held))


def _loop(
    xp: Any, goes_on: Callable[[State], Any], advance: Callable[[State], State], state: State
) -> State:
    """The host's state holds arrays of the device too, so `xp` says whose loop it is."""
    if xp is not np:
        # Under shard_map, the constants that a step puts in the state must vary as the rest does.
        return carries.while_loop(goes_on, lambda now: carries.alike(advance(now)), state)
    while goes_on(state):
        state = advance(state)
    return state


def _is_pinned(likelihood: Likelihood, value: Vector, moments: Moments) -> np.ndarray:
    fixed = len(likelihood.upper)
    return (value[:fixed] >= likelihood.upper) & (moments.score[:fixed] <= 0)


def _within_bounds(likelihood: Likelihood, value: Vector) -> Vector:
    fixed = slice(len(likelihood.upper))
    return assigned(value, fixed, namespace(value).minimum(value[fixed], likelihood.upper))


def _working(
    likelihood: Likelihood,
    value: Vector,
    moments: Moments,
    excess: Matrix | None,
    arrangement: Arrangement,
) -> Working:
    local = calibrated(moments, excess, len(likelihood.upper))
    is_free = ~(_is_pinned(likelihood, value, moments) | likelihood.held)
    return Working.about(value, local, is_free, arrangement)


def _following_weights(
    likelihood: Likelihood, search: Search, theta: Theta, *, restricted: bool
) -> Search:
    """A reweighted likelihood has no determinant of its own to follow."""
    if search.working.local.cross is not None or not search.placed:
        return search
    covariance = search.at(theta, restricted=restricted).covariance(with_fixed=restricted)
    working = search.working.following_weights(likelihood.log_determinant_gradient(covariance))
    return dataclasses.replace(search, working=working)


def _drift(step: Vector, moments: Moments, fixed: int) -> Float[np.ndarray, " k"]:
    """The part of a last step that leads off to infinity: it is long, and changes nothing."""
    xp = namespace(step)
    # The effects can undo a step of the coefficients, which then singles out no place.
    alone = xp.where(np.arange(len(step)) < fixed, step, 0)
    length = xp.abs(step[:fixed])
    longest = length.max(initial=0)
    runs_off = (longest > _DRIFT) & (alone @ moments.information @ alone < 1e-3)
    return xp.where(runs_off & (length > longest / 100), step[:fixed], 0)


def _stepped(
    likelihood: Likelihood, value: Vector, step: Vector, moments: Moments
) -> tuple[Vector, Moments]:
    """As much of the step as keeps the loss's curvature within twice what was supposed."""
    xp = namespace(value)
    fixed = len(likelihood.upper)
    step = step / xp.max(xp.abs(step[:fixed]) / likelihood.stride, initial=1)

    def shortened(state: tuple[Any, Any, Vector, Moments]) -> tuple[Any, Any, Vector, Moments]:
        cuts = state[1]
        is_last = cuts == _SHORTENINGS  # which stays where it is
        moved = _within_bounds(likelihood, value + xp.where(is_last, 0, step / 3.0**cuts))
        trial = likelihood.moments(moved)
        taken = moved - value
        above_tangent = trial.loss - moments.loss - moments.score @ taken
        is_fair = (trial.loss == 0) | (above_tangent <= taken @ moments.information @ taken + 0.1)
        return ~(is_fair | is_last), cuts + 1, moved, trial

    first = xp.array(True), xp.array(0), value, moments
    return _loop(xp, lambda state: state[0], shortened, first)[2:]
