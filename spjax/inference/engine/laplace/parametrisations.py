"""Coordinates θ for each latent term's variance parameters, in which its loss is near quadratic.

A variance v is searched as log(1 + v / τ²), where τ² is the sampling variance of a well-measured
effect. Zero is then an ordinary bound, at which the slope says whether to leave it.

Each class is a pytree, whose methods serve NumPy and JAX arrays alike.
"""

import abc
import math
from dataclasses import replace
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import assigned, namespace, record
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
        return namespace(self.noise).diag(self.noise).ravel()

    def covariances(self, theta: Theta) -> Covariances:
        xp = namespace(theta)
        return xp.diag(self.noise * xp.expm1(theta)).ravel()

    def variances(self, theta: Theta) -> Float[np.ndarray, " h"]:
        xp = namespace(theta)
        return xp.sqrt(self.noise * xp.expm1(theta))

    def start(self, variances: Float[np.ndarray, " h"]) -> Theta:
        xp = namespace(self.noise)
        return xp.nan_to_num(xp.log1p(variances**2 / self.noise), nan=_START)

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
        xp = namespace(self.root)
        count = len(self.root)
        sd = variances[:count]
        pairs = np.triu_indices(count, 1)
        half = assigned(np.eye(count) / 2, pairs, xp.nan_to_num(variances[count:]))
        scaled = xp.linalg.inv(self.to_user) * sd
        usual = math.expm1(_START) * self.reference.reshape(count, count)
        given = scaled @ (half + half.T) @ scaled.T
        return self._whitened(xp.where(xp.isnan(sd).any(), usual, given))

    def carried(self, before: "Parametrisation", theta: Theta) -> Theta:
        return self._whitened(before.covariances(theta).reshape(self.root.shape))

    def _whitened(self, covariance: Float[np.ndarray, "sds sds"]) -> Theta:
        xp = namespace(covariance)
        white = xp.linalg.solve(self.root, xp.linalg.solve(self.root, covariance).T)
        # A factor with a column of zeros is a stationary point, whatever the data say.
        spectrum, vectors = xp.linalg.eigh(white)
        white = (vectors * xp.maximum(spectrum, 1e-2 + 1e-14 * spectrum[-1])) @ vectors.T
        return xp.arcsinh(xp.linalg.cholesky(white)[np.tril_indices(len(white))])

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
        xp = namespace(self.scales)
        least, _, greatest = xp.log(self.scales)
        return xp.array([0, least]), xp.array([_HIGHEST, greatest])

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
        xp = namespace(self.noise)
        sd, scale = variances
        size = xp.nan_to_num(xp.log1p(sd**2 / self.noise[0]), nan=_START)
        log_scale = xp.log(xp.where(xp.isnan(scale), self.scales[1], scale))
        return xp.clip(xp.stack([size, log_scale]), *self.bounds)

    def directions(self, theta: Theta, jacobian: np.ndarray) -> Float[np.ndarray, "h distinct"]:
        xp = namespace(theta)
        return xp.stack([self.correlations(xp.exp(theta[1])), jacobian[1]])


def _noise(information: AnyMatrix) -> float:
    """One over a mean of the eigenvalues, in which the large ones count most."""
    return information.diagonal().sum() / trace_of_product(information, information)


def check_identified(term: LatentTerm, information: AnyMatrix, whole: AnyMatrix) -> AnyMatrix:
    """The `information`. If the term repeats the others, that is refused; or, if compiled, NaN.

    Args:
        information: about the term's effects, once the formula's own coefficients are fitted.
        whole: the same if those were known.
    """
    left, known = (
        m.diagonal().reshape(-1, term.set_size).sum(axis=0) for m in (information, whole)
    )
    is_unseen = (left <= _UNSEEN * known).any()
    if namespace(left) is jnp:
        return cast(AnyMatrix, jnp.where(is_unseen, jnp.nan, dense(information)))
    if is_unseen:
        raise InputError(
            f"The latent term {term.name} adds nothing to the formula's other terms, so its "
            "variance cannot be estimated. A group needs more levels than it has fixed effects, "
            "and a curve needs points along its range. Remove the term, or fit it afresh from its "
            "text."
        )
    return information


def parametrisation_of(term: LatentTerm, information: AnyMatrix) -> Parametrisation:
    """`information` is that about the term's effects."""
    xp = namespace(information)
    if isinstance(term, MaternField):
        scales = np.array([term.spacing / 4, term.start[1], 2 * term.extent])
        lags = np.pad(term.lags, (0, bucket(term.size, 64) - term.size))
        field = Stationary(np.ones(1), lags, scales, term.smoothness)
        correlation = field.reference[term.covariance_entries()]
        return replace(field, noise=xp.array([_noise(correlation @ dense(information))]))
    count = term.set_size
    if isinstance(term, RandomEffect) and len(term.parameters) > count:
        mean = principal_blocks(information, np.arange(term.size).reshape(-1, count)).mean(axis=0)
        sampling_covariance = xp.linalg.inv(mean + 1e-12 * xp.diag(xp.diag(mean)))
        return Correlated(xp.linalg.cholesky(sampling_covariance), term.to_user)
    members = (slice(k, None, count) for k in range(count))
    noise = xp.array([_noise(block(information, member, member)) for member in members])
    if isinstance(term, Smooth) and (term.by is None or term.by.op in ("is", "equal")):
        # Under a steep trend the data may see so little of a curve that any size would do.
        noise = xp.minimum(noise, 1.0)
        return Independent(noise, xp.log1p(LARGEST_SMOOTH**2 / noise))
    return Independent(noise, np.full(count, _HIGHEST))
