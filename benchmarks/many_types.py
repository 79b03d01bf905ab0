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
from benchmarks.harness import R, alone, print_race, race, run_each, seconds
from examples import forest

DATA = Path(os.environ.get("SPJAX_DATA", "../shared/data/spatstat")).parent
ISLETS = DATA / "tissue" / "islets.csv.gz"
TREES = DATA / "forest" / "trees.csv.gz"
STRAUSS = sp.Gibbs("0 + marks", sp.MultitypeStrauss(2.0))


def islets():
    return sp.read_patterns(ISLETS, "frame", by="imageID", types="cellType")


def reading():
    row = race(islets, lambda: seconds(lambda: pd.read_csv(ISLETS)))
    print_race("reading 253,777 islet cells, beside `pandas.read_csv`", row)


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
    row = race(lambda: sp.cross_k(images, r), lambda: theirs)
    found = sp.cross_k(images[list(names)], r)
    ours = []
    for k, name in enumerate(names):
        present = dict.fromkeys(images[name].marks)
        codes = [images.types.index(own) for own in present]
        ours.append(found.value[k][np.ix_(codes, codes)].ravel())
    ours = np.concatenate(ours)
    peer = session("replace(K, !is.finite(K), -1)")
    gap = np.abs(ours - peer)[peer >= 0] / np.maximum(peer[peer >= 0], 1)
    print_race(
        f"all pairs of 16 types in 120 images, equal to `Kcross` to {np.nanmax(gap):.0e}", row
    )


def cells():
    """Sixteen types, at the islets' density."""
    rng = np.random.default_rng(0)
    for n in (100_000, 1_000_000):
        side = (n / 0.008) ** 0.5
        types = np.array(list("abcdefghijklmnop"))[rng.integers(16, size=n)]
        window = sp.Window.rectangle(0, side, 0, side)
        image = sp.PointPattern(rng.uniform(0, side, (n, 2)), window, types)
        row = alone(lambda image=image: sp.cross_k(image, np.arange(51.0)))
        print_race(f"all pairs in one image of {n:,} cells", row)


def species():
    for count in (4, 31, 64):
        trees = forest.read(TREES, count)
        for model in (STRAUSS, forest.MODEL):
            row = alone(lambda model=model, trees=trees: sp.fit(model, trees), 1)
            print_race(f"`{type(model.interaction).__name__}`, {count} species", row)


def peer(south=480):
    """Four species, in a quarter of the plot. spatstat has its default quadrature."""
    session = R()
    session(f'd <- read.csv("{TREES}"); d <- d[d$sp %in% names(sort(-table(d$sp)))[1:4], ]; NULL')
    trees = forest.read(TREES, 4).within(sp.Window.rectangle(0, 400, south, 640))
    session(f"""X <- with(d[d$gy >= {south}, ], ppp(gx, gy, c(0, 400), c({south}, 640),
        marks = factor(sp), check = FALSE)); NULL""")
    theirs = session.seconds("ppm(X ~ 0 + marks, MultiStrauss(matrix(2, 4, 4)), rbord = 2)")
    row = race(lambda: sp.fit(STRAUSS, trees), lambda: theirs, 3)
    print_race(f"`MultitypeStrauss` for {len(trees):,} trees of 4 species, beside `ppm`", row)


if __name__ == "__main__":
    run_each("benchmarks.many_types", [reading, pairs, cells, peer, species], sys.argv[1:])
