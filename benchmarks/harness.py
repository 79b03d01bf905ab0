"""Time spjax and spatstat turn and turn about, so that both see the same machine."""

import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

CASES = {}
ROOT = Path(__file__).parent.parent


def case(label):
    """Register a function from an `R` session to a result row."""

    def register(function):
        CASES[function.__name__] = label, function
        return function

    return register


class R:
    """A running R session with spatstat loaded."""

    def __init__(self):
        self._process = subprocess.Popen(
            ["R", "--no-echo", "--vanilla"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self("suppressMessages(library(spatstat)); set.seed(1); NULL")

    def __call__(self, code):
        """Run `code`, and return the numbers in its last value."""
        self._process.stdin.write(
            f'.v <- {{{code}}}; cat("\\n@", if (is.numeric(.v)) format(.v, digits = 17), "\\n")\n'
        )
        self._process.stdin.flush()
        for line in self._process.stdout:
            if line.startswith("@"):
                return np.array(line.split()[1:], float)
        raise RuntimeError(f"R stopped while running: {code}")

    def seconds(self, code):
        return self(f'.t <- Sys.time(); {code}; as.numeric(Sys.time() - .t, units = "secs")')[0]

    def send(self, name, patterns):
        """Define `name` as a list of the same patterns, which lie in a rectangle."""
        rows = np.concatenate([np.c_[np.full(len(p), k), p.xy] for k, p in enumerate(patterns)])
        limits = "c({}, {}), c({}, {})".format(*patterns[0].window.bounds)
        with tempfile.NamedTemporaryFile() as file:
            rows.tofile(file.name)
            self(f"""m <- t(matrix(readBin("{file.name}", "double", {rows.size}), 3))
                {name} <- lapply(split(seq_len(nrow(m)), m[, 1]),
                    function(i) ppp(m[i, 2], m[i, 3], {limits}, check = FALSE)); NULL""")


@dataclass
class Row:
    """Seconds for the same work on each side, and our first call's extra time."""

    ours: float
    theirs: float
    compilation: float
    remark: str = ""

    def __post_init__(self):
        self.megabytes = peak_megabytes()


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def ratio(theirs, ours):
    return f"{float(f'{theirs / ours:.3g}'):,g}×"


def print_row(*cells):
    """A row of a table, as `benchmarks.tables` reads it."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_race(label, row):
    """Our warm and cold times, the peer's, the ratio, and our peak memory."""
    times = map(duration, (row.ours, row.ours + row.compilation))
    peer = ("", "") if row.theirs is None else (duration(row.theirs), ratio(row.theirs, row.ours))
    print_row(label, *times, *peer, f"{row.megabytes:,.0f} MB")


def alone(work, rounds=2):
    """`race`, for work that has no peer."""
    cold, *warm = (seconds(work) for _ in range(1 + rounds))
    warm = statistics.median(warm)
    return Row(warm, None, max(cold - warm, 0))


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def seconds(work: Callable):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def race(ours, theirs, rounds=5):
    """Median warm seconds. `theirs` returns its own time, and both are run once beforehand."""
    cold, _ = seconds(ours), theirs()
    times = [(seconds(ours), theirs()) for _ in range(rounds)]
    warm, peer = map(statistics.median, zip(*times, strict=True))
    return Row(warm, peer, max(cold - warm, 0))


def run_each(module, studies, names):
    """Run one study here; or several, in a process each, so that its peak memory is its own."""
    by_name = {study.__name__: study for study in studies}
    if len(names) == 1:
        warnings.simplefilter("ignore")
        return by_name[names[0]]()
    for name in names or by_name:
        subprocess.run([sys.executable, "-m", module, name], check=True)
