"""Irish drumlins (Bognar 2005, §6): a hard-core Strauss process with a Voronoi activity surface.

python -m examples.drumlins drumlins.csv

The file holds Hill's 232 drumlins, as digitised by Ripley (`drumlin.dat` of R's `spatial`), in km.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import spjax as sp

WINDOW = sp.Window.rectangle(0, 7.982, 0, 7.988)
PAPER = {
    "hard core": (0.130, 0.071, 0.144),
    "range": (0.262, 0.243, 0.278),
    "h": (1.073, 0.655, 1.540),
}
PAPER_ACTIVITY = {(1, 6): 2.91, (4, 1): 9.43, (6, 4): 8.48}


class OnPotential:
    """The paper's prior is on h = -log γ: normal with mean 1 and sd 10, above zero."""

    def log_prob(self, gamma):
        h = -jnp.log(gamma)
        return jnp.where(h > 0, h - (h - 1) ** 2 / 200, -jnp.inf)


def analyse(path, **options):
    model = sp.Gibbs(sp.Voronoi(5.0, smoothing=0), sp.StraussHardCore(r=0.26, hard_core=0.12))
    priors = {
        "hard_core": sp.Uniform(0, 0.14455),
        "r": sp.Uniform(0, 8),
        "gamma": OnPotential(),
        "height": sp.Uniform(0, 20),
    }
    pattern = sp.read_points(path, WINDOW)
    return sp.posterior(jax.random.key(0), model, pattern, priors=priors, **options)


if __name__ == "__main__":
    started = time.process_time(), time.perf_counter()
    found = analyse(sys.argv[1])
    print(found.summary())
    draws = found.draws["hard_core"], found.draws["r"], -np.log(found.draws["gamma"])
    for (name, paper), own in zip(PAPER.items(), draws, strict=True):
        print(
            f"{name}: {np.r_[own.mean(), np.quantile(own, [0.025, 0.975])].round(3)}; paper {paper}"
        )
    for site, paper in PAPER_ACTIVITY.items():
        mean, low, high = (found.predict(share)(*site) for share in (None, 0.025, 0.975))
        print(f"activity at {site}: {mean:.2f} ({low:.2f}, {high:.2f}); paper {paper}")
    print(
        f"{(time.process_time() - started[0]) / 60:.1f} processor minutes, and "
        f"{(time.perf_counter() - started[1]) / 60:.1f} by the clock. The paper's took 140 hours."
    )
