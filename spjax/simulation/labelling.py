"""Independent marks; and null models for types, which rearrange the data themselves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from spjax._jax.keys import generator
from spjax.errors import InputError, check_number
from spjax.geometry.pattern import PatternStack, PointPattern, type_codes
from spjax.geometry.window import Window

# Each label's probability, some values to draw from, or a function of a key and a number.
Marks = Mapping[str, float] | ArrayLike | Callable[[PRNGKeyArray, int], ArrayLike]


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
    marks = [rng.permutation(np.asarray(pattern.marks)) for _ in range(n) for pattern in patterns]
    xy = np.tile(patterns.xy, (n, 1))
    counts = np.tile(patterns.counts, n)
    return PatternStack(xy, counts, patterns.window, np.concatenate(marks), patterns.levels)


@dataclass(frozen=True)
class RandomShift:
    """The hypothesis that the types are independent of each other, whatever each does by itself.

    Pass it to `sp.envelope` in place of a fit. Each type is shifted as a whole, with the opposite
    sides of a rectangular window joined (Lotwick & Silverman 1982). So each keeps its own
    clustering or regularity. It supposes that no type has a trend, and it rejects somewhat too
    often if the clusters are wide beside the window.

    Example:
        >>> options = {"pattern": species, "between": ("ash", "oak")}
        >>> sp.envelope(key, sp.RandomShift(), sp.l_function, 19, **options).p_value > 0.05
        True
    """


def shifted(key: PRNGKeyArray, patterns: PatternStack, n: int) -> PatternStack:
    """`n` rounds of the patterns, in which each type but the first has its own shift."""
    window = patterns.window
    if patterns.levels is None or patterns.marks is None:
        raise InputError(
            "A random shift moves each type, and the pattern has none. Read its types."
        )
    if not window.is_rectangle:
        raise InputError(
            "A random shift needs a rectangular window. Crop the pattern with .within(...), or fit "
            "a multitype model."
        )
    shifts = generator(key).random((n, len(patterns), len(patterns.levels), window.dimension))
    shifts[:, :, 0] = 0
    moves = shifts[:, patterns.owner, type_codes(patterns, patterns.levels)] * window.sides
    moved = window.lower + (patterns.xy - window.lower + moves) % window.sides
    xy = moved.reshape(-1, window.dimension)
    counts = np.tile(patterns.counts, n)
    return PatternStack(xy, counts, window, np.tile(patterns.marks, n), patterns.levels)


def independently_marked(
    key: PRNGKeyArray, marks: Marks, xy: np.ndarray, window: Window
) -> PointPattern:
    if callable(marks):
        return PointPattern(xy, window, marks(key, len(xy)))
    if isinstance(marks, Mapping):
        chances = np.array(
            [check_number("A mark's probability", p, zero=True) for p in marks.values()]
        )
        if abs(chances.sum() - 1) > 1e-6:
            raise InputError(
                f"The marks' probabilities must sum to 1; they sum to {chances.sum():g}."
            )
        labels = generator(key).choice(
            np.array(list(map(str, marks))), len(xy), p=chances / chances.sum()
        )
        return PointPattern(xy, window, labels, levels=list(marks))
    pool = np.asarray(marks)
    if pool.ndim != 1 or not pool.size:
        raise InputError(
            "marks must be a dict of probabilities, an array to draw from, or a function of (key, "
            "n)."
        )
    levels = None if pool.dtype.kind in "fiu" else np.unique(pool).tolist()
    return PointPattern(xy, window, generator(key).choice(pool, len(xy)), levels=levels)
