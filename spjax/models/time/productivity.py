"""The formula by which an event's marks, columns and covariates change its number of offspring."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError, counted, unknown_name
from spjax.geometry.covariates import Sites
from spjax.geometry.features.base import coded
from spjax.models.formula import Formula
from spjax.models.formula.basis import Basis
from spjax.models.formula.binding import bind
from spjax.models.formula.terms import parse

PREFIX = "branching:"


def as_productivity(given: str | Formula | None) -> Formula | None:
    if given is None or (isinstance(given, Formula) and given.basis is not None):
        return given
    if not isinstance(given, str | Formula):
        raise InputError(f'productivity must be a formula, such as "marks"; got {given!r}.')
    formula = Formula(given) if isinstance(given, str) else given
    terms = parse(formula.text)
    if terms.latent or () not in terms.terms:
        raise InputError(
            "productivity takes plain terms, with branching as their intercept. Leave out smooths, "
            "random effects and 0 +. For a curve, use bs(...)."
        )
    return formula


def event_sites(formula: Formula, sites: Sites, attributes: Mapping[str, Any]) -> Sites:
    """The events' sites, with the marks and the columns that the formula reads."""
    values = dict(sites.values)
    levels = dict(sites.levels)
    known = None if formula.basis is None else dict(formula.basis.levels)
    for name in formula.variables:
        if name in values or name in ("x", "y"):
            continue
        if name not in attributes:
            raise unknown_name("variable in productivity", name, [*attributes, *values, "x", "y"])
        values[name], coding = _coded(name, attributes[name], known)
        levels |= {name: coding} if coding else {}
    return Sites(sites.origin, sites.xy, values, tuple(levels.items()), sites.pixels)


def _coded(name: str, column: Any, known: Any) -> tuple[np.ndarray, tuple[str, ...] | None]:
    values, levels = coded(column)
    missing = np.isnan(values) if levels is None else values < 0
    if missing.any():
        raise InputError(
            f"{name} is missing for {counted(missing.sum(), 'event')}; the first is row "
            f"{np.argmax(missing)}. Fill them in, or leave them out with pattern.subset(...)."
        )
    wanted = levels if known is None else known.get(name)
    if not len(values) or wanted == levels:
        return values, wanted
    if wanted is None or levels is None:
        raise InputError(
            f"{name} must be {'labels' if wanted else 'numbers'}, as it was in the fit."
        )
    for code in np.unique(values):
        if levels[code] not in wanted:
            raise unknown_name(f"level of {name}", levels[code], wanted)
    return np.array([wanted.index(level) if level in wanted else 0 for level in levels])[
        values
    ], wanted


def bound(formula: Formula, sites: Sites, *, may_start: bool) -> Formula:
    """With a coefficient for each of the user's own columns. Any left out may start at zero."""
    if formula.basis is not None:
        return formula
    weights = np.ones(len(sites.xy))
    try:
        basis = bind(parse(formula.text), sites, weights)
        basis.check_rank(sites, weights)
    except InputError as error:
        raise InputError(f"In productivity: {error}".replace("the window", "the events")) from None
    return on_basis(formula, _without_intercept(basis), may_start=may_start)


def on_basis(formula: Formula, basis: Basis, *, may_start: bool) -> Formula:
    """`bound`, where the columns are known."""
    given = {PREFIX + name.removeprefix(PREFIX): value for name, value in formula.given}
    for name in given.keys() - set(basis.names):
        raise unknown_name("coefficient of productivity", name, basis.names)
    absent = [name for name in basis.names if name not in given]
    if absent and not may_start:
        raise InputError(
            f"The model has no value for {', '.join(absent)}. Give productivity as "
            "sp.Formula(text, {name: value, ...}), or use a fitted model."
        )
    return formula.having(basis, np.array([given.get(name, 0.0) for name in basis.names]))


def _without_intercept(basis: Basis) -> Basis:
    """Centred columns would move `branching`, so these are the user's own."""
    kept = [k for k, name in enumerate(basis.names) if name != "Intercept"]
    columns = []
    for k in kept:
        total: dict[Any, float] = {}
        for column, share in zip(basis.columns, basis.to_own[:, k].tolist(), strict=True):
            for monomial, coefficient in column if share else ():
                total[monomial] = total.get(monomial, 0.0) + share * coefficient
        columns.append(tuple(total.items()))
    identity = tuple(tuple(Fraction(a == b) for a in kept) for b in kept)
    names = tuple(PREFIX + basis.names[k] for k in kept)
    maps = {"user_from_own": identity, "own_from_user": identity}
    return replace(basis, names=names, columns=tuple(columns), **maps)


def productivities(
    formula: Formula | None, sites: Sites, attributes: Mapping[str, Any]
) -> Float[np.ndarray, " n"]:
    """Each event's factor on `branching`, on the host."""
    if formula is None or not len(sites.xy):
        return np.ones(len(sites.xy))
    return np.exp(formula(event_sites(formula, sites, attributes)))
