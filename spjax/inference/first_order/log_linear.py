"""One log-linear likelihood or pseudolikelihood, as rows for the engine.

A row holds a site's trend columns and interaction statistics. The host takes Newton's steps, so
nothing is compiled for the formula or for the size of the data.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spjax._jax.processes import devices
from spjax.inference.engine import panels
from spjax.inference.engine.objectives import PoissonObjective
from spjax.inference.first_order.data.arrays import QuadratureData, Terms, Variance
from spjax.inference.first_order.data.innovation import Slopes, point_sums
from spjax.inference.first_order.kernel import horizon_of
from spjax.models.base import Model
from spjax.models.contracts import is_users
from spjax.models.formula.formula import Design
from spjax.models.layout import Layout
from spjax.numerics.newton import Fallback, Solution, minimise
from spjax.numerics.ragged import bucket

_FEWEST_COLUMNS = 8  # one kernel then serves all small formulas
_MOST_VALUES = 1 << 25  # beyond this, a copy of the design costs more than compiling


def linear_coefficients(
    layout: Layout[Model], table: Any
) -> tuple[Float[np.ndarray, "q p"], Float[np.ndarray, " q"]] | None:
    """For a log-linear interaction with this table, the `selection` and the `constant`."""
    # Each entry has a value of its own here, so a coefficient shows which entry it is.
    probe = -np.sqrt(np.arange(layout.size) + 2.1) / max(layout.size, 1)
    coefficients = np.zeros(0)
    if table is not None:
        interaction: Any = layout.model(probe, smooth=True).point_interaction
        if not all(table.cached) or any(map(is_users, interaction.parts)):
            return None
        coefficients = np.concatenate([part.coefficients for part in interaction.parts])
    selection = np.abs(coefficients[:, None] - probe) < 1e-12
    constant = np.where(selection.any(axis=1), 0, coefficients)
    is_linear = np.array_equal(selection.any(axis=0), ~layout.in_trend)
    if not (is_linear and np.isin(constant, [0, -np.inf]).all()):
        return None
    return selection.astype(float), constant


class LogLinear(NamedTuple):
    """One fit whose interaction's coefficients are `selection` @ the working vector + `constant`.

    Attributes:
        constant: 0, or a hard core's -inf.
    """

    layout: Layout[Model]
    data: "_Flat"
    selection: Float[np.ndarray, "q p"]
    constant: Float[np.ndarray, " q"]

    @classmethod
    def of(cls, layout: Layout[Model], batch: QuadratureData) -> "LogLinear | None":
        """The one fit of a batch, if this kernel serves it."""
        is_plain = type(batch) is QuadratureData and batch.table is None
        if not (is_plain and isinstance(batch.sites, Design) and len(batch.exposure) == 1):
            return None
        values = batch.nodes.weight.size * bucket(layout.size + 1, _FEWEST_COLUMNS)
        if not layout.size or values > _MOST_VALUES or len(devices()) > 1:
            return None
        linear = linear_coefficients(layout, batch.nodes.neighbours)
        return linear and cls(layout, _end_to_end(batch), *linear)

    def _rows(self, terms: Terms, *, with_trend: bool = True) -> Slopes:
        """The terms' columns, and their log λ at a working vector of zero without hard cores."""
        design = self.data.sites
        columns = np.zeros((self.layout.size, len(terms.weight)))
        log = np.zeros(len(terms.weight))
        if terms.neighbours is not None:
            columns = self.selection.T @ terms.neighbours.T
        if with_trend:
            for column, values in zip(columns, design.matrix.T, strict=False):
                column += values.take(terms.site)
            log = design.offset.take(terms.site)
        return Slopes(log, columns.T)

    def _cores(self, terms: Terms, hard: Bool[np.ndarray, " q"]) -> np.ndarray | int:
        """How many hard cores reach each site."""
        return terms.neighbours[:, hard].sum(axis=1) if hard.any() else 0

    def minimise(
        self, start: np.ndarray, fallback: Fallback, max_steps: int
    ) -> tuple[Solution, Variance, np.ndarray]:
        """As `solve_quadratures`, without the leading axis."""
        layout = self.layout
        terms = self.data.nodes
        rows = self._rows(terms)
        is_open = self._cores(terms, self.constant == -np.inf) == 0
        weight = self.data.points.weight
        points = self._rows(self.data.points)
        at_nodes = panels.Terms(rows.gradient, rows.log, weight=terms.weight * is_open)
        # The points' terms are linear, so one row holds their sum.
        offset = weight @ np.where(weight != 0, points.log, 0)
        at_points = panels.Terms((weight @ points.gradient)[None], offset, count=1.0)
        both = panels.Panels([at_nodes, at_points], layout.size)
        solution = minimise(
            lambda value: both.moments(PoissonObjective(), value),
            start,
            np.full(layout.size, -np.inf),
            layout.upper,
            max_steps=max_steps,
            stride=layout.stride,
            fallback=fallback,
            horizon=horizon_of(layout),
            rounding=1e-13 * weight.sum(),
        )
        zeros = np.zeros_like(solution.hessian)
        if self.data.links is None:
            return solution, Variance(solution.hessian, zeros, zeros), np.array(-np.inf)
        with np.errstate(all="ignore"):
            points = _at(points, solution.value)
            change = _at(self._rows(self.data.links, with_trend=False), solution.value)
            of_points, pairs = point_sums(points, weight, self.data.links, change, lambda log: 1.0)
            pairs += self._forbidden(rows, solution)
        return (
            solution,
            Variance(of_points, pairs, zeros),
            points.log[weight > 0].max(initial=-np.inf),
        )

    def _forbidden(self, rows: Slopes, solution: Solution) -> Float[np.ndarray, "p p"]:
        """What hard cores add to the variance, as in `pair_terms`."""
        free = ~(self.layout.factors & (solution.drift < -0.1))
        hard = (self.constant == -np.inf) | (self.selection @ ~free > 0)
        if not hard.any():
            return np.zeros_like(solution.hessian)
        cores = self._cores(self.data.nodes, hard)
        weight = self.data.nodes.weight * ((cores >= 1) & (cores < 2))
        nodes = panels.Panels([panels.Terms(rows.gradient, rows.log, weight)], len(free))
        information = nodes.moments(PoissonObjective(), solution.value * free).information
        return information * np.outer(free, free)


def _at(rows: Slopes, value: Float[np.ndarray, " p"]) -> Slopes:
    return rows._replace(log=rows.log + rows.gradient @ value)


class _Flat(NamedTuple):
    """One fit's arrays, with its replicates end to end. Each `neighbours` is plain statistics."""

    sites: Design
    nodes: Terms
    points: Terms
    links: Terms | None


def _end_to_end(batch: Any) -> _Flat:
    def flat(terms: Terms, stride: int) -> Terms:
        first = stride * np.arange(terms.site.shape[1]).reshape(-1, *[1] * (terms.site.ndim - 2))
        site = (terms.site[0] + first).reshape(-1, *terms.site.shape[3:])
        table = terms.neighbours and terms.neighbours.statistics.reshape(len(site), -1)
        return Terms(site, terms.weight.ravel(), table)

    matrix = batch.sites.matrix
    sites = matrix.shape[2]
    return _Flat(
        sites=Design(matrix.reshape(batch.sites.offset.size, -1), batch.sites.offset.ravel()),
        nodes=flat(batch.nodes, sites),
        points=flat(batch.points, sites),
        links=batch.links and flat(batch.links, batch.points.weight.shape[2]),
    )
