"""The Swedish pines of Baddeley and Turner (2000, §10.1 and §10.2): Strauss and Ord fits."""

import math
import warnings

import jax
import numpy as np

import spjax as sp

# One pair lies at exactly 0.7 m, and the paper leaves it out.
MODEL = sp.Gibbs("1", sp.Strauss(r=0.699))
PAPER = {
    "none": (1.98, 0.21),
    "border": (3.24, 0.13),
    "periodic": (2.09, 0.24),
    "translation": (1.97, 0.25),
    "hybrid": (3.11, 0.15),
}
PAPER_INTERVALS = {"beta": (1.115, 2.841), "gamma": (0.058, 0.369), "r": (0.627, 0.773)}
PAPER_ORD = 1.70, 0.43


def pines():
    """The pattern in metres. The file has decimetres."""
    decimetres = sp.datasets.load("swedishpines").pattern
    return sp.PointPattern(decimetres.xy / 10, sp.Window.rectangle(0, 9.6, 0, 10))


def coarsely(function, *arguments):
    """The paper's grids are too coarse, and a fit on one says so."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The quadrature grid is too coarse")
        return function(*arguments)


def estimates(edge, grid, weights=None, model=MODEL):
    """(β, γ) for one edge correction and one quadrature."""
    method = sp.Pseudolikelihood(edge=edge, grid=grid, weights=weights)
    fit = coarsely(sp.fit, model, pines(), method)
    return math.exp(fit.params["Intercept"]), fit.params["gamma"]


def profile():
    radii = np.arange(0.3, 1.2, 0.01) - 0.001
    return coarsely(
        sp.profile, MODEL, pines(), {"r": radii}, sp.Pseudolikelihood(edge="none", grid=50)
    )


def intervals(edge, n=500):
    """The paper's normal intervals, with r profiled again on each simulated pattern."""
    result = sp.bootstrap(jax.random.key(0), profile().best, n, edge=edge)
    beta, spread = math.exp(result.params["Intercept"]), np.exp(result.draws["Intercept"]).std()
    found = result.confint(kind="normal")
    return {
        "beta": (beta - 1.96 * spread, beta + 1.96 * spread),
        "gamma": found["gamma"],
        "r": found["r"],
    }


def show(label, row):
    print(f"{label:12}" + "".join(f"{beta:9.3f},{gamma:6.3f}" for beta, gamma in row))


if __name__ == "__main__":
    print(
        "β, γ        "
        + "".join(f"{label:>16}" for label in ("paper", "50 × 50", "default", "exact"))
    )
    for edge, paper in PAPER.items():
        exact = [] if edge == "translation" else [estimates(edge, None, "exact")]
        show(edge, [paper, estimates(edge, 50), estimates(edge, None), *exact])
    ord_model = sp.Gibbs("1", sp.Ord(threshold=1.1))
    for edge in ("none", "border"):
        show(
            f"Ord, {edge}", [PAPER_ORD, *(estimates(edge, g, None, ord_model) for g in (50, None))]
        )
    show("Ord, 25 × 25", [PAPER_ORD, estimates("none", 25, None, ord_model)])
    show("Ord, 15 × 15", [PAPER_ORD, estimates("none", 15, "dirichlet", ord_model)])
    print(f"\n{profile()}\n\nBootstrap intervals for β, γ and r")
    show("paper", PAPER_INTERVALS.values())
    for edge in ("none", "expand"):
        show(edge, intervals(edge).values())
    print(f"\n{sp.fit(MODEL, pines()).summary()}")
