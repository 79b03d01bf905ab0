"""The LGCP samplers on the rain forest. They need no R, and an idle machine.

python -m benchmarks.bayes [default] [baseline] [scaling]
"""

import math
import subprocess
import sys
import time
import warnings

import jax

import spjax as sp
from benchmarks.harness import duration, peak_megabytes, print_row
from spjax.inference.mcmc.loop import Loop


def timed(**options):
    """A posterior, and the seconds in all and in sampling after the warm-up."""
    bei, record, times = sp.datasets.load("bei"), Loop._record, []

    def noting(*arguments):
        times.append((time.perf_counter(), arguments[1].done + arguments[3]))
        record(*arguments)

    Loop._record, started = noting, time.perf_counter()
    found = sp.posterior(
        jax.random.key(0), sp.LGCP("elev + grad"), bei.pattern, bei.covariates, **options
    )
    Loop._record, ((begun, first), (ended, last)) = record, (times[0], times[-1])
    return found, time.perf_counter() - started, (ended - begun) / (last - first)


def mixing(label, **options):
    found, whole, _ = timed(grid=(200, 100), **options)
    size, draws = min(found.effective_size.values()), found.draws["scale"].shape[1]
    sizes = f"{max(found.r_hat.values()):.3f}", f"{size:,.0f}", f"{size / whole:.3g}"
    print_row(label, f"{draws:,}", duration(whole), *sizes, f"{peak_megabytes():,.0f} MB")


def scaling():
    """One gradient's time, over m log m."""
    for grid in ((200, 100), (360, 180), (640, 320)):
        step = timed(grid=grid, sampler=sp.Hamiltonian(leapfrog=16), draws=16, warmup=0, chains=2)[
            2
        ]
        cells = math.prod(grid)
        print(
            f"{cells:,} cells: {step / 16 * 1e3:.2f} ms a gradient, "
            f"{step / 16 / cells / math.log(cells) * 1e9:.1f} ns × m log m; "
            f"{peak_megabytes():,.0f} MB",
            flush=True,
        )


STUDIES = {
    "default": lambda: mixing("`Hamiltonian`, the default"),
    "baseline": lambda: mixing("`Langevin`", sampler=sp.Langevin(), draws=2000),
    "scaling": scaling,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", sp.FitWarning)
    if len(sys.argv) == 2:
        STUDIES[sys.argv[1]]()
    else:  # a process each, so that the peak memory is its own
        for name in sys.argv[1:] or STUDIES:
            subprocess.run([sys.executable, "-m", "benchmarks.bayes", name], check=True)
