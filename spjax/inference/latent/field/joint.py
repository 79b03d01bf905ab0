"""An LGCP's joint density, and Laplace's approximation to its likelihood, as pure functions."""

import math
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.errors import InputError
from spjax.inference.first_order.latent_terms.data import (
    HasJointDensity,
    coloured_effects,
    with_free_variances,
)
from spjax.inference.latent.field.covariance import Toeplitz
from spjax.inference.latent.field.fitting import FieldFit
from spjax.inference.latent.field.lattice import Lattice, gridded
from spjax.inference.latent.field.marginal import laplace_log_marginal
from spjax.models.base import Model, with_trend
from spjax.models.capabilities import HasLatentField
from spjax.models.formula import Formula
from spjax.models.formula.latent.values import LatentValues
from spjax.simulation.latent.latent_field import LatentField, Spectra


class FieldData(HasJointDensity):
    """Each pattern's counts, in the order of their frames; and the model to start from."""

    fields: tuple[LatentField, ...]
    correlations: tuple[Toeplitz, ...]
    initial: Model
    effects: int = eqx.field(static=True)

    @classmethod
    def of(cls, fit: FieldFit) -> "FieldData":
        model = fit.started()
        fields = []
        correlations = []
        for quad in fit.quads:
            x, y = fit.lattice(quad, float(model.width))
            spectra = Spectra.of(model, x, y, float(model.width))
            for number in range(len(quad.patterns)):
                counts, exposure = gridded(model, quad, number, (x, y))
                correlations.append(Toeplitz.of(model, (len(y), len(x)), (y.step, x.step)))
                fields.append(LatentField(counts, exposure, spectra, np.zeros(len(counts))))
        effects = sum(term.size for term in fit.basis.latent) if fit.basis else 0
        return cls(tuple(fields), tuple(correlations), with_free_variances(model), effects)

    def in_order(self, order: np.ndarray) -> Self:
        fields = tuple(self.fields[k] for k in order)
        return replace(self, fields=fields, correlations=tuple(self.correlations[k] for k in order))

    @property
    def latent_size(self) -> int:
        return self.effects + sum(math.prod(field.shape) for field in self.fields)

    def start(self, model: Model) -> Model:
        is_unbound = isinstance(model.trend, Formula) and model.trend.basis is None
        trend = self.initial.trend if is_unbound else model.trend
        model = (
            eqx.combine(with_trend(model, None), with_trend(self.initial, None))
            if model.unset()
            else model
        )
        return with_free_variances(with_trend(model, trend))

    def check(self, model: Model) -> None:
        texts = [getattr(each.trend, "text", None) for each in (model, self.initial)]
        same = isinstance(model, HasLatentField) and type(model) is type(self.initial)
        if not same or texts[0] != texts[1] or _shape(model) != _shape(self.initial):
            raise InputError(
                "These data were prepared for another model, covariance or trend. Call sp.prepare "
                "again with this model."
            )

    def log_joint(self, model: Any, white: Float[Array, " latent"]) -> Float[Array, ""]:
        total = -white @ white / 2 - len(white) * math.log(math.tau) / 2
        if self.effects:
            effects = coloured_effects(model.trend, white[: self.effects])
            variances = jnp.asarray(model.trend.latent.variances(model.trend.bound.latent))
            values = LatentValues(held=variances, effects=effects)
            model = with_trend(model, model.trend.with_latent(values))
        first = self.effects
        for field in self.fields:
            coordinates = white[first : first + math.prod(field.shape)].reshape(field.shape)
            total += field.log_likelihood(model, field.field(model, coordinates)[0])
            first += coordinates.size
        return total

    def loss(self, model: Any) -> Float[Array, ""]:
        if self.effects:
            raise InputError(
                "sp.loss does not serve an LGCP's field and a formula's latent terms together. "
                "Use sp.log_joint, or sp.fit."
            )
        total = jnp.zeros(())
        for field, correlation in zip(self.fields, self.correlations, strict=True):
            cells = Lattice(field.counts, field.exposure, correlation).under(model)
            total -= cells.allocation + laplace_log_marginal(cells.counts, cells.prior)
        return total


def _shape(model: Model) -> tuple[Any, ...]:
    covariance = getattr(model, "covariance", None)
    return (
        (type(covariance), getattr(covariance, "smoothness", None))
        if isinstance(covariance, eqx.Module)
        else ()
    )
