"""Large tables of cells: Parquet, AnnData, and plain text at the speed of pandas."""

import io
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spjax.bounds import check_limit
from spjax.errors import InputError, needs, warn
from spjax.io import files
from spjax.io.tables.table import Options

PARQUET = ".parquet", ".pq"
ANNDATA = (".h5ad",)
_HEAD = 100  # lines
_SMALL = 100_000  # bytes
_PLACES = "spatial", "X_spatial"


def is_anndata(source: Any) -> bool:
    return hasattr(source, "obs") and hasattr(source, "obsm")


def read_frame(path: Path, options: Options) -> Any:
    """A Parquet or AnnData file's table."""
    import pandas as pd

    is_parquet = files.suffix_of(path) in PARQUET
    module = needs("pyarrow" if is_parquet else "anndata", f"Reading {path.name}", "tables")
    try:
        source = pd.read_parquet(path) if is_parquet else module.read_h5ad(path, backed="r")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"Cannot read {path.name}: {error}. Check that it is whole.") from None
    if is_parquet:
        return source
    try:
        return frame_of(source, options)
    finally:
        source.file.close()


def frame_of(data: Any, options: Options) -> Any:
    """An AnnData's cells, with the coordinates from `obsm` unless columns are named for them."""
    frame = data.obs.reset_index(drop=True)
    key = options.layer or next((own for own in _PLACES if own in data.obsm), None)
    if key is None or (options.x is not None and options.layer is None):
        return frame
    if key not in data.obsm:
        raise InputError(f"The AnnData has no obsm[{key!r}]. It has {list(data.obsm)}.")
    xy = np.asarray(data.obsm[key], float)
    if xy.ndim != 2 or xy.shape[1] < 2:
        raise InputError(f"obsm[{key!r}] must have a column for x and one for y.")
    if np.ptp(xy[:, 2:], axis=0).any():
        warn(f"obsm[{key!r}] has {xy.shape[1]} columns, and only the first two are read.")
    frame = frame.rename(columns={name: f"obs.{name}" for name in "xyXY"})
    return frame.assign(x=xy[:, 0], y=xy[:, 1])[["x", "y", *frame.columns]]


def read_plainly(path: Path, options: Options, careful: Callable[[Path], Any]) -> Any:
    """The `Layer` of a long and regular text table; or None if it may hold any surprise.

    The `careful` reader takes the first lines. pandas must agree with it there, and must find the
    same kind of value all the way down each column.
    """
    import pandas as pd

    if options.encoding or options.decimal or path.stat().st_size < _SMALL:
        return None
    data = files.unpacked(path, rows=True)
    lines = data[: 1 << 22].split(b"\n", _HEAD)[:_HEAD]
    with tempfile.TemporaryDirectory() as folder:
        sample = Path(folder) / "head.txt"
        sample.write_bytes(b"\n".join(lines) + b"\n")
        try:
            head = careful(sample)
        except InputError:
            return None
    if head.xy is None or head.guessed or len(head) != len(lines) - 1 or len(head.axes) != 2:
        return None
    labels: Any = {name: "category" for name, own in head.columns.items() if own.dtype == object}
    # Numbers that repeat may be names, such as 1.1 and 1.10.
    codes: Any = {name: "category" for name, own in head.columns.items() if len(set(own)) < 10}
    try:
        separator = max("\t,;", key=lambda own: lines[0].count(own.encode()))
        blanks: Any = {"keep_default_na": False, "na_values": ["", "NaN", "nan"]}
        kinds = codes | labels
        frame = pd.read_csv(
            io.BytesIO(data), sep=separator, dtype=kinds, low_memory=False, **blanks
        )
        cells = {
            name: _values(frame[name], is_labels=True)
            for name in codes.keys() - labels.keys()
            if not frame[name].cat.categories.astype(float).is_unique
        }
        xy = frame[list(head.axes)].to_numpy(float)
        columns = {name: _values(frame[name], name in labels) for name in head.columns}
    except (ValueError, KeyError):
        return None
    check_limit("points", len(frame), f"{path.name}, with {len(frame):,} rows,", "Read a part")
    pairs = [(head.xy, xy), *((own, columns[name]) for name, own in head.columns.items())]
    if not (np.isfinite(xy).all() and all(_starts_with(*pair) for pair in pairs)):
        return None
    numbers = np.arange(len(xy)) + 2
    return replace(head, name=path.name, xy=xy, columns=columns, lines=numbers, cells=cells)


def _values(column: Any, is_labels: bool) -> np.ndarray:
    if not is_labels and hasattr(column, "cat"):
        return np.append(column.cat.categories.astype(float), np.nan)[column.cat.codes.to_numpy()]
    if not is_labels:
        return column.to_numpy(float)
    names = [str(name).strip() for name in column.cat.categories]
    if {"NA", "N/A", "NULL", "#N/A", ""} & set(names):
        raise ValueError("a label may stand for a missing value")
    return np.array([*names, None], object)[column.cat.codes.to_numpy()]


def _starts_with(head: np.ndarray, whole: np.ndarray) -> bool:
    if head.dtype == object:
        return bool((head == whole[: len(head)]).all())
    return np.allclose(head, whole[: len(head)], rtol=1e-14, atol=0, equal_nan=True)
