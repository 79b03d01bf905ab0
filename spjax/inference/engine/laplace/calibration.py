"""A composite likelihood, reweighted so that Laplace's method may treat it as a likelihood."""

from typing import NamedTuple

from spjax._jax.arrays import namespace
from spjax.inference.engine.likelihood import Matrix, Moments, Vector
from spjax.numerics.linear import unit_scale
from spjax.numerics.low_rank import dense

# An innovation variance under this share of the information has failed.
_LEAST_RATIO = 0.25
_MOST_CORRELATION = 0.99  # of two scores, so that the sandwich stays positive definite
_ROUNDINGS = 10  # an eigenvalue within so many of zero is lost, which matters in float32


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
    xp = namespace(score)
    information = dense(information)
    first = _whitening(information[:fixed, :fixed], xp.diag(information)[:fixed], 1e-12)
    explained = first @ first.T @ information[:fixed, fixed:]
    rest = information[fixed:, fixed:] - information[fixed:, :fixed] @ explained
    largest = xp.diag(information)[fixed:].max(initial=0)
    second = _whitening(rest, xp.full(len(rest), largest), 1e-10)
    sides = xp.pad(first, [(0, len(rest)), (0, 0)]), xp.vstack([-explained @ second, second])

    spectra = [xp.linalg.eigh(xp.eye(side.shape[1]) + side.T @ excess @ side) for side in sides]
    (ratios, vectors), (effect_ratios, effect_vectors) = spectra
    is_believed = ratios >= _LEAST_RATIO
    weighted = (
        sides[0] @ vectors / xp.sqrt(xp.where(is_believed, ratios, 1)),
        sides[1] @ effect_vectors / xp.sqrt(xp.maximum(effect_ratios, 1)),
    )
    left, correlations, right = xp.linalg.svd(weighted[0].T @ excess @ weighted[1], False)
    loads = [information @ side for side in weighted]
    cross = loads[0] @ (left * xp.minimum(correlations, _MOST_CORRELATION)) @ right @ loads[1].T
    white = xp.hstack(sides)
    load = xp.hstack(loads)
    unseen = score - information @ (white @ (white.T @ score))
    weighted_score = load @ (xp.hstack(weighted).T @ score) + unseen
    return Calibrated(weighted_score, load @ load.T, cross + cross.T, ~is_believed.all())


def _whitening(matrix: Matrix, diagonal: Vector, cutoff: float) -> Matrix:
    """W with WᵀMW = I, but zero in the directions where M is negligible beside `diagonal`."""
    xp = namespace(matrix)
    scale = unit_scale(diagonal)
    spectrum, vectors = xp.linalg.eigh(matrix * xp.outer(scale, scale))
    is_kept = spectrum > max(cutoff, _ROUNDINGS * xp.finfo(matrix.dtype).eps)
    return scale[:, None] * vectors * unit_scale(xp.where(is_kept, spectrum, 0))
