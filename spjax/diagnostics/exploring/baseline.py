"""The points, beside what a fit or a constant intensity expects on each tile."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.predictions.fitted_intensity import FittedIntensity
from spjax.diagnostics.residual_variance import ResidualVariance
from spjax.errors import InputError, counted, warn
from spjax.geometry.covariates import MARKS, check_covariates, levels_of
from spjax.geometry.observations import PatternGroup, StudyRegion
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.raster import Raster

_SETS = 48
_STEPS_IN_BANDWIDTH = 40  # so that binning moves a value by under 1 / 80 of the bandwidth


class Values(NamedTuple):
    """A covariate. If it is not `smooth`, it is constant on each tile."""

    name: str
    at_points: Float[np.ndarray, " n"]
    on_tiles: Float[np.ndarray, " tiles"]
    smooth: bool


class Baseline:
    """One pattern, over the part of its window that a fit's likelihood covers.

    Args:
        fit: or None, for a constant intensity.
        covariate: one to read, or None.

    Attributes:
        mass: the expected points on each tile.
    """

    def __init__(self, group: PatternGroup, fit: FittedModel | None, covariate: Any) -> None:
        window = group.patterns.window
        if window.dimension != 2:
            raise InputError("This needs a plane window.")
        self.window = window
        self.fit = fit
        self.xy = group.patterns.xy
        reader = None if covariate is None else _reader(group, covariate)
        if fit is None:
            assert reader is not None
            resolution = Resolution.default(len(self.xy), smooth=reader.is_smooth)
            quadrature = Quadrature(reader, window, resolution)
            self.tiling = quadrature.tiling
            known = ~np.isnan(reader.at(self.xy)[0].value(reader.used[0]))
            if quadrature.area_left_out or not known.all():
                warn(
                    f"The covariate is missing on {quadrature.area_left_out / window.area:.1%} of "
                    f"the window, which is left out with {counted((~known).sum(), 'point')}."
                )
            self.xy = self.xy[known]
            self.mass = self.tiling.area * len(self.xy) / self.tiling.area.sum()
        else:
            predictors = fit.predictors(group.region)
            for raster in reader.rasters if reader else ():  # so that tiles follow its pixels
                predictors = predictors.masked(
                    Raster(np.ones(raster.values.shape), x=raster.x, y=raster.y)
                )
            self.fitted = FittedIntensity(fit.model, fit.method, group.patterns, predictors)
            self.tiling = self.fitted.tiling
            self.xy = self.fitted.quad.xy
            self.mass = (self.fitted.values * self.fitted.measure).sum(axis=0)
        if len(self.xy) < 2:
            raise InputError(f"There is {counted(len(self.xy), 'point')} to go on; two are needed.")
        if reader is not None:
            self.values = self._read(reader)

    def _read(self, reader: Predictors) -> Values:
        name = reader.used[0]
        at_points, on_tiles = (reader.at(xy)[0].value(name) for xy in (self.xy, self.tiling.xy))
        if not (np.isfinite(at_points).all() and np.isfinite(on_tiles).all()):
            raise InputError(
                f"{name} is missing or infinite in part of the window. Crop the pattern."
            )
        if np.ptp(on_tiles) <= 1e-12 * np.abs(on_tiles).max():
            raise InputError(
                f"{name} is constant over the window, or varies only in a sliver of it."
            )
        return Values(name, at_points, on_tiles, reader.is_smooth and len(np.unique(on_tiles)) > 64)

    def covariance(
        self,
        label: Int[np.ndarray, " tiles"],
        sets: int,
        weight: Float[np.ndarray, "..."] | float = 1.0,
    ) -> Float[np.ndarray, "sets sets"]:
        """That of the weighted residuals in some sets of tiles. It allows for the estimation."""
        if self.fit is not None:
            return ResidualVariance(self.fitted, 1.0, self.fit).of_sets(label, sets, weight)
        first, second = (np.bincount(label, weight**k * self.mass, sets) for k in (1, 2))
        return np.diag(second) - np.outer(first, first) / self.mass.sum()

    def ranks(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " tiles"]]:
        """The share of the expected points with a lower value, and half of those with the same."""
        levels, which = np.unique(self.values.on_tiles, return_inverse=True)
        share = np.bincount(which, self.mass) / self.mass.sum()
        rank = np.cumsum(share) - share / 2
        return np.interp(self.values.at_points, levels, rank), rank[which]

    def classes(self) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " tiles"]]:
        """Ranges of the covariate, each with about as many expected points."""
        label = np.unique((self.ranks()[1] * _SETS).astype(int), return_inverse=True)[1]
        order = np.argsort(self.values.on_tiles)
        ranked = self.values.on_tiles[order]
        ends = np.flatnonzero(np.diff(label[order]))
        return np.searchsorted((ranked[ends] + ranked[ends + 1]) / 2, self.values.at_points), label


def _reader(group: PatternGroup, covariate: object) -> Predictors:
    is_named = isinstance(covariate, str)
    name = covariate if is_named else "covariate"
    sources = group.covariates if is_named else check_covariates({name: covariate}, 2)
    if name == MARKS or levels_of(sources.get(name)):
        raise InputError(f"{name} is not a numeric map. Test it as a term, with sp.drop_terms.")
    return Predictors(StudyRegion(group.patterns.window, sources), (name,), ())


class Ratio(NamedTuple):
    """Observed over expected points near each value. `expected` counts independent points."""

    along: Float[np.ndarray, " m"]
    value: Float[np.ndarray, " m"]
    expected: Float[np.ndarray, " m"]

    def limits(self, z: float) -> tuple[np.ndarray, np.ndarray]:
        """Those of a Poisson count, by Byar's formula. It is never narrow for want of points."""
        seen = self.value * self.expected + 0.5
        low, high = (seen * (1 - 1 / (9 * seen) + s * z / (3 * seen**0.5)) ** 3 for s in (-1, 1))
        return np.clip(low / self.expected, 0, self.value), high / self.expected


