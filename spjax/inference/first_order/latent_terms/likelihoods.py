"""The first-order likelihoods of a formula with latent terms, on sparse rows.

The columns are the working vector, and then each latent term's own splines or levels.
"""

import abc
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from spjax._jax.arrays import namespace
from spjax.inference.engine.likelihood import Matrix, Moments, Vector
from spjax.inference.engine.objectives import LogisticObjective, Objective, PoissonObjective
from spjax.inference.engine.panels import DesignMatrix, Panels, RowLikelihood, Terms
from spjax.inference.first_order.data.discretise import checked_design
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.innovation import (
    ClosePairs,
    close_pair_variance,
    hard_core_variance,
)
from spjax.inference.first_order.kernel import poisson_start
from spjax.inference.first_order.latent_terms.sparse_rows import FrameRows, local_design, sparse
from spjax.inference.first_order.trend_rows import node_sites, poisson_sites
from spjax.models.base import Model
from spjax.models.formula import Formula
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.base import LatentTerm, parameters_of
from spjax.models.formula.latent.random_effects import largest_random_effect
from spjax.models.layout import Layout

BARRED = -10.0  # a log factor this low acts as a hard core
LOG_STRIDE = 0.7  # a tangent is trusted while no parameter doubles
_MOST_DENSE = 512  # columns, up to which dense products are quicker than sparse ones
_STEEPEST = 20.0  # a start with a coefficient past this has run off, and is not used again


def first_start(
    layout: Layout[Model], terms: Sequence[LatentTerm], level: Any, trend: Formula | None = None
) -> tuple[Vector, Vector]:
    """A constant trend and no interaction, unless the model has values that are fair to use.

    Args:
        trend: what holds any variances and effects, if the layout's own does not.
    """
    xp = namespace(level)
    given = layout.start(-10)
    holder: Any = trend or layout.template.trend
    size = sum(term.size for term in terms)
    value = xp.append(poisson_start(layout, given, level), xp.zeros(size))
    variances = xp.array([holder.variances.get(name, np.nan) for name in parameters_of(terms)])
    modes = holder.latent.modes if holder.latent else None
    if modes is not None and len(modes) == size:
        is_fair = xp.abs(given).max(initial=0) < _STEEPEST
        value = xp.where(is_fair, xp.append(given, modes), value)
    return value, variances


class FormulaLikelihood(RowLikelihood):
    """The loss over all the frames.

    Attributes:
        known_excess: the score's excess variance, if it is known beforehand.
        is_streamed: whether its terms are made a block at a time, and so need never all be held.
    """

    is_streamed = False

    def __init__(
        self, objective: Objective, layout: Layout[Model], terms: Sequence[LatentTerm]
    ) -> None:
        self.width = layout.size + sum(term.width for term in terms)
        transform = _transform(layout.size, terms)
        self._is_sparse = largest_random_effect(terms, _MOST_DENSE) is not None
        super().__init__(objective, self._panels(()), layout, transform)
        self.known_excess: Matrix | None = None
        self.is_built = False

    def _panels(self, blocks: Iterable[Terms]) -> Panels:
        return Panels(blocks, self.width, is_sparse=self._is_sparse)

    @abc.abstractmethod
    def terms(self, value: Vector) -> Iterator[Terms]:
        """The rows, a block at a time. If log λ is not linear, they are its tangent at `value`."""

    @abc.abstractmethod
    def level(self) -> float:
        """The log of the mean intensity, apart from any offset."""

    @property
    def peak(self) -> float:
        """The largest log λ at a point, if an interaction's nodes must be judged by it."""
        return -np.inf

    def moments(self, value: Vector) -> Moments:
        if not self.is_built:
            self.panels = self._panels(self.terms(value))
            self.is_built = True
        return super().moments(value)

    def streamed_moments(self, value: Vector) -> Moments:
        """`moments`, for which no more than one block of rows is held."""
        coefficients = self.on_columns(value)
        loss, score, information = self._panels(()).moments(self.objective, coefficients)
        for block in self.terms(value):
            part = self._panels([block]).moments(self.objective, coefficients)
            loss += part.loss
            score += part.score
            information += part.information
        return self.pulled_back(Moments(loss, score, information))

    def excess(self) -> Matrix | None:
        return self.known_excess


