"""The covariance of a two-step estimate, in which the second step feels the first's error."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from spjax._jax.arrays import AnyArray, namespace, record
from spjax.geometry.pairs.ripley import smoothed
from spjax.inference.second_order.cells import Rings
from spjax.inference.second_order.clustered_variance import total_variance
from spjax.inference.second_order.criteria import STEPS, influence
from spjax.inference.second_order.intensity_grid import IntensityGrid, PairInfluence
from spjax.models.capabilities import HasPairCorrelation
from spjax.numerics.linear import scaled_inverse

_UNIT = np.arange(1, STEPS + 1) / STEPS


@record
class PairSummary:
    """What one window's pairs add to the curve that a criterion has `observed`.

    Attributes:
        weight: a pair's in each ring, apart from its points' own weights.
        half_width: the kernel's, for g.
        statistic: `"K"` and `"g"` have even rings, and `"counts"` has `lattice.EDGES`.
        cancelled: as in `PairInfluence`.
    """

    weight: Float[Any, "#types #types #steps"]
    r_max: Float[Any, ""]
    half_width: Float[Any, ""]
    statistic: Literal["K", "g", "counts"] = eqx.field(static=True)
    cancelled: float = eqx.field(static=True, default=0.0)

    def rings(self, change: Float[AnyArray, "q types types steps"]) -> Rings:
        """What a pair does to the estimates, given what the curve does: the summary's transpose."""
        xp = namespace(change)
        reach = self.r_max
        if self.statistic == "K":
            change = xp.cumsum(change[..., ::-1], axis=-1)[..., ::-1] / (math.pi * reach**2)
        elif self.statistic == "g":
            radii = reach * _UNIT.view()
            reach = reach + self.half_width
            middles = reach * (_UNIT - 0.5 / STEPS)
            half_width = xp.full((1, 1, 1, 1), self.half_width)
            change = smoothed(change / (math.tau * radii), radii, middles, half_width)
        return Rings(change * self.weight, reach, rooted=self.statistic == "counts")


class Sandwich(NamedTuple):
    """The covariance of the trend's entries and then the others.

    Attributes:
        noise: the Monte Carlo variance of its diagonal.
        carried: how each estimate moves with the first step's.
    """

    covariance: Float[Any, "k k"]
    noise: Float[Any, " k"]
    carried: Float[Any, "k p"]


def two_step_sandwich(
    model: HasPairCorrelation,
    grids: Sequence[IntensityGrid],
    summaries: Sequence[PairSummary] | None,
    derivatives: Float[AnyArray, "2 types types steps q"],
    held: Bool[AnyArray, " k"],
    *,
    is_logistic: bool,
) -> Sandwich:
    """Waagepetersen and Guan's (2009) linear expansion of both steps, and its variance.

    Args:
        grids: their functions are the trend's gradient, then any that estimate the trend instead.
        summaries: one for each window; or None, for the trend's errors alone.
        derivatives: as in `SecondStep`.
        is_logistic: whether those further functions are the first step's own, and not a refit's.
    """
    xp = namespace(grids[0].mass)
    q = derivatives.shape[-1]
    p = len(held) - q
    gram = sum(grid.gram * grid.copies for grid in grids)
    assert not isinstance(gram, int)
    others = len(gram) - p
    # An estimate that solves Σ f = ∫ f λ moves by (∫ f ∇log λᵀ λ)⁻¹ times the sum's surplus.
    inverse = scaled_inverse(gram[:p, :p] * xp.outer(~held[:p], ~held[:p]), 1e-12)
    final = xp.linalg.pinv(gram[p:, :p], 1e-10) if others else inverse
    final = xp.pad(final, ((0, 0), (others, 0)))
    first = final if is_logistic else xp.pad(inverse, ((0, 0), (0, others)))
    linear = xp.pad(final, ((0, q), (0, 0)))
    carried = xp.eye(p + q, p)
    if summaries is None:
        none = [None] * len(grids), [0.0] * len(grids)
        return Sandwich(*total_variance(model, grids, linear, *none), carried)

    # This waits on that inverse, since two batches of factorisations at once can hang a CPU.
    change = influence(derivatives, ~held[p:] & xp.isfinite(final).all())
    pairs = [PairInfluence(each.rings(change), None, each.cancelled, p) for each in summaries]
    edges = pairs[0].rings.edges
    middles = (edges[1:] + edges[:-1]) / 2
    g = xp.asarray(model.by_types(model.pair_correlation(middles), middles))
    means = [pair.against(grid, g) for pair, grid in zip(pairs, grids, strict=True)]
    for pair, grid, mean in zip(pairs, grids, means, strict=True):
        slope = grid.inner(mean, grid.means[:p]) * (2 - pair.cancelled) * grid.copies
        linear = linear - slope @ first
        carried = carried - slope
    return Sandwich(*total_variance(model, grids, linear, pairs, means), carried)
