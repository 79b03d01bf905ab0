"""Dummy points that are random or the user's own (Baddeley & Turner 2000, §4.3 and §10.4)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError, as_floats, check_choice
from spjax.geometry.covariates import Sites
from spjax.geometry.pattern import PointPattern
from spjax.geometry.predictors import complete
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.quadrature.tiling import Tiling, dirichlet_areas
from spjax.geometry.window import Window

KINDS = "stratified", "binomial", "poisson"
_TRIES = 32
_FEWEST = 1 << 14

Dummy = str | tuple[tuple[float, ...], ...]


def check_dummy(dummy: object) -> Dummy:
    """One of `KINDS`, or locations in a form that can be hashed."""
    if isinstance(dummy, str):
        check_choice("kind of dummy points", dummy, (*KINDS, "random"))
        return "binomial" if dummy == "random" else dummy
    xy = as_floats("dummy", dummy.xy if isinstance(dummy, PointPattern) else dummy)
    if xy.ndim != 2 or not xy.size or not np.isfinite(xy).all():
        raise InputError(
            f"dummy must be one of {list(KINDS)}, a pattern, or an array of finite coordinates "
            "with a row for each point."
        )
    return tuple(map(tuple, xy.tolist()))


def own_points(dummy: Dummy, domain: Window) -> Float[np.ndarray, "m d"]:
    """Those of the user's dummy points that lie in the domain."""
    xy = domain.locations(np.array(dummy))
    xy = xy[domain.contains(xy)]
    if not len(xy):
        raise InputError(f"None of the dummy points lies in {domain}. Check their coordinates.")
    return xy


@dataclass(frozen=True)
class Scattered(Quadrature):
    """The scheme whose resolution names dummy points, with those points drawn."""

    seed: tuple[int, ...] = ()

    @classmethod
    def of(cls, quadrature: Quadrature, seed: Any) -> Quadrature:
        if quadrature.resolution.dummy is None:
            return quadrature
        if not quadrature.is_lattice:
            raise InputError("This domain has its own quadrature. Leave dummy out.")
        return cls(
            quadrature.predictors,
            quadrature.domain,
            quadrature.resolution,
            quadrature.weights,
            tuple(seed),
        )

    @property
    def is_lattice(self) -> bool:
        return False

    @property
    def node_count(self) -> int:
        return len(self.tiling)

    @property
    def is_subdivided(self) -> bool:
        return False

    @cached_property
    def _evaluated(self) -> tuple[Tiling, Sites, float, tuple[str, ...]]:
        grid, tiles, nodes, dummy = self.resolution
        rng = np.random.default_rng([*self.seed, 1])
        cells = Resolution(grid, max(tiles, nodes, _FEWEST))
        if dummy != "stratified":  # the lattice only shows where the covariates have values
            cells = Resolution.default(1, smooth=self.predictors.is_smooth)
        regular = Quadrature(self.predictors, self.domain, cells)
        if dummy == "stratified":
            tiling = self._stratified(rng, regular.tiling)
        else:
            tiling = self._loose(rng, regular.tiling.region())
        return tiling, self.predictors.at(tiling.xy)[0], regular.area_left_out, regular.incomplete

    def _is_known(self, xy: Float[np.ndarray, "m d"]) -> np.ndarray:
        return self.domain.contains(xy) & complete(self.predictors.at(xy)[1], len(xy))

    def _stratified(self, rng: np.random.Generator, tiling: Tiling) -> Tiling:
        """A uniform point in each tile. A sliver that the tries all miss keeps its centre."""
        xy = tiling.xy.copy()
        cells = [axis.locate(values) for axis, values in zip(tiling.axes, xy.T, strict=True)]
        corner = np.transpose([a.edges[k] for a, k in zip(tiling.axes, cells, strict=True)])
        sides = np.transpose([a.widths[k] for a, k in zip(tiling.axes, cells, strict=True)])
        waiting = np.arange(len(xy))
        for _ in range(_TRIES):
            tried = corner[waiting] + sides[waiting] * rng.random((len(waiting), xy.shape[1]))
            lands = self._is_known(tried)
            xy[waiting[lands]] = tried[lands]
            waiting = waiting[~lands]
            if not len(waiting):
                break
        return replace(tiling, xy=xy)

    def _loose(self, rng: np.random.Generator, region: Window) -> Tiling:
        """Random points share the area equally. The user's each take their Dirichlet cell."""
        grid, tiles, _, dummy = self.resolution
        is_random = isinstance(dummy, str)
        if not (region.dimension == 2 or (is_random and self.weights == "midpoint")):
            raise InputError('Dirichlet cells need a plane window. Use dummy="stratified".')
        if is_random:
            count = math.prod(grid or [tiles])
            count = max(rng.poisson(count), 1) if dummy == "poisson" else count
            xy = region.place(rng.random((count, region.dimension + 1)))
        else:
            xy = own_points(dummy or (), self.domain)
        xy = xy[self._is_known(xy)]
        if not len(xy):
            raise InputError("The covariates are missing at every dummy point. Use more of them.")
        area = np.full(len(xy), region.area / len(xy))
        if not is_random and self.weights == "midpoint":
            area = dirichlet_areas(xy, region)
        return Tiling(region, (), np.arange(len(xy)), area, xy)
