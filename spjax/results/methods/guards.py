"""Refusals that several of a fit's methods share."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from spjax.diagnostics.fitted_model import FittedModel
from spjax.errors import InputError, as_floats, check_number
from spjax.geometry.features.tables import SiteTable
from spjax.geometry.pattern import check_window


def is_of_tables(fit: FittedModel) -> bool:
    return isinstance(fit.observations[0].patterns.window, SiteTable)


def check_not_of_tables(fit: FittedModel) -> None:
    if is_of_tables(fit):
        check_window(fit.observations[0].patterns.window)


def check_no_times(fit: FittedModel) -> None:
    if fit.observations.has_times:
        forecast = " or fit.forecast" * (fit.model.point_interaction is None)
        raise InputError(
            f"In space and time, this is not available for a {fit.model.title}. Use "
            f"fit.predict for the trend, and fit.simulate{forecast} for the number of points."
        )


def checked_values(values: ArrayLike) -> Float[np.ndarray, " m"]:
    """The values of a covariate, at which a curve is wanted."""
    values = np.atleast_1d(as_floats("values", values))
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError("values must be one or more finite numbers.")
    return values


def checked_smoothing(
    values: ArrayLike | None, bandwidth: float | None
) -> tuple[Float[np.ndarray, " m"] | None, float | None]:
    return (
        None if values is None else checked_values(values),
        None if bandwidth is None else check_number("bandwidth", bandwidth),
    )
