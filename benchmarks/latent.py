"""Smooths, random effects and fields: speed beside mgcv, and accuracy beside Hamiltonian sampling.

python -m benchmarks.latent [smooths] [field] [scaling] [accuracy]

It needs R with spatstat and mgcv, and an idle machine. Each study has a process of its own.
"""

import sys

import jax
import numpy as np

import spjax as sp
from benchmarks.harness import (
    R,
    duration,
    peak_megabytes,
    print_race,
    print_row,
    race,
    run_each,
    seconds,
)

COUNTS = """library(mgcv); e <- bei.extra$elev
d <- data.frame(as.data.frame(e)[1:2], elev = as.data.frame(e)$value,
    grad = as.data.frame(bei.extra$grad)$value, n = as.data.frame(pixellate(bei, W =
    as.mask(e)))$value)
d$a <- ifelse(d$x %in% c(0, 1000), 2.5, 5) * ifelse(d$y %in% c(0, 500), 2.5, 5); NULL"""
FIELD = sp.LGCP("elev + grad")


def fitted(model, method=None):
    bei = sp.datasets.load("bei")
    return lambda: sp.fit(model, bei.pattern, method, covariates=bei.covariates)


def report(label, ours, code, rounds):
    session = R()
    session(COUNTS)
    print_race(label, race(ours, lambda: session.seconds(code), rounds))


def smooths():
    formula = 'n ~ s(elev, bs = "ps") + s(grad, bs = "ps") + offset(log(a))'
    ours = fitted(sp.Poisson("s(elev) + s(grad)"))
    report(
        "`s(elev) + s(grad)`, beside `gam`", ours, f'gam({formula}, poisson, d, method = "REML")', 7
    )
    label = "the same, once compiled, beside `bam(discrete = TRUE)`"
    report(label, ours, f"bam({formula}, poisson, d, discrete = TRUE)", 7)


def field():
    formula = 'n ~ elev + grad + s(x, y, bs = "gp", k = 200) + offset(log(a))'
    ours = fitted(FIELD, sp.Laplace(grid=(200, 100)))
    label = "an LGCP on 200 × 100 cells, beside `bam(discrete = TRUE)` with `k = 200`"
    report(label, ours, f"bam({formula}, poisson, d, discrete = TRUE)", 1)


def scaling():
    fitted(FIELD, sp.Laplace(grid=(20, 10)))()
    for grid in ((200, 100), (632, 316), (1414, 707)):
        time = seconds(fitted(FIELD, sp.Laplace(grid=grid)))
        print_row(f"{np.prod(grid):,}", duration(time), f"{peak_megabytes():,.0f} MB")


def accuracy():
    bei = sp.datasets.load("bei")
    fit = fitted(FIELD, sp.Laplace(grid=(200, 100)))()
    options = {"grid": (200, 100), "draws": 1000}
    post = sp.posterior(jax.random.key(1), FIELD, bei.pattern, bei.covariates, **options)
    for name, sd in post.stderr.items():
        print(
            f"{name}: {(fit.params[name] - post.params[name]) / sd:+.2f} deviations; deviation "
            f"× {fit.stderr[name] / sd:.2f}; effective size {post.effective_size[name]:,.0f}"
        )
    ours, theirs = fit.field(), post.field()
    gap = (ours.value.values - theirs.value.values) / theirs.stderr.values
    ratio = ours.stderr.values / theirs.stderr.values
    print(f"field: {np.sqrt(np.mean(gap**2)):.2f} deviations; deviation × {ratio.mean():.2f}")


if __name__ == "__main__":
    run_each("benchmarks.latent", [smooths, field, scaling, accuracy], sys.argv[1:])
