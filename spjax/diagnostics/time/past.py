"""What a fitted Hawkes model says of the events that were seen."""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax._jax.compat import float64
from spjax.arguments import Mark
from spjax.diagnostics.predictions.prediction import chosen_marks
from spjax.geometry.pairs.corrections import NO_CORRECTION
from spjax.geometry.pattern import PatternStack
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.geometry.time.domain import in_time
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.trend_rows import point_sites
from spjax.inference.hawkes.chunks import Chunks
from spjax.inference.hawkes.history import History, attributes_of, history_of, reach_of
from spjax.inference.hawkes.method import negligible
from spjax.models.time.hawkes import Hawkes
from spjax.models.time.productivity import productivities
from spjax.models.trends.base import log_trend_on_host
from spjax.numerics.fft import host_fft
from spjax.simulation.hawkes import Events, Parents

_MOST_PAIRS = 1 << 24
_STEPS = 1 << 21


class Past:
    """One pattern in space and time, under a model with values."""

    def __init__(self, model: Hawkes, patterns: PatternStack, predictors: Predictors) -> None:
        self.model = model
        self.predictors = predictors
        self.quad = QuadScheme(patterns, Quadrature.standard(predictors), NO_CORRECTION)
        self.reach = reach_of(model, [self.quad], negligible(len(patterns.xy)))

    @cached_property
    def history(self) -> History:
        return history_of(self.model, [self.quad], self.reach)

    def parents(self, model: Hawkes) -> Parents:
        """The events, under this model or one like it."""
        quad = self.quad
        events = Events.of(quad.xy, quad.owner, quad.mark)
        attributes = attributes_of(quad.patterns)
        return Parents(events, productivities(model.productivity, point_sites(quad), attributes))

    def background_probability(self) -> Float[np.ndarray, " n"]:
        background = np.exp(log_trend_on_host(self.model.trend, point_sites(self.quad)))
        ratios = np.asarray(self.model.ratios)
        excited = np.zeros(len(background))
        with float64():
            chunks = Chunks(self.model, self.history)
            batches = list(chunks.batches())
            for batch, sums in zip(batches, chunks.excitations(self.model, batches), strict=True):
                by_type = np.asarray(sums.derivatives)[0, : len(ratios), : len(batch.events)]
                excited[batch.events] = ratios[:, batch.type] @ by_type
        return background / (background + excited)

    def _offspring_in_window(self) -> Float[np.ndarray, " n"]:
        """Each event's mean number, at any time."""
        model, history = self.model, self.history
        within = np.asarray(model.space.within(history.edges.radii))
        outside = history.edges.weights @ (within[-1] - within)
        in_window = within[-1] - np.bincount(history.edges.rows, outside, len(history.code))
        return np.sum(model.ratios, axis=1)[history.code] * history.productivity(model) * in_window

    def expected_offspring(self, times: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        """In the window, up to each time. With many events, the sum is a convolution on a grid."""
        kernel = self.model.time
        seen = self.quad.xy[:, 2]
        size = self._offspring_in_window()
        if len(seen) * len(times) <= _MOST_PAIRS:
            blocks = np.array_split(times, len(seen) * len(times) // 16384 + 1)
            lags = (np.maximum(block[:, None] - seen, 0) for block in blocks)
            return np.concatenate([np.asarray(kernel.within(lag)) @ size for lag in lags])
        domain: Any = self.predictors.window
        grid, step = np.linspace(domain.period[0], domain.period[1], _STEPS, retstep=True)
        cell, share = np.divmod((seen - grid[0]) / step, 1)
        cell = cell.astype(int)
        binned = np.bincount(np.r_[cell, cell + 1], np.r_[size * (1 - share), size * share], _STEPS)
        lags = np.r_[0, np.geomspace(step, step * _STEPS, 8192)]
        within = np.interp(grid - grid[0], lags, np.asarray(kernel.within(lags)))
        fft = host_fft()
        product = fft.rfft(binned[:_STEPS], 2 * _STEPS) * fft.rfft(within, 2 * _STEPS)
        return np.interp(times, grid, fft.irfft(product)[:_STEPS])

    def excitation_at(
        self, xyt: Float[np.ndarray, "m 3"], marks: Mark | None
    ) -> Float[np.ndarray, " m"]:
        """What the events add to the intensity at places that share one time."""
        model = self.model
        events, productivity = self.parents(model)
        lag = xyt[0, 2] - events.xyt[:, 2]
        (recent,) = np.nonzero(lag > 0)
        wanted = chosen_marks(self.predictors, marks)[0]
        if model.types:
            ratio = np.asarray(model.ratios)[:, wanted].sum(axis=1)[events.mark]
        else:
            ratio = float(model.branching) * np.isin(events.mark, wanted)
        rate = (ratio * productivity)[recent] * np.asarray(model.time.density(lag[recent]))
        is_felt = rate > 1e-12 * rate.max(initial=0)
        total = np.zeros(len(xyt))
        plane = in_time(self.quad.patterns.window).window
        for pairs in plane.pairs(events.xyt[recent[is_felt], :2], self.reach[0], sites=xyt[:, :2]):
            terms = rate[is_felt][pairs.j] * np.asarray(model.space.density(pairs.distance))
            total += np.bincount(pairs.i, terms, len(xyt))
        return total
