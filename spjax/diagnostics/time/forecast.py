"""Patterns that carry on from the end of the data, and the map of their mean."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from spjax._jax.keys import generator
from spjax.arguments import Grid
from spjax.diagnostics.time.maps import summed_over_time
from spjax.diagnostics.time.past import Past
from spjax.errors import InputError
from spjax.geometry.pattern import PatternStack
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.geometry.raster import Raster
from spjax.geometry.time.domain import in_time, with_times
from spjax.inference.first_order.trend_rows import dense_design, node_sites
from spjax.inference.report import Report
from spjax.models.base import Model, with_trend
from spjax.models.formula import Formula
from spjax.models.formula.latent.values import LatentValues
from spjax.models.time.kernels import Kernel
from spjax.models.trends.base import AnyTrend
from spjax.numerics.fft import host_fft
from spjax.numerics.low_rank import dense
from spjax.simulation.direct.intensity import check_size
from spjax.simulation.direct.simulator import DirectSimulator
from spjax.simulation.hawkes import Branching, Events, Parents, Pool
from spjax.simulation.setup import Simulation, as_patterns

_NODES = 1 << 14
_MOST_EXCESS = 3.0  # in log likelihood
_FINE = 5  # nodes along a pixel, where a kernel is averaged over it


def drawn_models(
    rng: np.random.Generator, report: Report, row: int, count: int, seen: Predictors
) -> list[Model]:
    """From the normal approximation to the estimates. One with no standard error stays put.

    Args:
        seen: the predictors over one pattern's own window and period.
    """
    estimates = report.estimates
    size = estimates.layout.size
    latent = report.latent(row)
    covariance = estimates.fits.covariance[row] if latent is None else dense(latent.covariance)
    is_free = np.ones(len(covariance), bool)
    is_free[:size] = np.isfinite(report.linear_stderr[row]) & ~report.huge[row]
    spectrum, vectors = np.linalg.eigh(np.nan_to_num(covariance) * np.outer(is_free, is_free))
    half = rng.standard_normal(((count + 1) // 2, len(spectrum)))
    steps = np.r_[half, -half][:count] @ (vectors * np.sqrt(spectrum.clip(0))).T
    in_trend = np.pad(estimates.layout.in_trend, (0, len(covariance) - size), constant_values=True)
    steps *= _plausible_shares(estimates.model(row).trend, seen, steps[:, in_trend])[:, None]
    models = []
    for step in steps:
        model = estimates.model(row, estimates.fits.value[row] + step[:size])
        if latent is not None and model.has_latent_terms:
            values = LatentValues(held=latent.variances.value, effects=latent.effects + step[size:])
            model = with_trend(model, model.trend.with_latent(values))
        models.append(model)
    return models


def _plausible_shares(trend: AnyTrend, seen: Predictors, steps: np.ndarray) -> np.ndarray:
    """How much of each step of the trend's coefficients the data allow.

    Where there were no points, as in a dead season, the normal approximation lets the log intensity
    rise as far as it can fall. The likelihood does not. So a step is shortened until the integral
    of the intensity is near its quadratic approximation.
    """
    shares = np.ones(len(steps))
    if not isinstance(trend, Formula):
        return shares
    sites, weight = node_sites(Quadrature.standard(seen))
    stride = len(weight) // _NODES + 1 | 1
    sites = sites.take(slice(None, None, stride))
    log_mass = np.log(stride * weight[::stride]) + trend(sites)
    moves = dense_design(trend.bound, sites)[0] @ steps.T
    mass = np.exp(log_mass)
    dispersion = max(np.median(mass @ moves**2) / steps.shape[1], 1)
    waiting = np.arange(len(steps))
    while len(waiting):
        move = moves[:, waiting] * shares[waiting]
        whole = np.exp(np.minimum(log_mass[:, None] + move, 50)).sum(axis=0)
        waiting = waiting[whole - mass @ (1 + move + move**2 / 2) > _MOST_EXCESS * dispersion]
        shares[waiting] *= 0.85
    return shares


class Future:
    """`count` patterns, shared among the `models`, which follow on from any `past`.

    Attributes:
        parents: for a Hawkes model, places, and the mean number of offspring that each gives to one
            pattern.
    """

    def __init__(
        self,
        key: PRNGKeyArray,
        simulation: Simulation,
        models: Sequence[Any],
        past: Past | None,
        count: int,
    ) -> None:
        domain = in_time(simulation.window)
        self.predictors = simulation.predictors
        last = np.r_[domain.uniform(np.random.default_rng(0), 1)[0, :2], domain.upper[2]]
        missing = self.predictors.at(last[None])[1]
        missing = missing or Quadrature.standard(self.predictors).incomplete
        if missing:
            raise InputError(
                f"A forecast needs {', '.join(missing)} everywhere in the window, until its end. "
                "Pass covariates= that go on so long, or forecast a shorter time."
            )
        central = simulation.intensity(simulation.window)
        if count * central.total > simulation.max_points:
            raise InputError(
                f"The {count:,} futures would hold about {count * central.total:.2g} events, past "
                f"the limit of {simulation.max_points:,}. Forecast a shorter time, or lower n."
            )
        rng = generator(key)
        pool = simulation.observed or Pool({})
        parts = []
        self.parents = []
        firsts = np.linspace(0, count, min(len(models), count) + 1).round().astype(int)
        for model, first, size in zip(models, firsts, np.diff(firsts).tolist(), strict=False):
            model = jax.device_get(model)
            trend = central.under(model.trend)
            # The limit is on all the futures together.
            trend.max_points -= sum(len(part.owner) for part in parts)
            check_size(size * trend.total, trend.max_points)
            if past is None:
                draw = model.simulate(DirectSimulator(rng, trend, size, None))
                events = Events.of(*trend.with_marks(draw))
            else:
                branching = Branching.of(model, trend, pool)
                history = past.parents(branching.model)
                drawn = branching.patterns(rng, size, history)
                self._add(branching, history, size / count)
                self._add(branching, drawn, 1 / count)
                events = drawn.events
            parts.append(events._replace(owner=events.owner + first))
        events = Events.join(parts)
        self.patterns: PatternStack = with_times(
            as_patterns(events.draw, count, simulation.window, self.predictors, pool.at(events.row))
        )

    def _add(self, branching: Branching, parents: Parents, weight: float) -> None:
        expected = branching.expected(parents).sum(axis=1)
        is_active = expected > 1e-9
        self.parents.append(np.c_[parents.events.xyt[is_active, :2], weight * expected[is_active]])

    def mean_map(self, models: Sequence[Any], grid: Grid | None) -> Raster:
        """The background of the `models`, and the offspring's expected places, not their own."""
        maps = [summed_over_time(model.trend, self.predictors, grid, None) for model in models]
        values = np.mean([raster.values for raster in maps], axis=0)
        if self.parents:
            values = values + _spread(np.concatenate(self.parents), models[0].space, maps[0])
        return Raster(values, x=maps[0].x, y=maps[0].y, crs=maps[0].crs)


