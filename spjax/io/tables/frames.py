"""Tables whose columns have types already: DataFrames, Parquet, AnnData and R's data frames."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from spjax.bounds import check_limit
from spjax.errors import InputError, needs, warn
from spjax.geometry import systems
from spjax.io import files, roles, spatstat
from spjax.io.cells import coordinate_pairs
from spjax.io.tables.table import Options, Table

if TYPE_CHECKING:
    import pandas as pd

ENDINGS = ".parquet", ".pq", ".h5ad", *files.R_DATA


def read(path: Path, options: Options) -> Table:
    ending = files.suffix_of(path)
    is_parquet = ending in (".parquet", ".pq")
    options.only(f"a {ending} file", "x", "y", "decimal", *["layer"] * (not is_parquet))
    if ending in files.R_DATA:
        frame = spatstat.convert(spatstat.read_one(path, options.layer, ("data.frame",)))
    else:
        try:
            frame = _parquet(path, options) if is_parquet else _anndata(path, options)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"Cannot read {path.name}: {error}. Check that it is whole.") from None
    return of_object(frame, replace(options, layer=None), path.name)


def _parquet(path: Path, options: Options) -> pd.DataFrame:
    import pandas as pd

    footer = needs("pyarrow.parquet", f"Reading {path.name}", "tables").read_metadata(path)
    check_limit("points", footer.num_rows, f"The number of rows in {path.name}", "Thin it")
    if b"geo" in (footer.metadata or {}) and options.y is None and options.has_places:
        return needs("geopandas", f"Reading the GeoParquet in {path.name}", "geo").read_parquet(
            path
        )
    return pd.read_parquet(path, dtype_backend="numpy_nullable")  # so that long ids stay whole


def _anndata(path: Path, options: Options) -> pd.DataFrame:
    data = needs("anndata", f"Reading {path.name}", "tables").read_h5ad(path, backed="r")
    try:
        return _cells_of(data.obs, data.obsm, options)
    finally:
        data.file.close()


def _cells_of(obs: pd.DataFrame, obsm: Mapping[str, Any], options: Options) -> pd.DataFrame:
    """An AnnData's cells, with the coordinates from `obsm` unless `obs` has those named."""
    import pandas as pd

    obs = obs.reset_index(drop=True)
    key = options.layer or next((key for key in ("spatial", "X_spatial") if key in obsm), None)
    in_obs = str(options.x).isdigit() or str(options.x).lower() in map(str.lower, map(str, obs))
    if key is None or (options.layer is None and options.x is not None and in_obs):
        return obs
    if not isinstance(key, str) or key not in obsm:
        raise InputError(f"The AnnData has no obsm[{key!r}]. It has {list(obsm)}.")
    places = pd.DataFrame(obsm[key]).reset_index(drop=True).rename(columns=str)
    if places.shape[1] < 2:
        raise InputError(f"obsm[{key!r}] must have a column for x and one for y.")
    pairs = coordinate_pairs(list(places))
    if options.x not in places and len(pairs) < 2:
        if not pairs and places.iloc[:, 2:].nunique().gt(1).any():
            warn(f"obsm[{key!r}] has {places.shape[1]} columns, and only the first two are read.")
        axes = ["longitude", "latitude"] if pairs and pairs[0].degrees else ["x", "y"]
        places = places.iloc[:, [pairs[0].x, pairs[0].y] if pairs else [0, 1]].set_axis(
            axes, axis=1
        )
    clashes = {name: f"obs.{name}" for name in obs if name in places or name in ("X", "Y")}
    return pd.concat([places, obs.rename(columns=clashes)], axis=1)


def of_object(source: Any, options: Options, name: str | None = None) -> Table:
    """A table of any of pandas, GeoPandas, AnnData, NumPy or a library with `to_dict`."""
    import pandas as pd

    name = name or f"the {type(source).__name__}"
    if isinstance(source, shapely.Geometry):
        options.only("a geometry")
        return Table(name, np.arange(1), names=[], columns=[], shapes=np.array([source]))
    if hasattr(source, "obs") and hasattr(source, "obsm"):
        source = _cells_of(source.obs, source.obsm, options)
        options = replace(options, layer=None)
    if hasattr(source, "crs") and hasattr(source, "geometry"):
        options.only(name)
        rest = (
            source.drop(columns=source.geometry.name) if source.ndim == 2 else source.to_frame()[[]]
        )
        table = of_frame(pd.DataFrame(rest), name)
        return replace(table, shapes=np.array(source.geometry), crs=systems.as_system(source.crs))
    if hasattr(source, "to_dict") and not isinstance(source, pd.DataFrame | pd.Series):
        source = source.to_dict()
    if not isinstance(source, pd.DataFrame | Mapping | np.ndarray):
        raise InputError(f"Expected the name of a file, or a table; got {type(source).__name__}.")
    options.only(name, "x", "y", "decimal")
    try:
        frame = pd.DataFrame(source)
    except ValueError as error:
        raise InputError(f"{name.capitalize()} is not a table ({error}).") from None
    return of_frame(frame, name)


def of_frame(frame: pd.DataFrame, name: str) -> Table:
    """With one name for each column, and any index of types or images among the columns."""
    names = list(map(str, frame.columns))
    if frame.columns.nlevels > 1:
        lowest = list(map(str, frame.columns.get_level_values(-1)))
        for k, levels in enumerate(frame.columns):
            parts = [part for part in map(str, levels) if part and "Unnamed" not in part]
            is_unique = lowest[k] in parts and lowest.count(lowest[k]) == 1
            names[k] = lowest[k] if is_unique else " ".join(parts)
    columns = [column for _, column in frame.items()]
    for level in frame.index.names:
        is_time = frame.index.dtype.kind == "M" and frame.index.nlevels == 1
        label = str(level or "time")
        is_wanted = roles.names_types(label) or roles.names_images(label) or is_time
        if label not in names and (is_wanted or roles.names_replicates(label)):
            place = 0 if is_time else len(names)
            names.insert(place, label)
            columns.insert(place, frame.index.get_level_values(level or 0).to_series())
    row_names = None if frame.index.dtype.kind in "fiuM" else frame.index.to_numpy(object)
    return Table(name, np.arange(len(frame)), names=names, columns=columns, row_names=row_names)
