"""The data of a two-step method, for `sp.loss`."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.errors import InputError
from spjax.inference.first_order.data.arrays import QuadratureData
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.second_order.criteria import (
    Criterion,
)
from spjax.models.base import Model
from spjax.models.capabilities import HasDeterminantalKernel, HasPairCorrelation
from spjax.models.layout import Layout


class TwoStepData(Prepared):
    """A loss for the trend, plus a criterion for the cluster parameters.

    The criterion holds the first step's intensity fixed. The two parts share no parameter, so the
    minimum of their sum is the two-step estimate.
    """

    first: QuadratureData
    criterion: Criterion

    def loss(self, model: Model) -> Float[Array, ""]:
        assert isinstance(model, HasPairCorrelation)
        return self.first.loss(model) + self.criterion(model)

    @property
    def is_batch(self) -> bool:
        return self.first.is_batch

    def pooled(self) -> Self:
        """The clusters start from the pairs of the largest pattern."""
        if not self.is_batch:
            return self
        largest = self.first.points.weight.sum(axis=(1, 2)).argmax()
        criterion = jax.tree.map(lambda leaf: leaf[largest], self.criterion)
        return replace(self, first=self.first.pooled(), criterion=criterion)

    def in_order(self, order: np.ndarray) -> Self:
        return replace(self, first=self.first.in_order(order))

    def start(self, model: Model) -> Model:
        assert isinstance(model, HasPairCorrelation)
        return self.first.start(self.criterion.start(model))

    def check(self, model: Model) -> None:
        if not isinstance(model, HasPairCorrelation):
            raise InputError(
                f"These data were prepared for cluster and Cox models, not a {model.title}. Call "
                "sp.prepare again with this model."
            )
        if isinstance(model, HasDeterminantalKernel) and self.criterion.crowding is None:
            raise InputError(
                "These data were prepared for cluster and Cox models, and do not say where a "
                f"{model.title} exists. Call sp.prepare again with this model."
            )
        self.first.check(model)

    def bounds(self, layout: Layout[Any]) -> tuple[Any, Any]:
        """A determinantal scale is kept where the first step's intensity lets the process exist."""
        lower = np.full(layout.size, -np.inf)
        if not isinstance(layout.template, HasDeterminantalKernel):
            return lower, layout.upper
        assert self.criterion.crowding is not None
        least, greatest = self.criterion.crowding.log_scales(layout.template)
        in_trend = layout.in_trend
        return jnp.where(in_trend, lower, least), jnp.where(in_trend, layout.upper, greatest)
