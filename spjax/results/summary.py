"""Results as tables."""

import html
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

WIDTH = 78


class Summary(str):
    """Text that a console or a notebook shows as it is. It keeps its parts, for a web page."""

    heading: str
    facts: Mapping[str, str]
    cells: Sequence[Sequence[str]]
    notes: Sequence[str]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def figure(value: float) -> str:
    """A number to four or five significant digits, or a dash if it is absent."""
    if math.isnan(value):
        return "-"
    return f"{value:.4f}" if 0.1 <= abs(value) < 10 else f"{value:.4g}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], width: int = WIDTH) -> list[str]:
    """A header, a rule and the rows: names on the left, and the other columns flush right."""
    lines = [header, *rows]
    widths = [max(len(line[k]) for line in lines) + 2 * (k > 0) for k in range(len(header))]
    spare = max(width - sum(widths), 0)
    widths = [
        w + spare // len(widths) + (spare % len(widths) if k == 0 else 0)
        for k, w in enumerate(widths)
    ]
    text = [
        line[0].ljust(widths[0]) + "".join(map(str.rjust, line[1:], widths[1:])) for line in lines
    ]
    return [text[0], "-" * sum(widths), *text[1:]]


def page(
    title: str, facts: Mapping[str, str], cells: Sequence[Sequence[str]], notes: Sequence[str]
) -> Summary:
    """The first row of `cells` is the table's header."""
    body = table(cells[0], cells[1:])
    width = max(WIDTH, *map(len, body))
    margin = max(map(len, facts)) + 3
    lines = [title.center(width), "=" * width]
    for name, fact in facts.items():
        lines += _wrapped(f"{name}:".ljust(margin), fact, width)
    lines += ["=" * width, *body, "=" * width]
    for number, note in enumerate(notes, 1):
        lines += _wrapped(f"[{number}] ", note, width)
    text = Summary("\n".join(line.rstrip() for line in lines))
    text.heading = title
    text.facts = facts
    text.cells = cells
    text.notes = notes
    return text


def _wrapped(lead: str, text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, initial_indent=lead, subsequent_indent=" " * len(lead))


def estimates_frame(
    params: Mapping[str, float], stderr: Mapping[str, float], intervals: Mapping[str, Any]
) -> Any:
    import pandas as pd

    rows = [(params[name], stderr[name], *intervals[name]) for name in params]
    columns = pd.Index(["estimate", "stderr", "low", "high"])
    return pd.DataFrame(rows, pd.Index(list(params), name="parameter"), columns)
