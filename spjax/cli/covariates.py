"""From flags to covariates: maps, and distances to features."""

import os
import shlex
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import shapely

import spjax as sp
from spjax.cli.arguments import pairs, rows_of
from spjax.cli.wording import remedies
from spjax.errors import InputError, unknown_name, warn
from spjax.geometry.distance import Distance
from spjax.geometry.features.base import Features
from spjax.geometry.features.samples import Samples
from spjax.geometry.raster import Raster
from spjax.io import files, roles, spatstat
from spjax.io.cells import words
from spjax.io.files import FileName
from spjax.io.layers import Layer, read_as_saved
from spjax.io.points import distance_of
from spjax.io.rasters import TABLES, is_raster_file, lattices
from spjax.io.rasters.images import is_plain_image
from spjax.io.windows import stated_system

FLAGS = "covariate", "factor", "distance", "regions", "samples", "series"


class Source(NamedTuple):
    """`--FLAG NAME=PATH:PART`. The part is a band, a layer or a column."""

    flag: str
    name: str
    path: str
    part: str | None


def sources_of(arguments: Namespace) -> list[Source]:
    sources: dict[str, Source] = {}
    for flag in FLAGS:
        for name, path in pairs(getattr(arguments, flag, ()), f"--{flag}").items():
            if name in sources:
                raise InputError(
                    f"{name} is both a {sources[name].flag} and a {flag}. Give it once."
                )
            part = None
            if not os.path.exists(path) and os.path.exists(path.rpartition(":")[0]):
                path, _, part = path.rpartition(":")
            sources[name] = Source(flag, name, path, part)
    return list(sources.values())


def is_raster(path: FileName, layer: str | int | None = None) -> bool:
    if files.suffix_of(path) in files.R_DATA:
        others = layer is None and spatstat.holds(path, None, ("ppp",))
        return spatstat.holds(path, layer, ("im",)) and not others
    return is_raster_file(path)


def image_options(arguments: Namespace, path: Any) -> dict[str, Any]:
    """`--pixel-size` and `--y-axis` hold for every image that has no coordinates."""
    is_annotation = path == arguments.window and files.suffix_of(path) in files.GEOJSON
    options = {"pixel_size": arguments.pixel_size, "y_axis": arguments.y_axis}
    is_given = any(value is not None for value in options.values())
    return options if is_given and (is_annotation or is_plain_image(path)) else {}


def raster_options(arguments: Namespace, name: str | None) -> dict[str, Any]:
    """What `--nodata` and `--levels` say of one raster: under its name, or else of all."""
    options: dict[str, Any] = {}
    for flag in ("nodata", "levels"):
        for item in sorted(getattr(arguments, flag), key=lambda text: "=" in text):
            owner, equals, text = item.rpartition("=")
            if equals and name is None:
                raise InputError(f"There is one raster, so --{flag} needs no name. Leave it out.")
            if not equals or owner == name:
                options[flag] = text
    if "nodata" in options:
        try:
            options["nodata"] = float(options["nodata"])
        except ValueError:
            raise InputError(f"--nodata takes a number; got {options['nodata']!r}.") from None
    levels = options.get("levels")
    if levels is not None and (levels == "none" or "," in levels):
        options["levels"] = False if levels == "none" else levels.split(",")
    return options


def covariates_of(arguments: Namespace) -> dict[str, Any]:
    covariates = {}
    for source in sources_of(arguments):
        part = f"a name after a colon, as {source.path}:NAME"
        flags = {flag: f"--{flag} {source.name}=" for flag in ("nodata", "levels")}
        flags["where"] = f"--distance-where {shlex.quote(source.name)}:"
        with remedies(band=part, layer=part, **flags):
            covariates[source.name] = _covariate(arguments, source)
    rasters = [name for name, value in covariates.items() if isinstance(value, sp.Raster)]
    for item in arguments.distance_where:
        owner = item.partition(":")[0]
        distances = [name for name, value in covariates.items() if isinstance(value, Distance)]
        if owner not in distances:
            raise unknown_name("distance in --distance-where", owner, distances)
    for flag in ("nodata", "levels"):
        for item in getattr(arguments, flag):
            owner = item.rpartition("=")[0]
            if not rasters:
                raise InputError(f"--{flag} has no meaning without a raster. Leave it out.")
            if owner and owner not in rasters:
                raise unknown_name(f"raster in --{flag}", owner, rasters)
    return covariates


