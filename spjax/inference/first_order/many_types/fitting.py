"""A fit of `MultitypeStrauss` or `MultitypeGeyer` to many points or many types."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from spjax.errors import InputError
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.window import Window
from spjax.inference.engine.likelihood import Matrix, Vector
from spjax.inference.estimates import COARSE, Estimates, PerFit, repeated
from spjax.inference.first_order.block_variance import FEWEST_BLOCKS, Blocks
from spjax.inference.first_order.data.arrays import with_start
from spjax.inference.first_order.data.quad_scheme import QuadScheme, omissions
from spjax.inference.first_order.data.shared_counts import Rings
from spjax.inference.first_order.innovation import ClosePairs, close_pair_variance
from spjax.inference.first_order.many_types.counts import Counter, RingCounter, SaturationCounter
from spjax.inference.first_order.many_types.table import Table
from spjax.inference.latent.search import Found, maximised
from spjax.inference.latent.sparse_rows import SparseRows, sparse
from spjax.models.base import Model
from spjax.models.formula import Formula
from spjax.models.frames import ModelFrame, basis_over
from spjax.models.gibbs.interactions.multitype import MultitypeStrauss
from spjax.models.gibbs.interactions.multitype_geyer import MultitypeGeyer
from spjax.models.layout import Layout
from spjax.numerics.axis import Axis
from spjax.numerics.linear import sandwich
from spjax.progress import bar

_MANY_POINTS = 3000
_MANY_TYPES = 8
_LINES_IN_RADIUS = 12
_FINER = 3
_MOST_EVENTS = 2e7
_NO_PAIR = -700.0
_LEAST_RATIO = 0.25
_MOST_LEVERAGE = 0.75


def serves(model: Model, frames: Sequence[ModelFrame]) -> bool:
    """Whether the model's pseudolikelihood is one `Table`."""
    interaction: Any = model.point_interaction
    is_strauss = type(interaction) is MultitypeStrauss and not np.any(interaction.hard_core)
    windows = [frame.patterns.window for frame in frames]
    return (
        (is_strauss or type(interaction) is MultitypeGeyer)
        and isinstance(model.trend, Formula)
        and not (model.has_latent_terms or model.has_strength)
        and all(isinstance(own, Window) and own.dimension == 2 for own in windows)
    )


def suits(method: Any, model: Model, frames: Sequence[ModelFrame]) -> bool:
    """Whether a fit is so large that it should take this path, and has no option that bars it."""
    is_default = method.edge in ("border", "none") and method.grid is method.dummy is None
    if not (is_default and method.weighting == "midpoint" and serves(model, frames)):
        return False
    points = sum(len(frame.patterns.xy) for frame in frames)
    types = len(frames[0].predictors.types or ())
    return types >= _MANY_TYPES or points * max(types, 2) >= 2 * _MANY_POINTS


class Problem:
    """The patterns, their counters and their blocks, from which tables of any fineness are made."""

    def __init__(
        self, method: Any, model: Model, frames: Sequence[ModelFrame], side: float | None = None
    ) -> None:
        interaction: Any = model.point_interaction
        self.method = method
        self.quads = []
        for patterns, predictors in frames:
            resolution = Resolution.default(1, smooth=predictors.is_smooth)
            quadrature = Quadrature(predictors, method.domain(model, patterns.window), resolution)
            self.quads.append(QuadScheme(patterns, quadrature, method.edge_correction))
        if not any(quad.used.any() for quad in self.quads):
            raise InputError("No point is left to fit: all lie in the border, or lack a covariate.")
        self.basis: Any = basis_over(model, [quad.quadrature for quad in self.quads])
        self.layout = Layout(with_start(model, ("", self.basis), 0.0))
        self.blocks = Blocks(self.quads, float(interaction.reach))
        self.is_saturated = isinstance(interaction, MultitypeGeyer)
        rings: Any = None if self.is_saturated else Rings(interaction.started())
        self.patterns: list[tuple[QuadScheme, int, Counter, list[Axis]]] = []
        for quad, axes in zip(self.quads, self.blocks.axes, strict=True):
            if side is not None:
                domain = quad.quadrature.domain
                cells = np.maximum(np.round(domain.sides / side), 1).astype(int)
                axes = list(map(Axis.regular, domain.lower, domain.upper, cells))
            for number in range(len(quad.patterns)):
                own = quad.patterns.owner == number
                given = quad.patterns.xy[own], quad.mark[own]
                counter = (
                    SaturationCounter(interaction, *given)
                    if self.is_saturated
                    else RingCounter(rings, *given)
                )
                self.patterns.append((quad, number, counter, axes))
        shortest = min(quad.quadrature.domain.sides.min() for quad in self.quads)
        self.spacing = min(float(np.min(interaction.r)) / _LINES_IN_RADIUS, shortest / 16)
        self._length = 4 * sum(own[2].discs.radius.sum() for own in self.patterns)
        self.spacing = max(self.spacing, min(self._length / _MOST_EVENTS, 3 * self.spacing))

    def table(self) -> Table:
        return Table(self.basis, self.layout.size, self.patterns, self.spacing)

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
        own: Any = {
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
            **own | given,
        )
        return Estimates(self.layout, np.ones(len(value), bool), fits, omissions(self.quads))


