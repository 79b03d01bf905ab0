"""Batches of Hawkes fits, and the pure simulator beside `sp.simulate`.

Each function makes its data and returns the work, as in `benchmarks.accelerator_work`. All but
`hawkes_study` use only calls that release a6ffc01 has.

    python -m benchmarks.batches_time    # the coverage of `hawkes_study`, and how a chain settles
"""

import jax
import numpy as np

import spjax as sp
from benchmarks.accelerator_work import batch, in_groups, mean_of
from benchmarks.engine_fits import cascade, square

STRAUSS = sp.Gibbs(3.0, sp.Strauss(0.7, 0.15))
HAWKES = {"Intercept": np.log(0.0025), "branching": 0.5, "sigma": 0.2, "delay": 2.0}


def hawkes_batch():
    """`fit_batch`: 200 Hawkes fits, of about 500 events each."""
    rng = np.random.default_rng(0)
    return batch(sp.Hawkes("1"), [cascade(rng, 10, 250) for _ in range(200)])


def hawkes_bootstrap():
    """`bootstrap`: 200 refits of a Hawkes fit to about 500 events."""
    fit = sp.fit(sp.Hawkes("1"), cascade(np.random.default_rng(0), 10, 250))
    return lambda: mean_of(
        np.transpose([*sp.bootstrap(jax.random.key(0), fit, 200).draws.values()])
    )


def _hawkes_fits(count):
    truth, model = sp.Hawkes(0.0025, 0.5, 0.2, 2.0), sp.Hawkes("1")
    draw = sp.simulator(truth, square(10), 704, period=(0, 1000))
    prepare = sp.preparer(model, square(10), capacity=704, period=(0, 1000))
    keys = jax.random.split(jax.random.key(0), count)

    def refit(key):
        return sp.estimate(model, prepare(draw(key, truth)))

    return jax.jit(lambda: in_groups(refit, keys, None, 1000))


def hawkes_study():
    """1,000 Hawkes patterns of about 500 events, simulated and fitted inside one `jit`."""
    fits = _hawkes_fits(1000)
    return lambda: mean_of(np.transpose([*fits().params.values()]))


def _strauss_counts(count, sweeps=None):
    draw = sp.simulator(STRAUSS, square(11), 256, sweeps=sweeps)
    keys = jax.random.split(jax.random.key(0), count)
    return jax.jit(lambda: in_groups(lambda key: draw(key, STRAUSS).mask.sum(), keys, 8, 10_000))


def strauss_simulator():
    """`sp.simulator`: 1,000 Strauss patterns, each from a chain of its own."""
    counts = _strauss_counts(1000)
    return lambda: mean_of(counts())


def strauss_simulator_briefly():
    """The same with `sweeps=8`, which is enough for this model."""
    counts = _strauss_counts(1000, 8)
    return lambda: mean_of(counts())


def strauss_simulate():
    """`sp.simulate`: 1,000 Strauss patterns, from two chains."""
    return lambda: mean_of(
        list(map(len, sp.simulate(jax.random.key(0), STRAUSS, square(11), 1000)))
    )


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
