"""A neural pair potential, learned by pseudolikelihood from patterns whose potential is known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import spjax as sp

REACH, DISTANCES = 1.0, np.linspace(0.25, 0.95, 8)


def truth(distance):
    """Repulsion that fades, and then a second ring of it."""
    return -3 * jnp.exp(-((distance / 0.3) ** 2)) - jnp.exp(-(((distance - 0.7) / 0.12) ** 2))


class Potential(eqx.Module):
    net: eqx.nn.MLP

    def __call__(self, distance):
        return -jax.nn.softplus(self.net(8 * (distance[None] / REACH - 0.5)))


def learned(side=50, steps=1500):
    """The fitted log pair factor at `DISTANCES`."""
    keys, window = jax.random.split(jax.random.key(0), 3), sp.Window.rectangle(0, side, 0, side)
    pattern = sp.simulate(keys[0], sp.Gibbs(3.0, sp.PairPotential(truth, REACH)), window)
    potential = Potential(eqx.nn.MLP(1, "scalar", 16, 2, jnp.tanh, key=keys[1]))
    model = sp.Gibbs("1", sp.PairPotential(potential, REACH))
    data = sp.prepare(
        model, pattern, sp.Pseudolikelihood(edge="none", grid=8 * side, weights="midpoint")
    )
    model, draw = sp.initialize(model, data), sp.minibatches(data, 512)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    @eqx.filter_jit
    def step(model, state, draw, key):
        updates, state = optimiser.update(eqx.filter_grad(sp.loss)(model, draw(key)), state)
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(eqx.filter(model, eqx.is_inexact_array))
    for key in jax.random.split(keys[2], steps):
        model, state = step(model, state, draw, key)
    return np.asarray(jax.vmap(model.interaction.potential)(DISTANCES))


if __name__ == "__main__":
    for label, row in (
        ("distance", DISTANCES),
        ("truth", truth(DISTANCES)),
        ("learned", learned()),
    ):
        print(f"{label:9}" + "".join(f"{value:7.2f}" for value in row))
