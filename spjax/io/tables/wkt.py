"""Geometry written in a table's cells, as well-known text or as PostGIS's hexadecimal."""

import re
from collections.abc import Sequence

import numpy as np
import shapely

from spjax.errors import InputError
from spjax.geometry import systems
from spjax.io.cells import MISSING

_KINDS = "(?:MULTI)?(?:POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION"
_TEXT = re.compile(rf"(?:SRID=\d+;\s*)?(?:{_KINDS})\s*Z?M?\s*(?:\(|EMPTY)", re.IGNORECASE)
_HEXADECIMAL = re.compile(r"010[1-7]0[0-9A-F]{37,}$", re.IGNORECASE)
_SRID = re.compile(r"SRID=(\d+);", re.IGNORECASE)


def is_geometry(cell: str) -> bool:
    if not (_TEXT.match(cell) or _HEXADECIMAL.match(cell)):
        return False
    return _shapes([cell])[0] is not None


def holds_geometry(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells[:300] if cell.lower() not in MISSING][:9]
    return sum(map(is_geometry, present)) > len(present) / 2


def _shapes(cells: Sequence[str]) -> np.ndarray:
    if any(_HEXADECIMAL.match(cell) for cell in cells[:300]):
        return np.asarray(shapely.from_wkb([cell or None for cell in cells], on_invalid="ignore"))
    texts = [cell.rpartition(";")[2] or None for cell in cells]
    return np.asarray(shapely.from_wkt(texts, on_invalid="ignore"))


def parsed(name: str, cells: Sequence[str]) -> tuple[np.ndarray, str | None]:
    """The shapes, with None for a cell that holds none; and the system that the cells state."""
    shapes = _shapes(cells)
    stated = {int(code) for code in _SRID.findall("\n".join(cell[:20] for cell in cells))}
    stated |= set(np.unique(shapely.get_srid(shapes)).tolist())
    codes = sorted(stated - {0, -1})
    if len(codes) > 1:
        raise InputError(f"{name} mixes the systems {codes}. Bring its rows into one.")
    return shapes, systems.as_system(codes[0]) if codes else None
