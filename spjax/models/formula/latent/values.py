"""The numbers that a formula holds for its latent terms, and the priors on them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from spjax._jax.arrays import AnyArray, is_traced, namespace
from spjax._jax.fixed import Fixed
from spjax.errors import InputError
from spjax.models.formula.latent.base import LatentTerm, parameters_of
from spjax.models.parameters import OwnInit, Parametrised, irregular, real
from spjax.models.priors import Prior
from spjax.numerics.elementary import safe_log


class LatentValues(Parametrised):
    """The variance parameters, which are `free` for an optimiser or else `held`; and the effects.

    Attributes:
        free: the log of each sd and scale, and the inverse tanh of each correlation.
        held: as they are reported. One that has no value yet is NaN.
    """

    free: Float[Any, " h"] | None = None
    held: Float[Any, " h"] | None = irregular(real, default=None)
    effects: Float[Any, " size"] | None = irregular(real, default=None)

    __post_init__ = OwnInit()  # pyright: ignore[reportAssignmentType]

    def __init__(
        self,
        *,
        free: Float[AnyArray, "..."] | None = None,
        held: ArrayLike | None = None,
        effects: Float[AnyArray, "..."] | None = None,
    ) -> None:
        self.free = free
        self.held = _fixed(held)
        self.effects = _fixed(effects)

    @classmethod
    def freed(cls, terms: Sequence[LatentTerm], variances: Float[Any, " h"]) -> "LatentValues":
        xp = namespace(variances)
        is_correlation = _is_correlation(terms)
        bounded = xp.arctanh(xp.where(is_correlation, variances, 0))
        logs = safe_log(xp.where(is_correlation, 1, variances))
        return cls(free=xp.asarray(xp.where(is_correlation, bounded, logs)))

    def variances(self, terms: Sequence[LatentTerm]) -> Float[Any, " h"]:
        """As they are reported."""
        if self.free is None:
            return vars(self)["held"][...]
        xp = namespace(self.free)
        return xp.where(_is_correlation(terms), xp.tanh(self.free), xp.exp(self.free))

    @property
    def modes(self) -> Float[Any, " size"] | None:
        """The effects. Unlike the field itself, they pass gradients on."""
        effects = vars(self)["effects"]
        return None if effects is None else effects[...]


def _fixed(values: ArrayLike | None) -> Any:
    return values if values is None or is_traced(values) else Fixed.of(values)


def _is_correlation(terms: Sequence[LatentTerm]) -> np.ndarray:
    return np.array([kind == "correlation" for kind in parameters_of(terms).values()])


class NamedPriors(dict[str, Prior]):
    """Priors by name, which can be part of a pytree's structure."""

    @classmethod
    def of(cls, priors: object) -> "NamedPriors | None":
        if priors is None:
            return None
        if not (isinstance(priors, Mapping) and all(isinstance(p, Prior) for p in priors.values())):
            raise InputError(
                'priors must be a dict of spjax\'s priors, such as {"sd": sp.PCPrior(sd=1.0)}; got '
                f"{priors!r}."
            )
        return cls(priors) or None

    def __hash__(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return hash(tuple(self))
