"""Ten thousand Strauss patterns, fitted in one call: the estimator's bias and coverage."""

import time

import jax

import spjax as sp

TRUTH, WINDOW = sp.Gibbs(1.5, sp.Strauss(r=0.7, gamma=0.4)), sp.Window.rectangle(0, 12, 0, 12)


def study(n=10_000):
    """The table of fits, the share of intervals that hold γ, and the seconds for the fits."""
    patterns = sp.simulate(jax.random.key(0), TRUTH, WINDOW, n)
    started = time.perf_counter()
    fits = sp.fit_batch(sp.Gibbs("1", sp.Strauss(r=0.7)), patterns)
    seconds, (low, high) = time.perf_counter() - started, fits.confint()["gamma"]
    return fits.to_frame(), ((low < 0.4) & (high > 0.4)).mean(), seconds


if __name__ == "__main__":
    table, covered, seconds = study()
    print(table.describe().round(3))
    print(f"{covered:.1%} of the 95% intervals hold γ. The fits took {seconds:.1f} s.")
