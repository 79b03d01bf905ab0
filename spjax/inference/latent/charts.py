"""Coordinates for each latent term's variance parameters, in which its loss is near quadratic.

A variance v is searched as log(1 + v / τ²), where τ² is the sampling variance of a well-measured
effect. Zero is then an ordinary bound, at which the slope says whether to leave it.

A term's covariance matrix is a linear function, `expand`, of a small array, its *core*.
"""

import abc
import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError
from spjax.models.formula.latent.base import LatentTerm
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.formula.latent.smooths import MaternField, Smooth

_NUDGE = 1e-4
_HIGHEST = 40.0
_START = 3.0
_LARGEST_SMOOTH = 100.0
_NEGLIGIBLE = 1e-3  # of τ

Vector = Float[np.ndarray, " h"]
Matrix = Float[np.ndarray, "size size"]


class Chart(abc.ABC):
    """Attributes:
    noise: τ² for each sd.
    reference: a core with a variance of τ², against which the term is tested.
    """

    noise: Float[np.ndarray, " sds"]
    reference: np.ndarray
    lower: Vector
    upper: Vector

    @abc.abstractmethod
    def core(self, place: Vector) -> np.ndarray: ...

    @abc.abstractmethod
    def expand(self, core: np.ndarray) -> Matrix: ...

    @abc.abstractmethod
    def contract(self, matrix: Matrix) -> np.ndarray:
        """The adjoint of `expand`."""

    @abc.abstractmethod
    def place(self, variances: Vector) -> Vector:
        """The coordinates of the reported parameters. One that is NaN gets a start."""

    @abc.abstractmethod
    def variances(self, place: Vector) -> Vector:
        """The inverse of `place`."""

    @abc.abstractmethod
    def directions(self, place: Vector) -> list[np.ndarray]:
        """The core's slopes in each variance, and then in each covariance or log scale."""

    def derivatives(self, place: Vector) -> tuple[np.ndarray, np.ndarray]:
        """The core's first and second."""
        nudges = _NUDGE * np.eye(len(place))
        first = np.array([self.core(place + own) - self.core(place - own) for own in nudges])
        second = np.zeros((len(place), *first.shape))
        for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(nudges), 2):
            along = self.core(place + a + b) + self.core(place - a - b)
            across = self.core(place + a - b) + self.core(place - a + b)
            second[i, j] = second[j, i] = along - across
        return first / (2 * _NUDGE), second / (4 * _NUDGE**2)


class Independent(Chart):
    """Effects in sets of `count`, each member with its own variance."""

    def __init__(self, information: Matrix, count: int) -> None:
        self.count = count
        self.sets = len(information) // count
        own = (information[k::count, k::count] for k in range(count))
        self.noise = np.array(list(map(_noise, own)))
        self.reference = np.diag(self.noise)
        self.lower = np.zeros(count)
        self.upper = np.full(count, _HIGHEST)

    def core(self, place: Vector) -> np.ndarray:
        return np.diag(self.noise * np.expm1(place))

    def expand(self, core: np.ndarray) -> Matrix:
        blocks = np.zeros((self.sets, self.count, self.sets, self.count))
        each = np.arange(self.sets)
        blocks[each, :, each] = core
        return blocks.reshape(self.sets * self.count, -1)

    def contract(self, matrix: Matrix) -> np.ndarray:
        return np.einsum("sisj->ij", matrix.reshape(self.sets, self.count, self.sets, self.count))

    def place(self, variances: Vector) -> Vector:
        return np.nan_to_num(np.log1p(variances**2 / self.noise), nan=_START)

    def variances(self, place: Vector) -> Vector:
        return np.sqrt(self.noise * np.expm1(place))

    def directions(self, place: Vector) -> list[np.ndarray]:
        return [np.diag(unit) for unit in np.eye(self.count)]

    def derivatives(self, place: Vector) -> tuple[np.ndarray, np.ndarray]:
        identity = np.eye(self.count)
        first = identity[:, None] * identity * (self.noise * np.exp(place))
        return first, identity[:, :, None, None] * first


