"""Long checks of the statistics. They need no R.

python -m benchmarks.studies [coverage] [paper] [clusters] [likelihood] [predictions]
    [logistic] [missing] [ratios] [calibration]
"""

import sys
import warnings

import jax
import numpy as np

import spjax as sp
from benchmarks.fitting import STRAUSS, square

PAIRS = {("a", "a"): 0.3, ("a", "b"): 0.6, ("b", "b"): 0.4}
TRUTHS = {
    "Strauss": (2.0, sp.Strauss(0.7, 0.3), [0.3]),
    "multitype Strauss": (1.0, sp.MultitypeStrauss(0.7, PAIRS), list(PAIRS.values())),
    "Geyer": (0.7, sp.Geyer(0.4, 2, 1.3), [1.3]),
    "Strauss hard core": (2.0, sp.StraussHardCore(0.7, 0.35, 0.5), [0.5]),
}
# Baddeley and Turner (2000), Table 3: the mean β and γ on grids of 25, 50 and 100 a side.
PAPER = {
    "border": [(2.643, 0.179), (2.995, 0.160), (3.098, 0.155)],
    "none": [(2.270, 0.195), (2.607, 0.170), (2.710, 0.163)],
}


def coverage(n=1000):
    """How often 95% intervals hold the truth, with the default border correction."""
    print(
        f"{n:,} patterns in a 20 × 20 square; the Monte Carlo error is "
        f"{(0.95 * 0.05 / n) ** 0.5:.1%}.\n"
    )
    print("| model | points | method | Intercept, then each gamma |\n|---|---|---|---|")
    for name, (beta, interaction, gammas) in TRUTHS.items():
        model = sp.Gibbs(beta, interaction)
        patterns = sp.simulate(jax.random.key(0), model, square(20), n, edge="expand")
        for method in (sp.Pseudolikelihood(), sp.Logistic()):
            intervals = sp.fit_batch(model, patterns, method).confint().values()
            covered = (
                np.mean((low < value) & (value < high))
                for value, (low, high) in zip([np.log(beta), *gammas], intervals, strict=True)
            )
            shares = ", ".join(f"{share:.1%}" for share in covered)
            print(
                f"| {name} | {patterns.counts.mean():.0f} | {type(method).__name__} | {shares} |",
                flush=True,
            )


def paper(n=500):
    """The simulation study of Baddeley and Turner (2000, §11)."""
    margin = (200**0.5 - 10) / 2
    whole = sp.simulate(jax.random.key(0), STRAUSS, square(10).frame(margin), n)
    patterns = [pattern.within(square(10)) for pattern in whole]
    print("| edge | grid | β | γ | paper |\n|---|---|---|---|---|")
    for edge, rows in PAPER.items():
        for grid, theirs in zip((25, 50, 100), rows, strict=True):
            fits = sp.fit_batch(STRAUSS, patterns, sp.Pseudolikelihood(edge=edge, grid=grid))
            draws = np.exp(fits.params["Intercept"]), fits.params["gamma"]
            means = " | ".join(f"{d.mean():.3f} ± {d.std() / n**0.5:.3f}" for d in draws)
            print(f"| {edge} | {grid} | {means} | {theirs[0]:.3f}, {theirs[1]:.3f} |", flush=True)


def clusters(n=1000):
    """The coverage of 95% intervals from minimum contrast, with its defaults."""
    trend = sp.Formula("x", {"Intercept": 0.0, "x": 0.05})
    models = {
        "Thomas": (sp.Thomas(trend, 0.4, 0.25), sp.Thomas("x"), [0.4, 0.25]),
        "LGCP": (sp.LGCP(trend, sp.Exponential(1.0, 0.5)), sp.LGCP("x"), [1.0, 0.5]),
    }
    print("| model | points | coverage |\n|---|---|---|")
    for name, (truth, blank, values) in models.items():
        patterns = sp.simulate(jax.random.key(0), truth, square(20), n)
        intervals = sp.fit_batch(blank, patterns).confint()
        shares = (
            f"{label} {np.mean((low < value) & (value < high)):.1%}"
            for value, (label, (low, high)) in zip(
                [0, 0.05, *values], intervals.items(), strict=True
            )
        )
        print(f"| {name} | {patterns.counts.mean():.0f} | {', '.join(shares)} |", flush=True)


def likelihood(n=500):
    """Monte Carlo likelihood against pseudolikelihood, under strong inhibition."""
    model = sp.Gibbs(10.0, sp.Strauss(0.7, 0.1))
    patterns, truth = sp.simulate(jax.random.key(0), model, square(10), n), np.log([10.0, 0.1])
    print(f"{n:,} patterns of about {patterns.counts.mean():.0f} points.\n")
    print("| method | converged | RMSE of log β, log γ | bias | coverage |\n|---|---|---|---|---|")
    methods = sp.Pseudolikelihood(edge="none"), sp.MonteCarloMLE(one_step=True), sp.MonteCarloMLE()
    for label, method in zip(("pseudolikelihood", "one step", "likelihood"), methods, strict=True):
        fits = sp.fit_batch(model, patterns, method)
        errors = (
            np.c_[fits.params["Intercept"], np.log(fits.params["gamma"])][fits.converged] - truth
        )
        ends = zip(fits.confint().values(), (truth[0], 0.1), strict=True)
        covered = ", ".join(f"{np.mean((low < v) & (v < high)):.1%}" for (low, high), v in ends)
        figures = np.sqrt((errors**2).mean(axis=0)).round(3), errors.mean(axis=0).round(3)
        print(
            f"| {label} | {fits.converged.sum()} | {figures[0]} | {figures[1]} | {covered} |",
            flush=True,
        )