def silverman(values: Float[np.ndarray, " n"], others: np.ndarray) -> float:
    """His rule of thumb; from the `others` if the values are all one."""
    quartiles = np.subtract(*np.quantile(values, [0.75, 0.25])) / 1.34
    spread = min(values.std(ddof=1), quartiles) or values.std(ddof=1) or others.std()
    return float(0.9 * spread * len(values) ** -0.2)


def smoothed_ratio(
    baseline: Baseline, along: Float[np.ndarray, "..."] | None, bandwidth: float | None
) -> Ratio:
    _, at_points, on_tiles, _ = baseline.values
    width = bandwidth or silverman(at_points, on_tiles)
    along = np.linspace(on_tiles.min(), on_tiles.max(), 201) if along is None else along

    def kernel(values: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * np.minimum(np.abs(along[:, None] - values) / width, 30) ** 2)

    def pooled(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = np.round((values - on_tiles[0]) * _STEPS_IN_BANDWIDTH / width)
        step, which = np.unique(step, return_inverse=True)
        return on_tiles[0] + step * width / _STEPS_IN_BANDWIDTH, np.bincount(which, weight)

    places, seen = pooled(at_points, np.ones(len(at_points)))
    seen = kernel(places) @ seen
    places, mass = pooled(on_tiles, baseline.mass)
    weights = kernel(places)
    total = weights @ mass
    total = np.where(total > 1e-6 * mass[mass > 0].min(), total, np.nan)
    expected = total**2 / (weights**2 @ mass + 1e-300)
    if baseline.fit is not None:
        label = baseline.classes()[1]
        mass = np.bincount(label, baseline.mass)
        weights = kernel(np.bincount(label, on_tiles) / np.bincount(label)) + 1e-100
        covariance = baseline.covariance(label, len(mass))
        excess = ((weights @ covariance) * weights).sum(axis=1) / (weights**2 @ mass)
        # The fit takes up part of a wide range's variance, and none of a sparse tail's.
        expected /= np.where(
            expected < mass.mean(), np.maximum(excess, 1), np.maximum(excess, 0.05)
        )
    return Ratio(along, seen / total, expected)
