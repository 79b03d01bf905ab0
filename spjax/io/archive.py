"""spjax's file format: a zip of `content.json` and NumPy arrays. Nothing in it is ever run.

JSON holds numbers, text and lists as they are. Anything else is an object with one key, which
names its kind: `tuple`, `dict`, `array`, or one that a `Codec` knows.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np

from spjax.bounds import check_limit
from spjax.errors import InputError
from spjax.io.files import located, replacing

VERSION = 1


class Codec(Protocol):
    def encode(self, value: Any) -> tuple[str, Any]:
        """The kind of `value`, and simpler parts that it can be rebuilt from."""
        ...

    def decode(self, kind: str, parts: Any) -> Any: ...


def write(path: Any, kind: str, content: Any, codec: Codec | None = None) -> None:
    arrays: dict[int, tuple[int, Any]] = {}

    def encoded(value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) is list:
            return list(map(encoded, value))
        if type(value) is tuple:
            return {"tuple": list(map(encoded, value))}
        if type(value) is dict:
            return {"dict": [[encoded(k), encoded(v)] for k, v in value.items()]}
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray | jax.Array) and str(value.dtype)[:3] not in ("obj", "key"):
            return {"array": arrays.setdefault(id(value), (len(arrays), value))[0]}
        assert codec is not None
        name, parts = codec.encode(value)
        return {name: encoded(parts)}

    text = json.dumps(
        {"format": "spjax", "version": VERSION, "kind": kind, "content": encoded(content)}
    )
    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file,
    ):
        file.writestr("content.json", text)
        for number, array in arrays.values():
            with file.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(
    path: Any, *kinds: str, codec: Codec | None = None, build: Callable[[Any], Any] = lambda c: c
) -> Any:
    """`build` of the content of a file that holds one of `kinds`."""
    path = located(path)
    try:
        with zipfile.ZipFile(path) as file:
            size = sum(member.file_size for member in file.infolist())
            check_limit("bytes", size, f"The size of {path.name}", "Check the file")
            header = json.loads(file.read("content.json"))
            if header["version"] > VERSION:
                raise InputError(
                    f"{path.name} has format version {header['version']}, and this spjax reads up "
                    f"to {VERSION}. Upgrade spjax."
                )
            if header["kind"] not in kinds:
                raise InputError(
                    f"{path.name} holds a {header['kind']}, not a {' or a '.join(kinds)}."
                )
            return build(_decoded(header["content"], file, codec, {}))
    except InputError:
        raise
    except (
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
    ) as error:
        raise InputError(
            f"{path.name} is truncated, damaged or not a file that spjax saved ({error}). Copy it "
            "again, or save it afresh."
        ) from error


def _decoded(value: Any, file: zipfile.ZipFile, codec: Any, arrays: dict[int, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_decoded(item, file, codec, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, parts),) = value.items()
    if kind == "array":
        if parts not in arrays:
            arrays[parts] = np.lib.format.read_array(
                io.BytesIO(file.read(f"{parts}.npy")), allow_pickle=False
            )
        return arrays[parts]
    parts = _decoded(parts, file, codec, arrays)
    return (
        tuple(parts)
        if kind == "tuple"
        else dict(parts)
        if kind == "dict"
        else codec.decode(kind, parts)
    )
