"""`simulate` and `chain`."""

from collections.abc import Mapping, Sequence
from typing import Any, overload

from jaxtyping import PRNGKeyArray

from spjax._jax.arrays import unshared
from spjax._jax.calls import host_call
from spjax.errors import InputError, warn
from spjax.geometry.observations import StudyRegion
from spjax.geometry.pattern import (
    PatternStack,
    PointPattern,
)
from spjax.geometry.time.domain import TIME, SpaceTime
from spjax.geometry.time.period import Period
from spjax.geometry.window import Window
from spjax.inference.monte_carlo.conditional import simulated
from spjax.models.base import Model, check_model
from spjax.models.gibbs.process import Gibbs
from spjax.simulation.chains.chain import Chain
from spjax.simulation.chains.perfect import Perfect
from spjax.simulation.chains.samplers import BirthDeath, ChainSampler, Metropolis
from spjax.simulation.direct.fields import GaussianField
from spjax.simulation.direct.intensity import MAX_POINTS
from spjax.simulation.setup import Simulation


@overload
def simulate(
    key: PRNGKeyArray, model: Model, window: Window, n: None = None, **options: Any
) -> PointPattern: ...
@overload
def simulate(
    key: PRNGKeyArray, model: Model, window: Window, n: int, **options: Any
) -> PatternStack: ...
@host_call("sp.simulator or sp.chain")
def simulate(  # pyright: ignore[reportInconsistentOverload]
    key: PRNGKeyArray,
    model: Model,
    window: Window,
    n: int | None = None,
    *,
    covariates: Mapping[str, Any] | None = None,
    sampler: ChainSampler | Perfect | GaussianField | None = None,
    edge: str = "none",
    given: PointPattern | None = None,
    count: int | None = None,
    types: Sequence[str] | None = None,
    marks: Any = None,
    max_points: int = MAX_POINTS,
    period: Any = None,
) -> PointPattern | PatternStack:
    """Draw one pattern from `model`, or a sequence of `n`. The same key gives the same result.

    Args:
        key: the source of random numbers.
        model: with a value for every parameter.
        window: the region to simulate in.
        n: how many patterns. Leave it out for a single one.
        covariates: the rasters, functions of (x, y), numbers or labels that the trend names.
        sampler: for a Gibbs model, `BirthDeath` (the default), `Metropolis`, `ContinuousTime`,
            `Tempering` or `Perfect`. For an LGCP, `GaussianField`. Other models are drawn exactly.
        edge: for a Gibbs model, `"none"` has no points outside the window, `"periodic"` joins a
            rectangle's opposite sides, and `"expand"` simulates three reaches further and crops.
        given: a pattern to condition on. If its window is part of `window`, each result has its
            points there and no others. If it has the same window, a Poisson or Gibbs result has
            its points among others, and a Cox result has new points from a field or parents drawn
            given them. If it reaches beyond, all points are new: a Gibbs model takes those
            outside as its boundary, and a Cox model takes them all as data.
        count: a fixed number of points in all, for a Poisson (then binomial) or a Gibbs model.
        types: the types of point, for a trend that uses `marks`.
        marks: independent marks for the points. A dict gives each label's probability; an array
            is drawn from with replacement; a function of (key, n) returns n marks.
        max_points: the most points that may be drawn in all.
        period: a start and an end, as numbers or dates, for patterns with times. The intensity is
            then per unit area and time, and a Hawkes process starts with no past.

    Returns:
        A `PointPattern`; or, if `n` is given, a sequence of them, whose sizes are its `counts`.

    Example:
        >>> len(sp.simulate(key, sp.Poisson(2.0), window, count=50))
        50
        >>> sp.simulate(key, sp.Thomas(4.0, 0.5, 0.25), window, 3).counts.shape
        (3,)
    """
    region = region_for(model, window, covariates, period)
    simulation = Simulation(model, region, edge, given, count, types, marks, max_points)
    return simulated(simulation, key, n, sampler)


def region_for(
    model: Model, window: Window, covariates: Mapping[str, Any] | None, period: Any
) -> StudyRegion:
    """From a user's arguments. A fitted model does not know the date that its times count from."""
    region = StudyRegion.of(window, covariates)
    if period is None:
        return region
    stated = Period.of(period)
    is_fitted = getattr(check_model(model).trend, "basis", None) is not None
    reads_t = is_fitted and TIME in (model.formula_variables or ())
    if reads_t and stated.origin and not isinstance(period, Period):
        warn(
            f"Here t counts days from {stated.origin}, but a fitted trend's t counts from the "
            "start of its own data's period. Pass that pattern's .period, or days on its scale; or "
            "use fit.simulate, which takes dates."
        )
    return region._replace(window=SpaceTime(window, stated))


def chain(
    model: Gibbs,
    window: Window,
    sampler: ChainSampler | None = None,
    *,
    covariates: Mapping[str, Any] | None = None,
    edge: str = "none",
    given: PointPattern | None = None,
    count: int | None = None,
    types: Sequence[str] | None = None,
) -> Chain:
    """The Markov chain that `simulate` runs for a Gibbs model, for use under `jit` and `vmap`.

    The chain has a fixed number of slots for points, so check `state.overflow`.

    Args:
        model: a Gibbs model that is not hierarchical, with a value for every parameter.
        window: the region to simulate in.
        sampler: one with no `sweeps` or `max_sweeps`. By default it is `BirthDeath`, or
            `Metropolis` for a fixed `count`.
        covariates: the rasters, functions of (x, y), numbers or labels that the trend names.
        edge: `"none"` has no points outside the window, and `"periodic"` joins a rectangle's
            opposite sides. With `"expand"`, the chain's window is the enlarged one of `simulate`.
        given: a pattern to condition on, as in `simulate`. States hold only the other points.
        count: a fixed number of points.
        types: the types of point, for a trend that uses `marks`.

    Returns:
        A pytree with pure `init`, `step` and `run` methods.

    Example:
        >>> chain = sp.chain(sp.Gibbs(3.0, sp.Strauss(0.5, 0.3)), window)
        >>> state, statistics = jax.jit(lambda key: chain.run(key, chain.init(), 10))(key)
        >>> bool(state.overflow)
        False
    """
    if check_model(model).point_interaction is None:
        raise InputError(f"A {model.title} is drawn directly, and has no chain. Use sp.simulate.")
    sampler = sampler or (BirthDeath() if count is None else Metropolis())
    if not isinstance(sampler, ChainSampler) or sampler.sweeps or sampler.max_sweeps:
        raise InputError(
            f"A chain needs a sampler such as sp.BirthDeath(), with no run length; got {sampler!r}."
        )
    if model.interaction.hierarchy:
        raise InputError("A hierarchical model has a chain for each type. Use sp.simulate.")
    model = unshared(model)
    return sampler.build(
        Simulation(model, StudyRegion.of(window, covariates), edge, given, count, types).target()
    )
