"""`simulate` and `chain`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from spjax.errors import InputError, check_choice, check_count, check_number, warn
from spjax.geometry.covariates import MARKS, Landscape, Levels, check_covariates
from spjax.geometry.pattern import (
    Patterns,
    PointPattern,
    check_levels,
    check_window,
    mark_values,
    with_marks,
)
from spjax.geometry.scheme import Resolution, Scheme
from spjax.geometry.window import Window
from spjax.keys import check_key, generator
from spjax.models.base import Model, check_model, with_trend
from spjax.models.cluster import Cluster
from spjax.models.cox import Cox, LogGaussian, MixedPoisson
from spjax.models.formula import Formula
from spjax.models.gibbs import Gibbs, coded, with_interaction
from spjax.models.placement import basis_over, landscapes
from spjax.progress import bar, silent
from spjax.simulation import hierarchy, perfect, settle
from spjax.simulation.chain import Chain
from spjax.simulation.clusters import clustered
from spjax.simulation.fields import GaussianField, log_gaussian
from spjax.simulation.intensity import MAX_POINTS, Draw, Intensity, check_size
from spjax.simulation.perfect import Perfect
from spjax.simulation.samplers import BirthDeath, ChainSampler, Metropolis
from spjax.simulation.target import Target

MAX_PATTERNS = 10_000_000
_EXPANSION = 3  # reaches added on every side by edge="expand"


@overload
def simulate(
    key: PRNGKeyArray, model: Model, window: Window, n: None = None, **options: Any
) -> PointPattern: ...
@overload
def simulate(
    key: PRNGKeyArray, model: Model, window: Window, n: int, **options: Any
) -> Patterns: ...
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
) -> PointPattern | Patterns:
    """Draw one pattern from `model`, or a sequence of `n`. The same key gives the same result.

    Args:
        model: with a value for every parameter.
        sampler: for a Gibbs model, `BirthDeath` (the default), `Metropolis`, `ContinuousTime`,
            `Tempering` or `Perfect`. For an LGCP, `GaussianField`. Other models are drawn exactly.
        edge: for a Gibbs model, `"none"` has no points outside the window, `"periodic"` joins a
            rectangle's opposite sides, and `"expand"` simulates three reaches further and crops.
        given: for a Gibbs model, a pattern whose points outside `window` are conditioned on.
        count: a fixed number of points, for a Poisson (then binomial) or a Gibbs model.
        types: the types of point, for a trend that uses `marks`.
        marks: independent marks for the points. A dict gives each label's probability; an array
            is drawn from with replacement; a function of (key, n) returns n marks.
        max_points: the most points that may be drawn in all.
    """
    setting = Setting(model, window, covariates, edge, given, count, types, marks, max_points)
    return setting.simulate(key, n, sampler)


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
    """The Markov chain under `simulate`, as a pytree with pure `init`, `step` and `run`.

    The arguments are those of `simulate`. With `edge="expand"`, the chain's window is the
    enlarged one. The chain's slots are fixed, so check `state.overflow`.
    """
    if not isinstance(check_model(model), Gibbs):
        raise InputError(f"A {model.title} is drawn directly, and has no chain. Use sp.simulate.")
    sampler = sampler or (BirthDeath() if count is None else Metropolis())
    if not isinstance(sampler, ChainSampler) or sampler.sweeps or sampler.max_sweeps:
        raise InputError(
            f"A chain needs a sampler such as sp.BirthDeath(), with no run length; got {sampler!r}."
        )
    if model.interaction.hierarchy:
        raise InputError("A hierarchical model has a chain for each type. Use sp.simulate.")
    return sampler.build(Setting(model, window, covariates, edge, given, count, types).target())


@dataclass(frozen=True)
class Setting:
    """The arguments of `simulate`, checked.

    Attributes:
        levels: the coding of a fitted model's factors.
        in_gaps: points where a covariate is missing, which a Gibbs model has as fixed neighbours.
    """

    model: Model
    window: Window
    covariates: Any = None
    edge: str = "none"
    given: PointPattern | None = None
    count: int | None = None
    types: Sequence[str] | None = None
    marks: Any = None
    max_points: int = MAX_POINTS
    levels: Levels | None = None
    in_gaps: Patterns | None = None

    def __post_init__(self) -> None:
        model, window = check_model(self.model), check_window(self.window)
        check_choice("edge", self.edge, ("none", "periodic", "expand"))
        check_count("max_points", self.max_points)
        if isinstance(model, Gibbs):
            types = None if self.types is None else check_levels(self.types)
            model = with_interaction(model, model.interaction.to_simulate(types, model.reference))
            object.__setattr__(self, "model", model)
        if unset := model.unset():
            raise InputError(
                f"To simulate, the model needs a value for {', '.join(unset)}. Give it one, or "
                "simulate from a fit."
            )
        if not isinstance(model, Gibbs) and (self.edge != "none" or self.given is not None):
            raise InputError(
                f"edge and given are for Gibbs models. A {model.title} has no edge effect."
            )
        if self.count is not None:
            check_count("count", self.count, least=0)
            if isinstance(model, Cox) or self.edge == "expand":
                raise InputError(
                    'count is for Poisson and Gibbs models, and not with edge="expand".'
                )
        if self.given is not None and (
            self.edge != "none" or not isinstance(self.given, PointPattern)
        ):
            raise InputError(
                "given must be a PointPattern. It sets the boundary, so leave edge out."
            )
        if isinstance(model, Cox) and window.dimension != 2:
            raise InputError(f"A {model.title} needs a plane window.")
        if isinstance(model, Cox) and (defect := model.defect(2)):
            raise InputError(f"This {model.title} does not exist: {defect}. Change its parameters.")

    def simulate(self, key: PRNGKeyArray, n: int | None, sampler: Any) -> Any:
        patterns, key = 1 if n is None else check_count("n", n), check_key(key)
        if patterns > MAX_PATTERNS:
            raise InputError(f"n is over the limit of {MAX_PATTERNS:,}. Simulate in several calls.")
        with jax.enable_x64(True):
            if isinstance(self.model, Gibbs):
                draw, landscape = self._by_chain(key, patterns, sampler)
            else:
                draw, landscape = self._directly(generator(key), patterns, sampler)
        if (draw.owner[1:] < draw.owner[:-1]).any():
            draw = Draw(
                *(part.take(np.argsort(draw.owner, kind="stable"), axis=0) for part in draw)
            )
        counts = np.bincount(draw.owner, minlength=patterns)
        result = with_marks(
            draw.xy,
            counts,
            self.window,
            draw.mark,
            landscape.types,
            landscape.reference is not None,
        )
        if self.marks is not None:
            marked = _independent_marks(
                jax.random.fold_in(key, 1), self.marks, draw.xy, self.window
            )
            result = Patterns(draw.xy, counts, self.window, marked.marks, marked.levels)
        return result[0] if n is None else result

    def intensity(self, window: Window) -> Intensity:
        """The model's trend on `window`, which is the user's or an enlarged one."""
        model = jax.device_get(self.model)
        covariates = check_covariates(self.covariates, window.dimension)
        types = None if self.types is None else check_levels(self.types)
        (own,) = landscapes(model, [(self.window, covariates)], types, self.levels)
        if types is not None and types != own.types:
            raise InputError(
                f"types must be the model's own, {list(own.types)}."
                if own.types
                else "types is for a trend that uses marks. For independent labels, pass marks=."
            )
        if MARKS in own.used and (
            self.marks is not None or (isinstance(model, Cox) and not model.named_types)
        ):
            raise InputError(
                "A model that uses marks must be a Poisson, Gibbs or multivariate model, without "
                "marks=."
            )
        scheme = Scheme(own, self.window, Resolution.default(1, smooth=own.is_smooth))
        trend = model.trend
        if isinstance(trend, Formula) and trend.basis is None:
            free_level = self.count is not None and set(trend.variables) == set() == set(
                trend.params
            )
            trend = trend.started(basis_over(model, [scheme]), 0.0 if free_level else None)  # pyright: ignore
        if scheme.area_left_out:
            warn(
                f"Values of {', '.join(scheme.incomplete)} are missing over an area of "
                f"{scheme.area_left_out:.7g}, where no points are simulated."
            )
        return Intensity(trend, own.over(window), self.max_points)

    def _directly(
        self, rng: np.random.Generator, patterns: int, sampler: Any
    ) -> tuple[Draw, Landscape]:
        model = jax.device_get(self.model)
        if not (
            sampler is None
            or (isinstance(sampler, GaussianField) and isinstance(model, LogGaussian))
        ):
            allowed = (
                "sp.GaussianField(...)"
                if isinstance(model, LogGaussian)
                else "no sampler: it is drawn exactly"
            )
            raise InputError(f"A {model.title} takes {allowed}; got {sampler!r}.")
        intensity = self.intensity(self.window)
        if self.count is None:
            check_size(patterns * intensity.total, self.max_points)
        if self.count is not None:
            draw = intensity.binomial(rng, patterns, self.count)
        elif isinstance(model, Cluster):
            draw = clustered(rng, model, intensity, patterns)
        elif isinstance(model, LogGaussian):
            covariance, mixing = model.fields
            draw = log_gaussian(
                rng, covariance, intensity, patterns, sampler or GaussianField(), mixing
            )
        elif isinstance(model, MixedPoisson):
            draw = intensity.poisson(rng, rng.gamma(1 / model.variance, model.variance, patterns))
        elif isinstance(model, Cox):
            raise InputError(f"A {model.title} gives no way to draw its random intensity.")
        else:
            draw = intensity.poisson(rng, np.ones(patterns))
        if intensity.landscape.reference is not None:
            draw = draw._replace(mark=intensity.marks[draw.mark])
        return draw, intensity.landscape

    def target(self) -> Target:
        model: Any = jax.device_get(self.model)
        window, reach = self.window, float(model.interaction.reach)
        if self.edge == "periodic" and not (window.is_rectangle and 2 * reach < window.sides.min()):
            raise InputError(
                'edge="periodic" needs a rectangle over twice the reach on each side. Use "expand".'
            )
        if self.edge == "expand":
            window = window.grown(_EXPANSION * reach)
        activity = self.intensity(window)
        landscape, xy, mark = activity.landscape, np.zeros((0, window.dimension)), np.zeros(0)
        if self.given is not None:
            outside = ~window.contains(self.given.xy)
            near = outside & (window.distance_to_boundary(self.given.xy) <= 1.0005 * reach)
            mark = mark_values(
                Patterns.of([self.given]), landscape.types, numeric=landscape.reference is not None
            )
            xy, mark = self.given.xy[near], mark[near]
        if self.in_gaps is not None:
            numeric = landscape.reference is not None
            xy = np.r_[xy, self.in_gaps.xy]
            mark = np.r_[mark, mark_values(self.in_gaps, landscape.types, numeric=numeric)]
        model = coded(with_trend(model, activity.trend), landscape.types)
        self._check_validity(model)
        target = Target(model, activity, self.edge == "periodic", (xy, mark), self.count)
        if target.needs_walls and self.given is not None:
            raise InputError("Ord's tiles end at the window's edge, so leave given out.")
        if model.interaction.hierarchy and self.count is not None:
            raise InputError("A hierarchical model draws each type's count. Leave count out.")
        return target

    def _check_validity(self, model: Gibbs) -> None:
        dimension = self.window.dimension
        found = model.validity(dimension)
        # A fixed number of points cannot multiply.
        if found.is_valid or (self.count is not None and found.bounded):
            return
        diameter = float(np.linalg.norm(self.window.sides))
        is_small = self.edge == "none" and diameter < model.interaction.reach
        if is_small and model.validity(dimension, diameter=diameter).is_valid:
            return
        if found.defect:
            raise InputError(
                f"This {model.title} does not exist: {found.defect}. Change its parameters, or add "
                "a hard core."
            )
        warn(
            f"This {model.title} may not exist: {found.doubt}. If it does not, these patterns are "
            "from a chain that has yet to run away. A hard core would settle it."
        )

    def _by_chain(self, key: PRNGKeyArray, patterns: int, sampler: Any) -> tuple[Draw, Landscape]:
        sampler = sampler or (BirthDeath() if self.count is None else Metropolis())
        if not isinstance(sampler, ChainSampler | Perfect):
            raise InputError(
                "A Gibbs model's sampler is one such as sp.BirthDeath() or sp.Perfect(); got "
                f"{sampler!r}."
            )
        target = self.target()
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
        if target.window is not self.window:
            draw = draw.where(self.window.contains(draw.xy))
        return draw, target.activity.landscape


def _independent_marks(
    key: PRNGKeyArray, marks: Any, xy: np.ndarray, window: Window
) -> PointPattern:
    if callable(marks):
        return PointPattern(xy, window, marks(key, len(xy)))
    if isinstance(marks, Mapping):
        chances = np.array(
            [check_number("A mark's probability", p, zero=True) for p in marks.values()]
        )
        if abs(chances.sum() - 1) > 1e-6:
            raise InputError(
                f"The marks' probabilities must sum to 1; they sum to {chances.sum():g}."
            )
        labels = generator(key).choice(
            np.array(list(map(str, marks))), len(xy), p=chances / chances.sum()
        )
        return PointPattern(xy, window, labels, levels=list(marks))
    pool = np.asarray(marks)
    if pool.ndim != 1 or not pool.size:
        raise InputError(
            "marks must be a dict of probabilities, an array to draw from, or a function of (key, "
            "n)."
        )
    levels = None if pool.dtype.kind in "fiu" else np.unique(pool).tolist()
    return PointPattern(xy, window, generator(key).choice(pool, len(xy)), levels=levels)
