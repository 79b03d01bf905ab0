"""An interaction that depends on numeric marks."""

from typing import Any, ClassVar, Literal, Self

import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import AnyArray, namespace
from spjax.errors import InputError
from spjax.geometry.pattern_summary import PatternSummary
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.models.gibbs.interactions.pairwise import LinearPair, log_factors
from spjax.models.gibbs.validity.potential import Smooth, Term, Unknown
from spjax.models.parameters import irregular, parameter, unit_interval
from spjax.numerics.elementary import safe_log


class DiscOverlap(LinearPair):
    """Inhibition between discs whose sizes are the points' numeric marks, such as trees' crowns.

    Each point has a disc of radius `scale` × its mark. A unit of area that two discs share
    multiplies the density by `gamma` (Møller & Waagepetersen 2001, §7.5). To simulate, give
    `sp.Gibbs` a sample of marks as `reference`.

    Args:
        scale: The radius for a mark of 1, which a fit holds fixed.
        gamma: The factor, from 0 to 1. A fit estimates it.
        largest: The largest mark, which sets the reach. By default it is the data's.

    Example:
        >>> crowns = sp.DiscOverlap(scale=0.25, gamma=0.1, largest=3)
        >>> model = sp.Gibbs(2.0, crowns, reference=[1, 2, 3])
        >>> print(crowns.reach)
        1.5
    """

    scale: Float[Any, ""] = irregular(default=1.0)
    gamma: Float[Any, ""] = parameter(
        unit_interval,
        start=0.9,
        low="No two discs overlap.",
        high="The discs show no inhibition.",
        lengths=-2,
    )
    largest: Float[Any, ""] = irregular(default=None)

    planar: ClassVar[bool] = True

    @property
    def reach(self) -> Float[Any, ""]:
        return 2 * self.scale * self.largest

    @property
    def reads(self) -> Literal["numbers"]:
        return "numbers"

    @property
    def coefficients(self) -> Float[Any, " 1"]:
        return safe_log(self.gamma)[None]

    def pair_statistics(self, near: Neighbourhood) -> list[Any]:
        xp = namespace(near.squared, self.scale)
        a = self.scale * near.mark
        b = self.scale * near.marks
        d = xp.maximum(near.distance, 1e-9 * self.reach)

        def segment(
            radius: Float[AnyArray, "..."] | float, other: Float[AnyArray, "..."] | float
        ) -> Float[AnyArray, "..."]:
            cosine = xp.clip(
                (d**2 + radius**2 - other**2) / (2 * d * xp.maximum(radius, 1e-9 * self.reach)),
                -1,
                1,
            )
            return radius**2 * (xp.arccos(cosine) - cosine * xp.sqrt(1 - cosine**2))

        return [segment(a, b) + segment(b, a)]

    def completed(self, observed: PatternSummary) -> Self:
        return self._sized(observed.numbers)

    def to_simulate(self, types: tuple[str, ...] | None, reference: Any) -> Self:
        return self if reference is None else self._sized(np.array(reference))

    def _sized(self, sizes: np.ndarray) -> Self:
        if sizes.min() < 0 or (
            self.largest is not None and sizes.max() > self.largest * (1 + 1e-6)
        ):
            raise InputError(
                f"DiscOverlap needs marks from 0 up to largest; they run from {sizes.min():g} to "
                f"{sizes.max():g}."
            )
        return self.replace(largest=sizes.max()) if self.largest is None else self

    def energy(self, types: tuple[str, ...], least_mark: float | None) -> Term:
        """That of the smallest discs, which overlap least and so are the first to collapse."""
        if least_mark is None:
            return Unknown(stable=True)

        def overlap(distance: np.ndarray) -> np.ndarray:
            return np.maximum(-log_factors(self, distance, least_mark, least_mark), 0)

        return Smooth(overlap, float(2 * self.scale * least_mark or self.reach), power=0.0)

    def log_bound(self) -> float:
        return 0.0
