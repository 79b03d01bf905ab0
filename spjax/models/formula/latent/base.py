"""What the engine asks of a term whose coefficients are Gaussian."""

import abc
import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax.geometry.covariates import Sites
from spjax.models.formula.latent.knots import Local
from spjax.numerics.low_rank import AnyMatrix, block_diagonal, dense

Kind = Literal["sd", "scale", "correlation"]


@dataclasses.dataclass(frozen=True, eq=False)
class LatentTerm(abc.ABC):
    """Coefficients, its *effects*, whose covariance depends on a few variance parameters.

    Its design is `local` @ `transform`. Terms are equal if all their fields are.
    """

    name: str

    @cached_property
    def key(self) -> bytes:
        values = (getattr(self, field.name) for field in dataclasses.fields(self))
        return b"".join(map(_as_bytes, values))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LatentTerm) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The number of columns that `local` indexes."""

    @property
    def transform(self) -> Float[np.ndarray, "width size"] | None:
        """From the effects to those columns' coefficients; or None if they are the same."""
        return None

    @property
    def size(self) -> int:
        """The number of effects."""
        return self.width if self.transform is None else self.transform.shape[1]

    @property
    @abc.abstractmethod
    def parameters(self) -> dict[str, Kind]:
        """The variance parameters, by the names that a fit reports."""

    @property
    def start(self) -> list[float]:
        return [0.5 * (kind == "sd") for kind in self.parameters.values()]

    @property
    def set_size(self) -> int:
        """The effects come in independent sets of so many, unless they are a field."""
        return 1

    @property
    def distinct_covariances(self) -> int:
        """How many numbers the effects' covariance matrix is made of."""
        return self.set_size**2

    def covariance_matrix(self, distinct: Float[np.ndarray, " _"], like: AnyMatrix) -> AnyMatrix:
        """The effects' covariance, from those numbers. It may be sparse, if `like` is."""
        shape = self.size // self.set_size, self.set_size, self.set_size
        return block_diagonal(np.broadcast_to(distinct.reshape(shape[1:]), shape), like)

    def covariance_entries(self) -> Int[np.ndarray, "size size"]:
        """Which of those numbers each entry of that matrix is, or -1 for a zero."""
        numbers = np.arange(self.distinct_covariances) + 1.0
        return dense(self.covariance_matrix(numbers, numbers)).astype(np.int32) - 1

    @abc.abstractmethod
    def local(self, sites: Sites) -> Local: ...

    @abc.abstractmethod
    def coloured(self, variances: Float[Any, " h"], white: Float[Any, " size"]) -> Any:
        """The effects that independent standard normal numbers stand for."""

    @abc.abstractmethod
    def doubt(self, sites: Sites) -> str:
        """What a prediction at these sites should warn of, or ""."""

    def values(self, sites: Sites, effects: Float[Any, " size"]) -> Float[Any, " m"]:
        """What the effects add to the trend."""
        transform = self.transform
        return self.local(sites).times(effects if transform is None else transform @ effects)

    def design(self, local: Local) -> Float[np.ndarray, "m size"]:
        matrix = local.dense(self.width)
        return matrix if self.transform is None else matrix @ self.transform


def _as_bytes(value: Any) -> bytes:
    if isinstance(value, np.ndarray):
        return value.tobytes()
    return repr(getattr(value, "fingerprint", value)).encode()


class Placed(NamedTuple):
    """A term, with its place among all the terms' effects and variance parameters."""

    term: LatentTerm
    effects: slice
    variances: slice


def placed(terms: Sequence[LatentTerm]) -> Iterator[Placed]:
    effects = variances = slice(0, 0)
    for term in terms:
        effects = slice(effects.stop, effects.stop + term.size)
        variances = slice(variances.stop, variances.stop + len(term.parameters))
        yield Placed(term, effects, variances)


def parameters_of(terms: Sequence[LatentTerm]) -> dict[str, Kind]:
    return {name: kind for term in terms for name, kind in term.parameters.items()}


def design_of(terms: Sequence[LatentTerm], sites: Sites) -> Float[np.ndarray, "m effects"]:
    """The dense design of all the effects."""
    return np.hstack([term.design(term.local(sites)) for term in terms])
