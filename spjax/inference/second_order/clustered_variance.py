"""The variance of estimates that are, to first order, sums over a Cox process's points and pairs.

An estimate moves by Σ h(u, v) over ordered pairs, plus a sum over points. With both centred, and
e(u) the whole linear part, its variance is a sum of integrals against the factorial cumulant
densities c₂, c₃ and c₄, where c₂ = λλ(g - 1):

    ∫ e e λ + ∬ e e c₂                                  (all that a trend needs; Møller 2008, §3.3)
    + 2 ∬ h h (λλ + c₂) + 4 ∬ h(u, v) e(u) c₂ + 4 ∭ h(u, v) h(u, w) λ(u) c₂(v, w)
    + ∭ (2 h(u, v) e(w) + 4 h(u, v) h(u, w)) c₃ + ⨌ h(u, v) h(w, z) (2 c₂(u, w) c₂(v, z) + c₄)

The first line is a convolution, done by the FFT. The rest is Monte Carlo integration on a fixed
seed, which needs no simulated pattern. It all runs where the grid's arrays are: on the host for one
fit, and in compiled code for a batch or for `sp.estimate`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import AnyArray, namespace, while_loop
from spjax.inference.second_order.intensity_grid import IntensityGrid, PairInfluence
from spjax.inference.second_order.pair_integrals import MOST_ROUNDS, SETS, PairTerms, rounds_for
from spjax.models.capabilities import HasPairCorrelation

# After so many rounds, a standard error with this Monte Carlo error will do.
_ENOUGH = (1, 0.03), (6, 0.15), (MOST_ROUNDS, np.inf)

# A covariance, and the Monte Carlo variance of its diagonal.
Variance = tuple[Float[Any, "k k"], Float[Any, " k"]]


class _Sums(NamedTuple):
    rounds: Any
    terms: Float[Any, "k k"]
    squares: Float[Any, " k"]


def pattern_variance(
    model: HasPairCorrelation,
    grid: IntensityGrid,
    linear: Float[AnyArray, "k p"],
    pairs: PairInfluence | None,
    mean: Float[AnyArray, "..."] | float = 0.0,
) -> Variance:
    """That from one pattern.

    Args:
        linear: each estimate's coefficients on the grid's functions.
        mean: `pairs.against` under the model's own g, if `pairs.cancelled` needs it.
    """
    xp = namespace(grid.mass)
    e = smooth = xp.tensordot(linear, grid.means, 1)
    if pairs is not None:
        e = smooth + 2 * pairs.against(grid, 1) - pairs.cancelled * mean
    within_cells = linear @ grid.gram @ linear.T - grid.inner(smooth, smooth)
    total = within_cells + grid.inner(e, e + grid.cells.excess_of(model)(e * grid.mass))
    if pairs is None:
        return total, xp.zeros(len(total))
    terms = PairTerms(model, grid, e, pairs)
    round_of = rounds_for(model, grid)

    def estimated(sums: _Sums) -> Variance:
        count = xp.maximum(sums.rounds, 1) * SETS
        mean = sums.terms / count
        noise = xp.maximum(sums.squares / count - xp.diag(mean) ** 2, 0) / count
        return total + mean, noise

    def is_rough(sums: _Sums) -> Any:
        error = relative_error(*estimated(sums)).max()
        return xp.stack([(sums.rounds < n) | (error > allowed) for n, allowed in _ENOUGH]).all()

    def with_a_round(sums: _Sums) -> _Sums:
        more, squares = terms.of_round(round_of(sums.rounds))
        return _Sums(sums.rounds + 1, sums.terms + more, sums.squares + squares)

    none = _Sums(xp.array(0), xp.zeros_like(total), xp.zeros_like(total[0]))
    covariance, noise = estimated(while_loop(is_rough, with_a_round, none))
    return (covariance + covariance.T) / 2, noise


def total_variance(
    model: HasPairCorrelation,
    grids: Sequence[IntensityGrid],
    linear: Float[AnyArray, "k p"],
    pairs: Sequence[PairInfluence | None],
    means: Sequence[Any],
) -> Variance:
    """That from all the patterns, in every window."""
    covariance: Any = 0.0
    noise: Any = 0.0
    for grid, influence, mean in zip(grids, pairs, means, strict=True):
        part, error = pattern_variance(model, grid, linear, influence, mean)
        covariance = covariance + grid.copies * part
        noise = noise + grid.copies**2 * error
    return covariance, noise


def relative_error(
    covariance: Float[AnyArray, "k k"], noise: Float[AnyArray, " k"]
) -> Float[Any, " k"]:
    """The Monte Carlo error of each standard error, as a share of it. It is huge if none exists."""
    xp = namespace(covariance)
    return xp.sqrt(noise) / xp.maximum(xp.diag(covariance), 1e-30) / 2
