"""Covariates on lattices, where compiled code can look them up."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from spjax.errors import warn
from spjax.geometry.covariates import Sites
from spjax.geometry.observations import StudyRegion
from spjax.geometry.pixels import Numbering, Pixels
from spjax.geometry.predictors import Predictors, known_sites
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.raster import Raster
from spjax.geometry.time.domain import TIME, SpaceTime, in_time, plane_of
from spjax.geometry.time.quadrature import can_keep_pixels, lattice_for
from spjax.numerics.axis import ON_EDGE, Axis

# A covariate that is a Python function cannot be compiled, and is tabulated on this many cells.
FUNCTION_CELLS = 1 << 20
_LARGEST_MISREADING = 0.02  # of a covariate's range, on average over the domain


class Table(eqx.Module):
    """Some covariates on a lattice, on whose cells they are constant.

    Attributes:
        edges: along each axis, those between two cells.
        pixels: for each raster that may get new values, where each cell reads it.
        known: where none is missing, if that is not everywhere.
    """

    edges: tuple[Float[Any, " k"], ...]
    values: dict[str, Shaped[Any, "*cells"]]
    pixels: dict[str, Pixels]
    known: Bool[Any, "*cells"] | None

    @classmethod
    def of(
        cls, axes: Sequence[Axis], index: Int[np.ndarray, "*cells"], sites: Sites, *, has_gaps: bool
    ) -> "Table":
        """`index` has each cell's row among the `sites`, or -1."""
        # A cell with no values borrows the first site's, so that the trend is finite everywhere.
        own = {name: pixels for name, pixels in sites.pixels.items() if name in sites.values}
        values, pixels = jax.tree.map(lambda leaf: leaf[index.clip(0)], (sites.values, own))
        # As in a raster, a place just short of an edge is on it.
        slack = [ON_EDGE * axis.step * (k < 2) for k, axis in enumerate(axes)]
        edges = (a.edges[1:-1] - a.edges[0] - gap for a, gap in zip(axes, slack, strict=True))
        return cls(tuple(edges), values, pixels, index >= 0 if has_gaps else None)

    def cell_of(self, xy: Float[Array, "d n"]) -> tuple[Int[Array, " n"], ...]:
        """Of locations that are measured from the domain's lower corner."""
        return tuple(
            jnp.searchsorted(edges, values, side="right", method="scan_unrolled")
            for edges, values in zip(self.edges, xy, strict=True)
        )[::-1]


def looked_up(
    tables: Sequence[Table], sites: Sites, xy: Float[Array, "d n"]
) -> tuple[Sites, Bool[Array, " n"] | bool]:
    """`sites` with the tables' covariates, as they are at `xy`; and where none is missing."""
    values, pixels = dict(sites.values), {}
    known = True
    for table in tables:
        cell = table.cell_of(xy)
        parts = table.values, table.pixels, True if table.known is None else table.known
        more = jax.tree.map(lambda leaf, cell=cell: _at(leaf, cell), parts)
        values |= more[0]
        pixels |= more[1]
        known &= more[2]
    return replace(sites, values=values, pixels=pixels), known


def _at(table: Any, cell: tuple[Int[Array, " n"], ...]) -> Any:
    return jnp.asarray(table)[cell] if np.ndim(table) else table


def remember_pixels(predictors: Predictors, region: StudyRegion) -> None:
    """Have the predictors' sites remember their pixels, in each numeric raster that they read."""
    is_in_time = isinstance(region.window, SpaceTime)
    for name in predictors.sources:
        raster = region.covariates.get(name)
        if not isinstance(raster, Raster) or raster.levels is not None:
            continue
        if not is_in_time or can_keep_pixels(predictors, raster):
            predictors.numberings[name] = Numbering(raster, plane_of(region.window), None)


def with_rasters(sites: Sites, rasters: Mapping[str, Any]) -> Sites:
    """With new values for some of the rasters whose pixels they remember."""
    new = {name: sites.pixels[name].read(name, values) for name, values in rasters.items()}
    return replace(sites, values=sites.values | new)


def tables_of(predictors: Predictors, remedy: str, *, has_gaps: bool = False) -> Iterator[Table]:
    """In space and time each covariate has its own, as most vary along only some of the axes.

    The time itself has none.

    Args:
        remedy: for a covariate that changes too quickly for its table.
        has_gaps: count the cells outside the window as gaps, even if there are no others.
    """
    sources = predictors.sources
    window = predictors.window
    if isinstance(window, SpaceTime):
        for name in (name for name in sources if name != TIME):
            yield _table_in_time(predictors.only(name), name, remedy, has_gaps=has_gaps)
    elif sources:
        cells = FUNCTION_CELLS if predictors.varies_within_pixels else 0
        quadrature = Quadrature(predictors, window, Resolution(tiles=cells))
        tiling = quadrature.tiling
        has_gaps |= bool(quadrature.incomplete)
        yield Table.of(tiling.axes, tiling.index, quadrature.sites, has_gaps=has_gaps)


def _table_in_time(predictors: Predictors, name: str, remedy: str, *, has_gaps: bool) -> Table:
    places, times = lattice_for(predictors, FUNCTION_CELLS)
    xyt = np.c_[np.tile(places.xy, (len(times), 1)), np.repeat(times.centres, len(places))]
    sites, known = known_sites(predictors, xyt)
    rows = np.where(known, np.cumsum(known) - 1, -1).reshape(len(times), -1)
    index = places.spread(rows, fill=-1)
    table = Table.of((*places.axes, times), index, sites, has_gaps=has_gaps or not known.all())
    is_gradual = any(getattr(source, "is_gradual", False) for source in predictors.sources.values())
    if is_gradual and _is_misread(predictors, name, table):
        warn(
            f"Compiled code reads {name} from a table of {FUNCTION_CELLS:,} cells, and it changes "
            f"too quickly for that. {remedy}"
        )
    return table


def _is_misread(predictors: Predictors, name: str, table: Table) -> bool:
    """Whether the covariate changes within the table's cells, as a quick cycle may."""
    domain = in_time(predictors.window)
    xyt = domain.uniform(np.random.default_rng(0), 1024)
    exact = predictors.at(xyt)[0].values[name]
    offsets = (xyt - domain.lower).T
    cell = (np.searchsorted(*axis) for axis in zip(table.edges, offsets, strict=True))
    errors = np.abs(table.values[name][tuple(cell)[::-1]] - exact)[np.isfinite(exact)]
    return errors.sum() > _LARGEST_MISREADING * len(errors) * np.ptp(exact[np.isfinite(exact)])
