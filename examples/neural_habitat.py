"""A neural intensity for the rain forest's trees, against a log-linear one, on held-out blocks.

Both are trained on the same blocks. The network takes minibatches of the quadrature.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import spjax as sp

BLOCK, FOLDS = 50, 4  # metres


class Habitat(eqx.Module):
    net: eqx.nn.MLP

    def __call__(self, site):
        features = jnp.stack([(site["elev"] - 144) / 8, (site["grad"] - 0.08) / 0.06])
        return self.net(features) - 5  # about the log of the mean intensity


def part(pattern, fold, held_out):
    corners = np.mgrid[0:1000:BLOCK, 0:500:BLOCK].reshape(2, -1).T
    chosen = ((corners // BLOCK) @ [1, 2] % FOLDS == fold) == held_out
    frames = [(x, x + BLOCK, y, y + BLOCK) for x, y in corners[chosen]]
    return pattern.within(sp.Window.from_frames(frames))


@eqx.filter_jit
def trained(key, model, draw, steps):
    optimiser = optax.adamw(optax.cosine_decay_schedule(0.02, steps), weight_decay=0.01)
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)

    def step(carry, key):
        grads = jax.grad(lambda own: sp.loss(eqx.combine(own, rest), draw(key)))(carry[0])
        updates, state = optimiser.update(grads, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    keys = jax.random.split(key, steps)
    return eqx.combine(jax.lax.scan(step, (arrays, optimiser.init(arrays)), keys)[0][0], rest)


def gains(folds=FOLDS, steps=1000):
    """For each fold, the network's held-out log likelihood less the log-linear model's."""
    bei, found = sp.datasets.load("bei"), []
    for fold in range(folds):
        keys = jax.random.split(jax.random.key(fold))
        train, test = (part(bei.pattern, fold, held_out) for held_out in (False, True))
        neural = sp.Poisson(Habitat(eqx.nn.MLP(2, "scalar", 32, 2, jnp.tanh, key=keys[0])))
        draw = sp.minibatches(sp.prepare(neural, train, covariates=bei.covariates), 512)
        linear = sp.fit(sp.Poisson("elev + grad"), train, covariates=bei.covariates).model
        losses = [
            sp.loss(model, sp.prepare(model, test, covariates=bei.covariates))
            for model in (linear, trained(keys[1], neural, draw, steps))
        ]
        found.append(float(losses[0] - losses[1]))
    return np.array(found)


if __name__ == "__main__":
    print("The network's gain in held-out log likelihood, by fold:", gains().round())
