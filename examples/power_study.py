"""How often does a Wald test see that points repel? Each study simulates and fits in one program.

python -m examples.power_study
"""

import jax
import jax.numpy as jnp
import numpy as np

import spjax as sp

WINDOW = sp.Window.rectangle(0, 10, 0, 10)
GAMMAS = 1.0, 0.8, 0.6, 0.4, 0.2
CAPACITY = 192


def study(patterns, at_once):
    """A pure function from a key to each gamma's share of rejections, and of usable fits."""
    truth = sp.Gibbs(1.2, sp.Strauss(0.7, 0.5))
    model = sp.Gibbs("1", sp.Strauss(0.7))
    draw = sp.simulator(truth, WINDOW, CAPACITY)
    prepare = sp.preparer(model, WINDOW, capacity=CAPACITY)

    def test(trial):
        key, gamma = trial
        points = draw(key, sp.set_params(truth, {"gamma": gamma}))
        found = sp.estimate(model, prepare(points))
        estimate = found.params["gamma"]
        z = jnp.log(estimate) / (found.stderr["gamma"] / estimate)
        # At a bound there is no error. With no close pair at all, the points surely repel.
        return (z < -1.645) | (estimate == 0), found.converged

    def shares(key):
        trials = jax.random.split(key, patterns), jnp.repeat(np.array(GAMMAS), patterns // 5)
        outcomes = jax.lax.map(test, trials, batch_size=at_once)
        return [outcome.reshape(5, -1).mean(axis=1) for outcome in outcomes]

    return shares


def main(patterns=10_000):
    at_once = 10 if jax.default_backend() == "cpu" else patterns
    power, usable = jax.jit(study(patterns, at_once))(jax.random.key(0))
    for row in zip(GAMMAS, power, usable, strict=True):
        print("gamma {}: {:.1%} reject at the 5% level; {:.1%} converged".format(*row))
    return power, usable


if __name__ == "__main__":
    main()
