"""What a model may ask of the data to set the irregular parameters that were left out."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError
from spjax.geometry.pattern import PatternStack, mark_values


class PatternSummary:
    """Lazy summaries of all the patterns in a fit."""

    def __init__(self, groups: Sequence[PatternStack]) -> None:
        self.groups = groups
        self.types = tuple(dict.fromkeys(name for group in groups for name in group.levels or ()))

    @cached_property
    def numbers(self) -> Float[np.ndarray, " n"]:
        """Every numeric mark."""
        return np.concatenate([mark_values(group, None, numeric=True) for group in self.groups])

    def _nearest(self, pair: tuple[str, str] | None) -> Float[np.ndarray, " n"]:
        """Each point's distance to its nearest neighbour, or from one type to another."""
        from scipy.spatial import KDTree

        blocks = [np.zeros(0)]
        same = pair is None or pair[0] == pair[1]
        for pattern in (pattern for group in self.groups for pattern in group):
            a, b = (
                pattern.xy if pair is None else pattern.xy[pattern.marks == pair[k]]
                for k in range(2)
            )
            if len(a) and len(b) > same:
                blocks.append(np.reshape(KDTree(b).query(a, 1 + same)[0], (len(a), -1))[:, -1])
        distances = np.concatenate(blocks)
        if len(distances) == 0:
            between = "" if pair is None else f" of {pair[0]} and {pair[1]}"
            raise InputError(f"There is no pair{between} to estimate a distance from. State it.")
        return distances

    def hard_core(self, pair: tuple[str, str] | None = None) -> float:
        """The least distance times n / (n + 1), which corrects some of its upward bias."""
        distances = self._nearest(pair)
        # Duplicates fit no hard core. They get a tiny one, and the fit's own check names them.
        least = max(distances.min(), 1e-12 * self.groups[0].window.sides.max())
        return float(least) * len(distances) / (len(distances) + 1)

    def spacing(self, share: float) -> float:
        """A quantile of the nearest-neighbour distances that are not zero."""
        distances = self._nearest(None)
        if not distances.any():
            raise InputError("Every point is duplicated. Remove the duplicates.")
        return float(np.quantile(distances[distances > 0], share))
