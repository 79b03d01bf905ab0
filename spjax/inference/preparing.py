"""What `sp.preparer` gives, whatever the method."""

import abc
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from spjax._jax.calls import pure_call
from spjax.errors import InputError
from spjax.geometry.padded import PaddedPattern, column_of, coordinates_of
from spjax.geometry.pixels import Numbering, new_values
from spjax.inference.estimates import Omissions
from spjax.inference.first_order.data.prepared import Prepared


class Preparer(abc.ABC):
    """A pure function from padded points to a method's data. Its constructor does the host's work.

    Attributes:
        capacity: the most rows of points.
        numberings: the rasters that may be given new values.
    """

    capacity: int
    numberings: Mapping[str, Numbering]

    @property
    @abc.abstractmethod
    def omissions(self) -> Omissions:
        """What missing covariates leave out of the window."""

    @abc.abstractmethod
    def prepared(self, points: PaddedPattern, rasters: Mapping[str, Any]) -> Prepared:
        """The data, in compiled code. They have an `overflow`, and if it is set their loss is NaN.

        Args:
            points: with arrays for `xy`, `mask` and `overflow`.
            rasters: new values for some rasters, or none.
        """

    @cached_property
    def _compiled(self) -> Any:
        return pure_call(self.prepared)

    def __call__(self, points: Any, rasters: Mapping[str, Any] | None = None) -> Any:
        xy, mask, overflow = coordinates_of(points, 2, "sp.prepare")
        if not 0 < len(mask) <= self.capacity:
            raise InputError(
                f"The points have {len(mask):,} rows, and this preparer takes from 1 to "
                f"{self.capacity:,}. Make one with another capacity."
            )
        marks, times = (column_of(points, name) for name in ("marks", "times"))
        points = PaddedPattern(xy, mask, marks, times, overflow=overflow)
        return self._compiled(points, new_values(rasters, self.numberings))
