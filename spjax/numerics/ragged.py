"""Index arithmetic for lists of unequal length that are stored end to end."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int, Shaped

from spjax._jax.arrays import AnyArray, namespace


def expand_ranges(
    start: Int[np.ndarray, " n"], stop: Int[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, " total"], Int[np.ndarray, " total"]]:
    """Every integer of every range [start, stop): which range it is from, and its value."""
    length = np.maximum(stop - start, 0)
    owner = np.repeat(np.arange(len(start)), length)
    return owner, np.arange(len(owner)) + np.repeat(start - (np.cumsum(length) - length), length)


def positions(owner: Int[np.ndarray, " n"], owners: int) -> tuple[Int[np.ndarray, " n"], int]:
    """Each item's place in its owner's list, and the length of the longest list."""
    length = np.bincount(owner, minlength=owners)
    first = np.cumsum(length) - length
    if (owner[1:] >= owner[:-1]).all():
        return np.arange(len(owner)) - first[owner], int(length.max())
    order = np.argsort(owner, kind="stable")
    place = np.empty(len(owner), np.intp)
    place[order] = np.arange(len(owner)) - first[owner[order]]
    return place, int(length.max())


def tally(
    place: Int[AnyArray, "*n"], weight: Shaped[AnyArray, "..."], size: int
) -> Shaped[Any, " size"]:
    """The total `weight` at each place. Every place must be under `size`."""
    xp = namespace(place, weight)
    totals = xp.zeros(size, weight.dtype)
    weight = xp.broadcast_to(weight, place.shape).ravel()
    if xp is np:
        np.add.at(totals, place.ravel(), weight)
        return totals
    return totals.at[place.ravel()].add(weight, mode="drop", wrap_negative_indices=False)


def bucket(size: int, least: int = 1) -> int:
    """A padded size from a short list, so that arrays of about one size share compiled code."""
    size = int(max(size, least, 1))
    power = 1 << (size - 1).bit_length()
    # Padding is cheap for small arrays. Large ones waste a quarter at most.
    step = power // 8 if power > 8192 else power
    return -(-size // step) * step


class Slots:
    """The place of each item of several lists in a padded (lists, size) array."""

    def __init__(self, owner: Int[np.ndarray, " n"], lists: int, least: int) -> None:
        self.owner = owner
        self.lists = lists
        self.place, longest = positions(owner, lists)
        self.size = bucket(longest, least)
        self._flat = owner * self.size + self.place

    def pad(self, values: np.ndarray) -> np.ndarray:
        dtype = np.int32 if values.dtype.kind == "i" else values.dtype
        padded = np.zeros((self.lists * self.size, *values.shape[1:]), dtype)
        padded[self._flat] = values
        return padded.reshape(self.lists, self.size, *values.shape[1:])


def concatenate_padded(arrays: Sequence[np.ndarray], mode: Any = "constant") -> np.ndarray:
    """Join arrays along axis 0, with every other axis padded to the largest."""
    shape = np.max([array.shape for array in arrays], axis=0)
    padded = []
    for array in arrays:
        gaps = (shape - array.shape)[1:]
        padded.append(np.pad(array, [(0, 0), *((0, gap) for gap in gaps)], mode))
    return np.concatenate(padded)
