"""A composite likelihood, reweighted so that Laplace's method may treat it as a likelihood."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.inference.engine.likelihood import Matrix, Moments, Vector
from spjax.numerics.low_rank import dense

# An innovation variance under this share of the information has failed.
_LEAST_RATIO = 0.25
_MOST_CORRELATION = 0.99  # of two scores, so that the sandwich stays positive definite


class Calibrated(NamedTuple):
    """A composite likelihood, reweighted so that its curvature is its Godambe information.

    Attributes:
        cross: what the correlation of the fixed coefficients' scores with the rest adds to the
            middle of the sandwich.
        has_failed: whether the score's variance was too small to believe, and was replaced.
    """

    score: Vector
    information: Matrix
    cross: Matrix | None = None
    has_failed: bool = False


def calibrated(moments: Moments, excess: Matrix | None, fixed: int) -> Calibrated:
    """H J⁻¹ g and H J⁻¹ H, where J = H + `excess` is the score's variance (Chandler & Bate 2007).

    The fixed coefficients' scores are weighted apart from the effects', so that they are still
    zero at the fit: the expected count equals that seen. No effect is taken to be better known
    than independent points would make it.
    """
    _, score, information = moments
    if excess is None:
        return Calibrated(score, information)
    information = dense(information)
    first = _whitening(information[:fixed, :fixed], np.diag(information)[:fixed], 1e-12)
    explained = first @ first.T @ information[:fixed, fixed:]
    rest = information[fixed:, fixed:] - information[fixed:, :fixed] @ explained
    largest = np.diag(information)[fixed:].max(initial=1e-300)
    second = _whitening(rest, np.full(len(rest), largest), 1e-10)
    sides = np.pad(first, [(0, len(rest)), (0, 0)]), np.vstack([-explained @ second, second])

    weighted = []
    has_failed = False
    for side in sides:
        ratios, vectors = np.linalg.eigh(np.eye(side.shape[1]) + side.T @ excess @ side)
        is_believed = (ratios >= _LEAST_RATIO) & (side is sides[0])
        has_failed |= side is sides[0] and not is_believed.all()
        weighted.append(side @ vectors / np.sqrt(np.where(is_believed, ratios, ratios.clip(1))))
    left, correlations, right = np.linalg.svd(weighted[0].T @ excess @ weighted[1], False)
    loads = [information @ side for side in weighted]
    cross = loads[0] @ (left * correlations.clip(0, _MOST_CORRELATION)) @ right @ loads[1].T
    white = np.hstack(sides)
    load = np.hstack(loads)
    unseen = score - information @ (white @ (white.T @ score))
    return Calibrated(
        load @ (np.hstack(weighted).T @ score) + unseen, load @ load.T, cross + cross.T, has_failed
    )


def _whitening(matrix: Matrix, diagonal: Vector, cutoff: float) -> Float[np.ndarray, "p rank"]:
    """W with WᵀMW = I, over the directions in which M is not negligible beside `diagonal`."""
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    spectrum, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    kept = spectrum > cutoff
    return scale[:, None] * vectors[:, kept] / np.sqrt(spectrum[kept])
