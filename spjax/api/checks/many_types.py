"""Every pair of types in many patterns: their K functions, and how groups of subjects differ."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from spjax._jax.backend import cores
from spjax._jax.threads import in_threads
from spjax.api.checks.point_intensity import values_at
from spjax.bounds import check_limit
from spjax.diagnostics import group_tests
from spjax.errors import (
    InputError,
    check_choice,
    check_distances,
    check_level,
    counted,
    unknown_name,
    warn,
)
from spjax.geometry.collection import Patterns, column_values
from spjax.geometry.pairs.corrections import EDGE_CORRECTIONS, EdgeCorrection
from spjax.geometry.pairs.histogram import CORRECTIONS, Sample
from spjax.geometry.pairs.ripley import k_estimate, normaliser
from spjax.geometry.pattern import PatternStack, PointPattern, check_window, type_codes
from spjax.inference.engine.laplace.result import quantile
from spjax.progress import bar
from spjax.results.checks.cross_k import CrossK
from spjax.results.fit import Fit

if TYPE_CHECKING:
    import pandas as pd

_AT_ONCE = 64


def cross_k(
    patterns: PointPattern | Iterable[PointPattern],
    r: ArrayLike,
    *,
    correction: str = "translation",
    intensity: Any = None,
) -> CrossK:
    """The K function from each type to each other, in each pattern, from one search a pattern.

    K(r) from a to b is the mean number of b within r of an a, over the intensity of b. It is πr² if
    the two types are independent, and more if they lie together.

    Args:
        patterns: plane patterns whose marks are types: `sp.Patterns`, a list, or one.
        r: increasing distances, or one.
        correction: `"translation"`, `"isotropic"`, `"border"` or `"none"`, as in `k_function`.
        intensity: for the inhomogeneous function, each type's intensity: `"kernel"` to estimate it
            in each pattern, or a fit whose trend has `marks`.

    Returns:
        A `CrossK`, with K in `value`, and L, g and a heat map from it.

    Example:
        >>> pairs = sp.cross_k(species, [0.5, 1.0])
        >>> pairs.l_function[0, 0, 1].round(0).tolist()[1]  # independent types have L(r) = r
        1.0
    """
    images = _as_patterns(patterns)
    check_choice("correction", correction, CORRECTIONS)
    r = check_distances(np.atleast_1d(r))
    types = images.types
    if types is None:
        raise InputError("The patterns have no types. Read them with types=, or use sp.k_function.")
    if any(check_window(image.window).dimension != 2 for image in images):
        raise InputError("cross_k needs plane patterns. Use sp.k_function, with between=.")
    what = f"A K for each pair of {len(types):,} types, at each distance and in each pattern,"
    remedy = "Check that the marks are types, and not identifiers; merge rare types; or thin r"
    check_limit("pairs", len(types) ** 2 * len(r) * len(images), what, remedy)
    small = [
        name
        for name, image in zip(images.names, images, strict=True)
        if image.window.sides.min() <= r[-1]
    ]
    if len(small) == len(images):
        raise InputError(
            f"r = {r[-1]:g} is not under the shorter side of any window. Check its units."
        )
    if small:
        warn(
            f"r passes the shorter side of {counted(len(small), 'pattern')}, where K is then NaN. "
            f"The first is {small[0]}."
        )

    def of_one(pattern: PointPattern) -> tuple[np.ndarray, np.ndarray]:
        return _matrix(pattern, types, r, EDGE_CORRECTIONS[correction], intensity, len(images))

    matrices = []
    with bar(desc="Counting pairs", unit="pattern", total=len(images)) as progress:
        for first in range(0, len(images), _AT_ONCE):
            some = [images[k] for k in range(first, min(first + _AT_ONCE, len(images)))]
            matrices += in_threads(of_one, some, cores() if intensity is None else 1)
            progress.update(len(some))
    value, density = map(np.array, zip(*matrices, strict=True))
    return CrossK(types, images.names, r, value, density)


def _as_patterns(patterns: Any) -> Patterns:
    if isinstance(patterns, PointPattern):
        patterns = [patterns]
    images = patterns if isinstance(patterns, Patterns) else Patterns(patterns)
    if not len(images):
        raise InputError("The list of patterns is empty. Give at least one.")
    return images


def _matrix(
    pattern: PointPattern,
    types: tuple[str, ...],
    r: np.ndarray,
    edge: EdgeCorrection,
    intensity: Fit | None,
    images: int,
) -> tuple[Float[np.ndarray, "types types r"], Float[np.ndarray, "types types"]]:
    window = pattern.window
    stack = PatternStack.of([pattern])
    code = type_codes(stack, types)
    counts = np.bincount(code, minlength=len(types))
    pairs = np.outer(counts, counts) - np.diag(counts)
    weight = np.ones(len(code))
    for k in np.flatnonzero(counts) if intensity is not None else ():
        weight[code == k] = 1 / np.asarray(values_at(intensity, stack, code == k, types[k]))
    if not np.isfinite(weight).all():
        raise InputError(
            "The intensity is zero or missing at some points. Crop the patterns to it."
        )
    sample = Sample(window, pattern.xy, np.zeros(len(code), np.intp), 1, weight, code, len(types))
    k = k_estimate(replace(sample, alike=images), r, edge)[0]
    if intensity is None:
        k *= normaliser(sample, edge, unbiased=True)[0, ..., None]
    is_known = (pairs > 0)[..., None] & (r < window.sides.min())
    return np.where(is_known, k, np.nan), pairs / window.area


def compare_groups(
    patterns: Patterns,
    r: ArrayLike,
    group: str,
    *,
    subject: str | None = None,
    reference: Any = None,
    level: float = 0.95,
    correction: str = "translation",
    intensity: Any = None,
) -> "pd.DataFrame":
    """Which pairs of types lie closer in one group of subjects than in another.

    Each subject's images are pooled into one K, weighted by their information. Its summary is the
    mean of L(r) - r over the distances. The subjects, and not the images, are then compared by a
    weighted t-test. If every subject is in both groups, the test is paired.

    Args:
        patterns: `sp.Patterns` with types and a design.
        r: increasing distances, or one.
        group: the design's column of groups. Each is compared with the first.
        subject: the column of subjects. Leave it out only if each pattern is from its own.
        reference: the group to compare with, in place of the first.
        level: the intervals' confidence level.
        correction: the edge correction, as in `cross_k`.
        intensity: for the inhomogeneous K, as in `cross_k`.

    Returns:
        A DataFrame with a row for each pair and group: `from`, `to`, `group`, `effect`, `low`,
        `high`, `p_value` and `q_value`. A positive effect, in units of distance, means closer than
        in the reference. Keep `q_value` under 0.05 for a false discovery rate of 5%; a pair's two
        orders count as one test. A pair that only one subject of a group has gets an effect and no
        test; with none, it is NaN.

    Example:
        >>> some = sp.simulate(key, sp.Poisson(2.0), window, 6, marks={"a": 0.5, "b": 0.5})
        >>> images = sp.Patterns(some, {"stage": ["early"] * 3 + ["late"] * 3})
        >>> sp.compare_groups(images, [0.5, 1.0], "stage")[["from", "to", "group"]].iloc[1].tolist()
        ['a', 'b', 'late']
    """
    if not isinstance(patterns, Patterns):
        raise InputError("compare_groups needs a design. Pass sp.Patterns(patterns, design={...}).")
    check_level(level)
    units = Units(patterns, group, subject, reference)
    return compared(cross_k(patterns, r, correction=correction, intensity=intensity), units, level)


class Units:
    """Each image's group, from 0 for the reference, and its subject."""

    def __init__(
        self, images: Patterns, group: str, subject: str | None, reference: int | str | None
    ) -> None:
        values = column_values(images, group)
        order = sorted(set(values), key=lambda value: getattr(value, "rank", value))
        self.names = [images.design[group].iloc[values.index(value)] for value in order]
        if len(order) < 2:
            raise InputError(f"Every pattern has the same {group}, so there is nothing to compare.")
        if reference is not None:
            texts = list(map(str, self.names))
            if str(reference) not in texts:
                raise unknown_name(f"value of {group}", reference, texts)
            for listed in (order, self.names):
                listed.insert(0, listed.pop(texts.index(str(reference))))
        self.group = np.array(list(map(order.index, values)))
        subjects = range(len(images)) if subject is None else column_values(images, subject)
        self.subject = np.unique(np.array(subjects), return_inverse=True)[1]
        members = [set(self.subject[self.group == k].tolist()) for k in range(len(order))]
        self.is_paired = [member == members[0] for member in members]
        for name, listed, is_paired in zip(self.names, members, self.is_paired, strict=True):
            if len(listed) < 2:
                raise InputError(
                    f"The group {name} has one subject, and a comparison needs two or more."
                )
            if listed & members[0] and not is_paired:
                raise InputError(
                    f"Some subjects are in both {self.names[0]} and {name}, and some are not. Keep "
                    "those in both; or, if the numbers start again in each group, make them "
                    "distinct."
                )


