"""`.plot()` for windows, patterns, rasters and collections."""

import math
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from spjax.errors import InputError, counted
from spjax.geometry.collection import Patterns
from spjax.geometry.pattern import PointPattern, check_window
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.plot.maps import draw_covariate, draw_points, draw_window, panels
from spjax.plot.time import draw_events, pattern_figure

_MOST_PATTERNS = 12


def frame_of(raster: Raster) -> Window:
    x, y = (axis.edges for axis in raster.axes)
    frame = Window.rectangle(x[0], x[-1], y[0], y[-1])
    return frame.with_crs(raster.crs) if raster.crs else frame


def figure_of(subject: Any, axes: Axes | None) -> Figure:
    if not isinstance(axes, Axes | None):
        raise InputError("axes must be Matplotlib axes, such as figure.axes[0].")
    if not isinstance(subject, PointPattern | Raster | Window):
        if axes is not None:
            raise InputError("Many patterns need axes each. Plot one, or leave axes out.")
        return _collection_figure(subject)
    window: Any = (
        frame_of(subject) if isinstance(subject, Raster) else getattr(subject, "window", subject)
    )
    _check_plane(window)
    has_times = isinstance(subject, PointPattern) and subject.times is not None
    if axes is None and has_times:
        return pattern_figure(subject)
    is_new = axes is None
    if axes is None:
        axes = panels(1, window)[1][0]
    if isinstance(subject, Raster):
        draw_covariate(axes, subject, window)
    elif isinstance(subject, PointPattern):
        (draw_events if has_times else draw_points)(axes, subject)
    else:
        draw_window(axes, window).set(
            fill=not axes.collections, facecolor="0.92", edgecolor="black"
        )
    figure: Any = axes.figure
    if is_new and (key := axes.get_legend()):
        _make_room(figure, key)
    return figure


def _make_room(figure: Figure, key: Legend) -> None:
    """Enlarge a figure for a key of many types. It has half an inch to spare already."""
    width, height = np.divide(key.get_window_extent().size, figure.dpi)
    figure.set_figwidth(max(figure.get_figwidth(), width + 1))
    figure.set_figheight(figure.get_figheight() + max(height - 0.5, 0))


def _check_plane(window: Window) -> None:
    if check_window(window).dimension != 2:
        raise InputError("A plot needs a plane window.")


def rasters_figure(rasters: Mapping[str, Raster]) -> Figure:
    window = frame_of(next(iter(rasters.values())))
    figure, panes = panels(len(rasters), window)
    for axes, (title, raster) in zip(panes, rasters.items(), strict=True):
        draw_covariate(axes, raster, window)
        axes.set_title(title, parse_math=False)
    return figure


def _collection_figure(patterns: Patterns) -> Figure:
    """Those shown are spread evenly through the collection, and share one key."""
    if not len(patterns):
        raise InputError("There are no patterns to plot.")
    shown = np.unique(np.linspace(0, len(patterns) - 1, _MOST_PATTERNS).round().astype(int))
    for k in shown:
        _check_plane(patterns[k].window)
    columns = min(len(shown), 4)
    rows = math.ceil(len(shown) / columns)
    figure = plt.figure(figsize=(3 * columns, 3 * rows + 0.8), layout="constrained")
    names = getattr(patterns, "names", range(len(patterns)))
    handles: Any = []
    for place, k in enumerate(shown):
        axes = figure.add_subplot(rows, columns, place + 1)
        draw_points(axes, patterns[k], shrink=0.4)
        axes.set_title(
            f"{names[k]}: {counted(len(patterns[k]), 'point')}", fontsize=10, parse_math=False
        )
        axes.tick_params(labelsize=7)
        key = axes.get_legend()
        if key is not None and patterns[k].levels:
            handles = key.legend_handles
            key.remove()
    if handles:
        below = "outside lower center"
        _make_room(
            figure, figure.legend(handles=handles, loc=below, ncols=2 * columns, frameon=False)
        )
    if len(shown) < len(patterns):
        figure.suptitle(f"{len(shown)} of {len(patterns):,} patterns")
    return figure
