"""Amortised inference: a network learns a Thomas process's parameters from vmapped simulations.

Its error on fresh patterns is compared with minimum contrast's. The network has learnt the prior's
range, which minimum contrast is not told.
"""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import spjax as sp

WINDOW = sp.Window.rectangle(0, 10, 0, 10)
MODEL = sp.Thomas(1.5, kappa=0.5, sigma=0.2)
R = np.geomspace(0.08, 2, 12)
# The ranges of the log intensity, log kappa and log sigma.
LOW = np.log([1.0, 0.2, 0.08])
HIGH = np.log([2.0, 1.0, 0.4])


def simulations(key, n):
    """Parameters from the prior, a pattern from each, and its features."""
    draw = sp.simulator(MODEL, WINDOW, capacity=384)
    k = sp.k_estimator(WINDOW, R)

    def one(key):
        prior_key, key = jax.random.split(key)
        logs = jax.random.uniform(prior_key, (3,), minval=LOW, maxval=HIGH)
        values = {"Intercept": logs[0], "kappa": jnp.exp(logs[1]), "sigma": jnp.exp(logs[2])}
        points = draw(key, sp.set_params(MODEL, values))
        features = jnp.append(
            jnp.log(0.1 + k(points) / (np.pi * R**2)), jnp.log(points.mask.sum() / 150)
        )
        return logs, points, features

    logs, points, features = jax.lax.map(one, jax.random.split(key, n), batch_size=20)
    fitted = ~np.asarray(points.overflow)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[fitted], (logs, points, features))


def trained(key, logs, features, steps):
    network = eqx.nn.MLP(features.shape[1], 3, 48, 2, jax.nn.gelu, key=key)
    optimiser = optax.adam(optax.cosine_decay_schedule(5e-3, steps))
    state = optimiser.init(eqx.filter(network, eqx.is_array))

    @eqx.filter_jit
    def step(network, state, features, logs):
        def loss(network):
            return jnp.mean((jax.vmap(network)(features) - logs) ** 2)

        updates, state = optimiser.update(eqx.filter_grad(loss)(network), state)
        return eqx.apply_updates(network, updates), state

    for rows in np.random.default_rng(0).integers(len(logs), size=(steps, 128)):
        network, state = step(network, state, features[rows], logs[rows])
    return network


def errors(training=4000, testing=200, steps=3000):
    """The median absolute errors in log kappa and log sigma: the network's, then the contrast's."""
    logs, points, features = simulations(jax.random.key(0), training + testing)
    network = trained(jax.random.key(1), logs[:-testing], features[:-testing], steps)
    learnt = np.asarray(jax.vmap(network)(features[-testing:]))
    rows = zip(points.xy[-testing:], points.mask[-testing:], strict=True)
    patterns = [sp.PointPattern(xy[mask], WINDOW) for xy, mask in rows]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.FitWarning)  # a few patterns show no clustering
        fits = sp.fit_batch(sp.Thomas(), patterns)
    contrast = np.log([fits.params["kappa"], fits.params["sigma"]]).T
    return [
        np.median(np.abs(own - logs[-testing:, 1:]), axis=0) for own in (learnt[:, 1:], contrast)
    ]


if __name__ == "__main__":
    for name, (kappa, sigma) in zip(("network", "minimum contrast"), errors(), strict=True):
        print(f"{name}: median error {kappa:.3f} in log kappa, {sigma:.3f} in log sigma")
