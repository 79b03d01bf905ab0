"""Tests that a latent term is absent, and that a smooth is a straight line."""

import math

import numpy as np
from jaxtyping import Float

from spjax.inference.engine.laplace.parametrisations import Parametrisation
from spjax.inference.engine.laplace.working import Conditional
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.base import LatentTerm, Placed
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.formula.latent.smooths import Smooth
from spjax.numerics.low_rank import (
    AnyMatrix,
    block,
    block_diagonal,
    dense,
    principal_blocks,
    product,
    trace_of_product,
)


def p_values(
    place: Placed,
    parametrisation: Parametrisation,
    null: Conditional,
    information: AnyMatrix,
    basis: Basis,
) -> tuple[float, float]:
    """A term's variance is tested by its score at zero (Lin 1997), with the others as fitted.

    A smooth's straight part then has an independent Wald test, and Fisher's method joins the two.

    Args:
        null: the fit without the term.
        information: the variance of the term's score under `null`.
    """
    from scipy.special import chdtrc

    term, effects, _ = place
    weights = _weights(term, parametrisation.reference, information)
    score = null.prior_gradient[effects]
    statistic = float(score @ weights @ score)
    p_variance = _weighted_chi_square(statistic, product(information, weights))
    if not isinstance(term, Smooth):
        return p_variance, math.nan
    if not term.straight:
        return p_variance, p_variance
    formula = slice(len(basis.names))
    rows = basis.to_user[[basis.names.index(name) for name, _ in term.straight]]
    slopes = rows @ (null.working.value + null.step)[formula]
    covariance = rows @ dense(block(null.covariance(with_fixed=True), formula, formula)) @ rows.T
    both = p_variance * chdtrc(len(rows), slopes @ np.linalg.solve(covariance, slopes))
    return float(both * (1 - np.log(both))) if both > 0 else 0.0, p_variance


def _weights(
    term: LatentTerm, covariances: Float[np.ndarray, " distinct"], information: AnyMatrix
) -> AnyMatrix:
    """Those of the best test against a variance at which a third of the directions show.

    The plain score test would see little but the one smoothest direction. A random effect's levels
    are each weighted by their own information, so that the cost is linear in their number.
    """
    if isinstance(term, RandomEffect):
        sets = np.arange(term.size).reshape(-1, term.set_size)
        prior = covariances.reshape(term.set_size, term.set_size)
    else:
        sets = np.arange(term.size)[None]
        prior = dense(term.covariance_matrix(covariances, information))
    blocks = principal_blocks(information, sets)
    spectrum = np.sort(np.linalg.eigvals(prior @ blocks).real, axis=None)[::-1]
    spectrum = spectrum[spectrum > 1e-9 * spectrum[0]]
    scaled = prior / spectrum[len(spectrum) // 3] if len(spectrum) else prior
    weights = np.linalg.solve(np.eye(len(prior)) + scaled @ blocks, scaled[None])
    return block_diagonal(weights, information)


def _weighted_chi_square(statistic: float, matrix: AnyMatrix) -> float:
    """The tail of a sum of χ²₁, weighted by the eigenvalues, from its first three moments."""
    from scipy.special import chdtrc

    square = product(matrix, matrix)
    first = matrix.diagonal().sum()
    second = square.diagonal().sum()
    third = trace_of_product(square, matrix)
    if not third > 0:
        return math.nan
    dof = second**3 / third**2
    return float(chdtrc(dof, max(dof + (statistic - first) * math.sqrt(dof / second), 0)))
