"""What a solver asks of a loss, on the host or in compiled code."""

import abc
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from spjax.numerics.low_rank import AnyMatrix

Vector = Float[np.ndarray, " p"]
Matrix = Float[np.ndarray, "p p"]


class Moments(NamedTuple):
    """A loss, with its gradient and its Hessian, or that Hessian's expectation.

    With hundreds of random effects, the `information` is a SciPy sparse array.
    """

    loss: float
    score: Vector
    information: Matrix


class Likelihood(abc.ABC):
    """A loss in the fixed coefficients and the effects.

    Attributes:
        upper, stride: each fixed coefficient's bound, and its longest step.
        held: which of them are to stay where they start.
        tolerance: the squared length, in standard errors, of a step that ends the search.
        couples_rows: whether two columns can inform each other though they share no row.
    """

    upper: Float[np.ndarray, " k"]
    stride: Float[np.ndarray, " k"]
    held: Bool[np.ndarray, " k"] | bool = False
    tolerance = 1e-5
    couples_rows = True

    @abc.abstractmethod
    def moments(self, value: Vector) -> Moments:
        """The other methods refer to the last `value` given here. A loss that is unknown is 0."""

    def at(self, value: Vector) -> Self:
        """After `moments(value)`. In compiled code nothing is remembered, so this is a copy."""
        return self

    def excess(self) -> Matrix | None:
        """For a composite likelihood, the variance of the score less the information."""
        return None

    def log_determinant_gradient(self, covariance: AnyMatrix) -> Vector:
        """The gradient of ½ tr(`covariance` × information), with the covariance held."""
        return np.zeros(len(covariance.diagonal()))
