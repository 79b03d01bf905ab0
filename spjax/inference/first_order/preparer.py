"""The data of a Poisson or Gibbs model's loss, made from padded coordinates in compiled code."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from spjax._jax.arrays import as_constants, unshared
from spjax.errors import InputError
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.domain import check_precision
from spjax.geometry.padded import PaddedPattern
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.time.domain import SpaceTime, plane_of
from spjax.geometry.window import Window
from spjax.inference.estimates import Omissions
from spjax.inference.first_order.data.laid import LaidQuadrature, Located
from spjax.inference.first_order.data.laid import PaddedData as PaddedData
from spjax.inference.first_order.data.padded_neighbours import cached_parts
from spjax.inference.first_order.data.point_sites import CovariateTable, contains, tile_of
from spjax.inference.first_order.data.prepared_interaction import PreparedInteraction
from spjax.inference.first_order.latent_terms.data import for_loss
from spjax.inference.preparing import Preparer
from spjax.models.base import Model, with_interaction
from spjax.models.capabilities import has_independent_points
from spjax.models.formula.latent.binding import check_sizes
from spjax.models.frames import basis_over


class Laying(Protocol):
    """What a preparer asks of a method. `QuadratureMethod` documents each."""

    @property
    def pools_rectangles(self) -> bool: ...

    @property
    def weighting(self) -> str: ...

    def resolution(self, model: Model, predictors: Predictors, points: int) -> Resolution: ...

    def domain(self, model: Model, window: Window) -> Window: ...


def check_served(model: Model, method: Laying, predictors: Predictors) -> None:
    """Refuse a model or a method whose data only the host can prepare."""
    interaction = model.point_interaction
    if interaction is None and not has_independent_points(model):
        raise InputError(
            f"This method's preparer serves Poisson models and Gibbs models, and not a "
            f"{model.title}. Use sp.prepare_batch."
        )
    if model.has_strength:
        raise InputError("strength= compares replicates, and a preparer takes one. Use sp.fit.")
    if interaction is not None and isinstance(predictors.window, SpaceTime):
        raise InputError("sp.preparer finds neighbours in the plane only. Use sp.prepare_batch.")
    if not method.pools_rectangles:
        raise InputError(
            "sp.preparer serves CompositeLikelihood and Pseudolikelihood, on a lattice with "
            'midpoint or counting weights, and with edge="border" or "none". For any other '
            "method, use sp.prepare_batch."
        )
    if predictors.reference is not None and model.reference is None:
        raise InputError(
            "The model reads marks, and a preparer sees no points to learn them from. For types, "
            "pass types=. For numbers, give the model their distribution, as reference=."
        )


def _completed(interaction: Any, predictors: Predictors) -> Any:
    """With what the marks settle. Anything that only points could settle is refused."""
    interaction = interaction.to_simulate(predictors.types, predictors.reference)
    fields = (part.irregular_fields for part in interaction.parts)
    absent = [name for part in fields for name, value in part.items() if value is None]
    if absent:
        raise InputError(
            "A preparer sees no points to estimate a hard core or a cut-off from. Give the model "
            f"a value for {', '.join(interaction.open_hard_cores or absent)}."
        )
    return interaction if predictors.types is None else interaction.coded(predictors.types)


class QuadraturePreparer(Preparer):
    """A function from padded points to `PaddedData`. It lays the quadrature once, on the host."""

    def __init__(self, model: Model, method: Laying, predictors: Predictors, capacity: int) -> None:
        self._interaction = model.point_interaction
        if self._interaction is not None:
            self._interaction = _completed(self._interaction, predictors)
            model = with_interaction(model, self._interaction)
        resolution = method.resolution(model, predictors, capacity)
        domain = method.domain(model, predictors.window)
        quadrature = Quadrature(predictors, domain, resolution, method.weighting)
        basis = basis_over(model, [quadrature])
        check_sizes(basis.latent if basis else (), levels_apart=False)
        self.capacity = capacity
        self._model = model
        self._quadrature = quadrature
        self._formula = None if basis is None else (model.trend.text, basis)
        self._table = CovariateTable(predictors)
        self._laid = LaidQuadrature.of(quadrature, basis, self._interaction, capacity)

    @property
    def omissions(self) -> Omissions:
        scheme = self._quadrature
        return Omissions(scheme.incomplete, 0, scheme.area_left_out, scheme.domain.area)

    def prepared(self, points: PaddedPattern, rasters: Mapping[str, Any]) -> Any:
        """`PaddedData`; for a formula with latent terms, inside `LatentData`."""
        interaction = self._interaction
        laid = as_constants(replace(self._laid, interaction=None))
        laid = replace(laid, interaction=unshared(self._laid.interaction))
        data = laid.data(self._located(points), rasters)
        prepared_for = interaction and PreparedInteraction.of(
            interaction, cached_parts(interaction), 1
        )
        types = self._quadrature.predictors.types
        data = replace(data, formula=self._formula, types=types, prepared_for=prepared_for)
        return for_loss(self._model, data)

    def _located(self, points: PaddedPattern) -> Located:
        quadrature = self._quadrature
        predictors = quadrature.predictors
        window = predictors.window
        xy = points.xy.astype(float)
        check_precision(plane_of(window), xy.dtype)
        if isinstance(window, SpaceTime):
            xy = jnp.column_stack([xy, _column(points, "times")])
            check_precision(window, xy.dtype)
        xy = jax.lax.stop_gradient(xy)
        mark, is_mark = self._marks(points)
        is_stray = points.mask & ~(contains(window, xy) & is_mark)
        mask = points.mask & ~is_stray

        # Any other row repeats the first tile, so that the trend is finite there.
        xy = jnp.where(mask[:, None], xy, quadrature.tiling.xy[0].copy())
        mark = jnp.where(mask, mark, predictors.marks[0][0].astype(mark.dtype))
        own, is_known = self._table.at(xy)
        used = mask & is_known & contains(quadrature.domain, xy)
        sites = None
        if not predictors.is_constant or predictors.reference is not None:
            sites = _either(used, own, as_constants(quadrature.sites.take(slice(1))))
            sites = sites.with_marks(mark) if MARKS in predictors.used else sites  # pyright: ignore
        tile = None
        if quadrature.weights != "midpoint":
            tile = jnp.where(used, tile_of(quadrature.tiling, xy), -1)
        is_invalid = points.overflow | is_stray.any()
        return Located(xy - predictors.origin.copy(), mask, used, mark, tile, sites, is_invalid)

    def _marks(self, points: PaddedPattern) -> tuple[Float[Array, " n"], Bool[Array, " n"] | bool]:
        """Each row's code or number, and whether the model knows of such a mark."""
        predictors = self._quadrature.predictors
        if MARKS not in predictors.used:
            return jnp.zeros(len(points.mask), jnp.int32), True
        marks = jax.lax.stop_gradient(_column(points, "marks"))
        if predictors.types is None:
            return marks, jnp.isfinite(marks)
        codes = jnp.clip(marks.astype(jnp.int32), 0, len(predictors.types) - 1)
        return codes, codes == marks


def _column(points: PaddedPattern, name: str) -> Float[Array, " n"]:
    values = getattr(points, name)
    if values is None:
        raise InputError(
            f"This model reads {name}, one for each row. Pass sp.PaddedPattern(xy, mask, "
            f"{name}=...)."
        )
    return jnp.asarray(values, float)


def _either(is_first: Bool[Array, " n"], first: Sites, second: Sites) -> Sites:
    def chosen(one: Array, other: Array) -> Array:
        return jnp.where(is_first.reshape(-1, *[1] * (one.ndim - 1)), one, other)

    parts = ((sites.xy, sites.values, sites.pixels) for sites in (first, second))
    xy, values, pixels = jax.tree.map(chosen, *parts)
    return replace(first, xy=xy, values=values, pixels=pixels)
