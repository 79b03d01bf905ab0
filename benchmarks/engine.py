"""One fit of each kind that the engine serves: its time, its memory and its share in XLA.

python -m benchmarks.engine [KIND ...] [--release FOLDER] [--share FILE.py] [--cpu]

`--release` is a checkout to compare with. `--share` is a module with `share(work)`, which gives
the share of warm `work()` that is spent in compiled code. `--cpu` reads the process's CPU clock,
for a machine that is not idle. Each row has a new process, with no compilations on disk. The data
come from NumPy, so that every checkout fits the same points.
"""

import argparse
from pathlib import Path

from benchmarks.harness import ROOT, in_new_process

SCRIPT = """import resource, runpy, time, warnings
share = runpy.run_path({share!r})["share"] if {share!r} else None  # it sets threads before NumPy
warnings.simplefilter("ignore")
work = runpy.run_path({fits!r})["KINDS"][{kind!r}]()
for _ in range(1 + {rounds}):
    started = time.{clock}()
    work()
    print(time.{clock}() - started)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
print(share(work) if share else "nan")
"""
KINDS = "smooths", "groups", "field", "types", "hawkes", "sites"


def measure(folder, kind, share, clock, rounds):
    """The cold and the least warm seconds, the peak megabytes and the share in XLA."""
    fits = str(Path(__file__).with_name("engine_fits.py").resolve())
    script = SCRIPT.format(share=share, fits=fits, kind=kind, clock=clock, rounds=rounds)
    cold, *warm, megabytes, in_xla = in_new_process(folder, script)
    return cold, min(warm), megabytes, in_xla


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--release", type=Path, help="the folder of a checkout to compare with")
    parser.add_argument("--share", type=Path, help="a module that has share(work)")
    parser.add_argument("--cpu", action="store_true", help="CPU time, and not wall time")
    parser.add_argument("--rounds", type=int, default=2, help="warm runs, of which the best counts")
    options = parser.parse_args()
    if unknown := set(options.kinds) - set(KINDS):
        parser.error(f"no kind {', '.join(sorted(unknown))}; choose from {', '.join(KINDS)}")
    if options.release and not (options.release / "spjax").is_dir():
        parser.error(f"{options.release} is no checkout: it has no folder spjax")
    checkouts = {"this": ROOT} | ({"release": options.release} if options.release else {})
    share = str(options.share.resolve()) if options.share else ""
    clock = "process_time" if options.cpu else "perf_counter"
    print("| fit | checkout | cold, s | warm, s | peak memory, MB | in XLA |")
    print("|---" * 6 + "|")
    for kind in options.kinds or KINDS:
        for name, folder in checkouts.items():
            cold, warm, megabytes, in_xla = measure(folder, kind, share, clock, options.rounds)
            cells = kind, name, f"{cold:.3g}", f"{warm:.3g}", f"{megabytes:,.0f}"
            print("|", " | ".join(cells), "|", f"{in_xla:.0%} |" if share else "|", flush=True)


if __name__ == "__main__":
    main()
