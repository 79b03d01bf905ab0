"""Many types and many images: speed beside spatstat and pandas.

python -m benchmarks.many_types [reading] [pairs] [cells] [species] [peer]

It needs R with spatstat, an idle machine, and `tissue/` and `forest/` in the folder that holds
`SPJAX_DATA`. Each study has a process of its own.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import spjax as sp
from benchmarks.harness import R, peak_megabytes, race, run_each, seconds
from examples import forest

DATA = Path(os.environ.get("SPJAX_DATA", "../shared/data/spatstat")).parent
ISLETS = DATA / "tissue" / "islets.csv.gz"
TREES = DATA / "forest" / "trees.csv.gz"
STRAUSS = sp.Gibbs("0 + marks", sp.MultitypeStrauss(2.0))


def islets():
    return sp.read_patterns(ISLETS, "frame", by="imageID", types="cellType")


def show(label, row):
    print(
        f"{label}: {row.ours:.3g} s against {row.theirs:.3g} s, {row.theirs / row.ours:.3g}×; cold "
        f"{row.ours + row.compilation:.3g} s; {row.megabytes:,.0f} MB",
        flush=True,
    )


def reading():
    show("reading", race(islets, lambda: seconds(lambda: pd.read_csv(ISLETS))))


def pairs(every=8):
    """spatstat is timed on every eighth image, and its time scaled by the number of cells."""
    images = islets()
    r = 0.9999 * np.arange(51)  # off the pixels, since Kcross leaves out a pair at exactly r
    names = images.names[::every]
    session = R()
    listed = ", ".join(f'"{name}"' for name in names)
    session(f"""d <- read.csv("{ISLETS}"); X <- lapply(c({listed}), function(name) with(
        d[d$imageID == name, ], ppp(x, y, range(x), range(y), check = FALSE, marks =
        factor(cellType, unique(cellType))))); NULL""")
    code = """K <- unlist(lapply(X, function(p) lapply(levels(p$marks), function(a) lapply(
        levels(p$marks), function(b) Kcross(p, a, b, r = 0.9999 * 0:50,
        correction = "translate")$trans))))"""
    share = sum(len(images[name]) for name in names) / sum(map(len, images))
    theirs = session.seconds(code) / share
    show("all pairs", race(lambda: sp.cross_k(images, r), lambda: theirs))
    found = sp.cross_k(images[list(names)], r)
    ours = []
    for k, name in enumerate(names):
        present = dict.fromkeys(images[name].marks)
        codes = [images.types.index(own) for own in present]
        ours.append(found.value[k][np.ix_(codes, codes)].ravel())
    ours = np.concatenate(ours)
    peer = session("replace(K, !is.finite(K), -1)")
    gap = np.abs(ours - peer)[peer >= 0] / np.maximum(peer[peer >= 0], 1)
    print(f"largest relative gap {np.nanmax(gap):.1g}")


def cells():
    """Sixteen types, at the islets' density."""
    rng = np.random.default_rng(0)
    for n in (1_000, 100_000, 1_000_000):
        side = (n / 0.008) ** 0.5
        types = np.array(list("abcdefghijklmnop"))[rng.integers(16, size=n)]
        window = sp.Window.rectangle(0, side, 0, side)
        image = sp.PointPattern(rng.uniform(0, side, (n, 2)), window, types)
        time = min(seconds(lambda own=image: sp.cross_k(own, np.arange(51.0))) for _ in range(2))
        print(f"{n:,} cells: {time:.3g} s, {peak_megabytes():,.0f} MB", flush=True)


def species():
    for model in (STRAUSS, forest.MODEL):
        for count in (4, 31, 64):
            trees = forest.read(TREES, count)
            times = [seconds(lambda m=model, own=trees: sp.fit(m, own)) for _ in range(2)]
            print(
                f"{type(model.interaction).__name__}, {count} species: {times[1]:.3g} s; first "
                f"{times[0]:.3g} s; {peak_megabytes():,.0f} MB",
                flush=True,
            )


def peer():
    """Four species, in ever more of the plot. spatstat has its default quadrature, and no errors.

    Cap its memory with `ulimit -v`.
    """
    session = R()
    session(f'd <- read.csv("{TREES}"); d <- d[d$sp %in% names(sort(-table(d$sp)))[1:4], ]; NULL')
    for south in (480, 320, 160, 0):
        trees = forest.read(TREES, 4).within(sp.Window.rectangle(0, 400, south, 640))
        session(f"""X <- with(d[d$gy >= {south}, ], ppp(gx, gy, c(0, 400), c({south}, 640),
            marks = factor(sp), check = FALSE)); NULL""")
        try:
            theirs = session.seconds("ppm(X ~ 0 + marks, MultiStrauss(matrix(2, 4, 4)), rbord = 2)")
        except RuntimeError:
            return print(f"{len(trees):,} trees: spatstat ran out of memory")
        row = race(lambda own=trees: sp.fit(STRAUSS, own), lambda own=theirs: own, 3)
        show(f"{len(trees):,} trees", row)


if __name__ == "__main__":
    run_each("benchmarks.many_types", [reading, pairs, cells, species, peer], sys.argv[1:])
