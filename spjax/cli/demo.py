"""`spjax demo`: grow a clustered forest on a hillside, and recover the truth from its trees."""

import time
from pathlib import Path

import jax
import matplotlib
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase

import spjax as sp
from spjax.io.files import replacing
from spjax.results.summary import figure, table

TRUTH = {"Intercept": -7.0, "elev": 0.02, "wetness": -0.5, "kappa": 4e-4, "sigma": 10.0}


def predictors(key: jax.Array, window: sp.Window) -> dict[str, sp.Raster]:
    hills, wetness = (
        sp.gaussian_field(subkey, sp.Matern(1.0, scale, smoothness=2.5), window, grid=(200, 120))
        for subkey, scale in zip(jax.random.split(key), (160.0, 70.0), strict=True)
    )
    return {"elev": sp.Raster(80 + 25 * hills.values, x=hills.x, y=hills.y), "wetness": wetness}


def run(output: Path, key: jax.Array) -> None:
    formats = FigureCanvasBase.get_supported_filetypes()
    if output.suffix[1:].lower() not in formats or not output.parent.is_dir():
        raise sp.InputError(
            f"Cannot write {output}. Name a .png, .pdf or .svg file in a folder that exists."
        )

    angle = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    lake = np.c_[700 + 90 * np.cos(angle), 220 + 55 * np.sin(angle) + 25 * np.cos(angle)]
    outline = [(0, 0), (1000, 0), (1000, 470), (820, 600), (130, 600), (0, 420)]
    window = sp.Window.polygon(outline, holes=[lake])
    land_key, tree_key = jax.random.split(key)
    covariates = predictors(land_key, window)
    trend = sp.Formula(
        "elev + wetness", {name: TRUTH[name] for name in ("Intercept", "elev", "wetness")}
    )
    truth = sp.Thomas(trend, kappa=TRUTH["kappa"], sigma=TRUTH["sigma"])
    trees = sp.simulate(tree_key, truth, window, covariates=covariates)
    print(
        f"Grew {len(trees):,} trees in clusters, on {window.area / 1e4:.0f} hectares around a lake."
    )

    started = time.perf_counter()
    fit = sp.fit(
        sp.Thomas("elev + wetness"), trees, sp.MinimumContrast(r_max=60), covariates=covariates
    )
    print(
        f'Fitted sp.Thomas("elev + wetness") in {time.perf_counter() - started:.1f} s, with '
        "compilation.\n"
    )
    intervals = fit.confint()
    rows = [
        [name, *map(figure, (value, fit.params[name], *intervals[name]))]
        for name, value in TRUTH.items()
    ]
    print("\n".join(table(["", "truth", "estimate", "95% low", "95% high"], rows, width=64)))
    absent = [name for name in TRUTH if np.isnan(fit.stderr[name])]
    if absent:
        print(f"Minimum contrast gives no interval for {' and '.join(absent)}.")

    matplotlib.use("agg")
    from spjax.plot.maps import draw_points, draw_raster, panels

    picture, (left, middle, right) = panels(3, window)
    draw_raster(left, covariates["elev"], window, "metres", cmap="terrain")
    draw_raster(middle, fit.predict(), window, "trees per m²")
    draw_points(middle, trees)
    draw_points(right, fit.simulate(jax.random.fold_in(tree_key, 1)))
    for axes, title in zip(
        picture.axes,
        ("Elevation", "Trees and fitted intensity", "A simulation from the fit"),
        strict=False,
    ):
        axes.set_title(title)
    with replacing(output) as draft:
        picture.savefig(draft, dpi=100)
    print(f"\nSaved {output}")
