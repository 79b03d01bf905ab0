"""A posterior's moments, by integrating along the ridge on which variance and scale trade off.

One window shows their ratio well, and their common size badly. Along that ridge the posterior is
skewed, and flatter than the information says. Across it, a Gaussian serves.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spjax.inference.engine.likelihood import Likelihood, Matrix, Vector
from spjax.inference.latent.calibration import calibrated
from spjax.inference.latent.search import Found
from spjax.inference.latent.working import Conditional
from spjax.numerics.low_rank import dense

_NARROW = 0.03  # a ridge with a smaller deviation, on the log scale, is taken as Gaussian
_STEP = 2.3  # deviations
_LONGEST_STEP = 1.0
_MOST_STEPS = 3
_DEEP = 1.9  # the fall in log density at which to stop
_NODES = 200


class _Station(NamedTuple):
    """The Gaussian across the ridge at one `place` on it, and the log density's slope there."""

    place: float
    slope: float
    mean: Vector
    covariance: Matrix
    log_volume: float
    tangent: Vector
    deviation: float


def _station(conditional: Conditional, along: Vector) -> _Station:
    covariance = dense(conditional.covariance(with_fixed=True))
    value = conditional.working.value
    fixed = slice(conditional.working.fixed)
    step = conditional.step
    variance = float(along @ covariance @ along)
    tangent = covariance @ along / variance
    volume = np.linalg.slogdet(covariance[fixed, fixed])[1] - np.log(variance)
    return _Station(
        place=float(along @ value),
        slope=float(along @ step) / variance,
        mean=value + step - tangent * (along @ step),
        covariance=covariance - variance * np.outer(tangent, tangent),
        log_volume=volume / 2,
        tangent=tangent,
        deviation=np.sqrt(variance),
    )


class Mixture(NamedTuple):
    """Gaussians at places along the ridge. They share the stations' covariances."""

    weights: Float[np.ndarray, " n"]
    means: Float[np.ndarray, "n p"]
    shares: Float[np.ndarray, "n stations"]
    covariances: Float[np.ndarray, "stations p p"]

    @property
    def mean(self) -> Vector:
        return self.weights @ self.means

    @property
    def covariance(self) -> Matrix:
        gaps = self.means - self.mean
        return (
            np.tensordot(self.weights @ self.shares, self.covariances, 1)
            + gaps.T * self.weights @ gaps
        )

    def drawn(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count p"]:
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        spectra, vectors = np.linalg.eigh(self.covariances)
        roots = vectors * np.sqrt(np.maximum(spectra, 0))[:, None]
        white = (
            rng.standard_normal((count, *roots.shape[:2])) * np.sqrt(self.shares[chosen])[..., None]
        )
        return self.means[chosen] + np.einsum("sij,nsj->ni", roots, white)


def along_ridge(likelihood: Likelihood, found: Found, own: Bool[np.ndarray, " k"]) -> Mixture:
    """`own` marks the field's parameters among the fixed coefficients."""
    first = found.conditional.without([])
    covariance = dense(first.covariance(with_fixed=True))
    chosen = np.pad(own, (0, len(found.value) - len(own)))
    along = np.linalg.eigh(covariance * np.outer(chosen, chosen))[1][:, -1] * chosen
    centre = _station(first, along)
    if centre.deviation < _NARROW or not found.converged:
        return Mixture(np.ones(1), found.value[None], np.ones((1, 1)), covariance[None])

    stations = [centre]
    for sign in (-1, 1):
        last = centre
        fall = 0.0
        for _ in range(_MOST_STEPS):
            value = last.mean + sign * min(_STEP * last.deviation, _LONGEST_STEP) * last.tangent
            moments = likelihood.moments(value)
            if not np.isfinite(moments.loss):  # past the end of a prior's range
                break
            local = calibrated(moments, None, len(own))
            stations.append(_station(found.under(local, value, restricted=True), along))
            fall -= (last.slope + stations[-1].slope) / 2 * (stations[-1].place - last.place)
            last = stations[-1]
            if fall > _DEEP:
                break
    if len(stations) < 3:
        return Mixture(np.ones(1), found.value[None], np.ones((1, 1)), covariance[None])
    return _mixture(sorted(stations, key=lambda station: station.place))


def _mixture(stations: list[_Station]) -> Mixture:
    """Between the stations all is interpolated. Beyond them it goes on as a straight line."""
    places = np.array([own.place for own in stations])
    ends = places[0] - 4 * stations[0].deviation, places[-1] + 4 * stations[-1].deviation
    nodes = np.linspace(*ends, _NODES)
    shares = np.array([np.interp(nodes, places, unit) for unit in np.eye(len(places))]).T
    beyond = nodes - nodes.clip(places[0], places[-1])
    slopes = np.array([own.slope for own in stations])
    bends = np.minimum(np.diff(slopes)[[0, -1]] / np.diff(places)[[0, -1]], 0)
    slope = shares @ slopes + beyond * np.where(beyond < 0, *bends)
    log = (np.cumsum(slope) - slope / 2) * (nodes[1] - nodes[0])
    log += shares @ [own.log_volume for own in stations]
    weights = np.exp(log - log.max())
    means = shares @ [own.mean for own in stations]
    means += beyond[:, None] * (shares @ [own.tangent for own in stations])
    covariances = np.array([own.covariance for own in stations])
    return Mixture(weights / weights.sum(), means, shares, covariances)
