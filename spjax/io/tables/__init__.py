"""Tables as people save them. Every source becomes a `Table`, and has one route from there."""

from spjax.errors import InputError
from spjax.io import files
from spjax.io.tables import frames, geojson, gis, text
from spjax.io.tables.table import Options, Table


def read_table(source: object, options: Options, wanted: list[str]) -> Table:
    """The table in a file or an object. Any `wanted` names help to find its header."""
    if not files.is_path(source):
        return frames.of_object(source, options)
    path = files.located(source)
    ending = files.suffix_of(path)
    if ending in files.RASTERS:
        raise InputError(f"{path.name} is a raster, and holds no points, shapes or table.")
    if ending in files.GEOJSON:
        return geojson.read(path, options)
    if ending in files.VECTORS:
        return gis.read(path, options)
    if ending in frames.ENDINGS:
        return frames.read(path, options)
    if ending in files.SHEETS:
        return text.read_sheet(path, options, wanted)
    return text.read_text(path, options, wanted)
