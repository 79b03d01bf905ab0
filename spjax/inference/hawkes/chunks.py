"""A history's sums over parents and over offspring, by kernels compiled for chunks of one shape."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from spjax._jax.arrays import AnyArray
from spjax._jax.backend import backend, quickly_compiled
from spjax.inference.engine.taylor import Taylor, derivative_count, derivatives_of
from spjax.inference.hawkes.curves import (
    Curve,
    KernelCurve,
    QuadraticCurve,
    Quantity,
    is_traceable,
)
from spjax.inference.hawkes.history import Groups, History
from spjax.inference.hawkes.objective import (
    Excitation,
    Exposure,
    Offspring,
    Parents,
    Productivity,
    Shape,
)
from spjax.models.layout import Layout
from spjax.models.time.hawkes import Hawkes
from spjax.models.time.kernels import Kernel
from spjax.numerics.ragged import bucket

Events = Int[np.ndarray, " m"]

_FEWEST_ROWS = 256  # under this, a call's fixed cost outweighs its work
_LONG = 4  # a long history goes in chunks of so many times the usual size, for the same reason
_TILE = 2048  # groups of parents, whose derivatives take about the megabyte of a core's cache
# The entries in a chunk's tables, as shares of its rows. An edge's entry has a hundred weights, and
# a lag's costs as many readings of a user's profile.
_ROWS_AN_EDGE = 16
_ROWS_A_LAG = 4


class Batch(NamedTuple):
    """Events of one type, and chunks of their parents.

    Attributes:
        sources: for each chunk, which event is in each slot, if productivity needs to know.
    """

    type: int
    events: Events
    parents: list[Parents]
    sources: list[Int[np.ndarray, "tiles slots groups"] | None]


class ExposureChunk(NamedTuple):
    """Events of one type. Padding repeats an event, and has no weight."""

    type: int
    events: Events
    weight: Float[ArrayLike, " rows"]
    exposure: Exposure


class Chunks:
    """Cuts a history into chunks.

    Args:
        load: about how many times the plainest model's work each row will take.

    Attributes:
        types, columns: the numbers of types and of productivity's columns, with padding.
        rows: the events in a batch, and the groups in a chunk of parents.
    """

    def __init__(self, model: Hawkes, history: History, load: int = 1) -> None:
        self.history = history
        self.types = bucket(len(model.ratios))
        self.columns = 0
        self._productivity = None
        if history.design is not None:
            columns = history.design.matrix.T
            self.columns = len(columns) + len(columns) % 2 * (len(columns) > 1)
            padded = np.pad(columns, [(0, self.columns - len(columns)), (0, 0)])
            self._productivity = Productivity(tuple(padded), history.design.offset)
        self._is_traceable = is_traceable(model.space), is_traceable(model.time)
        derivatives = derivative_count(len(self.shape(model))) // derivative_count(2)
        is_long = len(history.code) > _LONG * backend().rows
        self._most_rows = backend().rows * (_LONG if is_long else 1)
        load = bucket(max(load, self.types, derivatives))
        self.rows = max(self._most_rows // load, _FEWEST_ROWS)
        # A `QuadraticCurve` is made for a whole chunk.
        self._tiles = self._most_rows // _TILE if all(self._is_traceable) and is_long else 1

    def shape(self, model: Hawkes) -> Float[np.ndarray, " k"]:
        """The model's shape parameters, with productivity's padding."""
        coefficients = np.zeros(self.columns)
        if model.productivity is not None:
            given = np.asarray(model.productivity.coefficients)
            coefficients[: len(given)] = given
        return np.concatenate(
            [coefficients, Layout(model.space).vector(), Layout(model.time).vector()]
        )

    def _by_type(self) -> Iterator[tuple[int, Events]]:
        code = self.history.code
        for kind in np.flatnonzero(np.bincount(code)).tolist():
            yield kind, np.flatnonzero(code == kind)

    def batches(self) -> Iterator[Batch]:
        """Each ends where a chunk of parents is full, if its events would fill one."""
        for kind, events in self._by_type():
            groups_before = np.r_[0, np.cumsum(self.history.group_counts(events))]
            start = 0
            while start < len(events):
                stop = min(start + self.rows, len(events))
                full = (groups_before[stop] - groups_before[start]) // self.rows * self.rows
                if full and stop < len(events):
                    fitting = np.searchsorted(groups_before, groups_before[start] + full, "right")
                    stop = int(np.clip(fitting - 1, start + 1, stop))
                yield self._batch(kind, events[start:stop])
                start = stop

    def _batch(self, kind: int, events: Events) -> Batch:
        history = self.history
        child, start, stop = (array.ravel() for array in history.groups(events))
        padding = (0, -len(child) % self.rows)
        shape = -1, self._tiles, self.rows // self._tiles
        padded = (np.pad(array, padding).reshape(shape) for array in (child, start, stop))
        batch = Batch(kind, events, [], [])
        for part in zip(*padded, strict=True):
            parents, source = history.parents(events, Groups(*part))
            if self.types > 1:
                parents = replace(parents, type=history.code.take(source))
            batch.parents.append(jax.device_put(parents))
            batch.sources.append(None if self._productivity is None else source.astype(np.int32))
        return batch

    def exposures(self) -> Iterator[ExposureChunk]:
        """Each ends where its rows or one of its tables is full."""
        history = self.history
        rows = self._most_rows
        edges, lags = rows // _ROWS_AN_EDGE, rows // _ROWS_A_LAG
        for kind, events in self._by_type():
            entries = history.edge_row[events] >= 0, history.remaining[events] < history.reach[1]
            before = [np.r_[0, np.cumsum(has_entry)] for has_entry in entries]
            start = 0
            while start < len(events):
                ends = (
                    np.searchsorted(count, count[start] + room - 1, "right") - 1
                    for count, room in zip(before, (edges, lags), strict=True)
                )
                chosen = events[start : min(start + rows, *ends)]
                exact = history.exposure(chosen)
                exposure = Exposure(
                    _padded(exact.edge_row, rows),
                    _padded(exact.lag_row, rows),
                    _padded(exact.edge_weights, edges),
                    exact.radii,
                    _padded(exact.lags, lags),
                )
                weight = 1.0 * (np.arange(rows) < len(chosen))
                yield ExposureChunk(
                    kind, _padded(chosen, rows), *jax.device_put((weight, exposure))
                )
                start += len(chosen)

    def excitations(self, model: Hawkes, batches: Sequence[Batch]) -> Iterator[Taylor]:
        """Each batch's `Excitation`, about the model's shape parameters."""
        shape = self.shape(model)
        space, time = self._curves(model, "density")
        nothing = jax.device_put(np.zeros((derivative_count(len(shape)), self.types, self.rows)))
        for batch in batches:
            total = nothing
            for parents, source in zip(batch.parents, batch.sources, strict=True):
                curves = space(parents.distance), time(parents.lag)
                productivity = self._productivity_of(source)
                excitation = Excitation(*curves, productivity, parents, self.types, self.rows)
                total = quickly_compiled(add_excitation)(total, excitation, shape)
                if not all(self._is_traceable) or productivity is not None:
                    total.block_until_ready()  # or the host would queue up all the chunks' arrays
            yield Taylor(shape, total)

    def offspring(
        self, model: Hawkes, chunks: Sequence[ExposureChunk]
    ) -> Float[np.ndarray, "types derivatives"]:
        """The derivatives of the sum of `Offspring` over each type's events."""
        shape = self.shape(model)
        space, time = self._curves(model, "within")
        totals = np.zeros((len(model.ratios), derivative_count(len(shape))))
        for kind, events, weight, exposure in chunks:
            curves = space(exposure.radii), time(exposure.lags)
            offspring = Offspring(*curves, self._productivity_of(events), exposure)
            totals[kind] += np.asarray(quickly_compiled(sum_offspring)(offspring, weight, shape))
        return totals

    def _productivity_of(self, events: Int[np.ndarray, "*n"] | None) -> Productivity | None:
        return jax.tree.map(lambda array: array.take(events), self._productivity)

    def _curves(self, model: Hawkes, quantity: Quantity) -> list[Callable[[ArrayLike], Curve]]:
        """For space and for time, what gives the curve for a chunk's distances or lags."""

        def source(kernel: Kernel, is_traceable: bool) -> Callable[[ArrayLike], Curve]:
            if not is_traceable:
                return lambda at: QuadraticCurve.of(kernel, quantity, np.asarray(at))
            curve = KernelCurve.of(kernel, quantity)
            return lambda at: curve

        return list(map(source, (model.space, model.time), self._is_traceable))


