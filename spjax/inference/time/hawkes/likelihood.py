"""The Hawkes likelihood with its score and information, on the host.

All is differentiated by hand but the kernels, whose few parameters take central differences. So a
user's kernel needs only its profile, and nothing is compiled.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.inference.engine.likelihood import Likelihood, Matrix, Moments, Vector
from spjax.inference.time.hawkes.history import History
from spjax.inference.time.rows import Rows
from spjax.models.layout import Layout
from spjax.models.time.kernels import Kernel

_STEP = 2e-4
_BLOCK = 1 << 15
_LEAST_CURVATURE = 0.05


class Jet(NamedTuple):
    """Values, with their derivatives in a kernel's working parameters."""

    value: Float[np.ndarray, " m"]
    slope: list[np.ndarray]
    bend: dict[tuple[int, int], np.ndarray]

    def take(self, rows: Any) -> "Jet":
        bend = {pair: own[rows] for pair, own in self.bend.items()}
        return Jet(self.value[rows], [own[rows] for own in self.slope], bend)


class Stencil:
    """A kernel, and copies of it a small step away."""

    def __init__(self, kernel: Kernel) -> None:
        layout = Layout(kernel)
        centre = layout.vector()
        steps = _STEP * np.eye(layout.size)
        self.centre = kernel
        self.sides = {
            (a, b): [
                layout.model(centre + sign * (steps[a] + (a != b) * steps[b]), smooth=True)
                for sign in (1, -1)
            ]
            for a, b in itertools.combinations_with_replacement(range(layout.size), 2)
        }

    def jet(self, function: Callable[[Kernel], Any]) -> Jet:
        value = np.asarray(function(self.centre))
        slope = []
        bend = {}
        for (a, b), kernels in self.sides.items():
            up, down = (np.asarray(function(kernel)) for kernel in kernels)
            bend[a, b] = (up + down - 2 * value) / _STEP**2
            slope += [(up - down) / (2 * _STEP)] * (a == b)
        for a, b in (pair for pair in self.sides if pair[0] != pair[1]):
            bend[a, b] = (bend[a, b] - bend[a, a] - bend[b, b]) / 2
        return Jet(value, slope, bend)


class Terms:
    """Products branching[cell] × productivity × space × time, and their derivatives.

    Attributes:
        slopes: in all the parameters that follow the branching ratios.
    """

    def __init__(
        self, factor: Vector, cell: np.ndarray, cells: int, matrix: Matrix, space: Jet, time: Jet
    ) -> None:
        self.factor = factor
        self.cell = cell
        self.cells = cells
        self.matrix = matrix
        self.space = space
        self.time = time
        self.but_space = factor * time.value
        self.but_time = factor * space.value
        self.value = self.but_space * space.value
        self.slopes = [self.value * column for column in matrix.T]
        self.slopes += [self.but_space * own for own in space.slope]
        self.slopes += [self.but_time * own for own in time.slope]

    def _by_cell(self, values: Vector) -> Vector:
        return (
            np.bincount(self.cell, values, self.cells)
            if self.cells > 1
            else values.sum(keepdims=True)
        )

    def gradients(self, group: np.ndarray, groups: int) -> Float[np.ndarray, "groups q"]:
        """Of the sum in each group."""
        place = group * self.cells + self.cell if self.cells > 1 else group
        ratios = np.bincount(place, self.value, groups * self.cells).reshape(groups, self.cells)
        return np.column_stack([ratios, *(np.bincount(group, own, groups) for own in self.slopes)])

    def hessian(self, weight: Vector) -> Matrix:
        """Of the weighted sum."""
        cells = self.cells
        first = cells + self.matrix.shape[1]
        second = first + len(self.space.slope)
        upper = np.zeros((cells + len(self.slopes),) * 2)
        upper[:cells, :cells] = np.diag(self._by_cell(weight * self.value))
        for k, slope in enumerate(self.slopes, cells):
            weighted = weight * slope
            upper[:cells, k] = self._by_cell(weighted)
            upper[cells:first, k] = weighted @ self.matrix
        for start, others, own in (
            (first, self.but_space, self.space),
            (second, self.but_time, self.time),
        ):
            for (a, b), bend in own.bend.items():
                upper[start + a, start + b] = (weight * others) @ bend
        for (a, one), (b, other) in itertools.product(
            enumerate(self.space.slope, first), enumerate(self.time.slope, second)
        ):
            upper[a, b] = (weight * self.factor * one) @ other
        return np.triu(upper) + np.triu(upper, 1).T


