"""Two-step fits of cluster and log Gaussian Cox processes in space and time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.keys import generator
from spjax.errors import InputError, check_count, check_number, counted
from spjax.geometry.time.period import rounding_note
from spjax.inference.engine.laplace.search import Found
from spjax.inference.engine.likelihood import Matrix, Vector
from spjax.inference.estimates import Estimates
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.time.method import TimeMethod, estimates_from, fitted_trend
from spjax.inference.time.pair_bins import (
    Anchors,
    Bins,
    PairFit,
    PairLikelihood,
    excess_variance,
    poisson_pairs,
)
from spjax.inference.time.rows import Rows, TrendLikelihood
from spjax.models.base import Model
from spjax.models.time.cox import Separable, clustering_of
from spjax.simulation.direct.fields import GaussianField
from spjax.simulation.direct.intensity import MAX_POINTS
from spjax.simulation.time.cox import SeparableField, thomas
from spjax.simulation.time.events import Events
from spjax.simulation.time.intensity import TimedIntensity

_FEWEST_POINTS = 20
_FIRST_PAIRS = 4_000_000  # about the most that a Poisson process would have in the first range
_STAGES = 5
_FADED = 0.03  # the share of its peak at which g - 1 is spent
_LEAST_GAIN = 8.0  # Poisson points seldom give more
_NULL_PATTERNS = 30
_CELLS_IN_SCALE = 3


@dataclass(frozen=True, kw_only=True)
class SpaceTimePairLikelihood(TimeMethod):
    """Fit clusters in space and time: the trend as for a Poisson model, then the pairs.

    It is the default for `SpaceTimeThomas`, and for `LGCP` with a `Separable` covariance. The pairs
    within `r_max` and `lag_max` are binned, and their weighted composite likelihood is maximised.
    The trend's errors come from a sandwich that allows for the clustering. The other errors come
    from the same fit to simulated patterns, which the `key` of `sp.fit` seeds.

    Args:
        r_max: The furthest pair. By default it follows the fitted clusters, up to a quarter of the
            window's shorter side.
        lag_max: The longest lag. By default it follows them too, up to a quarter of the period.
        simulations: How many patterns give the errors of the clustering's parameters. With 0 those
            have none.
        max_steps: The most steps that the trend's solver may take.

    Example:
        >>> model = sp.SpaceTimeThomas(0.05, kappa=0.01, sigma=0.2, duration=2.0)
        >>> outbreaks = sp.simulate(key, model, window, period=(0, 100))
        >>> method = sp.SpaceTimePairLikelihood(r_max=1, lag_max=10, simulations=20)
        >>> list(sp.fit(sp.SpaceTimeThomas("1"), outbreaks, method).params)
        ['Intercept', 'kappa', 'sigma', 'duration']
    """

    r_max: float | None = None
    lag_max: float | None = None
    simulations: int = 100

    title: ClassVar[str] = "the composite likelihood of pairs"
    objective: ClassVar[str] = "Pairs' gain over Poisson"
    serves: ClassVar[str] = "sp.SpaceTimeThomas, and sp.LGCP with sp.Separable"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("r_max", "lag_max"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        if self.simulations != 0:
            check_count("simulations, if not 0,", self.simulations, least=20)

    @staticmethod
    def suits(model: Model) -> bool:
        return clustering_of(model) is not None and not model.named_types

    def started(self, model: Any, quads: Sequence[QuadScheme]) -> Model:
        if sum(quad.counts.sum() for quad in quads) < _FEWEST_POINTS:
            raise InputError(
                f"A {model.title} needs {_FEWEST_POINTS} points or more. Fit sp.Poisson."
            )
        own = clustering_of(model)
        sides = quads[0].patterns.window.sides
        rough = own.rough_values(sides[:2].min() / 20, sides[2] / 20, 2.0)
        filled = own.replace(**{name: rough[name] for name in own.unset()})
        return filled if own is model else model.replace(covariance=filled)

    def _both_steps(self, rng: np.random.Generator, rows: Rows, before: Any) -> "_Steps":
        """From a vector, or from where an earlier round ended."""
        value = getattr(before, "value", before)
        anchors, pairs, fit = self._pair_fit(rng, rows, value)
        extra = excess_variance(rng, rows, anchors, pairs.at(fit.value))
        if fit.gain < _LEAST_GAIN:
            extra = 0 * extra
        found = rows.maximised(TrendLikelihood(rows, extra), before, self.max_steps)
        return _Steps(found, anchors, pairs, fit)

    def solved(self, rows: Rows, key: PRNGKeyArray | None, *, variance: bool) -> Estimates:
        rng = generator(jax.random.key(0) if key is None else key)
        steps = self._both_steps(rng, rows, rows.plain_poisson(self.max_steps)[0])
        if rows.basis.latent:  # the smooths now allow for the clusters, and the clusters for them
            steps = self._both_steps(rng, rows, steps.found)
        found, _, pairs, fit = steps
        is_clustered = fit.gain >= _LEAST_GAIN
        reason = "" if self.simulations and variance else "simulations=0"
        if fit.drift.any():
            reason = "the data do not show the clusters' size"
        if not is_clustered:
            reason = "the data show no clustering"
        errors = "sandwich for the trend" if is_clustered else "a Poisson model's"
        errors += f"; {self.simulations} simulations for the rest" * (not reason)
        reach = f"within {pairs.bins.r[-1]:.4g} and a lag of {pairs.bins.lags[-1]:.4g}"
        estimates = estimates_from(rows, found, errors, {"Pairs": reach})

        own = np.flatnonzero(~rows.layout.in_trend)
        doubts = _doubts(rows, pairs, fit)
        fits = estimates.fits
        fits.value[0, own] = fit.value
        fits.drift[0, own] = fit.drift * is_clustered
        fits.loss[0] = -fit.gain
        fits.converged[0] &= fit.converged or not is_clustered
        fits.vague[0, own] = fits.vague[0, :, own] = 0
        latent: Any = fits.latent
        latent[0] = replace(latent[0], parameters=math.nan)
        if not reason and fits.converged[0]:
            spread, failed = _simulated_covariance(rng, rows, steps, self.simulations)
            fits.covariance[0][np.ix_(own, own)] = spread
            latent[0].covariance[: rows.layout.size, : rows.layout.size] = fits.covariance[0]
            if failed > 0.1:
                doubts.append(
                    f"In {failed:.0%} of the simulations the clusters could not be measured, so "
                    "their standard errors are too small."
                )
        fits.doubts[0] = " ".join(doubts)
        names = [rows.layout.names[k] for k in own]
        return replace(estimates, no_variance=dict.fromkeys(names if reason else (), reason))

    def _pair_fit(
        self, rng: np.random.Generator, rows: Rows, value: Vector
    ) -> tuple[Sequence[Anchors], PairLikelihood, PairFit]:
        """The range starts wide, and is then drawn in to where the fitted clustering fades.

        The first stage has no weights. Its gain is the one reported, as the evidence of clustering.
        """
        anchors = _anchors(rng, rows, value)
        sides = np.min([quad.patterns.window.sides for quad in rows.quads], axis=0)
        widest = np.array([sides[:2].min(), sides[2]]) / 4
        is_open = np.array([self.r_max is None, self.lag_max is None])
        widest = np.where(is_open, widest, [self.r_max or 0, self.lag_max or 0])
        density = sum((quad.counts**2).sum() / quad.patterns.window.area for quad in rows.quads)
        crowding = math.pi * widest[0] ** 2 * widest[1] * density / _FIRST_PAIRS
        reach = widest / np.where(is_open, max(crowding, 1) ** (1 / 3), 1)
        clustering = clustering_of(rows.layout.template)
        gain = 0.0
        for stage in range(_STAGES):
            bins = Bins.up_to(*reach)
            counts: Any = sum(
                own.counts(bins, quad.xy, quad.owner, quad.mark[quad.used])
                for own, quad in zip(anchors, rows.quads, strict=True)
            )
            pairs = PairLikelihood(clustering, bins, counts, poisson_pairs(rng, anchors, bins))
            fit = pairs.maximum()
            wanted = np.clip(1.2 * _faded(pairs.at(fit.value), widest), reach / 16, 2 * reach)
            wanted = np.where(is_open, np.minimum(wanted, widest), reach)
            gain = gain if stage else _evidence(rng, rows, value, anchors, pairs, fit)
            is_settled = stage and (np.abs(np.log(wanted / reach)) < 0.4).all()
            if is_settled or gain < _LEAST_GAIN or stage == _STAGES - 1:
                return anchors, pairs, fit._replace(gain=gain)
            reach = wanted
            excess = np.sum(
                bins.volume * (bins.mean_of(pairs.at(fit.value).pair_correlation_at) - 1)
            )
            anchors = [own._replace(excess=float(excess)) for own in anchors]
        raise AssertionError


class _Steps(NamedTuple):
    """The trend's fit, and the pairs'."""

    found: Found
    anchors: Sequence[Anchors]
    pairs: PairLikelihood
    fit: PairFit


def _anchors(rng: np.random.Generator, rows: Rows, value: Vector) -> list[Anchors]:
    trend = fitted_trend(rows, value)
    size = max(int(np.clip(len(rows.points.offset), 2048, 16384)) // len(rows.quads), 256)
    return [
        Anchors.of(
            rng, TimedIntensity(trend, quad.quadrature, MAX_POINTS), size, len(quad.patterns)
        )
        for quad in rows.quads
    ]


def _faded(clustering: Any, widest: Float[np.ndarray, " 2"]) -> Float[np.ndarray, " 2"]:
    """The distance and the lag at which log g has fallen to a small share of its peak."""
    r, lags = np.outer(widest, np.geomspace(1e-4, 4, 256))
    with np.errstate(all="ignore"):
        curves = np.log(
            [clustering.pair_correlation_at(r, 0 * r), clustering.pair_correlation_at(0 * r, lags)]
        )
    places = (curves > _FADED * np.minimum(curves[:, :1], 3)).sum(axis=1).clip(0, 255)
    return np.array([r[places[0]], lags[places[1]]])


def _doubts(rows: Rows, pairs: PairLikelihood, fit: PairFit) -> list[str]:
    if rows.tick > pairs.bins.lags[-1] / 100:
        return [rounding_note(rows.tick, "which biases the fitted clustering, and can pass for it")]
    if fit.gain < _LEAST_GAIN:
        return [
            "The pairs show no more clustering in space and time than Poisson points often do, so "
            "the clustering's parameters mean nothing. Fit sp.Poisson."
        ]
    doubts = []
    repeats = sum(
        len(quad.xy) - len(np.unique(np.c_[quad.xy[:, :2], quad.owner], axis=0))
        for quad in rows.quads
    )
    if repeats > max(1, 0.02 * len(rows.points.offset)):
        doubts.append(
            f"{counted(repeats, 'point')} share a place with another, which looks like tight "
            "clustering. If the places are rounded, use sp.jitter."
        )
    sides = np.min([quad.patterns.window.sides for quad in rows.quads], axis=0)
    whole = np.array([sides[:2].min(), sides[2]])
    is_long = _faded(pairs.at(fit.value), whole) > whole / 2
    if is_long.any():
        doubts.append(
            f"The fitted clustering spans over half the {'window' if is_long[0] else 'period'}, so "
            "it cannot be told from a trend, and its errors are too small. Add terms to the trend."
        )
    return doubts


def _simulated_pairs(
    rows: Rows,
    value: Vector,
    anchors: Sequence[Anchors],
    pairs: PairLikelihood,
    drawers: Sequence[Callable[[], Events]],
    simulations: int,
) -> Iterator[PairLikelihood]:
    """Those of data sets with enough points. Each one's trend is refitted by one Newton step, which
    rescales its Poisson pairs."""
    fixed = np.flatnonzero(rows.layout.in_trend)
    matrix = rows.nodes.matrix[:, fixed]
    mass = rows.mass(value)
    mean = mass @ matrix / mass.sum()
    types = len(anchors[0].trend.predictors.types or " ")
    paired = (mass * anchors[0].damping(types * mass / rows.weight)) ** 2 / rows.weight
    inverse = np.linalg.pinv((matrix.T * mass) @ matrix)
    leverage = 2 * (paired @ matrix / paired.sum() - mean) @ inverse
    for _ in range(simulations):
        drawn = [(own, draw()) for own, draw in zip(anchors, drawers, strict=True)]
        count = sum(len(events.owner) for _, events in drawn)
        if count < _FEWEST_POINTS / 2:
            continue
        total = sum(
            rows.design(own.trend.sites(events.xyt, events.mark)[0]).matrix[:, fixed].sum(axis=0)
            for own, events in drawn
        )
        ratio = (count / mass.sum()) ** 2 * np.exp(leverage @ (total / count - mean) * mass.sum())
        counts = sum(own.counts(pairs.bins, *events[:3]) for own, events in drawn)
        yield pairs._replace(counts=counts, expected=ratio * pairs.expected)


def _evidence(
    rng: np.random.Generator,
    rows: Rows,
    value: Vector,
    anchors: Sequence[Anchors],
    pairs: PairLikelihood,
    fit: PairFit,
) -> float:
    """The fit's gain, over how much more than a Poisson count its statistic varies by chance.

    Pairs share their points, so wide bins vary together.
    """
    neighbours = 2 * pairs.expected.sum() / len(rows.points.offset)
    if not _LEAST_GAIN <= fit.gain < _LEAST_GAIN * (1 + neighbours):
        return fit.gain
    logs = np.log(pairs.bins.mean_of(pairs.at(fit.value).pair_correlation_at))
    drawers = [partial(own.trend.poisson, rng, own.copies) for own in anchors]
    nulls = _simulated_pairs(rows, value, anchors, pairs, drawers, _NULL_PATTERNS)
    scores = [np.sum(logs * (own.counts - own.expected)) for own in nulls]
    return fit.gain / max(float(np.mean(np.square(scores)) / np.sum(logs**2 * pairs.expected)), 1)


def _simulated_covariance(
    rng: np.random.Generator, rows: Rows, steps: _Steps, simulations: int
) -> tuple[Matrix, float]:
    """The mean square error of the estimates from simulations, and the share that gave none."""
    found, anchors, pairs, fit = steps
    clustering = pairs.at(fit.value)

    def drawer(own: Anchors) -> Callable[[], Events]:
        if not isinstance(clustering, Separable):
            return partial(thomas, rng, clustering, own.trend, own.copies)
        field = SeparableField(clustering, own.trend.domain, GaussianField(), _CELLS_IN_SCALE)
        return partial(field.patterns, rng, own.trend, own.copies)

    drawers = list(map(drawer, anchors))
    simulated = _simulated_pairs(rows, found.value, anchors, pairs, drawers, simulations)
    refits = [own.maximum(fit.value) for own in simulated]
    errors = np.array(
        [own.value - fit.value for own in refits if own.converged and not own.drift.any()]
    )
    if len(errors) < 10:
        return np.full((len(fit.value),) * 2, np.nan), 1.0
    return errors.T @ errors / len(errors), 1 - len(errors) / simulations
