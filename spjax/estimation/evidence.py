"""What an interaction needs to know about the points around each of many sites."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax.arrays import times
from spjax.geometry.neighbours import TIE
from spjax.geometry.ragged import bucket, positions
from spjax.models.interactions.base import PairInteraction, StepInteraction


class Slots:
    """The place of each item of several lists in a padded (lists, size) array."""

    def __init__(self, owner: Int[np.ndarray, " n"], lists: int, least: int) -> None:
        self.owner, self.lists, self.least = owner, lists, least
        self.place, longest = positions(owner, lists)
        self.size = bucket(longest, least)
        self._flat = owner * self.size + self.place

    def pad(self, values: np.ndarray) -> np.ndarray:
        dtype = np.int32 if values.dtype.kind == "i" else values.dtype
        padded = np.zeros((self.lists * self.size, *values.shape[1:]), dtype)
        padded[self._flat] = values
        return padded.reshape(self.lists, self.size, *values.shape[1:])


class Counts(eqx.Module):
    """The number of points in each ring of a step interaction. Equal rows can be merged."""

    counts: Int[Any, "rows rings"]

    @classmethod
    def of(
        cls, interaction: StepInteraction, rows: int, row: np.ndarray, distance: np.ndarray
    ) -> "Counts":
        radii = np.asarray(interaction.radii)
        if len(radii) > 1:
            row = row * len(radii) + np.searchsorted(radii[:-1] * (1 + TIE), distance)
        return cls(np.bincount(row, minlength=rows * len(radii)).reshape(rows, len(radii)))

    @classmethod
    def join(cls, parts: Sequence["Counts"], sizes: Sequence[int]) -> "Counts":
        return cls(np.concatenate([part.counts for part in parts]))

    def padded(self, slots: Slots) -> "Counts":
        return Counts(slots.pad(self.counts))

    def log_factor(self, interaction: StepInteraction, rows: int) -> Float[Array, " rows"]:
        return jnp.sum(times(self.counts, interaction.log_steps), axis=-1)

    @staticmethod
    def extent(interaction: StepInteraction) -> Float[Any, " rings"]:
        return interaction.radii

    @staticmethod
    def serves(extent: Any, prepared: Any) -> Bool[Any, ""]:
        return (abs(extent - prepared) <= 1e-6 * prepared).all()


class Distances(eqx.Module):
    """Each point within reach of each site, as a flat list. It serves any pair interaction."""

    row: Int[Any, " pairs"]
    distance: Float[Any, " pairs"]
    weight: Float[Any, " pairs"]

    @classmethod
    def of(
        cls, interaction: PairInteraction, rows: int, row: np.ndarray, distance: np.ndarray
    ) -> "Distances":
        return cls(row, distance, np.ones(len(row)))

    @classmethod
    def join(cls, parts: Sequence["Distances"], sizes: Sequence[int]) -> "Distances":
        starts = np.cumsum(sizes) - sizes
        return cls(
            np.concatenate([part.row + start for part, start in zip(parts, starts, strict=True)]),
            np.concatenate([part.distance for part in parts]),
            np.concatenate([part.weight for part in parts]),
        )

    def padded(self, slots: Slots) -> "Distances":
        pairs = Slots(slots.owner[self.row], slots.lists, slots.least)
        return Distances(*map(pairs.pad, (slots.place[self.row], self.distance, self.weight)))

    def log_factor(self, interaction: PairInteraction, rows: int) -> Float[Array, " rows"]:
        each = self.weight * interaction.log_factors(self.distance, self.weight != 0)
        return jax.ops.segment_sum(each, self.row, rows)

    @staticmethod
    def extent(interaction: PairInteraction) -> Float[Any, " 1"]:
        return interaction.reach[None]

    @staticmethod
    def serves(extent: Any, prepared: Any) -> Bool[Any, ""]:
        return (extent <= prepared * (1 + 1e-6)).all()


Evidence = Counts | Distances
