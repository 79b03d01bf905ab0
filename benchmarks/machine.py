"""The machine, the date and the versions that a run of the benchmarks has."""

import datetime
import os
import re
import subprocess
from pathlib import Path

import jax

from benchmarks.harness import print_row

if __name__ == "__main__":
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    code = 'for (p in c("spatstat", "mgcv", "surveillance")) cat(format(packageVersion(p)), "")'
    peers = subprocess.check_output(["Rscript", "-e", code], text=True).split()
    cores = len(os.sched_getaffinity(0))
    print_row(datetime.date.today(), f"{cores}, {processor[1]}", jax.__version__, *peers)
