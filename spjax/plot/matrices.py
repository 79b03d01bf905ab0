"""Pictures of pairs of types."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from spjax.plot.labels import legible_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 96  # which fit along the largest map


def heat_map(
    values: Float[np.ndarray, "panels types types"],
    types: Sequence[str],
    label: str,
    titles: Sequence[str] = ("",),
    marked: Bool[np.ndarray, "panels types types"] | None = None,
) -> "Figure":
    """Red is more and blue is less than none. Grey has no value, and a dot is `marked`."""
    import matplotlib.pyplot as plt

    places, labels = legible_ticks(types, _MOST_LABELS)
    side = np.clip(2.5 + 0.18 * len(types), 4, 12)
    side += 0.08 * max(0, max(map(len, labels), default=0) - 12)  # inches a character, at 9 points
    size = (side * len(values) + 1.2, side)
    figure, axes = plt.subplots(1, len(values), figsize=size, layout="constrained", squeeze=False)
    sizes = np.abs(values[np.isfinite(values)])
    limit = (np.quantile(sizes, 0.95) if sizes.any() else 0) or sizes.max(initial=0) or 1
    colours = plt.get_cmap("RdBu_r").with_extremes(bad="0.75")
    image: Any = None
    for k, (ax, title) in enumerate(zip(axes[0], titles, strict=True)):
        image = ax.imshow(values[k].clip(-2 * limit, 2 * limit), colours, vmin=-limit, vmax=limit)
        font = 9 if len(types) <= 35 else 7
        ax.set_xticks(places, labels, rotation=90, fontsize=font, parse_math=False)
        ax.set_yticks(places, labels, fontsize=font, parse_math=False)
        ax.set_title(title, parse_math=False)
        if marked is not None:
            ax.plot(*np.nonzero(marked[k])[::-1], "o", color="k", mec="w", mew=0.5, markersize=3.5)
    if marked is not None and marked.any():
        figure.supxlabel("a dot marks a q-value under 0.05", fontsize="small")
    figure.colorbar(image, ax=axes, shrink=0.7, extend="both").set_label(label, parse_math=False)
    return figure


def path_figure(
    strengths: np.ndarray,
    logs: Float[np.ndarray, "pairs strengths"],
    score: Float[np.ndarray, "..."],
    error: Float[np.ndarray, "..."],
    best: float,
) -> "Figure":
    """Each log factor along a lasso's path, and the held-out score."""
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.plot(strengths, logs.T, linewidth=0.8)
    left.set_ylabel("log γ")
    right.errorbar(strengths, score - score.max(), error, fmt="o-", color="k", markersize=3)
    right.set_ylabel("held-out log pseudolikelihood, less the best")
    for ax in (left, right):
        ax.axvline(best, color="0.4", linestyle=":")
        ax.set(xscale="log", xlabel="strength of the penalty")
    return figure
