"""Plots whose slopes vary about a common mean, sampled by blackjax with an spjax loss inside."""

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import spjax as sp

MEAN, SPREAD, WINDOW = 1.0, 0.7, sp.Window.rectangle(-1, 1, 0, 1)


class Line(eqx.Module):
    level: jax.Array
    slope: jax.Array

    def __call__(self, site):
        return self.level + self.slope * site["x"]


def sample(plots=30, draws=1000):
    """Draws of the slopes' mean and spread, and the slopes that were simulated."""
    keys = jax.random.split(jax.random.key(0), 3 + plots)
    slopes = MEAN + SPREAD * np.asarray(jax.random.normal(keys[0], (plots,)))
    patterns = [
        sp.simulate(key, sp.Poisson(sp.Formula("x", {"Intercept": 3.5, "x": slope})), WINDOW)
        for key, slope in zip(keys[3:], slopes, strict=True)
    ]
    model, method = (
        sp.Poisson(Line(0.0, 0.0)),
        sp.CompositeLikelihood(grid=(64, 1), weights="midpoint"),
    )
    each = [sp.prepare(model, pattern, method) for pattern in patterns]
    data = jax.tree.map(lambda *leaves: np.stack(leaves), *each)

    def log_density(at):
        losses = jax.vmap(lambda slope, own: sp.loss(sp.Poisson(Line(at["level"], slope)), own))
        spread = jnp.exp(at["log spread"])
        prior = jax.scipy.stats.norm.logpdf(at["slopes"], at["mean"], spread).sum()
        prior -= (at["mean"] ** 2 + at["level"] ** 2) / 50 + at["log spread"] ** 2 / 2
        return prior - losses(at["slopes"], data).sum()

    start = {"level": 3.0, "mean": 0.0, "log spread": 0.0, "slopes": jnp.zeros(plots)}
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, log_density).run(
        keys[1], start, 200
    )
    nuts = blackjax.nuts(log_density, **tuned)

    def step(state, key):
        return (state := nuts.step(key, state)[0]), state.position

    found = jax.lax.scan(step, state, jax.random.split(keys[2], draws))[1]
    return np.asarray(found["mean"]), np.exp(found["log spread"]), slopes


if __name__ == "__main__":
    mean, spread, _ = sample()
    print(f"mean slope {mean.mean():.2f} ± {mean.std():.2f}; the truth is {MEAN}")
    print(f"its spread {spread.mean():.2f} ± {spread.std():.2f}; the truth is {SPREAD}")
