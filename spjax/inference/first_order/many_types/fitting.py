"""A fit of `MultitypeStrauss` or `MultitypeGeyer` to many points or many types."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from spjax.bounds import check_limit
from spjax.errors import InputError
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.window import Window
from spjax.inference.engine.laplace.search import Optimum, maximise_marginal
from spjax.inference.engine.likelihood import Matrix, Vector
from spjax.inference.estimates import COARSE, Estimates, PerFit, repeated
from spjax.inference.first_order.block_variance import (
    FEWEST_BLOCKS,
    Blocks,
    has_failed,
    jackknife,
    withheld,
)
from spjax.inference.first_order.data.arrays import with_start
from spjax.inference.first_order.data.discretise import checked_design
from spjax.inference.first_order.data.quad_scheme import QuadScheme, omissions
from spjax.inference.first_order.data.shared_counts import Rings
from spjax.inference.first_order.innovation import ClosePairs, close_pair_variance
from spjax.inference.first_order.latent_terms.sparse_rows import SparseRows, sparse
from spjax.inference.first_order.many_types.counts import Counter, RingCounter, SaturationCounter
from spjax.inference.first_order.many_types.nodes import SweptNodes
from spjax.inference.first_order.many_types.table import Columns, Points, Table
from spjax.models.base import Model
from spjax.models.formula import Formula
from spjax.models.formula.basis import Basis
from spjax.models.frames import ModelFrame, basis_over, share_of
from spjax.models.gibbs.interactions.multitype import MultitypeStrauss
from spjax.models.gibbs.interactions.multitype_geyer import MultitypeGeyer
from spjax.models.layout import Layout
from spjax.numerics.axis import Axis
from spjax.numerics.linear import sandwich
from spjax.progress import bar

_MANY_POINTS = 3000
_MANY_TYPES = 8  # with this many, or so many points, the sweep is used
_LINES_IN_RADIUS = 12  # of the sweep, which is exact along each line
_FINER = 3  # an odd factor, for each refinement of the lines
_MOST_EVENTS = 2e7
_MATRICES = 20  # dense ones, at a fit's peak. The default limit so allows about 100 types.
_NO_PAIR = -700.0  # the log of a factor that is zero, just short of underflow
_NO_MASS = 1e-6  # in expected points
_LENGTHS = (0, 0.5, 1)  # of the first step, which ignores how the pairs overlap
_ROUGH = 1e-2  # the tolerance of a fit that only starts another
_BY_INNOVATIONS = "innovation variance"


def serves(model: Model, frames: Sequence[ModelFrame]) -> bool:
    """Whether the model's pseudolikelihood is one `Table`."""
    interaction: Any = model.point_interaction
    is_strauss = type(interaction) is MultitypeStrauss and not np.any(interaction.hard_core)
    windows = [frame.patterns.window for frame in frames]
    return (
        (is_strauss or type(interaction) is MultitypeGeyer)
        and isinstance(model.trend, Formula)
        and not (model.has_latent_terms or model.has_strength)
        and all(isinstance(window, Window) and window.dimension == 2 for window in windows)
    )


def suits(method: Any, model: Model, frames: Sequence[ModelFrame]) -> bool:
    """Whether a fit is so large that it should take this path, and has no option that bars it."""
    is_default = method.edge in ("border", "none") and method.grid is method.dummy is None
    if not (is_default and method.weighting == "midpoint" and serves(model, frames)):
        return False
    points = sum(len(frame.patterns.xy) for frame in frames)
    types = len(frames[0].predictors.types or ())
    return types >= _MANY_TYPES or points * max(types, 2) >= 2 * _MANY_POINTS


class Pattern(NamedTuple):
    """One of a scheme's patterns, with the axes of its blocks."""

    quad: QuadScheme
    number: int
    counter: Counter
    axes: list[Axis]

    @property
    def used(self) -> Bool[np.ndarray, " n"]:
        return self.quad.used[self.quad.patterns.owner == self.number]

    def nodes(self, spacing: float) -> SweptNodes:
        return SweptNodes.of(self.quad.quadrature, self.counter, spacing, self.axes)

    def points(self, basis: Basis, size: int) -> Points:
        quad, number, counter, (across, up) = self
        used = self.used
        code = counter.code[used]
        sites = quad.sites.take(quad.owner == number).with_marks(code.astype(np.int32))
        design = checked_design(basis, sites, np.arange(len(code)))
        counts = counter.at_points()[np.flatnonzero(used)].tocoo()
        statistic = counter.statistic[code[counts.row], counts.col]
        kept = statistic >= 0
        entries = counts.row[kept], len(basis.names) + statistic[kept]
        matrix = sparse().csr_array((counts.data[kept], entries), shape=(len(code), size))
        trend = sparse().csr_array(design.matrix)
        trend.resize(matrix.shape)
        x, y = counter.xy[used].T
        return Points(matrix + trend, design.offset, up.locate(y) * len(across) + across.locate(x))


