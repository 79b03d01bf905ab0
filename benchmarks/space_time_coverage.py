"""The coverage of intervals in space and time, and the size and power of the tests.

python -m benchmarks.space_time_coverage [STUDY ...]

Every study has a pentagon with a hole, 100 units of time, a slope in space and a season.
"""

import sys

import jax
import numpy as np

import spjax as sp
from benchmarks.harness import run_each
from benchmarks.latent_coverage import holds, show

WINDOW = sp.Window.polygon(
    [(0, 0), (10, 0), (10, 6), (6, 10), (0, 10)], holes=[[(3, 2), (5, 4), (3, 6), (1, 4)]]
)
CENTRES = np.arange(20) / 2 + 0.25
ELEV = sp.Raster(np.add.outer(CENTRES, CENTRES) / 10 - 1, x=CENTRES, y=CENTRES)
MONTHS = np.arange(0, 125, 5.0)
MAPS = {"elev": ELEV, "rain": sp.TimeSeries(MONTHS, np.sin(MONTHS / 5))}
TERMS = "elev + rain"


def trend(level):
    return sp.Formula(TERMS, {"Intercept": level, "elev": 1.0, "rain": 0.4})


def drawn(model, n, period=(0, 100), **options):
    return sp.simulate(
        jax.random.key(1), model, WINDOW, n, period=period, covariates=MAPS, **options
    )


def coverage(label, truth, values, model, n, **options):
    """An interval that is absent counts as a miss."""
    values = dict(truth.trend.given) | values
    rows = []
    for pattern in drawn(truth, n, **options):
        fit = sp.fit(model, pattern, covariates=MAPS)
        limits = fit.confint()
        row = {name: limits[name][0] <= value <= limits[name][1] for name, value in values.items()}
        rows.append(row | {"points": len(pattern), "notes": bool(fit.notes)})
    show(label, rows)


HAWKES = {"branching": 0.5, "sigma": 0.2, "delay": 2.0}


def poisson():
    coverage("Poisson", sp.Poisson(trend(-3)), {}, sp.Poisson(TERMS), 1000)


def hawkes():
    coverage("Hawkes", sp.Hawkes(trend(-3.4), **HAWKES), HAWKES, sp.Hawkes(TERMS), 1000)
    ratios = [[0.4, 0.2], [0.1, 0.3]]
    truth = sp.Hawkes(trend(-3.8), ratios, 0.2, 2.0, types=["a", "b"])
    values = dict(zip(truth.labels_of("branching"), np.ravel(ratios), strict=True))
    coverage("two types", truth, values, sp.Hawkes(TERMS, offspring="any"), 300)


def power_laws():
    space = sp.PowerLawSpread(0.1, 1.0, cutoff=2)
    time = sp.PowerLawDelay(0.3, 0.7, cutoff=20)
    magnitude = sp.Formula("marks", {"marks": 1.0})
    truth = sp.Hawkes(trend(-3), 0.3, space=space, time=time, productivity=magnitude)
    values = {"branching": 0.3, "branching:marks": 1.0, "sigma": 0.1, "tail": 1.0}
    values |= {"delay": 0.3, "decay": 0.7}
    kernels = {"space": sp.PowerLawSpread(cutoff=2), "time": sp.PowerLawDelay(cutoff=20)}
    model = sp.Hawkes(TERMS, productivity="marks", **kernels)
    marks = -np.log(np.linspace(0.005, 0.995, 100)) / 2.3
    coverage("power laws", truth, values, model, 200, marks=marks)


def smooth_background():
    wave = sp.Formula("offset(0.7 * sin(t / 10))", {"Intercept": -3.4})
    rows = []
    for pattern in drawn(sp.Hawkes(wave, **HAWKES), 200):
        fit = sp.fit(sp.Hawkes("s(t)"), pattern)
        band = fit.effect("t")
        wanted = np.exp(-3.4 + 0.7 * np.sin(band.r / 10))
        row = {name: holds(fit.confint()[name], value) for name, value in HAWKES.items()}
        rows.append(row | {"band": np.mean((band.low <= wanted) & (wanted <= band.high))})
    show("Hawkes with s(t)", rows)