class HawkesRows(Likelihood):
    """∫ λ - Σ log λ(event), where λ is the background plus what the earlier events add.

    Attributes:
        least_sigma: sigma is held once it falls to this.
        background: at the last value, each event's chance of being in the background.
        is_concave: whether the log likelihood curved downward in every direction there.
    """

    def __init__(self, rows: Rows, history: History, least_sigma: float) -> None:
        self.rows = rows
        self.history = history
        self.least_sigma = least_sigma
        self.upper = rows.layout.upper
        self.stride = rows.layout.stride
        self.own = np.flatnonzero(~rows.layout.in_trend)
        self.has_collapsed = False
        self.tolerance = 1e-3 if rows.basis.latent else 1e-5

    def _blocks(self) -> Iterator[tuple[slice, slice]]:
        """Some events, with their pairs."""
        child = self.history.child
        count = len(self.history.code)
        cuts = np.unique(np.r_[child[::_BLOCK], np.arange(0, count, _BLOCK), count])
        ends = np.searchsorted(child, cuts.astype(child.dtype))
        for events, pairs in zip(itertools.pairwise(cuts), itertools.pairwise(ends), strict=True):
            yield slice(*events), slice(*pairs)

    def moments(self, value: Vector) -> Moments:
        rows = self.rows
        history = self.history
        model = rows.layout.model(value[: rows.layout.size], smooth=True)
        self.has_collapsed |= bool(model.sigma < self.least_sigma)
        self.held = self.has_collapsed & np.equal(rows.layout.names, "sigma")
        space = Stencil(model.space)
        time = Stencil(model.time)
        ratios = np.ravel(model.ratios)
        productivity = history.productivity(model)
        own = np.ix_(self.own, self.own)

        mass = rows.mass(value)
        root = rows.nodes.matrix * np.sqrt(mass)[:, None]
        metric = root.T @ root
        expected = self._expected(ratios, productivity, space, time)
        loss = mass.sum() + expected.value.sum()
        score = mass @ rows.nodes.matrix
        score[self.own] = expected.gradients(np.zeros(len(expected.value), int), 1)[0]
        bends = np.zeros(metric.shape)
        bends[own] = expected.hessian(np.ones(len(expected.value)))

        self.background = np.exp(rows.points.matrix @ value + rows.points.offset)
        for events, pairs in self._blocks():
            parent = history.parent[pairs]
            child = history.child[pairs] - events.start
            cell = history.cell[pairs]
            terms = Terms(
                ratios[cell] * productivity[parent],
                cell,
                len(ratios),
                history.matrix[parent],
                space.jet(lambda kernel, at=history.distance[pairs]: kernel.density(at)),
                time.jet(lambda kernel, at=history.lag[pairs]: kernel.density(at)),
            )
            excited = terms.gradients(child, events.stop - events.start)
            intensity = self.background[events] + excited[:, : len(ratios)].sum(axis=1)
            self.background[events] /= intensity
            design = rows.points.matrix[events]
            gradient = design * self.background[events, None]
            bends -= design.T @ gradient
            gradient[:, self.own] = excited / intensity[:, None]
            bends[own] -= terms.hessian(1 / intensity[child])
            metric += gradient.T @ gradient
            score -= gradient.sum(axis=0)
            loss -= np.log(intensity).sum()
        if not np.isfinite(loss + score.sum() + bends.sum() + metric.sum()):
            return Moments(np.inf, score, metric)
        information = metric + bends
        metric[self.own, self.own] += expected.value.sum()
        return Moments(float(loss), score, self._made_convex(information, metric))

    def _expected(
        self, ratios: Vector, productivity: Vector, space: Stencil, time: Stencil
    ) -> Terms:
        """Each event's mean number of offspring that could be seen, of each type."""
        history = self.history
        types = round(len(ratios) ** 0.5)
        parent = np.repeat(np.arange(len(history.code)), types)
        cell = (history.code[:, None] * types + np.arange(types)).ravel()
        lags, which = np.unique(history.remaining, return_inverse=True)
        return Terms(
            ratios[cell] * productivity[parent],
            cell,
            len(ratios),
            history.matrix[parent],
            space.jet(history.inside).take(parent),
            time.jet(lambda kernel: kernel.within(lags)).take(which[parent]),
        )

    def _made_convex(self, information: Matrix, metric: Matrix) -> Matrix:
        """Turn over each negative curvature, as measured in a positive `metric`."""
        scale = 1 / np.sqrt(np.where(np.diag(metric) > 0, np.diag(metric), np.inf))
        spectrum, vectors = np.linalg.eigh(metric * np.outer(scale, scale))
        white = scale[:, None] * vectors[:, spectrum > 1e-10] / np.sqrt(spectrum[spectrum > 1e-10])
        curvatures, directions = np.linalg.eigh(white.T @ information @ white)
        is_negative = curvatures < -1e-7
        self.is_concave = not is_negative.any()
        raised = np.maximum(-curvatures, _LEAST_CURVATURE) - curvatures
        loads = metric @ white @ directions[:, is_negative]
        return information + (loads * raised[is_negative]) @ loads.T
