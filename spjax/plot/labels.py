"""Users' labels in a figure, where they must stay text and leave room for the data."""

import math
from collections.abc import Sequence

_LONGEST = 40  # characters


def shortened(label: str) -> str:
    """Without its middle, if it is too long. Labels often differ only at an end."""
    half = _LONGEST // 2
    return label if len(label) <= _LONGEST else f"{label[: half - 1]}…{label[-half:]}"


def escaped(label: str) -> str:
    """For text that Matplotlib makes itself, in which two dollar signs would start a formula."""
    return label.replace("$", r"\$")


def legible_ticks(labels: Sequence[str], most: int) -> tuple[list[int], list[str]]:
    """The places and the text of evenly spaced labels, no more than so many."""
    places = range(0, len(labels), max(math.ceil(len(labels) / most), 1))
    return list(places), [shortened(labels[k]) for k in places]
