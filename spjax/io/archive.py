"""The container of a saved file: a zip of `content.json` and NumPy arrays. Nothing in it is run.

A *document* is plain data: dicts with text keys, lists, text, numbers, None and arrays.
docs/format.md gives the schema of each kind.
"""

import functools
import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from spjax.bounds import check_limit
from spjax.errors import InputError
from spjax.io.files import FileName, located, replacing
from spjax.io.saved import version1
from spjax.version import __version__

VERSION = 2
Document = dict[str, Any]

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    RuntimeError,
    MemoryError,
    OSError,
    ArithmeticError,
)


def write(path: FileName, kind: str, document: Document) -> None:
    """Write a file, which takes the place of `path` only once it is whole."""
    arrays: dict[int, tuple[str, Any]] = {}
    header = {"format": "spjax", "version": VERSION, "kind": kind, "written_by": __version__}
    text = json.dumps({**header, "content": _encoded(document, arrays)}, allow_nan=False)
    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file,
    ):
        file.writestr("content.json", text)
        for name, array in arrays.values():
            with file.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(path: FileName, **builders: Callable[[Document], Any]) -> Any:
    """Read a file of any version so far.

    Args:
        path: the file.
        builders: for each kind of file that is wanted, what makes a result of its document.

    Returns:
        What the builder makes of the document, which is in the current version's schema.
    """
    path = located(path)
    try:
        with zipfile.ZipFile(path) as file:
            size = sum(member.file_size for member in file.infolist())
            check_limit("bytes", size, f"The size of {path.name}", "Check the file")
            header = json.loads(file.read("content.json"))
            _check_header(path.name, header, list(builders))
            array = functools.cache(functools.partial(_array, file))
            if header["version"] == 1:
                document = version1.migrated(header["kind"], header["content"], array)
            else:
                document = _decoded(header["content"], array)
        return builders[header["kind"]](document)
    except InputError:
        raise
    except _DAMAGE as error:
        cause = f"not found: {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path.name} is truncated, damaged or not a file that spjax saved ({cause}). Copy it "
            "again, or save it afresh."
        ) from error


def _check_header(name: str, header: Document, kinds: list[str]) -> None:
    version = header["version"]
    if header["format"] != "spjax" or type(version) is not int or version < 1:
        raise ValueError("its header is not one of spjax's")
    if version > VERSION:
        raise InputError(
            f"{name} has format version {version}, and this spjax reads up to {VERSION}. "
            "Upgrade spjax."
        )
    if header["kind"] not in kinds:
        raise InputError(f"{name} holds a {header['kind']}, not a {' or a '.join(kinds)}.")


def _array(file: zipfile.ZipFile, name: str) -> np.ndarray:
    return np.lib.format.read_array(io.BytesIO(file.read(name)), allow_pickle=False)


def _encoded(value: Any, arrays: dict[int, tuple[str, Any]]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$number": str(value)}
    if isinstance(value, np.ndarray | jax.Array):
        name, _ = arrays.setdefault(id(value), (f"{len(arrays)}.npy", value))
        return {"$array": name}
    if isinstance(value, list | tuple):
        return [_encoded(item, arrays) for item in value]
    if isinstance(value, dict):
        return {_escaped(name): _encoded(item, arrays) for name, item in value.items()}
    return value


def _escaped(name: str) -> str:
    return f"${name}" if name.startswith("$") else name


def _decoded(value: Any, array: Callable[[str], np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_decoded(item, array) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return array(value["$array"])
    if "$number" in value:
        return float(value["$number"])
    return {name.removeprefix("$"): _decoded(item, array) for name, item in value.items()}
