"""Held-out log likelihoods, by spatial block."""

from dataclasses import dataclass, field

import numpy as np

from spjax.errors import InputError
from spjax.geometry.raster import Raster


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Log likelihoods of blocks, each under a fit to the rest. Higher is better.

    Attributes:
        total: the sum over the blocks that could be scored.
        blocks: each block's, summed over any replicates, and NaN outside the window.

    Example:
        >>> held_out = sp.cross_validate(fit, folds=2)
        >>> bool(np.isclose(held_out.total, held_out.blocks.values.sum()))
        True
    """

    total: float
    blocks: Raster = field(repr=False)

    def gain_over(self, other: "HeldOut") -> tuple[float, float]:
        """How much better this model predicts the held-out blocks than another does.

        Args:
            other: the other model's result, with the same points, border and blocks.

        Returns:
            This total less the other's, and its standard error if blocks are independent.

        Example:
            >>> constant = sp.cross_validate(sp.fit(sp.Poisson("1"), trees), folds=2)
            >>> gain, error = sp.cross_validate(fit, folds=2).gain_over(constant)
            >>> gain > 0
            True
        """
        ours = self.blocks
        theirs = other.blocks
        if not (
            np.array_equal(ours.missing, theirs.missing)
            and np.array_equal(np.r_[ours.x, ours.y], np.r_[theirs.x, theirs.y])
        ):
            raise InputError(
                "The two have different blocks. Use the same window, border and blocks=."
            )
        gains = (ours.values - theirs.values)[~ours.missing]
        return float(gains.sum()), float(gains.std(ddof=1) * np.sqrt(len(gains)))
