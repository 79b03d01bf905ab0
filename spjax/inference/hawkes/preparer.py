"""The data of a Hawkes model's loss, made from padded events in compiled code."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import as_constants
from spjax.errors import InputError
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.domain import check_precision
from spjax.geometry.padded import PaddedPattern
from spjax.geometry.pattern import PatternStack
from spjax.geometry.predictors import Predictors
from spjax.geometry.time.domain import TIME, in_time
from spjax.inference.estimates import Omissions
from spjax.inference.first_order.data.point_sites import contains
from spjax.inference.first_order.data.quad_scheme import QuadScheme, omissions
from spjax.inference.hawkes.padded import Events, PaddedHawkesData, Setting
from spjax.inference.preparing import Preparer
from spjax.models.formula import Formula
from spjax.models.time.hawkes import Hawkes
from spjax.simulation.tables import looked_up, tables_of

_SAMPLE = 1024  # events that stand for any, as a formula is bound
_COMPASS = np.array([[0, 0, 0], [1, 1, 0], [-1, 1, 0], [1, -1, 0], [-1, -1, 0]])


def mark_levels(model: Hawkes, predictors: Predictors) -> tuple[str, ...] | None:
    """The types whose codes the marks are, if any are read."""
    basis = None if model.productivity is None else model.productivity.basis
    return predictors.types or (None if basis is None else dict(basis.levels).get(MARKS))


def stand_ins(model: Hawkes, predictors: Predictors) -> PatternStack:
    """Two uniform patterns, with every type, or with unlike numbers as marks."""
    domain: Any = predictors.window
    xyt = domain.uniform(np.random.default_rng(0), 2 * _SAMPLE)
    levels = mark_levels(model, predictors)
    marks = np.resize(levels, len(xyt)) if levels else np.geomspace(0.01, 100, len(xyt))
    return PatternStack(xyt, np.full(2, _SAMPLE), domain, marks, levels)


class HawkesPreparer(Preparer):
    """A function from padded events to `PaddedHawkesData`.

    Args:
        model: with its formulas bound.
    """

    def __init__(self, model: Hawkes, quad: QuadScheme, capacity: int) -> None:
        predictors = quad.quadrature.predictors
        self.capacity = capacity
        self._quad = quad
        self._domain = in_time(predictors.window)
        self._setting = Setting.of(model, quad)
        remedy = "Use sp.prepare, which reads it exactly."
        self._tables = tuple(tables_of(predictors, remedy, has_gaps=True))
        self._levels = mark_levels(model, predictors)
        self._reads_marks = MARKS in (*predictors.used, *model.event_variables)

    @property
    def omissions(self) -> Omissions:
        return omissions([self._quad])

    def prepared(self, points: PaddedPattern, rasters: Mapping[str, Any]) -> PaddedHawkesData:
        xy, mask, marks, overflow = points
        domain = self._domain
        times = _column("times", points.times, mask)
        xyt = jax.lax.stop_gradient(jnp.column_stack([xy, times]).astype(float))
        check_precision(domain.window, xyt.dtype)
        domain.period.check_precision(xyt.dtype)
        is_valid = contains(domain, xyt)
        xyt = jnp.where((mask & is_valid)[:, None], xyt, self._quad.xy[0].copy())
        sites, is_known = self._sites(xyt)
        is_valid &= is_known

        code = jnp.zeros(len(mask), jnp.int32)
        if self._reads_marks:
            marks = _column("marks", marks, mask)
            if self._levels:
                code = marks.astype(jnp.int32).clip(0, len(self._levels) - 1)
                is_valid &= code == marks
            sites = sites.with_marks(code if self._levels else marks.astype(float))  # pyright: ignore
        setting: Setting = as_constants(self._setting)
        events = Events(
            xyt - domain.lower.copy(),
            mask,
            code * bool(self._quad.quadrature.predictors.types),
            _as_read(setting.model.trend, sites),
            setting.model.productivity and self._for_productivity(sites),
        )
        data = setting.data(events, overflow | (mask & ~is_valid).any())
        return data.with_covariates(rasters)

    def _sites(self, xyt: Float[Array, "n 3"]) -> tuple[Sites, Bool[Array, " n"]]:
        """The covariates, and where they were found."""
        domain = self._domain
        predictors = self._quad.quadrature.predictors
        values = {TIME: xyt[:, 2]} if TIME in predictors.sources else {}
        origin = as_constants(predictors.origin)
        sites = Sites(origin, xyt - origin, values, predictors.levels)
        tables = as_constants(self._tables)
        # An event on the window's boundary may be in a cell that is outside, and reads one beside.
        slack = 1e-5 * domain.sides * _COMPASS
        nearby = (xyt - domain.lower.copy())[None] + slack[:, None]
        is_known = looked_up(tables, sites, nearby.reshape(-1, 3).T)[1]
        is_known = jnp.broadcast_to(is_known, nearby.size // 3).reshape(len(nearby), -1)
        chosen = nearby[jnp.argmax(is_known, axis=0), jnp.arange(len(xyt))]
        return looked_up(tables, sites, chosen.T)[0], is_known.any(axis=0)

    def _for_productivity(self, sites: Sites) -> Any:
        """Its formula may code the types in another order."""
        formula = self._setting.model.productivity
        assert formula is not None
        own = dict(formula.bound.levels).get(MARKS)
        if own and self._levels:
            codes: Int[np.ndarray, " types"] = np.array(list(map(own.index, self._levels)))
            levels = tuple((dict(sites.levels) | {MARKS: own}).items())
            recoded = jnp.asarray(codes, jnp.int32)[sites.values[MARKS]]
            sites = replace(sites.with_marks(recoded), levels=levels)  # pyright: ignore
        return _as_read(formula, sites)


def _as_read(trend: Any, sites: Sites) -> Any:
    """A formula's design, unless a raster may yet get new values."""
    return trend.design(sites) if isinstance(trend, Formula) and not sites.pixels else sites


def _column(name: str, values: Any, mask: Bool[Array, " n"]) -> Array:
    if np.shape(values) != mask.shape:
        raise InputError(
            f"This Hawkes model reads the points' {name}, one for each row. Pass "
            f"sp.PaddedPattern(xy, mask, {name}={name})."
        )
    return jnp.asarray(values)
