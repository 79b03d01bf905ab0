"""Prepared data as a function of their rasters' values, their points' weights and their places."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from spjax._jax.arrays import AnyArray, is_traced, record
from spjax.errors import InputError, unknown_name
from spjax.geometry.covariates import Sites


@record
class PointIndex:
    """Which of the user's points each of the data's is. Arrays have an axis over replicates.

    Attributes:
        number: each point's place in its own pattern.
        first, count: where that pattern starts among all the user's points, and its length.
        slopes: each covariate's gradient at the points; or None if the points cannot move.
    """

    number: Int[Any, "replicates rows"]
    first: Int[Any, " replicates"]
    count: Int[Any, " replicates"]
    slopes: dict[str, Float[Any, "replicates rows d"]] | None

    def pick(
        self, name: str, values: AnyArray, tail: tuple[int, ...], number: Int[AnyArray, "..."]
    ) -> Array:
        """`values` of the points that `number` names, which has a leading axis over replicates."""
        values = jnp.asarray(values, float)
        total = len(values) if values.ndim and is_traced(self.count) else int(self.count.sum())
        if values.shape != (total, *tail):
            raise InputError(
                f"{name} must have shape {(total, *tail)}, a row for each point; got "
                f"{values.shape}."
            )
        first = self.first.reshape(-1, *[1] * (number.ndim - 1))
        return (
            values.at[first + number].get(mode="fill") if total else jnp.zeros(number.shape + tail)
        )


def with_covariates(data: Any, values: Mapping[str, Any]) -> Any:
    def is_sites(node: object) -> bool:
        return isinstance(node, Sites)

    def refilled(sites: Any) -> Any:
        if not is_sites(sites):
            return sites
        for name in values.keys() - sites.pixels.keys():
            error = unknown_name("numeric raster in the trend", name, sites.pixels)
            raise InputError(f"{error} Replicates' own rasters must have one shape.")
        new = {name: sites.pixels[name].read(name, pixels) for name, pixels in values.items()}
        return replace(sites, values=sites.values | new)

    if not isinstance(values, Mapping):
        raise InputError('with_covariates takes a dict, such as {"elev": values}.')
    if values and not any(map(is_sites, jax.tree.leaves(data, is_leaf=is_sites))):
        raise InputError(
            f"These data do not keep the pixels of {', '.join(map(str, values))}, so new values "
            "would change nothing. Name a numeric raster that the model reads, or call sp.prepare "
            "again with the new covariates."
        )
    return jax.tree.map(refilled, data, is_leaf=is_sites)


def weighted(data: Any, weights: AnyArray) -> Any:
    if not is_traced(weights) and not (jnp.asarray(weights) >= 0).all():
        raise InputError("Each weight must be a number, zero or more.")
    chosen = data.point_index.pick("weights", weights, (), data.point_index.number)
    weight = jnp.where(data.points.weight != 0, data.points.weight * chosen, 0)
    return replace(data, points=replace(data.points, weight=weight))


def moved(data: Any, shift: Float[AnyArray, "..."]) -> Any:
    point_index = data.point_index
    sites = data.sites
    tail = data.sites.xy.shape[-1:]
    if data.table is not None:
        raise InputError(
            "With so many types and points, these data hold counts of neighbours and no distances, "
            "so their points cannot move. Prepare them with a coarser grid="
        )
    if point_index.slopes is None:
        raise InputError(
            "Points can move under a pair interaction or none, with midpoint weights (pass weights="
            '"midpoint" with a grid), and an edge correction that weights no pair.'
        )
    moves = (
        point_index.pick("shift", shift, tail, point_index.number)
        * (data.points.weight != 0)[..., None]
    )
    add = jax.vmap(lambda values, site, change: values.at[site].add(change))
    values = {
        name: add(jnp.asarray(sites.values[name]), data.points.site, (slope * moves).sum(axis=-1))
        for name, slope in point_index.slopes.items()
    }
    xy = add(jnp.asarray(sites.xy), data.points.site, moves)

    def stretched(terms: Any) -> Any:
        if terms is None or terms.neighbours is None:
            return terms
        listed = terms.neighbours.listed
        ends = point_index.pick("shift", shift, tail, jnp.maximum(listed.ends, 0))
        ends *= (listed.ends >= 0)[..., None]
        squared = ((listed.offset + ends[:, :, 1] - ends[:, :, 0]) ** 2).sum(axis=-1)
        distance = jnp.sqrt(jnp.where(squared > 0, squared, 1)) * (squared > 0)
        neighbours = replace(terms.neighbours, listed=listed._replace(distance=distance))
        return replace(terms, neighbours=neighbours)

    sites = replace(sites, xy=xy, values=sites.values | values)
    moving = (name for name in ("nodes", "points", "links", "spare") if hasattr(data, name))
    return replace(data, sites=sites, **{name: stretched(getattr(data, name)) for name in moving})