class Problem:
    """The patterns, their counters and their blocks, from which tables of any fineness are made.

    Args:
        side: that of the blocks, which by default suit a jackknife.
        empty: whether there may be no point in the likelihood.
    """

    def __init__(
        self,
        method: Any,
        model: Model,
        frames: Sequence[ModelFrame],
        side: float | None = None,
        *,
        empty: bool = False,
    ) -> None:
        interaction: Any = model.point_interaction
        self.method = method
        self.quads = []
        for patterns, predictors in frames:
            resolution = Resolution.default(1, smooth=predictors.is_smooth)
            quadrature = Quadrature(predictors, method.domain(model, patterns.window), resolution)
            self.quads.append(QuadScheme(patterns, quadrature, method.edge_correction))
        if not (empty or any(quad.used.any() for quad in self.quads)):
            raise InputError("No point is left to fit: all lie in the border, or lack a covariate.")
        self.basis: Any = basis_over(model, [quad.quadrature for quad in self.quads])
        self.layout = Layout(with_start(model, ("", self.basis), 0.0))
        self.blocks = Blocks(self.quads, float(interaction.reach))
        self.is_saturated = isinstance(interaction, MultitypeGeyer)
        rings: Any = None if self.is_saturated else Rings(interaction.started())
        self.patterns: list[Pattern] = []
        for quad, axes in zip(self.quads, self.blocks.axes, strict=True):
            if side is not None:
                domain = quad.quadrature.domain
                cells = np.maximum(np.round(domain.sides / side), 1).astype(int)
                axes = list(map(Axis.regular, domain.lower, domain.upper, cells))
            for number in range(len(quad.patterns)):
                in_pattern = quad.patterns.owner == number
                given = quad.patterns.window, quad.patterns.xy[in_pattern], quad.mark[in_pattern]
                counter = (
                    SaturationCounter(interaction, *given)
                    if self.is_saturated
                    else RingCounter(rings, *given)
                )
                self.patterns.append(Pattern(quad, number, counter, axes))
        shortest = min(quad.quadrature.domain.sides.min() for quad in self.quads)
        self.spacing = min(float(np.min(interaction.r)) / _LINES_IN_RADIUS, shortest / 16)
        self._length = 4 * sum(pattern.counter.discs.radius.sum() for pattern in self.patterns)
        self.spacing = max(self.spacing, min(self._length / _MOST_EVENTS, 3 * self.spacing))

    @cached_property
    def _columns(self) -> tuple[Columns, np.ndarray]:
        return Columns.of(
            self.basis, self.quads, self.patterns[0].counter.statistic, self.layout.size
        )

    @cached_property
    def points(self) -> Points:
        parts = []
        first_block = 0
        for pattern in self.patterns:
            matrix, offset, block = pattern.points(self.basis, self.layout.size)
            parts.append((matrix, offset, first_block + block))
            first_block += math.prod(map(len, pattern.axes))
        matrices, offsets, blocks = zip(*parts, strict=True)
        return Points(
            sparse().vstack(matrices, "csr"), np.concatenate(offsets), np.concatenate(blocks)
        )

    def table(self) -> Table:
        columns, first_sites = self._columns
        first_sites = np.repeat(first_sites, [len(quad.patterns) for quad in self.quads])
        parts = []
        for pattern, first_site in zip(self.patterns, first_sites, strict=True):
            nodes = pattern.nodes(self.spacing)
            parts.append(nodes._replace(site=first_site + nodes.site))
        return Table(columns, SweptNodes.join(parts), self.points)

    def refined(self) -> bool:
        """Draw the lines closer, if that can be afforded."""
        is_affordable = _FINER * self._length / self.spacing <= _MOST_EVENTS
        self.spacing /= _FINER if is_affordable else 1
        return is_affordable

    def settings(self) -> dict[str, str]:
        lines = self.method.settings(self.layout.template, self.quads)
        return lines | {"Quadrature": f"exact along lines {self.spacing:.3g} apart"}

    def estimates(self, value: Vector, **given: Any) -> Estimates:
        """One fit, which by default has converged inside the range and has no errors."""
        zeros = np.zeros((1, len(value), len(value)))
        defaults: Any = {
            "converged": np.ones(1, bool),
            "drift": np.zeros((1, len(value))),
            "covariance": np.full_like(zeros, np.nan),
            "information": zeros,
            "vague": zeros,
            "refined": np.full((1, len(value)), np.nan),
            "settings": repeated(self.settings(), 1),
            "doubts": np.array([""], object),
        }
        fits = PerFit(
            value=value[None].copy(),
            pinned=np.zeros((1, len(value)), int),
            noise=zeros,
            loss_error=np.zeros(1),
            refined_loss=np.full(1, np.nan),
            used=np.array([sum(quad.counts.sum() for quad in self.quads)]),
            left_out=np.array([sum(quad.left_out.sum() for quad in self.quads)]),
            **defaults | given,
        )
        return Estimates(self.layout, np.ones(len(value), bool), fits, omissions(self.quads))


