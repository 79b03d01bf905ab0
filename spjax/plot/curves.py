"""Curves against a parameter or a distance."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from spjax.errors import InputError
from spjax.plot.labels import escaped, legible_ticks

# What fits along one panel's axis, upright and level.
_MOST_LEVELS = 20
_CHARACTERS_ACROSS = 32


def profile_figure(
    values: Mapping[str, np.ndarray],
    objective: np.ndarray,
    chosen: Mapping[str, float],
    label: str,
    given: Axes | None = None,
) -> Figure:
    if given is None:
        figure = plt.figure(figsize=(1 + 4 * len(values), 3.6), layout="constrained")
        panels = list(figure.subplots(1, len(values), sharey=True, squeeze=False)[0])
    elif len(values) > 1:
        raise InputError("This profile has a panel for each parameter. Leave axes out.")
    else:
        figure, *panels = axes_or_new(given)
    heights = np.where(np.isfinite(objective), objective, np.nan)
    for k, (axes, (name, tried)) in enumerate(zip(panels, values.items(), strict=True)):
        highest = np.fmax.reduce(np.moveaxis(heights, k, 0).reshape(len(tried), -1), axis=1)
        axes.plot(tried, highest, marker=".", color="black", linewidth=1)
        axes.axvline(chosen[name], color="tab:red", linestyle="--", linewidth=1)
        axes.set(xlabel=escaped(name), title=escaped(f"highest at {name} = {chosen[name]:.4g}"))
    panels[0].set_ylabel(label)
    return figure


def axes_or_new(axes: Axes | None) -> tuple[Any, Axes]:
    """The user's axes, with their figure; or new ones."""
    if axes is None:
        return plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    if not isinstance(axes, Axes):
        raise InputError("axes must be Matplotlib axes, such as figure.axes[0].")
    return axes.figure, axes


def _axes(name: str, r: np.ndarray, given: Axes | None) -> tuple[Figure, Axes, Any]:
    """Axes for a summary function, and what to take from it: L is drawn less r."""
    figure, axes = axes_or_new(given)
    is_l = name.startswith(("L", "local L"))
    label = name.replace("L", "L(r) − r", 1) if is_l else name
    axes.set(xlabel="r", ylabel=escaped(label))
    axes.margins(x=0)
    return figure, axes, r * is_l


