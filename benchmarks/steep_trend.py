"""Cluster and Cox fits under a steep trend.

python -m benchmarks.steep_trend [coverage] [verdicts]
"""

import sys
import warnings

import jax
import numpy as np

import spjax as sp

UNIT = sp.Window.rectangle(0, 1, 0, 1)
# The intensity falls 400-fold across the window, which holds about 400 points.
COEFFICIENTS = {"Intercept": 7.8, "x": -6.0}
STEEP = sp.Formula("x", COEFFICIENTS)
MODELS = {
    "Thomas": (sp.Thomas(STEEP, 200.0, 0.02), sp.Thomas("x"), [200.0, 0.02]),
    "LGCP": (sp.LGCP(STEEP, sp.Exponential(1.0, 0.03)), sp.LGCP("x"), [1.0, 0.03]),
}
METHODS = {
    "default": sp.MinimumContrast(),
    "`SecondOrderLikelihood()`": sp.SecondOrderLikelihood(),
}


def coverage(n=300):
    """How often 95% intervals hold the truth. A fit that gives no interval counts as a miss."""
    print(f"{n:,} patterns; the Monte Carlo error is {(0.95 * 0.05 / n) ** 0.5:.1%}.\n")
    print("| model | method | Poisson limit | intercept | slope | strength | width | errors |")
    print("|---" * 8 + "|")
    for name, (truth, blank, values) in MODELS.items():
        patterns = sp.simulate(jax.random.key(0), truth, UNIT, n)
        for label, method in METHODS.items():
            fits = sp.fit_batch(blank, patterns, method)
            known = [*COEFFICIENTS.values(), *values]
            shares = [
                f"{np.mean((low < value) & (value < high)):.1%}"
                for value, (low, high) in zip(known, fits.confint().values(), strict=True)
            ]
            strength, width = list(fits.params.values())[2:]
            at_limit = np.isin(strength, [0, np.inf]).sum()
            with np.errstate(divide="ignore"):
                errors = np.abs(np.log([strength / values[0], width / values[1]]))
            typical = ", ".join(f"{error:.2f}" for error in np.median(errors, axis=1))
            print(
                f"| {name} | {label} | {at_limit} | {' | '.join(shares)} | {typical} |", flush=True
            )


def verdicts(n=300):
    """How often Poisson points are fitted as clusters, with no note of the Poisson limit."""
    for label, trend in (("flat", 400.0), ("steep", STEEP)):
        patterns = sp.simulate(jax.random.key(0), sp.Poisson(trend), UNIT, n)
        notes = [" ".join(fit.notes) for fit in sp.fit_batch(sp.Thomas("x"), patterns)]
        passed = ["Poisson limit" not in own or "are clustered" in own for own in notes]
        print(f"{label}: {np.mean(passed):.1%} of {n:,} Poisson patterns pass for clustered.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sp.FitWarning)
    studies = {"coverage": coverage, "verdicts": verdicts}
    for name in sys.argv[1:] or studies:
        studies[name]()
        print()
