"""A covariance function: the spherical model of geostatistics, for a log Gaussian Cox process."""

import jax
import jax.numpy as jnp

import spjax as sp


class Spherical(sp.Covariance):
    """The correlation falls to zero at `scale`."""

    def correlation(self, t):
        t = jnp.minimum(t, 1)
        return 1 - 1.5 * t + 0.5 * t**3


if __name__ == "__main__":
    window = sp.Window.rectangle(0, 10, 0, 10)
    model = sp.LGCP(5.0, Spherical(variance=1.0, scale=1.2))
    points = sp.simulate(jax.random.key(0), model, window)
    print(sp.fit(sp.LGCP("1", Spherical()), points).summary())
