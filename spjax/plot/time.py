"""Patterns, fits, residuals and forecasts in space and time."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float
from matplotlib import colors, dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spjax.geometry.pattern import PatternStack, PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.time.period import Period
from spjax.geometry.window import Window
from spjax.models.base import Model
from spjax.models.time.hawkes import Hawkes
from spjax.plot.curves import axes_or_new, draw_band
from spjax.plot.labels import escaped
from spjax.plot.maps import draw_points, draw_raster, draw_window

_MOST_MARKERS = 50_000
_BLUE = "#0072B2"
_ORANGE = "#D55E00"
_KOLMOGOROV = 1.358  # the 95% point of a Brownian bridge's greatest size


def _on_axis(period: Period, times: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return times if period.origin is None else dates.date2num(period.dates(times))


def _label_times(axis: Any, period: Period) -> None:
    if period.origin is None:
        return axis.set_label_text("time")
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _figure(count: int) -> tuple[Figure, list[Axes]]:
    columns = min(count, 3) if count != 4 else 2
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(5.4 * columns, 4.4 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _draw_counts(axes: Axes, pattern: Any, edges: np.ndarray) -> None:
    counts = np.histogram(pattern.times, edges)[0]
    axes.stairs(counts, _on_axis(pattern.period, edges), fill=True, color="0.8", label="observed")
    unit = "units of time" if pattern.period.origin is None else "days"
    axes.set_ylabel(f"events in each {edges[1] - edges[0]:.3g} {unit}")
    axes.margins(x=0)
    _label_times(axes.xaxis, pattern.period)


def draw_events(axes: Axes, pattern: Any) -> None:
    """Coloured by time, unless they have marks to show, or are too many."""
    if pattern.marks is not None or len(pattern) > _MOST_MARKERS:
        return draw_points(axes, pattern)
    draw_window(axes, pattern.window)
    low, high = _on_axis(pattern.period, np.array(pattern.period))
    size = float(np.clip(6000 / max(len(pattern), 1), 1.5, 18))
    shades = _on_axis(pattern.period, pattern.times)
    points = axes.scatter(*pattern.xy.T, s=size, c=shades, vmin=low, vmax=high, linewidths=0)
    key = plt.colorbar(points, cax=axes.inset_axes((1.02, 0, 0.035, 1)))
    _label_times(key.ax.yaxis, pattern.period)


def pattern_figure(pattern: Any) -> Figure:
    figure, (left, right) = _figure(2)
    draw_events(left, pattern)
    steps = int(np.clip(len(pattern) ** 0.6, 8, 80))
    _draw_counts(right, pattern, np.linspace(pattern.period[0], pattern.period[1], steps + 1))
    return figure


def _draw_rate(axes: Axes, raster: Raster, window: Window, label: str) -> None:
    """On a log scale, if it spans several orders of magnitude."""
    values = raster.values[raster.values > 0]
    style: dict[str, Any] = {}
    if len(values) and values.max() > 20 * np.quantile(values, 0.1):
        style["norm"] = colors.LogNorm(max(np.quantile(values, 0.01), values.max() / 1e4))
    elif len(values) and np.ptp(values) < 1e-6 * values.max():
        style = {"vmin": 0, "vmax": 2 * values.max()}
    key = draw_raster(axes, raster, window, label, **style)
    if "norm" in style:
        key.ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        key.ax.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        key.ax.yaxis.set_minor_locator(ticker.NullLocator())


def fit_figure(
    model: Model,
    pattern: PointPattern,
    trend: Raster,
    edges: np.ndarray,
    expected: Mapping[str, np.ndarray],
    curves: Sequence[Any],
) -> Figure:
    is_hawkes = isinstance(model, Hawkes)
    figure, panes = _figure(2 + is_hawkes + len(curves))
    _draw_rate(panes[0], trend, pattern.window, f"{next(iter(expected))} over the period")
    draw_points(panes[0], pattern, shrink=0.6)
    _draw_counts(panes[1], pattern, edges)
    period: Any = pattern.period
    middles = _on_axis(period, (edges[1:] + edges[:-1]) / 2)
    for (name, counts), colour in zip(expected.items(), (_BLUE, _ORANGE), strict=False):
        panes[1].plot(middles, counts, color=colour, label=name)
    panes[1].margins(y=0.2)
    panes[1].legend(frameon=False, ncols=3, loc="upper center", fontsize="small")
    if is_hawkes:
        _draw_kernels(panes[2], model, pattern)
    for axes, curve in zip(panes[2 + is_hawkes :], curves, strict=True):
        lines = curve.value, curve.low, curve.high, curve.theory
        draw_band(axes, (curve.argument, curve.name), curve.r, lines, curve.levels)
    figure.suptitle(model.title)
    return figure


def _draw_kernels(axes: Axes, model: Hawkes, pattern: Any) -> None:
    limits = pattern.window.sides.max(), pattern.period.length
    twin = axes.twiny()
    each = (axes, model.space, "distance", _BLUE), (twin, model.time, "lag", _ORANGE)
    for (panel, kernel, name, colour), limit in zip(each, limits, strict=True):
        at = np.linspace(0, min(1.2 * float(kernel.quantile(np.array(0.95))), limit), 200)
        panel.plot(at, np.asarray(kernel.within(at)), color=colour)
        panel.set_xlabel(f"{name} from the parent", color=colour)
        panel.margins(x=0)
    axes.set(ylabel="share of offspring within", ylim=(0, 1.02))


def ratio_figure(
    r: np.ndarray,
    lags: np.ndarray,
    value: np.ndarray,
    reference: np.ndarray,
    label: str,
    given: Axes | None,
) -> Figure:
    figure, axes = axes_or_new(given)
    with np.errstate(all="ignore"):
        ratio = np.where(reference > 0, value / reference, np.nan)
        logs = np.abs(np.log(ratio))
    most = math.exp(max(logs[np.isfinite(logs)].max(initial=0), 0.1))
    norm = colors.LogNorm(1 / most, most)
    mesh = axes.pcolormesh(
        r, lags, ratio.clip(1 / most).T, norm=norm, cmap="RdBu_r", shading="nearest"
    )
    ticks = [float(f"{tick:.2g}") for tick in most ** np.linspace(-0.95, 0.95, 5)]
    key = figure.colorbar(mesh, ax=axes, label=escaped(label), ticks=ticks, format="%g")
    key.ax.yaxis.set_minor_locator(ticker.NullLocator())
    axes.set(xlabel="distance", ylabel="lag")
    return figure


def envelope_figure(envelope: Any, band: str, given: Axes | None) -> Figure:
    """The data over the simulations' mean, with a mark wherever they leave the band."""
    r, lags, observed = envelope.r, envelope.lags, envelope.observed
    figure, axes = axes_or_new(given)
    ratio_figure(r, lags, observed, envelope.mean, f"{envelope.name} / mean of simulations", axes)
    for is_out, marker in ((observed > envelope.high, "+"), (observed < envelope.low, "_")):
        row, column = np.nonzero(is_out)
        axes.scatter(r[row], lags[column], marker=marker, color="black", s=16, linewidths=0.8)
    axes.set_title(f"+ and − are outside the {band}\np = {envelope.p_value:.3g}", fontsize=10)
    return figure


