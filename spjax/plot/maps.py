"""Windows, patterns and rasters, drawn to scale."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from shapely.plotting import patch_from_polygon

from spjax.geometry import systems
from spjax.geometry.maps import pixel_axes
from spjax.geometry.pattern import PatternStack, PointPattern, type_codes
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.models.base import Model
from spjax.plot.labels import escaped, legible_ticks, shortened

MAX_ROWS = 6
_MOST_MARKERS = 50_000
_MOST_KEYS = 60  # the colours then repeat
_MOST_TICKS = 16  # beside a map of categories
_SAFE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"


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
    if window.crs is not None:
        axes.set_xlabel(
            f"{systems.unit_of(window.crs)}s; {systems.name_of(window.crs)}", fontsize="small"
        )
    return outline


def draw_raster(
    axes: Axes, raster: Raster, window: Window, label: str, extend: str = "neither", **style: Any
) -> Any:
    x, y = raster.axes
    style = {"cmap": "YlGn", **style}
    mesh = axes.pcolormesh(x.edges, y.edges, raster.values, rasterized=True, **style)
    mesh.set_clip_path(draw_window(axes, window))
    # An inset keeps the key as tall as the map, whatever the window's shape.
    inset = axes.inset_axes((1.02, 0, 0.035, 1))
    return plt.colorbar(mesh, cax=inset, label=escaped(label), extend=extend)


def draw_points(axes: Axes, pattern: PointPattern, *, shrink: float = 1.0) -> None:
    size = float(np.clip(3000 * shrink / max(len(pattern), 1), 0.8, 14))
    draw_window(axes, pattern.window)
    levels = pattern.levels or ()
    colours = type_colours(len(levels))
    marks: Any = pattern.marks
    code = type_codes(PatternStack.of([pattern]), levels) if levels else None
    handles = [
        Line2D([], [], marker="o", linestyle="", color=colour, label=escaped(shortened(name)))
        for name, colour in zip(levels[:_MOST_KEYS], colours, strict=False)
    ]
    if len(levels) > _MOST_KEYS:
        handles.append(Line2D([], [], linestyle="", label=f"and {len(levels) - _MOST_KEYS:,} more"))
    if len(pattern) > _MOST_MARKERS:
        _draw_as_pixels(axes, pattern, None if code is None else colours[code])
    elif code is not None:
        order = np.argsort(-np.bincount(code)[code], kind="stable")  # rare types on top
        axes.scatter(
            *pattern.xy[order].T, s=max(1.6 * size, 2.5), c=colours[code[order]], linewidths=0
        )
    elif marks is not None and len(pattern) and np.ptp(marks) > 0:
        handles = _draw_sizes(axes, pattern.xy, marks, 12 * size)
    else:
        axes.scatter(*pattern.xy.T, s=size, color="black", linewidths=0)
    if handles:
        place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.12), "frameon": False}
        columns = min(len(handles), 4 if len(handles) <= 20 else 7)
        axes.legend(handles=handles, fontsize="small", ncols=columns, columnspacing=0.8, **place)


def type_colours(count: int) -> np.ndarray:
    """The first seven are Okabe and Ito's, which the colour-blind can tell apart."""
    if count <= len(_SAFE):
        return to_rgba_array(_SAFE)[:count]
    maps = [plt.get_cmap(name)(np.arange(20)) for name in ("tab20", "tab20b", "tab20c")]
    return np.resize(np.vstack([maps[0][::2], maps[0][1::2], *maps[1:]]), (count, 4))


def _draw_sizes(axes: Axes, xy: np.ndarray, marks: np.ndarray, largest: float) -> list[Any]:
    """Circles whose area follows the mark. Negative ones are blue."""
    scale = largest / np.abs(marks).max()
    colours: Any = np.where(marks < 0, _SAFE[0], "black")
    axes.scatter(
        *xy.T, s=scale * np.abs(marks), facecolors="none", edgecolors=colours, linewidths=0.6
    )
    ticks = np.asarray(MaxNLocator(5).tick_values(marks.min(), marks.max()))
    style: Any = {"marker": "o", "linestyle": "", "fillstyle": "none", "markeredgewidth": 0.6}
    return [
        Line2D(
            [],
            [],
            markersize=math.sqrt(scale * abs(tick)),
            color=_SAFE[0] if tick < 0 else "black",
            label=f"{tick:g}",
            **style,
        )
        for tick in ticks[(ticks != 0) & (ticks >= marks.min()) & (ticks <= marks.max())]
    ]


