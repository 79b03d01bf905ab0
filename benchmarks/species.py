"""Thirty Swiss trees (Elith and others 2020): accuracy and speed beside maxnet.

python -m benchmarks.species [defaults] [ours] [maxnet]

It needs `species/` in the folder that holds `SPJAX_DATA`; `maxnet` needs R with maxnet, too.
"""

import sys
import time

import numpy as np
import pandas as pd

import spjax as sp
from benchmarks.harness import R, duration, peak_megabytes, print_row, run_each
from benchmarks.many_types import DATA

FOLDER = DATA / "species"


def tables():
    return [
        pd.read_csv(FOLDER / f"{name}.csv.gz") for name in ("presences", "background", "survey")
    ]


def defaults():
    """Half of every third species' presences score a fit to the other half. No survey is read."""
    presences, background, _ = tables()
    presences = presences[presences["spid"].isin(sorted(set(presences["spid"]))[::3])]
    is_held = ((presences["x"] // 5_000 + presences["y"] // 5_000) % 2).astype(bool)
    whole = sp.PresenceBackground(presences, background)
    smooth = whole.formula(products=False)
    hinges = smooth.replace("s(", "hinge(").replace(")", ", k=10)")
    candidates = [("lines", smooth.replace("s(", "I("), 1), ("hinge", hinges, 1)]
    candidates += [("s and products", whole.formula(), 1)]
    for label, formula, prior_sd in (*candidates, *(("s", smooth, own) for own in (0.3, 1, 3))):
        data = sp.PresenceBackground(
            presences[~is_held], background, species="spid", prior_sd=prior_sd
        )
        scores = []
        for name, fit in zip(data.species, sp.fit_batch(sp.Poisson(formula), data), strict=True):
            held = presences[is_held & (presences["spid"] == name)]
            seen = np.arange(len(held) + len(background)) < len(held)
            scores.append(fit.roc(pd.concat([held, background]), seen).auc)
        print(f"{label}, {prior_sd}: AUC {np.mean(scores):.4f}", flush=True)


def ours():
    presences, background, survey = tables()
    started = time.perf_counter()
    data = sp.PresenceBackground(presences, background, species="spid")
    fits = sp.fit_batch(sp.Poisson(data.formula()), data)
    seconds = time.perf_counter() - started
    scores = [fit.roc(survey, name).auc for name, fit in zip(data.species, fits, strict=True)]
    label = f"`data.formula()`, as one batch; {np.sum(fits.converged)} converge"
    print_row(label, f"{np.mean(scores):.4f}", duration(seconds), f"{peak_megabytes():,.0f} MB")


def maxnet():
    """On the same 13 covariates. The presences join the background only if it fails without."""
    session = R()
    session(f"""library(maxnet); setwd("{FOLDER}"); p <- read.csv("presences.csv.gz")
        b <- read.csv("background.csv.gz"); s <- read.csv("survey.csv.gz"); v <- names(b)[-(1:3)]
        NULL""")
    rows = []
    for name in sorted(set(tables()[0]["spid"])):
        seconds = session.seconds(f"""o <- p[p$spid == "{name}", v]
            fit <- function(g) maxnet(rep(1:0, c(nrow(o), nrow(g))), rbind(o, g),
                addsamplestobackground = FALSE)
            m <- tryCatch(suppressWarnings(fit(b[v])), error = function(e) fit(rbind(o, b[v])))""")
        (auc,) = session(f"""k <- rank(predict(m, s[v])); y <- s${name} == 1
            (mean(k[y]) - (sum(y) + 1) / 2) / sum(!y)""")
        rows.append((auc, seconds))
        print(f"{name}: AUC {auc:.3f}; {seconds:.3g} s", flush=True)
    print(f"maxnet: AUC {np.mean(rows, axis=0)[0]:.4f}; {np.sum(rows, axis=0)[1]:.3g} s")


if __name__ == "__main__":
    run_each("benchmarks.species", [defaults, ours, maxnet], sys.argv[1:])
