"""Hierarchical Gibbs models: each type is drawn given the types before it."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from spjax.simulation.chains.target import Target
from spjax.simulation.direct.intensity import Draw, Intensity


def sample(
    key: PRNGKeyArray,
    target: Target,
    patterns: int,
    run: Callable[[PRNGKeyArray, Target, int], Draw],
) -> Draw:
    """Patterns of every type. `run` draws some patterns of one type from a target."""
    whole = target.activity
    first, *later = (
        replace(
            target, activity=Intensity(whole.trend, whole.predictors, whole.max_points, only=code)
        )
        for code in map((whole.predictors.types or ()).index, target.model.interaction.hierarchy)
    )
    keys = iter(jax.random.split(key, 1 + patterns * len(later)))
    earliest = run(next(keys), first, patterns)
    found = []
    for owner in range(patterns):
        own = earliest.where(earliest.owner == owner)
        for level in later:
            given = np.r_[target.given[0], own.xy], np.r_[target.given[1], own.mark]
            own = Draw.join([own, run(next(keys), replace(level, given=given), 1)])
        found.append(own._replace(owner=np.full(len(own.xy), owner)))
    return Draw.join(found)
