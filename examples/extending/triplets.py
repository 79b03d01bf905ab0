"""An interaction that is not pairwise: Geyer's (1999) triplets process."""

import jax
import jax.numpy as jnp

import spjax as sp


class Triplets(sp.Interaction):
    """Each three points that are all within r of one another multiply the density by gamma."""

    r: float = sp.irregular()
    gamma: float = sp.parameter("unit interval", start=0.5)

    @property
    def reach(self):
        return self.r

    def triangles(self, near):
        squared = sum((axis[:, None] - axis) ** 2 for axis in near.offset)
        linked = near.present[:, None] & near.present & (squared <= self.r**2)
        return jnp.triu(linked, 1).sum()

    def log_conditional(self, near):
        return jax.scipy.special.xlogy(1.0 * self.triangles(near), self.gamma)

    def log_bound(self):
        return 0.0  # neighbours never raise the conditional intensity, so the process exists


if __name__ == "__main__":
    window = sp.Window.rectangle(0, 10, 0, 10)
    points = sp.simulate(jax.random.key(0), sp.Gibbs(2.5, Triplets(r=0.8, gamma=0.4)), window)
    print(sp.fit(sp.Gibbs("1", Triplets(r=0.8)), points).summary())
