"""A log-linear likelihood whose design is one dense matrix."""

from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.geometry.covariates import Sites
from spjax.inference.engine.likelihood import Likelihood, Matrix, Moments, Vector
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.base import design_of


def dense_design(basis: Basis, sites: Sites) -> tuple[Float[np.ndarray, "m p"], Vector]:
    """The columns of the coefficients and then of the effects; and the offset."""
    matrix, offset = basis.evaluate(sites)
    if basis.latent:
        matrix = np.hstack([matrix, design_of(basis.latent, sites)])
    return matrix, np.broadcast_to(offset, len(matrix))


class DenseRows(Likelihood):
    """Σ w λ(site) - Σ log λ(point); or with no `weights`, the logistic loss over all the sites."""

    def __init__(
        self,
        design: tuple[Matrix, Vector],
        weights: Any,
        points: tuple[Matrix, Vector],
        layout: Any,
    ) -> None:
        self.matrix, self.offset = design
        self.weights = weights
        self.total = points[0].sum(axis=0)
        self.constant = points[1].sum()
        self.upper = layout.upper
        self.stride = layout.stride
        self.is_sample = False
        self.ridge = np.zeros(self.matrix.shape[1])

    def moments(self, value: Vector) -> Moments:
        log = self.matrix @ value + self.offset
        if self.weights is None:
            self.mass = np.exp(-np.logaddexp(0, -log))
            second = self.mass * (1 - self.mass)
            self._third = second * (1 - 2 * self.mass)
            loss = np.logaddexp(0, log).sum()
        else:
            self.mass = second = self._third = self.weights * np.exp(log)
            loss = self.mass.sum()
        root = self.matrix * np.sqrt(second)[:, None]
        loss -= self.total @ value + self.constant
        score = self.mass @ self.matrix - self.total + self.ridge * value
        return Moments(
            float(loss + self.ridge @ value**2 / 2), score, root.T @ root + np.diag(self.ridge)
        )

    def excess(self) -> Matrix | None:
        """The variance that a random background of fixed size adds to the integral."""
        if not self.is_sample:
            return None
        terms = self.matrix * self.mass[:, None]
        mean = terms.mean(axis=0)
        return terms.T @ terms - len(terms) * np.outer(mean, mean)

    def log_determinant_gradient(self, covariance: Matrix) -> Vector:
        leverage = np.einsum("ij,ij->i", self.matrix @ covariance, self.matrix)
        return (self._third * leverage) @ self.matrix / 2