def shared_places(batches: Sequence[Batch]) -> tuple[int, float]:
    """How many events have a parent at their very place; and if any do, the next distance."""
    count = 0
    nearest = np.inf
    for batch in batches:
        children = [np.zeros(0, np.int32)]
        for parents in batch.parents:
            is_shared = (np.asarray(parents.distance) == 0) & (np.asarray(parents.lag) > 0)
            children.append(np.asarray(parents.child)[is_shared.any(axis=1)])
        count += len(np.unique(np.concatenate(children)))
    for parents in (parents for batch in batches for parents in batch.parents if count):
        distance = np.asarray(parents.distance)
        nearest = np.min(distance, initial=nearest, where=distance > 0)
    return count, float(nearest)


def _padded(array: AnyArray, length: int) -> np.ndarray:
    """With its first entry repeated at its end."""
    padded = np.empty((length, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    padded[len(array) :] = array[0]
    return padded


def add_excitation(
    total: Float[Array, "derivatives types rows"], excitation: Excitation, shape: Shape
) -> Float[Array, "derivatives types rows"]:
    return total + derivatives_of(excitation, shape)


def sum_offspring(
    offspring: Offspring, weight: Float[Array, " rows"], shape: Shape
) -> Float[Array, " derivatives"]:
    return derivatives_of(lambda shape: (weight * offspring(shape)).sum(), shape)
