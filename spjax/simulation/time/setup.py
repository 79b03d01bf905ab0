"""From a model, a window and a period to patterns with times."""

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
from spjax.geometry.pattern import PatternStack, PointPattern
from spjax.geometry.predictors import Predictors, for_each_mark
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.models.base import Model, check_model, with_trend
from spjax.models.capabilities import has_independent_points
from spjax.models.formula import Formula
from spjax.models.frames import basis_over, predictors_of
from spjax.models.time import productivity
from spjax.models.time.cox import Separable, SpaceTimeThomas, clustering_of
from spjax.models.time.hawkes import Hawkes
from spjax.models.time.strauss import SpaceTimeStrauss
from spjax.simulation.direct.fields import GaussianField
from spjax.simulation.direct.intensity import MAX_POINTS
from spjax.simulation.time.cox import SeparableField, thomas
from spjax.simulation.time.events import Events, Pool, as_patterns
from spjax.simulation.time.hawkes import Branching
from spjax.simulation.time.intensity import TimedIntensity, quadrature_of
from spjax.simulation.time.strauss import strauss

_SAMPLE = 4096


@dataclass
class TimedSimulation:
    """The options are those of `sp.simulate`.

    Attributes:
        levels: a fit's coding of its factors.
        observed: a fit's own marks and columns, for new events to draw from.
    """

    given_model: Model
    region: StudyRegion
    edge: str = "none"
    given: Any = None
    count: Any = None
    types: Any = None
    marks: Any = None
    max_points: int = MAX_POINTS
    levels: Levels | None = None
    observed: Pool | None = None

    def __post_init__(self) -> None:
        self._is_checked = False
        model = check_model(self.given_model)
        model.check_domain(self.region.window)
        check_count("max_points", self.max_points)
        if self.given is not None or self.count is not None:
            raise InputError(
                "given and count are for patterns in the plane. To carry on from the events that "
                "were seen, use fit.forecast."
            )
        check_choice("edge in space and time", self.edge, ("none", "expand"))
        if self.edge != "none" and model.point_interaction is None:
            raise InputError(f"edge is for a Gibbs model, and this is a {model.title}.")
        if model.unset():
            raise InputError(
                f"The model has no value for {', '.join(model.unset())}. Give it, or use a fitted "
                "model."
            )
        if model.has_strength:
            raise InputError("strength= is for Gibbs models in the plane. Leave it out.")

    @cached_property
    def predictors(self) -> Predictors:
        types = None if self.types is None else check_levels(self.types)
        (predictors,) = predictors_of(self.given_model, [self.region], types, self.levels)
        if types is not None and set(types) != set(predictors.types or ()):
            raise InputError(
                f"The model's types are {list(predictors.types or ())}, not {list(types)}. For "
                "labels that it does not read, pass marks=."
            )
        if self.marks is not None and MARKS in predictors.used:
            raise InputError("The model draws its own marks. Leave marks out.")
        return predictors

    @cached_property
    def quadrature(self) -> Quadrature:
        return quadrature_of(self.predictors)

    def ready(self, model: Any, pool: Pool) -> tuple[Any, TimedIntensity]:
        """`model` on the host, with its formulas bound; and its trend."""
        model = jax.device_get(model)
        if isinstance(model.trend, Formula) and model.trend.basis is None:
            basis: Any = basis_over(model, [self.quadrature])
            model = with_trend(model, model.trend.started(basis))
        if isinstance(model.trend, Formula) and not self._is_checked:
            self._check_sites(model.trend)
        trend = TimedIntensity(model.trend, self.quadrature, self.max_points)
        if not isinstance(model, Hawkes):
            return model, trend
        if self.quadrature.incomplete:
            raise InputError(
                f"A Hawkes process needs {', '.join(self.quadrature.incomplete)} everywhere in the "
                "window and the period. Fill the gaps, or crop them."
            )
        model.space.check_integrable()
        model.time.check_integrable()
        model = model.between(self.predictors.types)
        if model.productivity is None:
            return model, trend
        rng = np.random.default_rng(0)
        xyt = trend.domain.uniform(rng, _SAMPLE)
        sample = Events.of(xyt, np.zeros(_SAMPLE, int), trend.random_marks(rng, _SAMPLE))
        sample = pool.given_to(rng, sample)
        sites, known = trend.sites(xyt, sample.mark)
        sites = productivity.event_sites(model.productivity, sites, pool.at(sample.row[known]))
        formula = productivity.bound(model.productivity, sites, may_start=False)
        return model.with_static(productivity=formula), trend

    def _check_sites(self, trend: Formula) -> None:
        """For what the fit never saw."""
        sites = for_each_mark(self.quadrature.sites, self.predictors)
        for name in trend.bound.unseen(sites):
            raise InputError(
                f"In this window and period, {name} has a level that the fit never saw, so it has "
                "no coefficient. Recode it as one that was seen, or use a shorter period."
            )
        for doubt in filter(None, (term.doubt(sites) for term in trend.bound.latent)):
            warn(doubt)
        self._is_checked = True

    def pool(self, key: PRNGKeyArray) -> Pool:
        observed = self.observed or Pool({})
        if self.marks is None:
            return observed
        if observed.attributes:
            raise InputError(
                "New events draw their marks from those that were seen. Leave marks out."
            )
        domain: Any = self.region.window
        return Pool.of_marks(jax.random.fold_in(key, 1), self.marks, domain.window)

    def patterns(self, key: Any, n: int | None, sampler: Any = None) -> PointPattern | PatternStack:
        key = check_key(key)
        count = 1 if n is None else check_count("n", n)
        with float64():
            pool = self.pool(key)
            model, trend = self.ready(self.given_model, pool)
            if self.quadrature.incomplete:
                warn(
                    f"Values of {', '.join(self.quadrature.incomplete)} are missing in part of the "
                    "window or the period, where no points are simulated."
                )
            events = self.events(generator(key), model, trend, pool, count, sampler)
        patterns = as_patterns(events, count, self.predictors, pool)
        return patterns[0] if n is None else patterns

    def events(
        self,
        rng: np.random.Generator,
        model: Any,
        trend: TimedIntensity,
        pool: Pool,
        count: int,
        sampler: Any = None,
    ) -> Events:
        clustering = clustering_of(model)
        takes_sampler = isinstance(clustering, Separable) and isinstance(sampler, GaussianField)
        if sampler is not None and not takes_sampler:
            raise InputError(
                f"A {model.title} in space and time takes no {sampler!r}. Leave it out."
            )
        if isinstance(model, Hawkes):
            branching = Branching(model, trend, pool)
            events = branching.patterns(rng, count).events
            growth = branching.growth(rng)
            if growth >= 1:
                warn(
                    f"The branching ratio is {growth:.3g}. At 1 or more the process is explosive: "
                    "the longer the period, the faster events come."
                )
            return events
        if isinstance(clustering, Separable):
            field = SeparableField(clustering, trend.domain, sampler or GaussianField())
            field.warn_if_coarse()
            events = field.patterns(rng, trend, count)
        elif isinstance(model, SpaceTimeThomas):
            events = thomas(rng, model, trend, count)
        elif isinstance(model.point_interaction, SpaceTimeStrauss):
            events = strauss(
                rng, model.point_interaction, trend, count, expand=self.edge == "expand"
            )
        elif has_independent_points(model):
            events = trend.poisson(rng, count)
        else:
            raise InputError(f"A {model.title} has no simulator in space and time.")
        return pool.given_to(rng, events)
