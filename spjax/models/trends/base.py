"""A trend is a formula, or any function from one site to a log intensity."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.arrays import is_traced
from spjax._jax.calls import filter_jit
from spjax._jax.compat import float64
from spjax._jax.offsets import Split, keeping_offsets
from spjax.errors import InputError, check_number, unknown_name
from spjax.geometry.covariates import COORDINATES, Sites
from spjax.geometry.raster import Raster
from spjax.models.formula import Design, Formula
from spjax.models.parameters import Parametrised

_BLOCK = 1 << 16


class Trend(Parametrised):
    """A trend of one site whose parameters are declared, and so have names and ranges."""

    @property
    def narrowest(self) -> float:
        """The width of its least feature, if a lattice could miss that. It has a bound then."""
        return math.inf

    def upper_bound(
        self, centres: Float[np.ndarray, "n 2"], within: float
    ) -> Float[np.ndarray, " n"]:
        """The most that the trend can be within a distance of each centre, on the host."""
        return np.full(len(centres), np.inf)

    def at_level(self, level: float) -> Self | None:
        """A start for a posterior, near this log intensity; or None if a quick fit gives one."""
        return None


# A model's trend: one of those, a formula, or a user's function from one site to a log intensity.
AnyTrend: TypeAlias = Trend | Formula | Callable[..., Any]


def narrowest(trend: "AnyTrend") -> float:
    return trend.narrowest if isinstance(trend, Trend) else math.inf


def as_trend(trend: Any) -> Any:
    if isinstance(trend, str):
        return Formula(trend)
    if isinstance(trend, numbers.Real) or (eqx.is_array(trend) and trend.shape == ()):
        label = "A constant trend is an intensity, not its log, so it"
        return Formula.constant(trend if is_traced(trend) else check_number(label, trend))
    if isinstance(trend, Trend):
        return trend
    if isinstance(trend, Raster | Parametrised | type) or not callable(trend):
        raise InputError(
            "A trend is a formula, a positive number, or a module from one site to a log "
            f"intensity; got {type(trend).__name__}. For an intensity map, pass it as a "
            'covariate and use "0 + offset(log(map))".'
        )
    return trend


class WeightedTrend(eqx.Module):
    """(1 - share) × one trend + share × another."""

    first: Any
    second: Any
    share: Float[Any, ""]


def log_trend(trend: Any, sites: Sites | Design) -> Float[Any, " m"]:
    """The trend at each site."""
    if isinstance(trend, Formula):
        return trend(sites)
    if isinstance(trend, WeightedTrend):
        first = log_trend(trend.first, sites)
        second = log_trend(trend.second, sites)
        return (1 - trend.share) * first + trend.share * second
    assert isinstance(sites, Sites)
    trend = jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, trend)

    def at(site: dict[str, Any]) -> Any:
        return jnp.reshape(trend(site), ())

    if jnp.result_type(float) == np.float64:
        return jax.vmap(at)(sites.as_dict())

    def at_relative(xy: Float[Array, "..."], values: dict[str, Any]) -> Float[Array, "..."]:
        coordinates = map(Split, jnp.asarray(sites.origin), xy)
        return keeping_offsets(at, dict(zip(COORDINATES, coordinates, strict=False)) | values)

    return jax.vmap(at_relative)(sites.xy, sites.values)


_compiled_log_trend = filter_jit(log_trend)


def log_trend_on_host(trend: Any, sites: Sites) -> Float[np.ndarray, " m"]:
    """`log_trend` in float64, in blocks, compiled for a few sizes only."""
    size = len(sites.xy)
    if isinstance(trend, Formula):
        trend = jax.device_get(trend)
        parts = [trend(sites.take(slice(i, i + _BLOCK))) for i in range(0, size, _BLOCK)]
    else:
        block = _BLOCK if size > 1024 else 1024
        with float64():
            rows = (np.minimum(np.arange(i, i + block), size - 1) for i in range(0, size, block))
            parts = [np.asarray(_compiled_log_trend(trend, sites.take(row))) for row in rows]
    return np.concatenate([np.zeros(0), *parts])[:size]


def variables(trend: object, available: Mapping[str, type]) -> tuple[str, ...]:
    """The names that `trend` reads. `available` gives each name's type, float or int."""
    if isinstance(trend, Formula):
        return trend.variables
    read: dict[str, None] = {}

    def probe(trend: Any, values: dict[str, Any]) -> Any:
        return trend(_Watched(values, read))

    with float64():
        values = {name: jax.ShapeDtypeStruct((), kind) for name, kind in available.items()}
        result = eqx.filter_eval_shape(probe, trend, values)
    if getattr(result, "shape", () if isinstance(result, numbers.Real) else None) not in ((), (1,)):
        raise InputError(f"A trend must return one log intensity for one site; got {result}.")
    return tuple(read)


class _Watched(dict[str, Any]):
    """A site that notes which of its entries are read."""

    def __init__(self, values: dict[str, Any], read: dict[str, None]) -> None:
        super().__init__(values)
        self._read = read

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise unknown_name("covariate", name, self.keys())
        self._read[name] = None
        return super().__getitem__(name)

    def __iter__(self) -> Iterator[str]:
        self._read.update(dict.fromkeys(self.keys()))
        return super().__iter__()

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def values(self) -> Any:
        return [self[name] for name in self]

    def items(self) -> Any:
        return [(name, self[name]) for name in self]


jax.tree_util.register_pytree_node(
    _Watched,
    lambda site: (site.values(), tuple(site)),
    lambda names, values: dict(zip(names, values, strict=True)),  # pyright: ignore[reportArgumentType]
)
