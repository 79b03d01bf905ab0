"""What every Markov chain for a Gibbs process shares."""

import abc
import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from spjax._jax import carries
from spjax._jax.compat import usual_arithmetic
from spjax._jax.fixed import lifted
from spjax._jax.loops import philox
from spjax.errors import InputError
from spjax.geometry.covariates import MARKS
from spjax.geometry.pattern import PatternStack, PointPattern, mark_values, with_marks
from spjax.geometry.time.domain import moved_inside
from spjax.geometry.window import Window
from spjax.models.formula import Formula
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.process import Gibbs
from spjax.models.layout import Layout
from spjax.models.trends.base import AnyTrend
from spjax.simulation.chains.space import Space, column

# A point is a column of numbers: its coordinates, then these two.
WEIGHT = -2
MARK = -1


class ChainState(NamedTuple):
    """A pattern in padded slots.

    Attributes:
        points: coordinates, the log activity over the density of births, and the mark.
        filled: how many slots are in use.
        time: the clock of a continuous-time chain; for any other, the sweeps made.
        overflow: whether a birth was ever refused for want of a slot, or of a bound. From then
            on the chain is wrong: go back, and use `chain.larger`.
        invalid: how many acceptance ratios have been NaN.
    """

    points: Float[Any, "..."]
    filled: Int[Any, "..."]
    time: Float[Any, ""]
    overflow: Bool[Any, ""]
    invalid: Int[Any, ""]


class ChainInfo(NamedTuple):
    """What one step did: the number of points after it, and the share of proposals accepted."""

    count: Int[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]
    acceptance: Float[Array, ""]


class Verdict(NamedTuple):
    accepted: Bool[Array, "*n"]
    invalid: Bool[Array, "*n"]


def judge(log_ratio: Array, log_uniform: Array, possible: Array) -> Verdict:
    return Verdict(possible & (log_uniform < log_ratio), possible & jnp.isnan(log_ratio))


def log_hastings(
    new: Array, old: Array, n: Array, birth: Array, move: Bool[Array, "..."] | bool
) -> Array:
    """Geyer and Møller's log ratios, when births and deaths are proposed equally often.

    Args:
        new, old: log λ over the density of births, for the point proposed and the point chosen.
        n: the number of points that may die.
    """
    size = jnp.log((n + birth).astype(new.dtype))
    ratio = jnp.where(birth, new - size, size - old)
    # A forbidden point may always move, so that a fixed count can start from any pattern.
    return (
        ratio if move is False else jnp.where(move, jnp.where(old == -jnp.inf, 0, new - old), ratio)
    )


