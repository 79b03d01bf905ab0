"""Fits. Our time always includes the host's set-up and the standard errors."""

import statistics
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

import spjax as sp
from benchmarks.harness import Row, case, race, seconds

STRAUSS = sp.Gibbs(3.0, sp.Strauss(0.7, 0.15))


def square(side):
    return sp.Window.rectangle(0, side, 0, side)


def agreement(fit, theirs):
    """The largest difference between the two sides' estimates, in standard errors."""
    ours, se = (np.array(list(named.values()))[: len(theirs)] for named in (fit.params, fit.stderr))
    return f"estimates within {np.max(np.abs(ours - theirs) / se):.2f} s.e."


@case("bei, Poisson")
def bei_poisson(r):
    bei = sp.datasets.load("bei")

    def fit():
        return sp.fit(sp.Poisson("elev + grad"), bei.pattern, covariates=bei.covariates)

    row = race(fit, lambda: r.seconds("f <- ppm(bei ~ elev + grad, data = bei.extra)"), 15)
    row.remark = agreement(fit(), r("coef(f)"))
    return row


@case("bei, Thomas, with standard errors")
def bei_thomas(r):
    bei, method = sp.datasets.load("bei"), sp.MinimumContrast(r_max=100)
    theirs = """f <- kppm(bei ~ elev + grad, "Thomas", data = bei.extra, rmax = 100, q = 1 / 4,
        statargs = list(correction = "translate", renormalise = FALSE)); v <- vcov(f)"""

    def fit():
        return sp.fit(sp.Thomas("elev + grad"), bei.pattern, method, covariates=bei.covariates)

    row = race(fit, lambda: r.seconds(theirs), 3)
    ours = np.r_[list(fit().stderr.values())[:3], fit().params["kappa"], fit().params["sigma"]]
    gap = np.abs(ours / r("c(sqrt(diag(v)), f$clustpar)") - 1).max()
    row.remark = f"κ, σ and standard errors within {gap:.1%}"
    return row


@case("1,000 Strauss fits, n ≈ 100, 50 × 50")
def strauss_batch(r):
    patterns = list(sp.simulate(jax.random.key(0), STRAUSS, square(11), 1000))
    r.send("patterns", patterns[:100])
    model, method = sp.Gibbs("1", sp.Strauss(0.7)), sp.Pseudolikelihood(grid=50)
    theirs = "fits <- lapply(patterns, function(X) ppm(X ~ 1, Strauss(0.7), nd = 50))"
    row = race(lambda: sp.fit_batch(model, patterns, method), lambda: 10 * r.seconds(theirs))
    with_variance = row.theirs + 10 * r.seconds("lapply(fits, vcov)")
    busy = -time.process_time()
    busy = (seconds(lambda: sp.fit_batch(model, patterns, method)), busy + time.process_time())
    row.remark = (
        f"{busy[1] / busy[0]:.1f} cores busy; spatstat timed on 100, without `vcov`; with it, "
        f"{with_variance / row.ours:.0f}×"
    )
    return row


@case("the same, each in its own rectangle")
def strauss_own_windows(r):
    shared = list(sp.simulate(jax.random.key(0), STRAUSS, square(11), 1000))
    sides = np.random.default_rng(0).uniform(10.5, 11, (1000, 2))
    windows = [sp.Window.rectangle(0, across, 0, up) for across, up in sides]
    own = [pattern.within(window) for pattern, window in zip(shared, windows, strict=True)]
    r.send("patterns", shared[:100])
    model, method = sp.Gibbs("1", sp.Strauss(0.7)), sp.Pseudolikelihood(grid=50)
    theirs = "fits <- lapply(patterns, function(X) ppm(X ~ 1, Strauss(0.7), nd = 50))"
    row = race(lambda: sp.fit_batch(model, own, method), lambda: 10 * r.seconds(theirs), 3)

    def slower(method):
        both = race(
            lambda: sp.fit_batch(model, own, method),
            lambda: seconds(lambda: sp.fit_batch(model, shared, method)),
        )
        return both.ours / both.theirs

    row.remark = (
        f"{slower(method):.1f} times a shared window's time; on the default grid, "
        f"{slower(None):.1f}"
    )
    return row


@case("100,000 Strauss fits from an iterator")
def strauss_stream(r):
    pool = list(sp.simulate(jax.random.key(0), STRAUSS, square(11), 500))
    model, method = sp.Gibbs("1", sp.Strauss(0.7)), sp.Pseudolikelihood(grid=50)
    stream = (sp.PointPattern(pool[k % 500].xy, pool[0].window) for k in range(100_000))
    found = []
    taken = seconds(lambda: found.append(sp.fit_batch(model, stream, method)))
    return Row(taken, None, 0, f"{found[0].converged.sum():,} converged, compilation included")


@case("whole script: start, import, fit bei, with the compilation cache")
def whole_script(r):
    cache = tempfile.TemporaryDirectory()
    ours = f"""import spjax as sp; sp.cache_compilations({cache.name!r})
bei = sp.datasets.load("bei")
print(sp.fit(sp.Poisson("elev + grad"), bei.pattern, covariates=bei.covariates).params)"""
    theirs = "library(spatstat); print(coef(ppm(bei ~ elev + grad, data = bei.extra)))"

    def run(*command):
        subprocess.run(command, check=True, capture_output=True)

    row = race(
        lambda: run(sys.executable, "-c", ours),
        lambda: seconds(lambda: run("Rscript", "-e", theirs)),
        7,
    )
    row.remark = "the first run fills the cache"
    return row


@case("Strauss fit, a million points")
def strauss_million(r):
    # Copies of a periodic pattern are a Strauss pattern everywhere, and spare a long simulation.
    tile, side = sp.simulate(jax.random.key(0), STRAUSS, square(113), edge="periodic").xy, 113
    patterns = [
        sp.PointPattern(
            np.random.default_rng(0).permutation(
                np.concatenate(
                    [tile + side * np.array([i, j]) for i in range(nx) for j in range(ny)]
                )
            ),
            sp.Window.rectangle(0, nx * side, 0, ny * side),
        )
        for nx, ny in ((2, 5), (10, 10))
    ]
    model = sp.Gibbs("1", sp.Strauss(0.7))
    times = [[seconds(lambda p=p: sp.fit(model, p)) for p in patterns] for _ in range(6)]
    small, large = map(statistics.median, zip(*times[1:], strict=True))
    remark = f"{large / small:.1f} times as long as {len(patterns[0]):,} points"
    return Row(large, None, max(times[0][1] - large, 0), remark)
