"""Gibbs processes."""

from spjax.errors import InputError
from spjax.models.capabilities import HasConditionalIntensity
from spjax.models.gibbs.interactions.base import Interaction


class Gibbs(HasConditionalIntensity):
    """Interacting points, with conditional intensity exp(trend(u)) × the interaction's factor.

    The trend is the log of the *activity*, β, which is not the intensity.
    """

    interaction: Interaction = None  # pyright: ignore[reportAssignmentType]

    def __check_init__(self) -> None:
        if not isinstance(self.interaction, Interaction):
            raise InputError(
                'Gibbs takes a trend and an interaction, as in sp.Gibbs("1", sp.Strauss(r=0.7)); '
                f"its interaction is {self.interaction!r}. With none, use sp.Poisson."
            )

    @property
    def title(self) -> str:
        return f"{self.interaction.title} process"
