"""The normalising constants in a Gibbs likelihood, under each treatment of the edge."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spjax.errors import InputError
from spjax.estimation.plot import Plot
from spjax.geometry.window import Window
from spjax.models.gibbs import Gibbs
from spjax.simulation.ensemble import Points
from spjax.simulation.intensity import Intensity
from spjax.simulation.target import Target


class Piece(NamedTuple):
    """`weight` × the log constant of `target`, plus the log density under it of each of `seen`."""

    target: Target
    weight: float
    seen: list[Points]

    @property
    def start(self) -> Points:
        return self.seen[0] if self.seen else (self.target.given[0][:0], np.zeros(0))


def pieces_of(
    model: Gibbs, plots: Sequence[Plot], margin: float | None = None, reach: float | None = None
) -> list[Piece]:
    """Points that a plot does not count are conditioned on, as are a hierarchy's earlier types.

    Args:
        margin: how far the process goes on, unseen, beyond each window.
        reach: the furthest that the interaction will ever reach.
    """
    interaction, pieces = model.interaction, []
    reach = float(interaction.reach) if reach is None else reach
    for plot in plots:
        patterns, own, domain = plot.patterns, plot.scheme.landscape, plot.scheme.domain
        if (margin or domain is not patterns.window) and any(
            part.needs_walls for part in interaction.parts
        ):
            raise InputError("Ord's tiles end at the window's edge. Use edge=\"none\".")
        if margin and (interaction.hierarchy or domain.dimension != 2 or not plot.used.all()):
            raise InputError(
                'edge="missing" needs a plane window, covariates at every point, and a model that '
                'is not hierarchical. Use edge="border".'
            )
        whole = domain.grown(margin) if margin else domain
        landscape, codes = (
            own.over(whole),
            [(own.types or ()).index(t) for t in interaction.hierarchy],
        )
        for level, code in enumerate(codes or [None]):
            activity = Intensity(model.trend, landscape, only=code)
            target, alone = (
                Target(
                    model, activity, plot.edge == "periodic", (patterns.xy[:0], np.zeros(0)), None
                ),
                [],
            )
            free = plot.used & (code is None or plot.mark == code)
            acting = ~free & (code is None or np.isin(plot.mark, codes[: level + 1]))
            acting &= _within(whole, patterns.xy, reach)
            for k in range(len(patterns)):
                seen, given = (
                    _points(plot, rows & (patterns.owner == k)) for rows in (free, acting)
                )
                if len(given[0]):
                    pieces.append(Piece(replace(target, given=given), -1.0, [seen]))
                else:
                    alone.append(seen)
            pieces += [Piece(target, -float(len(alone)), alone)] * bool(alone)
        if margin:
            rim = Intensity(model.trend, landscape.over(whole.difference(domain)))
            near = _within(rim.window, patterns.xy, reach)
            for k in range(len(patterns)):
                given = _points(plot, near & (patterns.owner == k))
                pieces.append(Piece(Target(model, rim, False, given, None), 1.0, []))
    return pieces


def _points(plot: Plot, rows: np.ndarray) -> Points:
    return plot.patterns.xy[rows], plot.mark[rows].astype(float)


def _within(window: Window, xy: np.ndarray, reach: float) -> np.ndarray:
    return window.contains(xy) | (window.distance_to_boundary(xy) <= 1.0005 * reach)