def _covariate(arguments: Namespace, source: Source) -> Features | Raster:
    crs = "none" if arguments.crs == "none" else None
    if source.flag == "regions":
        return sp.read_regions(source.path, source.part, crs=crs)
    if source.flag == "series":
        return sp.read_series(source.path, source.part)
    if source.flag == "samples":
        return _samples(source, crs)
    formats = (*files.VECTORS, *files.GEOJSON, *files.SHEETS, *files.R_DATA)
    is_text = files.suffix_of(source.path) not in formats
    band = source.part
    is_map = source.flag == "factor" or is_raster(source.path, band) or (is_text and band)
    if source.flag == "distance" or not is_map:
        layer = read_as_saved(source.path, band)
        column = None if source.flag == "distance" else _mapped_column(source, layer)
        if column is None:
            prefix = f"{source.name}:"
            items = [item for item in arguments.distance_where if item.startswith(prefix)]
            where = rows_of([item.removeprefix(prefix) for item in items], "--distance-where")
            return distance_of(layer, crs, where)
        band = column
    options: dict[str, Any] = {"levels": source.flag == "factor" or None}
    options |= raster_options(arguments, source.name) | image_options(arguments, source.path)
    return sp.read_raster(source.path, band=band, crs=crs, **options)


def _samples(source: Source, crs: Any) -> Samples:
    layer = read_as_saved(source.path)
    if layer.xy is None and (shapely.get_type_id(layer.shapes) != 0).any():
        raise InputError(f"{layer.name} must hold points. For polygons, pass --regions.")
    xy = layer.coordinates() if layer.xy is None else layer.xy
    system = stated_system(crs, layer.crs, layer.hinted, layer.coordinates())
    return sp.interpolate(xy, layer.columns[layer.column(source.part or source.name)], crs=system)


def _mapped_column(source: Source, layer: Layer) -> str | None:
    """The column of a gridded table that is meant. No values are passed over in silence."""
    measured = roles.measurements(layer.columns)
    wanted = roles.key_of(source.name)
    namesakes = [name for name in layer.columns if wanted in (roles.key_of(name), *words(name))]
    namesakes = [name for name in namesakes if name in measured or _has_classes(layer, name)]
    is_grid = lattices.is_lattice(layer) and files.suffix_of(source.path) in TABLES
    if is_grid and source.part is None and len(namesakes) == 1:
        return namesakes[0]
    is_lines = layer.xy is None and (shapely.get_dimensions(layer.shapes) == 1).any()
    unused = namesakes or ([] if is_lines else measured)
    if not unused:
        return None
    column = unused[0]
    given = shlex.quote(f"{source.name}={source.path}")
    flag = "samples" if layer.xy is not None or not shapely.area(layer.shapes).any() else "regions"
    remedy = f"To use {column} itself, pass --{flag} {given}:{shlex.quote(column)}."
    if is_grid and source.part is None:
        remedy = f"To use {column} itself, pass --covariate {given}:{shlex.quote(column)}."
    remedy += f" If the distance is meant, pass --distance {given}."
    if namesakes and column in measured and np.nanmax(np.asarray(layer.columns[column]) % 1) > 0:
        raise InputError(
            f"{layer.name} has values of {column} at its features, and is not a raster, so only "
            f"the distance to them could be fitted. {remedy}"
        )
    warn(
        f"{source.name} is the distance to the nearest feature in {layer.name}, whose column "
        f"{column} is not used. {remedy}"
    )
    return None


def _has_classes(layer: Layer, name: str) -> bool:
    values = layer.columns[name]
    if values.dtype.kind == "f" or roles.is_identifier(name):
        return False
    is_areas = layer.xy is None and (shapely.get_dimensions(layer.shapes) == 2).all()
    return 1 < len(set(values)) <= len(values) / (1 if is_areas else 2)
