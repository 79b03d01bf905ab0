"""The size and power of every test, and the coverage of the residuals' bands.

python -m benchmarks.checks [envelopes] [fitted_envelopes] [nested] [bands]
"""

import sys
import warnings

import jax
import numpy as np

import spjax as sp

SQUARE = sp.Window.rectangle(0, 10, 0, 10)
CENTRES = np.arange(10) + 0.5
X, Y = np.meshgrid(CENTRES, CENTRES)
R = np.linspace(0, 1.5, 31)
NO_EDGE = sp.Pseudolikelihood(edge="none")


def raster(values, **options):
    return sp.Raster(values, x=CENTRES, y=CENTRES, **options)


MAPS = {"east": raster(X / 10 - 0.5), "north": raster(Y / 10 - 0.5)}
GAPPED = {"east": raster(np.where((abs(X - 6) < 2) & (abs(Y - 6) < 2), np.nan, X / 10 - 0.5))}


def trend(level, east=0.0, north=0.0):
    return sp.Formula("east + north", {"Intercept": np.log(level), "east": east, "north": north})


def simulated(model, n, seed, covariates=MAPS):
    return sp.simulate(jax.random.key(seed), model, SQUARE, n, covariates=covariates)


def share(flags):
    """A share, with its Monte Carlo error."""
    p = np.mean(flags)
    return f"{100 * p:.1f} ± {100 * np.sqrt(p * (1 - p) / len(flags)):.1f}"


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells):
    row(*cells)
    print("|---" * len(cells) + "|")


def rejects(k, tested, **options):
    check = sp.envelope(jax.random.key(1000 + k), tested, sp.l_function, 39, r=R, **options)
    return check.p_value <= 0.05


INTENSITIES = {
    "none": lambda fit: None,
    "`fit`": lambda fit: fit,
    "`fit.predict()`": lambda fit: fit.predict(),
    "a kernel map": lambda fit: sp.kernel_intensity(fit.patterns[0], 1.5, grid=32).map,
}


