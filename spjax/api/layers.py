"""A likelihood as a pure function, for use inside other JAX programs."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spjax._jax.arrays import is_traced
from spjax._jax.compat import float64
from spjax.api.fitting import Covariates
from spjax.errors import InputError, check_count, warn
from spjax.geometry.observations import Observations, PatternGroup
from spjax.geometry.pattern import PointPattern
from spjax.geometry.pixels import Numbering
from spjax.geometry.raster import Raster
from spjax.inference import implicit
from spjax.inference.matching import Request
from spjax.inference.method import Method
from spjax.inference.quadrature.data.arrays import Prepared, QuadratureData
from spjax.inference.quadrature.data.minibatch import Minibatches
from spjax.inference.quadrature.data.sharding import sharded
from spjax.models.base import M, Model, check_model
from spjax.models.frames import ModelFrame, model_frames
from spjax.models.layout import Layout

_MOST_PARAMETERS = 500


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
    request = Request.of(model, method, key)
    groups = Observations.bind(pattern, covariates)
    groups = Observations(groups).not_empty()
    with float64():
        model, found = model_frames(model, groups)
        _number_pixels(groups, found)
        data, omissions = request.method.prepare(model, found, request.key)
    if isinstance(data, QuadratureData) and data.point_index is not None:
        order = np.argsort(np.concatenate([group.places for group in groups]))
        data.point_index.first[order] = (
            np.cumsum(data.point_index.count[order]) - data.point_index.count[order]
        )
    note = omissions.note()
    if note:
        warn(note)
    return data


def _number_pixels(groups: Sequence[PatternGroup], found: Sequence[ModelFrame]) -> None:
    """Have the sites remember their pixels, in each numeric raster that could be given anew."""
    for name in found[0].predictors.sources:
        rasters: Any = [group.covariates[name] for group in groups]
        if not all(isinstance(raster, Raster) and raster.levels is None for raster in rasters):
            continue
        shared = all(raster is rasters[0] for raster in rasters)
        alike = len({(raster.values.shape, raster.interpolation) for raster in rasters}) == 1
        if shared or (alike and all(len(group.places) == 1 for group in groups)):
            for group, raster, (_, own) in zip(groups, rasters, found, strict=True):
                stack = None if shared else (int(group.places[0]), len(groups))
                own.numberings[name] = Numbering(raster, own.window, stack)


def initialize(model: M, data: Prepared) -> M:
    """`model` with a starting value, taken from `data`, for each parameter that was left out."""
    _check(model, data)
    started: Any = data.start(model)
    return started if is_traced(started) else jax.device_get(started)


def loss(model: Model, data: Prepared) -> Float[Array, ""]:
    """What the method minimises, such as the negative log (pseudo)likelihood.

    It works under `jit`, `vmap`, `grad` and `hessian`. A gradient has the model's structure, and
    its leaves are derivatives on the unconstrained scale that the model's own leaves have.

    The model's reach may be less than it was in `prepare`. A larger one is an error, or NaN
    where the reach is traced and compiled code cannot raise.
    """
    _check(model, data)
    unset = model.unset()
    if unset:
        raise InputError(
            f"The model has no value for {', '.join(unset)}. Call sp.initialize(model, data) first."
        )
    return _compiled_loss(model, data)


def solve(model: M, data: Prepared, penalty: Any = (), *, max_steps: int = 200) -> M:
    """The model that minimises `loss`, plus any penalty, as a pure function.

    It works under `jit` and `vmap`, and is differentiable in the data and the penalty by the
    implicit function theorem. An estimate at a bound has no derivative. If Newton's method does
    not converge, every parameter is NaN.

    Args:
        model: where to start. Values left out are started as `initialize` would.
        penalty: `Ridge`, `Lasso`, `Roughness` or any smooth function of the model; or a list.
    """
    penalties = list(penalty) if isinstance(penalty, list | tuple) else [penalty]
    if not all(map(callable, penalties)):
        raise InputError(f"penalty must be one such as sp.Ridge(1.0), or a list; got {penalty!r}.")
    started = initialize(model, data)
    size = Layout(started).size
    if size > _MOST_PARAMETERS:
        raise InputError(
            f"sp.solve serves up to {_MOST_PARAMETERS} parameters, and the model has {size:,}. "
            "Minimise sp.loss with optax."
        )
    found: Any = implicit.solve(started, data, penalties, check_count("max_steps", max_steps))
    return found


def minibatches(data: Prepared, size: int) -> Callable[[PRNGKeyArray], Prepared]:
    """A pytree that takes a key to a random subset of `data`, whose loss is unbiased for theirs.

    Make it once, outside `jit`. A subset has at most `size` nodes and `size` points for each
    replicate, and only those sites' trend is evaluated.
    """
    if not isinstance(data, QuadratureData) or is_traced(data):
        raise InputError(
            "minibatches takes a Poisson or Gibbs model's data from sp.prepare, outside jit."
        )
    return Minibatches.of(data, check_count("size", size))


def shard(data: Prepared) -> Prepared:
    """`data` with their quadrature cut among all the devices, for `loss` and `solve`."""
    if not isinstance(data, Prepared) or is_traced(data):
        raise InputError("shard takes data from sp.prepare, outside jit.")
    return sharded(data, 1)


def _check(model: Any, data: Any) -> None:
    check_model(model)
    if not isinstance(data, Prepared):
        raise InputError(f"data must come from sp.prepare; got {type(data).__name__}.")
    data.check(model)


_compiled_loss = eqx.filter_jit(lambda model, data: data.loss(model))
