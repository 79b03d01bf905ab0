"""The second step of a multivariate LGCP, kept to covariance matrices that fields can have.

The matrix is written L Lᵀ with L triangular and free. A minimum on the edge of the valid matrices,
such as a correlation of 1 or a variance of 0, is then an ordinary minimum in L.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.estimation.criteria import Criterion, Limits, SecondStep, examined
from spjax.estimation.newton import Solution, newton
from spjax.estimation.solve import map_fits
from spjax.models.base import Model
from spjax.models.layout import Layout
from spjax.models.multivariate import MultivariateLGCP

_NO_VARIANCE = 1e-7
_INSIDE = 0.05  # a start's least variance, and its correlations' least eigenvalue


def start_inside(model: MultivariateLGCP) -> Float[np.ndarray, " q"]:
    """The entries of L and the log scale, for a valid matrix near the model's."""
    matrix = np.asarray(model.matrix)
    deviation = np.sqrt(np.clip(np.diag(matrix), _INSIDE, 10))
    correlation = np.clip(matrix / np.outer(deviation, deviation), -1, 1)
    np.fill_diagonal(correlation, 1)
    spectrum, vectors = np.linalg.eigh(correlation)
    correlation = vectors * np.maximum(spectrum, _INSIDE) @ vectors.T
    root = deviation[:, None] * np.linalg.cholesky(correlation)
    return np.r_[root[np.tril_indices(len(root))], np.log(model.scale)]


def is_on_edge(model: Model) -> bool:
    """Whether the model has several fields, and one that varies is a combination of the others."""
    if not isinstance(model, MultivariateLGCP):
        return False
    matrix = np.asarray(model.matrix)
    varies = np.diag(matrix) > _NO_VARIANCE
    deviation = np.sqrt(np.diag(matrix)[varies])
    correlation = matrix[np.ix_(varies, varies)] / np.outer(deviation, deviation)
    return bool(np.linalg.eigvalsh(correlation).min(initial=1) < 1e-4)


def solve_valid(
    shared: tuple[MultivariateLGCP, Array], batch: tuple[Criterion, Float[Array, "fits q"]]
) -> SecondStep:
    """As `solve_criteria`, over the valid matrices, from each fit's `start_inside`."""
    model, max_steps = shared
    types = len(model.types)
    first, second = np.triu_indices(types, 1)

    def working(free: Array) -> Array:
        root = jnp.zeros((types, types), free.dtype).at[np.tril_indices(types)].set(free[:-1])
        matrix = root @ root.T
        return jnp.r_[jnp.log(jnp.diag(matrix) + 1e-14), matrix[first, second], free[-1]]

    def solve(fit: tuple[Criterion, Array]) -> SecondStep:
        criterion, start = fit
        layout = Layout(model.matching(criterion.r_max, criterion.r_max**2))
        limits = Limits.of(model, criterion.r_max)
        found = newton(
            lambda free: criterion(layout.model(working(free), smooth=True)),
            start,
            limits.lower,
            limits.upper,
            max_steps=max_steps,
            stride=1.5,
            tolerance=1e-10,
        )
        value = working(found.value)
        faded = (limits.weakening != 0) & (value < np.log(_NO_VARIANCE))
        drift = jnp.where(faded, limits.weakening, 0)
        own: Solution = found._replace(value=value, drift=drift)
        return examined(criterion, layout, limits, own)

    return map_fits(solve, batch)
