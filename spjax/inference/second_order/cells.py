"""Convolutions with functions of distance, on equal cells. They run on the host or the device."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from spjax._jax.arrays import AnyArray, namespace, record
from spjax.models.capabilities import HasPairCorrelation
from spjax.numerics.axis import bilinear
from spjax.numerics.fft import Fields, fft_for
from spjax.numerics.ragged import tally

_TABLE = 4096  # distances at which g is found, if the cells have more
# Distances on a lattice often fall on a ring's edge. This puts them past it in any precision.
_PAST_EDGE = 1 + 4e-6


@record
class Rings:
    """A step function of distance. Its edges are evenly spaced, or their square roots are."""

    values: Float[AnyArray, "... steps"]
    reach: Float[Any, ""]
    rooted: bool = eqx.field(static=True)

    @property
    def edges(self) -> Float[Any, " steps+1"]:
        return self.reach * np.linspace(0, 1, self.values.shape[-1] + 1) ** (1 + self.rooted)

    def ring(self, distance: Float[AnyArray, "*n"]) -> Int[Any, "*n"]:
        """The one that holds each distance, or one past the last."""
        xp = namespace(distance, self.reach)
        share = distance * (_PAST_EDGE / self.reach)
        steps = self.values.shape[-1]
        return xp.minimum((xp.sqrt(share) if self.rooted else share) * steps, steps).astype(
            np.int32
        )

    @property
    def with_zero_beyond(self) -> Float[Any, "... steps+1"]:
        xp = namespace(self.values)
        return xp.concatenate([self.values, xp.zeros_like(self.values[..., :1])], axis=-1)


@record
class Cells:
    """A lattice, inside a torus on which convolutions do not wrap round.

    Attributes:
        step: a cell's width and height.
        filled: the share of each cell that is in the window.
    """

    step: Float[AnyArray, " 2"]
    filled: Float[AnyArray, "ny nx"]
    torus: tuple[int, ...] = eqx.field(static=True)

    @property
    def area(self) -> Float[Any, ""]:
        """Of one cell."""
        return self.step[0] * self.step[1]

    def deposit(self, xy: Float[AnyArray, "n 2"], weight: Any = 1.0) -> Float[Any, "ny nx"]:
        """Share each point, placed from the lattice's corner, among the four nearest cells."""
        x, y = (xy / self.step - 0.5).T
        index, share = bilinear(x, y, self.filled.shape)
        return tally(index, share * weight, self.filled.size).reshape(self.filled.shape)

    def _quadrant(self) -> Float[Any, "rows columns"]:
        """The distance of each lag, up to half way round the torus."""
        rows, columns = (np.arange(n // 2 + 1) for n in self.torus)
        squared = (rows[:, None] * self.step[1]) ** 2 + (columns * self.step[0]) ** 2
        return namespace(squared).sqrt(squared)

    def _spectrum(self, quadrant: Float[AnyArray, "... rows columns"]) -> Any:
        xp = namespace(quadrant)
        for axis, n in zip((-2, -1), self.torus, strict=True):
            quadrant = xp.take(quadrant, np.minimum(np.arange(n), n - np.arange(n)), axis=axis)
        return fft_for(quadrant, self.torus).rfft2(quadrant).real

    def ring_kernel(self, rings: Rings) -> Float[Any, "... rows half"]:
        """The spectrum of a step function of distance. The central cell keeps its integral true."""
        xp = namespace(rings.values)
        ring = rings.ring(self._quadrant())
        spectrum = self._spectrum(xp.take(rings.with_zero_beyond, ring, axis=-1, mode="clip"))
        integral = rings.values @ xp.diff(rings.edges**2) * math.pi / self.area
        return spectrum + (integral - spectrum[..., 0, 0])[..., None, None]

    def convolve(self, kernel: Float[AnyArray, "... a b rows half"], mass: Fields) -> Fields:
        """For each type a, the sum over types b of the kernel applied to b's mass."""
        fft = fft_for(mass, self.torus)
        product = (kernel * fft.rfft2(mass, self.torus)[..., None, :, :, :]).sum(axis=-3)
        rows, columns = self.filled.shape
        return fft.irfft2(product, self.torus)[..., :rows, :columns]

    def excess_of(self, model: HasPairCorrelation) -> Callable[[Fields], Fields]:
        """A function from masses, by type, to their convolution with g - 1."""
        xp = namespace(self.step)
        width = xp.sqrt(self.area)
        quadrant = self._quadrant()
        kernel = _pair_correlation(model, xp.maximum(quadrant, width / 100)) - 1
        peak = kernel[..., :1, :1]
        kernel = xp.where(quadrant > 0, kernel, 0)
        # Clusters may be smaller than a cell. A cell's pairs with itself get whatever part of the
        # excess, known from K, the cells around it have not taken.
        rows, columns = (np.minimum(np.arange(n), 1) + 1.0 for n in quadrant.shape)
        copies = (quadrant <= 3.2 * width) * np.outer(rows, columns)
        radius = xp.sqrt(copies.sum() * self.area / math.pi)
        excess = xp.asarray(model.by_types(model.k_function(radius), radius)) - math.pi * radius**2
        central = (excess / self.area - (kernel * copies).sum(axis=(-2, -1)))[..., None, None]
        central = central / xp.maximum(self.filled, 1e-12)
        central = xp.clip(central, xp.minimum(peak, 0), xp.maximum(peak, 0))
        peak = xp.where(model.width < 1.2 * width, central, peak)
        spectrum = self._spectrum(kernel)
        return lambda mass: (
            self.convolve(spectrum, mass) + (peak * mass[..., None, :, :, :]).sum(axis=-3)
        )


def _pair_correlation(
    model: HasPairCorrelation, distance: Float[AnyArray, "rows columns"]
) -> Float[Any, "types types rows columns"]:
    """Many distances, which rise from the first to the last, read a table that is even in log."""
    xp = namespace(distance)
    if distance.size <= _TABLE:
        return xp.asarray(model.by_types(model.pair_correlation(distance), distance))
    log = xp.log(distance / distance[0, 0])
    radii = distance[0, 0] * xp.exp(log[-1, -1] * np.linspace(0, 1, _TABLE))
    table = xp.asarray(model.by_types(model.pair_correlation(radii), radii))
    position = log * ((_TABLE - 1) / log[-1, -1])
    below = xp.minimum(position.astype(np.int32), _TABLE - 2)
    inner, outer = (xp.take(table, below + k, axis=-1) for k in (0, 1))
    return inner + (position - below) * (outer - inner)
