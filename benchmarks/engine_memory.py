"""Fits with many groups or many images: their time and their peak memory.

python -m benchmarks.engine_memory [STUDY ...]

Each has a new process. A count is Poisson with a mean of about 100 an image, or 20 a level.
"""

import sys
import time

import numpy as np

import spjax as sp
from benchmarks.harness import duration, peak_megabytes, print_row, run_each

WINDOW = sp.Window.rectangle(0, 10, 0, 10)


def show(label, model, data, covariates):
    started = time.perf_counter()
    fit = sp.fit(model, data, covariates=covariates)
    seconds = time.perf_counter() - started
    assert fit.converged
    sds = ", ".join(f"{fit.params[name]:.2f}" for name in fit.params if name.startswith("sd"))
    print_row(label, duration(seconds), f"{peak_megabytes():,.0f} MB", sds)


def uniform_images(rng, means):
    return [sp.PointPattern(rng.uniform(0, 10, (n, 2)), WINDOW) for n in rng.poisson(means)]


def levels():
    """The true sd is 0.5."""
    rng = np.random.default_rng(0)
    images = uniform_images(rng, 20 * np.exp(rng.normal(0, 0.5, 10_000)))
    design = [{"image": k} for k in range(len(images))]
    show("10,000 levels of one random effect, of sd 0.5", sp.Poisson("(1 | image)"), images, design)


def nested():
    """The true sds are 0.4 and 0.3."""
    rng = np.random.default_rng(0)
    logs = np.repeat(rng.normal(0, 0.4, 500), 20) + rng.normal(0, 0.3, 10_000)
    design = [{"case": k // 20, "image": k} for k in range(len(logs))]
    images = uniform_images(rng, 20 * np.exp(logs))
    show(
        "the same, of sd 0.3, nested in 500 cases of sd 0.4",
        sp.Poisson("(1 | case/image)"),
        images,
        design,
    )


def images():
    """The true sd between cases is 0.4."""
    rng = np.random.default_rng(0)
    proposed = uniform_images(rng, 160 * np.exp(np.repeat(rng.normal(0, 0.4, 100), 10)))
    kept = [
        own.xy[rng.random(len(own)) < np.exp(np.sin(own.xy[:, 0]) / 2 - 0.5)] for own in proposed
    ]
    patterns = [sp.PointPattern(xy, WINDOW) for xy in kept]
    design = [{"case": k // 10} for k in range(len(patterns))]
    show(
        "1,000 images under a smooth, in 100 cases of sd 0.4",
        sp.Poisson("s(x) + (1 | case)"),
        patterns,
        design,
    )


if __name__ == "__main__":
    run_each("benchmarks.engine_memory", (levels, nested, images), sys.argv[1:])
