"""What a user's first minutes cost: a script in a new process with an empty cache, beside R's.

    python -m benchmarks.first_calls

It needs R with spatstat, and an otherwise idle machine. Each side runs three times.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time

SETUP = {
    "spjax": """import time, warnings
started = time.perf_counter()
import jax, spjax as sp
warnings.simplefilter("ignore")
bei = sp.datasets.load("bei")
trees, maps, pines = bei.pattern, bei.covariates, sp.datasets.load("swedishpines").pattern
key = jax.random.key(0)
def lap():
    global started
    print(time.perf_counter() - started)
    started = time.perf_counter()
lap()
""",
    "R": """started <- Sys.time()
suppressMessages(library(spatstat)); set.seed(1)
lap <- function() {
  cat(as.numeric(Sys.time() - started, units = "secs"), "\\n"); started <<- Sys.time()
}
lap()
""",
}
FORMULAS = "elev", "elev + grad", "elev * grad", "elev + I(elev**2) + grad", "elev + grad + x + y"
# Each step's name, then its call in spjax and in R. Every fit gives standard errors.
STEPS = [
    *(
        (
            f"Poisson, `{text}`",
            f'sp.fit(sp.Poisson("{text}"), trees, covariates=maps)',
            f"vcov(ppm(bei ~ {text.replace('**', '^')}, data = bei.extra))",
        )
        for text in FORMULAS
    ),
    *(
        (
            f"Thomas, `{text}`",
            f'thomas = sp.fit(sp.Thomas("{text}"), trees, covariates=maps)',
            f'thomas <- kppm(bei ~ {text}, "Thomas", data = bei.extra); vcov(thomas, fast = TRUE)',
        )
        for text in FORMULAS[:2]
    ),
    *(
        (
            f"Strauss, `{text}`",
            f'strauss = sp.fit(sp.Gibbs("{text}", sp.Strauss(7)), pines)',
            f"strauss <- ppm(swedishpines ~ {text}, Strauss(7)); vcov(strauss)",
        )
        for text in ("x", "1")
    ),
    ("K", "sp.k_function(trees)", 'Kest(bei, correction = "translate")'),
    ("a Strauss simulation", "strauss.simulate(key)", "simulate(strauss, progress = FALSE)"),
    (
        "an envelope of 99 Poisson patterns",
        "sp.envelope(key, sp.fit(sp.Poisson(), pines), n=99)",
        'envelope(swedishpines, Lest, 99, correction = "translate", verbose = FALSE)',
    ),
]


def run(side, cache=None):
    """Each step's seconds, then the whole process's. `cache` is a folder for compiled code."""
    calls = [step[1 if side == "spjax" else 2] for step in STEPS]
    script = SETUP[side] + "".join(f"{call}\nlap()\n" for call in calls)
    command = [sys.executable, "-"]
    if side == "R":
        command = ["R", "--no-echo", "--vanilla"]
        script = f"invisible({{\n{script}}})\n"
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    if cache:
        script = script.replace("as sp\n", f"as sp\nsp.cache_compilations({cache!r})\n", 1)
    started = time.perf_counter()
    done = subprocess.run(
        command, input=script, env=environment, capture_output=True, text=True, check=True
    )
    return [*map(float, done.stdout.split()), time.perf_counter() - started]


def main():
    ours = [run("spjax")]
    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    theirs = [run("R") for _ in range(3)]
    ours += [run("spjax") for _ in range(2)]
    names = ["imports and data", *(step[0] for step in STEPS), "the whole script"]
    print("| step | spjax, s | spatstat, s | ratio |\n|---|---|---|---|")
    for k, name in enumerate(names):
        own, peer = (statistics.median(times[k] for times in side) for side in (ours, theirs))
        print(f"| {name} | {own:.2f} | {peer:.2f} | {peer / own:.2g}× |")
    with tempfile.TemporaryDirectory() as cache:
        _, *cached = (run("spjax", cache)[-1] for _ in range(4))
    own = statistics.median(cached)
    print(f"| the same, with a filled cache | {own:.2f} | {peer:.2f} | {peer / own:.2g}× |")
    print(f"| peak memory, MB | {megabytes:,.0f} |  |  |")


if __name__ == "__main__":
    main()
