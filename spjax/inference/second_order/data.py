"""The data of a two-step method, for `sp.loss`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax._jax.arrays import record
from spjax.errors import InputError
from spjax.inference.first_order.data.arrays import QuadratureData
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.second_order.clustered_variance import relative_error
from spjax.inference.second_order.criteria import (
    Criterion,
    Limits,
    PairLikelihood,
    is_poisson,
    sensitivities,
    with_rounding,
)
from spjax.inference.second_order.intensity_grid import IntensityGrid
from spjax.inference.second_order.sandwich import PairSummary, two_step_sandwich
from spjax.inference.second_order.verdicts.doubts import ROUGH_ERROR
from spjax.models.base import Model, with_trend
from spjax.models.capabilities import HasDeterminantalKernel, HasPairCorrelation, has_cumulants
from spjax.models.layout import Layout
from spjax.models.poisson import Poisson

_MOST_BLUR = 0.1  # of the trend's variation, that may lie within cells wider than the clusters


@record
class Spread:
    """What the sandwich needs of the first step, in each window.

    Attributes:
        summaries: None, if the criterion gives the cluster parameters no errors.
        dummies: the covariance that a logistic first step's dummy points add to the trend's.
    """

    grids: tuple[IntensityGrid, ...]
    summaries: tuple[PairSummary, ...] | None
    dummies: Float[Any, "p p"] | None


class TwoStepData(Prepared):
    """A loss for the trend, plus a criterion for the cluster parameters.

    The criterion holds the first step's intensity fixed. The two parts share no parameter, so the
    minimum of their sum is the two-step estimate.
    """

    first: QuadratureData
    criterion: Criterion
    spread: Spread | None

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
        return replace(self, first=self.first.pooled(), criterion=criterion, spread=None)

    def in_order(self, order: np.ndarray) -> Self:
        return replace(self, first=self.first.in_order(order))

    def with_covariates(self, values: Mapping[str, Any]) -> Self:
        return super(TwoStepData, replace(self, spread=None)).with_covariates(values)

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
        """As in a fit: a width is one that the pairs can show, and at which the process exists."""
        model = with_trend(layout.template, Poisson().trend)
        if isinstance(model, HasDeterminantalKernel):
            assert self.criterion.crowding is not None
            least, greatest = self.criterion.crowding.log_scales(model)
        else:
            least, greatest, _ = Limits.of(model, jnp.asarray(self.criterion.r_max))
        others = np.flatnonzero(~layout.in_trend)
        lower = jnp.full(layout.size, -jnp.inf).at[others].set(least)
        return lower, jnp.asarray(layout.upper).at[others].min(greatest)

    def bears_out(self, model: Model) -> Bool[Array, ""]:
        """Not in the Poisson limit, where the criterion is flat; nor with far too many pairs."""
        assert isinstance(model, HasPairCorrelation)
        criterion = self.criterion
        if isinstance(model, HasDeterminantalKernel):
            assert criterion.crowding is not None
            faintest = model.matching(jnp.exp(criterion.crowding.log_scales(model)[0]), 0.0)
            return criterion(faintest) > with_rounding(criterion(model))
        is_fair = ~is_poisson(model, jnp.asarray(criterion.r_max))
        if isinstance(criterion, PairLikelihood):
            is_fair &= (
                criterion.is_plausible(criterion.expected(model).sum()) | ~criterion.normalised
            )
        return is_fair

    def covariance(
        self,
        layout: Layout[Any],
        value: Float[Array, " k"],
        barred: Bool[Array, " k"],
        is_free: Bool[Array, " k"],
    ) -> tuple[Float[Array, "k k"], Bool[Array, " k"]]:
        if self.spread is None or layout.template.named_types:
            raise InputError(
                "sp.estimate has no errors for a Cox model of several types, for a trend of very "
                "many parameters, or after with_covariates, which leaves the pairs' weights as "
                "they were. Use sp.solve or sp.fit; or pass the rasters to an sp.preparer."
            )
        # The Monte Carlo integral is a step function of the estimates, so autodiff would be wrong.
        spread, criterion, fixed = jax.lax.stop_gradient((self.spread, self.criterion, value))
        covariance, is_sound = _covariance(spread, criterion, layout, fixed, is_free)
        return covariance + _no_derivative(value).sum(), is_sound


class PaddedTwoStepData(TwoStepData):
    """Those that a preparer gives."""

    @property
    def overflow(self) -> Bool[Array, "..."]:
        return cast(Any, self.first).overflow


def _covariance(
    spread: Spread,
    criterion: Criterion,
    layout: Layout[Any],
    value: Float[Array, " k"],
    is_free: Bool[Array, " k"],
) -> tuple[Float[Array, "k k"], Bool[Array, " k"]]:
    """The sandwich, and which entries' errors can be believed."""
    model = layout.model(value, smooth=True)
    clusters = Layout(with_trend(layout.template, Poisson().trend))
    derivatives = sensitivities(criterion, clusters, value[~layout.in_trend])
    summaries = spread.summaries if has_cumulants(model) else None
    is_logistic = spread.dummies is not None
    covariance, noise, carried = two_step_sandwich(
        model, spread.grids, summaries, derivatives, ~is_free, is_logistic=is_logistic
    )
    if is_logistic:
        covariance += carried @ spread.dummies @ carried.T
    is_sound = (relative_error(covariance, noise) <= ROUGH_ERROR) & (jnp.diag(covariance) > 0)
    is_sound &= layout.in_trend | (summaries is not None)
    for grid in spread.grids:
        is_sound &= (grid.blur <= _MOST_BLUR) | (model.width**2 > grid.cells.area)
    return jnp.nan_to_num(covariance), is_sound


@jax.custom_jvp
def _no_derivative(value: Float[Array, " k"]) -> Float[Array, " k"]:
    """Zeros, whose derivative is NaN."""
    return jnp.zeros_like(value)


_no_derivative.defjvps(lambda change, *_: change * jnp.nan)
