"""Run spjax and spatstat side by side, and print the ratios.

    python -m benchmarks.run [--device cpu|cuda|tpu] [case ...]

It needs R with spatstat, and an otherwise idle machine. Each case has a process of its own, so
its compilation time and peak memory are its own too.
"""

import argparse
import os
import subprocess
import sys
import warnings

import spjax as sp
from benchmarks import cox, fitting, gibbs, simulation  # noqa: F401  (they register their cases)
from benchmarks.harness import CASES, R, duration, print_row, ratio


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--row", choices=CASES, help=argparse.SUPPRESS)
    parser.add_argument("--device", default="cpu", help="a JAX platform (default: cpu)")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {min(unknown)}; choose from {', '.join(CASES)}")

    if arguments.row:
        warnings.simplefilter("ignore", sp.FitWarning)
        label, function = CASES[arguments.row]
        row = function(R())
        peer = (
            ("", "") if row.theirs is None else (duration(row.theirs), ratio(row.theirs, row.ours))
        )
        costs = f"{row.compilation:.1f} s", f"{row.megabytes:,.0f} MB"
        print_row(label, duration(row.ours), *peer, *costs, row.remark)
        return
    os.environ["JAX_PLATFORMS"] = arguments.device
    naming = "import jax; print('Devices:', *(own.device_kind for own in jax.devices()), '\\n')"
    if subprocess.run([sys.executable, "-c", naming], stderr=subprocess.DEVNULL).returncode:
        parser.error(f'JAX finds no {arguments.device} device; for a GPU, pip install ".[cuda]"')
    print("| work | spjax | spatstat | ratio | compile | peak memory | remarks |")
    print("|---" * 7 + "|", flush=True)
    for name in arguments.cases or CASES:
        subprocess.run([sys.executable, "-m", "benchmarks.run", "--row", name], check=True)


if __name__ == "__main__":
    main()
