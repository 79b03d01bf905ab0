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
    draws = []
    for owner in range(patterns):
        pattern = earliest.where(earliest.owner == owner)
        for level in later:
            given = np.r_[target.given[0], pattern.xy], np.r_[target.given[1], pattern.mark]
            pattern = Draw.join([pattern, run(next(keys), replace(level, given=given), 1)])
        draws.append(pattern._replace(owner=np.full(len(pattern.xy), owner)))
    return Draw.join(draws)
