"""Curves against a parameter or a distance."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure


def profile_figure(
    values: Mapping[str, np.ndarray], objective: np.ndarray, chosen: Mapping[str, float], label: str
) -> Figure:
    figure = plt.figure(figsize=(1 + 4 * len(values), 3.6), layout="constrained")
    heights = np.where(np.isfinite(objective), objective, np.nan)
    panels = figure.subplots(1, len(values), sharey=True, squeeze=False)[0]
    for k, (axes, (name, tried)) in enumerate(zip(panels, values.items(), strict=True)):
        highest = np.fmax.reduce(np.moveaxis(heights, k, 0).reshape(len(tried), -1), axis=1)
        axes.plot(tried, highest, marker=".", color="black", linewidth=1)
        axes.axvline(chosen[name], color="tab:red", linestyle="--", linewidth=1)
        axes.set(xlabel=name, title=f"highest at {name} = {chosen[name]:.4g}")
    panels[0].set_ylabel(label)
    return figure
