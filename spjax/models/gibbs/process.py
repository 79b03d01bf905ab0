"""Gibbs processes."""

from typing import Any, Self

import equinox as eqx

from spjax.errors import InputError
from spjax.models.capabilities import HasConditionalIntensity
from spjax.models.formula import Formula
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.strength import Strength
from spjax.models.layout import Layout


class Gibbs(HasConditionalIntensity):
    """Interacting points, with conditional intensity exp(trend(u)) × the interaction's factor.

    The conditional intensity is the intensity at u, given all the other points. A factor under 1
    near other points makes the pattern regular. The trend is the log of the *activity*, β, which is
    not the intensity: under inhibition there are fewer than β points in a unit of area.

    Args:
        trend: The log activity: a formula such as `"elev + x"`, a `Formula` with coefficients, or a
            module of one site. A number is a constant activity, not its log.
        interaction: How points affect each other, such as `sp.Strauss(r=0.5)`. It is required.
        strength: A formula for the log of `gamma`, in values that are constant in each replicate,
            such as `"stage + (1 | case)"`. `gamma` is then the baseline's. With several factors,
            each has its own coefficients and random effects.
        reference: For numeric marks, a sample of the distribution that the intensity is relative
            to. A fit that reads such marks takes the data's own by default.

    Example:
        >>> regular = sp.simulate(key, sp.Gibbs(3.0, sp.Strauss(r=0.5, gamma=0.3)), window)
        >>> fit = sp.fit(sp.Gibbs("1", sp.Strauss(r=0.5)), regular)
        >>> list(fit.params)
        ['Intercept', 'gamma']
    """

    interaction: Interaction = None  # pyright: ignore[reportAssignmentType]
    strength: Any = eqx.field(converter=Strength.of, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.interaction, Interaction):
            raise InputError(
                'Gibbs takes a trend and an interaction, as in sp.Gibbs("1", sp.Strauss(r=0.7)); '
                f"its interaction is {self.interaction!r}. With none, use sp.Poisson."
            )

        if self.strength is not None and not isinstance(self.trend, Formula):
            raise InputError("strength needs a formula as the trend.")

    @property
    def has_strength(self) -> bool:
        return self.strength is not None

    def within(self, predictors: Any) -> Self:
        if self.strength is None:
            return self
        shift = self.strength.shift(predictors)
        layout = Layout(self.with_static(strength=None))
        value = layout.vector()
        value[~layout.in_trend] += shift
        if (value > layout.upper).any():
            raise InputError(
                "For this replicate, strength makes gamma over 1, where there is no such process. "
                "Use sp.Geyer, which may attract."
            )
        return layout.model(value)

    @property
    def title(self) -> str:
        return f"{self.interaction.title} process"
