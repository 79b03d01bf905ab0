"""The Japanese black pines of Baddeley and Turner (2000, §10.3): a cubic trend with inhibition."""

import warnings

import numpy as np

import spjax as sp

CUBIC = "polynom(x, y, 3)"
PAPER_RADIUS = 0.14


def analyse():
    """The soft core fit, and the profile of the Strauss radius."""
    pines = sp.datasets.load("residualspaper").extra["Fig1"]
    method = sp.Pseudolikelihood(edge="none")
    soft = sp.fit(sp.Gibbs(CUBIC, sp.SoftCore(kappa=0.5)), pines, method)
    with warnings.catch_warnings():
        # As in the paper, the best radius is under the least distance: the fit is a hard core.
        warnings.filterwarnings("ignore", "The estimate gamma = 0 is on the boundary")
        radii = {"r": np.arange(0.02, 0.6, 0.01)}
        return soft, sp.profile(sp.Gibbs(CUBIC, sp.Strauss(r=0.1)), pines, radii, method)


if __name__ == "__main__":
    soft, strauss = analyse()
    print(soft.summary(), strauss.best.summary(), sep="\n\n")
    ratio = soft.predict().values / strauss.best.predict().values
    print(f"\nThe paper has r = {PAPER_RADIUS}, and two trends that look the same.")
    print(f"Their ratio here runs from {ratio.min():.2f} to {ratio.max():.2f}.")
