"""Each main workload on the default device and on two CPU cores: do they agree, and how fast?

python -m benchmarks.accelerator [WORKLOAD ...] [--seconds 480]

It needs no R, data or network. Each side of each row has a new process, with no compilations on
disk. Given four cores or more, the device's side has half of them, and the CPU's sides run
meanwhile on pairs of the rest. The exit status is 1 if a row disagrees, fails or is not reached.
"""

import argparse
import json
import os
import queue
import statistics
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from benchmarks.accelerator_work import WORKLOADS
from benchmarks.harness import ROOT, peak_megabytes

CHILD = """import os
if {cores}: os.sched_setaffinity(0, {cores})
from benchmarks.accelerator import measure
measure({name!r})
"""
WARM_SECONDS = 1.5  # warm calls go on for this long
MOST_WARM_CALLS = 9
SECONDS_A_SIDE = 180


def measure(name):
    """Print one workload's times, memory and results on this process's default device."""
    warnings.simplefilter("ignore")
    (device, *_) = jax.devices()
    jax.block_until_ready(jax.numpy.zeros(1))  # the driver's start is no part of a first call
    work = WORKLOADS[name].make()
    times = []
    while len(times) < 2 or (sum(times[1:]) < WARM_SECONDS and len(times) <= MOST_WARM_CALLS):
        started = time.perf_counter()
        values, errors = (np.asarray(part, float) for part in work())
        times.append(time.perf_counter() - started)
    on_device = (device.memory_stats() or {}).get("peak_bytes_in_use", 0) / 2**20
    found = {
        "device": device.device_kind,
        "cold": times[0],
        "warm": statistics.median(times[1:]),
        "megabytes": on_device or peak_megabytes(),
        "values": values.tolist(),
        "errors": errors.tolist(),
    }
    print(json.dumps(found))


def in_process(name, platform, cores, deadline):
    """What `measure` prints in a new process, or the reason why it printed nothing."""
    seconds = min(deadline - time.monotonic(), SECONDS_A_SIDE)
    if seconds < 5:
        return f"no time was left for `{name}`"
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment |= {"JAX_PLATFORMS": platform} if platform else {}
    command = [sys.executable, "-c", CHILD.format(name=name, cores=cores)]
    try:
        done = subprocess.run(
            command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        return f"not done in {seconds:.0f} s"
    if done.returncode:
        print(done.stderr[-2000:], file=sys.stderr)
        return f"exit status {done.returncode}"
    return json.loads(done.stdout.splitlines()[-1])


def gap(ours, theirs):
    """The most that an estimate or its standard error differs, in standard errors."""
    values, other_values = np.array(ours["values"]), np.array(theirs["values"])
    errors, other_errors = np.array(ours["errors"]), np.array(theirs["errors"])
    for one, other in (values, other_values), (errors, other_errors):
        if not np.array_equal(np.isfinite(one), np.isfinite(other)):
            return np.inf
    with np.errstate(invalid="ignore"):
        differences = np.maximum(abs(values - other_values), abs(errors - other_errors))
        return np.nanmax(differences / other_errors)


def row(workload, device, cpu):
    """The cells after the label, and whether the two sides agree."""
    failures = [side for side in (device, cpu) if isinstance(side, str)]
    if failures:
        return [f"NO RESULT: {failures[0]}"], False
    apart = gap(device, cpu)
    agrees = apart <= workload.limit
    cells = [
        f"{device['warm']:.3g}; {cpu['warm']:.3g}",
        f"{cpu['warm'] / device['warm']:.3g}×",
        f"{device['cold']:.1f}; {cpu['cold']:.1f}",
        f"{device['megabytes']:,.0f}; {cpu['megabytes']:,.0f}",
        f"{apart:.1g}" + " DISAGREES" * (not agrees),
    ]
    return cells, agrees


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--seconds", type=float, default=480, help="the time allowed in all")
    options = parser.parse_args()
    if unknown := set(options.names) - set(WORKLOADS):
        parser.error(f"no workload {', '.join(unknown)}; choose from {', '.join(WORKLOADS)}")
    names = options.names or list(WORKLOADS)
    deadline = time.monotonic() + options.seconds
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    pairs = [cores[k : k + 2] for k in range(len(cores) // 2, len(cores) - 1, 2)]
    idle_pairs = queue.SimpleQueue()
    for pair in pairs or [cores[:2]]:
        idle_pairs.put(pair)

    def on_cpu(name):
        pair = idle_pairs.get()
        found = in_process(name, "cpu", pair, deadline)
        idle_pairs.put(pair)
        return found

    own_cores = cores[: len(cores) // 2] if pairs else cores
    device_queue = ThreadPoolExecutor(1)
    cpu_queue = ThreadPoolExecutor(len(pairs)) if pairs else device_queue
    runs = [
        (
            device_queue.submit(in_process, name, None, own_cores, deadline),
            cpu_queue.submit(on_cpu, name),
        )
        for name in names
    ]
    print("Each pair is the default device's, then two CPU cores'. JAX", jax.__version__)
    print("| work | warm, s | ratio | cold, s | peak memory, MB | apart, in standard errors |")
    print("|---" * 6 + "|")
    kinds, all_agree = set(), True
    for name, sides in zip(names, runs, strict=True):
        device, cpu = (side.result() for side in sides)
        cells, agrees = row(WORKLOADS[name], device, cpu)
        print("|", " | ".join([WORKLOADS[name].label, *cells]), "|", flush=True)
        kinds |= set() if isinstance(device, str) else {device["device"]}
        all_agree &= agrees
    print("The default device:", ", ".join(kinds))
    return int(not all_agree)


if __name__ == "__main__":
    sys.exit(main())
