"""Coordinates θ for each latent term's variance parameters, in which its loss is near quadratic.

A variance v is searched as log(1 + v / τ²), where τ² is the sampling variance of a well-measured
effect. Zero is then an ordinary bound, at which the slope says whether to leave it.

Each class is a pytree whose `covariances` and `variances` JAX can differentiate.
"""

import abc
import math
from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import namespace, record
from spjax.errors import InputError
from spjax.models.formula.latent.base import LatentTerm
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.formula.latent.smooths import MaternField, Smooth, matern_correlations
from spjax.numerics.low_rank import AnyMatrix, block, dense, principal_blocks, trace_of_product
from spjax.numerics.ragged import bucket

_HIGHEST = 40.0  # past exp(40) τ², rounding hides the prior altogether
_START = 3.0  # a variance of 19 τ², at which well-measured effects are hardly shrunk
LARGEST_SMOOTH = 100.0  # an sd, on the log scale, that no curve needs
_NEGLIGIBLE = 1e-3  # of τ: a smaller sd is reported as zero
_UNSEEN = 1e-9  # of a term's information: with less left over, it repeats the fixed terms

Theta = Float[np.ndarray, " h"]
Covariances = Float[np.ndarray, " distinct"]


class Parametrisation(abc.ABC):
    """Attributes:
    noise: τ² for each sd.
    """

    noise: Float[np.ndarray, " sds"]

    @property
    @abc.abstractmethod
    def bounds(self) -> tuple[Theta, Theta]: ...

    @property
    @abc.abstractmethod
    def reference(self) -> Covariances:
        """The covariances at a variance of τ², against which the term is tested."""

    @abc.abstractmethod
    def covariances(self, theta: Theta) -> Covariances:
        """The term's distinct ones. Any entries past those are padding."""

    @abc.abstractmethod
    def variances(self, theta: Theta) -> Float[np.ndarray, " h"]:
        """The parameters that a fit reports."""

    @abc.abstractmethod
    def start(self, variances: Float[np.ndarray, " h"]) -> Theta:
        """The inverse of `variances`. One that is NaN gets a start."""

    def carried(self, before: "Parametrisation", theta: Theta) -> Theta:
        """The point that had the coordinates `theta` under an earlier τ²."""
        return self.start(before.variances(theta))

    @abc.abstractmethod
    def directions(self, theta: Theta, jacobian: np.ndarray) -> Float[np.ndarray, "h distinct"]:
        """The slopes of `covariances` in each variance, and then in each covariance or log scale.

        Args:
            jacobian: their slopes in θ.
        """

    @property
    def to_reported(self) -> Float[np.ndarray, "h h"]:
        """From a step along the `directions`, to the same step in the user's terms."""
        return np.eye(len(self.bounds[0]))


@record
class Independent(Parametrisation):
    """Effects in sets, each member of which has its own variance."""

    noise: Float[np.ndarray, " sds"]
    upper: Theta

    @property
    def bounds(self) -> tuple[Theta, Theta]:
        return 0 * self.upper, self.upper

    @property
    def reference(self) -> Covariances:
        return np.diag(self.noise).ravel()

    def covariances(self, theta: Theta) -> Covariances:
        xp = namespace(theta)
        return xp.diag(self.noise * xp.expm1(theta)).ravel()

    def variances(self, theta: Theta) -> Float[np.ndarray, " h"]:
        xp = namespace(theta)
        return xp.sqrt(self.noise * xp.expm1(theta))

    def start(self, variances: Float[np.ndarray, " h"]) -> Theta:
        return np.nan_to_num(np.log1p(variances**2 / self.noise), nan=_START)

    def directions(self, theta: Theta, jacobian: np.ndarray) -> Float[np.ndarray, "h distinct"]:
        return np.array([np.diag(unit).ravel() for unit in np.eye(len(theta))])


