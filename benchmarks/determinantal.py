"""Determinantal processes: time against spatstat's dppm, and the coverage of the intervals.

python -m benchmarks.determinantal timing
python -m benchmarks.determinantal coverage [DATA_SETS]
python -m benchmarks.determinantal verdicts [DATA_SETS]
"""

import json
import math
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import spjax as sp
from benchmarks.harness import R, race, seconds

SQUARE = sp.Window.rectangle(0, 1, 0, 1)
HOLED = sp.Window.polygon(
    [(0, 0), (1, 0), (1, 1), (0.2, 0.9)], holes=[[(0.4, 0.3), (0.7, 0.3), (0.55, 0.6)]]
)


def near_the_bound(kernel, intensity, share, trend=None):
    """The process whose scale is this share of the greatest."""
    scale = share * sp.Determinantal("1", kernel).greatest_scale(intensity)
    return sp.Determinantal(trend or float(intensity), kernel.replace(scale=scale))


# Each has our method, dppm's arguments for the same estimate, and the points.
_CLIK2 = 'method = "clik2", rmax = {r}, weightfun = function(d) rep(1, length(d))'
FITS = {
    "contrast, 200 points": ("contrast", "", 200),
    "contrast, 2,000 points": ("contrast", "", 2000),
    "composite likelihood, 200 points": ("clik2", _CLIK2, 200),
    "composite likelihood, 2,000 points": ("clik2", _CLIK2, 2000),
}
DRAWS = {"simulation, 4 × 100 points": (4, 100), "simulation, 300 points": (1, 300)}


def _work(label, path):
    """Our side of one row, as a function that returns the scale or the mean count."""
    if label in DRAWS:
        n, points = DRAWS[label]
        model = near_the_bound(sp.Gaussian(), points, 0.8)
        return lambda: sp.simulate(jax.random.key(0), model, SQUARE, n).counts.mean()
    kind, _, points = FITS[label]
    pattern = sp.PointPattern(np.load(path), SQUARE)
    # dppm's default contrast reaches a quarter of the side, or as far as 1,000 points.
    reach = min(0.25, math.sqrt(1000 / math.pi / len(pattern)))
    method = sp.MinimumContrast(r_max=reach, power=0.5, correction="isotropic")
    if kind == "clik2":
        method = sp.SecondOrderLikelihood(r_max=_reach(points))
    return lambda: sp.fit(sp.Determinantal("1", sp.Gaussian()), pattern, method).params["scale"]


def _reach(points):
    return math.sqrt(25 / math.pi / points)


