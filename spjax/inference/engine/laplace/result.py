"""What a fit knows of its latent terms, as plain data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax._jax.arrays import namespace
from spjax.numerics.low_rank import AnyMatrix

Vector = Float[np.ndarray, " h"]

_FEWEST_DOF = 8  # without groups; the tails of a smaller t would be too wide
_OF_A_CURVE = re.compile(r"\w+\[(s|field|hinge)\(")


def quantile(level: float, dof: Float[np.ndarray, "..."] | float) -> Any:
    """The half width of a central interval, in standard errors, by Student's t."""
    if np.isinf(dof).all():
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy.special import stdtrit

    return stdtrit(dof, (1 + level) / 2)


class Profile(NamedTuple):
    """Variances above an estimate, and the root of twice the fall in the log likelihood at each."""

    deviates: Float[np.ndarray, " n"]
    variances: Float[np.ndarray, " n"]

    def limit(self, deviate: float, noise: float) -> float:
        """The sd there. The deviance is nearly linear in log(variance + `noise`) far out."""
        deviances, logs = self.deviates**2, np.log(self.variances + noise)
        beyond = max(deviate**2 - deviances[-1], 0) / np.diff(deviances)[-1] * np.diff(logs)[-1]
        with np.errstate(over="ignore"):
            return float(np.sqrt(np.exp(np.interp(deviate**2, deviances, logs) + beyond) - noise))


@dataclass(frozen=True)
class VarianceTable:
    """The variance parameters.

    Attributes:
        centre, error: the estimate that intervals are built on, with its standard error. It is of
            sd² + `noise`, of the log of a scale, and of Fisher's z for a correlation.
        noise: the sampling variance of a well-measured effect.
        boundary: -1 for an estimate at the bottom of its range, 1 at the top, else 0.
        profiles: by name, for an sd of zero.
    """

    names: tuple[str, ...]
    value: Vector
    centre: Vector
    error: Vector
    noise: Vector
    boundary: Int[np.ndarray, " h"]
    profiles: dict[str, Profile] = field(default_factory=dict)

    def _is(self, stem: str) -> np.ndarray:
        return np.array([name.startswith(f"{stem}[") for name in self.names], bool)

    def _natural(self, linear: Vector) -> Vector:
        xp = namespace(linear)
        with np.errstate(over="ignore"):
            scale = xp.exp(xp.where(self._is("scale"), linear, 0))
        # A variance of zero is kept from the root, whose slope is infinite there.
        is_zero = linear <= self.noise
        sd = xp.where(is_zero, 0, xp.sqrt(xp.where(is_zero, 1, linear - self.noise)))
        return xp.where(self._is("sd"), sd, xp.where(self._is("scale"), scale, xp.tanh(linear)))

    @property
    def stderr(self) -> Vector:
        """By the delta method, with a secant for the slope, which is infinite at an sd of zero."""
        up, down = (self._natural(self.centre + sign * self.error / 2) for sign in (1, -1))
        return namespace(up).where(self.boundary == 0, up - down, np.nan)

    def interval(self, level: float) -> tuple[Vector, Vector]:
        """An sd's is the χ² interval, which is exact for equal groups with normal errors.

        One that is estimated as zero has the upper limit of its profile likelihood.
        """
        from scipy.special import chdtri

        with np.errstate(all="ignore"):
            dof = np.maximum(2 * (self.centre / self.error) ** 2, 0.5)
        ends = []
        for sign in (-1, 1):
            scaled = self.centre * dof / chdtri(dof, (1 + sign * level) / 2)
            shifted = self.centre + sign * quantile(level, np.inf) * self.error
            ends.append(self._natural(np.where(self._is("sd"), scaled, shifted)))
        for name, profile in self.profiles.items():
            k = self.names.index(name)
            ends[0][k] = 0
            ends[1][k] = profile.limit(quantile(level, np.inf), self.noise[k])
        ends[1][self._is("sd") & (self.boundary > 0)] = np.inf
        return np.minimum(ends[0], self.value), np.maximum(ends[1], self.value)


class FittedField(NamedTuple):
    """An LGCP's lattice, by its edges; and each cell's residual and cavity variance at the mode."""

    x: Float[np.ndarray, " nx+1"]
    y: Float[np.ndarray, " ny+1"]
    residual: Float[np.ndarray, "types ny nx"]
    cavity: Float[np.ndarray, "types ny nx"]


@dataclass(frozen=True)
class LatentFit:
    """One fit's latent terms. Its matrices are over the working vector and then the effects.

    Attributes:
        covariance: it allows for the errors of the variance parameters.
        loadings, changes, spread: one unit of variance parameter j changes the covariance by
            P Kⱼ Pᵀ, where P is `loadings` and Kⱼ is a matrix that starts at some effect.
            `spread` is a root of those parameters' own covariance.
        tests: for each term, the p-values that it is absent, and that it is a straight line.
        parameters: their effective number, for the AIC.
        fields: for an LGCP, each pattern's field.
    """

    variances: VarianceTable
    effects: Float[np.ndarray, " size"]
    covariance: AnyMatrix
    loadings: AnyMatrix
    changes: Sequence[tuple[int, AnyMatrix]]
    spread: Float[np.ndarray, "h h"]
    edf: dict[str, float]
    tests: Mapping[str, tuple[float, float]]
    parameters: float
    notes: tuple[str, ...]
    fields: Sequence[FittedField] = ()

    def dof(self, slope: Float[np.ndarray, "m p"]) -> Float[np.ndarray, " m"]:
        """Satterthwaite's degrees of freedom, for the estimates with these gradients."""
        variance = ((slope @ self.covariance) * slope).sum(axis=1)
        loads = slope @ self.loadings
        rates = np.zeros((len(slope), len(self.changes)))
        for column, (first, matrix) in zip(rates.T, self.changes, strict=True):
            of_term = loads[:, first : first + len(matrix.diagonal())]
            column += ((of_term @ matrix) * of_term).sum(axis=1)
        with np.errstate(all="ignore"):
            dof = 2 * variance**2 / ((rates @ self.spread) ** 2).sum(axis=1)
        # A curve whose variance is near zero would get so few that its interval meant nothing.
        has_groups = not all(_OF_A_CURVE.match(name) for name in self.variances.names)
        return np.where(dof < 1e6, np.maximum(dof, 1 if has_groups else _FEWEST_DOF), np.inf)
