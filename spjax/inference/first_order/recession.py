"""Test a solver's verdict against the data: does the loss really fall for ever that way?

A *direction of recession* raises log λ at no quadrature node. If it leaves log λ at the points as
it is, the likelihood rises to a limit. If it raises their sum, the likelihood has no bound.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax.inference.first_order.data.arrays import QuadratureData
from spjax.inference.first_order.kernel import call_padded, map_fits, under_variant
from spjax.models.base import Model
from spjax.models.layout import Layout
from spjax.numerics.newton import Solution

_FAR_BACK = 25.0  # the solver stops about 20 units along a direction of recession
_NO_CHANGE = 1e-3  # in log λ, relative to the largest change along a direction

_NO_MAXIMUM = "The {objective} has no maximum: it rises without bound as these estimates run off. "
_FULL_WINDOW = (
    "The points' neighbourhoods are more extreme than that of any place open to a new point, as "
    "when a hard core leaves few gaps, or every point is duplicated. Use a smaller radius or "
    "fewer interaction parameters, or sp.MonteCarloMLE."
)
_PAST_THE_NODES = (
    "The trend's terms are more extreme at the points than at any quadrature point. Drop the "
    "term, or use a finer grid."
)
_EXTREME = (
    "Every point in the likelihood lies where a combination of these terms is at its extreme. So "
    "the estimates run off together, and the fitted conditional intensity falls to zero on "
    "{share} of the window. Use another radius or fewer terms."
)
_NO_DUMMY_POINTS = (
    "These terms single out a place that has points but no dummy points, so its fitted intensity "
    "is infinite. Pass a larger grid=, or use the default method."
)
_IN_THE_BORDER = (
    "No point in the likelihood has such a neighbour, so the fit has a hard core there. Points in "
    'the border that the edge correction sets aside do have one. Try edge="none", or a larger '
    "radius."
)
NO_START = "The loss is not finite at the starting values. Give others."
_STALLED = (
    "No step lowers the loss, though the score is not zero. Give other starting values, or "
    "simplify the model."
)
_RUNAWAY = (
    "The estimates ran away, and no direction of recession was found to explain it. Check the "
    "units, or simplify the model."
)


class Changes(NamedTuple):
    """What one unit along a direction does to log λ.

    Attributes:
        rise, fall: the most that it goes up, and down, at a node.
        emptied: the share of the nodes' weight where it goes down.
        gain, lift: the mean change at the points, and the most that it goes up at one.
        exchange: the largest change at a point from the interaction's entries alone.
        felt: the largest change anywhere on going a long way back.
    """

    rise: Any
    fall: Any
    emptied: Any
    gain: Any
    lift: Any
    exchange: Any
    felt: Any


def changes_along(model: Model, batch: tuple[Array, Array, QuadratureData, Any]) -> Changes:
    """For each (value, direction, data, variant) of a batch."""

    def one(fit: tuple[Array, Array, QuadratureData, Any]) -> Changes:
        value, direction, data, variant = fit
        layout = Layout(under_variant(model, variant))
        moves = jnp.stack([0 * direction, direction, -_FAR_BACK * direction])
        moves = jnp.vstack([moves, jnp.where(layout.in_trend, 0, direction)])
        logs = map_fits(lambda move: data.every_log(layout.model(value + move, smooth=True)), moves)
        nodes, weight, points, counted, _ = logs
        node_change = jnp.where((weight > 0) & jnp.isfinite(nodes[0]), nodes - nodes[0], 0)
        point_change = jnp.where(counted > 0, points - points[0], 0)
        fall = -node_change[1].min()
        return Changes(
            rise=node_change[1].max(),
            fall=fall,
            emptied=weight[0] @ (node_change[1] < -_NO_CHANGE * fall) / weight[0].sum(),
            gain=point_change[1] @ counted[0] / jnp.maximum(counted[0].sum(), 1),
            lift=point_change[1].max(),
            exchange=jnp.abs(point_change[3]).max(),
            felt=jnp.maximum(jnp.abs(node_change[2]).max(), jnp.abs(point_change[2]).max()),
        )

    return map_fits(one, batch)


def vanishing(
    model: Model, layout: Layout[Model], solution: Solution, data: QuadratureData, variants: Any
) -> Bool[np.ndarray, "fits p"]:
    """The factors that were still falling at the horizon, and that no point's intensity has.

    A statistic that tapers to nothing, such as an area of overlap, nears its limit too slowly for
    the solver to get there.
    """
    falling = layout.factors & (solution.drift < 0) & (solution.value < -_FAR_BACK)
    falling &= ~solution.converged[:, None]
    if not falling.any():
        return falling
    direction = -falling.astype(float)
    change = call_padded(changes_along, model, (solution.value, direction, data, variants))
    return falling & (change.exchange < 1e-9)[:, None]


def check_verdicts(
    model: Model,
    layout: Layout[Model],
    solution: Solution,
    data: QuadratureData,
    variants: Any,
    max_steps: int,
) -> tuple[Solution, np.ndarray]:
    """`solution` with only the drift that the data bear out, and each fit's cause of trouble or "".

    A plain limit gets no cause here, since the estimates that run off show it: a part of the
    window with no points, or a distance with no pair.

    Args:
        model: the compiled form of the layout's.
    """
    causes = np.full(len(solution.loss), "", object)
    stopped_early = ~solution.converged & (solution.steps < max_steps)
    causes[stopped_early] = np.where(np.isfinite(solution.loss), _STALLED, NO_START)[stopped_early]
    # A user's own arrays have no known scale, so their drift only withholds standard errors.
    drifting = solution.drift[:, ~layout.opaque].any(axis=1)
    if not drifting.any():
        return solution, causes

    length = np.abs(solution.drift).max(axis=1, keepdims=True)
    direction = solution.drift / np.where(length > 0, length, 1)
    change = call_padded(changes_along, model, (solution.value, direction, data, variants))
    slack = _NO_CHANGE * np.maximum(np.maximum(change.fall, np.abs(change.gain)), 0.1)
    recedes = (change.rise <= slack) & (change.gain >= -slack) & (change.felt > _NO_CHANGE)
    unbounded = drifting & recedes & ~solution.converged & (change.gain > slack)
    limit = drifting & recedes & solution.converged
    causes[drifting & ~solution.converged] = _RUNAWAY

    interacts = (np.abs(direction[:, ~layout.in_trend]) > _NO_CHANGE).any(axis=1)
    causes[unbounded & interacts] = _NO_MAXIMUM.format(objective="pseudolikelihood") + _FULL_WINDOW
    causes[unbounded & ~interacts] = _NO_MAXIMUM.format(objective="likelihood") + _PAST_THE_NODES
    attracts = (direction[:, layout.factors] > _NO_CHANGE).any(axis=1)
    entangled = attracts | (change.exchange > slack)
    for row in np.flatnonzero(limit & entangled):
        causes[row] = _EXTREME.format(share=f"{100 * change.emptied[row]:.3g}%")
    causes[limit & ~entangled & (change.lift > slack)] = _NO_DUMMY_POINTS

    drift = np.where(unbounded[:, None], direction, solution.drift)
    drift[drifting & ~(limit | unbounded)] = 0
    return solution._replace(drift=drift), causes


def pairs_in_the_border(
    model: Model, value: np.ndarray, barred: Bool[np.ndarray, "fits p"], whole: QuadratureData
) -> np.ndarray:
    """For each fit, a cause if its `barred` factors meet a pair in the `whole` window."""
    direction: Float[np.ndarray, "fits p"] = -barred.astype(float)
    change = call_padded(changes_along, model, (value, direction, whole, None))
    return np.where(change.exchange > _NO_CHANGE, _IN_THE_BORDER, "").astype(object)
