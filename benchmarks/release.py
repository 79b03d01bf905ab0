"""Work that spatstat cannot do, timed beside an earlier release. It needs the git history.

python -m benchmarks.release [commit]
"""

import io
import subprocess
import sys
import tarfile
import tempfile

from benchmarks.harness import ROOT, in_new_process

SCRIPT = """import resource, time, warnings
import jax, spjax as sp
warnings.simplefilter("ignore")
key = jax.random.key(0)
{setup}
for _ in range({runs}):
    started = time.perf_counter()
    {work}
    print(time.perf_counter() - started)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""
# The set-up, the work, and how many times it runs in one process.
WORK = {
    "200 Thomas fits with their errors": (
        "many = sp.simulate(key, sp.Thomas(1.0, 0.1, 0.3), sp.Window.rectangle(0, 10, 0, 10), 200)",
        "sp.fit_batch(sp.Thomas(), many).stderr",
        2,
    ),
    "a Strauss pattern of a million points": (
        "model = sp.Gibbs(3.0, sp.Strauss(0.7, 0.15))",
        "sp.simulate(key, model, sp.Window.rectangle(0, 1130, 0, 1130))",
        1,
    ),
}


def run(folder, setup, work, runs):
    """The seconds of each run, and then the peak memory in megabytes."""
    return in_new_process(folder, SCRIPT.format(setup=setup, work=work, runs=runs))


def main(commit="6d3a57a"):
    source = subprocess.check_output(["git", "archive", commit, "spjax"], cwd=ROOT)
    print("| work | run | now, s | release, s | ratio | peak memory, MB |")
    print("|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as earlier:
        with tarfile.open(fileobj=io.BytesIO(source)) as archive:
            archive.extractall(earlier, filter="data")
        for name, work in WORK.items():
            *ours, our_memory = run(ROOT, *work)
            *theirs, their_memory = run(earlier, *work)
            memory = f"{our_memory:,.0f}, from {their_memory:,.0f}"
            for kind, now, then in zip(("cold", "warm"), ours, theirs, strict=False):
                cells = name, kind, f"{now:.3g}", f"{then:.3g}", f"{then / now:.2g}×", memory
                print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
