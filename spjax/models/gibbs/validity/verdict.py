"""From the terms of an energy to one of three verdicts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spjax.models.gibbs.validity import certificates, collapse
from spjax.models.gibbs.validity.potential import (
    Potential,
    Saturating,
    Smooth,
    Steps,
    Term,
    Unknown,
    summed,
)


class Validity(NamedTuple):
    """At most one of `defect` and `doubt` is given. With neither, the process is proved to exist.

    Attributes:
        defect: why no point process has this interaction.
        doubt: why that is not known.
        bounded: whether each pair's factor is bounded, so that a fixed count has a density.
    """

    defect: str = ""
    doubt: str = ""
    bounded: bool = True

    @property
    def is_valid(self) -> bool:
        return not (self.defect or self.doubt)


_VALID = Validity()
_UNDECIDED = Validity(
    doubt="its points attract at some distances, and no proof was found either that their "
    "repulsion holds that in check or that it does not"
)


def judge(
    terms: Sequence[Term],
    types: Sequence[str],
    dimension: int,
    *,
    thorough: bool = True,
    diameter: float = math.inf,
) -> Validity:
    """Whether the sum of `terms` is a stable energy.

    Args:
        types: those that the terms' tables are indexed by.
        thorough: whether to try the slow proof of stability. It changes no `defect`.
        diameter: the greatest distance that two points can be apart.
    """
    steps = [term for term in terms if isinstance(term, Steps)]
    curves = [term for term in terms if isinstance(term, Smooth)]
    unknown = [term for term in terms if isinstance(term, Unknown)]
    verdict = _VALID
    if curves or not all((term.energies >= 0).all() for term in steps):
        potential = summed(steps, curves, max(len(types), 1))
        if diameter < potential.reach:
            potential = potential.within(diameter)
        if np.isnan(potential.low).any():
            return Validity("its pair factor is NaN at some distances", bounded=False)
        if (potential.high == -np.inf).any():
            return Validity("its pair factor is infinite at some distances", bounded=False)
        if (potential.low == -np.inf).any():
            return Validity(doubt="its pair factor has no bound", bounded=False)
        bounded = not (potential.is_singular and (potential.low[..., 0] < 0).any())
        if any(isinstance(term, Saturating) and term.limits_count for term in terms):
            verdict = _VALID if bounded else _UNDECIDED
        else:
            verdict = _of_pairs(potential, types, dimension, thorough)
        verdict = verdict._replace(bounded=bounded)
    if unknown and not (verdict.is_valid and all(term.stable for term in unknown)):
        return _UNDECIDED._replace(bounded=verdict.bounded)
    return verdict


def _of_pairs(
    potential: Potential, types: Sequence[str], dimension: int, thorough: bool
) -> Validity:
    # A repulsion that cannot be integrated at zero outweighs any bounded attraction (Dobrushin).
    if potential.power >= dimension - 1e-6 and (potential.low[..., 0] > 0).all():
        return _VALID
    # A type with its own hard core gives any point only so many neighbours.
    free = np.flatnonzero(np.diag(potential.low[..., 0]) < np.inf)
    attracts = potential.low.min(axis=-1)[np.ix_(free, free)] < 0
    involved = attracts.any(axis=1)
    if not involved.any():
        return _VALID
    names = [types[int(code)] for code in free[involved]] if len(types) > 1 else [""]
    potential = potential.among(free[involved])
    attracts = attracts[np.ix_(involved, involved)]

    verdict = _VALID
    across = np.triu(attracts, 1).any()
    # The weakest core is the likeliest to collapse, which ends the search.
    codes: list[int] = np.flatnonzero(np.diag(attracts)).tolist()
    for code in sorted(codes, key=lambda k: potential.high[k, k, 0]):
        alone = _of_one_type(potential.between(code, code), dimension, thorough and not across)
        if alone.defect:
            among = f"among points of type {names[code]}, " if names[code] else ""
            return Validity(among + alone.defect)
        verdict = verdict if alone.is_valid else alone
    return _of_types(potential, names, dimension, thorough) if across else verdict


def _of_one_type(potential: Potential, dimension: int, thorough: bool) -> Validity:
    if potential.low[0] > 0 and certificates.core_outweighs(potential, dimension):
        return _VALID
    defect = collapse.of_one_type(potential, dimension)
    if defect:
        return Validity(defect)
    if thorough and certificates.has_definite_minorant(potential, dimension):
        return _VALID
    return _UNDECIDED


def _of_types(
    potential: Potential, names: Sequence[str], dimension: int, thorough: bool
) -> Validity:
    comparison = certificates.comparison_matrix(potential, dimension)
    if certificates.is_semi_definite(comparison):
        return _VALID
    involved = None
    if not (potential.is_singular and (potential.high[..., 0] > 0).any()):
        involved = collapse.of_two_types(potential, comparison, dimension)
        if involved is None:
            involved = collapse.of_many_types(potential, dimension)
    if involved is not None:
        listed = [names[code] for code in involved]
        last = listed[-1] if len(listed) <= 6 else f"{len(listed) - 5} more"
        return Validity(
            f"clumps of the types {', '.join(listed[:-1][:5])} and {last} attract each other more "
            "than they repel, and no hard core within those types stops them growing"
        )
    if thorough and _of_one_type(_least_over_types(potential), dimension, True).is_valid:
        return _VALID
    return _UNDECIDED


def _least_over_types(potential: Potential) -> Potential:
    """A potential for one type that is nowhere above that of any pair of types."""
    radii = np.unique(potential.radii)
    least = np.full(len(radii), np.inf)
    for a, b in zip(*np.triu_indices(len(potential.radii)), strict=True):
        ring = np.searchsorted(potential.radii[a, b], radii)
        least = np.minimum(least, np.append(potential.low[a, b], 0)[ring])
    return potential._replace(radii=radii, low=least, high=least)
