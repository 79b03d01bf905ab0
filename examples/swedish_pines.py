"""Strauss fits to the Swedish pines of Baddeley and Turner (2000, §10.1)."""

import math
import warnings

import spjax as sp

# One pair lies at exactly 0.7 m, and the paper leaves it out.
MODEL = sp.Gibbs("1", sp.Strauss(r=0.699))
PAPER = {"none": (1.98, 0.21), "border": (3.24, 0.13)}


def pines():
    """The pattern in metres. The file has decimetres."""
    decimetres = sp.datasets.load("swedishpines").pattern
    return sp.PointPattern(decimetres.xy / 10, sp.Window.rectangle(0, 9.6, 0, 10))


def estimates(edge, grid):
    """(β, γ) for one edge correction and one grid."""
    with warnings.catch_warnings():
        # The paper's 50 × 50 grid is too coarse, and the fit says so.
        warnings.filterwarnings("ignore", "The quadrature grid is too coarse")
        fit = sp.fit(MODEL, pines(), sp.Pseudolikelihood(edge=edge, grid=grid))
    return math.exp(fit.params["Intercept"]), fit.params["gamma"]


if __name__ == "__main__":
    print(
        "β, γ        " + "".join(f"{label:>16}" for label in ("paper, 50", "50", "400", "default"))
    )
    for edge, paper in PAPER.items():
        row = [paper, *(estimates(edge, grid) for grid in (50, 400, None))]
        print(f"{edge:12}" + "".join(f"{beta:9.3f},{gamma:6.3f}" for beta, gamma in row))
    print(f"\n{sp.fit(MODEL, pines()).summary()}")