class Chain(eqx.Module):
    """A Markov chain whose stationary distribution is a Gibbs process. `sp.chain` builds one.

    `init`, `step`, `run`, `statistics` and `log_density` are pure, for `jit` and `vmap`.

    Attributes:
        start: the state that `init` begins from, which holds any points conditioned on.
        given: how many slots those points take.
        crowd: for an interaction that is not pairwise, the most points that may be within reach
            of one site. With more, the acceptance ratio is NaN.
    """

    model: Gibbs
    space: Space
    start: ChainState
    given: Int[Any, "..."]
    window: Window | None = eqx.field(static=True)
    crowd: int = eqx.field(static=True)

    def __hash__(self) -> int:
        return id(self)  # so that `jax.jit(chain.step)` works, although arrays have no hash

    @property
    @abc.abstractmethod
    def proposals(self) -> int:
        """The number of proposals in one step."""

    @abc.abstractmethod
    def sweep(self, key: PRNGKeyArray, state: ChainState, tilt: Any) -> tuple[ChainState, Array]:
        """One step with `tilt` added to the log activity, and the number of proposals accepted."""

    @abc.abstractmethod
    def slots(
        self, state: ChainState
    ) -> tuple[Float[Array, "d *slots"], Array, Bool[Array, "*slots"]]:
        """Each slot's location and mark, and whether it holds a point that may die."""

    @abc.abstractmethod
    def interaction_energy(self, state: ChainState, interaction: Interaction) -> Float[Array, ""]:
        """The interaction's part of the log density: each point's, given the points before it."""

    @abc.abstractmethod
    def refresh(self, state: ChainState) -> ChainState:
        """`state` with its activities worked out anew. Call it after changing the model's trend."""

    @abc.abstractmethod
    def holding(self, xy: Float[np.ndarray, "n d"], mark: np.ndarray) -> ChainState | None:
        """`start` with these points added, on the host; None if they do not fit."""

    @abc.abstractmethod
    def larger(self, state: ChainState) -> tuple[Self, ChainState]:
        """This chain and `state`, with more room."""

    def fitting(self, xy: np.ndarray, mark: np.ndarray) -> tuple[Self, ChainState]:
        """This chain, with more room if need be, and a state that holds the points at `xy`."""
        chain = self
        while (state := chain.holding(xy - self._window.lower, mark)) is None:
            chain = chain.larger(chain.start)[0]
        return chain, state

    @usual_arithmetic()
    def init(self, pattern: PointPattern | None = None) -> ChainState:
        """The first state.

        Args:
            pattern: The points to start from, inside the window. By default there are none, or for
                a fixed count, that many independent ones.

        Returns:
            A state. `chain.pattern(state)` turns it into a pattern.

        Example:
            >>> chain = sp.chain(sp.Gibbs(3.0, sp.Strauss(0.5, 0.3)), window)
            >>> len(chain.pattern(chain.init(pines))) == len(pines)
            True
        """
        state = self.start
        if pattern is not None:
            window = self._window
            if not isinstance(pattern, PointPattern) or not window.contains(pattern.xy).all():
                raise InputError(f"A chain starts from a PointPattern inside its {window}.")
            mark = mark_values(PatternStack.of([pattern]), self.types, numeric=self.space.numeric)
            state = self.holding(pattern.xy - window.lower, mark)
            if state is None:
                raise InputError("The pattern does not fit in the chain's slots. Raise capacity=.")
        return self.refresh(jax.tree.map(jnp.asarray, state))

    @usual_arithmetic()
    def step(self, key: PRNGKeyArray, state: ChainState) -> tuple[ChainState, ChainInfo]:
        """One sweep: a few proposals for each point.

        Args:
            key: A JAX random key, new for each step.
            state: The result of `init` or of an earlier step.

        Returns:
            The new state; and a record with its `count` of points and the share of proposals
            accepted, `acceptance`. If `state.overflow` or `state.invalid` is set, the state is no
            draw from the model.

        Example:
            >>> chain = sp.chain(sp.Gibbs(3.0, sp.Strauss(0.5, 0.3)), window)
            >>> state, info = jax.jit(chain.step)(key, chain.init())
            >>> bool(info.count > 0)
            True
        """
        state, accepted = self.sweep(key, state, 0.0)
        return state, ChainInfo(self.count(state), accepted / self.proposals)

    def run(
        self, key: PRNGKeyArray, state: ChainState, draws: int, thin: int = 1
    ) -> tuple[ChainState, dict[str, Float[Array, " draws"]]]:
        """Make `draws × thin` steps, and record statistics, not patterns, after every `thin`.

        Args:
            key: A JAX random key.
            state: The state to start from.
            draws: How many records to make.
            thin: The steps for each record.

        Returns:
            The last state; and by parameter name, the draws of its sufficient statistic. For a
            Strauss model, "Intercept" counts the points and "gamma" the close pairs.

        Example:
            >>> chain = sp.chain(sp.Gibbs(3.0, sp.Strauss(0.5, 0.3)), window)
            >>> state, statistics = chain.run(key, chain.init(), draws=10)
            >>> statistics["gamma"].shape
            (10,)
        """

        def draw(state: ChainState, keys: PRNGKeyArray) -> tuple[ChainState, dict[str, Array]]:
            state, _ = carries.scan(lambda s, k: (self.step(k, s)[0], None), state, keys)
            return state, self.statistics(state)

        return carries.scan(draw, state, jax.random.split(philox(key), (draws, thin)))

    def count(self, state: ChainState) -> Int[Array, ""]:
        """The number of points, apart from those conditioned on."""
        return jnp.sum(state.filled - self.given, dtype=jnp.int32)

    @usual_arithmetic()
    def log_density(self, state: ChainState, model: Gibbs | None = None) -> Float[Array, ""]:
        """The log density of the pattern, up to a constant, under the chain's model or another."""
        model = self.model if model is None else model
        return self.trend_sum(state, model.trend) + self.interaction_energy(
            state, model.interaction
        )

    def trend_sum(self, state: ChainState, trend: AnyTrend) -> Float[Array, ""]:
        """The trend's part of the log density."""
        xy, mark, free = self.slots(state)
        # Padding takes a real point's place, where the trend and its gradient are finite.
        anchor = column(xy.reshape(len(xy), -1)[:, jnp.argmax(free)], xy)
        activity = self.space.log_trend(trend, jnp.where(free, xy, anchor), mark)
        return jnp.where(free, activity, 0).sum()

    def score(self, state: ChainState) -> Float[Array, " p"]:
        """The gradient of `log_density` in the model's working vector."""
        layout = Layout(self.model)
        value = jnp.asarray(layout.vector())
        value = jnp.where(layout.logarithmic, jnp.maximum(value, -60), value)
        return jax.grad(lambda v: self.log_density(state, layout.model(v, smooth=True)))(value)

    @usual_arithmetic()
    def statistics(self, state: ChainState) -> dict[str, Float[Array, ""]]:
        """The sufficient statistic of each parameter, by name.

        It is the log density's derivative in a coefficient, or in the log of a positive parameter.
        For a Strauss model, "Intercept" counts the points and "gamma" the close pairs.
        """
        score = self.score(state)
        trend = self.model.trend
        if isinstance(trend, Formula) and (size := len(trend.names)):
            score = score.at[:size].set(score[:size] @ trend.bound.to_own)
        return dict(zip(Layout(self.model).names, score, strict=True))

    def with_model(self, model: Gibbs) -> Self:
        """The same chain for other parameters, with the same reach or less."""
        return replace(self, model=lifted(model))

    def pattern(self, state: ChainState) -> PointPattern:
        """One state as a pattern, on the host."""
        if state.overflow or state.invalid:
            cause = (
                "ran out of slots. Raise capacity="
                if state.overflow
                else "met NaN, or too many neighbours. Check the model, or raise crowd="
            )
            raise InputError(f"This state is not a draw from the model: the chain {cause}.")
        xy, mark = self.points(jax.device_get(state))
        return with_marks(
            xy, np.array([len(xy)]), self._window, mark, self.types, self.space.numeric
        )[0]

    def points(self, state: ChainState) -> tuple[Float[np.ndarray, "n d"], np.ndarray]:
        """The locations and marks in a state on the host."""
        xy, mark, free = self.slots(state)
        # float32 can leave a point a hair outside.
        xy = moved_inside(self._window, self._window.lower + xy[:, free].T)
        return xy, np.asarray(mark[free])

    def trace(self, state: ChainState, spacing: Array) -> Float[Array, "features bands"]:
        """Sums that forget the start as slowly as anything does: the count, and two waves."""
        xy, _, free = self.slots(state)
        phases = xy[0] / spacing, (0.37 * xy[0] + xy[-1]) / (2.3 * spacing)
        waves = (jnp.abs(phase - jnp.floor(phase) - 0.5) - 0.25 for phase in phases)
        return jnp.stack(
            [self._bands(jnp.where(free, wave, 0)) for wave in (jnp.ones_like(xy[0]), *waves)]
        )

    def _bands(self, values: Array) -> Float[Array, " bands"]:
        return values.sum()[None]

    @property
    def types(self) -> tuple[str, ...] | None:
        return dict(self.space.levels).get(MARKS)

    @property
    def _window(self) -> Window:
        assert self.window is not None
        return self.window

    def bare(self) -> Self:
        """Without what only the host needs, so that compiled code serves other windows too."""
        return replace(self, window=None)

    def _interaction(self, dtype: DTypeLike) -> Interaction:
        return cast(self.model.interaction.for_loops(self.crowd), dtype)


def cast(tree: PyTree, dtype: DTypeLike) -> Any:
    return jax.tree.map(lambda a: jnp.asarray(a, dtype) if eqx.is_inexact_array(a) else a, tree)


def new_state(points: np.ndarray, filled: Int[np.ndarray, "..."] | int) -> ChainState:
    zero = np.zeros((), points.dtype)
    return ChainState(points, np.asarray(filled, np.int32), zero, np.array(False), np.int32(0))


def padded(state: ChainState, axis: int, multiple: int) -> ChainState:
    """`state` with half as many slots again."""
    widths = [(0, 0)] * state.points.ndim
    widths[axis] = (0, multiple * math.ceil(state.points.shape[axis] / 2 / multiple))
    return state._replace(points=np.pad(state.points, widths))
