"""Held-out log likelihoods, by spatial block."""

from dataclasses import dataclass, field

import numpy as np

from spjax.errors import InputError
from spjax.geometry.raster import Raster


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Log likelihoods of blocks, each under a fit to the rest. Higher is better.

    Attributes:
        blocks: each block's, summed over any replicates, and NaN outside the window.
    """

    total: float
    blocks: Raster = field(repr=False)

    def gain_over(self, other: "HeldOut") -> tuple[float, float]:
        """This total less another model's, and its standard error if blocks are independent."""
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
