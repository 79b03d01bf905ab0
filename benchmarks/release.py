"""Work that the peers cannot do, timed beside an earlier release. It needs the git history.

python -m benchmarks.release WORKLOAD ... [--commit a6ffc01]

Each side has a new process, with no compilations on disk. If SPJAX_SHARE names a module, its
`share(work)` gives the share of a warm call that is spent in compiled code.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile

from benchmarks.accelerator_work import WORKLOADS
from benchmarks.harness import ROOT, duration, print_row

SCRIPT = """import resource, runpy, statistics, time, warnings
share = runpy.run_path({share!r})["share"] if {share!r} else None  # it sets threads before NumPy
from benchmarks.accelerator_work import WORKLOADS
warnings.simplefilter("ignore")
work = WORKLOADS[{name!r}].make()
times = []
while len(times) < 2 or (sum(times[1:]) < 2 and len(times) < 10):
    started = time.perf_counter()
    work()
    times.append(time.perf_counter() - started)
megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
print(times[0], statistics.median(times[1:]), megabytes, share(work) if share else "nan")
"""


def measure(folder, name, share=""):
    """The cold and the warm seconds, the peak megabytes and the share, for that folder's spjax."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment |= {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", SCRIPT.format(name=name, share=share)]
    return map(float, subprocess.check_output(command, cwd=folder, env=environment).split())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=WORKLOADS, metavar="WORKLOAD")
    parser.add_argument("--commit", default="a6ffc01")
    options = parser.parse_args()
    share = os.environ.get("SPJAX_SHARE", "")
    source = subprocess.check_output(["git", "archive", options.commit, "spjax"], cwd=ROOT)
    print("| work | warm | release's | ratio | cold | release's | peak memory | in XLA |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as earlier:
        with tarfile.open(fileobj=io.BytesIO(source)) as archive:
            archive.extractall(earlier, filter="data")
        for name in options.names:
            cold, warm, megabytes, in_xla = measure(ROOT, name, share)
            times = duration(warm), "", "", duration(cold), ""
            if WORKLOADS[name].is_released:
                first, then, *_ = measure(earlier, name)
                ratio = f"{then / warm:.2g}×"
                times = duration(warm), duration(then), ratio, duration(cold), duration(first)
            rest = f"{megabytes:,.0f} MB", f"{in_xla:.0%}" if share else ""
            print_row(WORKLOADS[name].label, *times, *rest)


if __name__ == "__main__":
    main()
