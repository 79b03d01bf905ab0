"""A fit at a glance, and maps of risk."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.models.base import Model
from spjax.plot.curves import draw_band
from spjax.plot.maps import draw_points, draw_raster, panels, style_of


def overview_figure(
    model: Model,
    maps: Sequence[tuple[PointPattern, Raster, Raster]],
    curves: Sequence[Any],
    qualifier: str,
) -> Figure:
    """`maps` has one pattern with its trend and its residuals, or nothing.

    `qualifier` ends their titles, and says whether they include a field.
    """
    columns = min(max(len(curves), 2), 4 if len(curves) > 3 else 3)
    rows = math.ceil(len(curves) / columns)
    sides = maps[0][0].window.sides if maps else None
    top = 0 if sides is None else 1 + 4.2 * np.clip(sides[1] / sides[0], 0.3, 1.2)
    heights = [height for height in (top, 2.7 * rows) if height] or [1]
    figure = plt.figure(figsize=(11, sum(heights) + 0.4), layout="constrained")
    parts = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    for pattern, trend, residuals in maps:
        first, second = parts[0].subplots(1, 2)
        draw_points(first, pattern)
        draw_raster(first, trend, pattern.window, "", zorder=0, **style_of(trend, signed=False))
        draw_raster(second, residuals, pattern.window, "", **style_of(residuals, signed=True))
        name = "intensity" if model.point_interaction is None else "activity"
        first.set_title(f"{len(pattern):,} points, on the fitted {name}{qualifier}")
        second.set_title(f"smoothed raw residuals{qualifier}")
    for k, curve in enumerate(curves):
        axes = parts[-1].add_subplot(rows, columns, k + 1)
        lines = curve.value, curve.low, curve.high, curve.theory
        draw_band(axes, (curve.argument, curve.name), curve.r, lines, curve.levels)
    figure.suptitle(model.title)
    return figure


def _widest_log_risk(logs: np.ndarray) -> float:
    """Far from a type's points its log risk is the kernel's tail, which must not set the scale."""
    logs = logs[np.isfinite(logs)]
    if not logs.any():
        return 1.0
    typical = np.quantile(np.abs(logs), 0.95) or 1.0
    return min(typical, max(2 * logs.max(), 1.0), math.log(100))


def risk_figure(
    window: Window, maps: Mapping[str, Raster], p_values: Mapping[str, Raster], label: str
) -> Figure:
    figure, panes = panels(len(maps), window)
    for axes, (name, raster) in zip(panes, maps.items(), strict=True):
        top = _widest_log_risk(raster.values)
        draw_raster(axes, raster, window, label, "both", cmap="RdBu_r", vmin=-top, vmax=top)
        axes.set_title(name, parse_math=False)
        if name not in p_values:
            continue
        of_type = p_values[name]
        styles: Any = {0.025: "solid", 0.975: "dashed"}
        for level, style in styles.items():
            if np.nanmin(of_type.values) < level < np.nanmax(of_type.values):
                axes.contour(
                    of_type.x,
                    of_type.y,
                    of_type.values,
                    [level],
                    colors="k",
                    linestyles=style,
                    linewidths=1,
                )
        keys = [
            Line2D([], [], color="k", linestyle=style, linewidth=1) for style in styles.values()
        ]
        place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.1), "frameon": False}
        axes.legend(keys, ["raised, p < 0.025", "lowered, p < 0.025"], ncols=2, **place)
    return figure