def _draw_as_pixels(axes: Axes, pattern: PointPattern, colours: np.ndarray | None) -> None:
    """Each pixel has the colour of one of its points, and is darker the more it has."""
    x, y = pixel_axes(pattern.window, None)
    x, y = pixel_axes(pattern.window, (2 * len(x), 2 * len(y)))
    pixel = y.locate(pattern.xy[:, 1]) * len(x) + x.locate(pattern.xy[:, 0])
    counts = np.bincount(pixel, minlength=len(x) * len(y))
    image = np.zeros((len(counts), 4))
    image[pixel] = 0 if colours is None else colours
    image[:, 3] = np.minimum(counts / np.quantile(counts[counts > 0], 0.99), 1) ** (
        1 if colours is None else 0.4
    )
    extent: Any = pattern.window.bounds
    axes.imshow(image.reshape(len(y), len(x), 4), origin="lower", extent=extent, zorder=2)


def style_of(raster: Raster, *, signed: bool) -> dict[str, Any]:
    top = np.nanmax(np.abs(raster.values)) or 1
    if signed:
        return {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
    # A flat map takes a middling colour, on which points can be seen.
    return {"vmin": 0, "vmax": max(1.1 * top, 2 * np.nanmin(raster.values))}


def map_figure(
    raster: Raster, pattern: PointPattern, label: str, *, signed: bool = False
) -> Figure:
    figure, (axes,) = panels(1, pattern.window)
    draw_raster(axes, raster, pattern.window, label, **style_of(raster, signed=signed))
    draw_points(axes, pattern)
    return figure


def fit_figure(
    model: Model, rows: Sequence[tuple[PointPattern, Raster, Raster]], total: int, qualifier: str
) -> Figure:
    figure, axes = panels(3 * len(rows), rows[0][0].window)
    fitted = "fitted intensity" if model.point_interaction is None else "fitted activity"
    below = qualifier.replace(", ", ",\n")
    for k, (pattern, trend, residuals) in enumerate(rows):
        first, second, third = axes[3 * k : 3 * k + 3]
        draw_points(first, pattern)
        draw_raster(second, trend, pattern.window, "", **style_of(trend, signed=False))
        draw_raster(third, residuals, pattern.window, "", **style_of(residuals, signed=True))
        titles = f"{len(pattern):,} points", fitted + below, "smoothed raw residuals" + below
        for panel, title in zip((first, second, third), titles, strict=True):
            panel.set_title(title)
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
    for panel, raster, colours in zip(axes[1:], (mean, width), ("YlGn", "Purples"), strict=True):
        top = np.nanquantile(raster.values, 0.995)
        draw_raster(panel, raster, window, "", vmin=0, vmax=1.1 * top, cmap=colours)
    titles = f"{len(pattern):,} points", f"posterior mean {name}", "width of its 95% interval"
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title)
    figure.suptitle(model.title)
    return figure


def draw_covariate(axes: Axes, raster: Raster, window: Window) -> None:
    """Numbers of both signs are red and blue about zero, and categories have their names."""
    step = slice(None, None, 1 + max(raster.values.shape) // 1500)
    values = np.where(raster.missing, np.nan, raster.values)[step, step]
    thinned = Raster(values, x=raster.x[step], y=raster.y[step])
    style: dict[str, Any] = {"cmap": "viridis"}
    if raster.levels is not None:
        colours = ListedColormap(type_colours(len(raster.levels)))
        style = {"cmap": colours, "vmin": -0.5, "vmax": len(raster.levels) - 0.5}
    elif np.isfinite(values).any() and 0.2 < -np.nanmin(values) / (np.nanmax(values) or 1) < 5:
        style = style_of(thinned, signed=True)
    key = draw_raster(axes, thinned, window, "", **style)
    if raster.levels is not None:
        places, labels = legible_ticks(raster.levels, _MOST_TICKS)
        key.set_ticks(places, labels=labels, parse_math=False)


def covariate_figure(rasters: Mapping[str, Raster], window: Window) -> Figure:
    figure, panes = panels(min(len(rasters), 3 * MAX_ROWS), window)
    for axes, (name, whole) in zip(panes, rasters.items(), strict=False):
        draw_covariate(axes, whole.extended_to(window), window)
        axes.set_title(name, parse_math=False)
    return figure
