"""The ways to run a chain for a Gibbs process. Each holds its options and builds its `Chain`."""

import abc
import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from spjax._jax.fixed import lifted
from spjax._jax.keys import generator
from spjax.errors import InputError, check_count, check_number
from spjax.geometry.time.domain import plane_of
from spjax.numerics.ragged import bucket
from spjax.simulation.chains.birth_death import BirthDeathChain, ContinuousChain
from spjax.simulation.chains.cells import CellChain, lattice
from spjax.simulation.chains.chain import Chain, ChainState, new_state
from spjax.simulation.chains.space import Space
from spjax.simulation.chains.target import Target
from spjax.simulation.chains.tempering import TemperedChain, tuned

MAX_LISTED = 1 << 15  # past this, a list's quadratic cost is hours
MAX_SLOTS = 1 << 27


@dataclass(frozen=True, kw_only=True)
class ChainSampler(abc.ABC):
    """Options that every chain has.

    Args:
        sweeps: the sweeps before the first pattern, and between patterns. A sweep makes a few
            proposals for each point. By default the chain runs until it has settled.
        max_sweeps: the budget for settling. By default it allows 50 million proposals, or 600
            sweeps if that is more.
        capacity: the first number of slots; for a chain in cells, in each cell.
        crowd: for an interaction that is not pairwise, the first number of slots for the points
            within reach of one site.
    """

    sweeps: int | None = None
    max_sweeps: int | None = None
    capacity: int | None = None
    crowd: int | None = None

    def __post_init__(self) -> None:
        for name in ("sweeps", "max_sweeps", "capacity", "crowd"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.sweeps is not None and self.max_sweeps is not None:
            raise InputError(
                "sweeps fixes the run's length and max_sweeps bounds it. Give only one."
            )

    def build(self, target: Target) -> Chain:
        if (target.count is None) == isinstance(self, Metropolis):
            raise InputError(
                "sp.Metropolis keeps the count fixed. Use it with count=, and no other."
            )
        if self.crowd is not None and not target.crowd:
            raise InputError("crowd is for interactions that are not pairwise. Leave it out.")
        return self._build(target)

    @abc.abstractmethod
    def _build(self, target: Target) -> Chain: ...

    def _listed(self, target: Target, kind: Any, **fields: Any) -> Any:
        if target.expected > MAX_LISTED:
            raise InputError(
                f"{self} keeps its points in one list, which serves up to {MAX_LISTED:,}; this "
                "needs "
                f"about {target.expected:,.0f}. Use sp.BirthDeath(), which works in cells."
            )
        room = target.room_for(target.expected) if target.count is None else target.count
        capacity = self.capacity or 32 * math.ceil(room / 32 + 1e-9)
        capacity = max(capacity, target.count or 0) + 32 * math.ceil(len(target.given[0]) / 32)
        start = new_state(np.zeros((target.window.dimension + 2, capacity), target.dtype), 0)
        per_sweep = bucket(int(6 * target.expected), 256)
        return self._conditioned(target, kind, start, per_sweep=per_sweep, **fields)

    def _conditioned(self, target: Target, kind: Any, start: ChainState, **fields: Any) -> Any:
        space = Space.of(target.activity, periodic=target.periodic)
        crowd = self.crowd or target.crowd
        model = lifted(target.model).with_static(reference=None)
        chain = kind(model, space, start, start.filled, target.window, crowd, **fields)
        chain, held = chain.fitting(*target.given)
        return replace(chain, start=held, given=held.filled)


def _step_size(value: float | None) -> np.ndarray | None:
    return None if value is None else np.asarray(check_number("step_size", value))


@dataclass(frozen=True, kw_only=True)
class BirthDeath(ChainSampler):
    """Geyer and Møller's birth, death and move proposals. This is the default for Gibbs models.

    It is a Metropolis–Hastings chain, for `sp.simulate` or `sp.chain`. A sweep makes a few
    proposals for each point.

    Args:
        sweeps: The sweeps before the first pattern, and between patterns. By default the chain runs
            until it has settled.
        max_sweeps: The budget for settling, if `sweeps` is left out. By default it allows 50
            million proposals, or 600 sweeps if that is more.
        capacity: The first number of slots for points; for a chain in cells, in each cell.
            `sp.simulate` adds more if they fill.
        crowd: For an interaction that is not pairwise, the first number of slots for the points
            within reach of one site.
        move: The share of proposals that move a point, under 1. Moves help when points are tightly
            packed.
        step_size: The most that a move shifts each coordinate. By default it can go anywhere. It
            needs `move`, and a chain that is not in cells.
        cells: Whether to update far-apart cells at once. By default, when that is quicker.

    Example:
        >>> model = sp.Gibbs(3.0, sp.Strauss(0.5, 0.3))
        >>> len(sp.simulate(key, model, window, sampler=sp.BirthDeath(sweeps=50))) > 100
        True
    """

    move: float = 0.0
    step_size: float | None = None
    cells: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not check_number("move", self.move, zero=True) < 1:
            raise InputError(
                "move must be under 1. For moves alone, use sp.Metropolis with count=."
            )
        if _step_size(self.step_size) is not None and (self.cells or not self.move):
            raise InputError("step_size needs move above 0, and a chain that is not in cells.")
        if self.cells not in (None, True, False):
            raise InputError(f"cells must be True, False or None; got {self.cells!r}.")

    def _build(self, target: Target) -> Chain:
        if self.cells is not False and self.step_size is None and (chain := self._in_cells(target)):
            return chain
        return self._listed(
            target, BirthDeathChain, move=float(self.move), step_size=_step_size(self.step_size)
        )

    def _in_cells(self, target: Target) -> CellChain | None:
        window = target.window
        peak = float(target.intensity.max())
        cell = target.cell(peak, most=(window.sides / target.aspect).min() / 2)
        layout = lattice(window.sides, cell, periodic=target.periodic)
        if layout is None or target.needs_walls:
            if self.cells:
                raise InputError(
                    "Cells serve neither Ord's interaction, nor a torus with a side under twice "
                    "the reach. Leave cells out."
                )
            return None
        half, width = layout
        colours = 2**window.dimension
        mean = peak * float(np.prod(width))
        slots = self.capacity or math.ceil(target.room_for(mean))
        cells = colours * math.prod(half.tolist())
        per_visit = 4 * math.ceil(max(mean, 0.5) * 1.5)
        work = cells * max(mean, 0.5) * 3**window.dimension * slots
        # In a list, a higher-order interaction pays for its neighbours, not for its slots.
        listed = 4 * work > target.expected**2 or (target.crowd and target.expected < 2000)
        if self.cells is None and listed and target.expected <= MAX_LISTED:
            return None
        if cells * slots > MAX_SLOTS:
            raise InputError(
                f"This chain needs {cells * slots:,} slots, past the limit of {MAX_SLOTS:,}. "
                "Simulate a smaller window, or its parts one at a time."
            )
        plain = plane_of(window).is_rectangle and target.activity.predictors.is_constant
        dtype = np.float32 if plain and not target.precise else target.dtype
        points = np.zeros((colours, window.dimension + 2, slots, *half), dtype)
        start = new_state(points, np.zeros((colours, *half), np.int32))
        return self._conditioned(
            target, CellChain, start, width=width, per_visit=per_visit, move=float(self.move)
        )


@dataclass(frozen=True, kw_only=True)
class Metropolis(ChainSampler):
    """Moves alone, for a Gibbs process with a fixed `count` of points.

    It is the default when `sp.simulate` or `sp.chain` is given `count=`, and serves up to 32,768
    points. A sweep makes a few proposals for each point.

    Args:
        sweeps: The sweeps before the first pattern, and between patterns. By default the chain runs
            until it has settled.
        max_sweeps: The budget for settling, if `sweeps` is left out. By default it allows 50
            million proposals, or 600 sweeps if that is more.
        capacity: The number of slots for points. There are always enough for the count.
        crowd: For an interaction that is not pairwise, the first number of slots for the points
            within reach of one site.
        step_size: The most that a move shifts each coordinate. By default it can go anywhere.

    Example:
        >>> model = sp.Gibbs(3.0, sp.Strauss(0.5, 0.3))
        >>> len(sp.simulate(key, model, window, count=50, sampler=sp.Metropolis(sweeps=10)))
        50
    """

    step_size: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _step_size(self.step_size)

    def _build(self, target: Target) -> Chain:
        chain = self._listed(
            target, BirthDeathChain, move=1.0, step_size=_step_size(self.step_size)
        )
        rng = generator(jax.random.key(0))
        xy, _, code = target.activity.binomial(rng, 1, target.count or 0)
        mark = target.activity.marks[code]
        return replace(chain, start=chain.holding(xy - target.window.lower, mark))


@dataclass(frozen=True, kw_only=True)
class ContinuousTime(ChainSampler):
    """The spatial birth–death process, for a locally stable model. Its state carries a clock.

    Points are born at the rate of the conditional intensity, and each dies at rate 1. It is for
    `sp.simulate` or `sp.chain`, and serves up to 32,768 points. A sweep makes a few events for each
    point.

    Args:
        sweeps: The sweeps before the first pattern, and between patterns. By default the chain runs
            until it has settled.
        max_sweeps: The budget for settling, if `sweeps` is left out. By default it allows 50
            million proposals, or 600 sweeps if that is more.
        capacity: The first number of slots for points. `sp.simulate` adds more if they fill.
        crowd: For an interaction that is not pairwise, the first number of slots for the points
            within reach of one site.

    Example:
        >>> chain = sp.chain(sp.Gibbs(3.0, sp.Strauss(0.5, 0.3)), window, sp.ContinuousTime())
        >>> print(chain.start.time)
        0.0
    """

    def _build(self, target: Target) -> Chain:
        bound = math.exp(stable_bound(target, "sp.ContinuousTime"))
        chain = self._listed(target, ContinuousChain, births=np.ones(()))
        # The candidates' rate is the most that activity over the density of births can be.
        activity = target.activity
        table = chain.space.births
        ratio = activity.ceiling.max(axis=0) * activity.types * np.prod(target.window.sides)
        if table is not None:
            cell = (
                (activity.cells.xy - target.window.lower)
                / target.window.sides
                * len(table.log_density)
            )
            ratio = 1.5 * ratio / np.exp(table.log_density[tuple(cell.astype(int).T)[::-1]])
        return replace(chain, births=np.asarray(1.001 * bound * ratio.max()))


@dataclass(frozen=True, kw_only=True)
class Tempering(ChainSampler):
    """Simulated tempering in the activity, for dense hard cores. A sweep is a whole excursion.

    The chain wanders down a ladder of lower activities, where points rearrange easily, and back to
    the model's own. Pass it to `sp.simulate` or `sp.chain` as `sampler=`. It serves up to 32,768
    points.

    Args:
        sweeps: The sweeps before the first pattern, and between patterns. By default the chain runs
            until it has settled.
        max_sweeps: The budget for settling, if `sweeps` is left out. By default it allows 50
            million proposals, or 600 sweeps if that is more.
        capacity: The first number of slots for points. `sp.simulate` adds more if they fill.
        crowd: For an interaction that is not pairwise, the first number of slots for the points
            within reach of one site.
        levels: The ladder's length, at least 2. By default it runs down to half the model's count.
        move: The share of proposals that move a point, under 1. The rest are births and deaths.
        step_size: The most that a move shifts each coordinate. By default it is a quarter of the
            reach.

    Example:
        >>> sp.Tempering(levels=8)
        Tempering(..., levels=8, move=0.5, step_size=None)
    """

    levels: int | None = None
    move: float = 0.5
    step_size: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        BirthDeath(move=self.move, step_size=self.step_size)
        if self.levels is not None:
            check_count("levels", self.levels, least=2)

    def _build(self, target: Target) -> Chain:
        step_size = _step_size(self.step_size or target.reach / 4) if self.move else None
        flat = {"tilts": np.zeros(1), "log_weights": np.zeros(1)}
        chain = self._listed(
            target, TemperedChain, move=float(self.move), step_size=step_size, **flat
        )
        return tuned(chain, jax.random.key(0), self.levels)


def stable_bound(target: Target, sampler: str) -> float:
    bound = target.model.interaction.log_bound_in(target.window.dimension)
    if not math.isfinite(bound):
        raise InputError(
            f"{sampler} needs a locally stable model, whose conditional intensity has a known "
            f"bound, and this {target.model.title} has none. Use sp.BirthDeath()."
        )
    return bound
