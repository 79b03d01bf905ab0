"""One pattern with its covariates bound, as a user's own method sees it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.domain import Domain
from spjax.geometry.pattern import PatternStack, mark_values
from spjax.geometry.predictors import Predictors, complete
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood, padded_neighbourhoods
from spjax.numerics.ragged import bucket


class WeightedSites(NamedTuple):
    """Locations, padded with copies of weight zero so that few sizes are compiled.

    Attributes:
        sites: their covariates, for `model.log_trend`.
        mark: a type's code or a number; zero if the model reads neither.
        point: for a data point its row in the pattern, and otherwise -1.
    """

    xy: Float[np.ndarray, "m d"]
    weight: Float[np.ndarray, " m"]
    sites: Sites
    mark: Float[np.ndarray, " m"]
    point: Int[np.ndarray, " m"]


class BoundPattern:
    """One pattern, with the covariates that the model reads. `MEstimator.data` is given one.

    Where a covariate is missing there are no `points` and no `quadrature`, and the fit says so.

    Attributes:
        domain: Where the points were looked for.

    Example:
        >>> class Score(sp.MEstimator):
        ...     def data(self, model, pattern: sp.BoundPattern):
        ...         return pattern.points(), pattern.quadrature(10_000)
    """

    def __init__(self, patterns: PatternStack, predictors: Predictors) -> None:
        self.domain: Domain = patterns.window
        self._xy = patterns.xy
        self._predictors = predictors
        self._marks = mark_values(
            patterns, predictors.types, numeric=predictors.reference is not None
        )

    def points(self) -> WeightedSites:
        """The data points.

        Returns:
            Their `.xy`, `.mark` and `.sites`, each with a `.weight` of 1, then padding with 0.
        """
        size = len(self._xy)
        return self._padded(self._xy, np.ones(size), self._marks, np.arange(size))

    def quadrature(self, size: int) -> WeightedSites:
        """Dummy points for an integral over the domain, and over any marks that the model reads.

        Args:
            size: About how many locations.

        Returns:
            Their `.xy`, `.mark` and `.sites`, and the `.weight` of each.
        """
        xy, area = self.domain.quadrature(size)
        marks, shares = self._predictors.marks
        weight = np.outer(shares, area).ravel()
        every = np.tile(xy, (len(marks), 1))
        return self._padded(every, weight, np.repeat(marks, len(xy)), np.full(len(weight), -1))

    def neighbourhoods(self, sites: WeightedSites, reach: float) -> Neighbourhood:
        """The other points around each site, for `jax.vmap(model.interaction.log_conditional)`.

        Args:
            sites: The result of `points` or `quadrature`.
            reach: The greatest distance, such as `model.interaction.reach`.

        Returns:
            The neighbourhoods, along a leading axis.
        """
        pairs = self.domain.neighbours(sites.xy, self._xy, float(reach))
        pairs = pairs.where(pairs.j != sites.point[pairs.i])
        walls = np.c_[sites.xy - self.domain.lower, self.domain.upper - sites.xy]
        return padded_neighbourhoods(pairs, sites.mark, self._marks, walls)

    def _padded(
        self, xy: np.ndarray, weight: np.ndarray, mark: np.ndarray, point: np.ndarray
    ) -> WeightedSites:
        predictors = self._predictors
        sites, gaps = predictors.at(xy)
        known = np.flatnonzero(complete(gaps, len(xy)))
        if not len(known):  # the padding still needs a place where the trend is finite
            spare = self.quadrature(1 << 14)
            return spare._replace(weight=0 * spare.weight)
        size = bucket(len(known), 64)
        rows = known[np.minimum(np.arange(size), len(known) - 1)]
        sites = sites.take(rows)
        if MARKS in predictors.used:
            sites = sites.with_marks(mark[rows].astype(np.int32 if predictors.types else float))
        weight = weight[rows] * (np.arange(size) < len(known))
        return WeightedSites(xy[rows], weight, sites, mark[rows].astype(float), point[rows])