SLOPED = sp.Formula("x", {"Intercept": 0.0, "x": 0.05})


def coverages(fits, truth):
    ends = zip(fits.confint().values(), truth, strict=False)
    return ", ".join(f"{np.mean((low < v) & (v < high)):.1%}" for (low, high), v in ends)


def predictions(*names, n=400):
    """The coverage of the intensity near an edge and at the centre, and of a quarter's count."""
    window, quarter = square(20), square(10)
    truths = {
        "Poisson": (sp.Poisson(SLOPED), sp.Poisson("x"), {}),
        "Thomas": (sp.Thomas(SLOPED, 0.4, 0.25), sp.Thomas("x"), {}),
        "Strauss": (
            sp.Gibbs(SLOPED, sp.Strauss(0.5, 0.3)),
            sp.Gibbs("x", sp.Strauss(0.5)),
            {"edge": "expand"},
        ),
    }
    print("| model | points | at x = 2; at x = 10 | count |\n|---|---|---|---|")
    for name in names or truths:
        truth, blank, options = truths[name]
        patterns = sp.simulate(jax.random.key(0), truth, window, n, **options)
        count = 200 * np.expm1(0.5)
        if options:
            more = sp.simulate(jax.random.key(1), truth, window, 4000, **options)
            count = quarter.contains(more.xy).sum() / 4000
        intensity = np.exp(0.05 * np.array([2, 10]))
        held = []
        for k, fit in enumerate(sp.fit_batch(blank, patterns)):
            band = fit.predict_interval(grid=(5, 2))
            low, high = band.low.values[0, [0, 2]], band.high.values[0, [0, 2]]
            simulated = {"key": jax.random.key(k), "n": 50} if options else {}
            own = fit.expected_count(quarter, **simulated)
            held.append([*(low < intensity) & (intensity < high), own.low < count < own.high])
        shares = "{:.1%}; {:.1%} | {:.1%}".format(*np.mean(held, axis=0))
        print(f"| {name} | {patterns.counts.mean():.0f} | {shares} |", flush=True)


def logistic(n=500):
    """A Thomas process's trend, against so few dummy points that they add much of the variance."""
    patterns = sp.simulate(jax.random.key(0), sp.Thomas(SLOPED, 1.0, 0.25), square(20), n)
    print("| dummy points | their share of the slope's variance | coverage |\n|---|---|---|")
    for dummy in ("stratified", "binomial", "poisson"):
        fits = sp.fit_batch(sp.Thomas("x"), patterns, sp.Logistic(grid=15, dummy=dummy))
        covered = coverages(fits, [0, 0.05])
        share = np.median([fit.dummy_share["x"] for fit in fits])
        print(f"| 225, {dummy} | {share:.0%} | {covered} |", flush=True)


def missing(n=200):
    """Filling in the unseen points, in a window where a border sets much aside."""
    model = sp.Gibbs(3.0, sp.Strauss(0.7, 0.25))
    patterns = sp.simulate(jax.random.key(0), model, square(8), n, edge="expand")
    print(f"{n:,} patterns of about {patterns.counts.mean():.0f} points.\n")
    print("| edge | RMSE of log β, γ | bias | coverage |\n|---|---|---|---|")
    for edge in ("none", "border", "missing"):
        fits = sp.fit_batch(model, patterns, sp.Pseudolikelihood(edge=edge))
        errors = np.transpose(list(fits.params.values())) - [np.log(3), 0.25]
        figures = np.sqrt((errors**2).mean(axis=0)).round(3), errors.mean(axis=0).round(3)
        covered = coverages(fits, [np.log(3), 0.25])
        print(f"| {edge} | {figures[0]} | {figures[1]} | {covered} |", flush=True)


def ratios(n=400):
    """How often the 5% test of Poisson against Strauss rejects, with 39 simulations."""
    print("| γ | experiments | rejected |\n|---|---|---|")
    for gamma, experiments in ((1.0, n), (0.5, n // 4)):
        truth = sp.Gibbs(1.0, sp.Strauss(0.6, gamma))
        patterns = sp.simulate(jax.random.key(0), truth, square(8), experiments, edge="expand")
        found = []
        for k, pattern in enumerate(patterns):
            fits = sp.fit(sp.Poisson(), pattern), sp.fit(sp.Gibbs("1", sp.Strauss(0.6)), pattern)
            found.append(sp.compare(*fits, bootstrap=39, key=jax.random.key(k)).p_value <= 0.05)
        print(f"| {gamma} | {experiments} | {np.mean(found):.1%} |", flush=True)


def calibration(*names, n=200):
    """Simulation-based calibration of the posterior samplers that are named, or of all."""
    from tests.calibration import CASES, z_scores

    print("| sampler | draws | experiments | largest z | 90% intervals cover |")
    print("|---" * 5 + "|")
    for name in names or CASES:
        case = CASES[name]
        shares = case.shares(n, first=1000).values()
        worst = max(np.abs(z_scores(own)).max() for own in shares)
        covered = ", ".join(f"{np.mean(np.abs(own - 0.5) < 0.45):.0%}" for own in shares)
        print(f"| {name} | {case.options['draws']:,} | {n} | {worst:.1f} | {covered} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sp.FitWarning)
    studies = {
        "coverage": coverage,
        "paper": paper,
        "clusters": clusters,
        "likelihood": likelihood,
        "predictions": predictions,
        "logistic": logistic,
        "missing": missing,
        "ratios": ratios,
        "calibration": calibration,
    }
    for name in sys.argv[1:] or studies:
        studies[name]()
        print()
