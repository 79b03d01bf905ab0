"""A fitting method: Poisson regression of quadrat counts, whose errors allow for clustering."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import spjax as sp


@dataclasses.dataclass(frozen=True, kw_only=True)
class QuadratCounts(sp.MEstimator):
    quadrats: int = 10  # on each side
    title = "regression of quadrat counts"
    needs = sp.HasIntensity

    def data(self, model, pattern):
        def quadrat(xy):
            place = (xy - pattern.domain.lower) / pattern.domain.sides * self.quadrats
            return np.minimum(place.astype(int), self.quadrats - 1) @ [1, self.quadrats]

        points = pattern.points()
        dummies = pattern.quadrature((10 * self.quadrats) ** 2)
        counts = np.bincount(quadrat(points.xy), points.weight, self.quadrats**2)
        return counts, dummies, quadrat(dummies.xy)

    def terms(self, model, data):
        counts, dummies, quadrat = data
        mass = dummies.weight * jnp.exp(model.log_trend(dummies.sites))
        expected = jax.ops.segment_sum(mass, quadrat, len(counts))
        return expected - counts * jnp.log(jnp.where(expected > 0, expected, 1))


if __name__ == "__main__":
    clustered = sp.Thomas(4.0, kappa=1.0, sigma=0.1)
    points = sp.simulate(jax.random.key(0), clustered, sp.Window.rectangle(0, 10, 0, 10))
    print(sp.fit(sp.Poisson("x"), points, QuadratCounts()).summary())
