"""Gibbs models on the Swedish pines. Both sides have the same dummy points and the same border."""

import jax
import numpy as np

import spjax as sp
from benchmarks.fitting import agreement
from benchmarks.harness import case, race, seconds
from examples.swedish_pines import MODEL, pines
from spjax.numerics.mixing import memory
from spjax.results.fit import fitted_model

PINES = "pines <- rescale(swedishpines, 10); NULL"


@case("profile over 40 radii, 50 × 50")
def profile(r):
    pattern, radii = pines(), 0.299 + 0.02 * np.arange(40)
    method = sp.Pseudolikelihood(edge="none", grid=50)
    r(PINES)
    theirs = """p <- profilepl(data.frame(r = 0.299 + 0.02 * 0:39), Strauss, pines ~ 1, nd = 50,
        correction = "none", verbose = FALSE)"""

    def ours():
        return sp.profile(MODEL, pattern, {"r": radii}, method)

    row = race(ours, lambda: r.seconds(theirs), 7)
    row.remark = f"best r {ours().best.irregular['r']:.3f} and {r('p$param$r[p$iopt]')[0]:.3f}"
    return row


@case("area interaction, 50 × 50")
def area_interaction(r):
    pattern, model = pines(), sp.Gibbs("1", sp.AreaInteraction(0.35))
    r(PINES)

    def ours():
        return sp.fit(model, pattern, sp.Pseudolikelihood(grid=50))

    row = race(ours, lambda: r.seconds("f <- ppm(pines ~ 1, AreaInter(0.35), nd = 50)"), 15)
    with_variance = (row.theirs + r.seconds("vcov(f)")) / row.ours
    close = agreement(ours(), r("c(coef(f)[1], exp(coef(f)[2]))"))
    row.remark = f"{close}; spatstat without `vcov`; with it, {with_variance:.0f}×"
    return row


@case("bootstrap of 1,000, 50 × 50")
def bootstrap(r):
    """spatstat's chain gets 20,000 steps, about what it needs; its default is 500,000."""
    fit = sp.fit(MODEL, pines(), sp.Pseudolikelihood(edge="none", grid=50))
    r(PINES)
    r('f <- ppm(pines ~ 1, Strauss(0.699), correction = "none", nd = 50); NULL')
    theirs = """X <- simulate(f, 100, control = list(nrep = 2e4, expand = 1, periodic = FALSE),
        progress = FALSE)
        b <- sapply(X, function(x)
            coef(ppm(x ~ 1, Strauss(0.699), correction = "none", nd = 50)))"""

    def ours():
        return sp.bootstrap(jax.random.key(0), fit, 1000)

    row = race(ours, lambda: 10 * r.seconds(theirs), 3)
    spreads = ours().stderr["gamma"], r("sd(exp(b[2, ]))")[0]
    row.remark = "spatstat timed on 100; s.e. of γ {:.3f} and {:.3f}".format(*spreads)
    return row


@case("spruces, multiscale on a torus, Monte Carlo likelihood")
def monte_carlo_likelihood(r):
    """spatstat only draws: as many effective samples as our estimate rests on, at that estimate."""
    radii, trees = 1.1 * np.arange(1, 5) - 1e-4, sp.datasets.load("spruces").pattern
    model, keys, fits = (
        sp.Gibbs("1", sp.Multiscale(radii)),
        iter(jax.random.split(jax.random.key(0), 9)),
        [],
    )

    def ours():
        fits.append(sp.fit(model, trees, sp.MonteCarloMLE(edge="periodic"), key=next(keys)))

    cold, (intercept, *gamma) = seconds(ours), fits[0].params.values()
    r.send("trees", [trees])
    r(f"""radii <- c{tuple(radii.tolist())}
        model <- rmhmodel(cif = "lookup", w = Window(trees[[1]]),
            par = list(beta = exp({intercept}), h = stepfun(radii, c{(*gamma, 1)})))
        run <- function(...) rmh(model, start = list(x.start = trees[[1]]), verbose = FALSE,
            control = list(p = 0, expand = 1, periodic = TRUE, ...)); NULL""")
    saved = r("""sapply(attr(run(nrep = 2e6, nsave = 500, nburn = 500), "saved"), function(X)
        c(npoints(X), table(cut(pairdist(X, periodic = TRUE), c(0, radii)))))""")
    apart = 500 * memory(saved.reshape(1, -1, 5)).max()
    row = race(ours, lambda: r.seconds("run(nrep = 1e6)"), 7)
    lines = (fitted_model(fit).report.estimates.fits.settings[0]["Sample"] for fit in fits)
    effective = np.median([int(line.split()[2].replace(",", "")) for line in lines])
    assert all(fit.converged for fit in fits)
    row.theirs *= effective * apart / 1e6
    row.compilation, row.remark = cold - row.ours, f"{effective:.0f} effective draws"
    return row
