"""Cluster and log Gaussian Cox patterns in space and time."""

import math
from typing import Any

import numpy as np

from spjax.errors import warn
from spjax.models.time.cox import Separable, SpaceTimeThomas
from spjax.numerics.axis import Axis
from spjax.simulation.direct.fields import GaussianField
from spjax.simulation.time.events import Events
from spjax.simulation.time.intensity import TimedIntensity, under_a_true_bound

_DEVIATIONS = 5.0  # how far beyond the domain parents are drawn
_CELLS_IN_SCALE = 6
_MOST_CELLS = 1 << 22
_MOST_STEPS = 2048


def thomas(
    rng: np.random.Generator, model: SpaceTimeThomas, trend: TimedIntensity, patterns: int
) -> Events:
    domain = trend.domain
    spread = np.array([model.sigma, model.sigma, model.duration], float)
    lower = domain.lower - _DEVIATIONS * spread
    sides = domain.sides + 2 * _DEVIATIONS * spread
    parents = float(model.kappa) * sides.prod()

    def draw(number: int) -> Events:
        """Given their number, the offspring choose their parents at random."""
        trend.check_size(patterns, patterns * trend.bound * sides.prod())
        count = rng.poisson(min(parents, 1e15))
        offspring = rng.poisson(count * trend.bound * sides.prod() / min(parents, 1e15))
        chosen, parent = np.unique(rng.integers(max(count, 1), size=offspring), return_inverse=True)
        centres = lower + sides * rng.random((len(chosen), 3))
        xyt = centres[parent] + spread * rng.standard_normal((offspring, 3))
        xyt = xyt[domain.contains(xyt)]
        return trend.thinned(rng, xyt, np.full(len(xyt), number))

    return under_a_true_bound(lambda: Events.join(map(draw, range(patterns))))


class SeparableField:
    """A Gaussian field on a lattice: fields in the plane, mixed by a root of the time correlation.

    Args:
        how: its cells a side in the plane, if not the default.
        cells_in_scale: the default's cells in each scale and in each duration.
    """

    def __init__(
        self,
        covariance: Separable,
        domain: Any,
        how: GaussianField,
        cells_in_scale: float = _CELLS_IN_SCALE,
    ) -> None:
        scales = np.array([covariance.scale, covariance.scale, covariance.duration], float)
        wanted = np.maximum(domain.sides * cells_in_scale / scales, 4)
        wanted[2] = min(wanted[2], _MOST_STEPS)
        wanted[:2] = wanted[:2] if how.grid is None else how.grid
        free = slice(0 if how.grid is None else 2, 3)
        wanted[free] /= max(wanted.prod() / _MOST_CELLS, 1) ** (1 / len(wanted[free]))
        cells = np.ceil(np.maximum(wanted, 2)).astype(int)
        self.axes = list(map(Axis.regular, domain.lower, domain.upper, cells))
        self.coarseness = float(np.max(domain.sides / cells / scales))
        self.variance = float(covariance.variance)
        self.in_plane = how.on(covariance, *self.axes[:2])
        times = self.axes[2].centres / scales[2]
        correlation = covariance.time.correlation(np.abs(np.subtract.outer(times, times)))
        spectrum, vectors = np.linalg.eigh(np.asarray(correlation))
        self.root = vectors * np.sqrt(spectrum.clip(0))

    def warn_if_coarse(self) -> None:
        if self.coarseness > 0.5:
            warn(
                f"The field's cells are {self.coarseness:.2g} of its scale or its duration, so "
                "short-range clustering is wrong. Simulate a smaller window or a shorter period."
            )

    def patterns(self, rng: np.random.Generator, trend: TimedIntensity, patterns: int) -> Events:
        cell = np.array([axis.step for axis in self.axes])

        def draw(number: int) -> Events:
            trend.check_size(patterns, patterns * trend.bound * trend.domain.sides.prod())
            white = rng.standard_normal((len(self.root), *self.in_plane.noise_shape))
            field = np.tensordot(self.root, self.in_plane(white), 1)
            counts = rng.poisson(trend.bound * math.prod(cell) * np.exp(field - self.variance / 2))
            occupied = np.nonzero(counts)
            corner = np.repeat(np.transpose(occupied)[:, ::-1], counts[occupied], axis=0)
            xyt = trend.domain.lower + cell * (corner + rng.random(corner.shape))
            xyt = xyt[trend.domain.contains(xyt)]
            return trend.thinned(rng, xyt, np.full(len(xyt), number))

        return under_a_true_bound(lambda: Events.join(map(draw, range(patterns))))
