"""The maps that a posterior keeps."""

from typing import TYPE_CHECKING, Any

import numpy as np

from spjax.diagnostics.predictions.latent_terms import layer_of
from spjax.errors import (
    InputError,
    check_level,
    check_number,
    unknown_name,
)
from spjax.geometry.covariates import MARKS
from spjax.geometry.maps import pixel_axes
from spjax.geometry.observations import Observations
from spjax.geometry.raster import Raster
from spjax.inference.mcmc.sample import PosteriorSample
from spjax.models.capabilities import HasLatentField
from spjax.models.cox.cluster import Cluster
from spjax.numerics.axis import Axis
from spjax.results.bands import Band

if TYPE_CHECKING:
    pass


class WithPosteriorMaps:
    """The methods of a `Posterior` that read its maps and its latent draws."""

    _sample: PosteriorSample
    _observations: Observations
    _model: Any
    _crs: str | None

    def _layer(self, marks: str | None) -> int:
        types = dict(self._sample.levels).get(MARKS, ())
        if self._observations.has_times:
            raise InputError(
                "A posterior in space and time keeps no map. Use .forecast(...).map, or sp.fit."
            )
        if len(self._sample.edges) != 2:
            raise InputError("A map needs a plane window.")
        if marks is not None and str(marks) not in types:
            raise unknown_name("type of point", marks, types)
        return 0 if marks is None else 1 + types.index(str(marks))

    def _raster(self, values: np.ndarray) -> Raster:
        x, y = map(Axis, self._sample.edges)
        pixels = np.full(len(x) * len(y), np.nan)
        pixels[self._sample.cell] = values
        return Raster(pixels.reshape(len(y), len(x)), x=x.centres, y=y.centres, crs=self._crs)

    def predict(self, quantile: float | None = None, *, marks: str | None = None) -> Raster:
        """A map of the posterior intensity; for a Gibbs model, of the activity.

        A Cox model's includes its field or its clusters.

        Args:
            quantile: between 0 and 1, to map that quantile of each pixel in place of its mean.
            marks: one type of point. By default all are summed.

        Returns:
            A raster, on the `grid` and `region` that `sp.posterior` was given.

        Example:
            >>> mean, upper = posterior.predict(), posterior.predict(0.975)
            >>> bool((mean.values < upper.values).all())
            True
        """
        layer = self._layer(marks)
        maps = self._sample.maps
        if quantile is None:
            return self._raster(maps.mean(layer))
        if not check_number("quantile", quantile) < 1:
            raise InputError(f"quantile must lie between 0 and 1; got {quantile}.")
        return self._raster(maps.quantile(layer, quantile))

    def exceedance(self, level: float, *, marks: str | None = None) -> Raster:
        """The probability that each pixel's intensity, or Gibbs activity, is over `level`.

        Args:
            level: the threshold, in points per unit area.
            marks: one type of point. By default all are summed.

        Returns:
            A raster of posterior probabilities.

        Example:
            >>> chance = posterior.exceedance(2.0)
            >>> bool(chance(1, 5) < 0.5 < chance(9, 5))
            True
        """
        return self._raster(
            self._sample.maps.exceedance(self._layer(marks), check_number("level", level))
        )

    def field(self, *, level: float = 0.95, marks: str | None = None) -> Band:
        """A map of an LGCP's field, apart from the trend, on the log scale.

        Its prior mean is -variance / 2. It is from the draws that are kept in full.

        Args:
            level: the posterior probability in each pixel's central interval.
            marks: the type of point, if each has a field.

        Returns:
            A `Band` of rasters: the mean as `value`, its deviation as `stderr`, `low` and `high`.

        Example:
            >>> quick = {"sampler": sp.Laplace(), "chains": 2, "draws": 200, "grid": 32}
            >>> sp.posterior(key, sp.LGCP("1"), seedlings, **quick).field().value.values.shape
            (32, 32)
        """
        tails = (1 + check_level(level) * np.array([-1, 1])) / 2
        if not isinstance(self._model, HasLatentField):
            raise InputError(f"A {self._model.title} has no latent field. Map it with predict().")
        layer = layer_of(self._model, marks)
        draws = np.array(
            [own[layer].ravel()[self._sample.cell] for own in self._sample.kept.latent]
        )
        maps = draws.mean(axis=0), draws.std(axis=0, ddof=1), *np.quantile(draws, tails, axis=0)
        return Band(*map(self._raster, maps))

    def parents(self, grid: int | tuple[int, int] = 64) -> Raster:
        """The posterior intensity of a cluster model's parents, out to the margin.

        Args:
            grid: pixels a side, or (nx, ny), over the window's frame and the margin around it.

        Returns:
            A raster of the mean number of parents per unit area.

        Example:
            >>> import warnings
            >>> short = {"chains": 2, "draws": 10, "warmup": 10, "grid": 16}
            >>> with warnings.catch_warnings(action="ignore"):  # far too short to converge
            ...     clusters = sp.posterior(key, sp.Thomas(), seedlings, **short)
            >>> clusters.parents(32).values.shape
            (32, 32)
        """
        if not isinstance(self._model, Cluster):
            raise InputError(f"A {self._model.title} has no parents.")
        x, y = pixel_axes(self._observations[0].patterns.window.frame(self._sample.margin), grid)
        latent = self._sample.kept.latent
        counts = binned(np.hstack(latent)[:2].T, x, y)
        return Raster(
            counts / (len(latent) * x.step * y.step), x=x.centres, y=y.centres, crs=self._crs
        )


def binned(xy: np.ndarray, x: Axis, y: Axis) -> np.ndarray:
    return np.histogram2d(xy[:, 1], xy[:, 0], [y.edges, x.edges])[0]
