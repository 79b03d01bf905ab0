"""The first step of a two-step fit to padded points, as the criteria need it in compiled code."""

import math
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from spjax._jax.arrays import as_constants
from spjax.geometry.pairs.blocks import Spacing
from spjax.geometry.pairs.padded import PaddedTranslation, padded_histogram
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.inference.second_order.criteria import STEPS
from spjax.inference.second_order.lattice import REFINEMENTS, PairLattice
from spjax.numerics.fft import Fields
from spjax.numerics.ragged import tally


class PairRegion:
    """What the host lays out once, for pairs up to `reach` apart."""

    def __init__(self, quadrature: Quadrature, reach: float) -> None:
        self.quadrature = quadrature
        self.reach = reach
        self.region = quadrature.tiling.region()

    @cached_property
    def translation(self) -> PaddedTranslation:
        return PaddedTranslation(self.region, self.reach)

    @cached_property
    def lattice(self) -> PairLattice:
        """The intensity is not yet known, so if it varies, the cells are as many as the tiles."""
        tiling = self.quadrature.tiling
        least = 0 if self.quadrature.predictors.is_constant else tiling.index.size
        lattices = (PairLattice(self.quadrature, self.reach, times) for times in REFINEMENTS)
        while math.prod((lattice := next(lattices)).shape) < least and not lattice.is_finest:
            pass
        return lattice


class PaddedPilot(NamedTuple):
    """One pattern under its fitted trend.

    Attributes:
        xy: from the lower corner of the tiles' frame.
        at_points, on_tiles: the intensity.
    """

    host: PairRegion
    xy: Float[Array, "n 2"]
    used: Bool[Array, " n"]
    at_points: Float[Array, " n"]
    on_tiles: Float[Array, "1 tiles"]
    r_max: Float[Array, ""]

    @property
    def area(self) -> Float[Array, " tiles"]:
        return as_constants(self.host.quadrature.tiling.area)

    @property
    def points(self) -> Float[Array, ""]:
        return self.used.sum().astype(float)

    def histogram(
        self, weight: Float[Array, " n"] | float, *, rooted: bool, translated: bool
    ) -> Float[Array, "1 1 steps"]:
        """`pair_histogram`, on rings up to `r_max` that are even, or whose roots are."""
        step = (jnp.sqrt(self.r_max) if rooted else self.r_max) / STEPS
        spacing = Spacing(step, step, STEPS, rooted)  # pyright: ignore[reportArgumentType]

        def binned(distance: Array, weight: Array) -> Array:
            return tally(spacing.ring(distance), weight, STEPS)

        translation = self.host.translation if translated else None
        return padded_histogram(self.xy, self.used * weight * 1.0, binned, translation)[None, None]

    def gather(self, mass: Float[Array, "... tiles"]) -> Fields:
        return as_constants(self.host.lattice.shares).gather(mass)

    def deposited(self) -> Float[Array, "1 ny nx"]:
        return as_constants(self.host.lattice.cells).deposit(self.xy, self.used)[None]
