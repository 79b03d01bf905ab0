"""A formula with its knots, levels and centring fixed: all that its design needs."""

import functools
import itertools
import math
import operator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spjax._jax.fixed import Stamp
from spjax.errors import InputError
from spjax.geometry.covariates import Levels, Sites
from spjax.models.formula.expression import Evaluator, Node
from spjax.models.formula.latent.base import LatentTerm
from spjax.models.formula.polynomial import Monomial

# A column this close to the span of the others, in squared relative size, is collinear.
_COLLINEAR = 1e-12
_IN_CACHE = 1 << 13  # sites, whose design a core's cache holds


class Atom(NamedTuple):
    """(node - centre) / scale, first met in the term called `source`."""

    node: Node
    centre: float
    scale: float
    source: str


class Categories(NamedTuple):
    """A factor of the formula, and the indicators of the levels that have coefficients."""

    name: str
    indicators: tuple[Node, ...]
    absent: tuple[str, ...]


Matrix = tuple[tuple[Fraction, ...], ...]


@dataclass(frozen=True, repr=False)
class Basis:
    """Centred columns that span the same trends as the user's terms, `names`.

    Attributes:
        columns: each column as a sum of monomials in `atoms`.
        user_from_own, own_from_user: the exact maps between the two sets of coefficients.
        latent: the smooths, random effects and fields, which have no columns here.
    """

    names: tuple[str, ...]
    atoms: tuple[Atom, ...]
    columns: tuple[tuple[tuple[Monomial, float], ...], ...]
    offsets: tuple[Atom, ...]
    categories: tuple[Categories, ...]
    levels: Levels
    user_from_own: Matrix
    own_from_user: Matrix
    latent: tuple[LatentTerm, ...] = ()

    def __hash__(self) -> int:
        return hash((self.names, self.atoms))

    def __repr__(self) -> str:
        return f"Basis({', '.join(self.names)})"

    @cached_property
    def to_user(self) -> Float[np.ndarray, "p p"]:
        return np.array(self.user_from_own, float).reshape(len(self.names), len(self.names))

    @cached_property
    def to_own(self) -> Float[np.ndarray, "p p"]:
        return np.array(self.own_from_user, float).reshape(len(self.names), len(self.names))

    @cached_property
    def fingerprint(self) -> str:
        """What the columns are."""
        nodes = (node for atom in self.atoms for node in atom.node.walk())
        knots = [node.args[1:] for node in nodes if node.op in ("spline", "is")]
        scales = [(atom.centre, atom.scale) for atom in self.atoms]
        return repr((self.names, self.columns, scales, knots))

    @cached_property
    def stamp(self) -> Stamp:
        return Stamp.of(self.fingerprint.encode())

    def from_user(self, values: list[float]) -> Float[np.ndarray, " p"]:
        exact = [Fraction(value) for value in values]
        rows = (zip(row, exact, strict=True) for row in self.own_from_user)
        return np.array([float(sum(a * b for a, b in row)) for row in rows])

    @property
    def unit(self) -> Float[np.ndarray, " p"]:
        """The coefficients of the constant 1, or zeros if the terms do not span it."""
        return np.array([column == (((), 1.0),) for column in self.columns], float)

    def evaluate(self, sites: Sites) -> tuple[Float[Any, "m p"], Float[Any, " m"]]:
        """The design matrix and the offset."""
        value = Evaluator(sites)
        with np.errstate(all="ignore"):
            atoms = [value(atom.node, atom.centre) / atom.scale for atom in self.atoms]

            def term(monomial: tuple[int, ...], coefficient: float) -> Float[Any, " m"]:
                factors = [atoms[index] for index in monomial]
                return (
                    math.prod(factors, start=coefficient) if factors else coefficient * value.ones
                )

            columns = [
                functools.reduce(operator.add, itertools.starmap(term, column))
                for column in self.columns
            ]
            offset = sum((value(atom.node) for atom in self.offsets), 0 * value.ones)
        # Each column is contiguous, as the engine's panels read it.
        whole = value.xp.stack(value.xp.broadcast_arrays(*columns, offset))
        return value.xp.moveaxis(whole[:-1], 0, -1), offset

    def unseen(self, sites: Sites) -> dict[str, Bool[np.ndarray, " m"]]:
        """For each factor that takes a level without a coefficient, where it does."""
        value = Evaluator(sites)
        is_unseen: dict[str, Any] = {
            c.name: sum(map(value, c.indicators), 0 * value.ones) == 0 for c in self.categories
        }
        return {name: where for name, where in is_unseen.items() if where.any()}

    def check_finite(self, sites: Sites, *, at_points: bool = False) -> None:
        """Refuse terms with no value. Away from the points, an offset may be -inf."""
        value = Evaluator(sites)
        with np.errstate(all="ignore"):
            for atom in self.atoms:
                check_finite(atom.source, value(atom.node), sites)
            for atom in self.offsets:
                offset = value(atom.node)
                check_finite(atom.source, offset if at_points else np.maximum(offset, 0), sites)

    def check_rank(self, sites: Sites, area: Float[np.ndarray, " m"]) -> None:
        """Refuse terms that cannot be told apart over `sites`."""
        gram = np.zeros((len(self.names), len(self.names)))
        for first in range(0, len(area), _IN_CACHE):
            some = slice(first, first + _IN_CACHE)
            design, offset = self.evaluate(sites.take(some))
            gram += (design.T * np.where(offset > -np.inf, area[some], 0)) @ design
        gram /= area.sum()
        size = np.sqrt(np.diag(gram))
        size = np.where(size > _COLLINEAR, size, 1)
        spectrum, vectors = np.linalg.eigh(gram / np.outer(size, size))
        null = vectors[:, spectrum < _COLLINEAR]
        if null.size:
            null = np.where(np.abs(null) > 1e-5, null, 0) / size[:, None]
            lengths = np.linalg.norm(self.to_own.T * size, axis=1)
            share = np.abs(self.to_user @ null) * lengths[:, None]
            involved = (share > 1e-5 * share.max(axis=0)).any(axis=1)
            raise collinear([name for name, i in zip(self.names, involved, strict=True) if i])


def collinear(names: list[str]) -> InputError:
    if len(names) == 1:
        return InputError(
            f"The term {names[0]} is zero all over the window, as far as the quadrature can see, "
            "and so collinear with any other. Remove it from the formula; or if it marks a narrow "
            "feature, give it as a fine sp.Raster."
        )
    return InputError(
        f"The terms {', '.join(names)} are collinear over the window, so their coefficients "
        "cannot be told apart. Remove one of them from the formula."
    )


def check_finite(term: str, values: np.ndarray, sites: Sites) -> None:
    bad = ~np.isfinite(values)
    if bad.any():
        first = np.argmax(bad)
        where = ", ".join(f"{v:.10g}" for v in sites.origin + sites.xy[first])
        raise InputError(
            f"The term {term} is {values[first]} at ({where}), and not finite at {bad.sum():,} of "
            f"{bad.size:,} sites. Change the transform, or make the covariate NaN there to leave "
            "those places out."
        )
