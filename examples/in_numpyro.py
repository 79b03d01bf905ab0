"""A spjax likelihood inside a NumPyro model: each plot has its own level, and all share a slope."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import spjax as sp

SLOPE = 0.15


def plots(count):
    rng = np.random.default_rng(0)
    patterns = []
    for k in range(count):
        window = sp.Window.rectangle(0, rng.uniform(6, 10), 0, rng.uniform(6, 10))
        trend = sp.Formula("x", {"Intercept": rng.normal(0, 0.5), "x": SLOPE})
        patterns.append(sp.simulate(jax.random.key(k), sp.Poisson(trend), window))
    return patterns


def sample(count=8, draws=500):
    """Draws of the slope, and of the levels' mean and spread."""
    model = sp.Poisson("x")
    batch = sp.prepare_batch(
        model, plots(count), sp.CompositeLikelihood(grid=16, weights="midpoint")
    )
    model = sp.initialize(model, batch)

    def hierarchy():
        slope = numpyro.sample("slope", dist.Normal(0, 1))
        mean = numpyro.sample("mean", dist.Normal(0, 2))
        spread = numpyro.sample("spread", dist.HalfNormal(1))
        levels = numpyro.sample("levels", dist.Normal(mean, spread).expand([count]))

        def loss(level, data):
            return sp.loss(sp.set_params(model, {"Intercept": level, "x": slope}), data)

        numpyro.factor("points", -jax.vmap(loss)(levels, batch).sum())

    mcmc = MCMC(NUTS(hierarchy), num_warmup=draws, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples()


if __name__ == "__main__":
    for name, values in sample().items():
        print(name, np.round(values.mean(axis=0), 3), "±", np.round(values.std(axis=0), 3))
