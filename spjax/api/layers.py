"""A likelihood as a pure function, for use inside other JAX programs."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spjax._jax.arrays import is_traced
from spjax._jax.calls import host_call, pure_call
from spjax._jax.compat import float64, usual_arithmetic
from spjax._jax.fixed import is_fixed
from spjax.api.fitting import Covariates
from spjax.errors import InputError, check_count, warn
from spjax.geometry.features.tables import PresenceBackground
from spjax.geometry.observations import Observations, PatternGroup
from spjax.geometry.pattern import PointPattern
from spjax.geometry.pixels import Numbering
from spjax.geometry.raster import Raster
from spjax.geometry.time.domain import SpaceTime
from spjax.geometry.time.quadrature import can_keep_pixels
from spjax.inference import implicit, pure_fit
from spjax.inference.first_order.data.arrays import QuadratureData
from spjax.inference.first_order.data.minibatch import Minibatches
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.data.sharding import sharded
from spjax.inference.first_order.latent_terms.data import HasJointDensity, LatentData
from spjax.inference.first_order.method import QuadratureMethod
from spjax.inference.latent.field.joint import FieldData
from spjax.inference.matching import Request
from spjax.inference.method import Method
from spjax.inference.pure_fit import Estimate
from spjax.models.base import M, Model, check_model, with_trend
from spjax.models.formula import Formula
from spjax.models.frames import ModelFrame, model_frames
from spjax.models.layout import Layout

_MOST_PARAMETERS = 500  # Newton's method holds their dense Hessian


@host_call("the prepared data's own methods")
def prepare(
    model: Model,
    pattern: PointPattern | Iterable[PointPattern],
    method: Method | None = None,
    *,
    covariates: Covariates = None,
    key: PRNGKeyArray | None = None,
) -> Prepared:
    """Build the quadrature and the neighbour lists that `loss` needs, once, outside `jit`.

    Args:
        model: the family and its formula. Its reach is the greatest that `loss` can then use.
            With very many types and points, its radii are the only ones.
        pattern: one pattern, or replicates that share the parameters.
        method: the estimator whose loss is wanted. The default depends on the family, as in `fit`.
        covariates: rasters, functions of (x, y), numbers or labels, by name. Replicates may
            have a list of such dicts, one each.
        key: the source of random numbers, for a method that draws any. The default is fixed.

    Returns:
        A pytree of padded NumPy arrays, for `initialize`, `loss` and `solve`. It holds float64,
        which JAX narrows to float32 unless x64 is enabled.

    Example:
        >>> data = sp.prepare(sp.Poisson("elev"), trees, covariates={"elev": elev})
        >>> round(float(sp.loss(fit.model, data)), 1) == round(fit.loss, 1)
        True
    """
    request = Request.of(model, method, key)
    is_background = isinstance(pattern, PresenceBackground) and len(pattern.counts) == 1
    if isinstance(pattern, PresenceBackground):
        _check_no_penalty(pattern, model)
    groups = Observations.bind(pattern, covariates, any_domain=is_background, times="keep")
    groups = Observations(groups).not_empty()
    with float64():
        model, frames = model_frames(model, groups)
        _number_pixels(groups, frames, are_replicates=True)
        data, omissions = request.method.prepare(model, frames, request.key)
    data = data.in_order(np.argsort(np.concatenate([group.places for group in groups])))
    note = omissions.note()
    if note:
        warn(note)
    return data


def _check_no_penalty(table: PresenceBackground, model: Model) -> None:
    if table.prior_sd not in (None, np.inf):
        raise InputError(
            "prior_sd is for sp.fit, and sp.loss has no penalty. Leave it out, and pass sp.Ridge "
            "or sp.Lasso to sp.solve."
        )
    if table.prior_sd is None and model.has_latent_terms:
        warn(
            "sp.fit gives these curves a prior_sd of 1, and sp.loss has no penalty, so their "
            "estimates will differ. Give the table prior_sd=np.inf, for no penalty in either."
        )


@host_call("the prepared data's own methods")
def prepare_batch(
    model: Model,
    patterns: Iterable[PointPattern],
    method: Method | None = None,
    *,
    covariates: Covariates = None,
    key: PRNGKeyArray | None = None,
) -> Prepared:
    """Prepare each pattern as data of its own, all padded alike, for `jax.vmap`.

    The patterns share a formula's knots, levels and centring, any hard core that is estimated, and
    the reference distribution of numeric marks. In float32, a formula in the coordinates of plots
    that lie far apart may then not converge: enable float64, or give each plot its own origin.
    A large Poisson batch in one window, with one set of covariates, holds its quadrature once.

    Args:
        model: The model, whose values may be left out.
        patterns: Patterns of any sizes, each in its own window.
        method: As for `fit`. A Cox model takes a two-step method that does not refit its trend.
        covariates: One dict for all, or a list with one for each.
        key: The source of random numbers, for a method that draws any.

    Returns:
        A pytree whose axis 0 follows `patterns`. `initialize` takes it whole, and `loss`,
        `solve` and `estimate` take one row.

    Example:
        >>> model = sp.Poisson("1")
        >>> batch = sp.prepare_batch(model, [trees, pines])
        >>> model = sp.initialize(model, batch)
        >>> fitted = jax.vmap(sp.solve, (None, 0))(model, batch)
        >>> sp.get_params(fitted)["Intercept"].shape
        (2,)
    """
    request = Request.of(model, method, key)
    method = request.method
    if not isinstance(method, QuadratureMethod) or getattr(method, "refits_trend", False):
        raise InputError(f"There is no batch for {method.title}. Use sp.fit_batch.")
    observations = Observations.bind(patterns, covariates, times="keep").not_empty()
    with float64():
        model, frames = model_frames(model, observations)
        _number_pixels(observations, frames, are_replicates=False)
        data, omissions = method.prepare_each(model, frames, request.key)
    note = omissions.note()
    if note:
        warn(note)
    order = np.argsort(np.concatenate([group.places for group in observations]))
    return jax.tree.map(lambda leaf: leaf[order], data)


def _number_pixels(
    groups: Sequence[PatternGroup], frames: Sequence[ModelFrame], *, are_replicates: bool
) -> None:
    """Have the sites remember their pixels, in each numeric raster that could be given anew.

    Replicates read a stack of their rasters, where each row of a batch reads only its own.
    """
    for name in frames[0].predictors.sources:
        rasters: Any = [group.covariates.get(name) for group in groups]
        if not all(isinstance(raster, Raster) and raster.levels is None for raster in rasters):
            continue
        if Observations(groups).has_times and not can_keep_pixels(frames[0].predictors, rasters[0]):
            continue
        shared = all(raster is rasters[0] for raster in rasters)
        alike = len({(raster.values.shape, raster.interpolation) for raster in rasters}) == 1
        is_stacked = are_replicates and not shared
        if alike and not (is_stacked and any(len(group.places) > 1 for group in groups)):
            for group, raster, (_, predictors) in zip(groups, rasters, frames, strict=True):
                stack = (int(group.places[0]), len(groups)) if is_stacked else None
                plane = (
                    predictors.window.window
                    if isinstance(predictors.window, SpaceTime)
                    else predictors.window
                )
                predictors.numberings[name] = Numbering(raster, plane, stack)


def initialize(model: M, data: Prepared) -> M:
    """Give a starting value, taken from the data, to each parameter that was left out.

    Args:
        model: a model with some values or none.
        data: from `prepare`, for this model.

    Returns:
        The model with a value for every parameter, ready for `loss`.

    Example:
        >>> data = sp.prepare(sp.Poisson("elev"), trees, covariates={"elev": elev})
        >>> model = sp.initialize(sp.Poisson("elev"), data)
        >>> list(model.trend.params)
        ['Intercept', 'elev']
    """
    data = data.pooled() if isinstance(data, Prepared) else data
    _check(model, data)
    with usual_arithmetic():
        started: Any = data.start(model)
    return started if is_traced(started) else jax.device_get(started)


def loss(model: Model, data: Prepared) -> Float[Array, ""]:
    """What the method minimises, such as the negative log (pseudo)likelihood.

    It works under `jit`, `vmap`, `grad` and `hessian`. A gradient has the model's structure, and
    its leaves are derivatives on the unconstrained scale that the model's own leaves have.

    The model's reach may be less than it was in `prepare`. A larger one is an error, or NaN
    where the reach is traced and compiled code cannot raise.

    With latent terms, or an LGCP under `sp.Laplace()`, it is minus Laplace's approximation to the
    log marginal likelihood, and its gradient passes through the latent variables' mode.

    Args:
        model: with a value for every parameter, as from `initialize`.
        data: from `prepare`, for this model.

    Returns:
        A scalar. For a Poisson model's default method it is ∫ λ - Σ log λ(xᵢ).

    Example:
        >>> import equinox as eqx
        >>> data = sp.prepare(sp.Poisson("elev"), trees, covariates={"elev": elev})
        >>> model = sp.initialize(sp.Poisson("elev"), data)
        >>> value, gradient = eqx.filter_value_and_grad(sp.loss)(model, data)
        >>> float(value) > fit.loss
        True
    """
    _check(model, data)
    _check_not_a_batch(data)
    _check_has_values(model)
    return _compiled_loss(model, data)


def solve(model: M, data: Prepared, penalty: Any = (), *, max_steps: int = 200) -> M:
    """The model that minimises `loss`, plus any penalty, as a pure function.

    It works under `jit` and `vmap`, and is differentiable in the data and the penalty by the
    implicit function theorem. An estimate at a bound has no derivative. If Newton's method does
    not converge, every parameter is NaN. It serves up to 500 parameters.

    Args:
        model: where to start. Values left out are started as `initialize` would.
        data: from `prepare`, for this model.
        penalty: `Ridge`, `Lasso`, `Roughness` or any smooth function of the model; or a list.
        max_steps: the most Newton steps.

    Returns:
        The model, with its estimates in place.

    Example:
        >>> data = sp.prepare(sp.Poisson("elev"), trees, covariates={"elev": elev})
        >>> shrunk = sp.solve(sp.Poisson("elev"), data, sp.Ridge(10.0))
        >>> 0 < float(shrunk.trend.params["elev"]) < fit.params["elev"]
        True
    """
    penalties = list(penalty) if isinstance(penalty, list | tuple) else [penalty]
    if not all(map(callable, penalties)):
        raise InputError(f"penalty must be one such as sp.Ridge(1.0), or a list; got {penalty!r}.")
    started = _for_newton(model, data, "sp.solve")
    if isinstance(data, FieldData):
        raise InputError(
            "An LGCP's Laplace loss and its derivatives are estimated apart, by random probes, so "
            "Newton's method cannot settle on them. Use sp.fit, or optax."
        )
    fitted = implicit.solve(started, data, penalties, check_count("max_steps", max_steps))
    if isinstance(data, LatentData):
        fitted = with_trend(fitted, _with_mode(fitted, data).trend)
    return _with_fixed_parts(fitted, started)


def estimate(model: Model, data: Prepared, *, max_steps: int = 200) -> Estimate:
    """Estimates with the method's own standard errors, as a pure function.

    It works under `jit`, `vmap`, `shard_map` and `grad`. The errors are those of `fit`: the
    information for a Poisson or Hawkes model, the innovation variance for a Gibbs model, and the
    sandwich for a cluster, Cox or determinantal one. With latent terms it chooses the variances as
    `fit` does. They come last in `.params`, and `.model` holds the effects. The quadrature is not
    checked.

    Args:
        model: the family and its formula. Values left out are started from the data.
        data: from `preparer` or `prepare`, for this model.
        max_steps: the most Newton steps.

    Returns:
        A pytree with `.model`; `.params` and `.stderr`, named and scaled as in a `Fit`;
        `.covariance`, in their order; and `.converged`. Where that is false, as with no points, an
        infinite coefficient or the Poisson limit, all else is NaN. An error is NaN for an estimate
        at a bound; if the information is singular; if the innovation variance has failed, as it
        does under strong attraction or weights; or if a sandwich's Monte Carlo error is over 25%.
        A sandwich's own derivative is NaN.

    Example:
        >>> data = sp.prepare(sp.Poisson("elev"), trees, covariates={"elev": elev})
        >>> found = sp.estimate(sp.Poisson("elev"), data)
        >>> round(float(found.stderr["elev"]) / fit.stderr["elev"], 2)
        1.0
    """
    started = _for_newton(model, data, "sp.estimate")
    max_steps = check_count("max_steps", max_steps)
    if isinstance(data, LatentData):
        # A variance that was left out starts where `fit` starts it, and not as `initialize` does.
        with usual_arithmetic():
            started = data.given_effects.start(model)
        found = pure_fit.estimate_with_latent_terms(started, data.given_effects, max_steps)
    else:
        found = pure_fit.estimate(started, data, max_steps)
    return Estimate.of(found._replace(model=_with_fixed_parts(found.model, started)))


def _for_newton(model: M, data: Prepared, call: str) -> M:
    started = initialize(model, data)
    _check_not_a_batch(data)
    size = Layout(started).size
    if size > _MOST_PARAMETERS:
        raise InputError(
            f"{call} serves up to {_MOST_PARAMETERS} parameters, and the model has {size:,}. "
            "Minimise sp.loss with optax."
        )
    return started


def _with_fixed_parts(fitted: M, started: M) -> M:
    """Compiled code gives radii back as leaves. A formula's latent values stay as fitted."""

    def kept(given: Any, leaf: Any) -> Any:
        return given if is_fixed(given) else leaf

    def is_leaf(node: Any) -> bool:
        return is_fixed(node) or (isinstance(node, Formula) and node.has_latent_terms)

    return jax.tree.map(kept, started, fitted, is_leaf=is_leaf)


