"""Fix a formula's knots, levels and centring from the covariates over a window.

They depend on the window and the covariates, weighted by area, and not on the points. So
every pattern with the same maps gets the same columns.
"""

from fractions import Fraction

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError
from spjax.geometry.covariates import Sites
from spjax.models.formula.basis import Atom, Basis, collinear
from spjax.models.formula.binder import Binder, check_columns
from spjax.models.formula.latent.base import LatentTerm, parameters_of
from spjax.models.formula.latent.binding import bind_on_knots, bind_random, check_sizes
from spjax.models.formula.polynomial import (
    Dependent,
    echelon,
)
from spjax.models.formula.terms import Terms


def bind(terms: Terms, sites: Sites, area: Float[np.ndarray, " m"]) -> Basis:
    """The basis of `terms` over `sites`, each of which stands for `area`."""
    binder = Binder(sites, area / area.sum())
    with np.errstate(all="ignore"):
        binder.columns += [column for term in terms.terms for column in binder.term(term)]
        latent = _latent_terms(binder, terms)
        offsets = [Atom(binder.resolve(f.inputs[0], f.name), 0, 1, f.name) for f in terms.offsets]
    columns = binder.columns
    check_columns(len(columns))
    names = tuple(name for name, _ in columns)
    try:
        reduced, recipes = echelon([column for _, column in columns])
    except Dependent as dependent:
        raise collinear([names[j] for j in dependent.columns]) from None
    zero = Fraction(0)
    return Basis(
        names=names,
        atoms=tuple(binder.atoms.values()),
        columns=tuple(tuple((m, float(c)) for m, c in p.items()) for p in reduced.values()),
        offsets=tuple(offsets),
        categories=tuple(binder.categories.values()),
        levels=sites.levels,
        user_from_own=tuple(tuple(r.get((j,), zero) for r in recipes) for j in range(len(names))),
        own_from_user=tuple(tuple(c.get(pivot, zero) for _, c in columns) for pivot in reduced),
        latent=latent,
    )


def _latent_terms(binder: Binder, terms: Terms) -> tuple[LatentTerm, ...]:
    """A smooth is centred, so a factor in its `by` gets a term of its own if it has none."""
    grouping = [
        node for factor in terms.latent if factor.kind == "random" for node in factor.inputs
    ]
    latent: list[LatentTerm] = []
    for factor in terms.latent:
        by = dict(factor.options).get("by")
        if by and binder.is_categorical(by) and by.inputs[0] not in grouping:
            for column in binder.term((by,)):
                binder.add_if_new(column)
        is_random = factor.kind == "random"
        latent += (
            [bind_random(binder, factor, bind)] if is_random else bind_on_knots(binder, factor)
        )
    check_sizes(latent, levels_apart=True)
    names = [name for term in latent for name in term.parameters]
    if len(names) > len(parameters_of(latent)):
        repeat = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two of the formula's terms would each have {repeat}. Remove one.")
    return tuple(latent)