def strauss():
    truth = sp.Gibbs(trend(-2.3), sp.SpaceTimeStrauss(0.6, 4, 0.3))
    model = sp.Gibbs(TERMS, sp.SpaceTimeStrauss(0.6, 4))
    coverage("Strauss", truth, {"gamma": 0.3}, model, 400, edge="expand")


def thomas():
    values = {"kappa": 0.01, "sigma": 0.2, "duration": 2.0}
    coverage(
        "Thomas", sp.SpaceTimeThomas(trend(-3), **values), values, sp.SpaceTimeThomas(TERMS), 200
    )
    steep = sp.Formula(TERMS, {"Intercept": -3.4, "elev": 3.0, "rain": 0.8})
    coverage(
        "steep Thomas", sp.SpaceTimeThomas(steep, **values), values, sp.SpaceTimeThomas(TERMS), 200
    )


def lgcp():
    values = {"variance": 1.5, "scale": 0.8, "duration": 8.0}
    shapes = sp.Exponential(), sp.Exponential()
    truth = sp.LGCP(trend(-2.5), sp.Separable(*shapes, **values))
    coverage("LGCP", truth, values, sp.LGCP(TERMS, sp.Separable(*shapes)), 100)


def forecasts():
    """The fit sees 100 units of time, and is scored on the next 10."""
    rows = []
    for k, whole in enumerate(drawn(sp.Hawkes(trend(-3.4), **HAWKES), 200, (0, 110))):
        fit = sp.fit(sp.Hawkes(TERMS), whole.during((0, 100)), covariates=MAPS)
        forecast = fit.forecast(jax.random.key(k), 110, n=399)
        seen = np.sum(whole.times > 100)
        rows.append(
            {"covered": forecast.low <= seen <= forecast.high, "ratio": seen / forecast.mean}
        )
    show("forecast", rows)


def tests():
    """How often each check speaks, at the 5% level, under each truth."""
    truths = {
        "Poisson": sp.Poisson(trend(-3)),
        "weak Hawkes": sp.Hawkes(trend(-3.1), 0.1, 0.2, 2.0),
        "Hawkes": sp.Hawkes(trend(-3.7), 0.5, 0.2, 0.3),
    }
    for label, truth in truths.items():
        rows = []
        for k, pattern in enumerate(drawn(truth, 300 if label == "Poisson" else 100)):
            key = jax.random.key(k)
            plain = sp.fit(sp.Poisson(TERMS), pattern, covariates=MAPS)
            excited = sp.fit(sp.Hawkes(TERMS), pattern, covariates=MAPS)
            method = sp.SpaceTimePairLikelihood(simulations=0)
            clustered = sp.fit(sp.SpaceTimeThomas(TERMS), pattern, method, covariates=MAPS)
            envelope = sp.envelope(key, plain, sp.space_time_k, 39, intensity=plain)
            rows.append(
                {
                    "separability": sp.separability_test(key, pattern, n=199).p_value <= 0.05,
                    "K envelope of Poisson": envelope.p_value <= 0.05,
                    "gaps of Poisson": plain.rescaled_times().p_value <= 0.05,
                    "gaps of Hawkes": excited.rescaled_times().p_value <= 0.05,
                    "finds excitation": "no more than Poisson" not in " ".join(excited.notes),
                    "finds clusters": "no more clustering" not in " ".join(clustered.notes),
                }
            )
        show(label, rows)


if __name__ == "__main__":
    STUDIES = (
        poisson,
        hawkes,
        thomas,
        strauss,
        tests,
        power_laws,
        smooth_background,
        forecasts,
        lgcp,
    )
    run_each("benchmarks.space_time_coverage", STUDIES, sys.argv[1:])