def log_joint(model: Model, white: Float[Any, " latent"], data: Prepared) -> Float[Array, ""]:
    """The log density of the points and of the whitened latent variables, together.

    `white` stands for a formula's smooths, random effects and fields, and then for an LGCP's field.
    Under the prior its entries are independent and standard normal, and that density is included.
    Add priors for the model's parameters, and it is a target for NumPyro or blackjax. For a Gibbs
    model the points' part is the pseudolikelihood, which overstates what they say.

    Args:
        model: with a value for every parameter, as from `initialize` and `set_params`.
        white: a vector of length `data.latent_size`. A random effect has a spare level in it, for
            new groups.
        data: from `prepare`. An LGCP's needs the method `sp.Laplace()`, which sets its grid.

    Returns:
        A scalar, which works under `jit`, `vmap` and `grad`.

    Example:
        >>> data = sp.prepare(sp.LGCP("1"), seedlings, sp.Laplace(grid=16))
        >>> model = sp.initialize(sp.LGCP("1"), data)
        >>> sp.log_joint(model, np.zeros(data.latent_size), data).shape
        ()
    """
    _check(model, data)
    _check_not_a_batch(data)
    if not isinstance(data, HasJointDensity):
        raise InputError(
            "These data have no latent variables. For an LGCP, pass sp.Laplace() to sp.prepare; "
            "for a model with none, the log likelihood is -sp.loss(model, data)."
        )
    if np.shape(white) != (data.latent_size,):
        raise InputError(
            f"white must have shape ({data.latent_size},), which is data.latent_size; got "
            f"{np.shape(white)}."
        )
    _check_has_values(model)
    return _compiled_log_joint(model, white, data)


