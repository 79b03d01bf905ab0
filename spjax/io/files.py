"""Finding a user's file, unpacking it within the limits, and writing one atomically."""

import bz2
import gzip
import lzma
import os
import re
import shutil
import tempfile
import threading
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TypeGuard

from spjax.bounds import check_limit
from spjax.errors import InputError, unknown_name

FileName = str | os.PathLike[str]

VECTORS = (".shp", ".gpkg", ".fgb")
GEOJSON = (".geojson", ".json")
RASTERS = (".tif", ".tiff", ".asc", ".img", ".png")
R_DATA = (".rda", ".rdata", ".rds")
SHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_DECOMPRESSORS = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7z": lzma.open}
_DAMAGE = OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
_UNICODE = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"
_OTHER_SCRIPTS = "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5hkscs"
_NON_ASCII_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][\x40-\xff]*")
_RIVALS = {  # the code pages that compete with cp1252, where the bytes show a sign of them
    rb"[A-Za-z][\x80-\x91]|[\x81\x8d\x8f\x90\x9d]": ("mac-roman",),  # its accents; cp1252's gaps
    rb"[\x80-\xff]{3}|(?:[\x82\x83].){2}": _OTHER_SCRIPTS,  # a run of letters, or of kana
    rb"(?<!\S)[\x88-\x9f\xb0-\xd7][\x80-\xff](?!\S)": _OTHER_SCRIPTS,  # a word of one character
}
_CHUNK = 1 << 24
_FILTERS = threading.RLock()


@contextmanager
def quiet_libraries(message: str = "") -> Iterator[None]:
    """A scope without the file libraries' own warnings, whose causes the readers check themselves.

    Python's filters are shared, so threads take turns here. A `FitWarning` points outside the
    package, and so passes.
    """
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, module=r"pyogrio|rasterio|rdata|spjax\.io")
        yield


def is_path(source: object) -> TypeGuard[FileName]:
    return isinstance(source, str | os.PathLike)


def located(source: object) -> Path:
    """A local file. GDAL would follow an address, so none is passed on."""
    if not is_path(source):
        raise InputError(f"Expected the name of a file; got {type(source).__name__}.")
    path = Path(source).expanduser()
    if not os.path.isfile(path):
        raise InputError(f"There is no file {path}. Check the name and the folder.")
    if not os.access(path, os.R_OK):
        raise InputError(f"You may not read {path}. Change its permissions.")
    if not path.stat().st_size:
        raise InputError(f"{path.name} is empty. Copy it again, or save it afresh.")
    return path.absolute()


def members(path: Path) -> list[zipfile.ZipInfo]:
    """The files in a zip, without the litter that macOS adds."""
    try:
        with zipfile.ZipFile(path) as file:
            entries = [entry for entry in file.infolist() if not entry.is_dir()]
    except zipfile.BadZipFile:
        raise InputError(f"{path.name} is truncated or damaged. Copy it again.") from None
    size = sum(entry.file_size for entry in entries)
    check_limit("bytes", size, f"{path.name}, at {size:,} bytes unpacked,", "Split the file")
    return [entry for entry in entries if not Path(entry.filename).name.startswith(".")]


def suffix_of(source: object) -> str:
    """The ending that tells a file's format, under any compression; or "" for an object."""
    if not is_path(source):
        return ""
    path = located(source)
    ending = Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix
    if ending in (".dbf", ".shx", ".prj"):
        raise InputError(f"{path.name} is one part of a shapefile. Name the .shp file.")
    if ending != ".zip":
        return ending
    endings = [Path(member.filename.lower()).suffix for member in members(path)]
    if ".shp" not in endings and len(endings) != 1:
        raise InputError(f"{path.name} holds {len(endings)} files and no shapefile. Unzip it.")
    return ".shp" if ".shp" in endings else endings[0]