def _cold(label, path):
    """In a new process: the first call's seconds after the imports, and the peak memory."""
    taken = seconds(_work(label, path))
    # The peak that getrusage gives would be the parent process's, if that is larger.
    (peak,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    print(json.dumps([taken, int(peak) / 1024]))


def _cold_in_r(setup, code):
    session = R()
    session(f"{setup}; NULL")
    taken = session.seconds(code)
    status = 'grep("VmHWM", readLines("/proc/self/status"), value = TRUE)'
    return session, taken, session(f'as.numeric(gsub("[^0-9]", "", {status}))')[0] / 1024


def timing():
    """Our fits include standard errors and tests, which dppm does not give for the scale."""
    print("| work | cold, s: ours, spatstat | ratio | warm, s | ratio | peak MB | estimates |")
    print("|---|---|---|---|---|---|---|")
    for label in [*FITS, *DRAWS]:
        with tempfile.TemporaryDirectory() as folder:
            print(_timed(label, folder), flush=True)


def _timed(label, folder):
    path = f"{folder}/xy.npy"
    if label in FITS:
        _, options, points = FITS[label]
        model = near_the_bound(sp.Gaussian(), points, 0.7)
        xy = sp.simulate(jax.random.key(1), model, SQUARE).xy
        np.save(path, xy)
        np.savetxt(f"{folder}/xy.txt", xy)
        setup = f'm <- read.table("{folder}/xy.txt"); X <- ppp(m[, 1], m[, 2])'
        arguments = ", ".join(filter(None, ["X ~ 1, dppGauss", options.format(r=_reach(points))]))
        code = f"found <- dppm({arguments})$fitted$fixedpar$alpha"
    else:
        n, points = DRAWS[label]
        scale = float(near_the_bound(sp.Gaussian(), points, 0.8).width)
        setup = f"model <- dppGauss(lambda = {points}, alpha = {scale}, d = 2)"
        code = f"found <- mean(sapply(seq({n}), function(i) npoints(simulate(model))))"
    command = [sys.executable, "-m", "benchmarks.determinantal", "cold", label, path]
    cold, megabytes = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    session, their_cold, their_megabytes = _cold_in_r(setup, code)
    work = _work(label, path)
    row = race(work, lambda: session.seconds(code), rounds=3 if label in FITS else 1)
    return (
        f"| {label} | {cold:.2g}, {their_cold:.2g} | {their_cold / cold:.1f}× "
        f"| {row.ours:.2g}, {row.theirs:.2g} | {row.theirs / row.ours:.1f}× "
        f"| {megabytes:.0f}, {their_megabytes:.0f} | {work():.5g}, {session('found')[0]:.5g} |"
    )


METHODS = {
    "composite": sp.SecondOrderLikelihood(),
    "contrast": sp.MinimumContrast(),
    "Palm": sp.PalmLikelihood(),
    "spectral": sp.SpectralLikelihood(),
}
_STEEP = sp.Formula("x", {"Intercept": math.log(700) - 2, "x": 2.0})
_USUAL = "composite", "contrast", "spectral"
# Each has the model, the window, the replicates in a data set, and the methods.
CASES = {
    "Gaussian, 100 points, 0.7": (near_the_bound(sp.Gaussian(), 100, 0.7), SQUARE, 1, _USUAL),
    "Gaussian, 300 points, 0.7": (near_the_bound(sp.Gaussian(), 300, 0.7), SQUARE, 1, METHODS),
    "Gaussian, 200 points, 0.95": (near_the_bound(sp.Gaussian(), 200, 0.95), SQUARE, 1, _USUAL),
    "Matérn, 200 points, 0.8": (near_the_bound(sp.Matern(), 200, 0.8), SQUARE, 1, _USUAL),
    "Cauchy, 200 points, 0.8": (near_the_bound(sp.CauchyCovariance(), 200, 0.8), SQUARE, 1, _USUAL),
    "6 replicates of 50, 0.8": (near_the_bound(sp.Gaussian(), 50, 0.8), SQUARE, 6, _USUAL),
    "trend, holed polygon, 0.8": (
        near_the_bound(sp.Gaussian(), 700, 0.8, _STEEP),
        HOLED,
        1,
        ("composite", "contrast"),
    ),
}


def _fits(patterns, model, method, replicates=1):
    family = sp.Determinantal(model.trend.text, getattr(model, "kernel", sp.Gaussian()))
    starts = range(0, len(patterns), replicates)
    return [sp.fit(family, patterns[k : k + replicates], method) for k in starts]


def _share(fits, words):
    return np.mean([any(words in note for note in fit.notes) for fit in fits])


def coverage(data_sets=200):
    """How often 95% intervals hold the truth. The scale's is among the fits that give one."""
    print("| case | method | trend | scale | no interval | bias | RMSE |")
    print("|---|---|---|---|---|---|---|")
    for number, (label, (model, window, replicates, methods)) in enumerate(CASES.items()):
        patterns = sp.simulate(jax.random.key(number), model, window, data_sets * replicates)
        truth = sp.get_params(model)
        for name in methods:
            fits = _fits(patterns, model, METHODS[name], replicates)
            limits = np.array([[fit.confint()[own] for own in truth] for fit in fits])
            values = np.array(list(truth.values()), float)
            holds = (limits[..., 0] < values) & (values < limits[..., 1])
            is_given = np.isfinite(limits[:, -1, 0])
            error = np.array([fit.params["scale"] for fit in fits]) / values[-1] - 1
            trend = ", ".join(f"{own:.1%}" for own in holds[:, :-1].mean(axis=0))
            print(
                f"| {label} | {name} | {trend} | {holds[is_given, -1].mean():.1%} "
                f"| {1 - is_given.mean():.0%} | {error.mean():+.1%} "
                f"| {np.sqrt(np.mean(error**2)):.1%} |",
                flush=True,
            )


def verdicts(data_sets=300):
    """How often the default fit gives each verdict, on about 150 points."""
    cases = {
        "Poisson": sp.Poisson(150.0),
        "determinantal, half the greatest scale": near_the_bound(sp.Gaussian(), 150, 0.5),
        "determinantal, the greatest scale": near_the_bound(sp.Gaussian(), 150, 1.0),
        "hard core": sp.Gibbs(500.0, sp.HardCore(0.045)),
        "Thomas": sp.Thomas(150.0, 30.0, 0.03),
    }
    print("| truth | no sign of repulsion | clustered | on the upper bound | too regular |")
    print("|---|---|---|---|---|")
    for number, (label, model) in enumerate(cases.items()):
        patterns = sp.simulate(jax.random.key(number), model, SQUARE, data_sets)
        fits = _fits(patterns, model, None)
        words = "sp.Poisson", "are clustered", "greatest scale", "more regular than"
        shares = " | ".join(f"{_share(fits, own):.1%}" for own in words)
        print(f"| {label} | {shares} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sp.FitWarning)
    mode, *rest = sys.argv[1:] or ["timing"]
    if mode == "cold":
        _cold(*rest)
    else:
        {"timing": timing, "coverage": coverage, "verdicts": verdicts}[mode](*map(int, rest))
