"""Ants' nests (Møller 2008, §4.2): Cataglyphis nests are placed given the Messor nests.

Lengths are in the file's half feet, as the paper's coefficients are.
"""

import math
import warnings

import jax
import numpy as np

import spjax as sp

M, C = "Messor", "Cataglyphis"
MODEL = sp.Gibbs(
    "0 + marks",
    sp.HierarchicalStrauss(order=[M, C], r=90, hard_core={(M, M): 18.7 - 1e-3, (C, C): 4.9 - 1e-3}),
)
NAMES = f"marks[{M}]", f"gamma[{M},{M}]", f"marks[{C}]", f"gamma[{M},{C}]", f"gamma[{C},{C}]"
PAPER = {"none": (-8.22, -0.12, -9.39, 0.04, -0.30), "border": (-8.21, -0.09, -9.51, 0.13, -0.66)}
LIKELIHOOD = -8.39, -0.06, -9.24, 0.04, -0.39
INTERVALS = {"observed information": (-0.20, 0.28), "bootstrap": (-0.16, 0.30)}


def estimates(**options):
    """The paper's (β_M, ψ_M, β_C, ψ_CM, ψ_C), and their standard errors."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The quadrature grid is too coarse")
        fit = sp.fit(MODEL, sp.datasets.load("ants").pattern, sp.Pseudolikelihood(**options))
    return on_log_scale(fit)


def likelihood_fit(tolerance=0.02):
    return sp.fit(MODEL, sp.datasets.load("ants").pattern, sp.MonteCarloMLE(tolerance=tolerance))


def on_log_scale(fit):
    logs = [
        (math.log(value), error / value) if name.startswith("gamma") else (value, error)
        for name, value, error in ((n, fit.params[n], fit.stderr[n]) for n in NAMES)
    ]
    return tuple(zip(*logs, strict=True))


def show(label, row):
    print(f"{label:24}" + "".join(f"{value:8.3f}" for value in row))


if __name__ == "__main__":
    print(" " * 24 + "".join(f"{name:>8}" for name in ("β_M", "ψ_M", "β_C", "ψ_CM", "ψ_C")))
    for edge, paper in PAPER.items():
        values, errors = estimates(edge=edge)
        show(f"{edge}: paper", paper)
        show(f"{edge}: spjax", values)
        show("  standard error", errors)
    for width in (18.7, 45):
        show(f"a border of {width}", estimates(border=width)[0])
    fit = likelihood_fit()
    show("likelihood: paper", LIKELIHOOD)
    show("likelihood: spjax", on_log_scale(fit)[0])
    refits = sp.bootstrap(jax.random.key(0), likelihood_fit(0.15), 400)
    for (label, paper), found in zip(INTERVALS.items(), (fit, refits), strict=True):
        print(f"ψ_CM by {label}: {np.log(found.confint()[NAMES[3]]).round(2)}; paper {paper}")
