"""Limits on the size of a request, so that a slip is refused before it fills the memory."""

from typing import Any

from spjax.errors import InputError, check_count, unknown_name

_LIMITS = {
    "points": 20_000_000,
    "bytes": 2_000_000_000,
    "pixels": 100_000_000,
    "quadrature": 50_000_000,
    "pairs": 100_000_000,
    "formula": 2_000,
    "design": 500_000_000,
}


class limits(dict[str, int]):
    """Set limits on the size of a request, for the whole process or for a `with` block.

    A request past a limit raises `InputError` before it fills the memory. The object is a dict of
    the limits now in force.

    - `points`: rows read from one file.
    - `bytes`: in one file, once it is unpacked.
    - `pixels`: in one raster that is read, or one map that is made.
    - `quadrature`: tiles or dummy points for one pattern.
    - `pairs`: pairs within an interaction's reach.
    - `formula`: its terms, and its columns. It may have five times as many characters.
    - `design`: tiles × marks × a formula's columns; twice the sites × a multitype interaction's
      statistics; 20 × the square of a multitype fit's parameters.

    Args:
        **changes: New limits, as whole numbers, under the names above.

    Example:
        >>> with sp.limits(points=1_000) as in_force:
        ...     in_force["points"]
        1000
        >>> sp.limits()["points"]
        20000000
    """

    def __init__(self, **changes: int) -> None:
        for name, value in changes.items():
            if name not in _LIMITS:
                raise unknown_name("limit", name, _LIMITS)
            check_count(f"The limit on {name}", value)
        self._before = dict(_LIMITS)
        _LIMITS.update(changes)
        super().__init__(_LIMITS)

    def __enter__(self) -> "limits":
        return self

    def __exit__(self, *_: Any) -> None:
        _LIMITS.update(self._before)


def limit(name: str) -> int:
    return _LIMITS[name]


def past_limit(name: str, what: str, remedy: str) -> InputError:
    return InputError(
        f"{what} is past the limit of {_LIMITS[name]:,}. {remedy}; or raise the limit, with "
        f"sp.limits({name}=...) or --limit {name}=N."
    )


def check_limit(name: str, size: float, what: str, remedy: str) -> None:
    if size > _LIMITS[name]:
        raise past_limit(name, what, remedy)
