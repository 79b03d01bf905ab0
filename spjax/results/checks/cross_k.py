"""The K function of every pair of types, in every pattern."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError, check_number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class CrossK:
    """What `sp.cross_k` returns.

    Attributes:
        types: the types, in the order of the arrays' axes.
        names: the patterns' names.
        r: the distances.
        value: K, with shape (patterns, from, to, r). It is NaN where a type is absent, and for a
            type with itself where it has one point.
        density: the ordered pairs of points over the window's area, by pattern and pair of types.
            Times πr², it is the number of close pairs that chance would give.

    Example:
        >>> pairs = sp.cross_k([species], [0.5, 1.0])
        >>> pairs.types, pairs.value.shape
        (('ash', 'oak'), (1, 2, 2, 2))
    """

    types: tuple[str, ...]
    names: tuple[Any, ...] = field(repr=False)
    r: Float[np.ndarray, " r"] = field(repr=False)
    value: Float[np.ndarray, "patterns types types r"] = field(repr=False)
    density: Float[np.ndarray, "patterns types types"] = field(repr=False)

    @property
    def l_function(self) -> Float[np.ndarray, "patterns types types r"]:
        """√(K / π), which is r for independent types."""
        return np.sqrt(self.value / math.pi)

    @property
    def pair_correlation(self) -> Float[np.ndarray, "patterns types types r"]:
        """The mean of g over the ring from each distance down to the one before, or to zero."""
        area = math.pi * np.diff(self.r**2, prepend=0)
        return np.diff(self.value, prepend=0) / np.where(area > 0, area, np.nan)

    @property
    def pooled(self) -> Float[np.ndarray, "types types r"]:
        """K over all the patterns, each weighted by its `density`."""
        weight = self.density[..., None] * ~np.isnan(self.value)
        total = weight.sum(axis=0)
        return (weight * np.nan_to_num(self.value)).sum(axis=0) / np.where(total > 0, total, np.nan)

    def to_frame(self) -> "pd.DataFrame":
        """The estimates, as a long table.

        Returns:
            A DataFrame with the columns `pattern`, `from`, `to`, `r`, `K`, `L` and `g`.

        Example:
            >>> sp.cross_k([species], [0.5, 1.0]).to_frame().shape
            (8, 7)
        """
        import pandas as pd

        axes: Any = [self.names, self.types, self.types, self.r]
        index = pd.MultiIndex.from_product(axes, names=["pattern", "from", "to", "r"])
        columns = {"K": self.value, "L": self.l_function, "g": self.pair_correlation}
        return pd.DataFrame(
            {name: column.ravel() for name, column in columns.items()}, index
        ).reset_index()

    def plot(self, r: float | None = None) -> "Figure":
        """A heat map of the pooled K over πr², on a log scale. Red pairs lie closer than chance.

        Args:
            r: one of the distances. By default it is the largest.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = sp.cross_k([species], [0.5, 1.0]).plot()
        """
        from spjax.plot.matrices import heat_map

        r = float(self.r[-1] if r is None else check_number("r", r))
        if not np.isclose(self.r, r).any():
            raise InputError(
                f"r must be one of the distances, from {self.r[0]:g} to {self.r[-1]:g}."
            )
        with np.errstate(divide="ignore"):
            logs = np.log2(self.pooled[..., np.argmin(np.abs(self.r - r))] / (math.pi * r**2))
        return heat_map(logs[None], self.types, "log₂ of K / πr²", [f"Pairs within {r:g}"])