def rescaled_figure(times: np.ndarray, total: float, p_value: float) -> Figure:
    figure, (left, right) = _figure(2)
    count = len(times)
    some = np.unique(np.linspace(0, count - 1, 5000).astype(int))
    half = _KOLMOGOROV * math.sqrt(count)
    left.axhspan(-half, half, color="0.9", label="95% band")
    left.axhline(0, color="0.4", linewidth=0.8)
    left.plot(times[some], some + 1 - times[some] * count / total, color=_BLUE)
    left.set(xlabel="expected number of events", ylabel="observed less expected", xlim=(0, total))
    left.margins(y=0.15)
    left.legend(frameon=False, loc="upper right")
    expected = -np.log1p(-(some + 0.5) / count)
    right.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    right.plot(expected, np.sort(np.diff(times, prepend=0))[some], ".", color=_BLUE, markersize=4)
    right.set(xlabel="exponential quantile", ylabel="rescaled gap", title=f"p = {p_value:.3g}")
    return figure


def forecast_figure(mean: Raster, patterns: PatternStack, level: float) -> Figure:
    figure, (left, right) = _figure(2)
    _draw_rate(left, mean, patterns.window, "expected events per unit area")
    period: Any = patterns.period
    edges = np.linspace(period[0], period[1], 61)
    bins = np.arange(len(patterns) + 1), edges
    running = np.histogram2d(patterns.owner, np.asarray(patterns.times), bins)[0].cumsum(axis=1)
    running = np.pad(running, [(0, 0), (1, 0)])
    at = _on_axis(period, edges)
    for share, shade in ((level, 0.2), (0.5, 0.35)):
        low, high = np.quantile(running, [(1 - share) / 2, (1 + share) / 2], axis=0)
        right.fill_between(
            at, low, high, color=_BLUE, alpha=shade, linewidth=0, label=f"{share:.0%}"
        )
    right.plot(at, running.mean(axis=0), color="black", label="mean")
    right.set_ylabel("events since the data ended")
    right.margins(x=0)
    right.legend(frameon=False, loc="upper left")
    _label_times(right.xaxis, period)
    return figure