def _transform(fixed: int, terms: Sequence[LatentTerm]) -> "DesignMatrix | None":
    if all(term.transform is None for term in terms):
        return None
    identity = sparse().eye_array
    blocks = [identity(term.width) if term.transform is None else term.transform for term in terms]
    transform = sparse().block_diag([identity(fixed), *blocks], "csr")
    return transform.toarray() if transform.shape[0] <= _MOST_DENSE else transform


class TrendLikelihood(FormulaLikelihood):
    """The Poisson likelihood on a midpoint quadrature, whose nodes do not depend on the points."""

    is_streamed = True

    def __init__(self, basis: Basis, layout: Layout[Model], quads: Sequence[QuadScheme]) -> None:
        super().__init__(PoissonObjective(), layout, basis.latent)
        self._basis = basis
        self._quads = quads

    def terms(self, value: Vector) -> Iterator[Terms]:
        for sites, weight, count in poisson_sites(self._quads):
            design = checked_design(self._basis, sites, np.flatnonzero(count))
            matrix = local_design(
                design.matrix, self._basis.latent, sites, len(self.upper), self.width
            )
            yield Terms(matrix, design.offset, weight, count)

    def level(self) -> float:
        points = sum(len(quad.owner) for quad in self._quads)
        exposure = 0.0
        for quad in self._quads:
            sites, area = node_sites(quad.quadrature)
            offset = self._basis.evaluate(sites)[1] if self._basis.offsets else 0
            exposure += len(quad.patterns) * np.sum(area * np.exp(offset))
        return float(np.log(max(points, 0.5) / exposure))


class DiscretisedLikelihood(FormulaLikelihood):
    """A pseudolikelihood or a logistic likelihood, on nodes that each pattern has to itself."""

    def __init__(self, frames: Sequence[FrameRows], terms: Sequence[LatentTerm]) -> None:
        layout = frames[0].layout
        is_logistic = frames[0].log_rho is not None
        super().__init__(LogisticObjective() if is_logistic else PoissonObjective(), layout, terms)
        self._frames = frames
        self._factors = np.pad(layout.factors, (0, self.width - layout.size))
        self._is_linear = all(frame.is_linear for frame in frames)
        is_curved = ~layout.in_trend & (not self._is_linear)
        self.stride = np.minimum(layout.stride, np.where(is_curved, LOG_STRIDE, np.inf))

    def terms(self, value: Vector) -> Iterator[Terms]:
        self._points = []
        self._pairs = []
        for frame in self._frames:
            log_rho = frame.log_rho
            points = frame.points(value)
            self._points.append(points)
            nodes = []
            for rows in frame.nodes(value):
                nodes += [rows] * (frame.data.links is not None)
                weight = rows.weight * (np.asarray(rows.cores) == 0)
                if log_rho is None:
                    yield Terms(rows.matrix, rows.offset, weight)
                else:  # the odds are λ / ρ, and each dummy point is one trial
                    yield Terms(rows.matrix, rows.offset - log_rho, np.sign(weight))
            trials = 0.0 if log_rho is None else points.weight
            yield Terms(points.matrix, points.offset - (log_rho or 0), trials, points.weight)
            if frame.data.links is not None:
                self._pairs.append(ClosePairs(points, *frame.links(value), nodes, log_rho))

    def moments(self, value: Vector) -> Moments:
        self.is_built &= self._is_linear
        return super().moments(value)

    def level(self) -> float:
        points = sum(frame.data.points.weight.sum() for frame in self._frames)
        exposure = sum(frame.data.exposure.sum() for frame in self._frames)
        return float(np.log(max(points, 0.5) / exposure))

    @property
    def peak(self) -> float:
        coefficients = self.on_columns(self.value)
        logs = (rows.offset + rows.matrix @ coefficients for rows in self._points)
        return max(float(log.max(initial=-np.inf)) for log in logs)

    def excess(self) -> Matrix | None:
        if not self._pairs:
            return self.known_excess
        coefficients = self.on_columns(self.value)
        barred = self._factors & (coefficients < BARRED)
        total = np.zeros((self.width, self.width))
        for pairs in self._pairs:
            parts = [close_pair_variance(pairs, coefficients)]
            for rows in pairs.nodes:
                parts.append(hard_core_variance(rows, coefficients, barred, pairs.log_rho))
            for part in parts:
                if part is not None:
                    entries = part.tocoo()
                    np.add.at(total, (entries.row, entries.col), entries.data)
        return total if self.transform is None else self.transform.T @ total @ self.transform
