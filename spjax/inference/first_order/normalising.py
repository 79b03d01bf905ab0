"""The normalising constants in a Gibbs likelihood, under each treatment of the edge."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spjax.errors import InputError
from spjax.geometry.window import Window
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.models.gibbs.process import Gibbs
from spjax.simulation.chains.ensemble import Points
from spjax.simulation.chains.target import Target
from spjax.simulation.direct.intensity import Intensity


class NormalisingConstant(NamedTuple):
    """`weight` × the log constant of `target`, plus the log density under it of each of `seen`."""

    target: Target
    weight: float
    seen: list[Points]

    @property
    def start(self) -> Points:
        return self.seen[0] if self.seen else (self.target.given[0][:0], np.zeros(0))


def constants_of(
    model: Gibbs,
    quads: Sequence[QuadScheme],
    margin: float | None = None,
    reach: float | None = None,
) -> list[NormalisingConstant]:
    """Points that a scheme does not count are conditioned on, as are a hierarchy's earlier types.

    Args:
        margin: how far the process goes on, unseen, beyond each window.
        reach: the furthest that the interaction will ever reach.
    """
    interaction = model.interaction
    constants = []
    reach = float(interaction.reach) if reach is None else reach
    for quad in quads:
        patterns = quad.patterns
        of_frame = quad.quadrature.predictors
        domain = quad.quadrature.domain
        if (margin or domain is not patterns.window) and any(
            part.needs_walls for part in interaction.parts
        ):
            raise InputError("Ord's tiles end at the window's edge. Use edge=\"none\".")
        if margin and (interaction.hierarchy or domain.dimension != 2 or not quad.used.all()):
            raise InputError(
                'edge="missing" needs a plane window, covariates at every point, and a model that '
                'is not hierarchical. Use edge="border".'
            )
        whole = domain.grown(margin) if margin else domain
        predictors = of_frame.over(whole)
        codes = [(of_frame.types or ()).index(t) for t in interaction.hierarchy]
        for level, code in enumerate(codes or [None]):
            activity = Intensity(model.trend, predictors, only=code)
            target = Target(
                model, activity, quad.edge.is_periodic, (patterns.xy[:0], np.zeros(0)), None
            )
            alone = []
            free = quad.used & (code is None or quad.mark == code)
            acting = ~free & (code is None or np.isin(quad.mark, codes[: level + 1]))
            acting &= _within(whole, patterns.xy, reach)
            for k in range(len(patterns)):
                seen, given = (
                    _points(quad, rows & (patterns.owner == k)) for rows in (free, acting)
                )
                if len(given[0]):
                    constants.append(
                        NormalisingConstant(replace(target, given=given), -1.0, [seen])
                    )
                else:
                    alone.append(seen)
            constants += [NormalisingConstant(target, -float(len(alone)), alone)] * bool(alone)
        if margin:
            rim = Intensity(model.trend, predictors.over(whole.difference(domain)))
            near = _within(rim.window, patterns.xy, reach)
            for k in range(len(patterns)):
                given = _points(quad, near & (patterns.owner == k))
                constants.append(
                    NormalisingConstant(Target(model, rim, False, given, None), 1.0, [])
                )
    return constants


def _points(quad: QuadScheme, rows: np.ndarray) -> Points:
    return quad.patterns.xy[rows], quad.mark[rows].astype(float)


def _within(window: Window, xy: np.ndarray, reach: float) -> np.ndarray:
    return window.contains(xy) | (window.distance_to_boundary(xy) <= 1.0005 * reach)
