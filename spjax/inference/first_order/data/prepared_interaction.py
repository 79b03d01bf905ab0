"""Which interactions a set of prepared data can serve."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import is_traced, namespace
from spjax.errors import InputError
from spjax.models.gibbs.interactions.base import Interaction


class PreparedInteraction(eqx.Module):
    """The interaction that neighbours were gathered for. Arrays have an axis over replicates.

    Listed pairs serve any pair interaction that reaches no further. Cached statistics serve only
    the same class with the same irregular parameters.

    Attributes:
        classes: for each part, "" if it is pairwise and its pairs were listed, or else its title.
    """

    reach: Float[Any, " replicates"]
    irregular: tuple[dict[str, Float[Any, "replicates ..."]], ...]
    classes: tuple[str, ...] = eqx.field(static=True)
    reads: str | None = eqx.field(static=True)

    @classmethod
    def of(
        cls, interaction: Interaction, cached: tuple[bool, ...], replicates: int
    ) -> "PreparedInteraction":
        parts = interaction.parts
        irregular = tuple(
            {
                name: np.repeat(value[None], replicates, axis=0)
                for name, value in part.irregular_fields.items()
            }
            for part in parts
        )
        classes = tuple(
            part.title * (is_cached or not part.is_pairwise)
            for part, is_cached in zip(parts, cached, strict=True)
        )
        return cls(np.full(replicates, interaction.reach), irregular, classes, interaction.reads)

    @property
    def fields(self) -> list[dict[str, Any]]:
        return [{name: value[0] for name, value in part.items()} for part in self.irregular]

    def serves(self, interaction: Any) -> Any:
        served = (interaction.reach <= self.reach * (1 + 1e-6)).all()
        for part, known, cached in zip(
            interaction.parts, self.irregular, self.classes, strict=True
        ):
            for name, value in part.irregular_fields.items() if cached else ():
                served &= namespace(value, known[name]).allclose(value, known[name], 1e-6, 0)
        return served

    def check(self, interaction: Interaction) -> None:
        parts = interaction.parts
        if (
            len(parts) != len(self.classes)
            or interaction.reads not in (None, self.reads)
            or not all(
                p.title == c if c else p.is_pairwise
                for p, c in zip(parts, self.classes, strict=True)
            )
        ):
            raise InputError(
                "These data were prepared for another kind of interaction. Call sp.prepare again "
                "with this model."
            )
        fields = [value for part in parts for value in part.irregular_fields.values()]
        if any(value is None for value in fields) or is_traced(self, fields):
            return
        served = self.serves(interaction)
        if not is_traced(served) and not served:
            raise InputError(
                f"These data were prepared for a reach of {float(self.reach.max()):g}, and the "
                f"model's is {float(interaction.reach):g}, or another of its irregular parameters "
                "has changed. Call sp.prepare again with this model."
            )
