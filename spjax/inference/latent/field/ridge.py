"""A posterior's moments, by integrating along the ridge on which variance and scale trade off.

One window shows their ratio well, and their common size badly. Along that ridge the posterior is
skewed, and flatter than the information says. So the ridge is walked, station by station, and the
log density is the integral of its slope there. Across the ridge a Gaussian serves, and Laplace's
method integrates over it (Tierney & Kadane 1986).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.inference.engine.laplace.calibration import Calibrated
from spjax.inference.engine.laplace.search import Optimum
from spjax.inference.engine.likelihood import Matrix, Moments, Vector
from spjax.inference.latent.field.posterior import FieldLikelihood, FieldPosterior
from spjax.numerics.low_rank import dense

_NARROW = 0.03  # a ridge with a smaller deviation, on the log scale, is taken as Gaussian
_DEEP = 2.5  # the fall in log density at which to stop. A 95% interval ends at about 1.9.
_STEP = 2.5  # deviations, so that one step takes a Gaussian past that
_LONGEST_STEP = 0.8  # on the log scale, over which the ridge is nearly straight
_MOST_STEPS = 8
_OFF_RIDGE = 4.0  # a station this far from the crest, in squared deviations, is visited again
_MOST_VISITS = 3
_NODES = 200


class Gaussian(NamedTuple):
    """The posterior that a quadratic expansion of the loss gives."""

    mean: Vector
    covariance: Matrix
    log_volume: float

    @classmethod
    def of(cls, optimum: Optimum, value: Vector, moments: Moments) -> "Gaussian":
        """About `value`. A formula's effects come last, and keep the prior that was `optimum`."""
        local = Calibrated(moments.score, moments.information)
        conditional = optimum.under(local, value, restricted=True)
        covariance = dense(conditional.covariance(with_fixed=True))
        fixed = slice(conditional.working.fixed)
        log_determinant = np.linalg.slogdet(covariance[fixed, fixed])[1]
        log_volume = (log_determinant - conditional.log_determinant) / 2
        return cls(value + conditional.step, covariance, log_volume)


class _Station(NamedTuple):
    """The Gaussian across the ridge at one `place` on it, and the log density's slope there."""

    place: float
    slope: float
    mean: Vector
    covariance: Matrix
    log_volume: float
    tangent: Vector
    deviation: float

    @classmethod
    def of(cls, value: Vector, gaussian: Gaussian, along: Vector) -> "_Station":
        """`gaussian`, given that `along` · the parameters is as it is at `value`."""
        variance = float(along @ gaussian.covariance @ along)
        tangent = gaussian.covariance @ along / variance
        gap = float(along @ (gaussian.mean - value))
        return cls(
            place=float(along @ value),
            slope=gap / variance,
            mean=gaussian.mean - tangent * gap,
            covariance=gaussian.covariance - variance * np.outer(tangent, tangent),
            log_volume=gaussian.log_volume - np.log(variance) / 2,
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


class Ridge(NamedTuple):
    """The posterior, with how it was found.

    Attributes:
        at_mode: the Gaussian about the mode.
        visits: the first pattern's field at each other station.
        doubt: why the posterior is not to be trusted, or "".
    """

    mixture: Mixture
    at_mode: Gaussian
    visits: list[FieldPosterior]
    doubt: str


_UNSETTLED = (
    "Expectation propagation did not settle for this field, so the estimates and their errors are "
    "unreliable. Put more in the trend, or sample the posterior with sp.Hamiltonian()."
)
_ENDLESS = (
    "The posterior of the field's variance and scale has no end in sight, so their means and "
    "errors are unreliable. Give them firmer priors, such as sp.PCPrior."
)


def along_ridge(likelihood: FieldLikelihood, optimum: Optimum) -> Ridge:
    """The posterior, from a likelihood that was last evaluated at its mode."""
    at_mode = likelihood.fields
    value = at_mode[0].value
    gaussian = Gaussian.of(optimum, value, optimum.moments)
    of_field = np.pad(~likelihood.in_trend, (0, len(value) - len(likelihood.in_trend)))
    along = np.linalg.eigh(gaussian.covariance * np.outer(of_field, of_field))[1][:, -1] * of_field
    centre = _Station.of(value, gaussian, along)
    doubt = "" if likelihood.is_settled else _UNSETTLED

    stations = [centre]
    visits = []
    for sign in (-1, 1) if optimum.converged and centre.deviation > _NARROW and not doubt else ():
        likelihood.fields = at_mode
        last = centre
        fall = 0.0
        for _ in range(_MOST_STEPS):
            step = sign * min(_STEP * last.deviation, _LONGEST_STEP)
            station = _station_near(likelihood, optimum, last.mean + step * last.tangent, along)
            if station is None:  # past the end of a prior's range
                break
            if not likelihood.is_settled:
                doubt = _UNSETTLED
                break
            stations.append(station)
            visits.append(likelihood.fields[0])
            fall -= (last.slope + station.slope) / 2 * step + station.log_volume - last.log_volume
            last = station
            if fall > _DEEP:
                break
        else:
            doubt = _ENDLESS
    likelihood.fields = at_mode
    if len(stations) < 3:
        mean = gaussian.mean if optimum.converged else value
        mixture = Mixture(np.ones(1), mean[None], np.ones((1, 1)), gaussian.covariance[None])
    else:
        mixture = _mixture(sorted(stations, key=lambda station: station.place))
    return Ridge(mixture, gaussian, visits, doubt)


def _station_near(
    likelihood: FieldLikelihood, optimum: Optimum, value: Vector, along: Vector
) -> _Station | None:
    """The ridge bends, so Newton's steps across it may be needed to regain the crest."""
    station = None
    for _ in range(_MOST_VISITS):
        moments = likelihood.moments(value)
        if not np.isfinite(moments.loss):
            break
        station = _Station.of(value, Gaussian.of(optimum, value, moments), along)
        step = station.mean - value
        if step @ moments.information @ step < _OFF_RIDGE:
            break
        value = station.mean
    return station


def _mixture(stations: list[_Station]) -> Mixture:
    """Between the stations all is interpolated. Beyond them it goes on as a straight line."""
    from scipy.interpolate import pchip_interpolate

    places = np.array([station.place for station in stations])
    ends = places[0] - 4 * stations[0].deviation, places[-1] + 4 * stations[-1].deviation
    nodes = np.linspace(*ends, _NODES)
    shares = np.array([np.interp(nodes, places, unit) for unit in np.eye(len(places))]).T
    beyond = nodes - nodes.clip(places[0], places[-1])
    slopes = np.array([station.slope for station in stations])
    bends = np.minimum(np.diff(slopes)[[0, -1]] / np.diff(places)[[0, -1]], 0)
    # By monotone cubics. A skewed density's slope is convex, so chords would fatten its long tail.
    between = pchip_interpolate(places, slopes, nodes - beyond)
    slope = between + beyond * np.where(beyond < 0, *bends)
    log = (np.cumsum(slope) - slope / 2) * (nodes[1] - nodes[0])
    log += shares @ [station.log_volume for station in stations]
    weights = np.exp(log - log.max())
    means = shares @ [station.mean for station in stations]
    means += beyond[:, None] * (shares @ [station.tangent for station in stations])
    covariances = np.array([station.covariance for station in stations])
    return Mixture(weights / weights.sum(), means, shares, covariances)
