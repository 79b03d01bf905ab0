"""One large fit of each kind. Each makes its data, and returns the work.

Only released names are used, since this file also runs beside an earlier checkout. The sizes make
a warm fit take about a second in release a6ffc01.
"""

import numpy as np

import spjax as sp


def square(side):
    return sp.Window.rectangle(0, side, 0, side)


def thinned(rng, side, greatest, intensity):
    """A Poisson pattern's coordinates, by Lewis and Shedler's thinning."""
    xy = rng.uniform(0, side, (rng.poisson(greatest * side**2), 2))
    return xy[rng.uniform(0, greatest, len(xy)) < intensity(*xy.T)]


def estimates(model, data, method=None, covariates=None):
    def work():
        fit = sp.fit(model, data, method, covariates=covariates)
        return list(fit.params.values()), [fit.stderr.get(name, np.nan) for name in fit.params]

    return work


def smooths():
    """Three smooths of rasters with 500 × 500 pixels, and 50,000 points."""
    centres = (np.arange(500) + 0.5) / 5
    x, y = np.meshgrid(centres, centres)
    layers = {
        "elev": np.sin(x / 17) + np.cos(y / 23),
        "grad": np.sin((x + y) / 11) * np.cos(x / 29),
        "wet": np.cos((x - 2 * y) / 19) + y / 100,
    }
    rasters = {name: sp.Raster(values, x=centres, y=centres) for name, values in layers.items()}

    def intensity(x, y):
        elev, grad, wet = (raster(x, y) for raster in rasters.values())
        return 5 * np.exp(0.5 * np.sin(2 * elev) - 0.5 * grad**2 + 0.3 * np.cos(2 * wet))

    pattern = sp.PointPattern(thinned(np.random.default_rng(0), 100, 12, intensity), square(100))
    return estimates(sp.Poisson("s(elev) + s(grad) + s(wet)"), pattern, covariates=rasters)


def groups():
    """400 images of about 100 points, on 200 slides of 50 cases."""
    rng, window = np.random.default_rng(0), square(10)
    of_case, of_slide = rng.normal(0, 0.4, 50), rng.normal(0, 0.25, 200)
    images, design = [], []
    for image in range(400):
        case, slide = image // 8, image // 2
        level = np.exp(of_case[case] + of_slide[slide] + 0.2 * (case % 2))
        images.append(sp.PointPattern(rng.uniform(0, 10, (rng.poisson(100 * level), 2)), window))
        design.append({"case": case, "slide": slide, "stage": "late" if case % 2 else "early"})
    model = sp.Poisson("stage + (1 | case) + (1 | slide)")
    return estimates(model, images, covariates=design)


def cox_pattern():
    """About 5,000 points of an LGCP, whose field has variance 1 and scale 8."""
    rng, cells = np.random.default_rng(0), 128
    lag = np.minimum(np.arange(2 * cells), np.arange(2 * cells, 0, -1)) * 100 / cells
    spectrum = np.fft.fft2(np.exp(-np.hypot(lag[:, None], lag) / 8)).real.clip(0)
    noise = np.fft.fft2(rng.normal(size=spectrum.shape))
    values = np.fft.ifft2(np.sqrt(spectrum) * noise).real[:cells, :cells]
    counts = rng.poisson(0.3 * np.exp(values) * (100 / cells) ** 2)
    corners = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0)
    return sp.PointPattern((corners + rng.random(corners.shape)) * 100 / cells, square(100))


def field():
    """An LGCP by Laplace's method, on 64 × 64 cells."""
    return estimates(sp.LGCP("x"), cox_pattern(), sp.Laplace(grid=64))


def types():
    """A Strauss interaction between each pair of 24 types, with 8,000 points."""
    rng = np.random.default_rng(0)
    labels = np.array([f"t{k:02}" for k in range(24)])[rng.integers(0, 24, 8_000)]
    pattern = sp.PointPattern(rng.uniform(0, 90, (8_000, 2)), square(90), labels)
    return estimates(sp.Gibbs("0 + marks", sp.MultitypeStrauss(1.5)), pattern)


def cascade(rng, side, immigrants):
    """A Hawkes pattern, in which half of the events have a parent."""
    limits = [side, side, 1000]
    generations = [rng.uniform(0, limits, (immigrants, 3))]
    while len(generations[-1]):
        parents = np.repeat(generations[-1], rng.poisson(0.5, len(generations[-1])), axis=0)
        steps = np.c_[rng.normal(0, 0.2, (len(parents), 2)), rng.exponential(2.0, len(parents))]
        children = parents + steps
        generations.append(children[np.all((children > 0) & (children < limits), 1)])
    events = np.concatenate(generations)
    return sp.PointPattern(events[:, :2], square(side), times=events[:, 2], period=(0, 1000))


def hawkes():
    """About 100,000 events."""
    return estimates(sp.Hawkes("1"), cascade(np.random.default_rng(0), 100, 50_500))


def sites():
    """20,000 presences and 200,000 background sites, with 12 columns and their squares."""
    rng, names = np.random.default_rng(0), [f"v{k}" for k in range(12)]
    presences = {name: rng.normal(0.05 * k, 0.9, 20_000) for k, name in enumerate(names)}
    background = {name: rng.normal(0, 1, 200_000) for name in names}
    formula = " + ".join(f"{name} + I({name}**2)" for name in names)
    return estimates(sp.Poisson(formula), sp.PresenceBackground(presences, background))
