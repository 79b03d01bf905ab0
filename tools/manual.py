"""Run the manual's code, and rebuild its figures and printed results.

    python -m tools.manual [PAGE ...]

A page's `python` blocks run in order, in one namespace and an empty folder. So do its `sh` blocks,
whose lines are `spjax` commands, and comments that open with `<!--python`, which readers do not
see. Blocks in other languages are not run. Straight after a block may come a `text` block, which
takes what the code printed, and then an image, which takes the figure that it drew.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import matplotlib
import matplotlib.pyplot as plt
from PIL import Image

import spjax as sp
from spjax.cli import main as shell

ROOT = Path(__file__).parent.parent
STEP = re.compile(
    r"^(?:```(?P<language>python|sh)\n(?P<code>.*?)^```|<!--python\n(?P<hidden>.*?)^-->)\n"
    r"(?:\n```text\n(?P<printed>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<image>[^)\s]*figures/[^)\s]+)\))?",
    re.DOTALL | re.MULTILINE,
)
STYLE = {"figure.figsize": (7, 4), "figure.constrained_layout.use": True, "font.size": 10}


def pages():
    """Every page that has code to run."""
    found = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    return [page for page in found if STEP.search(page.read_text("utf-8"))]


def printed_by(step, names):
    """Run one block, and return what it printed."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed):
        if step["language"] != "sh":
            exec(step["code"] or step["hidden"], names)
            return printed.getvalue()
        for line in step["code"].splitlines():
            complaints = io.StringIO()
            # The shell would move the rest of the process to the user's own cache on disk.
            with contextlib.redirect_stderr(complaints), mock.patch("spjax.cli.cache_compilations"):
                status = shell(shlex.split(line)[1:])
            if status or complaints.getvalue():
                raise RuntimeError(f"`{line}` ended with {status}: {complaints.getvalue()}")
    return printed.getvalue()


def save_figure(path):
    """Save the current figure with a palette, which makes it about a third of the size."""
    drawn = io.BytesIO()
    plt.savefig(drawn, dpi=120, bbox_inches="tight")
    picture = Image.open(drawn).convert("RGB")
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def run(page, rebuild=False):
    """Run a page's code in the working folder, and return the names that it defined.

    A warning that the page does not catch fails it.
    """
    text = page.read_text("utf-8")
    names = {}
    results = []
    with warnings.catch_warnings(), matplotlib.rc_context(STYLE):
        warnings.simplefilter("error", sp.FitWarning)
        warnings.simplefilter("error", RuntimeWarning)
        for step in STEP.finditer(text):
            printed = printed_by(step, names)
            if step["printed"] is not None:
                results.append((step.span("printed"), printed))
            if step["image"] and not plt.get_fignums():
                raise RuntimeError(f"The code before {step['image']} draws nothing.")
            if step["image"] and rebuild:
                save_figure(page.parent / step["image"])
            plt.close("all")
    for (start, end), printed in reversed(results):
        lines = [line.rstrip() + "\n" for line in printed.splitlines()]
        text = text[:start] + "".join(lines) + text[end:]
    if rebuild:
        page.write_text(text, "utf-8")
    return names


def main(arguments):
    matplotlib.use("agg")
    for page in [Path(name).resolve() for name in arguments] or pages():
        started = time.process_time()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(page, rebuild=True)
        print(f"{page.relative_to(ROOT)}: {time.process_time() - started:.0f} s of processor time")


if __name__ == "__main__":
    main(sys.argv[1:])
