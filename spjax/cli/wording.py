"""The library names a remedy by its Python argument, and a shell needs the flag."""

import re
import shlex
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from spjax.errors import InputError

_FLAGS = "window|marks|types|spellings|count|where|outside|crs|to_crs|layer|encoding|decimal|hull"
_FLAGS += "|pixel_size|y_axis|nodata|levels|x|y|grid|by|gap|time|period|date_format"
_VALUE = r""""[^"]*"|'[^']*'|-?(?:\d+(?:\.\d+)?(?:e[-+]?\d+)?|inf)|False"""
_WHERE = re.compile(r"""(?<![\w-])where=\{(['"])(.*?)\1: (['"]?)(.*?)\3\}""")


def in_shell_terms(message: str) -> str:
    message = re.sub(r"\b(hull|centroids)=True", r"--\1", message).replace("sp.limits(", "\0")
    message = re.sub(r"\0\w+=\.\.\.\) or ", "", message)
    message = re.sub(r"covariates=\{'(.*?)': \.\.\.\}", r"--covariate \1=FILE", message)
    message = message.replace("window.with_crs(...)", "--window-crs")
    message = re.sub(r'period=\("?([\w-]+)"?, "?([\w-]+)"?\)', r"--period \1,\2", message)
    message = message.replace("times=", "time=").replace(
        "pass pattern.without_times()", "leave --time out"
    )
    message = message.replace("sp.distance_to", "--distance")
    flags = {name: f"--{name.replace('_', '-')} " for name in _FLAGS.split("|")}
    return _with_flags(message, flags | {"band": "--layer "})


def _with_flags(message: str, flags: Mapping[str, str]) -> str:
    def flag(match: re.Match[str]) -> str:
        value = "none" if match[2] == "False" else match[2] or ""
        return (flags[match[1]] + value).rstrip()

    def rows(match: re.Match[str]) -> str:
        return flags["where"] + shlex.quote(f"{match[2]}={match[4]}")

    message = _WHERE.sub(rows, message)
    # A name after a flag, as in --nodata x=0, is already in the shell's terms.
    known = r"(?<!--where )(?<!--nodata )(?<!--levels )(?<!--distance )(?<!--covariate )"
    return re.sub(rf"{known}(?<![\w(':-])({'|'.join(flags)})=({_VALUE})?", flag, message)


@contextmanager
def remedies(**flags: str) -> Iterator[None]:
    """For a file other than the points': in its messages, each argument has a flag of its own."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except InputError as error:
        raise InputError(_with_flags(str(error), flags)) from None
    for warning in caught:
        warnings.warn(_with_flags(str(warning.message), flags), warning.category, stacklevel=1)
