"""The reasons to doubt a Cox fit's second step. Each is tested on the data or on the estimates."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

from spjax.errors import counted
from spjax.inference.second_order.pilot import PilotIntensity
from spjax.inference.second_order.verdicts.score_test import ClosePairs
from spjax.models.capabilities import HasLatentField, HasPairCorrelation

HUGE_ERROR = 2.5  # on a log scale: a 95% interval then spans a factor of 18,000
ROUGH_ERROR = 0.25  # the Monte Carlo error of a standard error, as a share of it
_FEW_CLUSTERS = 10
_FEW_PAIRS = 30
_HEAVY_VARIANCE = 2.0

WEAK = (
    "The clustering is within chance of the Poisson limit, so the cluster parameters mean little. "
    "Consider sp.Poisson."
)
TYPES_APART = (
    "Close points are of one type more often than the trend says, but this model has the types "
    "share their clusters. So the standard errors of the terms with marks are too small. Fit each "
    "type apart."
)
UNBOUNDED = (
    "The normalised likelihood has no finite maximum for these points, or one at a model with over "
    "20 times their pairs, so the cluster parameters are those of normalised=False."
)


def duplicates(count: int) -> str:
    return (
        f"The pattern has {counted(count, 'duplicated point')}. Duplicates pull the cluster scale "
        "toward zero. Remove them, or jitter them by the rounding of the coordinates."
    )


def about_types(model: HasPairCorrelation, present: Bool[np.ndarray, " types"]) -> Iterator[str]:
    for name, has_points in zip(model.named_types, present, strict=False):
        if not has_points:
            yield (
                f"Type {name!r} has no points, so the values of its variance and covariances are "
                "not estimates. Leave it out of the model's types."
            )
    if model.is_on_edge:
        yield (
            "The covariances are as large as the variances allow: one type's field is a "
            "combination of the others'. The standard errors take no account of that edge."
        )


def verdicts(
    model: HasPairCorrelation, test: ClosePairs, faded: Bool[np.ndarray, " types"]
) -> Iterator[str]:
    """What the close pairs say of each type whose fitted clustering has `faded`, or of all."""
    for code in np.flatnonzero(faded).tolist():
        points = "points" + (f" of type {model.named_types[code]!r}" if model.named_types else "")
        if test.is_clustered(code):
            yield (
                f"Yet the {points} are clustered: they have "
                f"{counted(round(test.seen[code, code]), 'pair')} within "
                f"{test.radius[code, code]:.3g}, where independent points would have about "
                f"{max(test.expected[code, code], 0):,.1f}. The fit has missed this, so the "
                "trend's standard errors may be too small. Try another method, or an r_max nearer "
                "that distance."
            )
        else:
            advice = "" if model.named_types else " Use sp.Poisson."
            yield (
                f"A test of the close pairs bears out the Poisson limit: the {points} show no "
                f"clustering.{advice}"
            )
    if not (faded.any() or test.is_significant):
        yield WEAK


def about_errors(
    model: HasPairCorrelation,
    pilots: Sequence[PilotIntensity],
    fit: int,
    r_max: float,
    test: ClosePairs,
    names: Sequence[str],
) -> Iterator[str]:
    """Why the parameters with these `names` have huge standard errors, if a cause is found."""
    radii = r_max * np.array([1.0, 100.0])
    excess = model.by_types(model.k_function(radii), radii) - math.pi * radii**2
    near, whole = np.diagonal(excess)
    points = np.sum([_integral(pilot, fit, 1) for pilot in pilots], axis=0)
    squares = np.sum([_integral(pilot, fit, 2) for pilot in pilots], axis=0)
    present = points > 0
    clusters = points[present] ** 2 / np.maximum(squares * whole, 1e-100)[present]
    extra_pairs = (squares * near / 2)[present]
    even = [
        name
        for code, name in enumerate(model.named_types)
        if f"variance[{name}]" in names and not test.is_clustered(code)
    ]
    if even:
        cause = f"the clustering of type {even[0]!r} is within chance of the Poisson limit"
    elif near.sum() < whole.sum() / 2:
        cause = (
            f"most of the fitted clustering lies beyond r_max = {r_max:.3g}, so its strength and "
            "its width cannot be told apart. Raise r_max, or add terms to the trend"
        )
    elif isinstance(model, HasLatentField) and np.max(model.matrix) > _HEAVY_VARIANCE:
        cause = (
            f"a field of variance {np.max(model.matrix):.3g} has rare, high peaks, which rule the "
            "variance of counts of pairs. Use sp.bootstrap"
        )
    elif clusters.min() < _FEW_CLUSTERS:
        cause = (
            f"the part of the window that holds the points has room for only {clusters.min():.2g} "
            "of the fitted clusters. More or larger windows would help"
        )
    elif extra_pairs.min() < _FEW_PAIRS:
        cause = f"the fitted clustering adds only about {extra_pairs.min():.2g} pairs within r_max"
    else:
        return
    yield f"The data say little about {', '.join(names)}: {cause}."


def rough_errors(names: Sequence[str]) -> str:
    return (
        f"The Monte Carlo integral for the variance of {', '.join(names)} did not settle, so any "
        "standard error there is rough. Use sp.bootstrap."
    )


def _integral(pilot: PilotIntensity, fit: int, power: int) -> Float[np.ndarray, " types"]:
    return pilot.intensity(fit) ** power @ pilot.quadrature.tiling.area * pilot.copies
