"""Windows, patterns and rasters, drawn to scale."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from shapely.plotting import patch_from_polygon

from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.models.base import Model

MAX_ROWS = 6
_MARKERS = "o^sDvP"


def panels(count: int, window: Window, columns: int = 3) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes of the window's shape."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    height = 4.4 * np.clip(window.sides[1] / window.sides[0], 0.3, 1.2)
    figure = plt.figure(figsize=(5.8 * columns, (height + 0.9) * rows), layout="compressed")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def draw_window(axes: Axes, window: Window) -> Any:
    outline = patch_from_polygon(
        shapely.MultiPolygon(shapely.get_parts(window.to_shapely()).tolist()),
        fill=False,
        linewidth=0.8,
    )
    axes.add_patch(outline)
    margin = 0.01 * window.sides.max()
    xmin, xmax, ymin, ymax = window.frame(margin).bounds
    axes.set(xlim=(xmin, xmax), ylim=(ymin, ymax), aspect="equal", frame_on=False)
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.locator_params(nbins=5)
    return outline


def draw_raster(axes: Axes, raster: Raster, window: Window, label: str, **style: Any) -> Any:
    x, y = raster.axes
    style = {"cmap": "YlGn", **style}
    mesh = axes.pcolormesh(x.edges, y.edges, raster.values, rasterized=True, **style)
    mesh.set_clip_path(draw_window(axes, window))
    return plt.colorbar(mesh, ax=axes, label=label)


def draw_points(axes: Axes, pattern: PointPattern) -> None:
    size = float(np.clip(3000 / max(len(pattern), 1), 0.8, 14))
    draw_window(axes, pattern.window)
    if pattern.levels is None or len(pattern.levels) > 12:
        axes.scatter(*pattern.xy.T, s=size, color="black", linewidths=0)
        return
    for k, level in enumerate(pattern.levels):
        own = pattern.xy[pattern.marks == level]
        marker = _MARKERS[k % len(_MARKERS)]
        axes.scatter(*own.T, s=size, marker=marker, linewidths=0, label=level.replace("$", r"\$"))
    axes.legend(fontsize="small", markerscale=math.sqrt(20 / size))


def _style(raster: Raster, *, signed: bool) -> dict[str, Any]:
    top = np.nanmax(np.abs(raster.values)) or 1
    return (
        {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if signed else {"vmin": 0, "vmax": 1.1 * top}
    )


def map_figure(
    raster: Raster, pattern: PointPattern, label: str, *, signed: bool = False
) -> Figure:
    figure, (axes,) = panels(1, pattern.window)
    draw_raster(axes, raster, pattern.window, label, **_style(raster, signed=signed))
    draw_points(axes, pattern)
    return figure


def fit_figure(
    model: Model, rows: Sequence[tuple[PointPattern, Raster, Raster]], total: int
) -> Figure:
    figure, axes = panels(3 * len(rows), rows[0][0].window)
    fitted = "fitted intensity" if model.point_interaction is None else "fitted activity"
    for k, (pattern, trend, residuals) in enumerate(rows):
        first, second, third = axes[3 * k : 3 * k + 3]
        draw_points(first, pattern)
        draw_raster(second, trend, pattern.window, "", **_style(trend, signed=False))
        draw_raster(third, residuals, pattern.window, "", **_style(residuals, signed=True))
        titles = f"{len(pattern):,} points", fitted, "smoothed raw residuals"
        for own, title in zip((first, second, third), titles, strict=True):
            own.set_title(title)
    figure.suptitle(model.title + f": {len(rows)} of {total} patterns" * (total > len(rows)))
    return figure


def posterior_figure(
    model: Model,
    pattern: PointPattern,
    region: Window | None,
    mean: Raster,
    low: Raster,
    high: Raster,
) -> Figure:
    window = region or pattern.window
    name = "intensity" if model.point_interaction is None else "activity"
    figure, axes = panels(3, window)
    draw_points(axes[0], pattern)
    width = Raster(high.values - low.values, x=mean.x, y=mean.y)
    for own, raster, colours in zip(axes[1:], (mean, width), ("YlGn", "Purples"), strict=True):
        top = np.nanquantile(raster.values, 0.995)
        draw_raster(own, raster, window, "", vmin=0, vmax=1.1 * top, cmap=colours)
    titles = f"{len(pattern):,} points", f"posterior mean {name}", "width of its 95% interval"
    for own, title in zip(axes, titles, strict=True):
        own.set_title(title)
    figure.suptitle(model.title)
    return figure


def covariate_figure(rasters: Mapping[str, Raster], window: Window) -> Figure:
    figure, panes = panels(min(len(rasters), 3 * MAX_ROWS), window)
    for axes, (name, whole) in zip(panes, rasters.items(), strict=False):
        own = whole.extended_to(window)
        style = {"cmap": "cividis"}
        step = slice(None, None, 1 + max(own.values.shape) // 1500)
        values = np.where(own.missing, np.nan, own.values)[step, step]
        if own.levels is not None:
            colours = plt.get_cmap("tab10" if len(own.levels) <= 10 else "turbo", len(own.levels))
            style = {"cmap": colours, "vmin": -0.5, "vmax": len(own.levels) - 0.5}
        key = draw_raster(axes, Raster(values, x=own.x[step], y=own.y[step]), window, "", **style)
        if own.levels is not None:
            key.set_ticks(range(len(own.levels)), labels=own.levels, parse_math=False)
        axes.set_title(name, parse_math=False)
    return figure
