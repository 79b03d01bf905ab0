"""The everyday tools: the size of their tests, and their first calls beside spatstat's.

python -m benchmarks.everyday [sizes] [bands] [speed]
"""

import sys

import jax
import numpy as np

import spjax as sp
from benchmarks.harness import R, duration, print_row, ratio, run_each, seconds

WINDOW = sp.Window.rectangle(0, 10, 0, 10)
TESTS = {
    "quadrat": lambda own: sp.quadrat_test(own, 4),
    "Berman": lambda own: sp.berman_test(own, "y"),
    "distribution": lambda own: sp.cdf_test(own, "y"),
}
TREND = sp.Formula("x", {"Intercept": 0.6, "x": 0.1})
FAMILIES = {
    "pattern": (sp.Poisson(2.0), None),
    "Poisson": (sp.Poisson(TREND), sp.Poisson("x")),
    "Thomas": (sp.Thomas(TREND, 1.0, 0.15), sp.Thomas("x")),
    "Strauss": (sp.Gibbs(TREND, sp.Strauss(0.3, 0.4)), sp.Gibbs("x", sp.Strauss(0.3))),
}


def p_values(family, n):
    truth, model = FAMILIES[family]
    tests = TESTS | ({"Clark-Evans": sp.clark_evans_test} if model is None else {})
    patterns = sp.simulate(jax.random.key(0), truth, WINDOW, n)
    subjects = patterns if model is None else sp.fit_batch(model, patterns)
    return {name: np.array([test(own).p_value for own in subjects]) for name, test in tests.items()}


def risk_p_values(n, slope=0.0):
    rng = np.random.default_rng(0)
    found = []
    for k in range(n):
        xy = 10 * rng.beta(2, 2, (200, 2))
        kind = np.where(rng.random(200) < 0.3 + slope * (xy[:, 0] - 5), "case", "control")
        risk = sp.relative_risk(sp.PointPattern(xy, WINDOW, kind), "case", grid=8)
        found.append(risk.test(jax.random.key(k), 19).p_value)
    return np.array(found)


def background_covers(n, sites=300):
    """Whether the interval holds a slope of 1, from as many background sites as presences."""
    rng = np.random.default_rng(0)
    tables = ([{"a": rng.normal(mean, 1, sites)} for mean in (1, 0)] for _ in range(n))
    limits = [sp.fit(sp.Poisson("a"), sp.PresenceBackground(*own)).confint()["a"] for own in tables]
    return np.array([low < 1 < high for low, high in limits])


def sizes():
    for family, n in zip(FAMILIES, (1000, 200, 100, 100), strict=True):
        print(
            family,
            {k: f"{np.mean(p <= 0.05):.1%}" for k, p in p_values(family, n).items()},
            flush=True,
        )
    for n, slope in ((400, 0.0), (100, 0.05)):
        print(f"risk, slope {slope}: {np.mean(risk_p_values(n, slope) <= 0.05):.1%}")


def bands(n=60):
    for family, (truth, model) in FAMILIES.items():
        patterns = sp.simulate(jax.random.key(1), truth, WINDOW, n)
        subjects = patterns if model is None else sp.fit_batch(model, patterns)
        curves = [sp.intensity_against(own, "y") for own in subjects]
        true = 2.0 if model is None else 1.0
        print(f"{family}: {np.mean([(c.low <= true) & (true <= c.high) for c in curves]):.1%}")
    print(f"a slope against a background: {background_covers(400).mean():.1%}")


def speed():
    """Each call is the first of its kind, in one new process on each side."""
    bei, pines, spruces, chorley = map(
        sp.datasets.load, ("bei", "swedishpines", "spruces", "chorley")
    )
    trees, elev = bei.pattern, bei.covariates["elev"]
    fit = sp.fit(sp.Poisson("elev + grad"), trees, covariates=bei.covariates)
    strauss = sp.fit(sp.Gibbs("1", sp.Strauss(7.0)), pines.pattern)
    session = R()
    session("""e <- bei.extra$elev; f <- ppm(bei ~ elev + grad, data = bei.extra)
        g <- ppm(swedishpines ~ 1, Strauss(7)); l <- predict(f); NULL""")
    rate = fit.predict()
    work = {
        "quadrat.test(bei)": lambda: sp.quadrat_test(trees),
        "clarkevans.test(bei)": lambda: sp.clark_evans_test(trees),
        'berman.test(bei, e, which = "Z2")': lambda: sp.berman_test(trees, elev),
        "cdf.test(bei, e)": lambda: sp.cdf_test(trees, elev),
        "rhohat(bei, e)": lambda: sp.intensity_against(trees, elev),
        'markcorr(spruces, correction = "translate")': lambda: sp.mark_correlation(spruces.pattern),
        'markvario(spruces, correction = "translate")': lambda: sp.mark_variogram(spruces.pattern),
        "localK(bei, rvalue = 50, verbose = FALSE)": lambda: sp.local_k(trees, 50, "isotropic"),
        "Jinhom(bei, l)": lambda: sp.j_function(trees, intensity=rate),
        "bw.diggle(bei)": lambda: sp.kernel_intensity(trees, "diggle"),
        "bw.CvL(bei)": lambda: sp.kernel_intensity(trees, "cvl"),
        "densityAdaptiveKernel(bei, bw.abram(bei, 20))": lambda: (
            sp.kernel_intensity(trees, 20, adaptive=True).map
        ),
        "Smooth(spruces, bw.smoothppp)": lambda: sp.smooth_marks(spruces.pattern),
        "relrisk(chorley)": lambda: sp.relative_risk(chorley.pattern, "larynx"),
        "leverage(f)": fit.leverage,
        "influence(f)": fit.influence,
        'parres(f, "elev")': lambda: fit.partial_residual("elev"),
        "auc(f)": fit.roc,
        "drop1(f)": lambda: sp.drop_terms(fit),
        "leverage(g)": strauss.leverage,
        "influence(g)": strauss.influence,
    }
    for code, call in work.items():
        ours, theirs = seconds(call), session.seconds(f"suppressWarnings({code})")
        print_row(f"`{code}`", duration(ours), duration(theirs), ratio(theirs, ours))


if __name__ == "__main__":
    run_each("benchmarks.everyday", [sizes, bands, speed], sys.argv[1:])
