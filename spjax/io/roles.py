"""What a table's other columns are for, as far as their names and values tell."""

import re
from collections.abc import Mapping

import numpy as np

from spjax.io.cells import Column, all_pairs, is_running, words

COUNTS = frozenset(("count", "counts", "n", "cases", "deaths", "freq", "frequency"))
_IDENTIFIERS = re.compile("id|fid|objectid|index|row|tag|unnamed|column|notes?")
_TYPE = re.compile(
    r"\w*(?:type|species|class|classification|category|taxon|genus|cluster)s?(?:id|code|name|no)?"
    r"|sp|spp|sp(?:id|code)|kind|labels?|marks?|scientificname|mnemonic|esp[eè]ce|especie|essence"
    r"|\w*baumart|art|typ|tipo|groups?|grp|code|status|sex"
)
_NUMBER = r"(?:id|no|nr|num|number|name|index|idx|code)?"
_IMAGE = re.compile(rf"(?:metadata)?(?:image|img|slide|micrograph|photo){_NUMBER}")
_REPLICATE = re.compile(
    r"(?:metadata)?(?:roi|fov|field|fieldofview|(?:sub)?plot|quadrat|transect|frame|slice|section|"
    r"sample|specimen|core|tmacore|tile|well|scene|site|region|replicate|rep|pattern|file|patient|"
    rf"subject|donor|animal|mouse|census){_NUMBER}"
)
_IMAGE_FILE = re.compile(r"\.(?:tiff?|png|jpe?g|czi|nd2|svs|ndpi|lif|qptiff)$", re.IGNORECASE)
_REMARK = re.compile("comment|remark|bemerkung|remarque", re.IGNORECASE)
_PROSE = {"note", "notes", "date", "time", "datetime", "timestamp"}
_FRAMES = {"image", "img", "slide", "roi", "fov", "plot", "acquisition", "library"}


def key_of(name: str) -> str:
    """A column's name as small letters and digits alone."""
    return re.sub(r"[\W_]", "", name.lower())


def is_identifier(name: str) -> bool:
    return any(map(_IDENTIFIERS.fullmatch, words(name)))


def is_remark(name: str) -> bool:
    return bool(_REMARK.search(name))


def is_prose(name: str) -> bool:
    return is_remark(name) or bool(_PROSE & set(words(name)))


def names_types(name: str) -> bool:
    return bool(_TYPE.fullmatch("".join(words(name))))


def names_images(name: str, values: Column | tuple[()] = ()) -> bool:
    """Whether a column says which image each row is from."""
    first = next(iter(values), None)
    return bool(_IMAGE.fullmatch(key_of(name)) or _IMAGE_FILE.search(str(first)))


def names_replicates(name: str) -> bool:
    """Whether a column may tell apart plots or fields that each have their own origin."""
    return bool(_REPLICATE.fullmatch(key_of(name)) or _FRAMES & set(words(name)))


def coordinate_columns(columns: Mapping[str, Column]) -> set[str]:
    names = list(columns)
    return {names[k] for pair in all_pairs(names) for k in (pair.x, pair.y)}


def count_distinct(values: Column) -> int:
    import pandas as pd

    return len(pd.factorize(values)[1])


def is_missing(values: Column) -> np.ndarray:
    import pandas as pd

    return np.asarray(pd.isna(values))


def measurements(columns: Mapping[str, Column]) -> list[str]:
    """The columns of numbers that vary, and are neither identifiers nor coordinates."""
    places = coordinate_columns(columns)
    names = []
    for name, values in columns.items():
        if values.dtype.kind != "f" or name in places or is_identifier(name):
            continue
        known = values[~np.isnan(values)]
        if len(known) and np.ptp(known) > 0 and not is_running(known):
            names.append(name)
    return names
