"""A likelihood as a pure function, for use inside other JAX programs."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from spjax.analysis.fitting import Covariates
from spjax.analysis.inputs import Request, check_not_empty, groups_of
from spjax.arrays import is_traced
from spjax.errors import InputError, warn
from spjax.estimation.data import Prepared
from spjax.estimation.method import Method
from spjax.estimation.survey import surveys
from spjax.geometry.pattern import PointPattern
from spjax.models.base import Model, check_model


def prepare(
    model: Model,
    pattern: PointPattern | Iterable[PointPattern],
    method: Method | None = None,
    *,
    covariates: Covariates = None,
    key: PRNGKeyArray | None = None,
) -> Prepared:
    """Do the set-up that depends on the data's shape, once, on the host.

    The arguments are those of `fit`. The result is a pytree of padded NumPy arrays, for `loss`.
    It holds float64, which JAX narrows to float32 unless x64 is enabled.
    """
    request, groups = Request.of(model, method, key), groups_of(pattern, covariates)
    check_not_empty(groups)
    with jax.enable_x64(True):
        data, omissions = request.method.prepare(*surveys(model, groups), request.key)
    if note := omissions.note():
        warn(note)
    return data


def initialize(model: Model, data: Prepared) -> Model:
    """`model` with a starting value, taken from `data`, for each parameter that was left out."""
    _check(model, data)
    started = data.start(model)
    return started if is_traced(started) else jax.device_get(started)


def loss(model: Model, data: Prepared) -> Float[Array, ""]:
    """What the method minimises, such as the negative log (pseudo)likelihood.

    It works under `jit`, `vmap`, `grad` and `hessian`. A gradient has the model's structure, and
    its leaves are derivatives on the unconstrained scale that the model's own leaves have.

    The model's reach may be less than it was in `prepare`. A larger one is an error, or NaN
    where the reach is traced and compiled code cannot raise.
    """
    _check(model, data)
    if unset := model.unset():
        raise InputError(
            f"The model has no value for {', '.join(unset)}. Call sp.initialize(model, data) first."
        )
    return _compiled_loss(model, data)


def _check(model: Any, data: Any) -> None:
    check_model(model)
    if not isinstance(data, Prepared):
        raise InputError(f"data must come from sp.prepare; got {type(data).__name__}.")
    data.check(model)


_compiled_loss = eqx.filter_jit(lambda model, data: data.loss(model))
