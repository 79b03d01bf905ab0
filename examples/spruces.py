"""Norwegian spruces (Møller & Waagepetersen 2001, §7.3): a multiscale fit by pseudolikelihood.

The paper names no edge correction. Its figures are those of the periodic one, with the pairs
that lie at exactly a radius left out.
"""

import math
import warnings

import numpy as np

import spjax as sp

MODEL = sp.Gibbs("1", sp.Multiscale(1.1 * np.arange(1, 5) - 1e-4))
PAPER = -0.84, -3.35, -1.38, -0.62, -0.15


def estimates(edge, grid=(56, 38)):
    """log β, and the log of each γ."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The quadrature grid is too coarse")
        fit = sp.fit(
            MODEL, sp.datasets.load("spruces").pattern, sp.Pseudolikelihood(edge=edge, grid=grid)
        )
    intercept, *factors = fit.params.values()
    return intercept, *map(math.log, factors)


if __name__ == "__main__":
    rows = {"paper": PAPER, "periodic": estimates("periodic"), "none": estimates("none")}
    for label, row in {**rows, "periodic, default grid": estimates("periodic", None)}.items():
        print(f"{label:24}" + "".join(f"{value:8.2f}" for value in row))
