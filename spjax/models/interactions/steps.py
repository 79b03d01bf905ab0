"""Pair interactions that are step functions of distance."""

from typing import Any

from jaxtyping import Float

from spjax.arrays import safe_log
from spjax.models.interactions.base import StepInteraction
from spjax.models.parameters import irregular, parameter, unit_interval


class Strauss(StepInteraction):
    """Each pair of points within distance `r` multiplies the density by `gamma` ≤ 1.

    γ = 1 is the Poisson process and γ = 0 a hard core (Baddeley & Turner 2000, §5).
    """

    r: Float[Any, ""] = irregular()
    gamma: Float[Any, ""] = parameter(
        unit_interval,
        start=0.5,
        why="With gamma above 1 the process does not exist; for clustered points use sp.Thomas.",
        low="No two points are within r, so the fit is a hard core. Try a larger r.",
        high="The points show no inhibition within r, so the fit is a Poisson process. If they "
        "are clustered, its standard errors are too small: try sp.Thomas.",
    )

    @property
    def radii(self) -> Float[Any, " 1"]:
        return self.r[None]

    @property
    def log_steps(self) -> Float[Any, " 1"]:
        return safe_log(self.gamma)[None]
