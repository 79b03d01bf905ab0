"""The labels of points: their checks, and spellings that people would take for the same."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from spjax.errors import InputError, counted, warn

_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\u200b\u2060\ufeff\xad")
_STROKES = str.maketrans("øłđı’–−", "oldi'--")


def tidied(label: str) -> str:
    """In one Unicode form, without invisible characters or spaces at its ends."""
    if label.isascii():
        return label.strip()
    return unicodedata.normalize("NFC", label).translate(_INVISIBLE).strip()


def _folded(label: str) -> str:
    """Without case, accents, gaps between words or a last full stop. CD4+ and CD4- stay apart."""
    plain = unicodedata.normalize("NFKD", tidied(label)).casefold().translate(_STROKES)
    plain = re.sub(r'[\u0300-\u036f"]', "", plain)
    plain = re.sub(r"(?<=[^\W\d_]{2})-(?=[^\W\d_]{2})", "", plain)
    plain = re.sub(r"(?<=\d)[\s_]+(?=\d)", "/", plain)  # 1_12 is not 11_2
    return re.sub(r"[\s_]", "", plain).rstrip(".,;") or label


def spellings_of(labels: Iterable[str]) -> list[list[str]]:
    """The groups of distinct labels that may each be one label, spelled in several ways."""
    groups: dict[str, list[str]] = {}
    for label in labels:
        groups.setdefault(_folded(label), []).append(label)
    return [group for group in groups.values() if len(group) > 1]


def listed_spellings(groups: list[list[str]]) -> str:
    listed = "; ".join(" and ".join(map(repr, sorted(group))) for group in groups[:3])
    return listed + (f"; and {len(groups) - 3} more" if len(groups) > 3 else "")


def checked_marks(
    marks: object, levels: Sequence[Any] | None, n: int
) -> tuple[np.ndarray | None, tuple[str, ...] | None]:
    if marks is None:
        if levels is not None:
            raise InputError("levels names the types of the marks, and no marks were given.")
        return None, None
    if levels is None:
        levels = getattr(getattr(marks, "dtype", None), "categories", None)
    values = np.array(marks, dtype=object if isinstance(marks, list | tuple) else None)
    if values.shape != (n,):
        raise InputError(f"marks must hold one value for each of {n} points; got {values.shape}.")
    if values.dtype == object:
        missing = np.array([v is None or str(v) in ("nan", "<NA>") for v in values], bool)
        values = np.array(values.tolist())
    else:
        missing = ~np.isfinite(values) if values.dtype.kind == "f" else np.zeros(n, bool)
    if missing.any():
        raise InputError(
            f"Missing marks for {counted(missing.sum(), 'point')}; the first is row "
            f"{np.argmax(missing)}. Fill them in or leave those points out."
        )
    if levels is None and values.dtype.kind in "fiu":
        return values.astype(float), None
    labels = values.astype(str)
    present = np.unique(labels).tolist()
    names = tuple(present) if levels is None else check_levels(levels)
    strangers = sorted(set(present) - set(names))
    if strangers:
        raise InputError(f"The marks {strangers} are not among the levels {list(names)}. Add them.")
    groups = spellings_of(present) if levels is None else []
    if groups:
        warn(
            "Some marks differ only in case, accents or spacing, and each is a type of its own: "
            f"{listed_spellings(groups)}. Spell them alike, or list the types in levels."
        )
    return labels, names


def check_levels(levels: Sequence[Any]) -> tuple[str, ...]:
    names = () if isinstance(levels, str) else tuple(str(level) for level in levels)
    if not names or len(set(names)) < len(names):
        raise InputError(f"levels must be a list of distinct names; got {levels!r}.")
    return names
