"""Where points can lie."""

import abc
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from spjax.errors import InputError
from spjax.geometry.pairs.neighbours import Pairs, close_pairs, cross_pairs

# A distance; or in space and time, a distance and a lag.
Reach = float | tuple[float, float]


class Domain(abc.ABC):
    """A set of locations with a measure, such as a window, or a window times a period.

    A subclass sets `lower` and `upper`, and gives `measure`, `contains` and `sample`. A Poisson
    model can then be fitted on it, with `x`, `y` and `z` as its coordinates. Maps, simulation,
    saving and the other families need a `Window`, and say so.

    Attributes:
        lower: the least corner of a box that holds it, with one to three coordinates.
        upper: the greatest corner.
        crs: its coordinate system, as text that pyproj reads; or None.

    Example:
        >>> class Transect(sp.Domain):
        ...     lower, upper, measure = np.zeros(1), np.full(1, 10.0), 10.0
        ...     def contains(self, xy):
        ...         return abs(self.locations(xy)[:, 0] - 5) <= 5
        ...     def sample(self, key, n):
        ...         return 10 * np.asarray(jax.random.uniform(key, (n, 1)), float)
        >>> nests = sp.PointPattern([1.0, 2.5, 4.0, 7.0, 9.5], Transect())
        >>> sp.fit(sp.Poisson("1"), nests).predict_at([[5.0]]).round(2).tolist()
        [0.5]
    """

    lower: Float[np.ndarray, " d"]
    upper: Float[np.ndarray, " d"]
    crs: str | None = None
    _serves = (
        "sp.fit serves a Poisson model by its default method, or a method of your own, and "
        "fit.predict_at gives its intensity."
    )

    @property
    @abc.abstractmethod
    def measure(self) -> float:
        """Its size: a length, an area or a volume, or the total weight of a table's sites."""

    @abc.abstractmethod
    def contains(self, xy: Any) -> Bool[np.ndarray, " n"]:
        """Which locations lie in it.

        Args:
            xy: one row for each location.

        Returns:
            A flag for each.
        """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, n: int) -> Float[np.ndarray, "n d"]:
        """Independent locations, uniform in its measure.

        Args:
            key: the source of random numbers.
            n: how many.

        Returns:
            One row for each.
        """

    def quadrature(self, size: int) -> tuple[Float[np.ndarray, "m d"], Float[np.ndarray, " m"]]:
        """Points and weights for an integral over it. By default they are a fixed random sample.

        Args:
            size: about how many points are wanted. A table of sites may give all its own.

        Returns:
            The locations, and weights that sum to `measure`.
        """
        return self.sample(jax.random.key(size), size), np.full(size, self.measure / size)

    def neighbours(self, sites: ArrayLike, points: ArrayLike, reach: float) -> Pairs:
        """The points within a distance of each site, at a cost linear in their number.

        Args:
            sites: one row for each location whose neighbours are wanted.
            points: one row for each point.
            reach: the greatest distance.

        Returns:
            For each pair, the site's row `.i`, the point's row `.j`, the `.offset` from the one
            to the other, and its length, `.distance`.
        """
        return Pairs.join(self.pairs(self.locations(points), reach, sites=self.locations(sites)))

    def pairs(
        self,
        points: Float[np.ndarray, "n d"],
        reach: Reach,
        owner: Int[np.ndarray, " n"] | None = None,
        *,
        sites: Float[np.ndarray, "m d"] | None = None,
        site_owner: Int[np.ndarray, " m"] | None = None,
    ) -> Iterator[Pairs]:
        """The close pairs, a block at a time. Every fit and summary finds its neighbours here.

        Args:
            points: one row for each point.
            reach: the greatest distance; or in space and time, the greatest distance and lag.
            owner: the number of each point's pattern. Only points of one pattern are paired.
            sites: one row for each location whose neighbours are wanted. Without them, each
                pair of points comes once.
            site_owner: the number of each site's pattern, if the points have an `owner`.

        Returns:
            Blocks, each like the result of `neighbours`.

        Example:
            >>> sum(len(block.i) for block in window.pairs(np.array([[1.0, 1], [1, 2], [5, 5]]), 2))
            1
        """
        if isinstance(reach, tuple):
            raise InputError(f"A {type(self).__name__} has no time, so reach is one distance.")
        if sites is None:
            return close_pairs(points, reach, owner)
        return cross_pairs(sites, points, reach, site_owner, owner)

    def _separation(self, pairs: Pairs) -> tuple[Float[np.ndarray, " pairs"], ...]:
        """What an isotropic model reads of each of the `pairs`."""
        return (pairs.distance,)

    def set_covariance(self, shift: ArrayLike) -> Float[np.ndarray, " n"]:
        """The measure of the part that stays inside when it is shifted.

        Args:
            shift: one row for each vector.

        Returns:
            The measure for each. By default it comes from `quadrature`.
        """
        xy, weight = self.quadrature(1 << 14)
        return np.array([weight @ self.contains(xy + offset) for offset in self.locations(shift)])

    def edge_weights(self, shift: ArrayLike) -> Float[np.ndarray, " n"]:
        """The translation correction's weights, which make up for the pairs that the edge hides.

        Args:
            shift: one row for each pair, with the vector between its points.

        Returns:
            `measure` over `set_covariance`, for each.
        """
        with np.errstate(divide="ignore"):
            return self.measure / self.set_covariance(shift)

    @property
    def area(self) -> float:
        """Its `measure`."""
        return self.measure

    def described(self) -> str:
        """What a fit's summary says of its coordinates.

        Returns:
            One line, or "" if there is nothing to say.
        """
        return ""

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.lower)

    @property
    def _coordinates(self) -> tuple[str, ...]:
        """The names by which a trend reads them."""
        return ("x", "y", "z")[: self.dimension]

    def _sources(self, bound: Mapping[str, Any], used: Collection[str]) -> Mapping[str, Any]:
        """A region's bound covariates as they are read at its locations, and any of its own."""
        return bound

    def _refusal(self) -> InputError:
        """Of a call that needs a window."""
        return InputError(f"This needs an sp.Window. On a {type(self).__name__}, {self._serves}")

    @property
    def sides(self) -> Float[np.ndarray, " d"]:
        """The side lengths of the enclosing frame."""
        return self.upper - self.lower

    @property
    def bounds(self) -> tuple[float, ...]:
        """The enclosing frame, as (xmin, xmax, ymin, ymax)."""
        return tuple(np.array([self.lower, self.upper]).T.ravel().tolist())

    def locations(self, xy: Any) -> Float[np.ndarray, "n d"]:
        """Check that locations have the right number of coordinates.

        Args:
            xy: one location, or one row for each.

        Returns:
            An array of floats, with one row for each location.
        """
        xy = np.atleast_2d(np.asarray(xy, float))
        if xy.ndim != 2 or xy.shape[1] != self.dimension:
            raise InputError(f"Locations must have shape (n, {self.dimension}); got {xy.shape}.")
        return xy


def check_precision(domain: Domain, dtype: DTypeLike) -> None:
    """Refuse to hold its coordinates in a type that cannot tell its places apart."""
    spacing = np.finfo(dtype).eps * max(np.abs(domain.lower).max(), np.abs(domain.upper).max())
    if spacing > 1e-4 * domain.sides.min():
        raise InputError(
            f"In {np.dtype(dtype)}, the coordinates of {domain} are rounded to {spacing:.2g}. "
            "Enable x64, or move the window and its maps to the origin."
        )
