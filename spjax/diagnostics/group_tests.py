"""Whether two groups of subjects differ in a summary of their images."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Pooled(NamedTuple):
    """For each unit, a mean of its images' curves, and that mean's variance."""

    curve: Float[np.ndarray, "units r"]
    variance: Float[np.ndarray, " units"]


def heterogeneity(
    values: Float[np.ndarray, " n"], variance: Float[np.ndarray, " n"], group: Int[np.ndarray, " n"]
) -> float:
    """The variance within groups beyond the known one (DerSimonian & Laird 1986)."""
    weight = 1 / variance
    group = np.unique(group, return_inverse=True)[1]
    total = np.bincount(group, weight)
    gaps = values - (np.bincount(group, weight * values) / total)[group]
    room = (total - np.bincount(group, weight**2) / total).sum()
    excess = weight @ gaps**2 - (len(values) - len(total))
    return max(excess / room, 0.0) if room > 1e-9 * total.sum() else 0.0


def pooled(
    ratio: Float[np.ndarray, "images r"],
    pairs: Float[np.ndarray, " images"],
    unit: Int[np.ndarray, " images"],
) -> Pooled:
    """Each unit's mean of K / πr². An image weighs by the `pairs` that chance would give it.

    Its weight levels off once its counting noise is under the variation between images.
    """
    level = ratio.mean(axis=1)
    variance = max(np.average(level, weights=pairs), 0.1) / pairs
    weight = 1 / (variance + heterogeneity(level, variance, unit))
    total = np.bincount(unit, weight)
    curve = np.zeros((len(total), ratio.shape[1]))
    np.add.at(curve, unit, weight[:, None] * ratio)
    return Pooled(curve / total[:, None], 1 / total)


def weighted_t(
    values: Float[np.ndarray, " n"], variance: Float[np.ndarray, " n"], group: Int[np.ndarray, " n"]
) -> tuple[float, float, int]:
    """Group 1's mean less group 0's, or the mean of the only group; its error; and their dof.

    The error is Knapp and Hartung's (2003), which for equal weights is that of the t-test.
    """
    weight = 1 / (variance + heterogeneity(values, variance, group))
    total = np.bincount(group, weight)
    means = np.bincount(group, weight * values) / total
    dof = max(len(values) - len(total), 1)
    scale = weight @ (values - means[group]) ** 2 / dof
    # Subjects with no close pair at all agree exactly, so half the counting noise is a floor.
    error = np.sqrt(max(scale * (1 / total).sum(), (0.5 / np.bincount(group, 1 / variance)).sum()))
    return float(means[-1] - means[:-1].sum()), float(error), dof


def q_values(p_values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Benjamini and Hochberg's, among the tests that could be made."""
    from scipy.stats import false_discovery_control

    adjusted = np.full(len(p_values), np.nan)
    made = ~np.isnan(p_values)
    adjusted[made] = false_discovery_control(p_values[made]) if made.any() else []
    return adjusted
