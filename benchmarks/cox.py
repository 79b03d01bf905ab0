"""Cluster fits, summary functions and envelopes. Both sides use the translation correction."""

import jax
import numpy as np

import spjax as sp
from benchmarks.fitting import agreement, square
from benchmarks.harness import alone, case, race

KEY = jax.random.key(0)


@case("bei, second-order likelihood, pairs to 100 m")
def second_order(r):
    """kppm weighs the pairs up to half of its rmax."""
    bei, method = sp.datasets.load("bei"), sp.SecondOrderLikelihood(r_max=100)
    theirs = (
        'f <- kppm(bei ~ elev + grad, "Thomas", data = bei.extra, method = "clik2", rmax = 200)'
    )

    def ours():
        return sp.fit(sp.Thomas("elev + grad"), bei.pattern, method, covariates=bei.covariates)

    row = race(ours, lambda: r.seconds(theirs), 1)
    close = agreement(ours(), r("c(coef(f), f$clustpar)"))
    narrower = r.seconds(theirs.replace("200", "100")) / row.ours
    row.remark = f"{close}; {narrower:.0f}× its `rmax = 100`"
    return row


@case("bei, L envelope of 999")
def envelope(r):
    fit = sp.fit(sp.Poisson(), sp.datasets.load("bei").pattern)
    theirs = 'envelope(bei, Lest, nsim = 111, correction = "translate", verbose = FALSE)'
    row = race(lambda: sp.envelope(KEY, fit, sp.l_function, 999), lambda: 9 * r.seconds(theirs), 2)
    border = 9 * r.seconds(theirs.replace("translate", "border")) / row.ours
    row.remark = f"spatstat timed on 111; {border:.1f}× its border correction"
    return row


@case("K, 100,000 points, to r = 0.02")
def large_k(r):
    pattern = sp.simulate(KEY, sp.Poisson(1.0), square(1), count=100_000)
    r.send("X", [pattern])
    radii, theirs = (
        np.linspace(0, 0.02, 513),
        'K <- Kest(X[[1]], rmax = 0.02, correction = "translate")',
    )
    row = race(lambda: sp.k_function(pattern, radii), lambda: r.seconds(theirs), 3)
    gap = np.abs(sp.k_function(pattern, radii).value[64:] / r("K$trans")[64:] - 1).max()
    border = r.seconds(theirs.replace("translate", "border")) / row.ours
    row.remark = f"values within {gap:.0e}; {border:.1f}× its border correction"
    return row


@case("1,000 Thomas fits, n ≈ 100")
def thomas_batch(r):
    patterns = sp.simulate(KEY, sp.Thomas(1.0, 0.1, 0.3), square(10), 1000)
    r.send("patterns", patterns[:40])
    theirs = """lapply(patterns, function(X)
        kppm(X ~ 1, "Thomas", rmax = 2, statargs = list(correction = "translate")))"""
    row = race(lambda: sp.fit_batch(sp.Thomas(), patterns), lambda: 25 * r.seconds(theirs), 3)
    extra = alone(lambda: sp.fit_batch(sp.Thomas(), patterns).stderr, 1).ours - row.ours
    row.remark = f"spatstat timed on 40; standard errors add {extra:.1f} ms a fit"
    return row
