"""Rewrite the tables of docs/speed.md, by running the command that stands above each.

python -m benchmarks.tables [--share FILE.py] [WORD ...]

It needs Linux, the git history, R with the peers, the data sets, and 25 minutes in which the
machine does nothing else. With words, only the commands that hold one of them are run. `--share` is
a module whose `share(work)` gives the share of a warm call that is spent in compiled code.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.harness import ROOT

PAGE = ROOT / "docs" / "speed.md"
TABLE = re.compile(
    r"^<!-- python -m (?P<command>benchmarks\..*) -->\n\n(?P<head>\|.*\n\|-.*\n)(?:\|.*\n)*", re.M
)
MOST_BUSY = 0.15  # cores


def busy_cores():
    def idle_seconds():
        return float(Path("/proc/uptime").read_text().split()[1])

    before = idle_seconds()
    time.sleep(1)
    return os.cpu_count() - (idle_seconds() - before)


def rows_of(printed, head):
    """The rows that a command printed, without any head of its own."""
    rows = re.findall(r"^\| .*\n(?!\|-)", printed, re.M)
    columns = head.splitlines()[0].count(" | ")
    if not rows or any(row.count(" | ") != columns for row in rows):
        raise SystemExit(f"These rows do not fit their table:\n{head}{printed}")
    return "".join(rows)


def rewritten(page, command, printed):
    def with_rows(table):
        if table["command"] != command:
            return table[0]
        return table[0][: table.end("head") - table.start()] + rows_of(printed, table["head"])

    return TABLE.sub(with_rows, page)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--share", type=Path, help="a module that has share(work)")
    options = parser.parse_args()
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    if options.share:
        environment["SPJAX_SHARE"] = str(options.share.resolve())
    for table in TABLE.finditer(PAGE.read_text("utf-8")):
        command = table["command"]
        if options.words and not any(word in command for word in options.words):
            continue
        if all(busy_cores() > MOST_BUSY for _ in range(5)):
            raise SystemExit(f"The machine is busy, so {command} was not run.")
        started = time.perf_counter()
        arguments = [sys.executable, "-m", *command.split()]
        printed = subprocess.check_output(arguments, cwd=ROOT, env=environment, text=True)
        PAGE.write_text(rewritten(PAGE.read_text("utf-8"), command, printed), "utf-8")
        print(f"{command}: {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
