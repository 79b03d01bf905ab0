"""A hard core's standard error against the spread of its estimates.

python -m benchmarks.hard_core_errors

The first model is the one fitted to Crick and Ripley's 42 cells, with a hard core of 0.08. The
second is as dense, with a core a quarter as wide. The last column leaves out the term for the
pairs that the core forbids.
"""

import sys
import warnings

import jax
import numpy as np

import spjax as sp

WINDOW = sp.Window.rectangle(0, 1, 0, 1)


def row(activity, radius, patterns):
    truth = sp.Gibbs(activity, sp.HardCore(radius))
    drawn = sp.simulate(jax.random.key(0), truth, WINDOW, patterns, edge="expand")
    fits = sp.fit_batch(sp.Gibbs("1", sp.HardCore(radius)), drawn)
    error = fits.params["Intercept"] - np.log(activity)
    counted = np.array([(WINDOW.distance_to_boundary(p.xy) > radius).sum() for p in drawn])
    cells = [f"{activity:g}, {radius:g}", f"{drawn.counts.mean():.0f}", f"{error.std():.3f}"]
    for stderr in (fits.stderr["Intercept"], counted**-0.5):
        cells.append(f"{stderr.mean():.3f}; {np.mean(np.abs(error) < 1.96 * stderr):.1%}")
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    warnings.simplefilter("ignore", sp.FitWarning)
    patterns = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    print("| β, r | points | sd of log β | standard error; coverage | without the term |")
    print("|---" * 5 + "|")
    for activity, radius in ((270.0, 0.08), (45.0, 0.02)):
        print(row(activity, radius, patterns), flush=True)
