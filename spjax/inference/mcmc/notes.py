"""Doubts about a posterior that take its data or its models to find."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.geometry.pattern import PatternStack
from spjax.inference.mcmc.voronoi import height_law
from spjax.inference.priors.conflict import Check

_MOST_MODELS = 64
_MOST_SITES = 64


def existence_note(models: Sequence[Any], dimension: int) -> str:
    """A note if some of the models drawn are proved to be no point process."""
    if models[0].point_interaction is None:
        return ""
    tried = models[:: math.ceil(len(models) / _MOST_MODELS)]
    defects = list(filter(None, (model.defect(dimension) for model in tried)))
    if not defects:
        return ""
    return (
        f"Of {len(tried)} draws that were checked, {len(defects)} are not a valid point process, "
        f"and so have no likelihood. In the first, {defects[0]}. Add a hard core, or give priors "
        "that rule such values out."
    )


def height_checks(
    prior: Any,
    level: float,
    surfaces: Sequence[Float[np.ndarray, "3 tiles"]],
    xy: Float[np.ndarray, "n 2"],
) -> list[Check]:
    """The heights of Voronoi surfaces at the points, to hold against the user's prior."""
    if prior is None or not len(xy):
        return []
    x, y = xy[:: math.ceil(len(xy) / _MOST_SITES)].T
    logs = []
    for cells in surfaces:
        nearest = np.argmin(np.hypot(cells[0] - x[:, None], cells[1] - y[:, None]), axis=1)
        logs.append(cells[2, nearest])
    return [Check("height", np.exp(logs).ravel(), height_law(prior, level)[1], (0.0,), True)]


def least_distance(groups: Sequence[PatternStack]) -> float:
    """The least distance between two points of one pattern."""
    from scipy.spatial import KDTree

    patterns = [pattern.xy for group in groups for pattern in group if len(pattern) > 1]
    least = (np.asarray(KDTree(xy).query(xy, 2)[0])[:, 1].min() for xy in patterns)
    return min(least, default=math.inf)
