"""Coverage of a Gibbs fit's intervals where the innovation variance fails.

Tight Thomas clusters are fitted by a pair interaction that cannot describe them. The target is the
mean estimate, since no parameter is true. Run it with `python -m benchmarks.block_errors`.
"""

import warnings

import jax
import numpy as np

import spjax as sp

PATTERNS = 256


def main():
    warnings.simplefilter("ignore", sp.FitWarning)
    window = sp.Window.rectangle(0, 60, 0, 60)
    truth = sp.Thomas(0.5, kappa=0.08, sigma=0.4)
    patterns = sp.simulate(jax.random.key(1), truth, window, n=PATTERNS)
    method = sp.Pseudolikelihood(grid=240, weights="midpoint")
    fits = sp.fit_batch(sp.Gibbs("1", sp.Multiscale([0.7])), patterns, method)
    by_blocks = np.mean(["spatial blocks" in fit.summary() for fit in fits])
    print(f"{by_blocks:.0%} of {PATTERNS} fits take their standard errors from blocks")
    for name, (low, high) in fits.confint().items():
        estimates = fits.params[name]
        covered = np.mean((low <= estimates.mean()) & (estimates.mean() <= high))
        ratio = np.sqrt(np.mean(fits.stderr[name] ** 2)) / estimates.std(ddof=1)
        print(f"{name}: standard error over true spread {ratio:.2f}, coverage {covered:.1%}")


if __name__ == "__main__":
    main()