def maximise(table: Table, start: Vector, held: Bool[np.ndarray, " p"], max_steps: int) -> Optimum:
    table.held = held
    return maximise_marginal(table, (), {}, (start, np.zeros(0)), max_steps)


def poisson_fit(table: Table, basis: Basis, max_steps: int) -> Vector:
    """The estimate under no interaction, roughly."""
    fixed = len(basis.names)
    value = np.zeros(table.size)
    if fixed:
        poisson = table.of_trend(fixed)
        poisson.tolerance = _ROUGH
        start = basis.unit * poisson.level()
        value[:fixed] = maximise(poisson, start, np.zeros(fixed, bool), max_steps).value
    return value


def start_of(
    problem: Problem, table: Table
) -> tuple[Vector, Bool[np.ndarray, " p"], Bool[np.ndarray, " p"]]:
    """Where to search from; the pairs of types that are never close; and those that could be.

    The last have a factor of zero. For the others no place is near enough, so theirs is unknown.
    """
    value = poisson_fit(table, problem.basis, problem.method.max_steps)
    never = ~problem.layout.in_trend & (table.total == 0)
    loss, score, information = table.moments(value)
    expected = score + table.total
    barred = never & (expected >= _NO_MASS)
    value[barred] = _NO_PAIR
    # Newton's first step is about observed / expected - 1, which overshoots far for a type that
    # clusters. Iterative scaling takes its log, over the statistic's typical size.
    moves = ~problem.layout.in_trend & ~never & (expected >= _NO_MASS)
    step = np.zeros(len(value))
    size = np.diag(information)[moves] / expected[moves]
    step[moves] = np.log(table.total[moves] / expected[moves]) / size
    with np.errstate(over="ignore", invalid="ignore"):
        losses = [loss, *(table.loss(value + length * step) for length in _LENGTHS[1:])]
    value += _LENGTHS[np.nanargmin(losses)] * step
    return value, never, barred


def estimate(method: Any, model: Model, frames: Sequence[ModelFrame]) -> Estimates:
    with bar(desc="Fitting", unit="stage") as progress:
        return _estimated(Problem(method, model, frames), True, progress.update)


