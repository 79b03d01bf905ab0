"""A formula for an interaction's log factors, so that they differ between replicates."""

import numbers
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from spjax.errors import InputError
from spjax.geometry.covariates import COORDINATES, MARKS, Sites
from spjax.geometry.observations import StudyRegion
from spjax.geometry.predictors import Predictors
from spjax.models.formula import Formula
from spjax.models.formula.binding import bind
from spjax.models.formula.expression import Node
from spjax.models.formula.latent.base import LatentTerm, placed
from spjax.models.formula.terms import parse
from spjax.models.parameters import Parametrised, parameter, real

_FACTOR = "the factor"


class Strength(Parametrised):
    """Each of the `factors` has its own coefficients, and its own random effects.

    The interaction's own factors are the intercepts. The random effects share their variances.

    Attributes:
        formula: the terms, with the values of the latent ones. It has no coefficients of its own.
        coefficients: those of the user's terms but the intercept, for one factor after another.
    """

    formula: Formula
    factors: tuple[str, ...] = eqx.field(static=True, default=())
    coefficients: Float[Any, " p"] = parameter(real, start=0.0)

    @classmethod
    def of(cls, given: str | Formula | None) -> "Strength | None":
        if given is None or isinstance(given, Strength):
            return given
        formula = Formula(given) if isinstance(given, str) else given
        if not isinstance(formula, Formula) or formula.given or formula.basis:
            raise InputError(
                f'strength must be a formula, such as "stage + (1 | case)"; got {given!r}.'
            )
        terms = parse(formula.text)
        if (
            () not in terms.terms
            or terms.offsets
            or any(factor.kind != "random" for factor in terms.latent)
        ):
            raise InputError(
                "strength takes plain terms and random effects. Its intercept is the interaction's "
                "own log gamma, so leave that in; and for a curve, use bs(...)."
            )
        return cls(formula)

    @property
    def variables(self) -> tuple[str, ...]:
        return self.formula.variables

    @property
    def terms(self) -> tuple[LatentTerm, ...]:
        return self.formula.basis.latent if self.formula.basis else ()

    def shape_of(self, name: str) -> tuple[int]:
        return (len(self.labels_of(name)),)

    def labels_of(self, name: str) -> list[str]:
        names = self.formula.names[1:] if self.formula.basis else ()
        short = [re.sub(r"^gamma\[(.*)\]$", r"\1", factor) for factor in self.factors]
        stems = ["strength"] if len(short) == 1 else [f"strength[{factor}]" for factor in short]
        return [f"{stem}:{name}" for stem in stems for name in names]

    def check_constant(self, regions: Sequence[StudyRegion]) -> None:
        for name in self.variables:
            sources = (region.covariates.get(name, 0) for region in regions)
            if name in (*COORDINATES, MARKS) or not all(
                isinstance(source, numbers.Real | str) for source in sources
            ):
                raise InputError(
                    f"In strength, {name} varies within a pattern, and a pair of points would then "
                    "have no one factor. Use values that are constant in each, such as a design's."
                )

    def sites(self, predictors: Predictors) -> Sites:
        """One for each factor."""
        sites = predictors.at(np.tile(predictors.window.lower, (len(self.factors), 1)))[0]
        values = {name: sites.values[name] for name in self.variables}
        values[_FACTOR] = np.arange(len(self.factors), dtype=np.int32)
        return Sites(sites.origin, sites.xy, values, (*sites.levels, (_FACTOR, self.factors)))

    def bound(self, regions: Sequence[Predictors], factors: Sequence[str]) -> "Strength":
        """With its levels fixed, and coefficients of zero; unless it has been fitted already."""
        if self.formula.basis is not None:
            return self
        named = self.with_static(factors=tuple(factors))
        first, *others = map(named.sites, regions)
        for other in others:
            first = first.then(other)
        terms = parse(self.formula.text)
        area = np.ones(len(first.xy))
        basis = bind(terms, first, area)
        basis.check_rank(first, area)
        latent = tuple(named._for_each_factor(term) for term in basis.latent)
        formula = self.formula.having(replace(basis, latent=latent), None)
        return Strength(formula, named.factors).started()

    def _for_each_factor(self, term: Any) -> LatentTerm:
        term = replace(term, name=f"strength:{term.name}")
        if len(self.factors) == 1:
            return term
        levels = tuple((*level, factor) for level in term.levels for factor in self.factors)
        return replace(term, groups=(*term.groups, Node("variable", (_FACTOR,))), levels=levels)

    def design(self, sites: Sites) -> Float[np.ndarray, "factors p"]:
        basis = self.formula.bound
        return np.kron(np.eye(len(self.factors)), (basis.evaluate(sites)[0] @ basis.to_own)[:1, 1:])

    def shift(self, predictors: Predictors) -> Float[np.ndarray, " factors"]:
        """What it adds to each log factor in one study region."""
        if self.formula.basis is None:
            raise InputError(
                "strength has no coefficients yet. Use a fitted model; or to simulate, give each "
                "pattern's own gamma."
            )
        sites = self.sites(predictors)
        total = self.design(sites) @ self.coefficients
        for term, span, _ in placed(self.terms):
            total = total + term.values(sites, self.formula.latent.modes[span])  # pyright: ignore
        return total

    def __repr__(self) -> str:
        return repr(self.formula.text)