class Correlated(Independent):
    """Effects in sets with any covariance, searched by the inverse sinh of its Cholesky factor."""

    def __init__(self, information: Matrix, count: int) -> None:
        super().__init__(information, count)
        mean = self.contract(information) / self.sets
        mean = mean + 1e-12 * np.diag(np.diag(mean))
        self.reference = np.linalg.inv(mean)
        self.noise = np.diag(self.reference)
        self._root = np.linalg.cholesky(self.reference)
        self._lower = np.tril_indices(count)
        self._pairs = np.triu_indices(count, 1)
        self.upper = np.full(len(self._lower[0]), _HIGHEST / 2)
        self.lower = -self.upper

    def core(self, place: Vector) -> np.ndarray:
        factor = np.zeros((self.count, self.count))
        factor[self._lower] = np.sinh(place)
        factor = self._root @ factor
        return factor @ factor.T

    def place(self, variances: Vector) -> Vector:
        sd = variances[: self.count]
        core = math.expm1(_START) * self.reference
        if not np.isnan(sd).any():
            correlation = np.eye(self.count) / 2
            correlation[self._pairs] = np.nan_to_num(variances[self.count :])
            core = (correlation + correlation.T) * np.outer(sd, sd)
        white = np.linalg.solve(self._root, np.linalg.solve(self._root, core).T)
        # A factor with a column of zeros is a stationary point, whatever the data say.
        spectrum, vectors = np.linalg.eigh(white)
        white = (vectors * np.maximum(spectrum, 1e-2)) @ vectors.T
        return np.arcsinh(np.linalg.cholesky(white)[self._lower])

    def variances(self, place: Vector) -> Vector:
        core = self.core(place)
        sd = np.sqrt(np.diag(core))
        sd = np.where(sd > _NEGLIGIBLE * np.sqrt(self.noise), sd, 0)
        products = np.outer(sd, sd)[self._pairs]
        correlation = core[self._pairs] / np.where(products > 0, products, np.inf)
        return np.r_[
            sd, np.where(1 - np.abs(correlation) < 1e-7, np.sign(correlation), correlation)
        ]

    def directions(self, place: Vector) -> list[np.ndarray]:
        units = np.eye(self.count)
        crossed = [np.outer(units[i], units[j]) for i, j in zip(*self._pairs, strict=True)]
        return [*super().directions(place), *(own + own.T for own in crossed)]

    derivatives = Chart.derivatives


class Stationary(Chart):
    """A field's variance and log scale. Its core is the covariance at each lag."""

    def __init__(self, term: MaternField, information: Matrix) -> None:
        self.term = term
        correlations = term.correlations(term.start[1])
        self.noise = np.array([_noise(term.between_knots(correlations) @ information)])
        self.reference = self.noise[0] * correlations
        self.lower = np.array([0, math.log(term.spacing / 4)])
        self.upper = np.array([_HIGHEST, math.log(2 * term.extent)])
        self._lags = term.between_knots(np.arange(term.size))

    def core(self, place: Vector) -> np.ndarray:
        return self.noise[0] * math.expm1(place[0]) * self.term.correlations(math.exp(place[1]))

    def expand(self, core: np.ndarray) -> Matrix:
        return core[self._lags]

    def contract(self, matrix: Matrix) -> np.ndarray:
        return np.bincount(self._lags.ravel(), matrix.ravel())

    def place(self, variances: Vector) -> Vector:
        sd, scale = variances
        height = _START if np.isnan(sd) else math.log1p(sd**2 / self.noise[0])
        scale = self.term.start[1] if np.isnan(scale) else scale
        return np.clip([height, math.log(scale)], self.lower, self.upper)

    def variances(self, place: Vector) -> Vector:
        return np.array([math.sqrt(self.noise[0] * math.expm1(place[0])), math.exp(place[1])])

    def directions(self, place: Vector) -> list[np.ndarray]:
        return [self.term.correlations(math.exp(place[1])), self.derivatives(place)[0][1]]


def _noise(information: Matrix) -> float:
    """One over a mean of the eigenvalues, in which the large ones count most."""
    return float(np.trace(information) / np.sum(information * information.T))


def chart_of(term: LatentTerm, information: Matrix, whole: Matrix) -> Chart:
    """Args:
    information: about the term's effects, once the formula's own coefficients are fitted.
    whole: the same if those were known.
    """
    count = len(term.slopes.names) if isinstance(term, RandomEffect) else 1
    shares: Any = [np.diag(own).reshape(-1, count).sum(axis=0) for own in (information, whole)]
    if np.any(shares[0] <= 1e-9 * shares[1]):
        raise InputError(
            f"The latent term {term.name} adds nothing to the formula's other terms, so its "
            "variance cannot be estimated. A group needs more levels than it has fixed effects, "
            "and a curve needs points along its range. Remove the term, or fit it afresh from its "
            "text."
        )
    if isinstance(term, MaternField):
        return Stationary(term, information)
    chart = (Correlated if len(term.parameters) > count else Independent)(information, count)
    if isinstance(term, Smooth) and (term.by is None or term.by.op in ("is", "equal")):
        # Under a steep trend the data may see so little of a curve that any size would do.
        chart.noise = np.minimum(chart.noise, 1.0)
        chart.upper = np.log1p(_LARGEST_SMOOTH**2 / chart.noise)
    return chart