@record
class Correlated(Parametrisation):
    """Effects in sets with any covariance, searched by the inverse sinh of its Cholesky factor.

    Attributes:
        root: the Cholesky factor of a well-measured set's sampling covariance.
        to_user: from a set's effects, whose terms are centred, to those of the user's terms.
    """

    root: Float[np.ndarray, "sds sds"]
    to_user: Float[np.ndarray, "sds sds"]

    @property
    def noise(self) -> Float[np.ndarray, " sds"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return ((self.to_user @ self.root) ** 2).sum(axis=1)

    @property
    def bounds(self) -> tuple[Theta, Theta]:
        upper = np.full(math.comb(len(self.root) + 1, 2), _HIGHEST / 2)
        return -upper, upper

    @property
    def reference(self) -> Covariances:
        return (self.root @ self.root.T).ravel()

    @property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each variance, and then of each covariance."""
        diagonal = np.arange(len(self.root))
        rows, columns = np.triu_indices(len(self.root), 1)
        return np.r_[diagonal, rows], np.r_[diagonal, columns]

    def _factor(self, theta: Theta) -> Float[np.ndarray, "sds sds"]:
        is_lower = np.tri(len(self.root), dtype=bool)
        number = np.cumsum(is_lower).reshape(is_lower.shape) - 1
        return self.root @ (is_lower * namespace(theta).sinh(theta)[number])

    def covariances(self, theta: Theta) -> Covariances:
        factor = self._factor(theta)
        return (factor @ factor.T).ravel()

    def variances(self, theta: Theta) -> Float[np.ndarray, " h"]:
        xp = namespace(theta)
        factor = self.to_user @ self._factor(theta)
        covariance = factor @ factor.T
        sd = xp.sqrt(xp.diag(covariance))
        sd = xp.where(sd > _NEGLIGIBLE * xp.sqrt(self.noise), sd, 0)
        pairs = np.triu_indices(len(sd), 1)
        products = xp.outer(sd, sd)[pairs]
        correlation = covariance[pairs] / xp.where(products > 0, products, np.inf)
        return xp.concatenate([sd, xp.clip(correlation, -1, 1)])

    def start(self, variances: Float[np.ndarray, " h"]) -> Theta:
        count = len(self.root)
        sd = variances[:count]
        if np.isnan(sd).any():
            return self._whitened(math.expm1(_START) * self.reference.reshape(count, count))
        correlation = np.eye(count) / 2
        correlation[np.triu_indices(count, 1)] = np.nan_to_num(variances[count:])
        scaled = np.linalg.inv(self.to_user) * sd
        return self._whitened(scaled @ (correlation + correlation.T) @ scaled.T)

    def carried(self, before: "Parametrisation", theta: Theta) -> Theta:
        return self._whitened(before.covariances(theta).reshape(self.root.shape))

    def _whitened(self, covariance: Float[np.ndarray, "sds sds"]) -> Theta:
        white = np.linalg.solve(self.root, np.linalg.solve(self.root, covariance).T)
        # A factor with a column of zeros is a stationary point, whatever the data say.
        spectrum, vectors = np.linalg.eigh(white)
        white = (vectors * np.maximum(spectrum, 1e-2 + 1e-14 * spectrum[-1])) @ vectors.T
        return np.arcsinh(np.linalg.cholesky(white)[np.tril_indices(len(white))])

    def directions(self, theta: Theta, jacobian: np.ndarray) -> Float[np.ndarray, "h distinct"]:
        return self._units.reshape(len(theta), -1)

    @property
    def _units(self) -> Float[np.ndarray, "h sds sds"]:
        rows, columns = self._entries
        units = np.zeros((len(rows), *self.root.shape))
        each = np.arange(len(rows))
        units[each, rows, columns] = units[each, columns, rows] = 1
        return units

    @property
    def to_reported(self) -> Float[np.ndarray, "h h"]:
        return (self.to_user @ self._units @ self.to_user.T)[:, *self._entries].T


@record
class Stationary(Parametrisation):
    """A field's variance and log scale. Its distinct covariances are those at each lag.

    Attributes:
        scales: the least, the first to try, and the greatest.
    """

    noise: Float[np.ndarray, " 1"]
    lags: Float[np.ndarray, " distinct"]
    scales: Float[np.ndarray, " 3"]
    smoothness: float = eqx.field(static=True)

    @property
    def bounds(self) -> tuple[Theta, Theta]:
        return np.r_[0, np.log(self.scales[0])], np.r_[_HIGHEST, np.log(self.scales[2])]

    def correlations(self, scale: float | np.ndarray) -> Covariances:
        return matern_correlations(self.lags / scale, self.smoothness)

    @property
    def reference(self) -> Covariances:
        return self.noise[0] * self.correlations(self.scales[1])

    def covariances(self, theta: Theta) -> Covariances:
        xp = namespace(theta)
        return self.noise[0] * xp.expm1(theta[0]) * self.correlations(xp.exp(theta[1]))

    def variances(self, theta: Theta) -> Float[np.ndarray, " h"]:
        xp = namespace(theta)
        return xp.stack([xp.sqrt(self.noise[0] * xp.expm1(theta[0])), xp.exp(theta[1])])

    def start(self, variances: Float[np.ndarray, " h"]) -> Theta:
        sd, scale = variances
        size = _START if np.isnan(sd) else math.log1p(sd**2 / self.noise[0])
        return np.clip([size, math.log(self.scales[1] if np.isnan(scale) else scale)], *self.bounds)

    def directions(self, theta: Theta, jacobian: np.ndarray) -> Float[np.ndarray, "h distinct"]:
        return np.array([self.correlations(math.exp(theta[1])), jacobian[1]])


def _noise(information: AnyMatrix) -> float:
    """One over a mean of the eigenvalues, in which the large ones count most."""
    return float(information.diagonal().sum()) / trace_of_product(information, information)


def check_identified(term: LatentTerm, information: AnyMatrix, whole: AnyMatrix) -> None:
    """Args:
    information: about the term's effects, once the formula's own coefficients are fitted.
    whole: the same if those were known.
    """
    left, known = (
        m.diagonal().reshape(-1, term.set_size).sum(axis=0) for m in (information, whole)
    )
    if np.any(left <= _UNSEEN * known):
        raise InputError(
            f"The latent term {term.name} adds nothing to the formula's other terms, so its "
            "variance cannot be estimated. A group needs more levels than it has fixed effects, "
            "and a curve needs points along its range. Remove the term, or fit it afresh from its "
            "text."
        )


def parametrisation_of(term: LatentTerm, information: AnyMatrix) -> Parametrisation:
    """`information` is that about the term's effects."""
    if isinstance(term, MaternField):
        scales = np.array([term.spacing / 4, term.start[1], 2 * term.extent])
        lags = np.pad(term.lags, (0, bucket(term.size, 64) - term.size))
        field = Stationary(np.ones(1), lags, scales, term.smoothness)
        correlation = field.reference[term.covariance_entries()]
        return replace(field, noise=np.array([_noise(correlation @ dense(information))]))
    count = term.set_size
    if isinstance(term, RandomEffect) and len(term.parameters) > count:
        mean = principal_blocks(information, np.arange(term.size).reshape(-1, count)).mean(axis=0)
        sampling_covariance = np.linalg.inv(mean + 1e-12 * np.diag(np.diag(mean)))
        return Correlated(np.linalg.cholesky(sampling_covariance), term.to_user)
    members = (slice(k, None, count) for k in range(count))
    noise = np.array([_noise(block(information, member, member)) for member in members])
    if isinstance(term, Smooth) and (term.by is None or term.by.op in ("is", "equal")):
        # Under a steep trend the data may see so little of a curve that any size would do.
        noise = np.minimum(noise, 1.0)
        return Independent(noise, np.log1p(LARGEST_SMOOTH**2 / noise))
    return Independent(noise, np.full(count, _HIGHEST))