def compared(pairs: CrossK, units: Units, level: float) -> "pd.DataFrame":
    import pandas as pd
    from scipy.special import stdtr

    r = pairs.r[pairs.r > 0]
    if not len(r):
        raise InputError("r needs a distance above zero.")
    ratio = pairs.value[..., pairs.r > 0] / (math.pi * r**2)
    rows = []
    for a, b in itertools.combinations_with_replacement(range(len(pairs.types)), 2):
        curves = (ratio[:, a, b] + ratio[:, b, a]) / 2
        # The smaller distances, with their few pairs, make most of the noise in the mean.
        expected = pairs.density[:, a, b] * math.pi * r.mean() ** 2 / (1 + (a == b))
        for k in range(1, len(units.names)):
            effect, error, dof = _tested(curves, expected, r, units, k)
            half = quantile(level, dof) * error
            p_value = 2 * stdtr(dof, -abs(effect) / error) if error > 0 else np.nan
            rows.append((a, b, k, effect, effect - half, effect + half, p_value))
    table = pd.DataFrame(
        rows, columns=pd.Index(["from", "to", "group", "effect", "low", "high", "p_value"])
    )
    table["q_value"] = group_tests.q_values(table["p_value"].to_numpy())
    others: Any = table[table["from"] != table["to"]]
    table = pd.concat([table, others.rename(columns={"from": "to", "to": "from"})])
    table = table.sort_values(["group", "from", "to"], ignore_index=True)
    for name, labels in (("from", pairs.types), ("to", pairs.types), ("group", units.names)):
        table[name] = [labels[k] for k in table[name]]
    table.attrs["reference"] = units.names[0]
    return table


