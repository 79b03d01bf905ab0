"""Find the latent terms in a formula's text. The usual term algebra knows none of them."""

import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from spjax.errors import InputError

_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")
_BRACKET = re.compile(r"(?<![\w.])[\w.]+\(|[(){}]")  # a call's comes with its name
_CALL = re.compile(r"(s|field|hinge)\s*\(\s*\)")


class Grouping(NamedTuple):
    """`(slopes | groups)`. Several groups stand for their combinations."""

    slopes: str
    groups: tuple[str, ...]
    correlated: bool


def outermost(text: str) -> str:
    """`text` with a space for each character in brackets, and a `q` for each one in quotes."""
    plain = _QUOTED.sub(lambda match: "q" * len(match[0]), text)
    depth = 0
    kept = []
    for character in plain:
        depth -= character in ")]}"
        kept.append(" " if depth > 0 else character)
        depth += character in "([{"
    return "".join(kept)


def with_calls(text: str, replacement: Callable[[str], str]) -> str:
    """`text` with each outermost call or pair of braces replaced. Those hold arithmetic."""
    plain = _QUOTED.sub(lambda match: "?" * len(match[0]), text)
    pieces = []
    done = 0
    start = depth = 0
    for bracket in _BRACKET.finditer(plain):
        if depth == 0 and bracket[0] not in "()}":
            start, depth = bracket.start(), 1
        elif depth:
            depth += -1 if bracket[0] in ")}" else 1
            if depth == 0:
                pieces += [text[done:start], replacement(text[start : bracket.end()])]
                done = bracket.end()
    return "".join([*pieces, text[done:]])


def _cut(text: str, separator: str) -> list[str]:
    """The pieces between the separators that are outside brackets and quotes."""
    ends = [-1, *(match.start() for match in re.finditer(separator, outermost(text))), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in itertools.pairwise(ends)]


def _signed(text: str) -> Iterator[tuple[str, str]]:
    signs = ["", *re.findall(r"[+-]", outermost(text))]
    return zip(signs, _cut(text, r"[+-]"), strict=True)


def separated(text: str) -> tuple[str, list[str | Grouping]]:
    """The formula without its latent terms; and those terms, in order."""
    if not re.search(r"\||\b(s|field|hinge)\s*\(", text):
        return text, []
    rest = []
    latent: list[str | Grouping] = []
    for sign, piece in _signed(text):
        shell = outermost(piece)
        is_bracket = re.fullmatch(r"\(\s*\)", shell) is not None
        is_grouping = is_bracket and "|" in outermost(piece[1:-1])
        if not (is_grouping or _CALL.fullmatch(shell)):
            _check_no_bar(piece)
            rest.append(f"{sign} {piece}")
        elif sign == "-":
            raise InputError(f"{piece} cannot be subtracted from a formula. Leave it out.")
        else:
            latent += _groupings(piece) if is_grouping else [piece]
    if not latent:
        return text, []
    return " ".join(rest).strip().removeprefix("+").strip() or "1", latent


def _check_no_bar(piece: str) -> None:
    """Outside a call, a bar can only be a random effect that is out of place."""
    bare = _QUOTED.sub("q", piece)
    if "|" in bare and not re.search(r"[\w.]\([^|]*\||\{", bare):
        raise InputError(
            f"In {piece!r}, a random effect must be a term of its own, in brackets: write "
            '"stage + (1 | case)", or "dose + (dose | case)" for a slope.'
        )


def _groupings(piece: str) -> list[Grouping]:
    """One for each level of a nesting: `a/b` is `a`, and then `a:b`."""
    sides = _cut(piece[1:-1], r"\|")
    is_double = len(sides) == 3 and not sides[1]
    nested = [_cut(level, ":") for level in _cut(sides[-1], "/")]
    is_whole = sides[0] and all(name for level in nested for name in level)
    if not ((len(sides) == 2 or is_double) and is_whole) or re.search(
        r"[+*]", outermost(sides[-1])
    ):
        raise InputError(
            f"Cannot read the random effect {piece}. Write (1 | case), (dose | case) or "
            "(1 | case/image); and for crossed groups, (1 | case) + (1 | batch)."
        )
    groupings = []
    groups: tuple[str, ...] = ()
    for level in nested:
        groups += tuple(level)
        groupings.append(Grouping(sides[0], groups, not is_double))
    return groupings