def _estimated(problem: Problem, variance: bool, progress: Callable[[], Any]) -> Estimates:
    """Without `variance` there are no errors, and so no check of the quadrature."""
    if not len(problem.points.block):
        return problem.estimates(
            np.zeros(problem.layout.size), loss=np.full(1, np.nan), converged=np.zeros(1, bool)
        )
    size = problem.layout.size
    what = f"A fit of {size:,} parameters, which holds {_MATRICES} matrices of their pairs,"
    check_limit("design", _MATRICES * size**2, what, "Merge the rare types, or leave them out")
    table = problem.table()
    value, never, barred = start_of(problem, table)
    errors: dict[str, Any] = {}
    while True:
        optimum = maximise(table, value, never, problem.method.max_steps)
        value = optimum.value
        progress()
        if not variance:
            break
        covariance, slope, vague, how = _errors(problem, table, optimum, never, barred)
        other = _on_half_the_lines(table, optimum, never)
        errors = {
            "covariance": covariance[None],
            "information": slope[None],
            "vague": (vague + np.diag(never & ~barred))[None],
            "refined": other[None],
            "settings": repeated(problem.settings() | {"Standard errors": how}, 1),
        }
        variances = np.diag(covariance)
        has_error = (variances > 0) & (optimum.drift == 0)
        is_rough = ((other - value) ** 2 > COARSE**2 * variances)[has_error].any()
        progress()
        if not (optimum.converged and is_rough and problem.refined()):
            break
        table = problem.table()
    return problem.estimates(
        value,
        loss=np.array([optimum.moments.loss]),
        converged=np.array([optimum.converged]),
        drift=np.where(barred, -1.0, optimum.drift)[None],
        **errors,
    )


def estimate_each(
    method: Any, models: Sequence[Model], frames: Sequence[ModelFrame], fits: int, *, variance: bool
) -> Estimates:
    """Fit i under model v is row v × `fits` + i. The kernel takes chunks, so they go one by one."""
    each = [share_of(frames, fit, fits) for fit in range(fits)]
    parts = [
        _estimated(Problem(method, model, share, empty=True), variance, lambda: None)
        for model in models
        for share in each
    ]
    return Estimates.join(parts, np.arange(len(parts)))


def _on_half_the_lines(table: Table, optimum: Optimum, held: Bool[np.ndarray, " p"]) -> Vector:
    """The estimate, moved by its likely error. That falls as the 3/2 power of the spacing."""
    table.weigh(np.ones(table.blocks), (2, 0))
    score = table.moments(optimum.value, curved=False).score
    table.weigh(np.ones(table.blocks))
    move = np.zeros(len(score))
    move += score @ optimum.conditional.covariance(with_fixed=True)
    return optimum.value - move / math.sqrt(7)


def _errors(
    problem: Problem,
    table: Table,
    optimum: Optimum,
    held: Bool[np.ndarray, " p"],
    barred: Bool[np.ndarray, " p"],
) -> tuple[Matrix, Matrix, Matrix, str]:
    """The covariance, the score's slope, the directions that have no variance, and the method."""
    fixed = held[None]
    slope, excess = innovation_variance(problem, table, optimum.value, barred)
    covariance, vague = sandwich(slope[None], excess[None], fixed)
    if not (optimum.converged and has_failed(covariance, slope[None], fixed)[0]):
        return covariance[0], slope, vague[0], _BY_INNOVATIONS
    if problem.blocks.count < FEWEST_BLOCKS:
        return withheld(covariance, slope[None], fixed)[0], slope, vague[0], _BY_INNOVATIONS
    hessian = optimum.moments.information
    inverse = sandwich(hessian[None], 0, fixed)[0][0]
    covariance = jackknife(table.by_block(optimum.value), table.blocks, inverse)
    return covariance, hessian, vague[0], problem.blocks.description


def innovation_variance(
    problem: Problem, table: Table, value: Vector, barred: Bool[np.ndarray, " p"]
) -> tuple[Matrix, Matrix]:
    """A₁ and A₂ + A₃ of `data/innovation.py`."""
    rows = []
    first = 0
    fixed = len(problem.basis.names)
    for pattern in problem.patterns:
        used = pattern.used
        i, j, changes = pattern.counter.links(used)
        place = first + np.cumsum(used) - 1
        changes.resize(len(i), table.size - fixed)
        rows.append(
            (place[i], place[j], sparse().hstack([sparse().csr_array((len(i), fixed)), changes]))
        )
        first += used.sum()
    u, v, changes = zip(*rows, strict=True)
    ends = np.array([np.concatenate(u), np.concatenate(v)])
    change = SparseRows(
        sparse().vstack(changes, "csr"), np.zeros(ends.shape[1]), np.ones(ends.shape[1])
    )
    matrix, offset, _ = table.points
    points = SparseRows(matrix, offset, np.ones(len(offset)))
    excess = close_pair_variance(ClosePairs(points, ends, change, [], None), value).toarray()
    if barred.any():
        excess += table.hard_core_variance(value, barred)
    return (matrix.T @ matrix).toarray(), excess