def envelopes(n=400):
    """Poisson models of about 150 points. The alternative is a weakly clustered Thomas process."""
    header("model under test", "`intensity`", "size, %", "power, %")
    data = {}
    for seed, slope in enumerate((0.0, 2.0)):
        truth = trend(1.5 - slope / 9, slope)
        null = simulated(sp.Poisson(truth), n, 2 * seed)
        data[slope] = null, simulated(sp.Thomas(truth, 1.0, 0.3), n // 2, 2 * seed + 1)

    known = sp.Poisson(1.5)
    flags = ([rejects(k, known, pattern=p) for k, p in enumerate(own)] for own in data[0.0])
    row("known Poisson", "none", *map(share, flags))
    for label, formula, slope, covariates, forms in [
        ("fitted, constant", "1", 0.0, MAPS, ["none", "`fit`"]),
        ("fitted, with a trend", "east", 2.0, MAPS, INTENSITIES),
        ("the same, with a gap", "east", 2.0, GAPPED, ["none", "`fit`"]),
    ]:
        batches = [sp.fit_batch(sp.Poisson(formula), p, covariates=covariates) for p in data[slope]]
        for form in forms:
            flags = (
                [rejects(k, fit, intensity=INTENSITIES[form](fit)) for k, fit in enumerate(fits)]
                for fits in batches
            )
            row(label, form, *map(share, flags))


def fitted_envelopes(n=100):
    """Fitted Thomas and Strauss models, against a rougher LGCP and against an added hard core."""
    header("model under test", "`intensity`", "size, %", "power, %")
    slope = trend(1.3, 2.0)
    cases = [
        (
            "fitted Thomas, with a trend",
            (sp.Thomas("east"), None),
            sp.Thomas(slope, 0.4, 0.25),
            sp.LGCP(slope, sp.Exponential(1.5, 0.5)),
        ),
        (
            "fitted Strauss",
            (sp.Gibbs("1", sp.Strauss(0.6)), NO_EDGE),
            sp.Gibbs(1.5, sp.Strauss(0.6, 0.5)),
            sp.Gibbs(1.5, sp.StraussHardCore(0.6, 0.35, 0.7)),
        ),
    ]
    for label, (model, method), *truths in cases:
        cells = []
        for seed, truth in enumerate(truths):
            fits = sp.fit_batch(model, simulated(truth, n, seed), method, covariates=MAPS)
            cells.append(share([rejects(k, fit, intensity=fit) for k, fit in enumerate(fits)]))
        row(label, "`fit`", *cells)


FAMILIES = {
    "Poisson": (sp.Poisson, sp.Poisson, None, 1.5),
    "Strauss": (
        lambda own: sp.Gibbs(own, sp.Strauss(0.5, 0.4)),
        lambda own: sp.Gibbs(own, sp.Strauss(0.5)),
        NO_EDGE,
        3.0,
    ),
    "Thomas": (lambda own: sp.Thomas(own, 0.5, 0.2), sp.Thomas, None, 1.5),
}


def both_tests(family, patterns, formula, hypothesis, covariates):
    """Whether `wald` and `compare` reject, and whether an estimate is infinite, by pattern."""
    _, blank, method, _ = FAMILIES[family]
    small, large = (
        sp.fit_batch(blank(own), patterns, method, covariates=covariates) for own in ("1", formula)
    )
    found = []
    for smaller, larger in zip(small, large, strict=True):
        tests = sp.wald(larger, hypothesis), sp.compare(smaller, larger)
        infinite = any(np.isinf(larger.params[name]) for name in tests[0].tested)
        found.append([*(test.p_value <= 0.05 for test in tests), infinite])
    return np.transpose(found)


def nested(n=400):
    """Two slopes; and a factor with a level on 2% of the area, which the alternative empties."""
    header("model", "term", "`wald` size", "power", "`compare` size", "power", "empty by chance")
    pond = (X > 8) & (Y > 9)
    soil = {"soil": raster(np.where(pond, 2, X > 5), levels=["clay", "sand", "pond"])}
    for family, (make, _, _, level) in FAMILIES.items():
        size = n if family == "Poisson" else n // 2
        null = simulated(make(level), size, 0)
        sloped = simulated(make(trend(level, 1.0)), size // 2, 1)
        dry = sp.Formula(
            "soil", {"Intercept": np.log(level), "soil[T.sand]": 0.4, "soil[T.pond]": -40}
        )
        for term, formula, hypothesis, covariates, other in [
            ("two slopes", "east + north", ["east", "north"], MAPS, sloped),
            ("a rare level", "soil", "soil", soil, simulated(make(dry), size // 2, 2, soil)),
        ]:
            sizes, powers = (
                both_tests(family, own, formula, hypothesis, covariates) for own in (null, other)
            )
            cells = sizes[0], powers[0], sizes[1], powers[1]
            row(family, term, *map(share, cells), f"{np.mean(sizes[2]):.0%}")


def bands(n=200):
    """How often ±2 standard deviations hold the residual, over seven levels or sixteen quadrats."""
    header("model", "residuals", "along the fitted x", "along y", "quadrats")
    slope = sp.Formula("x", {"Intercept": 0.0, "x": 0.1})
    cases = [
        ("Poisson", sp.Poisson(slope), sp.Poisson("x"), None),
        ("Strauss", sp.Gibbs(slope, sp.Strauss(0.6, 0.2)), sp.Gibbs("x", sp.Strauss(0.6)), NO_EDGE),
        ("Geyer", sp.Gibbs(slope, sp.Geyer(0.4, 2, 0.6)), sp.Gibbs("x", sp.Geyer(0.4, 2)), NO_EDGE),
        ("Thomas", sp.Thomas(slope, 0.5, 0.2), sp.Thomas("x"), None),
    ]
    for label, truth, model, method in cases:
        fits = sp.fit_batch(model, simulated(truth, n, 0), method)
        for kind in ("raw", "pearson") if label in ("Poisson", "Strauss") else ("raw",):
            covered = np.array([_covered(fit.residuals(kind)) for fit in fits])
            means, errors = 100 * covered.mean(axis=0), 100 * covered.std(axis=0) / np.sqrt(n)
            row(label, kind, *(f"{m:.1f} ± {e:.1f}" for m, e in zip(means, errors, strict=True)))


def _covered(residuals):
    curves = [residuals.against(name) for name in "xy"]
    scores = [curve.value[32:225:32] / curve.spread[32:225:32] for curve in curves]
    scores.append(residuals.quadrats(4, standardised=True).values)
    return [np.mean(np.abs(own) <= 2) for own in scores]


if __name__ == "__main__":
    warnings.simplefilter("ignore", sp.FitWarning)
    studies = {f.__name__: f for f in (envelopes, fitted_envelopes, nested, bands)}
    for name in sys.argv[1:] or studies:
        studies[name]()
        print()
