"""A model in a study region, checked, and sent to the sampler that its capabilities allow."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from spjax._jax.compat import float64
from spjax._jax.keys import check_key, generator
from spjax.errors import InputError, check_choice, check_count, warn
from spjax.geometry.covariates import MARKS, Levels
from spjax.geometry.labels import check_levels
from spjax.geometry.observations import StudyRegion
from spjax.geometry.pattern import PatternStack, PointPattern, mark_values, with_marks
from spjax.geometry.predictors import Predictors, for_each_mark
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.geometry.time.domain import SpaceTime, plane_of, with_times
from spjax.geometry.window import Window
from spjax.models.base import Model, check_model, coded, with_interaction, with_trend
from spjax.models.capabilities import (
    HasConditionalIntensity,
    HasLatentField,
    HasPairCorrelation,
    HasSimulator,
    has_independent_points,
    require,
)
from spjax.models.cox.cluster import Cluster
from spjax.models.formula import Formula
from spjax.models.frames import basis_over, predictors_of
from spjax.models.gibbs.process import Gibbs
from spjax.models.time.cox import clustering_of
from spjax.models.time.hawkes import Hawkes
from spjax.models.time.strauss import SpaceTimeStrauss, reach_of
from spjax.progress import bar, silent
from spjax.simulation.chains import hierarchy, perfect, settle
from spjax.simulation.chains.perfect import Perfect
from spjax.simulation.chains.samplers import BirthDeath, ChainSampler, Metropolis
from spjax.simulation.chains.target import Target
from spjax.simulation.direct.fields import GaussianField
from spjax.simulation.direct.intensity import MAX_POINTS, Draw, Intensity, check_size
from spjax.simulation.direct.simulator import DirectSimulator
from spjax.simulation.given import Given
from spjax.simulation.hawkes import Branching, Columns, Pool
from spjax.simulation.labelling import Marks, independently_marked

MAX_PATTERNS = 10_000_000
_EXPANSION = 3  # reaches added on every side by edge="expand"

GivenData = Callable[..., Draw]


@dataclass(frozen=True)
class Simulation:
    """The arguments of `simulate`, checked.

    Attributes:
        levels: the coding of a fitted model's factors.
        in_gaps: points where a covariate is missing, which a Gibbs model has as fixed neighbours.
        observed: a Hawkes fit's own marks and columns, for new events to draw from.
    """

    model: Model
    region: StudyRegion
    edge: str = "none"
    given: PointPattern | None = None
    count: int | None = None
    types: Sequence[str] | None = None
    marks: Marks | None = None
    max_points: int = MAX_POINTS
    levels: Levels | None = None
    in_gaps: PatternStack | None = None
    observed: Pool | None = None

    @classmethod
    def after(
        cls,
        edge: str,
        model: Model,
        region: StudyRegion,
        levels: Levels,
        options: Mapping[str, Any],
    ) -> "Simulation":
        """For a model that was inferred under this treatment of the edge."""
        given = options.get("given")
        has_boundary = isinstance(given, PointPattern) and not region.window.covers(given.window)
        if (
            model.point_interaction is not None
            and not has_boundary
            and options.get("count") is None
        ):
            options = {"edge": edge if edge in ("none", "periodic") else "expand", **options}
        return cls(model, region, levels=levels, **options)

    @cached_property
    def condition(self) -> Given | None:
        if self.given is None:
            return None
        is_latent = not isinstance(self.model, HasConditionalIntensity)
        return Given.of(self.given, self.window, is_latent=is_latent)

    @property
    def _free_count(self) -> int | None:
        """The fixed number of points to draw, apart from any that are kept."""
        if self.count is None or self.condition is None or not self.condition.is_kept:
            return self.count
        return self.count - len(self.condition.pattern)

    def _less_the_region(self, window: Window) -> Window:
        condition = self.condition
        return (
            window.difference(condition.pattern.window)
            if condition and condition.is_region
            else window
        )

    @property
    def window(self) -> Window:
        return self.region.window

    def __post_init__(self) -> None:
        model = check_model(self.model)
        model.check_domain(self.window)
        if isinstance(self.window, SpaceTime):
            self._check_in_time()
        if model.has_strength:
            model = model.within(predictors_of(model, [self.region], None, self.levels)[0])
            object.__setattr__(self, "model", model)
        window = self.window
        check_choice("edge", self.edge, ("none", "periodic", "expand"))
        check_count("max_points", self.max_points)
        if model.point_interaction is None and not model.reads_time:
            require(model, HasSimulator, "Simulation")
        if model.point_interaction is not None:
            types = None if self.types is None else check_levels(self.types)
            model = with_interaction(
                model, model.point_interaction.to_simulate(types, model.reference)
            )
            object.__setattr__(self, "model", model)
        unset = model.unset()
        if unset:
            raise InputError(
                f"To simulate, the model needs a value for {', '.join(unset)}. Give it one, or "
                "simulate from a fit."
            )
        if model.point_interaction is None and self.edge != "none":
            raise InputError(f"edge is for Gibbs models. A {model.title} has no edge effect.")
        if self.count is not None:
            check_count("count", self.count, least=0)
            if not isinstance(model, HasConditionalIntensity) or self.edge == "expand":
                raise InputError(
                    'count is for Poisson and Gibbs models, and not with edge="expand".'
                )
        if self.condition is not None:
            needs = HasConditionalIntensity, Cluster, HasLatentField
            require(model, needs, "Conditional simulation", "Leave given out.")
            if self.edge != "none" and not self.condition.is_kept:
                raise InputError(
                    "given reaches beyond the window, and so sets the boundary. Leave edge out."
                )
            if (self._free_count or 0) < 0:
                raise InputError(
                    f"count includes the {len(self.condition.pattern):,} given points. Raise it."
                )
        if isinstance(model, HasPairCorrelation) and plane_of(window).dimension != 2:
            raise InputError(f"A {model.title} needs a plane window.")
        if model.point_interaction is None and (defect := model.defect(window.dimension)):
            raise InputError(f"This {model.title} does not exist: {defect}. Change its parameters.")

    def _check_in_time(self) -> None:
        model = self.model
        if self.given is not None or self.count is not None:
            raise InputError(
                "given and count are for patterns in the plane. To carry on from the events that "
                "were seen, use fit.forecast."
            )
        check_choice("edge in space and time", self.edge, ("none", "expand"))
        if model.has_strength:
            raise InputError("strength= is for Gibbs models in the plane. Leave it out.")
        is_served = isinstance(model, Hawkes) or has_independent_points(model)
        is_served |= isinstance(model.point_interaction, SpaceTimeStrauss)
        if not (is_served or (clustering_of(model) and not model.named_types)):
            raise InputError(f"A {model.title} has no simulator in space and time.")

    def simulate(
        self, key: PRNGKeyArray, n: int | None, sampler: Any, given_data: GivenData | None = None
    ) -> Any:
        """`given_data` draws a Cox process, given its points."""
        patterns = 1 if n is None else check_count("n", n)
        key = check_key(key)
        if patterns > MAX_PATTERNS:
            raise InputError(f"n is over the limit of {MAX_PATTERNS:,}. Simulate in several calls.")
        columns = {}
        with float64():
            if isinstance(self.model, Hawkes):
                draw, predictors, columns = self._by_branching(key, patterns, sampler)
            elif self.model.point_interaction is not None:
                draw, predictors = self._by_chain(key, patterns, sampler)
            else:
                draw, predictors = self._directly(key, patterns, sampler, given_data)
        if self.condition is not None:
            draw = self.condition.added_to(draw, patterns, predictors)
        result = as_patterns(draw, patterns, self.window, predictors, columns)
        if self.marks is not None and MARKS not in columns:
            marks_key = jax.random.fold_in(key, 1)
            marked = independently_marked(marks_key, self.marks, result.xy, self.window)
            result = PatternStack(
                result.xy, result.counts, self.window, marked.marks, marked.levels
            )
        result = with_times(result)
        return result[0] if n is None else result

    @cached_property
    def predictors(self) -> Predictors:
        model = jax.device_get(self.model)
        types = None if self.types is None else check_levels(self.types)
        (predictors,) = predictors_of(model, [self.region], types, self.levels)
        if types is not None and set(types) != set(predictors.types or ()):
            raise InputError(
                f"types must be the model's own, {list(predictors.types)}."
                if predictors.types
                else "types is for a trend that uses marks. For independent labels, pass marks=."
            )
        takes_numbers = isinstance(model, HasConditionalIntensity) or model.reads_time
        if MARKS in predictors.used and (
            self.marks is not None or not (takes_numbers or predictors.types)
        ):
            raise InputError(
                "A trend that uses marks sets them itself, so leave marks= out. Only Poisson and "
                "Gibbs models take numeric ones."
            )
        return predictors

    def intensity(self, window: Window) -> Intensity:
        """The model's trend on `window`, which is the user's or an enlarged one."""
        model = jax.device_get(self.model)
        predictors = self.predictors
        quadrature = Quadrature.standard(predictors)
        trend = model.trend
        if isinstance(trend, Formula) and trend.basis is None:
            free_level = self.count is not None and set(trend.variables) == set() == set(
                trend.params
            )
            trend = trend.started(basis_over(model, [quadrature]), 0.0 if free_level else None)  # pyright: ignore
        for term in trend.bound.latent if isinstance(trend, Formula) else ():
            doubt = term.doubt(for_each_mark(quadrature.sites, predictors))
            if doubt:
                warn(doubt)
        if quadrature.area_left_out and not isinstance(model, Hawkes):  # which refuses any gap
            where = f"over an area of {quadrature.area_left_out:.7g}"
            where = where if quadrature.is_lattice else "in part of the window or the period"
            warn(
                f"Values of {', '.join(quadrature.incomplete)} are missing {where}, where no "
                "points are simulated."
            )
        return Intensity(trend, predictors.over(window), self.max_points)

    def _check_direct(self, sampler: object) -> None:
        has_field = isinstance(self.model, HasLatentField)
        if not (sampler is None or (has_field and isinstance(sampler, GaussianField))):
            allowed = "sp.GaussianField(...)" if has_field else "no sampler: it is drawn exactly"
            raise InputError(f"A {self.model.title} takes {allowed}; got {sampler!r}.")

    def _by_branching(
        self, key: PRNGKeyArray, patterns: int, sampler: object
    ) -> tuple[Draw, Predictors, Columns]:
        self._check_direct(sampler)
        pool = self.observed or Pool({})
        if self.marks is not None and pool.attributes:
            raise InputError(
                "New events draw their marks from those that were seen. Leave marks out."
            )
        if self.marks is not None:
            pool = Pool.of_marks(jax.random.fold_in(key, 1), self.marks, plane_of(self.window))
        rng = generator(key)
        trend = self.intensity(self.window)
        branching = Branching.of(jax.device_get(self.model), trend, pool)
        events = branching.patterns(rng, patterns).events
        growth = branching.growth(rng)
        if growth >= 1:
            warn(
                f"The branching ratio is {growth:.3g}. At 1 or more the process is explosive: "
                "the longer the period, the faster events come."
            )
        return events.draw, trend.predictors, pool.at(events.row)

    def _directly(
        self, key: PRNGKeyArray, patterns: int, sampler: Any, given_data: GivenData | None
    ) -> tuple[Draw, Predictors]:
        rng = generator(key)
        model: Any = jax.device_get(self.model)
        self._check_direct(sampler)
        intensity = self.intensity(self.window)
        if self.count is None:
            check_size(patterns * intensity.total, self.max_points)
        if self._free_count is not None:
            free = self._less_the_region(self.window)
            intensity = intensity if free is self.window else self.intensity(free)
            draw = intensity.binomial(rng, patterns, self._free_count)
        elif self.given is not None and not isinstance(self.model, HasConditionalIntensity):
            if given_data is None:
                raise InputError("To condition a Cox model on points, use sp.simulate or a fit.")
            draw = given_data(key, model, intensity, self, patterns, sampler)
        else:
            draw = model.simulate(DirectSimulator(rng, intensity, patterns, sampler))
        if not isinstance(draw, Draw):
            raise InputError(
                f"{type(model).__name__}.simulate must return the result of one of the "
                "simulator's methods, such as simulator.patterns([xy, ...])."
            )
        return intensity.with_marks(draw), intensity.predictors

    def target(self) -> Target:
        model: Any = jax.device_get(self.model)
        window = self.window
        reach = float(model.point_interaction.reach)
        if self.edge == "periodic" and not (window.is_rectangle and 2 * reach < window.sides.min()):
            raise InputError(
                'edge="periodic" needs a rectangle over twice the reach on each side. Use "expand".'
            )
        if self.edge == "expand":
            window = window.grown(*_EXPANSION * np.ravel(reach_of(model.point_interaction)))
        free = self._less_the_region(window)
        if self.edge == "periodic" and not np.allclose(free.sides, window.sides, 1e-9, 0):
            raise InputError('The given region spans the torus. Pass edge="none" or "expand".')
        activity = self.intensity(free)
        predictors = activity.predictors
        xy = np.zeros((0, window.dimension))
        mark = np.zeros(0)
        condition = self.condition
        if condition is not None:
            xy = condition.pattern.xy
            outside = ~free.contains(xy)
            near = free.distance_to_boundary(xy) <= 1.0005 * reach
            acting = outside & near
            if condition.is_kept:
                acting = ~outside | near | (self.edge == "periodic")
            xy = xy[acting]
            mark = condition.marks(predictors)[acting]
        if self.in_gaps is not None:
            numeric = predictors.reference is not None
            xy = np.r_[xy, self.in_gaps.xy]
            mark = np.r_[mark, mark_values(self.in_gaps, predictors.types, numeric=numeric)]
        model = coded(with_trend(model, activity.trend), predictors.types)
        self._check_validity(model)
        target = Target(model, activity, self.edge == "periodic", (xy, mark), self._free_count)
        if condition is not None and condition.is_kept:
            condition.check(model.point_interaction, predictors)
        if target.needs_walls and condition and (condition.is_region or not condition.is_kept):
            raise InputError(
                "Ord's tiles end at the window's edge, so given must have that same window."
            )
        if model.point_interaction.hierarchy and self.count is not None:
            raise InputError("A hierarchical model draws each type's count. Leave count out.")
        return target

    def _check_validity(self, model: Gibbs) -> None:
        dimension = self.window.dimension
        validity = model.validity(dimension)
        # A fixed number of points cannot multiply.
        if validity.is_valid or (self.count is not None and validity.bounded):
            return
        diameter = float(np.linalg.norm(self.window.sides))
        is_small = self.edge == "none" and diameter < model.interaction.reach
        if is_small and model.validity(dimension, diameter=diameter).is_valid:
            return
        if validity.defect:
            raise InputError(
                f"This {model.title} does not exist: {validity.defect}. Change its parameters, or "
                "add a hard core."
            )
        warn(
            f"This {model.title} may not exist: {validity.doubt}. If it does not, these patterns "
            "are from a chain that has yet to run away. A hard core would settle it."
        )

    def _by_chain(self, key: PRNGKeyArray, patterns: int, sampler: Any) -> tuple[Draw, Predictors]:
        target = self.target()
        draw = self.drawn(target, key, patterns, sampler)
        if target.window is not self.window:
            draw = draw.where(self.window.contains(draw.xy))
        return draw, target.activity.predictors

    def drawn(self, target: Target, key: PRNGKeyArray, patterns: int, sampler: object) -> Draw:
        """Patterns in the target's own window, which may be an enlarged one."""
        sampler = sampler or (BirthDeath() if self.count is None else Metropolis())
        if not isinstance(sampler, ChainSampler | Perfect):
            raise InputError(
                "A Gibbs model's sampler is one such as sp.BirthDeath() or sp.Perfect(); got "
                f"{sampler!r}."
            )
        check_size(patterns * target.expected, self.max_points)
        run: Callable[..., Draw] = perfect.sample if isinstance(sampler, Perfect) else settle.sample
        if target.model.interaction.hierarchy:
            draw = hierarchy.sample(
                key,
                target,
                patterns,
                lambda key, level, n: run(key, level, sampler, n, bar if n > 1 else silent),
            )
        else:
            draw = run(key, target, sampler, patterns, bar)
        return draw


def as_patterns(
    draw: Draw, patterns: int, window: Window, predictors: Predictors, columns: Columns
) -> PatternStack:
    """The points by pattern, and in time by their times. The `columns` may hold their marks."""
    order = slice(None)
    if isinstance(window, SpaceTime):
        order = np.lexsort((draw.xy[:, 2], draw.owner))
    elif (draw.owner[1:] < draw.owner[:-1]).any():
        order = np.argsort(draw.owner, kind="stable")
    counts = np.bincount(draw.owner, minlength=patterns)
    columns = {name: values[order] for name, values in columns.items()}
    mark = draw.mark[order]
    types = predictors.types
    is_numeric = predictors.reference is not None
    pooled = columns.pop(MARKS, None)
    if isinstance(pooled, np.ndarray):
        mark, is_numeric = pooled, True
    elif pooled is not None:
        mark, types = np.asarray(pooled.codes), tuple(pooled.categories)
    result = with_marks(draw.xy[order], counts, window, mark, types, is_numeric)
    result.columns = columns
    return result
