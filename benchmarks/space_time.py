"""Hawkes fits beside surveillance's twinstim, and their growth with the number of events.

python -m benchmarks.space_time [meningococcal] [growth]

The first needs R with surveillance and memoise, and the folder events/ in SPJAX_EXAMPLES.
"""

import os
import statistics
import subprocess
import sys
from pathlib import Path

import jax

import spjax as sp
from benchmarks.harness import R, Row, alone, print_race, run_each, seconds
from examples import meningococcal as example

TWINSTIM = """fit <- twinstim(
    endemic = addSeason2formula(~ offset(log(popdensity)) + I(start / 365 - 3.5),
        S = 1, period = 365, timevar = "start"),
    epidemic = ~ type + agegrp, siaf = siaf.gaussian(), data = imdepi, subset = !is.na(agegrp),
    cumCIF = FALSE, verbose = FALSE, optim.args = list(control = list(trace = 0)))"""


def meningococcal():
    """Each round reads the files afresh, so that our set-up is timed every time."""
    r = R()
    r("suppressMessages(library(surveillance)); data(imdepi); NULL")
    ours = []
    theirs = []
    for _ in range(6):
        data = example.read(Path(os.environ["SPJAX_EXAMPLES"]) / "events")
        ours.append(seconds(lambda data=data: example.analyse(*data)))
        theirs.append(r.seconds(TWINSTIM))
    warm, peer = statistics.median(ours[1:]), statistics.median(theirs[1:])
    row = Row(warm, peer, ours[0] - warm)
    gap = abs(example.analyse(*data).log_likelihood - r("as.numeric(logLik(fit))")[0])
    print_race(f"635 meningococcal cases; the log likelihoods differ by {gap:.3f}", row)


def one_size(count):
    """Half the events are offspring. The window grows, and the kernels stay."""
    side = 10 * (count / 1000) ** 0.5
    model = sp.Hawkes(0.05, branching=0.5, sigma=0.2, delay=2.0)
    window = sp.Window.rectangle(0, side, 0, side)
    events = sp.simulate(jax.random.key(0), model, window, period=(0, 100))
    print_race(f"{len(events):,} events", alone(lambda: sp.fit(sp.Hawkes("1"), events)))


def growth():
    for count in (10_200, 102_000, 1_021_000):
        code = f"from benchmarks.space_time import one_size; one_size({count})"
        subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    run_each("benchmarks.space_time", [meningococcal, growth], sys.argv[1:])
