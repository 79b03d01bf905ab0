"""What `sp.prepare` gives, whatever the method."""

import abc
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax.errors import InputError
from spjax.inference.first_order.data import perturbations as perturbations
from spjax.models.base import Model
from spjax.models.layout import Layout
from spjax.numerics.linear import checked_sandwich

# The innovation variance has failed if in some direction it is under this share of the slope.
LEAST_RATIO = 0.25


class Prepared(eqx.Module):
    """Data made ready for one method: a pytree of padded arrays."""

    @abc.abstractmethod
    def loss(self, model: Model) -> Float[Array, ""]:
        """What the method minimises."""

    @abc.abstractmethod
    def start(self, model: Model) -> Model:
        """`model` with a value for each parameter that was left out."""

    @abc.abstractmethod
    def check(self, model: Model) -> None:
        """Refuse a model that these data were not prepared for."""

    def expanded_loss(self, model: Model) -> Float[Array, ""]:
        """For Newton's method: it has the value, gradient and Hessian of `loss` at this model."""
        return self.loss(model)

    def score_variance(
        self, layout: Layout[Any], value: Float[Array, " p"], barred: Bool[Array, " p"]
    ) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
        """The score's slope J at the working vector `value`, and its variance less J.

        Args:
            barred: the log factors whose estimate is -inf, so that they act as hard cores.
        """
        raise InputError(
            "sp.estimate has no standard errors for this method's data. For these use sp.solve, "
            "which gives the estimates, or sp.fit."
        )

    def bears_out(self, model: Model) -> Bool[Array, ""] | bool:
        """Whether the model at which Newton's method has settled is an estimate."""
        return True

    def covariance(
        self,
        layout: Layout[Any],
        value: Float[Array, " p"],
        barred: Bool[Array, " p"],
        is_free: Bool[Array, " p"],
    ) -> tuple[Float[Array, "p p"], Bool[Array, "#p"]]:
        """That of the working vector's free entries, and whether it, or each entry, is sound."""
        return checked_sandwich(*self.score_variance(layout, value, barred), is_free, LEAST_RATIO)

    def information(
        self, layout: Layout[Any], value: Float[Array, " p"]
    ) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
        """`score_variance`, where the loss is minus a true log likelihood."""
        hessian = jax.hessian(lambda at: self.expanded_loss(layout.model(at, smooth=True)))(value)
        return hessian, 0 * hessian

    def bounds(self, layout: Layout[Any]) -> tuple[Any, Any]:
        """The least and the greatest working vector that `sp.solve` may reach."""
        return np.full(layout.size, -np.inf), layout.upper

    def with_covariates(self, values: Mapping[str, Any]) -> Self:
        """These data with new values for some rasters, in which the loss is differentiable.

        What is missing stays as it was prepared, and a Cox method's summary of the pairs is held
        fixed.

        Args:
            values: Arrays by covariate name, each laid out as its `Raster.values` is. If replicates
                have their own rasters, stack the values in their order.

        Returns:
            New data, for `sp.loss` or `sp.solve`.

        Example:
            >>> data = sp.prepare(fit.model, trees, covariates={"elev": elev})
            >>> def loss(values):
            ...     return sp.loss(fit.model, data.with_covariates({"elev": values}))
            >>> jax.grad(loss)(elev.values).shape
            (20, 20)
        """
        return perturbations.with_covariates(self, values)

    def weighted(self, weights: Float[Any, " n"]) -> Self:
        """These data with each point's term counted `weights` times, in a Poisson or Gibbs model.

        As a neighbour of others, a point still counts once.

        Args:
            weights: One for each point, zero or more. Replicates go end to end.

        Returns:
            New data, for `sp.loss` or `sp.solve`.

        Example:
            >>> data = sp.prepare(fit.model, trees, covariates={"elev": elev})
            >>> western = data.weighted(1.0 * (trees.xy[:, 0] < 5))
            >>> bool(sp.loss(fit.model, western) > sp.loss(fit.model, data))
            True
        """
        return perturbations.weighted(self._with_point_index(), weights)

    def moved(self, shift: Float[Any, "n d"]) -> Self:
        """These data with each point displaced. The derivative at zero is exact.

        The lists of neighbours stay as prepared, and covariates follow their tangents. It serves
        Poisson models and pair interactions, with midpoint weights and an edge correction that
        weights no pair.

        Args:
            shift: A vector for each point, as rows. Replicates go end to end.

        Returns:
            New data, for `sp.loss` or `sp.solve`.

        Example:
            >>> model = sp.Poisson(sp.Formula("x", {"Intercept": 0.0, "x": 0.1}))
            >>> data = sp.prepare(model, trees)
            >>> model = sp.initialize(model, data)
            >>> slope = jax.grad(lambda shift: sp.loss(model, data.moved(shift)))(0 * trees.xy)
            >>> print(f"{slope[0, 0]:.2f}")  # the loss falls as a point moves up the trend
            -0.10
        """
        return perturbations.moved(self._with_point_index(), shift)

    @property
    def is_batch(self) -> bool:
        """Whether every array has a further leading axis, over fits."""
        return False

    def pooled(self) -> Self:
        """For a batch, data that start one model for all its fits."""
        return self

    def in_order(self, order: Int[np.ndarray, " replicates"]) -> Self:
        """These data with their replicates rearranged."""
        return self

    def _with_point_index(self) -> Self:
        if getattr(self, "point_index", None) is None:
            raise InputError(
                "Only a Poisson or Gibbs model's data keep each point apart, and only before "
                "minibatches are drawn. For a Cox model's trend, prepare sp.Poisson."
            )
        return self
