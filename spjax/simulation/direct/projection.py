"""Exact draws of a projection determinantal process on the unit torus.

Each point is drawn by rejection, with density in proportion to the squared distance of its
features from the span of those before it (Lavancier, Møller & Rubak 2015, algorithm 1). The
features are Hartley's real waves, cos + sin, which give the same process as complex ones at a
quarter of the work. Proposals come in blocks, so that nearly all the work is matrix products.
"""

import math

import numpy as np
from jaxtyping import Float

_BLOCK = 128  # about how many proposals of a block pass against the points of earlier blocks
_MOST_VALUES = 1 << 21


def projection_points(
    rng: np.random.Generator, frequencies: Float[np.ndarray, "n 2"]
) -> Float[np.ndarray, "n 2"]:
    """One point for each of some distinct whole frequencies. It takes time as n³."""
    from scipy.linalg.lapack import sgeqrf, sormqr  # pyright: ignore[reportAttributeAccessIssue]

    n = len(frequencies)
    # Its columns are an orthonormal basis of what the points so far do not span.
    free = np.eye(n, dtype=np.float32, order="F")
    points = [np.zeros((0, 2))]
    while left := free.shape[1]:
        wanted = min(_BLOCK, 2 * left + 2)
        xy = _proposals(rng, frequencies, min(wanted * n // left, _MOST_VALUES // n))
        features = _waves(xy @ frequencies.T)
        threshold = rng.random(len(xy)) * np.einsum("ij,ij->i", features, features)
        residuals = features if left == n else features @ free
        passing = np.flatnonzero(np.einsum("ij,ij->i", residuals, residuals) > threshold)
        accepted = passing[_accepted(residuals[passing], threshold[passing])]
        points.append(xy[accepted])
        if len(accepted) == left:
            break
        if len(accepted):
            reflections, factors, *_ = sgeqrf(residuals[accepted].T)
            work = 64 * (n + 65)
            free = sormqr("R", "N", reflections, factors, free, work, overwrite_c=True)[0]
            free = free[:, len(accepted) :]
    return np.concatenate(points)


def _waves(turns: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
    """(cos + sin) / √2, in float32. Whole turns are taken off first, in float64."""
    angle = (turns - np.rint(turns)).astype(np.float32)
    angle *= math.tau
    angle -= math.pi / 4
    return np.cos(angle, out=angle)


def _proposals(
    rng: np.random.Generator, frequencies: Float[np.ndarray, "n 2"], about: int
) -> Float[np.ndarray, "m 2"]:
    """Points with density in proportion to the sum of the squared waves."""
    xy = rng.random((2 * about, 2))
    chosen = frequencies[rng.integers(len(frequencies), size=len(xy))]
    height = _waves(np.einsum("ij,ij->i", xy, chosen)) ** 2
    return xy[rng.random(len(xy)) < height]


def _accepted(
    residuals: Float[np.ndarray, "m left"], threshold: Float[np.ndarray, " m"]
) -> list[int]:
    """The proposals that still pass, in turn, once those accepted so far are projected out."""
    exact = residuals.astype(float)
    gram = exact @ exact.T
    remaining = gram.diagonal().copy()
    factor = np.empty_like(gram)
    accepted: list[int] = []
    for i, least in enumerate(threshold.tolist()):
        count = len(accepted)
        if count == residuals.shape[1]:
            break
        if remaining[i] > least:
            row = (gram[i] - factor[:count, i] @ factor[:count]) / math.sqrt(remaining[i])
            factor[count] = row
            remaining -= row * row
            accepted.append(i)
    return accepted