def solved(table: Table, start: Vector, held: Bool[np.ndarray, " p"], max_steps: int) -> Found:
    table.held = held
    return maximised(table, (), {}, (start, np.zeros(0)), max_steps)


def poisson_fit(table: Table, basis: Any, max_steps: int) -> Vector:
    value, _ = table.start(basis)
    table.tolerance = 1e-2
    found = solved(table, value, np.arange(len(value)) >= len(basis.names), max_steps)
    del table.tolerance
    return found.value


def estimate(method: Any, model: Model, frames: Sequence[ModelFrame]) -> Estimates:
    problem = Problem(method, model, frames)
    value = None
    with bar(desc="Fitting", unit="stage") as progress:
        while True:
            table = problem.table()
            progress.update()
            _, never = table.start(problem.basis)
            if value is None:
                value = poisson_fit(table, problem.basis, method.max_steps)
                # A factor that meets no area either is not zero, but unknown.
                is_unknown = never & (table.moments(value, curved=False).score < 1e-6)
                value[never & ~is_unknown] = _NO_PAIR
            found = solved(table, value, never, method.max_steps)
            value = found.value
            progress.update()
            covariance, vague, how, doubt = _errors(problem, table, found, never)
            other = _on_half_the_lines(table, found, never)
            errors = np.sqrt(np.diag(covariance))
            is_rough = (np.abs(other - value) > COARSE * errors)[
                (errors > 0) & (found.drift == 0)
            ].any()
            progress.update()
            if not (found.converged and is_rough and problem.refined()):
                break
    unknown = never & (value > _NO_PAIR)
    return problem.estimates(
        value,
        loss=np.array([found.moments.loss]),
        converged=np.array([found.converged]),
        drift=np.where(never & ~unknown, -1.0, found.drift)[None],
        covariance=covariance[None],
        information=found.moments.information[None],
        vague=(vague + np.diag(unknown))[None],
        refined=other[None],
        settings=repeated(problem.settings() | {"Standard errors": how}, 1),
        doubts=np.array([doubt], object),
    )


def _on_half_the_lines(table: Table, found: Found, held: Bool[np.ndarray, " p"]) -> Vector:
    """The estimate, moved by its likely error. That falls as the 3/2 power of the spacing."""
    table.weigh(np.ones(table.blocks), (2, 0))
    score = table.moments(found.value, curved=False).score
    table.weigh(np.ones(table.blocks))
    move = np.zeros(len(score))
    move[~held] = found.conditional.fixed_covariance @ score[~held]
    return found.value - move / math.sqrt(7)


def _errors(
    problem: Problem, table: Table, found: Found, held: Bool[np.ndarray, " p"]
) -> tuple[Matrix, Matrix, str, str]:
    """The covariance, the directions that have none, how it was found, and any doubt about it."""
    free = np.ix_(~held, ~held)
    information = found.moments.information[free]
    inverse, unseen = (
        own[0] for own in sandwich(information[None], 0, np.zeros((1, len(information)), bool))
    )
    covariance, vague = np.zeros((2, len(held), len(held)))
    vague[free] = unseen
    variance = information + _pair_variance(problem, table, found.value, held)[free]
    has_failed = not _is_positive(variance - _LEAST_RATIO * information, np.diag(information))
    how = "innovation variance"
    doubt = ""
    own = inverse @ variance @ inverse
    if has_failed and problem.blocks.count >= FEWEST_BLOCKS:
        score, diagonal = (one[:, ~held] for one in table.by_block(found.value))
        leverage = diagonal / np.maximum(np.diag(information), 1e-300)
        moves = score / (1 - np.minimum(leverage, _MOST_LEVERAGE)) @ inverse
        moves = moves[score.any(axis=1)]
        moves -= moves.mean(axis=0)
        own = moves.T @ moves * (1 - 1 / len(moves))
        how = f"a jackknife over {problem.blocks.count} blocks, as the innovation variance is small"
    elif has_failed:
        doubt = (
            "The innovation variance is too small to believe, and the window has too few blocks to "
            "replace it, so the standard errors may be too small. Use fewer types, or sp.bootstrap."
        )
    if has_failed:  # a pair that few blocks inform is no better known than independence makes it
        own += np.diag(np.maximum(np.diag(inverse - own), 0))
    covariance[free] = own
    return covariance, vague, how, doubt


def _is_positive(matrix: Matrix, diagonal: Float[np.ndarray, " p"]) -> bool:
    try:
        np.linalg.cholesky(matrix + np.diag(1e-9 * diagonal + 1e-6))
    except np.linalg.LinAlgError:
        return False
    return True


def _pair_variance(
    problem: Problem, table: Table, value: Vector, held: Bool[np.ndarray, " p"]
) -> Matrix:
    """What close pairs add to the score's variance."""
    rows = []
    first = 0
    fixed = len(problem.basis.names)
    for quad, number, counter, _ in problem.patterns:
        used = quad.used[quad.patterns.owner == number]
        i, j, changes = counter.links(used)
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
    points = SparseRows(table.points, table.offset, np.ones(len(table.offset)))
    return close_pair_variance(ClosePairs(points, ends, change, [], None), value * ~held).toarray()
