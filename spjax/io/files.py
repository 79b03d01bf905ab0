"""Finding a user's file, unpacking it within the limits, and writing one atomically."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import tempfile
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from spjax.bounds import check_limit
from spjax.errors import InputError

VECTORS = (".shp", ".gpkg", ".fgb")
GEOJSON = (".geojson", ".json")
RASTERS = (".tif", ".tiff", ".asc", ".img", ".png")
R_DATA = (".rda", ".rdata", ".rds")
SHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_PACKED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CHUNK = 1 << 24


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def located(source: Any) -> Path:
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
            found = [m for m in file.infolist() if not m.is_dir()]
    except zipfile.BadZipFile:
        raise InputError(f"{path.name} is truncated or damaged. Copy it again.") from None
    size = sum(member.file_size for member in found)
    check_limit("bytes", size, f"{path.name}, at {size:,} bytes unpacked,", "Split the file")
    return [m for m in found if not Path(m.filename).name.startswith(".")]


def suffix_of(path: Path) -> str:
    """The ending that tells the format, under any compression."""
    ending = Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix
    if ending in (".dbf", ".shx", ".prj"):
        raise InputError(f"{path.name} is one part of a shapefile. Name the .shp file.")
    if ending != ".zip":
        return ending
    endings = [Path(member.filename.lower()).suffix for member in members(path)]
    if ".shp" not in endings and len(endings) != 1:
        raise InputError(f"{path.name} holds {len(endings)} files and no shapefile. Unzip it.")
    return ".shp" if ".shp" in endings else endings[0]


def _opened(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        start = file.read(8)
    if path.suffix.lower() == ".zip":
        return zipfile.ZipFile(path).open(members(path)[0])
    opener: Any = next((o for magic, o in _PACKED.items() if start.startswith(magic)), open)
    return opener(path, "rb")


def head(path: Path) -> bytes:
    """The file's first bytes, under any compression. Damage is for its reader to report."""
    try:
        with _opened(path) as file:
            return file.read(1000)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError):
        return b""


def unpacked(path: Path, *, rows: bool = False) -> bytes:
    """The file's bytes. A first pass keeps none, so a file past a limit takes no memory."""
    size = lines = 0
    try:
        with _opened(path) as file:
            while chunk := file.read(_CHUNK):
                size += len(chunk)
                check_limit("bytes", size, f"The size of {path.name}", "Split the file")
                if rows:
                    lines += (own := max(chunk.count(b"\n"), chunk.count(b"\r")))
                    check_limit(
                        "points", lines - 100, f"The number of rows in {path.name}", "Thin it"
                    )
                    if not own and len(chunk) == _CHUNK:
                        raise InputError(f"{path.name} has no rows, so it is not a table.")
        with _opened(path) as file:
            return file.read()
    except (
        OSError,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        RuntimeError,
    ) as error:
        raise InputError(f"{path.name} is truncated or damaged ({error}). Copy it again.") from None


def decoded(data: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """The text; and its encoding if that had to be guessed, or else ""."""
    marked = next((own for mark, own in _MARKS.items() if data.startswith(mark)), None)
    head = data[:4096]
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or marked or "utf-8")
        guess = ""
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as cp1252.") from None
    except UnicodeDecodeError:
        if encoding or marked:
            raise InputError(
                f"{name} is not all in {encoding or marked}. Save it as UTF-8."
            ) from None
        text = data.decode("utf-8", "surrogateescape")
        guess = "UTF-8 with some cp1252"
        stray = re.compile("[\udc80-\udcff]")
        if len(re.findall("[\x80-\ud7ff]", text)) > 2 * len(stray.findall(text)):
            text = stray.sub(lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), text)
        else:
            text = data.decode(guess := _legacy_encoding(data), "replace")
    if "\0" in text[:4096]:
        raise InputError(f"{name} is not text, nor has it the ending of a format that spjax reads.")
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    return text.replace("\ufeff", "").rstrip("\x1a\0"), guess


def _legacy_encoding(data: bytes) -> str:
    """Accents among plain letters are Western; whole words of other bytes are another script."""
    if re.search(rb"[\x80-\xff]{3}", data):
        from charset_normalizer import from_bytes

        usual = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
        best = from_bytes(data[: 1 << 20], cp_isolation=usual).best()
        if best:
            return best.encoding
    low, high = (
        len(re.findall(rb"[a-z][%s]" % span, data)) for span in (b"\x80-\x91", b"\xdf-\xff")
    )
    return "mac_roman" if low > high else "cp1252"


def check_writable(path: Any) -> Path:
    if not is_path(path):
        raise InputError(f"Expected the name of a file to write; got {type(path).__name__}.")
    path = Path(os.path.realpath(Path(path).expanduser()))
    if not (os.path.isdir(path.parent) and os.access(path.parent, os.W_OK)) or (
        path.exists() and not path.is_file()
    ):
        raise InputError(f"Cannot write {path}. Name a file in a folder that exists.")
    return path


@contextmanager
def replacing(path: Any) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is whole."""
    path = check_writable(path)
    with tempfile.TemporaryDirectory(prefix=".spjax-", dir=path.parent) as folder:
        yield Path(folder) / path.name
        for draft in Path(folder).iterdir():  # a shapefile is several
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(path.parent / draft.name)
