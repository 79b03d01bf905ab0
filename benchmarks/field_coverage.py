"""How often an LGCP's 95% intervals hold the truth, under fields of variance 1, 4 and 12.

python -m benchmarks.field_coverage [fit] [centred] [wide] [laplace] [hamiltonian] [langevin]

The field is a Matérn one of smoothness 1 and scale 2, in a square of side 10. It is constant on the
16 × 16 cells that are fitted, so the lattice adds no error. The trend has a slope in x, and is
scaled to give each pattern about 600 points. The priors are the defaults. Every method sees the
same patterns, and the slower ones only the first of them.
"""

import sys
import warnings

import jax
import numpy as np
from scipy.spatial.distance import cdist

import spjax as sp
from benchmarks.harness import run_each

SIDE, CELLS, POINTS, SCALE, SLOPE = 10, 16, 600, 2.0, 0.1
STEP = SIDE / CELLS
WINDOW = sp.Window.rectangle(0, SIDE, 0, SIDE)
MODEL = sp.LGCP("x", sp.Matern(smoothness=1.0))
CORNERS = STEP * np.argwhere(np.ones((CELLS, CELLS)))[:, ::-1]


def simulated(rng, variance):
    """A pattern, its true parameters, and each cell's expected count by row and column."""
    covariance = sp.Matern(variance, SCALE, smoothness=1.0)(cdist(CORNERS, CORNERS))
    field = np.linalg.cholesky(covariance) @ rng.standard_normal(CELLS**2) - variance / 2
    rise = np.expm1(SLOPE * STEP)
    means = np.exp(field + SLOPE * CORNERS[:, 0]) * STEP * rise / SLOPE
    level = POINTS / means.sum()
    corners = np.repeat(CORNERS, rng.poisson(level * means), axis=0)
    across, up = rng.random((2, len(corners)))
    xy = corners + np.c_[np.log1p(across * rise) / SLOPE, up * STEP]
    truth = {"Intercept": np.log(level), "x": SLOPE, "variance": variance, "scale": SCALE}
    return sp.PointPattern(xy, WINDOW), truth, level * means.reshape(CELLS, CELLS)


def study(label, patterns, scores):
    """Each score's mean over the patterns, with its Monte Carlo error."""
    warnings.simplefilter("ignore", sp.FitWarning)
    for variance in 1.0, 4.0, 12.0:
        rng = np.random.default_rng(int(variance))
        rows = [scores(jax.random.key(k), *simulated(rng, variance)) for k in range(patterns)]
        table = np.array([list(row.values()) for row in rows], float)
        errors = table.std(axis=0, ddof=1) / np.sqrt(patterns)
        cells = zip(rows[0], table.mean(axis=0), errors, strict=True)
        shown = "; ".join(f"{name} {mean:.3f} ± {error:.3f}" for name, mean, error in cells)
        print(f"{label}, variance {variance:g}, {patterns} patterns: {shown}", flush=True)


def of_parameters(result, truth):
    holds = {name: low < truth[name] < high for name, (low, high) in result.confint().items()}
    return holds | {"converged": result.converged}


def of_cells(low, high, means):
    intensity = means / STEP**2
    return {"a cell": np.mean((low.values < intensity) & (intensity < high.values))}


def fit():
    def scores(key, pattern, truth, means):
        fitted = sp.fit(MODEL, pattern, sp.Laplace(grid=CELLS))
        band = fitted.predict_interval(grid=CELLS, field=True)
        count = fitted.expected_count(sp.Window.rectangle(0, SIDE / 4, 0, SIDE / 4), field=True)
        z = fitted.residuals(field=True).quadrats(4, standardised=True).values
        return {
            **of_parameters(fitted, truth),
            **of_cells(band.low, band.high, means),
            "a corner's count": count.low < means[: CELLS // 4, : CELLS // 4].sum() < count.high,
            "z² of residuals": np.nanmean(z**2),
        }

    study("fit", 200, scores)


def centred():
    """Priors as wide as the defaults, but centred on the truth, show what the defaults cost."""

    def scores(key, pattern, truth, means):
        priors = {name: sp.LogNormal(np.log(truth[name]), 1.5) for name in ("variance", "scale")}
        return of_parameters(sp.fit(MODEL, pattern, sp.Laplace(grid=CELLS, priors=priors)), truth)

    study("fit, with centred priors", 200, scores)


def wide():
    """Priors that allow for a strong field, and need no knowledge of the truth."""
    priors = {"variance": sp.LogNormal(0, 2.5), "Intercept": sp.Normal(0, 15)}

    def scores(key, pattern, truth, means):
        return of_parameters(sp.fit(MODEL, pattern, sp.Laplace(grid=CELLS, priors=priors)), truth)

    study("fit, with wide priors", 1000, scores)


def sampled(label, patterns, **options):
    def scores(key, pattern, truth, means):
        post = sp.posterior(key, MODEL, pattern, grid=CELLS, chains=2, **options)
        limits = post.intensity(0.025), post.intensity(0.975)
        return of_parameters(post, truth) | of_cells(*limits, means)

    study(label, patterns, scores)


def laplace():
    sampled("Laplace", 100, sampler=sp.Laplace())


def hamiltonian():
    sampled("Hamiltonian", 60, sampler=sp.Hamiltonian(), draws=1000)


def langevin():
    sampled("Langevin", 12, sampler=sp.Langevin(), draws=5000)
    sampled("Langevin, thinned by 50", 12, sampler=sp.Langevin(thin=50), draws=5000)


if __name__ == "__main__":
    studies = [fit, centred, wide, laplace, hamiltonian, langevin]
    run_each("benchmarks.field_coverage", studies, sys.argv[1:])
