"""The data sets of the spatstat.data package, read from a folder or downloaded once.

They are other people's data, under the GPL (version 2 or later), and are not part of spjax. The
help pages of spatstat.data credit each set's collectors.
"""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spjax.errors import InputError, counted, unknown_name
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.io.spatstat import convert, mark_table, read_objects, unit_of

_COMMIT = "6a47467b895cc9127555b183aeefccca41f56c12"
_URL = f"https://raw.githubusercontent.com/spatstat/spatstat.data/{_COMMIT}/data/"
_SHA256 = {
    "amacrine": "cdbb31ebadcce0d7bbd5e2ce15b7ad657edb774a09392b5c548d59e8a5c7ab13",
    "anemones": "cbcb7a89fcb5ffe5aed9a4dfec2b37dbd2bc44d39370ccc6ba1a584c26dc5fb4",
    "ants": "14076ed0c49cbcee5416e64a889a97b78998d737d485836ee2ede63e3172f255",
    "bei": "1d1fa0e65cd2e896687e843d9743d5c599d9d3dc3a57c2b858549e2450319fb7",
    "chorley": "11308816186ba335c10e5b197f5a9bb9e1017efc9f14affa2cf95e882e81c1d9",
    "japanesepines": "129821d1ecc4f1e248cd89b1db5235720f27e10d7188bfb1d162ff0ebc11af52",
    "letterR": "9de0a3e0c134b8c1e97e14010a6658501def0f2197529c0367f4bbfb521017ce",
    "mucosa": "bef054cf61cc92381f0246be55fd0fc8bd6a139f5f3c61c699d3d93d81acec5c",
    "nbfires": "4a0623f4b3d3fcaf5e4d96edcf964e3e370abb33efdccc572dde8068f32c9dc8",
    "osteo": "1120dadf8184c72ea80ca34bffc87efb72e90f47ce9ed7d5cff6d5878f4ff013",
    "pyramidal": "48ee184d848c8a1543407e55708147ef092e16bdfe986008cb99d7f45764b2cc",
    "redwood": "254d8221ee8b8a8c0512c9fc95ab467980c04bf585cdc06402766cf36dbaffb7",
    "residualspaper": "8a382265d54ecb74b5c9a62d5b2645bc1e2e89b52cce16717f2ebd61edc7b213",
    "spruces": "b7ca48907af895b6fb8fd0d738299686311058dec3cbf775c5d749413a5a30ae",
    "swedishpines": "ae3c371dbc361ebb06571724d72676fc61c3a35d0d4ab82c70f368e2b771d85e",
    "waterstriders": "44b9d3e68f76babe82591b4389678821a38aefb012414b231407b5d5ad21af6f",
}


@dataclass(frozen=True)
class Dataset:
    """One data set, in the units that it was saved in.

    Attributes:
        name: its name in spatstat.data.
        patterns: its pattern, or its replicates.
        covariates: its rasters, ready for `sp.fit`.
        extra: everything else that came with it, by name: other windows and patterns, design
            variables, and a table of marks where there are several columns.
        unit: the unit of length, if the file states one.
    """

    name: str
    patterns: list[PointPattern]
    covariates: dict[str, Raster]
    extra: dict[str, Any]
    unit: str | None

    def __repr__(self) -> str:
        parts = {
            "covariates": self.covariates,
            "extra": self.extra,
            "unit": [self.unit] * bool(self.unit),
        }
        listed = "".join(
            f"; {name}: {', '.join(map(str, items))}" for name, items in parts.items() if items
        )
        return f"Dataset({self.name}: {counted(len(self.patterns), 'pattern')}{listed})"

    @property
    def pattern(self) -> PointPattern:
        """The pattern, where there is just one."""
        if len(self.patterns) != 1:
            raise InputError(
                f"{self.name} holds {len(self.patterns)} patterns. Use .patterns, or .window."
            )
        return self.patterns[0]

    @property
    def window(self) -> Window:
        """The window of the first pattern, or the set's own if it is only a window."""
        return self.patterns[0].window if self.patterns else self.extra[self.name]


def names() -> list[str]:
    """The data sets that `load` knows.

    Returns:
        Their names, as in spatstat.data.

    Example:
        >>> "bei" in sp.datasets.names()
        True
    """
    return list(_SHA256)


def load(name: str) -> Dataset:
    """Read a data set from the folder in `SPJAX_DATA`, or else from the download cache.

    A set that is in neither is downloaded from a pinned commit of spatstat.data, checked against
    its SHA-256, and cached. `SPJAX_CACHE` moves the cache, and `SPJAX_DATA_URL` names a mirror.

    Args:
        name: one of `names()`.

    Returns:
        A `Dataset`, with its `pattern` or `patterns`, `window`, `covariates`, `unit` and `extra`.

    Example:
        >>> bei = sp.datasets.load("bei")
        >>> len(bei.pattern), sorted(bei.covariates)
        (3604, ['elev', 'grad'])
    """
    if not isinstance(name, str) or name not in _SHA256:
        raise unknown_name("data set", name, _SHA256)
    objects = read_objects(_locate(name))
    if name not in objects:
        raise InputError(f"{name}.rda holds no object called {name}. Replace the file.")
    main = convert(objects[name])
    extra = {}
    for label, value in objects.items():
        if label == f"{name}.extra":
            extra |= convert(value)
        elif label != name:
            extra[label.removeprefix(f"{name}.")] = convert(value)
    covariates = {k: extra.pop(k) for k in list(extra) if isinstance(extra[k], Raster)}
    table = mark_table(objects[name])
    if table is not None:
        extra["marks"] = table

    if isinstance(main, Window):
        main = {name: main}
    if isinstance(main, dict):  # the set's patterns are its first entry that holds any
        extra |= main
        main = next((entry for entry in main.values() if _as_patterns(entry)), [])
    return Dataset(name, _as_patterns(main), covariates, extra, unit_of(objects[name]))


def _as_patterns(value: Any) -> list[PointPattern]:
    items = value if isinstance(value, list) else [value]
    return [item for item in items if isinstance(item, PointPattern)]


def _locate(name: str) -> Path:
    file = f"{name}.rda"
    folder = os.environ.get("SPJAX_DATA")
    if folder:
        root = Path(folder).expanduser()
        if not root.is_dir():
            raise InputError(
                f"SPJAX_DATA is {folder}, which is not a folder. Correct it or unset it."
            )
        for path in (root / file, root / "spatstat" / file):
            if path.is_file():
                return path

    import pooch

    url = os.environ.get("SPJAX_DATA_URL", _URL).rstrip("/") + "/" + file
    cache = os.environ.get("SPJAX_CACHE") or pooch.os_cache("spjax")
    try:
        return Path(pooch.retrieve(url, f"sha256:{_SHA256[name]}", fname=file, path=cache))
    except (OSError, ValueError) as error:
        cause = "its checksum is wrong" if "SHA256 hash" in str(error) else str(error)
        raise InputError(
            f"Could not download {url}: {cause}. Put {file} in a folder, and set SPJAX_DATA to it."
        ) from error
