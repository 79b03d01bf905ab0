"""The multivariate log Gaussian Cox process."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax import carries
from spjax._jax.arrays import namespace
from spjax.errors import InputError
from spjax.geometry.labels import check_levels
from spjax.models.capabilities import HasLatentField
from spjax.models.cox.covariances import Covariance, Exponential
from spjax.models.cox.notes import NO_FIELD, TOO_NARROW, TOO_WIDE
from spjax.models.parameters import Parameter, PriorEntry, parameter, positive, real
from spjax.models.priors import Prior, Uniform

NO_VARIANCE = 1e-7
_INSIDE = 0.05  # a start's least variance, and its correlations' least eigenvalue


class MultivariateLGCP(HasLatentField):
    """An LGCP for each type of point, with correlated fields of one shape.

    Between types a and b, g(r) = exp(covariance[a,b] × correlation(r / scale)), and within a type
    `variance` takes the covariance's place. `pair_correlation` and `k_function` have two leading
    axes over `types`. A fit estimates `variance`, `covariance` and `scale`.

    With `own_scales`, there is an independent field for each type, of scale `scale[a]`. They are
    mixed by the symmetric root of the correlation matrix, so each type has mostly its own field.
    The two-step methods fit that model.

    Args:
        trend: The log of the mean intensity, as for `LGCP`. Use `marks` in its formula to give each
            type its own. A number is a constant intensity for each type, not its log.
        types: The names of two or more types.
        correlation: The family, such as `sp.Matern(smoothness=1.5)`, without values. The default is
            `sp.Exponential()`.
        variance: The fields' variances: one number, or a dict by type.
        covariance: Their covariances: one number, or a dict by pair of types, in either order. It
            is negative for types that avoid each other.
        scale: The unit of distance for the correlation: one number, or a dict by type.
        own_scales: Whether each field has its own scale. A dict of scales implies it.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.MultivariateLGCP(2.0, ["ash", "oak"], variance=1, covariance=-0.5, scale=1)
        >>> print(model.pair_correlation(0.0).round(2))
        [[2.72 0.61]
         [0.61 2.72]]
    """

    types: tuple[str, ...] = eqx.field(static=True, default=())
    correlation: Covariance = eqx.field(static=True, default=Exponential())
    variance: Float[Any, " types"] = parameter(positive, low=NO_FIELD)
    covariance: Float[Any, " pairs"] = parameter(real)
    scale: Float[Any, "*types"] = parameter(positive, low=TOO_NARROW, high=TOO_WIDE, lengths=1)
    own_scales: bool = eqx.field(static=True, default=False, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.types, str) or len(self.types) < 2:
            raise InputError(
                'Name two or more types, as in sp.MultivariateLGCP("marks", ["a", "b"]).'
            )
        if not (isinstance(self.correlation, Covariance) and len(self.correlation.unset()) == 2):
            raise InputError(
                "correlation must be a family without values, such as sp.Exponential()."
            )
        object.__setattr__(self, "types", check_levels(self.types))
        if not isinstance(self.own_scales, bool):
            raise InputError(f"own_scales must be True or False; got {self.own_scales!r}.")
        object.__setattr__(self, "own_scales", self.own_scales or isinstance(self.scale, Mapping))
        for name, keys in self._keys.items():
            object.__setattr__(self, name, _in_order(name, getattr(self, name), keys))
        super().__post_init__()

    def replace(self, **changes: Any) -> Self:
        for name, keys in self._keys.items():
            values = getattr(self, name)
            if values is not None:
                changes.setdefault(name, dict(zip(keys, values, strict=True)))
        return super().replace(**changes)

    def _parts(self) -> list[Any]:
        return []  # the correlation is a family, and has no values of its own to set

    @property
    def _pairs(self) -> list[tuple[str, str]]:
        return list(itertools.combinations(self.types, 2))

    @property
    def _keys(self) -> dict[str, Any]:
        """For each parameter with several entries, what they belong to."""
        keys = {"variance": self.types, "covariance": self._pairs}
        return keys | {"scale": self.types} if self.own_scales else keys

    @property
    def named_types(self) -> tuple[str, ...]:
        return self.types

    @property
    def title(self) -> str:
        return f"Multivariate log Gaussian Cox process ({type(self.correlation).__name__})"

    def shape_of(self, name: str) -> tuple[int, ...]:
        return (len(self._keys[name]),) if name in self._keys else ()

    def labels_of(self, name: str) -> list[str]:
        entries = self._keys | {"covariance": list(map(",".join, self._pairs))}
        return [f"{name}[{entry}]" for entry in entries[name]] if name in entries else [name]

    @property
    def width(self) -> Float[Any, ""]:
        return self.scale.min() if self.own_scales else self.scale

    @property
    def matrix(self) -> Float[Any, "types types"]:
        size = len(self.types)
        place = np.diag(np.arange(size))
        i, j = np.triu_indices(size, 1)
        place[i, j] = place[j, i] = size + np.arange(len(i))
        return namespace(self.variance, self.covariance).append(self.variance, self.covariance)[
            place
        ]

    def pair_correlation(self, r: Float[Any, "*n"]) -> Float[Any, "types types *n"]:
        matrix = self.matrix
        if self.own_scales:
            return self._of_own_scales(r)
        shape = self.correlation.correlation(r / self.scale)
        return namespace(shape, matrix).exp(matrix[(..., *[None] * np.ndim(shape))] * shape)

    def _mixing(self) -> Float[Any, "types types"]:
        xp = namespace(self.variance, self.covariance)
        deviation = xp.sqrt(self.variance + 1e-14)
        correlation = self.matrix / xp.outer(deviation, deviation)
        # Squared, it has a root even where a fit strays past the valid matrices.
        return deviation[:, None] * _root(
            _root(correlation @ correlation + 1e-6 * xp.eye(len(deviation)))
        )

    def _of_own_scales(self, r: Float[Any, "*n"]) -> Float[Any, "types types *n"]:
        xp = namespace(r, self.scale, self.variance, self.covariance)
        shapes = self.correlation.correlation(xp.asarray(r)[..., None] / self.scale)
        mixing = self._mixing()
        weights = mixing[:, None] * mixing
        weights += (self.matrix - weights.sum(axis=-1))[..., None] / len(mixing)
        return xp.exp(xp.einsum("abk,...k->ab...", weights, shapes))

    @property
    def each_field(self) -> tuple[Sequence[Covariance], Float[np.ndarray, "types types"]]:
        if not self.own_scales:
            return super().each_field
        fields = [self.correlation.replace(variance=1.0, scale=scale) for scale in self.scale]
        return fields, self._mixing()

    def check_one_scale(self, subject: str, remedy: str) -> None:
        if self.own_scales:
            raise InputError(f"{subject} needs one scale for all the fields. {remedy}")

    def matching(self, width: Any, excess: Any) -> Self:
        xp = namespace(width, excess)
        variance = xp.full(len(self.types), xp.log1p(excess / (math.pi * width**2)))
        return self.with_static(
            variance=Parameter.of(variance, positive),
            covariance=Parameter.of(xp.zeros(len(self._pairs)), real),
            scale=Parameter.of(width + np.zeros(self.shape_of("scale")), positive),
        )

    def defect(self, dimension: int) -> str:
        spectrum = np.linalg.eigvalsh(self.matrix)
        return "its covariances are too large for its variances" * bool(
            spectrum[0] < -1e-9 * spectrum[-1]
        )

    def default_prior(self, entry: PriorEntry) -> tuple[str, Prior]:
        if entry.constraint.logarithmic:
            return super().default_prior(entry)
        return "correlation", Uniform(-1, 1)

    @property
    def is_on_edge(self) -> bool:
        """Whether one field that varies is a combination of the others."""
        matrix = np.asarray(self.matrix)
        varies = np.diag(matrix) > NO_VARIANCE
        deviation = np.sqrt(np.diag(matrix)[varies])
        correlation = matrix[np.ix_(varies, varies)] / np.outer(deviation, deviation)
        return bool(np.linalg.eigvalsh(correlation).min(initial=1) < 1e-4)

    def unconstrained(self) -> Float[np.ndarray, " q"]:
        """The entries of a triangular L, where the matrix is L Lᵀ, and the log scale.

        A correlation of 1 or a variance of 0 is an ordinary point in L.
        """
        matrix = np.asarray(self.matrix)
        deviation = np.sqrt(np.clip(np.diag(matrix), _INSIDE, 10))
        correlation = np.clip(matrix / np.outer(deviation, deviation), -1, 1)
        np.fill_diagonal(correlation, 1)
        spectrum, vectors = np.linalg.eigh(correlation)
        correlation = vectors * np.maximum(spectrum, _INSIDE) @ vectors.T
        root = deviation[:, None] * np.linalg.cholesky(correlation)
        return np.r_[root[np.tril_indices(len(root))], np.log(self.scale)]

    def constrained(self, free: Float[Array, " q"]) -> Float[Array, " q"]:
        types = len(self.types)
        entries, scales = jnp.split(free, [types * (types + 1) // 2])
        root = jnp.zeros((types, types), free.dtype).at[np.tril_indices(types)].set(entries)
        matrix = root @ root.T
        variances = jnp.log(jnp.diag(matrix) + 1e-14)
        return jnp.r_[variances, matrix[np.triu_indices(types, 1)], scales]

    @property
    def fields(self) -> tuple[Covariance, Float[np.ndarray, "types types"]]:
        mixing = _root(np.asarray(self.matrix))
        return self.correlation.replace(variance=1.0, scale=self.width), mixing


def _root(matrix: Float[Any, "k k"]) -> Float[Any, "k k"]:
    """The symmetric root. Newton and Schulz's iteration has derivatives where eigenvalues tie."""
    if namespace(matrix) is np:
        spectrum, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(np.maximum(spectrum, 0)) @ vectors.T
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    size = jnp.trace(matrix)

    def improve(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        root, inverse = pair
        step = (3 * identity - inverse @ root) / 2
        return (root @ step, step @ inverse), None

    return carries.scan(improve, (matrix / size, identity), length=32)[0][0] * jnp.sqrt(size)


def _in_order(name: str, table: Any, keys: Any) -> Any:
    if not isinstance(table, Mapping) and not np.ndim(table):
        return table
    if isinstance(table, Mapping) and len(table) == len(keys):
        values = [table.get(k, table.get(k[::-1]) if isinstance(k, tuple) else None) for k in keys]
        if all(value is not None for value in values):
            return values
    raise InputError(f"{name} must be one number, or a dict with a value for each of {list(keys)}.")
