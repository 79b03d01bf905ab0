"""One latent term on its own, as linear functions of a fit's coefficients and effects."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from spjax.diagnostics.predictions.delta_method import Sloped
from spjax.errors import InputError, unknown_name
from spjax.geometry.covariates import MARKS
from spjax.geometry.predictors import Predictors, complete
from spjax.inference.estimates import Estimates
from spjax.models.base import Model, latent_terms_of
from spjax.models.formula.expression import Evaluator
from spjax.models.formula.latent.base import LatentTerm, placed
from spjax.models.formula.latent.knots import tensor_product
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.formula.latent.smooths import OnKnots, Smooth

_LEVELS_AT_ONCE = 64  # each has a gradient as long as all the effects


class Contrasts:
    def __init__(self, estimates: Estimates, row: int) -> None:
        assert estimates.fits.latent is not None
        self._basis = estimates.layout.template.trend.bound
        self._terms = latent_terms_of(estimates.layout.template)
        self._fixed = estimates.layout.size
        self._value = np.r_[estimates.fits.value[row], estimates.fits.latent[row].effects]

    def _slope(self, term: LatentTerm, rows: Float[np.ndarray, "m size"]) -> np.ndarray:
        span = next(
            placement.effects for placement in placed(self._terms) if placement.term == term
        )
        slope = np.zeros((len(rows), len(self._value)))
        slope[:, self._fixed :][:, span] = rows
        return slope

    def of_levels(self, term: RandomEffect, slope: int) -> Iterator[Sloped]:
        """The effect of one of the user's terms in each level that was seen, a few at a time."""
        for first in range(0, len(term.levels), _LEVELS_AT_ONCE):
            count = min(len(term.levels) - first, _LEVELS_AT_ONCE)
            rows = np.zeros((count, len(term.levels) + 1, term.set_size))
            rows[np.arange(count), first + np.arange(count)] = term.to_user[slope]
            gradient = self._slope(term, rows.reshape(count, -1))
            yield Sloped(gradient @ self._value, gradient)

    def of_curve(self, term: OnKnots, inputs: Sequence[Float[np.ndarray, " m"]]) -> Sloped:
        """With a smooth's straight part, and where its `by` is 1."""
        above = [values - knots.low for values, knots in zip(inputs, term.knots, strict=True)]
        slope = self._slope(term, term.design(tensor_product(term.knots, above)))
        for name, axis in term.straight if isinstance(term, Smooth) else ():
            assert isinstance(term, Smooth)
            column = np.ones(len(slope)) if axis < 0 else inputs[axis] - term.centres[axis]
            row = self._basis.to_user[self._basis.names.index(name)]
            slope[:, : len(row)] += np.outer(column, row)
        return Sloped(slope @ self._value, slope)


def inputs_at(
    term: OnKnots, predictors: Predictors, xy: Float[np.ndarray, "m d"]
) -> tuple[Int[np.ndarray, " known"], list[Float[np.ndarray, " known"]]]:
    """The locations at which no covariate is missing, and the term's variables there."""
    if any(node.args[0] == MARKS for root in term.inputs for node in root.walk()):
        raise InputError(f"{term.name} varies with the marks, and has no map. Use fit.predict.")
    sites, gaps = predictors.at(xy)
    known = np.flatnonzero(complete(gaps, len(xy)))
    return known, list(map(Evaluator(sites.take(known)), term.inputs))


def layer_of(model: Model, marks: Any) -> int:
    """Which of an LGCP's fields belongs to a type of point."""
    types = model.named_types
    if len(types) > 1 and marks is None:
        raise InputError(f"Each type has its own field. Choose one of {list(types)}, with marks=.")
    if marks is not None and str(marks) not in types:
        raise unknown_name("type with a field of its own", marks, types)
    return 0 if marks is None else types.index(str(marks))