def minibatches(data: Prepared, size: int) -> Callable[[PRNGKeyArray], Prepared]:
    """Random subsets of `data`, whose loss is an unbiased estimate of the whole loss.

    Call it once, outside `jit`. Only a subset's own sites have their trend evaluated.

    Args:
        data: from `prepare`, for a Poisson or Gibbs model.
        size: the most quadrature points, and the most data points, to take from each replicate.

    Returns:
        A function from a key to a subset, for `loss`. It is a pytree, and works under `jit`.

    Example:
        >>> data = sp.prepare(sp.Poisson("elev"), trees, covariates={"elev": elev})
        >>> draw = sp.minibatches(data, 64)
        >>> jax.jit(lambda key: sp.loss(fit.model, draw(key)))(key).shape
        ()
    """
    if not isinstance(data, QuadratureData) or is_traced(data):
        raise InputError(
            "minibatches takes a Poisson or Gibbs model's data from sp.prepare, outside jit, and "
            "with no smooths or random effects."
        )
    return Minibatches.of(data, check_count("size", size))


def shard(data: Prepared) -> Prepared:
    """Split the quadrature among all the devices. Call it outside `jit`.

    Args:
        data: from `prepare`.

    Returns:
        The same data on the devices, for `loss` and `solve`.

    Example:
        >>> data = sp.shard(sp.prepare(sp.Poisson("elev"), trees, covariates={"elev": elev}))
        >>> round(float(sp.loss(fit.model, data)), 1) == round(fit.loss, 1)
        True
    """
    if not isinstance(data, Prepared) or is_traced(data):
        raise InputError("shard takes data from sp.prepare, outside jit.")
    return sharded(data, 1)


def _check_has_values(model: Model) -> None:
    unset = model.unset() or ["its trend"] * (model.has_latent_terms and not model.trend.basis)
    if unset:
        raise InputError(
            f"The model has no value for {', '.join(unset)}. Call sp.initialize(model, data) first."
        )


def _check_not_a_batch(data: Prepared) -> None:
    if data.is_batch:
        raise InputError("These data are a batch. Map over it, as in jax.vmap(sp.loss, (None, 0)).")


def _check(model: Model, data: object) -> None:
    check_model(model)
    if not isinstance(data, Prepared):
        raise InputError(f"data must come from sp.prepare; got {type(data).__name__}.")
    data.check(model)


_compiled_loss = pure_call(lambda model, data: data.loss(model))
_compiled_log_joint = pure_call(lambda model, white, data: data.log_joint(model, white * 1.0))
_with_mode = pure_call(lambda model, data: data.with_mode(model))
