"""The null model that types have nothing to do with places."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import PRNGKeyArray

from spjax._jax.keys import generator
from spjax.errors import InputError
from spjax.geometry.pattern import PatternStack


@dataclass(frozen=True)
class RandomLabelling:
    """The hypothesis that the points stay where they are, and their marks are dealt at random.

    Pass it to `sp.envelope` in place of a fit. It suits cells in a tissue, or cases among controls:
    holes and crowding are the same in the data and in every shuffle, so the test is exact.

    Example:
        >>> options = {"pattern": species, "between": ("ash", "oak")}
        >>> found = sp.envelope(key, sp.RandomLabelling(), sp.l_function, 19, **options)
        >>> found.p_value > 0.05
        True
    """


def relabelled(key: PRNGKeyArray, patterns: PatternStack, n: int) -> PatternStack:
    """`n` rounds of the patterns, each with its own marks shuffled."""
    if patterns.marks is None:
        raise InputError(
            "Random labelling shuffles marks, and the pattern has none. Read its types."
        )
    rng = generator(key)
    marks = [rng.permutation(np.asarray(own.marks)) for _ in range(n) for own in patterns]
    xy = np.tile(patterns.xy, (n, 1))
    counts = np.tile(patterns.counts, n)
    return PatternStack(xy, counts, patterns.window, np.concatenate(marks), patterns.levels)
