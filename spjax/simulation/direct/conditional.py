"""A Cox process's points, given its field or its parents."""

from collections.abc import Iterator

import numpy as np

from spjax.models.cox.cluster import Cluster
from spjax.numerics.axis import Axis
from spjax.simulation.direct.intensity import Draw, Intensity, under_a_true_peak


def given_field(
    rng: np.random.Generator, trend: Intensity, field: np.ndarray, edges: tuple[np.ndarray, ...]
) -> Draw:
    x, y = map(Axis, edges)
    window = trend.window
    lines = tuple(
        Axis(np.unique(e.clip(*ends)))
        for e, *ends in zip(edges, window.lower, window.upper, strict=True)
    )
    cut = Intensity(trend.trend, trend.predictors, trend.max_points, lines)
    factor = np.exp(
        field[:, y.locate(cut.cells.xy[:, 1]), x.locate(cut.cells.xy[:, 0])], dtype=float
    )
    return cut.poisson(rng, np.ones(1), factor)


def given_parents(
    rng: np.random.Generator, model: Cluster, trend: Intensity, parents: np.ndarray, margin: float
) -> Draw:
    """Offspring within the margin of their parents; and Poisson points for those beyond it."""

    def thinned(peak: float) -> Iterator[Draw | float]:
        sizes = rng.poisson(parents[2] * peak / model.kappa)
        parent = np.repeat(np.arange(parents.shape[1]), sizes)
        steps = model.steps(rng, len(parent))
        xy = parents[:2, parent].T + steps
        xy = xy[trend.window.contains(xy) & (np.hypot(*steps.T) <= margin)]
        zeros = np.zeros(len(xy), np.intp)
        yield trend.thinned(rng, Draw(xy, zeros, zeros), peak)

    near = under_a_true_peak(trend.peak, thinned)
    far = 1 - model.held_parents.share * model.offspring_within(margin / model.width)
    return Draw.join([near, trend.poisson(rng, np.array([max(float(far), 0)]))])
