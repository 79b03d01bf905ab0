"""A cluster family: offspring follow the biweight kernel, and none lies beyond `scale`."""

import jax
import jax.numpy as jnp

import spjax as sp


class Biweight(sp.Cluster):
    """The offspring's density goes as (1 - r² / scale²)²."""

    scale: float = sp.parameter("positive", lengths=1)

    def offspring_density(self, squared):
        return 3 / jnp.pi * jnp.maximum(1 - squared, 0) ** 2


if __name__ == "__main__":
    window = sp.Window.rectangle(0, 10, 0, 10)
    points = sp.simulate(jax.random.key(0), Biweight(4.0, kappa=0.5, scale=0.6), window)
    print(sp.fit(Biweight("1"), points).summary())
