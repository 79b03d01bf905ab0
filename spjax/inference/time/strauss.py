"""The pseudolikelihood of a Strauss process in space and time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from spjax.bounds import check_limit
from spjax.errors import InputError, check_choice, check_number, counted
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.time.domain import SpaceTime
from spjax.geometry.time.pairs import TimedPairs, pairs_between
from spjax.geometry.time.period import Period, rounding_note
from spjax.inference.engine.likelihood import Matrix
from spjax.inference.engine.objectives import PoissonObjective
from spjax.inference.engine.panels import RowLikelihood
from spjax.inference.estimates import Estimates
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.latent.sparse_rows import sparse
from spjax.inference.time.method import TimeMethod, estimates_from
from spjax.inference.time.rows import Rows
from spjax.models.base import Model
from spjax.models.frames import ModelFrame
from spjax.models.layout import Layout
from spjax.models.time.strauss import SpaceTimeStrauss

_PLACES_A_POINT = 32
_MOST_PLACES = 1 << 19


@dataclass(frozen=True, kw_only=True)
class SpaceTimePseudolikelihood(TimeMethod):
    """Maximise the pseudolikelihood of a `SpaceTimeStrauss` model. It is that model's default.

    The standard errors allow for the interaction, by the variance of the innovations.

    Args:
        edge: `"border"` sets aside the points and the places within reach of the window's edge or
            of the period's ends, whose neighbours may be unseen. `"none"` keeps them all.
        border: That border's distance and time, if not the interaction's own `r` and `lag`.
        max_steps: The most steps that the solver may take.

    Example:
        >>> model = sp.Gibbs("1", sp.SpaceTimeStrauss(r=0.5, lag=3))
        >>> truth = sp.Gibbs(0.1, sp.SpaceTimeStrauss(r=0.5, lag=3, gamma=0.3))
        >>> fires = sp.simulate(key, truth, window, period=(0, 100))
        >>> sp.fit(model, fires, sp.SpaceTimePseudolikelihood(edge="none")).converged
        True
    """

    edge: Literal["border", "none"] = "border"
    border: tuple[float, float] | None = None

    title: ClassVar[str] = "maximum pseudolikelihood"
    objective: ClassVar[str] = "Log pseudolikelihood"
    serves: ClassVar[str] = "sp.Gibbs with sp.SpaceTimeStrauss"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("edge correction in space and time", self.edge, ("border", "none"))
        if self.border is None:
            return
        if self.edge != "border" or np.shape(self.border) != (2,):
            raise InputError('border is a distance and a time, and goes with edge="border".')
        widths = tuple(check_number("border", own, zero=True) for own in self.border)
        object.__setattr__(self, "border", widths)

    @staticmethod
    def suits(model: Model) -> bool:
        return isinstance(model.point_interaction, SpaceTimeStrauss)

    def widths(self, model: Any) -> tuple[float, float]:
        own = float(model.interaction.r), float(model.interaction.lag)
        return (0.0, 0.0) if self.edge == "none" else self.border or own

    def quadrature(self, model: Model, frame: ModelFrame, refinements: int) -> Quadrature:
        domain: Any = frame.patterns.window
        r, lag = self.widths(model)
        if 2 * lag >= domain.period.length:
            raise InputError(f'A border of {lag:g} leaves none of the period. Use edge="none".')
        if r or lag:
            period = Period(np.add(domain.period, [lag, -lag]), domain.period.origin)
            domain = SpaceTime(domain.window.erode(r) if r else domain.window, period)
        places = np.clip(_PLACES_A_POINT * frame.patterns.counts.max(), 1 << 14, _MOST_PLACES)
        resolution = Resolution(tiles=int(places) << 2 * refinements, nodes=1)
        return Quadrature(frame.predictors.over(domain), domain, resolution)

    def quads(
        self, model: Model, frames: Sequence[ModelFrame], refinements: int = 0
    ) -> list[QuadScheme]:
        """Each pattern has its own neighbours, and so its own rows."""
        shared = super().quads(model, frames, refinements)
        return [
            quad.of_fits(np.array([k]), len(quad.patterns))
            for quad in shared
            for k in range(len(quad.patterns))
        ]

    def started(self, model: Any, quads: Sequence[QuadScheme]) -> Model:
        return model.started()

    def rows(self, layout: Layout[Any], quads: Sequence[QuadScheme]) -> Rows:
        return _CountedRows(layout, quads)

    def solved(self, rows: Any, key: PRNGKeyArray | None, *, variance: bool) -> Estimates:
        start = rows.start()
        start[rows.column] = -0.5
        found = rows.maximised(_Pseudolikelihood(rows), start, self.max_steps)
        r, lag = self.widths(rows.layout.template)
        edge = "none" if self.edge == "none" else f"a border of {r:g} in space and {lag:g} in time"
        estimates = estimates_from(rows, found, "innovation variance", {"Edge correction": edge})
        repeats = sum(len(own.xy) - len(np.unique(own.xy, axis=0)) for own in rows.quads)
        latent: Any = estimates.fits.latent
        doubts = [] if rows.basis.latent or found.pinned.any() else list(latent[0].notes)
        if rows.tick > float(rows.layout.template.interaction.lag) / 50:
            doubts.append(rounding_note(rows.tick, "which can pass for inhibition, or hide it"))
        if repeats:
            doubts.append(
                f"{counted(repeats, 'point')} repeat another's place and time, which hides "
                "inhibition. Remove duplicates, or use sp.jitter if the values are rounded."
            )
        estimates.fits.doubts[0] = " ".join(doubts)
        return estimates


class _CountedRows(Rows):
    """With each row's number of neighbours in the column of gamma.

    Attributes:
        close: which nodes (rows) are near which points (columns).
    """

    def __init__(self, layout: Layout[Any], quads: Sequence[QuadScheme]) -> None:
        super().__init__(layout, quads)
        interaction = layout.template.interaction
        reach = float(interaction.r), float(interaction.lag)
        self.column = int(np.argmin(layout.in_trend))
        self.pairs = 0
        at_nodes = []
        at_points = []
        blocks = []
        for quad in quads:
            every = quad.patterns.xy
            nodes = quad.quadrature.tiling.xy
            marks = len(quad.quadrature.predictors.marks[0])
            share = min(np.pi * reach[0] ** 2 * 2 * reach[1] / quad.patterns.window.area, 1)
            size = share * len(every) * len(nodes) * marks
            check_limit("pairs", size, f"About {size:,.0f} pairs of a node and a point", "Lower r")
            near = TimedPairs.join(pairs_between(nodes, every, *reach))
            close = sparse().csc_array(
                (np.ones(len(near.i)), (near.i, near.j)), (len(nodes), len(every))
            )
            at_nodes += [close.sum(axis=1)] * marks
            blocks.append(sparse().vstack([close[:, np.flatnonzero(quad.used)]] * marks))
            near = TimedPairs.join(pairs_between(quad.xy, every, *reach))
            at_points.append(np.bincount(near.i, minlength=len(quad.xy)) - 1)
            self.pairs += int(quad.used[near.j].sum()) - len(quad.xy)
        self.close = sparse().block_diag(blocks, "csr")
        self.nodes.matrix[:, self.column] = np.concatenate(at_nodes)
        self.points.matrix[:, self.column] = np.concatenate(at_points)


class _Pseudolikelihood(RowLikelihood):
    def __init__(self, rows: _CountedRows) -> None:
        super().__init__(PoissonObjective(), rows.panels(), rows.layout)
        self.rows = rows

    def excess(self) -> Matrix:
        """What close pairs add to the score's variance (Coeurjolly & Rubak 2013).

        One point of each pair is integrated over the nodes, which stays stable as gamma nears zero.
        """
        rows = self.rows
        unit = np.eye(rows.width)[rows.column]
        (crowded,) = np.nonzero(rows.nodes.matrix[:, rows.column])
        without = rows.nodes.matrix[crowded] - unit
        mass = rows.weight[crowded] * np.exp(without @ self.value + rows.nodes.offset[crowded])
        cross = (rows.close[crowded] @ rows.points.matrix).T @ (mass[:, None] * without)
        gamma = np.exp(self.value[rows.column])
        return (1 - gamma) * (cross + cross.T) / 2 + rows.pairs * np.outer(unit, unit)