def _fit_past_the_start(axes: Axes, name: str, curves: ArrayLike) -> None:
    """An estimate of g grows without bound near zero, and would flatten all the rest."""
    curves = np.atleast_2d(curves)
    rest = curves[:, curves.shape[1] // 25 :]
    if name.startswith("g") and np.isfinite(rest).any():
        axes.set_ylim(0, 1.25 * max(np.nanmax(rest), 1))


def curve_figure(
    name: str, r: np.ndarray, value: np.ndarray, theory: np.ndarray, given: Axes | None = None
) -> Figure:
    figure, axes, base = _axes(name, r, given)
    rows = np.atleast_2d(value) - base
    lines = axes.plot(r, rows.T, color="black", linewidth=1.2, alpha=max(len(rows) ** -0.5, 0.05))
    lines[0].set_label("estimate")
    axes.plot(
        r,
        np.atleast_2d(theory).mean(axis=0) - base,
        "--",
        color="tab:red",
        linewidth=1,
        label="independent marks" if name.startswith("mark") else "Poisson",
    )
    _fit_past_the_start(axes, name, rows)
    axes.legend(frameon=False)
    return figure


def band_figure(
    names: tuple[str, str],
    x: np.ndarray,
    curves: Any,
    levels: Sequence[str] | None = None,
    given: Axes | None = None,
) -> Figure:
    """`curves` are the estimate, its two limits and a reference."""
    figure, axes = axes_or_new(given)
    draw_band(axes, names, x, curves, levels)
    return figure


def draw_band(
    axes: Axes, names: tuple[str, str], x: np.ndarray, curves: Any, levels: Sequence[str] | None
) -> None:
    value, low, high, reference = curves
    reference = np.broadcast_to(reference, np.shape(value))
    if levels is None and len(x) > 1:
        axes.fill_between(x, low, high, color="0.85")
        axes.plot(x, value, color="black", linewidth=1.2)
        axes.margins(x=0)
        _fit_the_estimate(axes, [value, reference], [low, high])
    else:
        axes.vlines(x, low, high, color="0.5")
        axes.plot(x, value, "o", color="black")
        axes.margins(x=0.2)
    if levels is not None:
        places, labels = legible_ticks(levels, _MOST_LEVELS)
        is_crowded = sum(map(len, labels)) > _CHARACTERS_ACROSS
        axes.set_xticks(np.asarray(x)[places], labels, rotation=90 * is_crowded, parse_math=False)
    style: Any = {"color": "tab:red", "linestyle": "--", "linewidth": 1}
    if np.ptp(reference) > 0:
        axes.plot(x, reference, label="fitted", **style)
        axes.legend(frameon=False)
    else:
        axes.axhline(reference[0], **style)
    axes.set_xlabel(names[0], parse_math=False)
    axes.set_ylabel(names[1], parse_math=False)


def _fit_the_estimate(axes: Axes, lines: Any, band: Any) -> None:
    """A band that flares where there are few data would flatten all the rest."""
    if np.isfinite(band).any() and np.isfinite(lines).any():
        low = min(np.nanmin(lines), np.nanquantile(band[0], 0.15))
        high = max(np.nanmax(lines), np.nanquantile(band[1], 0.85))
        bottom, top = axes.get_ylim()
        if high > low:
            axes.set_ylim(max(bottom, low - (high - low) / 3), min(top, high + (high - low) / 3))


def roc_figure(false: np.ndarray, true: np.ndarray, auc: float) -> Figure:
    figure, axes = plt.subplots(figsize=(4.4, 4.4), layout="constrained")
    axes.plot([0, 1], [0, 1], "--", color="tab:red", linewidth=1)
    axes.plot(false, true, color="black", linewidth=1.2)
    axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", title=f"AUC = {auc:.3f}")
    axes.set(xlabel="share of the other places", ylabel="share of the points")
    return figure


def envelope_figure(
    name: str,
    r: np.ndarray,
    observed: np.ndarray,
    mean: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    band: str,
    p_value: float,
    given: Axes | None = None,
) -> Figure:
    figure, axes, base = _axes(name, r, given)
    axes.fill_between(r, low - base, high - base, color="0.85", label=band)
    axes.plot(r, mean - base, "--", color="0.4", linewidth=1, label="the model's mean")
    axes.plot(r, observed - base, color="black", linewidth=1.2, label="observed")
    outside = (observed < low) | (observed > high)
    if outside.any():
        axes.plot(
            r[outside],
            (observed - base)[outside],
            ".",
            color="tab:red",
            markersize=7,
            markeredgewidth=0,
            alpha=0.5,
            zorder=1.5,
            label="outside",
        )
    _fit_past_the_start(axes, name, [observed, high])
    axes.set_title(f"global test: p = {p_value:.3g}")
    axes.legend(fontsize="small", framealpha=0.6, edgecolor="none")
    return figure


def lurking_figure(
    name: str, levels: np.ndarray, value: np.ndarray, spread: np.ndarray, supposes: str
) -> Figure:
    figure, axes = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    label = f"±2 standard deviations, for {supposes}"
    axes.fill_between(levels, -2 * spread, 2 * spread, color="0.85", label=label)
    axes.axhline(0, color="0.4", linestyle="--", linewidth=1)
    axes.plot(levels, value, color="black", linewidth=1.2)
    axes.set(xlabel=escaped(name), ylabel="cumulative residual")
    axes.margins(x=0)
    axes.legend(frameon=False)
    return figure


def trace_figure(draws: Mapping[str, np.ndarray]) -> Figure:
    figure = plt.figure(figsize=(9, 0.5 + 1.4 * len(draws)), layout="constrained")
    rows = figure.subplots(len(draws), 2, sharey="row", width_ratios=(4, 1), squeeze=False)
    for (path, shape), (name, values) in zip(rows, draws.items(), strict=True):
        path.plot(values.T, linewidth=0.5, alpha=0.7)
        path.set(ylabel=escaped(name), xmargin=0)
        shape.hist(values.ravel(), 40, orientation="horizontal", color="0.6")
        shape.set_xticks([])
    rows[-1, 0].set_xlabel("draw")
    return figure
