"""Studies inside one `jit`: the coverage of Hawkes intervals, and how a Strauss chain settles.

python -m benchmarks.pure_studies
"""

import jax
import numpy as np

import spjax as sp
from benchmarks.accelerator_work import in_groups, mean_of
from benchmarks.engine_fits import square

STRAUSS = sp.Gibbs(3.0, sp.Strauss(0.7, 0.15))
HAWKES = {"Intercept": np.log(0.0025), "branching": 0.5, "sigma": 0.2, "delay": 2.0}


def _hawkes_fits(count):
    truth, model = sp.Hawkes(0.0025, 0.5, 0.2, 2.0), sp.Hawkes("1")
    draw = sp.simulator(truth, square(10), 704, period=(0, 1000))
    prepare = sp.preparer(model, square(10), capacity=704, period=(0, 1000))
    keys = jax.random.split(jax.random.key(0), count)

    def refit(key):
        return sp.estimate(model, prepare(draw(key, truth)))

    return jax.jit(lambda: in_groups(refit, keys, None, 1000))


def _strauss_counts(count, sweeps=None):
    draw = sp.simulator(STRAUSS, square(11), 256, sweeps=sweeps)
    keys = jax.random.split(jax.random.key(0), count)
    return jax.jit(lambda: in_groups(lambda key: draw(key, STRAUSS).mask.sum(), keys, 8, 10_000))


def main():
    found = jax.device_get(_hawkes_fits(2000)())
    print(f"Of 2,000 Hawkes fits, {found.converged.sum():,} converged. 95% intervals cover:")
    for name, truth in HAWKES.items():
        estimate, error = found.params[name], found.stderr[name]
        # As in a `Fit`, a positive parameter's interval is made on the log scale.
        gap = estimate - truth if name == "Intercept" else estimate * np.log(estimate / truth)
        print(f"  {name}: {np.mean(np.abs(gap) < 1.96 * error):.1%}")
    print("The mean count of 2,000 Strauss patterns:")
    for sweeps in 1, 2, 4, 8, 50:
        mean, error = mean_of(_strauss_counts(2000, sweeps)())
        print(f"  {sweeps} sweeps: {mean:.2f} ± {error:.2f}")


if __name__ == "__main__":
    main()
