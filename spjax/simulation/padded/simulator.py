"""The function that `sp.simulator` gives: its checks, and the kernel that suits the model."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from spjax._jax.calls import pure_call
from spjax._jax.keys import check_key
from spjax.errors import InputError
from spjax.geometry.domain import check_precision
from spjax.geometry.padded import PaddedPattern
from spjax.geometry.pixels import new_values
from spjax.geometry.time.domain import SpaceTime, plane_of
from spjax.models.base import Model, check_model, coded, with_interaction, with_trend
from spjax.models.capabilities import HasDeterminantalKernel, HasLatentField, has_independent_points
from spjax.models.cox.cluster import Cluster
from spjax.models.formula import Formula
from spjax.models.time import productivity
from spjax.models.time.cox import clustering_of
from spjax.models.time.hawkes import Hawkes
from spjax.simulation.direct.intensity import Intensity
from spjax.simulation.hawkes import Branching, Pool
from spjax.simulation.padded.branching import by_branching
from spjax.simulation.padded.cells import by_cells
from spjax.simulation.padded.chain import by_chain
from spjax.simulation.padded.determinantal import by_waves
from spjax.simulation.padded.gathering import Kernel, Rasters
from spjax.simulation.padded.thinning import by_clusters, by_thinning
from spjax.simulation.setup import Simulation
from spjax.simulation.tables import remember_pixels


class PaddedSimulator:
    """A pure function of a key, a model like the simulation's, and new values for some rasters."""

    def __init__(self, simulation: Simulation, capacity: int, sweeps: int) -> None:
        model: Any = jax.device_get(simulation.model)
        remember_pixels(simulation.predictors, simulation.region)
        if model.point_interaction is not None:
            target = simulation.target()
            trend = target.activity
            kernel = by_chain(target, capacity, sweeps)
        else:
            trend = simulation.intensity(simulation.window)
            if isinstance(model, Hawkes):
                model = Branching.of(model, trend, Pool({})).model
            kernel = _direct_kernel(model, trend, capacity)
        self._model = model
        self._trend = trend
        self._kernel = kernel
        self._compiled = pure_call(self._drawn)

    def __call__(
        self, key: PRNGKeyArray, model: Model, rasters: Mapping[str, Any] | None = None
    ) -> PaddedPattern:
        values = new_values(rasters, self._trend.predictors.numberings)
        return self._compiled(check_key(key), self._like(model), values)

    def _like(self, other: Any) -> Model:
        """`other`, ready for the kernel."""
        predictors = self._trend.predictors
        if _kind(check_model(other)) != _kind(self._model):
            raise InputError(
                "This simulator was made for another kind of model or another trend. Call "
                "sp.simulator with this model."
            )
        types = predictors.types
        if other.point_interaction is not None:
            interaction = other.point_interaction.to_simulate(types, other.reference)
            other = with_interaction(other, interaction)
        if other.unset():
            raise InputError(
                f"To simulate, the model needs a value for {', '.join(other.unset())}."
            )
        if isinstance(other.trend, Formula) and other.trend.basis is None:
            other = with_trend(other, other.trend.started(self._trend.trend.basis))
        if isinstance(other, Hawkes):
            other = other.between(types)
            if other.named_types != self._model.named_types:
                raise InputError(f"This simulator was made for the types {types}, in that order.")
            if other.productivity is not None and other.productivity.basis is None:
                basis = self._model.productivity.bound
                formula = productivity.on_basis(other.productivity, basis, may_start=False)
                other = other.with_static(productivity=formula)
        return coded(other, types).with_static(reference=None)

    def _drawn(self, key: PRNGKeyArray, model: Model, rasters: Rasters) -> PaddedPattern:
        arrays, rest = eqx.partition(model, eqx.is_array)
        arrays, rasters = jax.lax.stop_gradient((arrays, rasters))
        points = self._kernel(key, eqx.combine(arrays, rest), rasters)
        has_nan = jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(arrays)]).any()
        overflow = points.overflow | has_nan

        domain = self._trend.window
        dtype = jnp.result_type(float)
        check_precision(plane_of(domain), dtype)
        xy = points.xy.astype(dtype) + domain.lower.copy()
        marks = points.marks.astype(dtype)
        mask = jnp.arange(len(xy)) < points.filled
        if not isinstance(domain, SpaceTime):
            return PaddedPattern(xy, mask, marks, overflow=overflow)
        domain.period.check_precision(dtype)
        times = xy[:, 2].clip(*domain.period)
        order = jnp.argsort(jnp.where(mask, times, jnp.inf))
        return PaddedPattern(xy[order, :2], mask, marks[order], times[order], overflow=overflow)


def _kind(model: Any) -> tuple[Any, ...]:
    """What a kernel is made for."""
    formulas = model.trend, getattr(model, "productivity", None)
    texts = (getattr(formula, "text", None) for formula in formulas)
    # A kernel's shape is tabulated once, and only its scale may change.
    shape = (
        model.kernel.with_static(scale=None) if isinstance(model, HasDeterminantalKernel) else None
    )
    is_apart = getattr(model, "offspring", None) == "same"
    return model.title, *texts, model.reference, is_apart, repr(shape)


def _direct_kernel(model: Model, trend: Intensity, capacity: int) -> Kernel:
    is_in_time = isinstance(trend.window, SpaceTime)
    if isinstance(model, Hawkes):
        return by_branching(trend, capacity)
    if isinstance(model, Cluster) or clustering_of(model) is model:
        return by_clusters(model, trend, capacity)  # pyright: ignore[reportArgumentType]
    if isinstance(model, HasDeterminantalKernel):
        return by_waves(model, trend, capacity)
    if has_independent_points(model):
        return by_thinning(trend, capacity) if is_in_time else by_cells(model, trend, capacity)
    if isinstance(model, HasLatentField) and not is_in_time:
        model.check_one_scale("A pure simulator", "Use sp.simulate.")
        return by_cells(model, trend, capacity)
    where = " in space and time" * is_in_time
    raise InputError(f"A {model.title} has no pure simulator{where}. Use sp.simulate.")
