"""The parts of an interaction's energy, and their sum as a table of bounds by distance."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# A function of distance is sampled nine times in each of these rings, in units of its reach.
_NEAREST = 1e-6
_RINGS = np.r_[np.geomspace(_NEAREST, 1 / 256, 16)[:-1], np.arange(1, 257) / 256]
_SAMPLES = np.linspace(1e-6, 1 - 1e-6, 9)
# Nearer than this, a NaN is taken for an overflow, as of a difference between two high powers.
_OVERFLOW = 1 / 4096
_ROUNDING = 1e-12


class Steps(NamedTuple):
    """A pair energy that is constant on rings: the same for all types, or one for each pair."""

    radii: Float[np.ndarray, "*pairs rings"]
    energies: Float[np.ndarray, "*pairs rings"]


class Smooth(NamedTuple):
    """A pair energy that is a function of distance.

    Attributes:
        power: the p for which it rises like distance^-p near zero, if that is known.
    """

    energy: Callable[[Float[np.ndarray, " k"]], Float[np.ndarray, " k"]]
    reach: float
    power: float | None = None


class Saturating(NamedTuple):
    """An energy between -Bn and Bn, which can neither cause a collapse nor stop one.

    Attributes:
        limits_count: whether, besides, it leaves room for only so many points in a window.
    """

    limits_count: bool = False


class Unknown(NamedTuple):
    """An energy of which nothing is known, except perhaps that it is stable."""

    stable: bool


Term = Steps | Smooth | Saturating | Unknown


class Potential(NamedTuple):
    """Bounds on the pair energy in each ring. It is zero beyond the last.

    Attributes:
        radii: the rings' outer radii, in units of `reach`.
        power: the p for which the energy's size grows like distance^-p near zero.
        tolerance: the share of an energy that sampling or rounding may have got wrong.
    """

    radii: Float[np.ndarray, "*pairs rings"]
    low: Float[np.ndarray, "*pairs rings"]
    high: Float[np.ndarray, "*pairs rings"]
    reach: float
    power: float
    tolerance: float

    @property
    def inner(self) -> Float[np.ndarray, "*pairs rings"]:
        return inner_radii(self.radii)

    @property
    def is_singular(self) -> bool:
        """Whether the energy has no limit at distance zero."""
        return self.power > 1e-3

    def between(self, a: int | np.ndarray, b: int | np.ndarray) -> "Potential":
        """The potential of one pair of types, or of arrays of pairs."""
        return self._replace(radii=self.radii[a, b], low=self.low[a, b], high=self.high[a, b])

    def among(self, types: Int[np.ndarray, " kept"]) -> "Potential":
        return self.between(types[:, None], types)

    def within(self, distance: float) -> "Potential":
        """The potential with no energy in the rings that begin beyond `distance`."""
        near = self.inner * self.reach < distance
        return self._replace(low=np.where(near, self.low, 0), high=np.where(near, self.high, 0))


def inner_radii(radii: Float[np.ndarray, "*pairs rings"]) -> Float[np.ndarray, "*pairs rings"]:
    return np.concatenate([np.zeros_like(radii[..., :1]), radii[..., :-1]], axis=-1)


def summed(steps: Sequence[Steps], curves: Sequence[Smooth], types: int) -> Potential:
    """The sum of pair energies, for each pair of types."""
    reach = max([float(term.radii.max()) for term in steps] + [term.reach for term in curves])

    def relative(radii: np.ndarray) -> np.ndarray:
        # Radii that differ by rounding alone would leave a sliver of a ring between them.
        rounded = np.round(radii / reach, 13)
        return np.broadcast_to(rounded, (types, types, radii.shape[-1]))

    step_radii = [relative(term.radii) for term in steps]
    curve_radii = [relative(term.reach * _RINGS) for term in curves]
    radii = np.sort(np.concatenate(step_radii + curve_radii, axis=-1))
    inner = inner_radii(radii)
    middle = (inner + radii) / 2

    parts = []
    for term, radii_of_term in zip(steps, step_radii, strict=True):
        ring = (radii_of_term[..., None, :] < middle[..., None]).sum(axis=-1)
        energies = np.zeros((types, types, radii_of_term.shape[-1] + 1))
        energies[..., :-1] = term.energies
        parts.append(np.take_along_axis(energies, ring, axis=-1)[..., None])
    in_core = np.any([part == np.inf for part in parts], axis=0)
    powers = [0.0]
    for term in curves:
        distance = reach * (inner[..., None] + (radii - inner)[..., None] * _SAMPLES)
        energies, power = _sampled(term, distance)
        parts.append(np.where(middle[..., None] * reach < term.reach, energies, 0))
        powers.append(power)

    with np.errstate(invalid="ignore"):
        total = np.where(in_core, np.inf, sum(parts))
    size = sum(np.abs(part) for part in parts)
    total[np.abs(total) < _ROUNDING * (1 + size)] = 0
    tolerance = 1e-3 if curves else 1e-9
    return Potential(radii, total.min(axis=-1), total.max(axis=-1), reach, max(powers), tolerance)


def _sampled(term: Smooth, distance: np.ndarray) -> tuple[np.ndarray, float]:
    """The energy at each distance, and the power with which it grows near zero."""
    nearest = _NEAREST * term.reach
    asked = np.append(np.clip(distance, nearest, term.reach), [nearest, 10 * nearest])
    distinct, place = np.unique(asked, return_inverse=True)
    with np.errstate(all="ignore"):
        energies = np.array(term.energy(distinct), float)
    first = int(np.argmin(np.isnan(energies)))
    if distinct[first] < _OVERFLOW * term.reach:
        energies[:first] = energies[first]
    energies = energies[place]
    at_nearest, further = np.abs(energies[-2:])
    power = term.power
    if power is None:
        grows = math.inf > at_nearest > further > _ROUNDING
        power = math.log10(at_nearest / further) if grows else 0.0
    return energies[:-2].reshape(distance.shape), power
