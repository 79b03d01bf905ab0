"""The coverage of smooths' bands and random effects' intervals, and their tests' size and power.

python -m benchmarks.latent_coverage [poisson] [groups] [gibbs] [clusters] [surface]
"""

import sys

import jax
import numpy as np

import spjax as sp
from benchmarks.harness import run_each

SQUARE = sp.Window.rectangle(0, 10, 0, 10)
CENTRES = np.arange(40) / 4 + 0.125
ELEV = sp.Raster(np.add.outer(0.3 * CENTRES, CENTRES) / 13, x=CENTRES, y=CENTRES)
MAPS = {"elev": ELEV}


def show(label, rows):
    means = {name: np.nanmean([row[name] for row in rows]) for name in rows[0]}
    print(f"{label}, {len(rows)} fits:", *(f"{k} {v:.3f};" for k, v in means.items()), flush=True)


def holds(limits, truth):
    return limits[0] <= truth <= limits[1] if np.isfinite(limits[0]) else np.nan


def curves(label, truth, model, n, level=1.0, others=()):
    """Under a wave in elev, and under no effect."""
    for height in (0.7, 0.0):
        trend = sp.Formula(f"offset({height} * sin(6 * elev))", {"Intercept": level})
        rows = []
        for pattern in sp.simulate(jax.random.key(1), truth(trend), SQUARE, n, covariates=MAPS):
            fit = sp.fit(model, pattern, covariates=MAPS)
            band = fit.effect("elev")
            wanted = np.exp(level + height * np.sin(6 * band.r))
            rows.append(
                {
                    "band": np.mean((band.low <= wanted) & (wanted <= band.high)),
                    "edf": fit.edf["s(elev)"],
                    "rejected": fit.term_tests().p_value.iloc[0] < 0.05,
                    "converged": fit.converged,
                }
                | {name: holds(fit.confint()[name], value) for name, value in dict(others).items()}
            )
        show(f"{label}, wave of {height}", rows)


def poisson():
    curves("Poisson", sp.Poisson, sp.Poisson("s(elev)"), 300)


def gibbs():
    model = sp.Gibbs("s(elev)", sp.Strauss(0.4))
    truth = sp.Strauss(0.4, 0.3)
    curves("Strauss", lambda trend: sp.Gibbs(trend, truth), model, 100, 1.8, {"gamma": 0.3})


def clusters():
    def truth(trend):
        return sp.Thomas(trend, 0.7, 0.2)

    curves("Thomas", truth, sp.Thomas("s(elev)"), 100, 1.5, {"kappa": 0.7, "sigma": 0.2})
    curves("Thomas, fitted as Poisson", truth, sp.Poisson("s(elev)"), 100, 1.5)


def surface():
    patterns = sp.simulate(jax.random.key(1), sp.Thomas(4.5, 0.7, 0.2), SQUARE, 30)
    for family in (sp.Thomas, sp.Poisson):
        method = (sp.MinimumContrast if family is sp.Thomas else sp.CompositeLikelihood)(grid=64)
        rows = []
        for pattern in patterns:
            fit = sp.fit(family("s(x, y, k=49)"), pattern, method)
            band = fit.predict_interval(grid=16)
            covered = (band.low.values <= 4.5) & (band.high.values >= 4.5)
            rows.append({"band": covered.mean(), "edf": fit.edf["s(x, y)"]})
        show(f"s(x, y) on flat clusters, as {family.__name__}", rows)


def groups():
    rng = np.random.default_rng(1)
    unit = sp.Window.rectangle(0, 1, 0, 1)
    case = np.repeat(np.arange(12), 2)
    design = [{"case": int(k), "stage": "ab"[k % 2]} for k in case]
    for sd in (0.5, 0.0):
        rows = []
        for _ in range(300):
            effects = rng.normal(0, sd, 12)
            counts = rng.poisson(15 * np.exp(effects[case]))
            images = [sp.PointPattern(rng.random((n, 2)), unit) for n in counts]
            fit = sp.fit(sp.Poisson("stage + (1 | case)"), images, covariates=design)
            table = fit.random_effects["case"]
            rows.append(
                {
                    "stage": holds(fit.confint()["stage[T.b]"], 0),
                    "sd": holds(fit.confint()["sd[case]"], sd),
                    "effects": np.mean((table.low <= effects) & (effects <= table.high)),
                    "rejected": fit.term_tests().p_value.iloc[0] < 0.05,
                    "converged": fit.converged,
                }
            )
        show(f"12 cases, sd {sd}", rows)


if __name__ == "__main__":
    studies = [poisson, groups, gibbs, clusters, surface]
    run_each("benchmarks.latent_coverage", studies, sys.argv[1:])
