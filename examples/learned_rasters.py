"""A network turns each image of a batch into its own map of intensity.

Cells gather along the edges of a stain, which no function of one pixel's value can describe.

python -m examples.learned_rasters
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.ndimage import gaussian_filter

import spjax as sp

PIXELS = 24
WINDOW = sp.Window.rectangle(0, PIXELS, 0, PIXELS)
CENTRES = np.arange(PIXELS) + 0.5
MODEL = sp.Poisson("offset(map)")


def as_map(values):
    return {"map": sp.Raster(values, x=CENTRES, y=CENTRES)}


def images(seed, count):
    """Each image's stain, the true log intensity of its cells, and the cells."""
    noise = np.random.default_rng(seed).normal(size=(count, PIXELS, PIXELS))
    stains = 7 * gaussian_filter(noise, (0, 2, 2), mode="wrap").astype(np.float32)
    logs = 3 * np.hypot(*np.gradient(stains, axis=(1, 2))) - 2.5
    truth = sp.Poisson(sp.Formula("offset(map)", {"Intercept": 0.0}))
    keys = jax.random.split(jax.random.key(seed), count)
    cells = [
        sp.simulate(key, truth, WINDOW, covariates=as_map(log))
        for key, log in zip(keys, logs, strict=True)
    ]
    return stains, logs, sp.prepare_batch(MODEL, cells, covariates=as_map(0 * logs[0]))


def mean_loss(model, maps, batch):
    def of_image(values, data):
        return sp.loss(model, data.with_covariates({"map": values}))

    return jax.vmap(of_image)(maps, batch).mean()


def share_gained(count=64, steps=400):
    """On new images, the network's gain over a flat map, as a share of the true maps' gain."""
    stains, _, batch = images(0, count)
    first, second = jax.random.split(jax.random.key(1))
    network = eqx.nn.Sequential(
        [
            eqx.nn.Conv2d(1, 8, 3, padding=1, padding_mode="REPLICATE", key=first),
            eqx.nn.Lambda(jnp.abs),
            eqx.nn.Conv2d(8, 1, 1, use_bias=False, key=second),
        ]
    )
    flat = sp.initialize(MODEL, batch)

    def loss(learned, stains, batch):
        model, network = learned
        return mean_loss(model, jax.vmap(network)(stains[:, None])[:, 0], batch)

    optimiser = optax.adam(0.03)

    @eqx.filter_jit
    def step(learned, state):
        change, state = optimiser.update(eqx.filter_grad(loss)(learned, stains, batch), state)
        return eqx.apply_updates(learned, change), state

    learned = flat, network
    state = optimiser.init(eqx.filter(learned, eqx.is_inexact_array))
    for _ in range(steps):
        learned, state = step(learned, state)

    stains, logs, batch = images(1, count)
    worst = mean_loss(flat, 0 * logs, batch)
    best = mean_loss(sp.set_params(flat, {"Intercept": 0.0}), logs, batch)
    return float((worst - loss(learned, stains, batch)) / (worst - best))


if __name__ == "__main__":
    print(f"On new images, the network gains {share_gained():.0%} of what the true maps do.")
