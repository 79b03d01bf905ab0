"""Labels that people would take for the same, though their characters differ."""

import re
import unicodedata
from collections.abc import Iterable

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
