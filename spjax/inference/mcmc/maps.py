"""Maps of the intensity, summed up as the chains run, in memory that does not grow with them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax.geometry.covariates import Sites
from spjax.geometry.predictors import Predictors, complete, for_each_mark
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.geometry.quadrature.tiling import Tiling
from spjax.geometry.time.domain import SpaceTime
from spjax.models.formula import Design, Formula
from spjax.models.trends.base import AnyTrend, log_trend
from spjax.numerics.axis import Axis

# Bins are even in asinh of a pixel's standardised log intensity: 0.09 sd wide, out to 33 sd.
_BINS = 96
_SPAN = 4.2
# Bins are widened once this share of a pixel's draws has passed them, up to this spread.
_SPILL = 0.002
_WIDEST = 1.0


class MapGrid(eqx.Module):
    """The pixels that a map has values on. A surface that is constant has one site for all."""

    sites: Sites | Design
    cell: Int[Any, " pixels"]
    xy: Float[Any, "pixels 2"]
    marks: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, trend: AnyTrend, predictors: Predictors, axes: tuple[Axis, ...], *, flat: bool
    ) -> "MapGrid":
        if isinstance(predictors.window, SpaceTime):  # it has no map, so one place will do
            sites = for_each_mark(Quadrature.standard(predictors).sites.take(slice(1)), predictors)
            design = trend.design(sites) if isinstance(trend, Formula) else sites
            return cls(design, np.zeros(1, int), np.zeros((1, 2)), len(predictors.marks[0]))
        tiling = Tiling.of(predictors.window, axes)
        sites, gaps = predictors.at(tiling.xy)
        known = np.flatnonzero(complete(gaps, len(tiling)))
        sites = for_each_mark(sites.take(known[:1] if flat else known), predictors)
        design = trend.design(sites) if isinstance(trend, Formula) else sites
        cell = np.flatnonzero(tiling.index >= 0)[known]
        return cls(design, cell, tiling.xy[known], len(predictors.marks[0]))

    def trend(self, trend: AnyTrend) -> Float[Array, "marks #pixels"]:
        return jnp.reshape(log_trend(trend, self.sites), (self.marks, -1))


class Maps(NamedTuple):
    """For each layer and pixel, the sum of the intensity and a histogram of its log."""

    centre: Float[np.ndarray, "layers pixels"]
    spread: Float[np.ndarray, "layers pixels"]
    total: Float[np.ndarray, "layers pixels"]
    counts: Int[np.ndarray, "layers pixels bins"]

    @classmethod
    def around(cls, surfaces: Float[np.ndarray, "n layers pixels"]) -> "Maps":
        """Empty maps, with bins set by some early draws."""
        surfaces = np.maximum(surfaces, -700)
        centre = surfaces.mean(axis=0)
        spread = surfaces.std(axis=0)
        spread = np.maximum(spread, max(spread.mean() / 2, 1e-3))
        return cls(centre, spread, 0 * centre, np.zeros((*centre.shape, _BINS), np.uint16))

    @property
    def size(self) -> int:
        return int(self.counts[0, 0].sum())

    def _position(self, logs: Float[np.ndarray, "..."] | float) -> np.ndarray:
        return (np.arcsinh((logs - self.centre) / self.spread) / _SPAN + 1) * _BINS / 2

    def add(self, surface: Float[np.ndarray, "layers pixels"]) -> None:
        position = self._position(surface)
        beyond = ((position < 0) | (position >= _BINS)) & (self.spread < _WIDEST)
        if beyond.any():
            spilled = 1 + self.counts[..., 0].astype(int) + self.counts[..., -1]
            self._widen(beyond & (spilled > _SPILL * self.size), surface)
            position = self._position(surface)
        bins = np.clip(position, 0, _BINS - 1).astype(np.intp)
        self.counts.ravel()[np.arange(bins.size) * _BINS + bins.ravel()] += 1
        self.total[:] += np.exp(surface)

    def _widen(self, pixels: Bool[np.ndarray, "layers pixels"], surface: np.ndarray) -> None:
        """Stretch some pixels' bins to twice what `surface` needs, and count their draws anew."""
        needed = 2 * np.abs(surface - self.centre)[pixels] / np.sinh(_SPAN)
        spread = np.minimum(needed, _WIDEST)
        middles = np.sinh((2 * (np.arange(_BINS) + 0.5) / _BINS - 1) * _SPAN)
        shrunk = np.outer(self.spread[pixels] / spread, middles)
        bins = ((np.arcsinh(shrunk) / _SPAN + 1) * _BINS / 2).astype(np.intp)
        counts = np.zeros(bins.shape, self.counts.dtype)
        np.add.at(counts, (np.arange(len(bins))[:, None], bins), self.counts[pixels])
        self.counts[pixels] = counts
        self.spread[pixels] = spread

    def mean(self, layer: int) -> np.ndarray:
        return self.total[layer] / self.size

    def quantile(self, layer: int, share: float) -> np.ndarray:
        counts = self.counts[layer]
        rows = np.arange(self.counts.shape[1])
        running = counts.cumsum(axis=-1, dtype=np.int32)
        index = (running < share * self.size).sum(axis=-1)
        position = index + 1 - (running[rows, index] - share * self.size) / counts[rows, index]
        return np.exp(
            self.centre[layer] + self.spread[layer] * np.sinh((2 * position / _BINS - 1) * _SPAN)
        )

    def exceedance(self, layer: int, level: float) -> np.ndarray:
        position = np.clip(self._position(np.log(level))[layer], 0, _BINS).astype(np.float32)
        above = np.clip(np.arange(1, _BINS + 1, dtype=np.float32) - position[:, None], 0, 1)
        return (above * self.counts[layer]).sum(axis=-1, dtype=float) / self.size