def chosen_layer(
    path: Path, names: Sequence[str], layer: str | int | None, option: str = "layer"
) -> str:
    if layer is None and len(names) != 1:
        raise InputError(f"{path.name} holds {', '.join(names[:12])}. Say which, with {option}=.")
    if layer in names:
        return str(layer)
    if layer is None or (str(layer).isdigit() and int(layer) < len(names)):
        return names[int(layer or 0)]
    raise unknown_name(f"{option} of {path.name}", layer, names)


def _opened(path: Path) -> IO[bytes]:
    if path.suffix.lower() == ".zip":
        return zipfile.ZipFile(path).open(members(path)[0])
    with path.open("rb") as file:
        return _DECOMPRESSORS.get(file.read(3), open)(path, "rb")


def unpacked(path: Path, *, size: int = -1, is_table: bool = False) -> bytes:
    """The file's bytes, or the first `size`. A file past a limit is refused before it is held."""
    length = 0
    lines = -100  # a title and a header are not rows
    try:
        with _opened(path) as file:
            while size < 0 and (chunk := file.read(_CHUNK)):
                length += len(chunk)
                lines += is_table and max(chunk.count(b"\n"), chunk.count(b"\r"))
                check_limit("bytes", length, f"The size of {path.name}", "Split the file")
                check_limit("points", lines, f"The number of rows in {path.name}", "Thin it")
            file.seek(0)
            return file.read(size)
    except _DAMAGE as error:
        raise InputError(f"{path.name} is truncated or damaged ({error}). Copy it again.") from None


def _likely_encoding(data: bytes) -> str:
    """chardet's choice. Numbers would drown the few words of a table, so it is shown only those.

    They are too few to tell one Latin code page from another, so it is offered only the likely.
    """
    import chardet

    is_wide = b"\0" in data  # UTF-16 or UTF-32, which must be seen whole
    words = b"" if data.isascii() else b" ".join(dict.fromkeys(_NON_ASCII_WORD.findall(data)))
    rivals = [page for sign, pages in _RIVALS.items() if re.search(sign, words) for page in pages]
    guess = chardet.detect(
        data if is_wide else words,
        max_bytes=len(data),
        include_encodings=[*_UNICODE, "cp1252", *rivals],
        compat_names=False,
    )
    return guess["encoding"] or "cp1252"


def decoded(data: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """The text; and its code page if that had to be guessed, or else ""."""
    codec = encoding or _likely_encoding(data)
    try:
        text = data.decode(codec).replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a\0")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as cp1252.") from None
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text[:4096]:
        raise InputError(
            f"{name} is not text in {encoding or 'a usual encoding'}, or has NUL bytes; nor has it "
            "the ending of a format that spjax reads. If it is text, save it as UTF-8."
        )
    return text, "" if encoding or codec in _UNICODE else codec


def check_writable(path: object) -> Path:
    if not is_path(path):
        raise InputError(f"Expected the name of a file to write; got {type(path).__name__}.")
    target = Path(os.path.realpath(Path(path).expanduser()))
    has_folder = os.path.isdir(target.parent) and os.access(target.parent, os.W_OK)
    if not has_folder or (target.exists() and not target.is_file()):
        raise InputError(f"Cannot write {target}. Name a file in a folder that exists.")
    return target


@contextmanager
def replacing(path: object, sidecars: Iterable[str] = ()) -> Iterator[Path]:
    """A file to write, which takes the place and the mode of `path` only once it is whole.

    Args:
        sidecars: the endings of files that describe the old one. Any not written anew is removed.
    """
    target = check_writable(path)
    with tempfile.TemporaryDirectory(prefix=".spjax-", dir=target.parent) as folder:
        yield Path(folder) / target.name
        drafts = {target.with_name(draft.name): draft for draft in Path(folder).iterdir()}
        for final, draft in drafts.items():  # a shapefile is several
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if final.exists():
                shutil.copymode(final, draft)
        for ending in sidecars:
            for stale in {target.with_suffix(ending), target.with_suffix(ending.upper())}:
                if stale not in drafts:
                    stale.unlink(missing_ok=True)
        for final, draft in drafts.items():
            draft.replace(final)
