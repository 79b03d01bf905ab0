"""The samplers that a family's `simulate` chooses among."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError
from spjax.models.capabilities import Simulator
from spjax.models.cox.covariances import Covariance
from spjax.simulation.direct.clusters import clustered
from spjax.simulation.direct.determinantal import determinantal
from spjax.simulation.direct.fields import GaussianField, log_gaussian
from spjax.simulation.direct.intensity import Draw, Intensity


class DirectSimulator(Simulator):
    def __init__(
        self, rng: np.random.Generator, trend: Intensity, n: int, field: GaussianField | None
    ) -> None:
        self.rng = rng
        self.window = trend.window
        self.n = n
        self._trend = trend
        self._field = field or GaussianField()

    def intensity(self, xy: Float[np.ndarray, "m d"]) -> Float[np.ndarray, " m"]:
        return self._trend.at(self.window.locations(xy))

    def poisson(self, scale: Float[np.ndarray, "..."] | float = 1.0) -> Draw:
        return self._trend.poisson(self.rng, np.ones(self.n) * scale)

    def clusters(self, model: Any) -> Draw:
        return clustered(self.rng, model, self._trend, self.n)

    def log_gaussian(
        self,
        covariance: Covariance | Sequence[Covariance],
        mixing: Float[np.ndarray, "types types"],
    ) -> Draw:
        each = [covariance] * len(mixing) if isinstance(covariance, Covariance) else covariance
        return log_gaussian(self.rng, each, self._trend, self.n, self._field, mixing)

    def determinantal(self, kernel: Covariance) -> Draw:
        return determinantal(self.rng, kernel, self._trend, self.n)

    def patterns(self, xy: Sequence[Float[np.ndarray, "m d"]]) -> Draw:
        if len(xy) != self.n or self._trend.types > 1:
            raise InputError(
                f"simulator.patterns takes a list of {self.n} arrays of points, one for each "
                "pattern, of a model without marks."
            )
        owner = np.repeat(np.arange(self.n), list(map(len, xy)))
        points = self.window.locations(np.concatenate(xy))
        return Draw(points, owner, np.zeros_like(owner)).where(self.window.contains(points))
