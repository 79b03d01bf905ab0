"""Two types of cell in a rat's stomach (Waagepetersen 2013, lecture 5), by logistic regression."""

import math

import jax

import spjax as sp

MODEL = sp.Gibbs("marks * poly(y, degree=4)", sp.Strauss(r=0.008))
PAPER = {"psi": -2.594, "stderr": 0.344, "without the dummy points": 0.341}


def analyse(grid=60):
    """The paper has 3,600 stratified dummy points."""
    mucosa = sp.datasets.load("mucosa")
    cells = mucosa.pattern.within(mucosa.extra["subwin"])
    return sp.fit(MODEL, cells, sp.Logistic(grid=grid), key=jax.random.key(0))


def figures(fit):
    stderr = fit.stderr["gamma"] / fit.params["gamma"]
    process = stderr * math.sqrt(1 - fit.dummy_share["gamma"])
    return dict(zip(PAPER, (math.log(fit.params["gamma"]), stderr, process), strict=True))


if __name__ == "__main__":
    fit = analyse()
    print(fit.summary(), end="\n\n")
    for name, value in figures(fit).items():
        print(f"{name:26}{value:7.3f}   paper {PAPER[name]}")
