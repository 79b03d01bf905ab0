"""Besag's pseudolikelihood (Baddeley & Turner 2000, §3, §4 and §9.1)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

from spjax.errors import InputError, check_choice
from spjax.estimation.discretise import Plot
from spjax.estimation.quadrature_method import QuadratureMethod
from spjax.geometry.window import Window
from spjax.models.base import Model
from spjax.models.cox import Cox
from spjax.models.gibbs import interaction_of


@dataclass(frozen=True, kw_only=True)
class Pseudolikelihood(QuadratureMethod):
    """Maximise Σ log λ(point; the rest) - ∫ λ(u; points) du, for a Gibbs process.

    Args:
        edge: `"border"` takes the sum and the integral over the window eroded by the reach,
            where every neighbour was seen; a `grid` is then laid over that eroded window.
            `"none"` supposes that there are no points outside the window.
        grid, weights, max_steps: as for `CompositeLikelihood`.
    """

    edge: Literal["border", "none"] = "border"

    title: ClassVar[str] = "maximum pseudolikelihood"
    objective: ClassVar[str] = "Log pseudolikelihood"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("edge correction", self.edge, ("border", "none"))

    def check(self, model: Model) -> None:
        if isinstance(model, Cox):
            raise InputError(
                f"Pseudolikelihood needs a conditional intensity, which a {model.title} does not "
                "give in closed form. Use sp.MinimumContrast."
            )

    def domain(self, model: Model, window: Window) -> Window:
        interaction = interaction_of(model)
        if interaction is None or self.edge != "border":
            return window
        try:
            return window.erode(float(interaction.reach))
        except InputError:
            raise InputError(
                f"The border correction erodes the window by the reach, {interaction.reach:g}, "
                f'and leaves nothing of {window}. Check the units of r, or use edge="none".'
            ) from None

    def settings(self, model: Model, plots: Sequence[Plot]) -> dict[str, str]:
        interaction = interaction_of(model)
        if interaction is None:
            return {**super().settings(model, plots), "Standard errors": "inverse information"}
        return {
            "Reach": f"{interaction.reach:g}",
            "Edge correction": self.edge,
            **super().settings(model, plots),
            "Standard errors": "innovation variance",
        }