def _spread(parents: np.ndarray, kernel: Kernel, like: Raster) -> np.ndarray:
    x, y = like.axes
    cell = y.locate(parents[:, 1]) * len(x) + x.locate(parents[:, 0])
    binned = np.bincount(cell, parents[:, 2], len(x) * len(y)).reshape(len(y), len(x))
    across, up = (
        axis.step * np.add.outer(np.arange(len(axis)), (np.arange(_FINE) - _FINE // 2) / _FINE)
        for axis in (x, y)
    )
    distance = np.hypot(up[:, None, :, None], across[None, :, None, :])
    quarter = np.asarray(kernel.density(distance)).mean(axis=(2, 3))
    table = quarter[np.ix_(*(np.abs(np.arange(1 - len(axis), len(axis))) for axis in (y, x)))]
    # A kernel may be narrower than the nodes can see, so the middle pixel takes what is left.
    radius = min(axis.step * (len(axis) - 1) for axis in (x, y))
    middle = len(y) - 1, len(x) - 1
    offsets = [axis.step * np.arange(1 - len(axis), len(axis)) for axis in (y, x)]
    in_disc = table[np.hypot(offsets[0][:, None], offsets[1]) <= radius].sum()
    left = float(kernel.within(np.array(radius))) / (x.step * y.step) - in_disc
    table[middle] = max(table[middle] + left, 0)
    fft = host_fft()
    shape = [3 * len(axis) for axis in (y, x)]
    whole = fft.irfft2(fft.rfft2(binned, shape) * fft.rfft2(table, shape), shape)
    return whole[middle[0] : middle[0] + len(y), middle[1] : middle[1] + len(x)].clip(0)