def _tested(
    curves: Float[np.ndarray, "images r"], expected: np.ndarray, r: np.ndarray, units: Units, k: int
) -> tuple[float, float, int]:
    """Group k against the reference, for one pair of types."""
    kept = np.isfinite(curves).all(axis=1) & np.isin(units.group, (0, k))
    keys, unit = np.unique(2 * units.subject[kept] + (units.group[kept] == k), return_inverse=True)
    subject, group = np.divmod(keys, 2)
    fewest = np.bincount(group, minlength=2).min()
    if not fewest:
        return math.nan, math.nan, 1
    mean, variance = group_tests.pooled(curves[kept], expected[kept], unit)
    # L is taken along its tangent, as a square root would be too low where pairs are few.
    root = np.sqrt(np.maximum(np.average(mean, axis=0, weights=1 / variance), 0.1))
    values = (r * mean / (2 * root)).mean(axis=1)
    variance = variance * np.mean(r / (2 * root)) ** 2
    if units.is_paired[k]:
        first = np.flatnonzero(np.diff(subject) == 0)
        values = values[first + 1] - values[first]
        variance = variance[first] + variance[first + 1]
        group = 0 * first
        fewest = len(first)
    if not fewest:
        return math.nan, math.nan, 1
    effect, error, dof = group_tests.weighted_t(values, variance, group)
    return effect, error if fewest > 1 else math.nan, dof
