"""Laplace's Gaussian for a field, corrected by expectation propagation (Minka 2001).

Most cells hold no point, so the field's posterior is skewed. The Gaussian about its mode then
understates the field's variance: on the rain forest, by more than a posterior deviation. Here each
cell's part of the Gaussian is changed until it gives that cell the mean and variance that the true
Poisson likelihood would, with all the other cells as they are.
"""

from typing import NamedTuple

import numpy as np

from spjax.inference.latent.field.approximation import Gridded, Mode
from spjax.inference.latent.field.operators import Cells, Preconditioner
from spjax.models.capabilities import HasLatentField
from spjax.simulation.latent.latent_field import LatentField

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_MOST_SWEEPS = 30
_MOST_ROUNDS = 6
_SETTLED = 0.05  # a relative change in the variances
_DRAWS = 16
_CHUNK = 1 << 11


class Sites(NamedTuple):
    """Where the matching stands.

    Attributes:
        residual: as in a `Mode`.
        cavity: each cell's variance, given all the other cells' counts.
        correction: its ratio to the preconditioner's own; or None, to measure that again.
    """

    residual: Cells
    cavity: Cells
    correction: Cells | None = None


def tilted(
    counts: np.ndarray, exposure: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For a normal field and one Poisson count: the expected count, and the precision it adds.

    The integrals are by Gauss–Hermite quadrature about each cell's own mode.
    """
    # At the mode, w = variance × the expected count solves w + log w = target.
    target = np.log(np.maximum(exposure * variance, 1e-300)) + mean + variance * counts
    log_w = np.where(target > 1, np.log(np.maximum(target, 1)), target)
    for _ in range(4):
        w = np.exp(log_w)
        log_w -= (w + log_w - target) / (1 + w)
    w = np.exp(log_w)
    at_mode = w / variance * (exposure > 0)
    offset = np.multiply.outer(_NODES, np.sqrt(variance / (1 + w)))
    rise = np.expm1(offset)
    chance = _WEIGHTS[:, None] * np.exp(at_mode * (offset * (1 + offset / 2) - rise))
    chance /= chance.sum(axis=0)
    growth = (chance * rise).sum(axis=0)
    centred = offset - (chance * offset).sum(axis=0)
    # Stein's identity gives the curvature without the difference of two near variances.
    curvature = at_mode * (chance * centred * rise).sum(axis=0)
    return at_mode * (1 + growth), curvature / (chance * centred**2).sum(axis=0)


class Matched(Mode):
    """The field's posterior mean, as `field`, and the Gaussian around it."""

    def __init__(
        self,
        data: Gridded | LatentField,
        model: HasLatentField,
        start: Sites | None,
    ) -> None:
        if start is None:
            super().__init__(data, model, None)
            self.cavity = self._modelled_cavity()
            self.correction = None
        else:
            self._bind(data, model, 1.0)
            self.residual, self.cavity, self.correction = start
            self._rise = self.covariance(self.residual)
        for _ in range(_MOST_ROUNDS):
            self._match(3.0)
            if self._is_stale(0.02):
                self.preconditioner = Preconditioner(self.covariance, self.weight)
            before = self.cavity
            if self.correction is None:
                self._measure()
            self.cavity = self._modelled_cavity() * self.correction
            change = np.sum(self.weight * np.abs(self.cavity - before))
            if change < _SETTLED * np.sum(self.weight * before):
                break
        self._match(0.3)

    @property
    def sites(self) -> Sites:
        return Sites(self.residual, self.cavity, self.correction)

    def _is_stale(self, share: float) -> bool:
        """Whether the weights have moved by this share since the preconditioner was made."""
        if not hasattr(self, "preconditioner"):
            return True
        return np.abs(self.weight - self.preconditioner.root**2).sum() > share * self.weight.sum()

    def _tilted(self, mean: Cells) -> tuple[Cells, Cells]:
        arrays = [own.ravel() for own in (self.data.counts, self.exposure, mean, self.cavity)]
        chunks = (slice(first, first + _CHUNK) for first in range(0, mean.size, _CHUNK))
        found = np.hstack([tilted(*(own[some] for own in arrays)) for some in chunks])
        return found[0].reshape(mean.shape), found[1].reshape(mean.shape)

    def _match(self, tolerance: float) -> None:
        """Newton's method on the means, with the cavities' variances held."""
        level = -np.diag(self.covariance.matrix)[:, None, None] / 2
        for _ in range(_MOST_SWEEPS):
            cavity_mean = level + self._rise - self.cavity * self.residual
            self.expected, self.weight = self._tilted(cavity_mean)
            if self._is_stale(0.5):
                self.preconditioner = Preconditioner(self.covariance, self.weight)
            gap = (self.data.counts - self.expected - self.residual) * (
                1 + self.cavity * self.weight
            )
            step = gap - self.precision(self.covariance(gap), 3e-2)
            lift = self.covariance(step)
            length = 1 / max(lift.max() / 1.5, 1)
            self.residual = self.residual + length * step
            self._rise = self._rise + length * lift
            if (gap * lift).sum() < tolerance:
                break
        self.field = level + self._rise
        self.expected = np.maximum(self.data.counts - self.residual, 0) * (self.exposure > 0)

    def _measure(self) -> None:
        """The cavities: the preconditioner's, times a smooth correction from simulated data.

        A cavity's variance is the mean squared error in predicting its cell from all the others.
        """
        from scipy.ndimage import uniform_filter

        modelled = self._modelled_cavity()
        rng = np.random.default_rng(0)
        squares = sum(
            ((error + modelled * pull) ** 2).sum(axis=0) for error, pull in self.errors(rng, _DRAWS)
        )
        ratio = squares / _DRAWS / modelled
        self.correction = uniform_filter(ratio, 3, axes=(1, 2))
        self.cavity = modelled * self.correction

    def _modelled_cavity(self) -> Cells:
        near = self.preconditioner
        prior = np.diag(self.covariance.matrix)[:, None, None]
        return np.clip(near.variance / np.maximum(near.diagonal, 1e-12), 1e-9 * prior, prior)
