"""The one error and the one warning that spjax raises, and the checks that raise them."""

import difflib
import importlib
import math
import numbers
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

MAX_DISTANCES = 100_000
_HUSHED: ContextVar[tuple[str, ...]] = ContextVar("hushed", default=())


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy. It is a `ValueError`.

    Example:
        >>> try:
        ...     sp.Strauss(r=-1)
        ... except sp.InputError as error:
        ...     print(error)
        Strauss's r must be positive and finite; got -1.
    """


class FitWarning(UserWarning):
    """A result to doubt. The result's summary repeats the message, and its `notes` keep it.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", sp.FitWarning)  # a doubtful fit now raises
        ...     checked = sp.fit(sp.Poisson("elev"), trees, covariates={"elev": elev})
    """


@contextmanager
def hushed(pattern: str = "") -> Iterator[None]:
    """A scope in which `warn` drops the messages that hold this pattern.

    It is the calling thread's alone. Python's own filters are shared, so one thread would put back
    another's.
    """
    token = _HUSHED.set((*_HUSHED.get(), pattern))
    try:
        yield
    finally:
        _HUSHED.reset(token)


def warn(message: str) -> None:
    """Give a `FitWarning` that points at the first caller outside spjax."""
    if any(re.search(pattern, message) for pattern in _HUSHED.get()):
        return
    package = str(Path(__file__).parent)
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    by_lower_case = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
    options = ", ".join(by_lower_case.values()) or "none"
    return InputError(f"Unknown {kind} {name!r}.{hint} Available: {options}.")


def check_choice(name: str, value: object, options: Iterable[str]) -> None:
    """Refuse a `value` that is not one of `options`."""
    options = tuple(options)
    if not isinstance(value, str) or value not in options:
        raise unknown_name(name, value, options)


def check_number(name: str, value: Any, *, zero: bool = False) -> float:
    """`value` as a finite float above zero, or at zero too if `zero`."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        kind = "a finite number, zero or more" if zero else "a positive, finite number"
        raise InputError(f"{name} must be {kind}; got {value!r}.")
    return number


def check_count(name: str, value: object, *, least: int = 1) -> int:
    """`value` as a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def check_level(level: object) -> float:
    """A confidence level."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def as_floats(name: str, values: Any) -> np.ndarray:
    """A float64 copy of `values`, in which masked entries are NaN."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex values")
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        return np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers ({error}).") from None


def counted(count: int, noun: str) -> str:
    """'1 point' or '2,000 points'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def needs(module: str, purpose: str, extra: str) -> Any:
    """An optional library, or the error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs {module}. In the clone of spjax, run: pip install ".[{extra}]".'
        ) from None


def check_distances(r: ArrayLike) -> np.ndarray:
    r = np.atleast_1d(as_floats("r", r))
    rising = r.ndim == 1 and 0 < len(r) <= MAX_DISTANCES and (np.diff(r) > 0).all()
    if not (rising and r[0] >= 0 and 0 < r[-1] < np.inf):
        raise InputError(
            f"r must be up to {MAX_DISTANCES:,} finite distances that rise from zero or more, "
            "such as np.linspace(0, 10, 101)."
        )
    return r
