"""Gibbs processes."""

from typing import Any

from spjax.errors import InputError
from spjax.models.base import M, Model
from spjax.models.interactions.base import Interaction
from spjax.models.validity.verdict import Validity


class Gibbs(Model):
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

    def validity(self, dimension: int, **options: Any) -> Validity:
        """Whether a point process has these parameters. The options are those of `judge`."""
        least_mark = None if self.reference is None else self.reference[0]
        return self.interaction.validity(dimension, least_mark, **options)

    def defect(self, dimension: int) -> str:
        return self.validity(dimension, thorough=False).defect

    def doubt(self, dimension: int) -> str:
        return self.validity(dimension).doubt


def interaction_of(model: Any) -> Interaction | None:
    return model.interaction if isinstance(model, Gibbs) else None


def with_interaction(model: M, interaction: Interaction) -> M:
    return model.with_static(interaction=interaction)


def coded(model: M, types: tuple[str, ...] | None) -> M:
    """`model`, reading a type's code as its place in `types`."""
    interaction = interaction_of(model)
    if interaction is None or types is None:
        return model
    return with_interaction(model, interaction.coded(types))
